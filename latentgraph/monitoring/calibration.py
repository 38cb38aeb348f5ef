"""What scores are usual, learned from rows that the scoring has not seen.

The pipeline's sample is cut into a few stretches of consecutive rows, and each is scored by
neighbourhoods and norms from the others. Single held-out rows would not do: in an
autocorrelated stream the next row gives them away.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.schema import Schema
from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import merge, ratio, summarise
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.charts import (
    FREEDOM,
    LONG_OFFSET,
    NORMS,
    WINDOW,
    Norms,
    Recent,
    charted,
    theoretical_tails,
    with_innovations,
)
from latentgraph.monitoring.neighbours import Neighbourhoods
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.robust import medians

FEWEST_ROWS = 50
_FOLDS = 5
#: With forgetting, the rows of this many half-lives are about what the model's evidence is worth.
HALF_LIVES = 4
#: Beyond the score that this many rows exceed, the tail is extrapolated.
_TAIL_ROWS = 10
_QUANTILES = 64
#: With more, a short break in the stream would look like a leap.
_MOST_PERSISTENCE = 0.95
#: A robust model has no use for a row whose median cell is 5 times as far out as is usual.
_WILD_ROW = 5 * ndtri(0.75)
#: Each variable's residual variance is taken at this many standard errors above its estimate.
_STANDARD_ERRORS = 3
#: With fewer independent rows than this, the scores have not shown their tail, and the threshold
#: rises as their sampling error does, up to the second number.
_AMPLE_ROWS, _MOST_CAUTION = 150, 3


@dataclass(frozen=True)
class Calibration:
    #: The size of each variable's residuals out of sample, with a margin, over that in sample.
    inflation: np.ndarray
    #: How much of a residual carries over to the next row.
    persistence: np.ndarray
    norms: Norms
    #: Shares of the rows, rising, and the scores that they exceed.
    rates: np.ndarray
    levels: np.ndarray
    #: The rows that were scored. Zero for theory.
    n_scored: int = 0

    @classmethod
    def in_theory(cls, p: int) -> "Calibration":
        """For independent Gaussian rows, by Sidak's bound. Nothing says how long values stand."""
        freedom = np.tile(FREEDOM, p)
        freedom[-1] = 0
        levels = np.linspace(7, 0.5, _QUANTILES)
        rates = -np.expm1(p * np.log1p(-theoretical_tails(levels)).sum(axis=0))
        return cls(np.ones(p), np.zeros(p), Norms(np.ones(freedom.shape), freedom), rates, levels)

    def threshold(self, rate: float) -> float:
        """The score that this share of normal rows exceeds."""
        logs, squares = np.log(self.rates), self.levels**2
        # The square has an exponential tail, and none that falls faster than a normal variable's.
        slope = max((squares[0] - np.interp(logs[0] + 2, logs, squares)) / 2, 2)
        beyond = slope * max(logs[0] - np.log(rate), 0)
        return float(np.sqrt(np.interp(np.log(rate), logs, squares) + beyond))


CALIBRATION = Schema(
    Calibration, "inflation", "persistence", "rates", "levels", "n_scored", norms=NORMS
)


def calibrated(
    pipeline: Pipeline, baseline: Baseline, inherited: Calibration | None
) -> Calibration | None:
    """From the sample, if it is large enough.

    A checkpoint holds no sample. The calibration ``inherited`` from one serves until the new sample
    is as large as the old, or covers half of what the model remembers.
    """
    rows, memory = pipeline.rows.chunk, HALF_LIVES * (pipeline.settings.halflife or np.inf)
    if rows is None or len((rows := rows.latest(memory)).values) < FEWEST_ROWS:
        return inherited
    if inherited and not pipeline.has_whole_sample:
        n_new = min(pipeline.rows.n_rows, pipeline.n_samples - pipeline.n_at_checkpoint)
        if n_new < min(inherited.n_scored, pipeline.n_samples / 2, memory / 2):
            return inherited
    return _cross_validated(rows, baseline) or inherited


