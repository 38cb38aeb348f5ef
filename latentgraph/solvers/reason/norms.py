"""The norms in which REASON 2 measures ``M - S - L`` during one epoch of a fixed rank.

ADMM converges quickly when that norm resembles the curvature of the loss. Rescaling the columns is
enough for most data. Nearly collinear columns need the Hessian itself, which makes the S-update a
lasso instead of an entrywise shrinkage.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from latentgraph._utils.linalg import cholesky, inverse, mirror_upper, subtract_outer
from latentgraph.solvers.low_rank import Spectrum
from latentgraph.solvers.reason.epochs import ROUNDING
from latentgraph.solvers.reason.losses import LogDet, Loss
from latentgraph.solvers.reason.pivoting import lasso_by_pivoting
from latentgraph.solvers.reason.reason2 import Prox

#: The first relative ridge on a matrix that is singular to rounding. It then grows a hundredfold.
_FIRST_RIDGE = 1e-12


class Norm(ABC):
    """The norm of one epoch, with the starting values and the updates of S and L in that norm.

    The epoch works in rescaled units of the columns, called the frame, in which S and its inverse
    have the same diagonal. That balances the largest curvature against the smallest, so that ``rho
    = 1`` suits any data.
    """

    over_relaxed: ClassVar[bool]
    #: After this many steps an epoch gives up waiting for S to lower the objective.
    max_steps: ClassVar[int]
    #: How many of the latest steps' S are candidates for the next iterate.
    iterates_tried: ClassVar[int]
    #: What ``reason2.step`` takes for the S-update.
    penalty: np.ndarray | Prox

    def __init__(self, fit: Spectrum, covariance: np.ndarray) -> None:
        self._scale = (fit.sparse.diagonal() / covariance.diagonal())[:, None] ** 0.25
        #: A precision matrix is divided by this on its way in, and a covariance is multiplied.
        self.frame = self._scale * self._scale.T
        self._factors = fit.factors / self._scale
        self.sparse, self.low_rank = fit.sparse / self.frame, -self._factors @ self._factors.T
        #: The factors' span, and the basis that is dual to it in this norm.
        self._basis = self._dual_basis = np.linalg.qr(self._factors)[0]

    def low_rank_prox(self, target: np.ndarray, step: float) -> np.ndarray:
        """The L-update: project on the tangent space, which holds all ``U A' + A U'``."""
        half = target @ self._dual_basis
        half -= self._basis @ (self._dual_basis.T @ half) / 2
        return np.hstack([half, self._basis]) @ np.hstack([self._basis, half]).T

    @abstractmethod
    def loss(self, emp_cov: np.ndarray) -> Loss:
        """The log-det loss in the frame, with its proximal operator in this norm."""

    def sparse_out(self, sparse: np.ndarray) -> np.ndarray:
        """A step's S on the correlation scale, exactly symmetric and without rounding errors."""
        sparse = np.where(np.abs(sparse) > ROUNDING, sparse * self.frame, 0.0)
        mirror_upper(sparse)
        return sparse

    def dual_in(self, dual: np.ndarray) -> np.ndarray:
        """Convert a dual variable from the correlation scale to the frame and this norm."""
        return dual * self.frame

    def dual_out(self, dual: np.ndarray) -> np.ndarray:
        """The inverse of ``dual_in``."""
        return dual / self.frame


class FrobeniusNorm(Norm):
    """The Frobenius norm in the frame. A step costs one eigendecomposition."""

    over_relaxed, max_steps, iterates_tried = True, 16, 1

    def __init__(self, fit: Spectrum, covariance: np.ndarray, penalty: np.ndarray) -> None:
        super().__init__(fit, covariance)
        self.penalty = penalty * self.frame

    def loss(self, emp_cov: np.ndarray) -> Loss:
        return LogDet(emp_cov * self.frame)


