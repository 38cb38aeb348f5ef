"""The E-step of EM (Dempster, Laird and Rubin, 1977), and the Gaussian under which it is taken."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import inverse
from latentgraph._utils.schema import Schema
from latentgraph.moments.correlation import FEWEST_SHARED_ROWS, correlation, deviations
from latentgraph.moments.sums import Sums
from latentgraph.preprocessing.regression import pseudo_inverse

#: The bounds of the ridge: the share of a column's variance that is taken to be independent noise.
_LEAST_RIDGE, _MOST_RIDGE = 1e-9, 0.5


class Completion(NamedTuple):
    """Rows whose missing values are filled in, and how uncertain those values are."""

    rows: np.ndarray
    #: The weighted sum of the rows' conditional covariances.
    covariance: np.ndarray
    #: Each cell's conditional variance.
    variances: np.ndarray


def complete(standard: np.ndarray, precision: np.ndarray, weights: np.ndarray) -> Completion:
    """Replace each NaN in centred rows by its conditional mean, given the rest of its row.

    With precision matrix K, missing columns m and observed columns o, that mean is
    ``-inv(K_mm) @ K_mo @ x_o``, and the conditional covariance is ``inv(K_mm)``.
    """
    gaps = np.isnan(standard)
    rows = np.where(gaps, 0.0, np.ascontiguousarray(standard))
    result = Completion(rows, np.zeros_like(precision, order="C"), np.zeros(rows.shape))
    # Rows that lack the same columns are taken in turn, so that they share one inverse.
    partial = np.flatnonzero(gaps.any(axis=1))
    order = partial[np.lexsort(np.packbits(gaps[partial], axis=1).T)]
    _complete(np.ascontiguousarray(gaps), order, np.ascontiguousarray(precision), weights, *result)
    return result


@kernel
def _complete(
    gaps: np.ndarray,
    order: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    covariance: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Fill in the last three arrays of `complete`, taking the incomplete rows in this ``order``."""
    width = rows.shape[1]
    absent, products, size = np.empty(width, np.int64), np.empty(width), 0
    conditional = np.empty((0, 0))
    for i in order:
        size_before, size, same = size, 0, True
        for j in range(width):
            if gaps[i, j]:
                same &= size < size_before and absent[size] == j
                absent[size] = j
                size += 1
        if not same or size != size_before:
            conditional = np.empty((size, size))
            for a in range(size):
                for b in range(size):
                    conditional[a, b] = precision[absent[a], absent[b]]
            _invert(conditional)
        for a in range(size):
            total = 0.0
            for j in range(width):
                total += precision[absent[a], j] * rows[i, j]
            products[a] = total
        for a in range(size):
            total = 0.0
            for b in range(size):
                total -= conditional[a, b] * products[b]
                covariance[absent[a], absent[b]] += weights[i] * conditional[a, b]
            rows[i, absent[a]], variances[i, absent[a]] = total, conditional[a, a]


@kernel
def _invert(matrix: np.ndarray) -> None:
    """Invert in place by Gauss-Jordan elimination, which is stable if positive definite."""
    for k in range(len(matrix)):
        row, scale = matrix[k], 1.0 / matrix[k, k]
        row[k] = 1.0
        for b in range(len(row)):
            row[b] *= scale
        for a in range(len(matrix)):
            if a != k:
                other, share = matrix[a], matrix[a, k]
                other[k] = 0.0
                for b in range(len(row)):
                    other[b] -= share * row[b]


