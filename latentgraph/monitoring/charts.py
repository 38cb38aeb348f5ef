"""Control charts of each variable's residuals, and the one scale on which they are compared.

A chart is a statistic of the last few rows. In normal running it is taken for a multiple of a
chi-square variable with the same mean and variance (Box, 1954), whose root deviance is about
standard normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, lambertw

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema

#: The longest window. The pipeline samples rows in runs of this length.
WINDOW = 16
_SHORT = 4
#: In a window a residual counts as no more than this, so that a spike leaves no trail of alarms.
_CLIP = 3.0
#: For independent Gaussian rows, the degrees of freedom of the charts, each of which has the mean
#: 1. For an offset: the square of a row's residual, and of each window's scaled sum. For noise or a
#: broken dependence: the square of a row's innovation, and each window's mean square. For a stuck
#: sensor: the rows for which the value has stood. That is no chi-square, but with 4 it has the tail
#: of a coarsely rounded reading.
FREEDOM = np.array([1, 1, 1, 1, _SHORT, WINDOW, 4.0])[:, None]
#: The offset chart of the longest window. Its mean is the rows that are worth one independent row.
LONG_OFFSET = 2


class Recent(NamedTuple):
    """What the charts remember of the rows before."""

    #: Over the last 1, 2, ... rows, the clipped residuals and squared innovations: (WINDOW, 2, p).
    sums: np.ndarray
    #: The last values, and for how many rows they had stood.
    values: np.ndarray
    stood: np.ndarray
    #: The last residuals, where they had all their neighbours.
    previous: np.ndarray

    @classmethod
    def nothing(cls, p: int) -> "Recent":
        return cls(np.zeros((WINDOW, 2, p)), np.full(p, np.nan), np.zeros(p), np.full(p, np.nan))


RECENT = Schema(Recent, "sums", "values", "stood", "previous")


def with_innovations(
    residuals: np.ndarray, previous: np.ndarray, persistence: np.ndarray
) -> np.ndarray:
    """Each residual, and what the ``previous`` one does not predict of it: (rows, 2, p).

    Both have unit variance. Where the previous one is NaN, or may be a spike, the residual stands
    in, shrunk by as much as it is likely to repeat itself.
    """
    spread = np.sqrt(1 - persistence**2)
    innovations = (residuals - persistence * previous) / spread
    innovations = np.where(np.abs(previous) <= _CLIP, innovations, residuals * spread)
    return np.stack([residuals, innovations], axis=1)


def charted(terms: np.ndarray, values: np.ndarray, recent: Recent) -> tuple[np.ndarray, Recent]:
    """The charts of consecutive rows, NaN at a gap: (rows, charts, p). And what to remember."""
    charts = np.empty((len(terms), len(FREEDOM), terms.shape[2]))
    after = Recent(*(np.array(part, order="C") for part in recent))
    _chart(
        np.ascontiguousarray(terms),
        np.ascontiguousarray(values),
        after.sums,
        after.values,
        after.stood,
        charts,
    )
    return charts, after


@kernel
def _chart(
    terms: np.ndarray,
    values: np.ndarray,
    window: np.ndarray,
    last: np.ndarray,
    stood: np.ndarray,
    charts: np.ndarray,
) -> None:
    p = len(last)
    offset, noise = np.empty(p), np.empty(p)
    for t in range(len(terms)):
        for j in range(p):
            residual, innovation = terms[t, 0, j], terms[t, 1, j]
            charts[t, 0, j], charts[t, 3, j] = residual**2, innovation**2
            is_gap = np.isnan(residual)
            offset[j] = 0.0 if is_gap else min(max(residual, -_CLIP), _CLIP)
            noise[j] = 0.0 if is_gap else min(innovation**2, _CLIP**2)
            stood[j] = min(stood[j] + 1, WINDOW) if values[t, j] == last[j] else 1.0
            charts[t, 6, j], last[j] = stood[j], values[t, j]
        # Each sum takes over the one of a row less, so none ever subtracts and gathers error.
        for k in range(WINDOW - 1, -1, -1):
            for j in range(p):
                window[k, 0, j] = offset[j] + (window[k - 1, 0, j] if k else 0.0)
                window[k, 1, j] = noise[j] + (window[k - 1, 1, j] if k else 0.0)
        for j in range(p):
            for at, size in ((1, _SHORT), (2, WINDOW)):
                charts[t, at, j] = window[size - 1, 0, j] ** 2 / size
                charts[t, 3 + at, j] = window[size - 1, 1, j] / size
            # Or a large offset would fill its neighbours' clipped windows as well as its own.
            charts[t, LONG_OFFSET, j] *= max(charts[t, 0, j] / _CLIP**2, 1.0)
            if np.isnan(terms[t, 0, j]):
                for at in range(charts.shape[1]):
                    charts[t, at, j] = np.nan


def theoretical_tails(scores: np.ndarray) -> np.ndarray:
    """The chance that each chart of independent Gaussian rows passes each score: (charts, scores).

    Their innovations are their residuals, and their values never stand, which leaves five charts.
    """
    freedom = FREEDOM[[0, 1, 2, 4, 5]]
    excess = -lambertw(-np.exp(-1 - scores**2 / freedom), -1).real
    return np.asarray(chdtrc(freedom, freedom * excess))


@dataclass(frozen=True)
class Norms:
    """Each chart's mean and degrees of freedom in normal running: (charts, p)."""

    means: np.ndarray
    freedom: np.ndarray

    def scores(self, charts: np.ndarray) -> np.ndarray:
        """How far each variable's worst chart is above its norm: (rows, p). Zero at a gap."""
        excess = np.fmax(charts / self.means, 1)
        excess -= np.log(excess)
        excess -= 1
        excess *= self.freedom
        return np.sqrt(excess.max(axis=1).clip(0))


NORMS = Schema(Norms, "means", "freedom")
