"""Mergeable autocovariances of each column, and the effective sample size that they imply."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np
from scipy import fft

from latentgraph._utils.schema import Schema
from latentgraph._utils.threads import map_even_slices
from latentgraph.moments.sums import ratio

MOST_LAGS = 128
#: The autocorrelation at lag k is estimated only from at least this many times k rows.
_ROWS_PER_LAG = 10
#: Each Fourier transform covers a block of rows and the ``MOST_LAGS`` rows that follow it.
_FFT_SIZE = 1024
_BLOCK_ROWS = _FFT_SIZE - MOST_LAGS
#: A further thread pays for itself from this many values.
_VALUES_PER_THREAD = 100_000
#: A standard deviation below this share of the mean is rounding error.
_ROUNDING = 1e-14
#: The geometric tail of the autocorrelations needs a rate below 1 in order to have a sum.
_SLOWEST_DECAY = 1 - 1e-12


@dataclass(frozen=True)
class Autocovariance:
    """For each column and each lag k, three sums over the pairs of values that are k rows apart.

    Let u be the square root of a value's weight, or zero if the value is missing, and let
    ``y = u * (x - origin)``. With a prime for the later value of a pair, the sums are those of
    ``y y'``, ``y u' + u y'`` and ``u u'``. The last two allow the origin to be moved in a merge.
    """

    #: Each column's weighted mean.
    origin: np.ndarray
    #: The three sums, from lag 0 on: (3, MOST_LAGS + 1, p).
    products: np.ndarray
    #: The x and the u of the first and of the last rows, for pairs across a merge: (2, rows, p).
    head: np.ndarray
    tail: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> "Autocovariance":
        """Compute the sums of consecutive rows by the fast Fourier transform, block by block."""
        roots = np.sqrt(weights)[:, None]
        origin = ratio(np.einsum("i,ij->j", weights, rows), weights.sum())
        if np.isnan(origin).any():
            seen = ~np.isnan(rows)
            roots, rows = roots * seen, np.where(seen, rows, 0.0)
            origin = ratio(weights @ rows, weights @ seen)
        blocks = [slice(start, start + _FFT_SIZE) for start in range(0, len(rows), _BLOCK_ROWS)]

        def spectra(part: slice) -> np.ndarray:
            return reduce(iadd, (_block_spectra(rows[b] - origin, roots[b]) for b in blocks[part]))

        parts = map_even_slices(
            spectra, len(blocks), rows.shape[1], rows.size // _VALUES_PER_THREAD
        )
        head, tail = (
            np.array(np.broadcast_arrays(rows[end], roots[end]))
            for end in (slice(MOST_LAGS), slice(-MOST_LAGS, None))
        )
        return cls(origin, _lagged_products(reduce(iadd, parts)), head, tail, len(rows))

    def followed_by(self, other: "Autocovariance | None", fade: float) -> "Autocovariance":
        """The sums of these rows, with their weights times ``fade``, and then the other's.

        None stands for later rows whose autocovariances were not kept.
        """
        if other is None:
            return replace(self, products=fade * self.products, tail=self.tail[:, :0])
        old, new = fade * self.products[2, 0], other.products[2, 0]
        origin = self.origin + ratio(new, old + new) * (other.origin - self.origin)
        shrink = np.array([1, np.sqrt(fade)])[:, None, None]
        head, tail = self.head * shrink, self.tail * shrink
        products = fade * self._products_about(origin) + other._products_about(origin)
        products += _products_across(tail, other.head, origin)
        if head.shape[1] == self.n_rows:
            head = np.concatenate([head, other.head], axis=1)[:, :MOST_LAGS]
        tail = np.concatenate([tail, other.tail], axis=1)[:, -MOST_LAGS:]
        return Autocovariance(origin, products, head, tail, self.n_rows + other.n_rows)

    def reordered(self, order: list[int]) -> "Autocovariance":
        """The same sums with the columns in another order."""
        arrays = (array[..., order] for array in (self.origin, self.products, self.head, self.tail))
        origin, products, head, tail = arrays
        return Autocovariance(origin, products, head, tail, self.n_rows)

    def without_head(self) -> "Autocovariance":
        """Drop the first rows, which a checkpoint does not need: nothing will come before them."""
        return replace(self, head=self.head[:, :0])

    def autocorrelations(self, n_effective: float) -> np.ndarray:
        """The autocorrelations from lag 1 to the last that the rows can estimate: (lags, p)."""
        lags = int(np.clip(min(n_effective, self.n_rows) // _ROWS_PER_LAG, 1, MOST_LAGS))
        covariances = self.products[0]
        varies = covariances[0] > self.products[2, 0] * (_ROUNDING * self.origin) ** 2
        return np.clip(ratio(covariances[1 : lags + 1], covariances[0] * varies), -1, 1)

    def _products_about(self, origin: np.ndarray) -> np.ndarray:
        """The three sums as they would be with another origin."""
        shift, (yy, yu, uu) = origin - self.origin, self.products
        return np.array([yy - shift * yu + shift**2 * uu, yu - 2 * shift * uu, uu])


AUTOCOVARIANCE = Schema(Autocovariance, "origin", "products", "head", "tail", "n_rows")


def independent_share(autocorrelations: np.ndarray) -> np.ndarray:
    """For each pair of columns, its effective sample size as a share of its rows.

    By the formula of Bartlett (1935) this is ``1 / (1 + 2 sum_k a_k b_k)``, where a and b are the
    two columns' autocorrelations. Beyond the last lag, each is continued geometrically at its mean
    rate of decay so far. The share is at most 1.
    """
    last = autocorrelations[-1]
    rate = np.sign(last) * np.abs(last) ** (1 / len(autocorrelations))
    rates = np.clip(np.outer(rate, rate), 0, _SLOWEST_DECAY)
    total = autocorrelations.T @ autocorrelations + np.outer(last, last) * rates / (1 - rates)
    return 1 / np.maximum(1 + 2 * total, 1)


def _block_spectra(deviations: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The cross-spectra of the pairs whose earlier row is among the first ``_BLOCK_ROWS``."""
    series = deviations * roots, roots
    earlier = (fft.rfft(array[:_BLOCK_ROWS], _FFT_SIZE, axis=0) for array in series)
    return _cross_spectra(*earlier, *(fft.rfft(array, _FFT_SIZE, axis=0) for array in series))


def _products_across(before: np.ndarray, after: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The three sums over the pairs with one row in a tail and the other in the next head."""
    size, count = 2 * MOST_LAGS, before.shape[1]
    left, right = np.zeros((2, 2, size, len(origin)))
    left[:, :count] = (before[0] - origin) * before[1], before[1]
    right[:, count : count + after.shape[1]] = (after[0] - origin) * after[1], after[1]
    return _lagged_products(_cross_spectra(*fft.rfft(left, axis=1), *fft.rfft(right, axis=1)))


def _cross_spectra(
    y: np.ndarray, u: np.ndarray, later_y: np.ndarray, later_u: np.ndarray
) -> np.ndarray:
    """The Fourier transforms of the three sums, from those of the earlier and the later rows."""
    y, u, result = y.conj(), u.conj(), np.empty((3, *later_y.shape), complex)
    np.multiply(y, later_y, out=result[0])
    np.add(y * later_u, u * later_y, out=result[1])
    result[2] = u * later_u
    return result


def _lagged_products(spectra: np.ndarray) -> np.ndarray:
    """Transform cross-spectra back into the three sums at each lag."""
    return fft.irfft(spectra, axis=1)[:, : MOST_LAGS + 1]
