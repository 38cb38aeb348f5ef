"""The squared losses on which the REASON engines do regression and matrix decomposition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class LeastSquares:
    """Half the mean squared error of a linear fit, from second moments with the target last."""

    moments: np.ndarray

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(self.moments[:-1, :-1])
        return np.maximum(values, 0), vectors

    def mean_squared_error(self, point: np.ndarray) -> float:
        weights = np.append(point, -1.0)
        return max(float(weights @ self.moments @ weights), 0.0)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """``gram @ point - cross``."""
        return self.moments[:-1, :-1] @ point - self.moments[-1, :-1]

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """``inv(gram + weight I) @ (cross + weight target)``."""
        values, vectors = self.spectrum
        return vectors @ ((self.moments[-1, :-1] + weight * target) @ vectors / (values + weight))

    def contains(self, point: np.ndarray) -> bool:
        return True


@dataclass(frozen=True)
class Distance:
    """``||M - observed||^2 / 2``."""

    observed: np.ndarray

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """``M - observed``."""
        return point - self.observed

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """``(observed + weight target) / (1 + weight)``."""
        result = weight * target
        result += self.observed
        result /= 1 + weight
        return result

    def contains(self, point: np.ndarray) -> bool:
        return True
