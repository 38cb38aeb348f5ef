"""A few running sums for every feature of a wide regression, and the score tests that they give.

Each feature is multiplied by two series. One is the residual, which gives the loss's gradient. The
other is the composite, a signed sum of the working set's features. It shows which features resemble
the working set, and so could matter although their gradient is small.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtri

from latentgraph._utils.jit import kernel

#: The largest of d chance scores is about 2 log d, and exceeds it by this under once in 10,000.
_BEYOND_CHANCE = 16
#: A z-score of the mean score above this is no chance, even if the features are correlated.
_CERTAIN_Z = 5
#: A sum of squares under this share of the one that it was subtracted from is rounding error.
_CANCELLATION = 1e-12
#: A residual sum of squares under this share of the composite's is that of an exact fit.
_EXACT_FIT = 1e-18


@dataclass(frozen=True)
class FeatureScores:
    """Each feature's squared z-scores, which by chance are chi-squared on one degree of freedom."""

    #: For the partial correlation with the residual, given the composite.
    residual: np.ndarray
    #: For the correlation with the composite.
    composite: np.ndarray
    #: The number of features that were scored. The others have zeros.
    count: int
    n_samples: int

    @property
    def mean_z(self) -> float:
        """The z-score of the mean score. It shows many features that matter a little each."""
        return float((self.residual.sum() - self.count) / np.sqrt(2 * max(self.count, 1)))

    @property
    def tail_z(self) -> float:
        """The z-score of the number of high scores (the higher criticism of Donoho and Jin, 2004).

        It shows a few dozen weak features among thousands, which hardly move the mean score. That
        is so of up to about ``sqrt(count)`` features, so two tails of about that size are counted.
        """
        expected = np.sqrt(max(self.count, 1)) * np.array([1 / 8, 1 / 2])
        found = (self.residual > chdtri(1, expected / max(self.count, 1))[:, None]).sum(axis=1)
        return float(((found - expected) / np.sqrt(expected)).max())

    @property
    def show_signal(self) -> bool:
        """Whether some of the scored features surely matter."""
        d = len(self.residual)
        has_large_score = self.residual.max() > 2 * np.log(d) + _BEYOND_CHANCE
        return bool(has_large_score or (self.mean_z > _CERTAIN_Z and self.n_samples < d))

    def candidates(self, count: int) -> np.ndarray:
        """Return the ``count`` features with the highest scores against the residual.

        Up to half as many again are added for their correlation with the composite.
        """
        alike = np.where(self.composite > 2 * np.log(len(self.composite)), self.composite, 0)
        return np.union1d(largest(self.residual, count), largest(alike, count // 2))


@dataclass(frozen=True)
class FeatureSums:
    """The sums from which every feature's scores follow."""

    #: A point near each feature's mean. It is subtracted first, so that nothing cancels later.
    origin: np.ndarray
    #: For each feature x, the sums of x^2, x, x * residual and x * composite: (4, d).
    features: np.ndarray
    #: The sums of the products among 1, the residual and the composite: (3, 3).
    gram: np.ndarray

    @classmethod
    def empty(cls, origin: np.ndarray) -> "FeatureSums":
        """Return the sums of no rows."""
        return cls(origin, np.zeros((4, len(origin))), np.zeros((3, 3)))

    @classmethod
    def of(cls, X: Any, residual: np.ndarray, composite: np.ndarray) -> "FeatureSums":
        """Return the sums of these rows, with their mean as the origin."""
        return cls.empty(np.asarray(X.mean(axis=0)).ravel()).with_rows(X, residual, composite)

    def with_rows(self, X: Any, residual: np.ndarray, composite: np.ndarray) -> "FeatureSums":
        """Return the sums with these rows added, given each row's residual and composite."""
        origin, features, n = self.origin, self.features.copy(), len(residual)
        series = np.array([np.ones(n), residual, composite])
        if issparse(X):
            products = (X.T @ series.T).T
            features[0] += X.multiply(X).sum(axis=0) - origin * (2 * products[0] - n * origin)
            features[1:] += products - np.outer(series.sum(axis=1), origin)
        elif X.strides[0] < X.strides[1]:
            _add_by_columns(X.T, series, origin, features)
        else:
            _add_by_rows(X, series, origin, features)
        return FeatureSums(origin, features, self.gram + series @ series.T)

    def sums_of_squares(self, *, centered: bool) -> np.ndarray:
        """Return each feature's sum of squares; inf for a constant one, so that it scores zero."""
        n, (squares, total) = max(self.gram[0, 0], 1), self.features[:2]
        shift = -(total**2) / n if centered else self.origin * (2 * total + n * self.origin)
        return np.where(squares + shift > _CANCELLATION * squares, squares + shift, np.inf)

    def scores(self, excluded: np.ndarray, *, centered: bool) -> FeatureScores:
        """Score all the features but the ``excluded`` ones."""
        n, gram, products = max(self.gram[0, 0], 1), self.gram[1:, 1:], self.features[2:]
        if centered:
            means = self.gram[0, 1:] / n
            products = products - np.outer(means, self.features[1])
            gram = gram - n * np.outer(means, means)
        else:
            products = products + np.outer(self.gram[0, 1:], self.origin)
        squares = self.sums_of_squares(centered=centered)
        squares[excluded] = np.inf
        composite_squares = gram[1, 1] if gram[1, 1] > 0 else np.inf
        r2 = products[1] ** 2 / (composite_squares * squares)
        # Too few rows leave no degrees of freedom, and an exact fit leaves only rounding error.
        if n < 4 or gram[0, 0] <= _EXACT_FIT * gram[1, 1]:
            return FeatureScores(np.zeros_like(r2), n * r2, 0, int(n))
        # What a feature shares with the composite, such as a common factor, says nothing new.
        slope = gram[0, 1] / composite_squares
        explained = (products[0] - slope * products[1]) ** 2 / (squares * np.maximum(1 - r2, 1e-6))
        noise = max(gram[0, 0] - slope * gram[0, 1], _CANCELLATION * gram[0, 0], 1e-300)
        count = int(np.isfinite(squares).sum())
        return FeatureScores((n - 2) * explained / noise, n * r2, count, int(n))


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the ``count`` largest scores, without any that are zero."""
    return np.argsort(-scores, kind="stable")[: min(count, np.count_nonzero(scores))]


@kernel
def _add_by_rows(X: np.ndarray, series: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    """Add to the four sums in one pass, where NumPy would take three and a copy of the rows."""
    squares, totals, with_residual, with_composite = out[0], out[1], out[2], out[3]
    for i in range(len(X)):
        residual, composite = series[1, i], series[2, i]
        for j in range(X.shape[1]):
            value = X[i, j] - origin[j]
            squares[j] += value * value
            totals[j] += value
            with_residual[j] += value * residual
            with_composite[j] += value * composite


@kernel
def _add_by_columns(
    columns: np.ndarray, series: np.ndarray, origin: np.ndarray, out: np.ndarray
) -> None:
    """Do what `_add_by_rows` does for a table that is stored by column, as data frames are."""
    for j in range(len(columns)):
        squares = total = with_residual = with_composite = 0.0
        for i in range(columns.shape[1]):
            value = columns[j, i] - origin[j]
            squares += value * value
            total += value
            with_residual += value * series[1, i]
            with_composite += value * series[2, i]
        for k, amount in enumerate((squares, total, with_residual, with_composite)):
            out[k, j] += amount
