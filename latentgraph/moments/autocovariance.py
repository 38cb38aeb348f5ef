"""Each column's autocovariances, mergeable, and the effective sample size that they imply.

A sum of products of two series has ``1 + 2 sum_k a_k b_k`` times the variance that independent rows
would give it, where a and b are their autocorrelations (Bartlett, 1935).
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np
from scipy import fft

from latentgraph._utils.schema import Schema
from latentgraph._utils.threads import in_runs
from latentgraph.moments.sums import ratio

MOST_LAGS = 128
#: A lag is estimated only from this many times as many rows.
_ROWS_PER_LAG = 10
#: With the lags, a run fills a transform of 1,024 points.
_RUN_ROWS = 1024 - MOST_LAGS


@dataclass(frozen=True)
class Autocovariance:
    """Sums over the pairs of rows k apart. With u the root of a cell's weight (zero for a missing
    one) and y = u (x - origin), they are those of ``y y'``, ``y u' + u y'`` and ``u u'``."""

    origin: np.ndarray
    #: (3, MOST_LAGS + 1, p), from lag 0.
    products: np.ndarray
    #: The values and the u of the first and the last rows, for pairs across a merge: (2, rows, p).
    head: np.ndarray
    tail: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> "Autocovariance":
        roots, origin = (
            np.sqrt(weights)[:, None],
            ratio(np.einsum("i,ij->j", weights, rows), weights.sum()),
        )
        if np.isnan(origin).any():
            seen = ~np.isnan(rows)
            roots, rows = roots * seen, np.where(seen, rows, 0.0)
            origin = ratio(weights @ rows, weights @ seen)
        starts = range(0, len(rows), _RUN_ROWS)

        def spectra(which: slice) -> np.ndarray:
            runs = (slice(start, start + _RUN_ROWS + MOST_LAGS) for start in starts[which])
            return reduce(iadd, (_spectra(rows[run] - origin, roots[run]) for run in runs))

        total = reduce(iadd, in_runs(spectra, len(starts), rows.shape[1], rows.size // 100_000))
        head, tail = (
            np.array(np.broadcast_arrays(rows[end], roots[end]))
            for end in (slice(MOST_LAGS), slice(-MOST_LAGS, None))
        )
        return cls(origin, _at_lags(total), head, tail, len(rows))

    def followed_by(self, other: "Autocovariance | None", fade: float) -> "Autocovariance":
        """With this side's weights times ``fade``. None stands for rows whose lags are unknown."""
        if other is None:
            return replace(self, products=fade * self.products, tail=self.tail[:, :0])
        old, new = fade * self.products[2, 0], other.products[2, 0]
        origin = self.origin + ratio(new, old + new) * (other.origin - self.origin)
        shrink = np.array([1, np.sqrt(fade)])[:, None, None]
        head, tail = self.head * shrink, self.tail * shrink
        products = fade * self._about(origin) + other._about(origin)
        products += _across(tail, other.head, origin)
        if head.shape[1] == self.n_rows:
            head = np.concatenate([head, other.head], axis=1)[:, :MOST_LAGS]
        tail = np.concatenate([tail, other.tail], axis=1)[:, -MOST_LAGS:]
        return Autocovariance(origin, products, head, tail, self.n_rows + other.n_rows)

    def reordered(self, order: list[int]) -> "Autocovariance":
        arrays = (array[..., order] for array in (self.origin, self.products, self.head, self.tail))
        origin, products, head, tail = arrays
        return Autocovariance(origin, products, head, tail, self.n_rows)

    def without_head(self) -> "Autocovariance":
        """Enough to carry on from, since no rows will come before these."""
        return replace(self, head=self.head[:, :0])

    def autocorrelations(self, n_effective: float) -> np.ndarray:
        """From lag 1 to the last that so many rows can estimate: (lags, p)."""
        lags = int(np.clip(min(n_effective, self.n_rows) // _ROWS_PER_LAG, 1, MOST_LAGS))
        squares = self.products[0]
        varies = squares[0] > self.products[2, 0] * (1e-14 * self.origin) ** 2
        return np.clip(ratio(squares[1 : lags + 1], squares[0] * varies), -1, 1)

    def _about(self, origin: np.ndarray) -> np.ndarray:
        shift, (yy, yu, uu) = origin - self.origin, self.products
        return np.array([yy - shift * yu + shift**2 * uu, yu - 2 * shift * uu, uu])


AUTOCOVARIANCE = Schema(Autocovariance, "origin", "products", "head", "tail", "n_rows")


def independent_share(autocorrelations: np.ndarray) -> np.ndarray:
    """For each pair of columns, the share of the rows that counts as independent.

    Past the last lag, a series is taken to fade at the rate at which it got there.
    """
    last = autocorrelations[-1]
    rate = np.sign(last) * np.abs(last) ** (1 / len(autocorrelations))
    rates = np.clip(np.outer(rate, rate), 0, 1 - 1e-12)
    total = autocorrelations.T @ autocorrelations + np.outer(last, last) * rates / (1 - rates)
    return 1 / np.maximum(1 + 2 * total, 1)


def _spectra(deviations: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Those of a run's own rows with all that follow, the next run's first included."""
    size, series = _RUN_ROWS + MOST_LAGS, (deviations * roots, roots)
    first = (fft.rfft(array[:_RUN_ROWS], size, axis=0) for array in series)
    return _crossed(*first, *(fft.rfft(array, size, axis=0) for array in series))


def _crossed(first_y: np.ndarray, first_u: np.ndarray, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The cross-spectra whose inverses are the three products."""
    first_y, first_u, result = first_y.conj(), first_u.conj(), np.empty((3, *y.shape), complex)
    np.multiply(first_y, y, out=result[0])
    np.add(first_y * u, first_u * y, out=result[1])
    result[2] = first_u * u
    return result


def _at_lags(spectra: np.ndarray) -> np.ndarray:
    return fft.irfft(spectra, axis=1)[:, : MOST_LAGS + 1]


def _across(before: np.ndarray, after: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The products of the pairs that have a row on each side."""
    size, count = 2 * MOST_LAGS, before.shape[1]
    left, right = np.zeros((2, 2, size, len(origin)))
    left[:, :count] = (before[0] - origin) * before[1], before[1]
    right[:, count : count + after.shape[1]] = (after[0] - origin) * after[1], after[1]
    return _at_lags(_crossed(*fft.rfft(left, axis=1), *fft.rfft(right, axis=1)))
