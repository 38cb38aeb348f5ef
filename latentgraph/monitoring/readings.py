"""Each variable's own level, which alarms chart beside its residual if a setting would hide it.

A copula flattens values beyond its range, differences turn a lasting shift into one row, and lags
predict a shifted value from the shifted one before it. So under such a setting each reading is also
compared with the readings of normal running, allowing only for covariates, trend and cycles.
"""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio
from latentgraph.monitoring.baseline import CHANGED_CONSTANT_Z, ROUNDING, Baseline
from latentgraph.monitoring.charts import WINDOW, autocorrelation_times, column_means
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.robust import medians
from latentgraph.preprocessing.score_maps import SCORE_MAPS, ScoreMaps

#: Wandering is judged by the autocorrelation time of the means of this many stretches of rows.
_STRETCHES = 40
#: That time is rarely over the first number for independent means, or under the second for a random
#: walk. Between the two, a variable counts as wandering in part.
_STEADY_TIME, _WANDERING_TIME = 2, 4
#: A wandering variable's spread is widened by this many times itself at once, and by as much again
#: whenever the learned rows' span passes. That outgrows both a random walk and a steady drift.
_WIDENING = 2
#: A tail with more growth than this has not been extrapolated but cut off, for want of levels.
_MOST_GROWTH = 3
#: This share is added to the regressors' variances, so that collinear ones can be inverted, and a
#: label which the sample lacks has a large leverage and raises no alarm.
_RIDGE = 1e-9
#: Each round of filling in shrinks the coefficients' error by about the share of missing readings.
_FILLING_ROUNDS = 20


@dataclass(frozen=True)
class Readings:
    """The distribution of each variable's readings in normal running, given the regressors."""

    center: np.ndarray
    #: The regressors' means, their effects on the readings, and the inverse of their scatter.
    regressor_means: np.ndarray
    coefficients: np.ndarray
    inverse: np.ndarray
    #: The maps from a reading's deviation to a normal score. Their tails go on rising.
    maps: ScoreMaps
    #: From 0 for a variable that keeps returning to its mean, to 1 for one like a random walk.
    wandering: np.ndarray
    #: The number of the last row that was learned, and how many rows the learned ones span.
    last: int
    span: int

    @classmethod
    def of(cls, rows: Chunk, baseline: Baseline, ignored: np.ndarray) -> "Readings | None":
        """Fit the sampled rows but for the ``ignored`` cells. None if no setting hides a level."""
        assert rows.numbers is not None
        settings, p = baseline.adjusted.summary.settings, baseline.adjusted.p
        if rows.readings is None and (settings.look_back > settings.lags):
            return None  # these rows came from a checkpoint that kept only their differences
        if rows.readings is None and not (settings.copula or settings.lags):
            return None
        regressors = _regressors(rows, baseline)
        ignored = ignored | np.isnan(regressors).any(axis=1, keepdims=True)
        readings = np.where(ignored, np.nan, _readings(rows, p))
        center = np.nan_to_num(medians(readings))
        shifted, means = readings - center, column_means(regressors)
        regressors = np.nan_to_num(regressors - means)
        scatter = regressors.T @ regressors
        ridge = np.diag(_RIDGE * np.where(scatter.diagonal() > 0, scatter.diagonal(), 1))
        inverse = np.linalg.inv(scatter + ridge)
        coefficients = _effects(regressors, shifted, inverse)
        deviations = shifted - regressors @ coefficients
        offset = np.nan_to_num(medians(deviations))
        wandering = np.zeros(p)
        if settings.look_back or settings.trend:  # the settings that are chosen for such variables
            wandering = np.maximum(_wandering(shifted), _wandering(deviations))
        maps = _unflattened_maps(deviations - offset, center := center + offset)
        first, last = rows.numbers[[0, -1]].tolist()
        return cls(center, means, coefficients, inverse, maps, wandering, last, last - first + 1)

    def scores(self, rows: Chunk, baseline: Baseline, *, learned: bool = False) -> np.ndarray:
        """The normal scores of preprocessed rows' readings, and NaN where a covariate is missing.

        Rows that were ``learned`` get no widening for wandering.
        """
        regressors = _regressors(rows, baseline)
        known = len(self.regressor_means)
        centred = regressors[:, :known] - self.regressor_means
        deviations = _readings(rows, len(self.center)) - self.center - centred @ self.coefficients
        # As for the residuals, the error of a fitted value counts once for each row of a window.
        leverage = np.einsum("ij,ij->i", centred @ self.inverse, centred)
        deviations /= np.sqrt(1 + WINDOW * np.maximum(leverage - known / self.span, 0))[:, None]
        if not learned and rows.numbers is not None:
            spans = 1 + np.maximum(rows.numbers - self.last, 0) / self.span
            deviations /= 1 + _WIDENING * np.outer(spans, self.wandering)
        deviations[regressors[:, known:].any(axis=1)] = np.nan  # a new label's effect is unknown
        return self.maps.apply(deviations).clip(-CHANGED_CONSTANT_Z, CHANGED_CONSTANT_Z)


