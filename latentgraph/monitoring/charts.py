"""Control charts of each variable's residuals, and a common scale on which to compare them.

A chart is a statistic of the last few rows. In normal running it is approximated by a multiple of a
chi-square variable with the same mean and variance (Box, 1954). The square root of its deviance is
then about standard normal, whatever the chart.

Each variable has seven charts, in this order:

- 0 to 2, for an offset: ``sum(residuals) ** 2 / k`` over the last k = 1, 4 and 16 rows.
- 3 to 5, for noise or a broken dependence: ``mean(innovations ** 2)`` over the same windows.
- 6, for a stuck sensor: the number of rows for which the value has not changed, up to 16.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, lambertw

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio

#: The rows in the long and in the short window.
WINDOW, _SHORT_WINDOW = 16, 4
#: Within a window residuals are winsorised at this, so that a spike leaves no trail of alarms.
_CLIP = 3.0
#: Each chart's degrees of freedom for independent Gaussian rows, where its mean is 1. The last
#: chart is no chi-square variable, but with 4 it gets the tail of a coarsely rounded reading.
FREEDOM = np.array([1, 1, 1, 1, _SHORT_WINDOW, WINDOW, 4.0])[:, None]
#: Positions among the charts. The long offset chart's mean estimates the autocorrelation time.
_OFFSET, LONG_OFFSET, _NOISE, STUCK = 0, 2, 3, 6


class ChartMemory(NamedTuple):
    """What the charts need to know of earlier rows."""

    #: The sums of the clipped residuals, and of the squared innovations, over the last 1, 2, ...
    #: rows: (WINDOW, 2, p).
    sums: np.ndarray
    #: The last row's values, and the number of rows for which each has not changed.
    values: np.ndarray
    run_lengths: np.ndarray
    #: The last row's residuals, with NaN for a variable that lacked a neighbour.
    previous: np.ndarray

    @classmethod
    def empty(cls, p: int) -> "ChartMemory":
        """The memory of p charted columns before any row."""
        return cls(np.zeros((WINDOW, 2, p)), np.full(p, np.nan), np.zeros(p), np.full(p, np.nan))


CHART_MEMORY = Schema(ChartMemory, "sums", "values", "previous", stood="run_lengths")


def with_innovations(
    residuals: np.ndarray, previous: np.ndarray, persistence: np.ndarray
) -> np.ndarray:
    """Stack the residuals with their AR(1) innovations, both of unit variance: (rows, 2, p).

    With the autocorrelation ``a = persistence``, an innovation is
    ``(residual - a * previous) / sqrt(1 - a ** 2)``. If the previous residual is NaN or may be a
    spike, the innovation's expected value given the residual is used instead.
    """
    spread = np.sqrt(1 - persistence**2)
    innovations = (residuals - persistence * previous) / spread
    innovations = np.where(np.abs(previous) <= _CLIP, innovations, residuals * spread)
    return np.stack([residuals, innovations], axis=1)


def control_charts(
    terms: np.ndarray, values: np.ndarray, memory: ChartMemory
) -> tuple[np.ndarray, ChartMemory]:
    """The charts of consecutive rows, of shape (rows, 7, p), and the memory after those rows.

    ``terms`` come from ``with_innovations``. A missing residual makes its row's charts NaN.
    ``values`` are checked for being stuck, and belong to the first of the terms' columns.
    """
    values = np.hstack([values, np.full((len(terms), terms.shape[2] - values.shape[1]), np.nan)])
    charts = np.empty((len(terms), len(FREEDOM), terms.shape[2]))
    after = ChartMemory(*(np.array(part, order="C") for part in memory))
    terms, values = np.ascontiguousarray(terms), np.ascontiguousarray(values)
    _fill_charts(terms, values, after.sums, after.values, after.run_lengths, charts)
    np.copyto(charts, np.nan, where=np.isnan(terms[:, :1]))
    return charts, after


@kernel
def _fill_charts(
    terms: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    last: np.ndarray,
    run_lengths: np.ndarray,
    charts: np.ndarray,
) -> None:
    """Fill ``charts`` row by row, and update the memory's three arrays in place."""
    p = len(last)
    offset, noise = np.empty(p), np.empty(p)
    for t in range(len(terms)):
        for j in range(p):
            residual, innovation = terms[t, 0, j], terms[t, 1, j]
            charts[t, _OFFSET, j], charts[t, _NOISE, j] = residual**2, innovation**2
            is_missing = np.isnan(residual)
            offset[j] = 0.0 if is_missing else min(max(residual, -_CLIP), _CLIP)
            noise[j] = 0.0 if is_missing else min(innovation**2, _CLIP**2)
            run_lengths[j] = min(run_lengths[j] + 1, WINDOW) if values[t, j] == last[j] else 1.0
            charts[t, STUCK, j], last[j] = run_lengths[j], values[t, j]
        # Each sum extends the one that is a row shorter. Subtracting old rows would gather error.
        for k in range(WINDOW - 1, -1, -1):
            for j in range(p):
                sums[k, 0, j] = offset[j] + (sums[k - 1, 0, j] if k else 0.0)
                sums[k, 1, j] = noise[j] + (sums[k - 1, 1, j] if k else 0.0)
        for j in range(p):
            for at, size in ((1, _SHORT_WINDOW), (2, WINDOW)):
                charts[t, _OFFSET + at, j] = sums[size - 1, 0, j] ** 2 / size
                charts[t, _NOISE + at, j] = sums[size - 1, 1, j] / size
            # A large offset saturates the clipped windows of the neighbours too. Scaling by the
            # unclipped residual keeps the blame on the variable that moved.
            charts[t, LONG_OFFSET, j] *= max(charts[t, _OFFSET, j] / _CLIP**2, 1.0)


