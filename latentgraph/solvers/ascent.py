"""The state that sweeps carry forward, shared by the sparse and the latent solver."""

import numpy as np

from latentgraph.solvers.certificate import shrunk
from latentgraph.solvers.linalg import cholesky, inverse
from latentgraph.solvers.sweep import sweep, symmetrise

#: Partial variances below this share of the variance are lost in rounding error.
_SINGULAR = 1e-14


class Ascent:
    """A dual point and its precision matrix, which also serve as a start for a similar problem."""

    def __init__(self, dual: np.ndarray, precision: np.ndarray) -> None:
        self.dual, self.precision = dual, precision
        self.moved = float(len(dual))
        self.n_sweeps = 0
        self._looseness = 0.5

    @classmethod
    def cold(cls, emp_cov: np.ndarray, penalty: np.ndarray) -> "Ascent":
        dual, share = shrunk(emp_cov, penalty)
        return cls(dual, np.diag(1 / (share * emp_cov.diagonal())))

    @classmethod
    def warm(cls, precision: np.ndarray) -> "Ascent":
        return cls(inverse(precision), precision)

    def step(self, emp_cov: np.ndarray, penalty: np.ndarray) -> bool:
        """Sweep once, each lasso solved a little better than the last sweep's typical change."""
        p, before = len(emp_cov), self.moved
        accuracy = max(self._looseness * np.sqrt(min(self.moved, p)) / p, 1e-15)
        self.moved, feasible = sweep(emp_cov, penalty, self.dual, self.precision, accuracy)
        self.n_sweeps += 1
        if 0.5 * before < self.moved < before:  # slow progress: the lassos may be what limits it
            self._looseness = max(self._looseness / 4, 0.005)
        return feasible

    def singular(self, emp_cov: np.ndarray) -> bool:
        return not (self.precision.diagonal() * emp_cov.diagonal()).max() * _SINGULAR < 1

    def at_rounding_level(self) -> bool:
        """Whether the problem is so ill-conditioned that the last change was rounding error."""
        sharpest = (self.precision.diagonal() * self.dual.diagonal()).max()
        noise = 100 * len(self.dual) * np.finfo(float).eps * sharpest
        return sharpest > 1e6 and self.moved < noise**2 and cholesky(self.dual) is not None

    def definite_precision(self) -> np.ndarray:
        """The estimate, drawn toward its diagonal if it is too unfinished to be definite."""
        precision = np.nan_to_num(self.precision, posinf=0, neginf=0)
        symmetrise(precision)
        diagonal = np.maximum(precision.diagonal(), np.finfo(float).eps)
        for share in [*np.geomspace(1e-12, 0.5, 14), 1.0]:
            precision *= 1 - share
            np.fill_diagonal(precision, diagonal)
            if cholesky(precision) is not None:
                break
        return precision


def settled_change(size: int, tol: float) -> float:
    """How little a sweep must move before a certificate is worth its two factorisations.

    The gap is about a tenth of the last sweep's squared change. Small problems go further, at no
    cost to speak of, so that each of their few entries is as accurate as a large problem's.
    """
    return tol * min(8.0, (size / 220) ** 3 + 1e-3)
