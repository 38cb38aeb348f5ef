"""Control charts of each variable's residuals, and the one scale on which they are compared.

A chart is a statistic of the last few rows. In normal running it is taken for a multiple of a
chi-square variable with the same mean and variance (Box, 1954), whose root deviance is about
standard normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latentgraph._utils.schema import Schema

#: The longest window. The pipeline samples rows in runs of this length.
WINDOW = 16
_WINDOWS = np.array([4, WINDOW])
#: In a window a residual counts as no more than this, so that a spike leaves no trail of alarms.
_CLIP = 3.0
#: For independent Gaussian rows, the degrees of freedom of the charts, each of which has the mean
#: 1. For an offset: the square of a row's residual, and of each window's scaled sum. For noise or a
#: broken dependence: the square of a row's innovation, and each window's mean square. For a stuck
#: sensor: the rows for which the value has stood. That is no chi-square, but with 4 it has the tail
#: of a coarsely rounded reading.
FREEDOM = np.array([1, 1, 1, 1, *_WINDOWS, 4.0])[:, None]
#: The offset chart of the longest window. Its mean is the rows that are worth one independent row.
LONG_OFFSET = 2


class Recent(NamedTuple):
    """What the charts remember of the rows before."""

    #: Clipped residuals and innovations: (WINDOW - 1, 2, p).
    terms: np.ndarray
    #: The last values, and for how many rows they had stood.
    values: np.ndarray
    stood: np.ndarray
    #: The last residuals, where they had all their neighbours.
    previous: np.ndarray

    @classmethod
    def nothing(cls, p: int) -> "Recent":
        return cls(
            np.zeros((WINDOW - 1, 2, p)), np.full(p, np.nan), np.zeros(p), np.full(p, np.nan)
        )


RECENT = Schema(Recent, "terms", "values", "stood", "previous")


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
    count, gaps = len(terms), np.isnan(terms[:, :1])
    clipped = np.concatenate([recent.terms, np.where(gaps, 0, terms.clip(-_CLIP, _CLIP))])
    totals = np.zeros((len(clipped) + 1, *clipped.shape[1:]))
    np.cumsum(clipped[:, 0], axis=0, out=totals[1:, 0])
    np.cumsum(clipped[:, 1] ** 2, axis=0, out=totals[1:, 1])
    means = [(totals[-count:] - totals[-count - size : -size]) / size for size in _WINDOWS]
    offsets = [size * mean[:, 0] ** 2 for size, mean in zip(_WINDOWS, means, strict=True)]
    noises = [mean[:, 1] for mean in means]
    rows, same = np.arange(count)[:, None], values == np.vstack([recent.values, values[:-1]])
    changed_at = np.maximum.accumulate(np.where(same, -recent.stood, rows), axis=0)
    stood = np.minimum(rows + 1 - changed_at, WINDOW)
    charts = np.stack([terms[:, 0] ** 2, *offsets, terms[:, 1] ** 2, *noises, stood], axis=1)
    np.copyto(charts, np.nan, where=gaps)
    last = clipped[count:].copy(), values[-1].copy(), stood[-1].copy()
    return charts, Recent(*last, recent.previous)


@dataclass(frozen=True)
class Norms:
    """Each chart's mean and degrees of freedom in normal running: (charts, p)."""

    means: np.ndarray
    freedom: np.ndarray

    def scores(self, charts: np.ndarray) -> np.ndarray:
        """How far each variable's worst chart is above its norm: (rows, p). Zero at a gap."""
        excess = np.fmax(charts / self.means, 1)
        return np.sqrt((self.freedom * (excess - 1 - np.log(excess))).max(axis=1))


NORMS = Schema(Norms, "means", "freedom")