@dataclass(frozen=True)
class Reference:
    """The Gaussian under which gaps are filled and distances are measured.

    It is a ridge estimate from the rows so far, and includes the regressors.
    """

    mean: np.ndarray
    #: The standard deviations: zero for a constant column, and NaN for one that was hardly seen.
    scale: np.ndarray
    #: The inverse of the shrunk correlation matrix.
    precision: np.ndarray
    #: The effective number of rows in which each column was observed.
    counts: np.ndarray

    @classmethod
    def of(cls, sums: Sums, filled: np.ndarray | None, p: int, copies: int) -> "Reference":
        """Estimate it from sums whose first columns are ``copies`` of the ``p`` variables.

        Those columns are shrunk, and the other regressors are not. ``filled`` is the weight of
        the values that were filled in, for each pair of variables.
        """
        observed, n_series = sums.own(sums.weight).copy(), p * copies
        if filled is not None:
            observed[:n_series] -= np.tile(filled.diagonal(), copies)
        counts = observed * sums.rows_per_weight
        scale = deviations(sums)
        # The ridge is (columns / rows)^2, so that its bias falls faster than the sampling error.
        ridge = np.minimum((np.count_nonzero(scale) / np.maximum(counts, 1)) ** 2, _MOST_RIDGE)
        shrunk = correlation(sums)
        if len(counts) > p:
            ridge[:n_series] *= np.tile(_unexplained_shares(shrunk, p, copies), copies)
            ridge[n_series:] = 0
        ridge += _LEAST_RIDGE
        shrunk *= np.sqrt(np.outer(1 - ridge, 1 - ridge))
        np.fill_diagonal(shrunk, 1.0)
        scale = np.where(counts >= FEWEST_SHARED_ROWS, scale, np.nan)
        return cls(sums.own(sums.mean).copy(), scale, inverse(shrunk), counts)

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        """One over each standard deviation, and zero for a column that has none."""
        return 1 / np.where(self.scale > 0, self.scale, np.inf)

    def standardised(self, rows: np.ndarray) -> np.ndarray:
        standard = rows - self.mean
        standard *= self.inverse_scale
        return standard

    def complete(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filled rows and their summed conditional covariance, in the rows' own units.

        A column that has hardly been seen keeps its missing values.
        """
        standard, covariance, _ = complete(self.standardised(rows), self.precision, weights)
        scale = np.nan_to_num(self.scale)
        filled = np.where(np.isnan(rows), self.mean + self.scale * standard, rows)
        return filled, covariance * np.outer(scale, scale)

    def distances(self, rows: np.ndarray, judged: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distances of the ``judged`` columns, given the others."""
        if (key := judged.tobytes()) not in self._whiteners:
            root = np.linalg.cholesky(self.precision[np.ix_(judged, judged)])
            whole = len(judged) == len(self.precision)
            whitener = root.T if whole else np.linalg.solve(root, self.precision[judged])
            self._whiteners[key] = (whitener * self.inverse_scale).T
        deviations = rows - self.mean
        if np.isnan(self.scale).any():
            deviations[:, np.isnan(self.scale)] = 0
        residuals = deviations @ self._whiteners[key]
        with np.errstate(over="ignore"):
            return np.minimum(
                np.einsum("ij,ij->i", residuals, residuals), 1e290
            )  # sums stay finite

    @cached_property
    def _whiteners(self) -> dict[bytes, np.ndarray]:
        """A cache for `distances`: the matrix that whitens each set of judged columns."""
        return {}

    def is_uncertain(self, n_rows: int) -> np.ndarray:
        """Return a mask of the columns that are constant, or were seen in under ``n_rows`` rows."""
        return (self.counts < n_rows) | ~(self.scale > 0)

    def learns_much_from(self, rows: np.ndarray) -> bool:
        """Say whether these rows show more of some column's variation than all earlier ones did."""
        some = np.flatnonzero(self.is_uncertain(len(rows)))
        n_informative = (np.abs(rows[:, some] - self.mean[some]) > 0).sum(axis=0)
        return bool((n_informative > self.counts[some] * (self.scale[some] > 0)).any())

    def largest_change(self, other: "Reference") -> float:
        """Return the largest change in a partial correlation, or in a standardised mean."""
        root = np.sqrt(self.precision.diagonal())
        units = np.where(other.scale > 0, np.nan_to_num(self.scale) * other.inverse_scale, 1)
        change = other.precision * np.outer(units, units) - self.precision
        shift = np.abs(other.mean - self.mean) * self.inverse_scale
        return float(max(np.abs(change / np.outer(root, root)).max(), shift.max()))


def _unexplained_shares(matrix: np.ndarray, p: int, copies: int) -> np.ndarray:
    """Approximate the share of each variable's variance that the regressors leave.

    A ridge must be small beside that, which for a random walk is a thousandth of the whole.
    """
    cross = matrix[p * copies :, :p]
    effects = pseudo_inverse(matrix[p * copies :, p * copies :])[0] @ cross
    explained = np.einsum("ij,ij->j", cross, effects)
    own_lag = matrix.diagonal(p)[:p] if copies > 1 else 0
    return np.clip(1 - np.maximum(explained, own_lag**2), 0, 1)


REFERENCE = Schema(Reference, "mean", "scale", "precision", "counts")