READINGS = Schema(
    Readings,
    *("center", "regressor_means", "coefficients", "inverse", "wandering", "last", "span"),
    maps=SCORE_MAPS,
)


def _readings(rows: Chunk, p: int) -> np.ndarray:
    """The variables before any step took their level out."""
    return rows.values[:, :p] if rows.readings is None else rows.readings


def _first_regressor(baseline: Baseline) -> int:
    """The column after the variables, lags and batch means, all of which would follow a fault."""
    return baseline.n_series + baseline.adjusted.p * baseline.adjusted.summary.settings.has_steps


def _regressors(rows: Chunk, baseline: Baseline) -> np.ndarray:
    """The covariates, trend and cycles of preprocessed rows, with zeros for labels yet to come."""
    values = rows.values[:, _first_regressor(baseline) :]
    lacking = len(baseline.adjusted.deviations) - rows.values.shape[1]
    return np.pad(values, ((0, 0), (0, max(lacking, 0))))


def _effects(regressors: np.ndarray, readings: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The least-squares coefficients of centred regressors, given the inverse of their scatter.

    Missing readings are filled in with their fitted values, in turns (Healy and Westmacott, 1956).
    """
    gaps, filled = np.isnan(readings), np.nan_to_num(readings)
    for _ in range(_FILLING_ROUNDS if gaps.any() and len(inverse) else 1):
        mean = filled.mean(axis=0)
        coefficients = inverse @ (regressors.T @ (filled - mean))
        filled = np.where(gaps, mean + regressors @ coefficients, readings)
    return coefficients


def _wandering(series: np.ndarray) -> np.ndarray:
    """How far each column is from returning to its mean within these rows, from 0 to 1."""
    means = np.array([column_means(part) for part in np.array_split(series, _STRETCHES)])
    return np.interp(autocorrelation_times(means), [_STEADY_TIME, _WANDERING_TIME], [0, 1])


def _unflattened_maps(deviations: np.ndarray, center: np.ndarray) -> ScoreMaps:
    """Maps to normal scores whose tails are lognormal for skewed columns, and else straight.

    No tail starts out steeper than its whole map, since a slow variable has not shown where its
    range ends. A constant column's tails are all but vertical.
    """
    maps = ScoreMaps.of(deviations, len(center), 1, robust=True)
    slope = ratio(np.ptp(maps.knots, axis=1), np.ptp(maps.scores, axis=1))[:, None]
    scale, growth = np.moveaxis(maps.tails, 2, 0)
    # A straight tail gains one score for each further distance from the median to the last knot.
    is_cut_off = growth > _MOST_GROWTH
    scale = np.where(is_cut_off, np.abs(maps.knots[:, [0, -1]]), scale)
    rounding = ROUNDING * np.where(center != 0, np.abs(center), 1)[:, None]
    scale = np.where(slope > 0, np.maximum(scale, slope), rounding)
    scale[np.isnan(deviations).all(axis=0)] = np.inf
    growth = np.where(is_cut_off, ROUNDING, growth)
    return replace(maps, tails=np.stack([scale, growth], axis=2))
