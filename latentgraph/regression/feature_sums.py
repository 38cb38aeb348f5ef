"""A few running sums for every feature of a wide regression, and the features that they single out.

Each feature is tallied against two probes. One is the residual, which gives the loss's gradient.
The other is a blend of the features in play: it shows which features resemble those, and so could
matter although their gradient is small.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from latentgraph._utils.jit import kernel

_FEWEST_CANDIDATES, _MANY_CANDIDATES = 32, 160


@dataclass(frozen=True)
class Tallies:
    #: A point near each feature's mean. Values are taken from it, so that nothing cancels.
    origin: np.ndarray
    #: For each feature x, the sums of x^2, x, x * residual and x * blend.
    features: np.ndarray
    #: The sums of products among 1, the residual and the blend.
    probes: np.ndarray

    @classmethod
    def empty(cls, origin: np.ndarray) -> "Tallies":
        return cls(origin, np.zeros((4, len(origin))), np.zeros((3, 3)))

    def with_rows(self, X: Any, residual: np.ndarray, blend: np.ndarray) -> "Tallies":
        origin, features = self.origin, self.features.copy()
        probes = np.array([np.ones(len(residual)), residual, blend])
        if issparse(X):
            products = (X.T @ probes.T).T
            features[0] += X.multiply(X).sum(axis=0) - origin * (
                2 * products[0] - len(blend) * origin
            )
            features[1:] += products - np.outer(probes.sum(axis=1), origin)
        elif X.strides[0] < X.strides[1]:
            _tally_columns(X.T, probes, origin, features)
        else:
            _tally_rows(X, probes, origin, features)
        return Tallies(origin, features, self.probes + probes @ probes.T)

    def candidates(self, taken: np.ndarray, *, centered: bool) -> tuple[np.ndarray, bool]:
        """The features not yet taken that deserve a closer look, and whether one surely does."""
        n, probes = max(self.probes[0, 0], 1), self.probes[1:, 1:]
        squares, total, products = self.features[0], self.features[1], self.features[2:]
        if centered:
            spread, means = squares - total**2 / n, self.probes[0, 1:] / n
            products, probes = (
                products - np.outer(means, total),
                probes - n * np.outer(means, means),
            )
        else:
            spread = squares + self.origin * (2 * total + n * self.origin)
            products = products + np.outer(self.probes[0, 1:], self.origin)
        spread = np.where(spread > 1e-12 * squares, spread, np.inf)
        spread[taken] = np.inf
        slope = products[1] / (probes[1, 1] if probes[1, 1] > 0 else np.inf)
        likeness = slope * products[1] / spread
        # What a feature shares with the blend, such as a common factor, says nothing new.
        gain = (products[0] - slope * probes[0, 1]) ** 2 / (spread * np.maximum(1 - likeness, 1e-6))
        # A fit that is exact leaves a residual of rounding error, which is not noise.
        scores = gain / (max(probes[0, 0], 1e-18 * probes[1, 1], 1e-300) / n)
        # Scores that are high on average mean that many features matter a little each.
        excess = (scores.sum() - len(gain) + len(taken)) / np.sqrt(2 * len(gain))
        evident = scores.max() > 2 * np.log(len(gain)) + 16 or (excess > 5 and n < len(gain))
        usual = max(_FEWEST_CANDIDATES, 2 * len(taken))
        wanted = max(usual, _MANY_CANDIDATES) if excess > 3 else usual
        alike = np.where(n * likeness > 2 * np.log(len(gain)), likeness, 0)
        return np.union1d(_largest(gain, wanted), _largest(alike, usual)), bool(evident)


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-scores, kind="stable")[: min(count, np.count_nonzero(scores))]


@kernel
def _tally_rows(X: np.ndarray, probes: np.ndarray, origin: np.ndarray, out: np.ndarray) -> None:
    squares, totals, with_residual, with_blend = out[0], out[1], out[2], out[3]
    for i in range(len(X)):
        residual, blend = probes[1, i], probes[2, i]
        for j in range(X.shape[1]):
            value = X[i, j] - origin[j]
            squares[j] += value * value
            totals[j] += value
            with_residual[j] += value * residual
            with_blend[j] += value * blend


@kernel
def _tally_columns(
    columns: np.ndarray, probes: np.ndarray, origin: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(columns)):
        squares = total = with_residual = with_blend = 0.0
        for i in range(columns.shape[1]):
            value = columns[j, i] - origin[j]
            squares += value * value
            total += value
            with_residual += value * probes[1, i]
            with_blend += value * probes[2, i]
        for k, amount in enumerate((squares, total, with_residual, with_blend)):
            out[k, j] += amount
