"""The distribution of alarm scores in normal running, estimated by blocked cross-validation.

The pipeline's sample is cut into a few folds of consecutive rows. Each fold is scored with
regressions and null distributions from the other folds. Holding out single rows would not do,
because in an autocorrelated stream the next row gives a held-out one away.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.schema import Record, Schema
from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import merge, ratio, summarise
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.charts import (
    FREEDOM,
    LONG_OFFSET,
    NULL_DISTRIBUTIONS,
    STUCK,
    WINDOW,
    ChartMemory,
    NullDistributions,
    autocorrelation_times,
    column_means,
    control_charts,
    theoretical_tails,
    with_innovations,
)
from latentgraph.monitoring.neighbours import Neighbourhoods
from latentgraph.monitoring.readings import READINGS, Readings
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.robust import medians

#: Cross-validation needs this many rows, which gives each fold ten.
FEWEST_ROWS, _FOLDS = 50, 5
#: With forgetting, the rows of this many half-lives are used: about the effective sample size.
HALF_LIVES = 4
#: Beyond the score that this many rows exceed, the tail is extrapolated.
_TAIL_ROWS = 10
#: The tail's slope is measured over this range of the logarithm of the rate.
_SLOPE_RANGE = 2
#: The scores' distribution is kept as this many quantiles. In theory they span these scores.
_QUANTILES, _HIGHEST_SCORE, _LOWEST_SCORE = 64, 7, 0.5
#: With a higher autocorrelation, a short break in the stream would look like a jump.
_MOST_PERSISTENCE = 0.95
#: A robust model all but ignores a row whose median absolute z-score is 5 times the usual one.
_OUTLYING_MEDIAN = 5 * ndtri(0.75)
#: Each variable's residual variance is taken at this many standard errors above its estimate.
_STANDARD_ERRORS = 3
#: Fewer independent rows than the first number have not shown the scores' tail. The threshold is
#: then raised in proportion to their sampling error, by a factor of at most the second number.
_AMPLE_ROWS, _MOST_RAISE = 150, 3


@dataclass(frozen=True)
class Calibration:
    """The constants that turn residuals into scores, and a false alarm rate into a threshold.

    With ``readings``, the arrays have 2p columns: the p residuals, and then the p levels.
    """

    #: Each variable's residual standard deviation out of sample, with a margin of safety, as a
    #: multiple of that in sample.
    inflation: np.ndarray
    #: The lag-1 autocorrelation of each variable's residuals.
    persistence: np.ndarray
    norms: NullDistributions
    #: Rising shares of the normal rows, and the scores that those shares exceed.
    rates: np.ndarray
    quantiles: np.ndarray
    #: How many rows were scored out of sample. It is 0 for a calibration from theory.
    n_scored: int = 0
    #: How many rows are worth one independent row, for the median variable's residuals.
    autocorrelation_time: float = 1.0
    readings: Readings | None = None

    @classmethod
    def in_theory(cls, p: int) -> "Calibration":
        """The calibration for independent Gaussian rows, by Sidak's bound over all charts.

        Theory cannot say how long a reading may stay unchanged, so the chart for stuck sensors is
        switched off.
        """
        freedom = np.tile(FREEDOM, p)
        freedom[STUCK] = 0
        scores = np.linspace(_HIGHEST_SCORE, _LOWEST_SCORE, _QUANTILES)
        rates = -np.expm1(p * np.log1p(-theoretical_tails(scores)).sum(axis=0))
        null = NullDistributions(np.ones(freedom.shape), freedom)
        return cls(np.ones(p), np.zeros(p), null, rates, scores)

    def threshold(self, rate: float) -> float:
        """The score that this share of normal rows exceeds.

        Beyond the highest quantile, the squared score is given an exponential tail. Its scale is at
        least 2, which is that of a squared standard normal variable.
        """
        logs, squares = np.log(self.rates), self.quantiles**2
        rise = squares[0] - np.interp(logs[0] + _SLOPE_RANGE, logs, squares)
        beyond = max(rise / _SLOPE_RANGE, 2) * max(logs[0] - np.log(rate), 0)
        return float(np.sqrt(np.interp(np.log(rate), logs, squares) + beyond))


class _CalibrationSchema(Schema[Calibration]):
    """Gives defaults to the fields that checkpoints of format 2 lack."""

    def load(self, record: Record, **others: Any) -> Calibration:
        return super().load({"autocorrelation_time": 1.0, "readings": None} | record, **others)


CALIBRATION = _CalibrationSchema(
    Calibration,
    *("inflation", "persistence", "rates", "n_scored", "autocorrelation_time"),
    levels="quantiles",
    readings=READINGS,
    norms=NULL_DISTRIBUTIONS,
)


def calibrate(
    pipeline: Pipeline, baseline: Baseline, saved: Calibration | None
) -> Calibration | None:
    """The calibration from the pipeline's sample, or the ``saved`` one if that is too small.

    A checkpoint holds a calibration but no sample. The saved calibration serves until the rows
    since then are as many as it scored, or are half of those that the model remembers.
    """
    rows, memory = pipeline.rows.chunk, HALF_LIVES * (pipeline.settings.halflife or np.inf)
    if rows is None or len((rows := rows.latest(memory)).values) < FEWEST_ROWS:
        return saved
    if saved and not pipeline.has_whole_sample:
        n_new = min(pipeline.rows.n_rows, pipeline.n_samples - pipeline.n_at_checkpoint)
        if n_new < min(saved.n_scored, pipeline.n_samples / 2, memory / 2):
            return saved
    return _cross_validated(rows, baseline) or saved


def _cross_validated(rows: Chunk, baseline: Baseline) -> Calibration | None:
    """The calibration from these rows, or None if too few of them can be scored."""
    assert rows.numbers is not None
    whole, p = baseline.series(rows.values), baseline.adjusted.p
    series = _without_outliers(whole, baseline)
    residuals, lacking = _held_out_residuals(series, baseline)
    if (count := int((~np.isnan(residuals)).any(axis=1).sum())) < FEWEST_ROWS:
        return None
    set_aside = (np.isnan(series) & ~np.isnan(whole))[:, :p]
    # With lags, the variable's wandering is part of the model.
    wandering = autocorrelation_times(series) if series.shape[1] == p else np.ones(p)
    if levels := Readings.of(rows, baseline, set_aside):
        own = np.where(set_aside, np.nan, levels.scores(rows, baseline, learned=True))
        residuals = np.hstack([residuals, _less_other_folds(own)])
        lacking, wandering = np.hstack([lacking, np.isnan(own)]), np.pad(wandering, (0, p))
    inflation = np.sqrt(np.maximum(column_means(residuals**2), 1))
    residuals /= inflation
    follows = (np.diff(rows.numbers, prepend=-2) == 1)[:, None] & ~lacking & ~np.roll(lacking, 1, 0)
    previous = np.where(follows, np.roll(residuals, 1, axis=0), np.nan)
    # Burg's estimate of the lag-1 autocorrelation.
    persistence = ratio(
        2 * column_means(residuals * previous), column_means(residuals**2 + previous**2)
    )
    persistence = persistence.clip(0, _MOST_PERSISTENCE)
    folds = _charts_by_fold(with_innovations(residuals, previous, persistence), rows, p)
    moments = np.array([[column_means(fold), column_means(fold**2)] for fold in folds])

    # A slowly wandering variable has shown little of its range, and so has its residual. The
    # margin uses the relative standard error of a variance, sqrt(2 / independent rows).
    times = moments[:, 0, LONG_OFFSET].mean(axis=0)
    slowest = np.max([times, autocorrelation_times(residuals), wandering], axis=0)
    margin = np.sqrt(1 + _STANDARD_ERRORS * np.sqrt(2 * slowest / count))

    terms = with_innovations(residuals / margin, previous / margin, persistence)
    scores = [
        _null_distributions(np.delete(moments, k, axis=0)).scores(fold).max(axis=1)
        for k, fold in enumerate(_charts_by_fold(terms, rows, p))
    ]
    rates = np.geomspace(_TAIL_ROWS / count, 1, _QUANTILES)
    time = float(np.median(times[:p]))
    raised = np.clip(np.sqrt(_AMPLE_ROWS * time / count), 1, _MOST_RAISE)
    quantiles = raised * np.quantile(np.concatenate(scores), 1 - rates)
    # Later rows will differ as the folds do, so each chart's mean gains one standard error.
    null = _null_distributions(moments, moments[:, 0].std(axis=0, ddof=1) / np.sqrt(_FOLDS))
    return Calibration(inflation * margin, persistence, null, rates, quantiles, count, time, levels)


def _null_distributions(moments: np.ndarray, margin: np.ndarray | float = 0) -> NullDistributions:
    """Match scaled chi-square distributions to the charts' first two moments in some folds.

    Neither the mean nor the variance may fall below its value for independent Gaussian rows.
    """
    first, second = moments.mean(axis=0)
    variances = np.maximum((second - first**2) / np.maximum(first, 1) ** 2, 2 / FREEDOM)
    return NullDistributions(np.maximum(first + margin, 1), 2 / variances)


def _without_outliers(series: np.ndarray, baseline: Baseline) -> np.ndarray:
    """Put NaN in the cells and rows that a robust model has set aside as abnormal."""
    adjusted = baseline.adjusted
    if (outliers := adjusted.summary.outliers) is None:
        return series
    unit = adjusted.deviations[: series.shape[1]]
    cells = outliers.wild_cells(series * unit, 0.0, unit)
    rows = medians(np.abs(series[:, : adjusted.p]).T)[:, None] > _OUTLYING_MEDIAN
    return np.where(rows if cells is None else rows | cells, np.nan, series)


def _held_out_residuals(series: np.ndarray, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """Each fold's residuals under the other folds' regressions, and which lacked a neighbour.

    The residuals are in units of the baseline's own residual standard deviations.
    """
    p, about_zero = baseline.adjusted.p, baseline.adjusted.assume_centered
    folds, residuals, lacking = np.array_split(series, _FOLDS), [], []
    parts = [summarise(fold, np.ones(len(fold))) for fold in folds]
    for k, fold in enumerate(folds):
        sums = reduce(merge, parts[:k] + parts[k + 1 :])
        scale = deviations(sums, about_zero=about_zero)
        covariance = correlation(sums, about_zero=about_zero)
        covariance *= scale
        covariance *= scale[:, None]
        mean = sums.own(sums.mean) * (not about_zero)
        others = Neighbourhoods.of(
            mean,
            covariance,
            sums.own(sums.weight),
            sums.n_effective,
            p,
            are_ratios=baseline.adjusted.log_ratios is not None,
        )
        residuals.append(others.residuals(fold) * others.deviations)
        lacking.append(others.lacking(fold))
    return np.vstack(residuals) / baseline.neighbourhoods.deviations, np.vstack(lacking)


def _less_other_folds(series: np.ndarray) -> np.ndarray:
    """Each fold's values, less the means of the other folds."""
    folds = np.array_split(np.arange(len(series)), _FOLDS)
    return np.vstack([series[own] - column_means(np.delete(series, own, axis=0)) for own in folds])


def _charts_by_fold(terms: np.ndarray, rows: Chunk, p: int) -> list[np.ndarray]:
    """The control charts of the sampled rows that have a residual, split into folds.

    The sample consists of runs of consecutive rows. Each run is treated as circular, so that every
    window is full and holds rows that were near each other. A run shorter than a window is joined
    to the next.
    """
    assert rows.numbers is not None
    (count, _, width), cuts = terms.shape, [0]
    for cut in (np.flatnonzero(np.diff(rows.numbers) > 1) + 1).tolist():
        if min(cut - cuts[-1], count - cut) >= WINDOW:
            cuts.append(cut)
    runs = [(np.arange(1 - WINDOW, b - a), a, b) for a, b in pairwise([*cuts, count])]
    order = np.concatenate([start + places % (end - start) for places, start, end in runs])
    is_lead_in = np.concatenate([places < 0 for places, *_ in runs])
    charts = control_charts(terms[order], rows.values[order, :p], ChartMemory.empty(width))[0]
    is_scored = (~np.isnan(terms[:, 0, :p])).any(axis=1)
    return np.array_split(charts[~is_lead_in & is_scored[order]], _FOLDS)
