"""What the REASON engines ask of a loss, and the log-det loss of the graphical models."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import eigh

from latentgraph._utils.linalg import cholesky, inverse, subtract_outer
from latentgraph.solvers.prox import prox_log


class Loss(Protocol):
    """The smooth part of the objective, on the rows that one step sees."""

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """The gradient at a point of the domain. The linear step uses it."""

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """``argmin loss(x) + weight ||x - target||^2 / 2``. The prox step uses it."""

    def contains(self, point: np.ndarray) -> bool:
        """Whether the loss is finite at the point."""


@dataclass(frozen=True)
class LogDet:
    """``tr(emp_cov K) - log det K``, on positive definite ``K``."""

    emp_cov: np.ndarray

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """``emp_cov - inv(K)``."""
        return self.emp_cov - inverse(point)

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        """The prox of ``-log`` on each eigenvalue of ``target - emp_cov / weight``."""
        values, vectors = eigh(target - self.emp_cov / weight, driver="evd", check_finite=False)
        half = vectors * np.sqrt(prox_log(values, weight))
        return -subtract_outer(np.zeros_like(target), half)

    def contains(self, point: np.ndarray) -> bool:
        return cholesky(point) is not None
