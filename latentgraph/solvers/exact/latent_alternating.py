"""Alternating between the two parts of a latent model.

Given the sparse part, the best loadings ``F`` have a closed form. Given ``F``, the graphical lasso
of ``emp_cov - F F'`` lies above the objective and touches it, so its optimum is a step down.
"""

import numpy as np

from latentgraph._utils.linalg import cholesky, less_outer
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import linear_terms, lower_bound, shrunk
from latentgraph.solvers.exact.anderson import Anderson
from latentgraph.solvers.exact.block_ascent import Ascent, settled_change, symmetrise
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from latentgraph.solvers.low_rank import Spectrum, spectrum

#: A quick round ends when a sweep moves this share of what its first did, or gives up.
_SETTLED_SHARE, _MOST_SWEEPS = 0.1, 12


class Alternation:
    """The best point so far, and rounds that replace it only with a lower objective."""

    def __init__(
        self,
        emp_cov: np.ndarray,
        penalty: np.ndarray,
        mu: np.ndarray,
        rank: int | None,
        guess: np.ndarray | None,
    ) -> None:
        self.emp_cov, self.penalty, self.mu, self._rank = emp_cov, penalty, mu, rank
        self._shifted = emp_cov - np.diag(mu)
        first = None if guess is None else spectrum(self._shifted, guess, rank)
        self._is_warm = first is not None
        first = first or spectrum(self._shifted, np.diag(1 / emp_cov.diagonal()), rank)
        assert first is not None
        self.best: Spectrum = first
        self.objective = self._objective_at(first)
        #: How far each accepted round lowered the objective.
        self.gains = [np.inf]
        self._anderson = Anderson(memory=6)
        self._loadings = self._swept_for = first.loadings
        self._ascent: Ascent | None = None

    @property
    def dual(self) -> np.ndarray:
        """The sweeps' guess at the optimal covariance."""
        assert self._ascent is not None
        return self._ascent.dual + self._swept_for @ self._swept_for.T

    def settled_gain(self, tol: float) -> float:
        return min(settled_change(len(self.emp_cov), tol), tol / 2)

    def quick_round(self) -> bool:
        """A few sweeps, at extrapolated loadings if that helps. Returns whether it went down."""
        if self._sweep_and_accept():
            return True
        retry = self._anderson.extrapolated
        self._restart()
        if retry and self._sweep_and_accept():
            return True
        self._restart()
        return False

    def exact_round(self, tol: float, max_iter: int) -> bool:
        """A round with a full solve, for when a few sweeps are not accurate enough."""
        solution = self.solve_given(self.best.loadings, tol / 10, max_iter)
        accepted = self._accept(spectrum(self._shifted, solution.sparse, self._rank, exact=True))
        self._restart()
        return accepted

    def solve_given(self, loadings: np.ndarray, tol: float, max_iter: int) -> Solution:
        """The certified sparse part for these loadings."""
        residual = less_outer(self.emp_cov, loadings)
        start = Solution(self.best.sparse, loadings[:, :0], np.inf, np.inf, 0, False)
        if residual.diagonal().min() <= 0:
            return start
        # The sweeps are slow to find the box from far outside, so start inside it if possible.
        inside = _can_start_cold(residual, self.penalty)
        return graphical_lasso(
            residual, self.penalty, tol=tol, max_iter=max_iter, start=None if inside else start
        )

    def gap_given_loadings(self) -> float:
        """The duality gap of the best sparse part, in the problem that its own loadings pose."""
        if self._ascent is None:
            return np.inf
        residual, sparse = less_outer(self.emp_cov, self.best.loadings), self.best.sparse
        bound = lower_bound(residual, self.penalty, sparse, self._ascent.dual)
        return max(linear_terms(residual, self.penalty, sparse) - self.best.log_det - bound, 0.0)

    def _objective_at(self, point: Spectrum) -> float:
        return linear_terms(self.emp_cov, self.penalty, point.sparse) - point.log_det - point.gain

    def _restart(self) -> None:
        self._anderson.forget()
        self._loadings, self._ascent = self.best.loadings, None

    def _sweep_and_accept(self) -> bool:
        given = self._swept_for = self._loadings
        residual = less_outer(self.emp_cov, given)
        if not residual.diagonal().min() > 0:
            return False
        if self._ascent is None:
            cold = not self._is_warm and _can_start_cold(residual, self.penalty)
            sparse = self.best.sparse
            self._ascent = (
                Ascent.cold(residual, self.penalty) if cold else Ascent.warm(sparse.copy())
            )
        ascent, enough = self._ascent, 0.0
        for _ in range(_MOST_SWEEPS):
            if ascent.step(residual, self.penalty) and ascent.moved <= max(enough, 1e-20):
                sparse = ascent.precision.copy()
                symmetrise(sparse)
                found = spectrum(self._shifted, sparse, self._rank, self.best.vectors)
                if self._accept(found):
                    self._loadings = self._extrapolated(given)
                    return True
                if found is not None and self._anderson.extrapolated:
                    return False
                enough = _SETTLED_SHARE * ascent.moved
            if ascent.moved == np.inf:
                return False
            enough = enough or _SETTLED_SHARE * ascent.moved
        return False

    def _accept(self, found: Spectrum | None) -> bool:
        objective = np.inf if found is None else self._objective_at(found)
        rounding = 1e-14 * (self.best.sparse.diagonal() @ self.emp_cov.diagonal())
        # A start with a forbidden edge has an infinite objective, and another such is no progress.
        if found is None or objective == np.inf or not objective <= self.objective + rounding:
            return False
        self.gains.append(self.objective - objective)
        self.best, self.objective, self._is_warm = found, objective, True
        return True

    def _extrapolated(self, given: np.ndarray) -> np.ndarray:
        output = self.best.loadings
        if given.shape != output.shape or not output.size:
            self._anderson.forget()
            return output
        # Loadings are defined up to a rotation, so take the one nearest to the round's input.
        sharpness = self.best.sparse.diagonal()[:, None]
        left, _, right = np.linalg.svd(output.T @ (sharpness * given))
        output = output @ (left @ right)
        return self._anderson.next_input(output, np.sqrt(sharpness) * (output - given))


def _can_start_cold(residual: np.ndarray, penalty: np.ndarray) -> bool:
    return cholesky(shrunk(residual, penalty)[0], overwrite=True) is not None
