"""The running mean of a stream of matrices, and its standard error."""

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema


class MatrixMean:
    """Welford's algorithm, a matrix at a time, so the result does not depend on the chunks."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.mean, self.n_samples, self._squares = np.zeros(shape), 0, 0.0
        #: Whether every matrix has looked like ``outer(y, y)``, going by its first row.
        self.is_covariance = shape[0] == shape[1]

    def update(self, stack: np.ndarray) -> None:
        """Add a stack of matrices."""
        if self.is_covariance:
            diagonals = stack.diagonal(axis1=1, axis2=2)
            self.is_covariance = np.allclose(stack[:, 0] ** 2, diagonals[:, :1] * diagonals, atol=0)
        for matrix in stack:
            self.n_samples += 1
            self._squares += _welford(self.mean.ravel(), matrix.ravel(), self.n_samples)

    @property
    def noise(self) -> float:
        """The standard error of a typical entry of the mean; inf for a single matrix."""
        n = self.n_samples
        return float(np.sqrt(self._squares / (self.mean.size * n * (n - 1)))) if n > 1 else np.inf


MATRIX_MEAN = Schema(MatrixMean, "mean", "n_samples", "is_covariance", squares="_squares")


@kernel
def _welford(mean: np.ndarray, values: np.ndarray, count: int) -> float:
    """Update the mean in place, and return the increase in the sum of squared deviations."""
    total, share = 0.0, 1.0 / count
    for i in range(len(mean)):
        delta = values[i] - mean[i]
        mean[i] += share * delta
        total += delta * delta
    return total * (1.0 - share)
