"""The squared losses on which the REASON engines do regression and matrix decomposition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class LeastSquares:
    """Half the mean squared error of a linear fit, from second moments with the target last.

    Below, ``gram`` is the features' block of the moments and ``cross`` their products with the
    target.
    """

    moments: np.ndarray

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the features' Gram matrix."""
        values, vectors = np.linalg.eigh(self.moments[:-1, :-1])
        return np.maximum(values, 0), vectors

    def mean_squared_error(self, point: np.ndarray) -> float:
        weights = np.append(point, -1.0)
        return max(float(weights @ self.moments @ weights), 0.0)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return ``gram @ point - cross``."""
        return self.moments[:-1, :-1] @ point - self.moments[-1, :-1]

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """Return the proximal point, ``inv(gram + weight I) @ (cross + weight target)``."""
        values, vectors = self.spectrum
        return vectors @ ((self.moments[-1, :-1] + weight * target) @ vectors / (values + weight))

    def contains(self, point: np.ndarray) -> bool:
        """Say whether the loss is defined at a point, which it is everywhere."""
        return True


@dataclass(frozen=True)
class Distance:
    """Half the squared Frobenius distance to an observed matrix, ``||M - observed||^2 / 2``."""

    observed: np.ndarray

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return ``M - observed``."""
        return point - self.observed

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """Return the proximal point, ``(observed + weight target) / (1 + weight)``."""
        result = weight * target
        result += self.observed
        result /= 1 + weight
        return result

    def contains(self, point: np.ndarray) -> bool:
        """Say whether the loss is defined at a point, which it is everywhere."""
        return True
