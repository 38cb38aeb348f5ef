"""``prepare="clr"``: the centred log-ratios of counts or shares (Aitchison, 1982).

The columns are the parts of a whole. A row's log counts are the log amounts plus an unknown level,
the log of its depth (as in sequencing depth). This step takes each row's mean out. hidden_level.py
then restores what that removes from the covariance.

A part that is often zero rises less with the depth than the others do. For a Poisson count N, the
mean of ``digamma(N + 1)`` has the slope ``P(N > 0)`` in the log of the rate, and the curvature
``P(N = 1)``. So the depth is taken out of each part along a curve of its own, whose slope and
curvature are estimated from the shares of zeros and ones so far.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import digamma

from latentgraph._utils.tables import Names, refuse_cells
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.step import Step

#: With fewer parts than this, quite different sparse graphs have the same log-ratios.
FEWEST_PARTS = 10
#: A row's log depth is found by this many Newton steps, within this distance of the usual one.
_NEWTON_STEPS, _FARTHEST_DEPTH = 4, 8
#: The curvature is kept above this, since it is a divisor. Such a curve is as good as straight.
_LEAST_BEND = 0.01
#: Only this share of the estimated curvature is corrected for. A row's depth is estimated with
#: error, which the full correction would pass on to all the rare parts at once.
_BEND_SHARE = 0.5
#: The variance of the log depths counts as at most this, since a few failed samples inflate it.
_MOST_DEPTH_VARIANCE = 1.5
#: Rows are treated about this many values at a time, which bounds the memory.
_BLOCK_CELLS = 2**16


def log_counts(values: np.ndarray) -> np.ndarray:
    """The logarithms of each row, up to a constant, with a finite value for a zero.

    A row with zeros is read as counts N of its smallest positive value, and gets
    ``digamma(N + 1)``, which is near ``log(N + 0.5)``. So counts and their shares give one result.
    """
    counts = values / np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    has_zero = (values == 0).any(axis=1)
    counts[has_zero], counts[~has_zero] = digamma(counts[has_zero] + 1), np.log(counts[~has_zero])
    return counts


@dataclass(frozen=True)
class LogRatios(Step):
    """Takes centred log-ratios. A row of zeros says nothing of them, and becomes missing."""

    names: Names
    halflife: float | None = None
    #: For each part, the weighted numbers of values, of nonzero ones and of ones, and the weighted
    #: sum of the logarithms: (4, p).
    totals: Any = 0.0
    #: The weighted sums of 1, of a row's level (its mean log count) less ``origin``, and of the
    #: square of that.
    level_sums: Any = 0.0
    #: The level of the first row, to which all rows are brought.
    origin: float | None = None
    #: The number of rows that held nothing but zeros.
    n_empty: int = 0
    is_scoring: bool = False

    stored = ("totals", "level_sums", "origin", "n_empty")

    @property
    def nonzero_shares(self) -> np.ndarray:
        """Each part's share of nonzero values, which is also its slope in the log depth."""
        return ratio(self.totals[1], self.totals[0])

    def variance_inflation(self) -> np.ndarray:
        """The factor by which unequal depths widen each pair's sampling variance: (p, p) or (1, 1).

        The variance of a part grows about as the depth to the power of its share of zeros, so two
        rare parts are large in the same rows. The depths are taken to be lognormal.
        """
        zeros, (count, total, squares) = 1 - self.nonzero_shares, self.level_sums
        if not (zeros * self.totals[1]).any():
            return np.ones((1, 1))
        variance = (squares / count - (total / count) ** 2) / (1 - zeros.mean()) ** 2
        return np.exp(min(variance, _MOST_DEPTH_VARIANCE) * np.outer(zeros, zeros))

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return replace(self, is_scoring=True, halflife=None)

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        values, first_row = chunk.values, 0 if chunk.numbers is None else int(chunk.numbers[0])
        what = 'a negative value, which prepare="clr" cannot take for a count or a share,'
        refuse_cells(values < 0, what, self.names, first_row)
        weights = np.ones(len(values)) if chunk.weights is None else chunk.weights
        weights = weights * (not self.is_scoring)
        step, ratios, size = self, np.empty(values.shape), _BLOCK_CELLS // values.shape[1] + 1
        for start in range(0, len(values), size):
            block = slice(start, start + size)
            step, ratios[block] = step._treated(values[block], weights[block])
        return step, chunk._replace(values=ratios)

    def _treated(self, values: np.ndarray, weights: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the updated step and the rows' log-ratios, corrected for depth.

        Each row is corrected with the totals up to and including itself, so that the result does
        not depend on the chunks.
        """
        has_counts = np.count_nonzero(values > 0, axis=1) > 0
        n_empty = self.n_empty + int(
            np.sum((values == 0).any(axis=1) & ~has_counts & (weights > 0))
        )
        seen, weights = ~np.isnan(values) & has_counts[:, None], weights * has_counts
        logs = np.where(seen, log_counts(values), 0.0)
        terms = np.stack([seen, values > 0, logs == digamma(2), logs], axis=1)
        totals = self._running(self.totals, terms * weights[:, None, None])
        rows, nonzero, ones, sums = totals.swapaxes(0, 1)
        slopes, means = np.where(rows > 0, ratio(nonzero, rows), 1.0), ratio(sums, rows)
        bend = ratio(ones.sum(axis=1), (nonzero * (1 - slopes)).sum(axis=1))
        bend = _BEND_SHARE * bend.clip(_LEAST_BEND, 1)
        # A missing part counts as its mean so far, shifted as far as the row's other parts are.
        shift = ratio(((logs - means) * seen).sum(axis=1), (slopes * seen).sum(axis=1))
        levels = np.where(seen, logs, means + slopes * shift[:, None]).mean(axis=1)
        origin = self.origin
        if origin is None and weights.any():
            origin = float(levels[(weights > 0).argmax()])
        start, usual = origin or 0.0, means.mean(axis=1)
        rise = _rises(slopes, bend, levels - usual) - _rises(slopes, bend, start - usual)
        powers = np.vander(levels - start, 3, increasing=True) * weights[:, None]
        level_sums = self._running(self.level_sums, powers)[-1].copy()
        after = replace(
            self, totals=totals[-1].copy(), level_sums=level_sums, origin=origin, n_empty=n_empty
        )
        return after, np.where(seen, logs - start - rise, np.nan)

    def _running(self, before: Any, terms: np.ndarray) -> np.ndarray:
        """Replace each row's ``terms`` by the sums up to that row, with any forgetting."""
        decay = 0.5 ** (1 / self.halflife) if self.halflife else 1.0
        for row in terms:
            row += decay * before
            before = row
        return terms


def _rises(slopes: np.ndarray, bend: np.ndarray, mean_rise: np.ndarray) -> np.ndarray:
    """The expected effect of each row's depth on each part's log count: (rows, p).

    At a log depth h above the usual one, a part with the slope b rises by ``log(1 - b + b exp(c h))
    / c``, where the curvature c is ``bend``. With c = 1 that is exact for geometric counts, and
    without zeros it is h. Newton's method finds the h at which a row's rises average ``mean_rise``,
    and its last step is taken linearly.
    """
    bend, mean_rise = bend[:, None], mean_rise[:, None]
    depth, step = 0.0, ratio(mean_rise, slopes.mean(axis=1, keepdims=True))
    for _ in range(_NEWTON_STEPS):
        depth = np.clip(depth + step, -_FARTHEST_DEPTH, _FARTHEST_DEPTH)
        growth = 1 + slopes * np.expm1(bend * depth)
        rises, gradients = np.log(growth) / bend, slopes * np.exp(bend * depth) / growth
        step = ratio(mean_rise - rises.mean(axis=1)[:, None], gradients.mean(axis=1)[:, None])
    return np.asarray(rises + gradients * step)