class HessianNorm(Norm):
    """The norm ``tr(W X W X)`` of the loss's Hessian, for the model's covariance W.

    The S-update allows for the L-update that follows it, by projecting the factors' span out of W
    (Jöreskog, 1967). So edges and loadings move together. The share ``damping`` of that span is
    left in, which shortens the steps.
    """

    # The second step can overshoot where the tangent space is a poor guide to the factors.
    over_relaxed, max_steps, iterates_tried = False, 2, 2

    def __init__(
        self,
        fit: Spectrum,
        covariance: np.ndarray,
        gradient: np.ndarray,
        penalty: np.ndarray,
        damping: float,
    ) -> None:
        super().__init__(fit, covariance)
        covariance, loadings = covariance * self.frame, fit.loadings * self._scale
        self._covariance = covariance + loadings @ loadings.T
        self._precision = self.sparse + self.low_rank
        weighted = self._covariance @ self._basis
        self._dual_basis = np.linalg.solve(self._basis.T @ weighted, weighted.T).T
        span = fit.vectors[:, : len(fit.values)] * self._scale
        self._projected = projected = subtract_outer(covariance, np.sqrt(1 - damping) * span)
        self._pairs = rows, columns = self.unknowns(fit.sparse, gradient, penalty)
        self._weights = penalty[self._pairs] * self.frame[self._pairs]
        hessian = projected[np.ix_(rows, rows)] * projected[np.ix_(columns, columns)]
        crossed = projected[np.ix_(rows, columns)]
        hessian += crossed * crossed.T
        self._inverse_hessian = inverse(_made_definite(hessian))
        self.penalty = self._sparse_prox

    @staticmethod
    def unknowns(
        sparse: np.ndarray, gradient: np.ndarray, penalty: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The indices in S's upper triangle that are nonzero, or have |gradient| > penalty."""
        return np.nonzero(np.triu((sparse != 0) | (np.abs(gradient) > penalty)))

    def loss(self, emp_cov: np.ndarray) -> Loss:
        root = np.linalg.cholesky(_made_definite(self._covariance.copy()))
        whitener = solve_triangular(root, np.eye(len(root)), lower=True)
        return _WhitenedLogDet(whitener @ (emp_cov * self.frame) @ whitener.T, root, whitener)

    def dual_in(self, dual: np.ndarray) -> np.ndarray:
        return self._precision @ super().dual_in(dual) @ self._precision

    def dual_out(self, dual: np.ndarray) -> np.ndarray:
        dual = self._covariance @ dual @ self._covariance
        return super().dual_out((dual + dual.T) / 2)

    def _sparse_prox(self, target: np.ndarray, step: float) -> np.ndarray:
        """The S-update: a lasso over the unknowns, in the norm with the factors projected out."""
        # The unknowns are a triangle T with S = T + T', in which the diagonal counts twice.
        rows, columns = pairs = self._pairs
        start = self.sparse[pairs] / np.where(rows == columns, 2, 1)
        gradient = (self._projected @ (self.sparse - target) @ self._projected)[pairs]
        triangle = np.zeros_like(target)
        triangle[pairs] = lasso_by_pivoting(
            self._inverse_hessian, start, gradient, step * self._weights
        )
        return triangle + triangle.T


@dataclass(frozen=True)
class _WhitenedLogDet(LogDet):
    """The loss with its prox in the Hessian norm, which is Euclidean after whitening.

    ``emp_cov`` is already whitened, ``root`` is W's Cholesky factor and ``whitener`` its inverse.
    """

    root: np.ndarray
    whitener: np.ndarray

    def prox(self, target: np.ndarray, weight: float) -> np.ndarray:
        whitened = super().prox(self.root.T @ target @ self.root, weight)
        return self.whitener.T @ whitened @ self.whitener


def _made_definite(matrix: np.ndarray) -> np.ndarray:
    """Raise the diagonal of a semidefinite matrix, in place, until Cholesky's method accepts it."""
    ridge = _FIRST_RIDGE
    while cholesky(matrix) is None and ridge < 1:
        matrix.flat[:: len(matrix) + 1] *= 1 + ridge
        ridge *= 100
    return matrix
