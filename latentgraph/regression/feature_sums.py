"""A few running sums for every feature of a wide regression, and the features that they single out.

Each feature is tallied against two probes. One is the residual, which gives the loss's gradient.
The other is a blend of the features in play: it shows which features resemble those, and so could
matter although their gradient is small.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtri

from latentgraph._utils.jit import kernel


@dataclass(frozen=True)
class Leads:
    """Each feature's squared z-scores against the residual and the blend."""

    scores: np.ndarray
    likeness: np.ndarray
    #: The features that were scored; the others have zeros.
    count: int
    n_samples: int

    @property
    def excess(self) -> float:
        """The z-score of the mean score. It shows many features that matter a little each."""
        return float((self.scores.sum() - self.count) / np.sqrt(2 * max(self.count, 1)))

    @property
    def tail_excess(self) -> float:
        """The z-score of the number of high scores (the higher criticism of Donoho and Jin, 2004).

        It shows a few dozen weak features among thousands, which hardly move the mean score.
        """
        expected = np.sqrt(max(self.count, 1)) * np.array([1 / 8, 1 / 2])
        found = (self.scores > chdtri(1, expected / max(self.count, 1))[:, None]).sum(axis=1)
        return float(((found - expected) / np.sqrt(expected)).max())

    @property
    def evident(self) -> bool:
        """Whether some of these features surely matter."""
        d = len(self.scores)
        lone = self.scores.max() > 2 * np.log(d) + 16
        return bool(lone or (self.excess > 5 and self.n_samples < d))

    def candidates(self, count: int) -> np.ndarray:
        """That many with the highest scores, and up to half as many that resemble the blend."""
        alike = np.where(self.likeness > 2 * np.log(len(self.scores)), self.likeness, 0)
        return np.union1d(largest(self.scores, count), largest(alike, count // 2))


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

    @classmethod
    def about_mean(cls, X: Any) -> "Tallies":
        """No rows yet, and the mean of ``X`` as the origin."""
        return cls.empty(np.asarray(X.mean(axis=0)).ravel())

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

    def spreads(self, *, centered: bool) -> np.ndarray:
        """Each feature's squared deviations; inf for a constant one, which explains nothing."""
        n, (squares, total) = max(self.probes[0, 0], 1), self.features[:2]
        shift = -(total**2) / n if centered else self.origin * (2 * total + n * self.origin)
        return np.where(squares + shift > 1e-12 * squares, squares + shift, np.inf)

    def leads(self, taken: np.ndarray, *, centered: bool) -> Leads:
        """What the tallies say of the features that are not yet taken."""
        n, probes, products = max(self.probes[0, 0], 1), self.probes[1:, 1:], self.features[2:]
        if centered:
            means = self.probes[0, 1:] / n
            products = products - np.outer(means, self.features[1])
            probes = probes - n * np.outer(means, means)
        else:
            products = products + np.outer(self.probes[0, 1:], self.origin)
        spread = self.spreads(centered=centered)
        spread[taken] = np.inf
        blend = probes[1, 1] if probes[1, 1] > 0 else np.inf
        likeness, slope = products[1] ** 2 / (blend * spread), probes[0, 1] / blend
        # What a feature shares with the blend, such as a common factor, says nothing new.
        gain = (products[0] - slope * products[1]) ** 2 / (spread * np.maximum(1 - likeness, 1e-6))
        noise = probes[0, 0] - slope * probes[0, 1]
        # A fit that is exact leaves a residual of rounding error, which is not noise.
        is_exact = n < 4 or probes[0, 0] <= 1e-18 * probes[1, 1]
        noise = max(noise, 1e-12 * probes[0, 0], 1e-300)
        scores = np.zeros_like(gain) if is_exact else (n - 2) * gain / noise
        count = 0 if is_exact else int(np.isfinite(spread).sum())
        return Leads(scores, n * likeness, count, int(n))


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the largest scores that are not zero."""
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