def _cross_validated(rows: Chunk, baseline: Baseline) -> Calibration | None:
    assert rows.numbers is not None
    series, p = _trusted(baseline.series(rows.values), baseline), baseline.adjusted.p
    residuals, lacking = _held_out_residuals(series, baseline)
    if (count := int((~np.isnan(residuals)).any(axis=1).sum())) < FEWEST_ROWS:
        return None
    inflation = np.sqrt(np.maximum(_mean(residuals**2), 1))
    residuals /= inflation
    follows = (np.diff(rows.numbers, prepend=-2) == 1)[:, None] & ~lacking & ~np.roll(lacking, 1, 0)
    previous = np.where(follows, np.roll(residuals, 1, axis=0), np.nan)
    persistence = _persistence(residuals, previous)
    terms = with_innovations(residuals, previous, persistence)
    moments = np.array([[_mean(fold), _mean(fold**2)] for fold in _charts(terms, rows)])
    # A variable that wanders slowly has shown little of its range, and its residual may yet follow.
    times = moments[:, 0, LONG_OFFSET].mean(axis=0)
    slowest = np.maximum(times, _correlation_times(residuals))
    if series.shape[1] == p:  # with lags, its wandering is part of the model
        slowest = np.maximum(slowest, _correlation_times(series))
    berth = np.sqrt(1 + _STANDARD_ERRORS * np.sqrt(2 * slowest / count))
    terms = with_innovations(residuals / berth, previous / berth, persistence)
    scores = [
        _norms(np.delete(moments, k, axis=0)).scores(fold).max(axis=1)
        for k, fold in enumerate(_charts(terms, rows))
    ]
    rates = np.geomspace(_TAIL_ROWS / count, 1, _QUANTILES)
    caution = np.clip(np.sqrt(_AMPLE_ROWS * np.median(times) / count), 1, _MOST_CAUTION)
    levels = caution * np.quantile(np.concatenate(scores), 1 - rates)
    # How far the folds disagree is a margin for the stretch that comes next.
    norms = _norms(moments, moments[:, 0].std(axis=0, ddof=1) / np.sqrt(_FOLDS))
    return Calibration(inflation * berth, persistence, norms, rates, levels, count)


def _persistence(residuals: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The autocorrelation at one row, where it is positive."""
    shared = ratio(2 * _mean(residuals * previous), _mean(residuals**2 + previous**2))
    return shared.clip(0, _MOST_PERSISTENCE)


def _norms(moments: np.ndarray, margin: np.ndarray | float = 0) -> Norms:
    """From some folds' first and second moments. No norm is tighter than theory."""
    first, second = moments.mean(axis=0)
    variances = (second - first**2) / np.maximum(first, 1) ** 2
    return Norms(np.maximum(first + margin, 1), 2 / np.maximum(variances, 2 / FREEDOM))


def _correlation_times(series: np.ndarray) -> np.ndarray:
    """The rows that are worth one independent row, if each column is a first-order process."""
    variances = _mean((series - _mean(series)) ** 2)
    return np.clip(ratio(4 * variances, _mean(np.diff(series, axis=0) ** 2)) - 1, 1, len(series))


def _trusted(series: np.ndarray, baseline: Baseline) -> np.ndarray:
    """Without the cells and rows that a robust model has set aside, which are not normal."""
    adjusted = baseline.adjusted
    if (outliers := adjusted.summary.outliers) is None:
        return series
    unit = adjusted.deviations[: series.shape[1]]
    wild = outliers.wild_cells(series * unit, 0.0, unit)
    far = medians(np.abs(series[:, : adjusted.p]).T)[:, None] > _WILD_ROW
    return np.where(far if wild is None else far | wild, np.nan, series)


def _held_out_residuals(series: np.ndarray, baseline: Baseline) -> tuple[np.ndarray, np.ndarray]:
    """In units of the baseline's own residuals; and which of them lacked a neighbour."""
    p, about_zero = baseline.adjusted.p, baseline.adjusted.assume_centered
    folds, found, lacking = np.array_split(series, _FOLDS), [], []
    parts = [summarise(fold, np.ones(len(fold))) for fold in folds]
    for k, fold in enumerate(folds):
        sums = reduce(merge, parts[:k] + parts[k + 1 :])
        scale = deviations(sums, about_zero=about_zero)
        covariance = correlation(sums, about_zero=about_zero)
        covariance *= scale
        covariance *= scale[:, None]
        mean = sums.own(sums.mean) * (not about_zero)
        others = Neighbourhoods.of(mean, covariance, sums.own(sums.weight), sums.n_effective, p)
        found.append(others.residuals(fold) * others.deviations)
        lacking.append(others.lacking(fold))
    return np.vstack(found) / baseline.neighbourhoods.deviations, np.vstack(lacking)


def _charts(terms: np.ndarray, rows: Chunk) -> list[np.ndarray]:
    """Those of the scored rows, by fold.

    Each run of rows is charted after a copy of its own end, so that every window is full, and of
    rows that were near each other. A run shorter than a window is joined to the next.
    """
    assert rows.numbers is not None
    (count, _, p), cuts = terms.shape, [0]
    for cut in (np.flatnonzero(np.diff(rows.numbers) > 1) + 1).tolist():
        if min(cut - cuts[-1], count - cut) >= WINDOW:
            cuts.append(cut)
    runs = [(np.arange(1 - WINDOW, b - a), a, b) for a, b in pairwise([*cuts, count])]
    order = np.concatenate([start + places % (end - start) for places, start, end in runs])
    is_own = np.concatenate([places >= 0 for places, *_ in runs])
    charts = charted(terms[order], rows.values[order, :p], Recent.nothing(p))[0]
    scored = (~np.isnan(terms[:, 0])).any(axis=1)
    return np.array_split(charts[is_own & scored[order]], _FOLDS)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the rows that have a value; zero if none has."""
    if not np.isnan(total := values.sum(axis=0)).any():
        return total / max(len(values), 1)
    seen = ~np.isnan(values)
    return ratio(values.sum(axis=0, where=seen), seen.sum(axis=0))