def theoretical_tails(scores: np.ndarray) -> np.ndarray:
    """The probability that each chart exceeds each score for independent Gaussian rows.

    For such rows the noise chart of one row repeats the offset chart, and no value sticks, so the
    shape is (5, scores). Lambert's W inverts the deviance in ``NullDistributions.scores``.
    """
    freedom = np.delete(FREEDOM, [_NOISE, STUCK], axis=0)
    ratios = -lambertw(-np.exp(-1 - scores**2 / freedom), -1).real
    return np.asarray(chdtrc(freedom, freedom * ratios))


@dataclass(frozen=True)
class NullDistributions:
    """Each chart's scaled chi-square distribution in normal running. Both arrays are (7, p)."""

    means: np.ndarray
    freedom: np.ndarray

    def scores(self, charts: np.ndarray) -> np.ndarray:
        """Each variable's largest root deviance over its charts: (rows, p), and 0 for NaN.

        A chart at r > 1 times its mean has the deviance ``freedom * (r - log(r) - 1)``.
        """
        deviance = np.fmax(charts / self.means, 1)
        deviance -= np.log(deviance)
        deviance -= 1
        deviance *= self.freedom
        return np.sqrt(deviance.max(axis=1).clip(0))


NULL_DISTRIBUTIONS = Schema(NullDistributions, "means", "freedom")


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """How many rows of each column are worth one independent row: ``(1 + a) / (1 - a)``.

    That holds for an AR(1) process with the autocorrelation a, which von Neumann's ratio estimates.
    """
    variances = column_means((series - column_means(series)) ** 2)
    squared_steps = column_means(np.diff(series, axis=0) ** 2)
    return np.clip(ratio(4 * variances, squared_steps) - 1, 1, len(series))


def column_means(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis, ignoring NaN. It is zero where there is no value."""
    if not np.isnan(total := values.sum(axis=0)).any():
        return total / max(len(values), 1)
    seen = ~np.isnan(values)
    return ratio(values.sum(axis=0, where=seen), seen.sum(axis=0))
