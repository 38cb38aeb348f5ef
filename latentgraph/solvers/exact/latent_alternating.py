"""Alternating minimisation over the sparse and the low-rank part of a latent model.

Given the sparse part, the best loadings ``F`` have a closed form. Given ``F``, the graphical lasso
of ``emp_cov - F F'`` majorises the objective, so its optimum lowers the objective.
"""

import numpy as np

from latentgraph._utils.linalg import cholesky, subtract_outer
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import linear_terms, lower_bound, shrink_to_diagonal
from latentgraph.solvers.exact.anderson import Anderson
from latentgraph.solvers.exact.block_ascent import DenseAscent, change_worth_checking, symmetrise
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from latentgraph.solvers.low_rank import Spectrum, spectrum

#: A quick round tests its result once a sweep's change is this share of the first sweep's, and
#: gives up after so many sweeps.
_SETTLED_SHARE, _MAX_SWEEPS = 0.1, 12


class Alternation:
    """The best point so far, and rounds that replace it only by one with a lower objective.

    ``rank`` limits the number of factors, if it is given. ``guess`` is a sparse part to start from.
    """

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
        self._loadings = self._swept_loadings = first.loadings
        self._ascent: DenseAscent | None = None

    @property
    def dual(self) -> np.ndarray:
        """The sweeps' estimate of the covariance at the optimum."""
        assert self._ascent is not None
        return self._ascent.dual + self._swept_loadings @ self._swept_loadings.T

    def gain_worth_checking(self, tol: float) -> float:
        """How small a round's gain must be before the costly duality gap is computed."""
        return min(change_worth_checking(len(self.emp_cov), tol), tol / 2)

    def quick_round(self) -> bool:
        """Sweep a few times, at extrapolated loadings if that helps. Return whether it gained."""
        if self._sweep_and_accept():
            return True
        retry = self._anderson.extrapolated
        self._restart()
        if retry and self._sweep_and_accept():
            return True
        self._restart()
        return False

    def exact_round(self, tol: float, max_iter: int) -> bool:
        """Solve the sparse part in full, when sweeps are too rough. Return whether it gained."""
        solution = self.solve_given(self.best.loadings, tol / 10, max_iter)
        accepted = self._accept(spectrum(self._shifted, solution.sparse, self._rank, exact=True))
        self._restart()
        return accepted

    def solve_given(self, loadings: np.ndarray, tol: float, max_iter: int) -> Solution:
        """The optimal sparse part for these loadings, with its duality gap."""
        residual = subtract_outer(self.emp_cov, loadings)
        start = Solution.unsolved(self.best.sparse, loadings[:, :0])
        if residual.diagonal().min() <= 0:
            return start
        # The sweeps are slow to reach the dual box from afar, so start inside it if possible.
        inside = _can_start_cold(residual, self.penalty)
        return graphical_lasso(
            residual, self.penalty, tol=tol, max_iter=max_iter, start=None if inside else start
        )

    def gap_given_loadings(self) -> float:
        """The duality gap of the best sparse part, with its loadings held fixed."""
        if self._ascent is None:
            return np.inf
        residual, sparse = subtract_outer(self.emp_cov, self.best.loadings), self.best.sparse
        bound = lower_bound(residual, self.penalty, sparse, self._ascent.dual)
        return max(linear_terms(residual, self.penalty, sparse) - self.best.log_det - bound, 0.0)

    def _objective_at(self, point: Spectrum) -> float:
        """The penalised loss of the point's sparse part, together with its factors."""
        return linear_terms(self.emp_cov, self.penalty, point.sparse) - point.log_det - point.gain

    def _restart(self) -> None:
        """Go back to the best point, and drop the extrapolation and the sweeps' state."""
        self._anderson.forget()
        self._loadings, self._ascent = self.best.loadings, None

    def _sweep_and_accept(self) -> bool:
        """Sweep at the current loadings until the objective is lower. Return whether it is."""
        given = self._swept_loadings = self._loadings
        residual = subtract_outer(self.emp_cov, given)
        if not residual.diagonal().min() > 0:
            return False
        if self._ascent is None:
            cold = not self._is_warm and _can_start_cold(residual, self.penalty)
            sparse = self.best.sparse
            self._ascent = (
                DenseAscent.cold(residual, self.penalty)
                if cold
                else DenseAscent.warm(sparse.copy())
            )
        ascent, enough = self._ascent, 0.0
        for _ in range(_MAX_SWEEPS):
            if ascent.step(residual, self.penalty) and ascent.change <= max(enough, 1e-20):
                sparse = ascent.precision.copy()
                symmetrise(sparse)
                found = spectrum(self._shifted, sparse, self._rank, self.best.vectors)
                if self._accept(found):
                    self._loadings = self._extrapolated(given)
                    return True
                if found is not None and self._anderson.extrapolated:
                    return False
                enough = _SETTLED_SHARE * ascent.change
            if ascent.change == np.inf:
                return False
            enough = enough or _SETTLED_SHARE * ascent.change
        return False

    def _accept(self, found: Spectrum | None) -> bool:
        """Make ``found`` the best point if its objective is no higher, and return whether it is."""
        objective = np.inf if found is None else self._objective_at(found)
        rounding = 1e-14 * (self.best.sparse.diagonal() @ self.emp_cov.diagonal())
        # A start with a forbidden edge has an infinite objective, which only a finite one improves.
        if found is None or objective == np.inf or not objective <= self.objective + rounding:
            return False
        self.gains.append(self.objective - objective)
        self.best, self.objective, self._is_warm = found, objective, True
        return True

    def _extrapolated(self, given: np.ndarray) -> np.ndarray:
        """The next round's loadings by Anderson acceleration; this round's were ``given``."""
        output = self.best.loadings
        if given.shape != output.shape or not output.size:
            self._anderson.forget()
            return output
        # Loadings are defined up to a rotation, so take the one nearest to the round's input.
        weights = self.best.sparse.diagonal()[:, None]
        left, _, right = np.linalg.svd(output.T @ (weights * given))
        output = output @ (left @ right)
        return self._anderson.next_input(output, np.sqrt(weights) * (output - given))


def _can_start_cold(residual: np.ndarray, penalty: np.ndarray) -> bool:
    """Whether the cold start is positive definite, which large loadings can prevent."""
    return cholesky(shrink_to_diagonal(residual, penalty)[0], overwrite=True) is not None
