"""Douglas-Rachford splitting (ADMM) for the convex latent problem.

It needs two eigendecompositions a step, but converges where the alternation is slow: on nearly
singular data, and with small penalties. The precision, the sparse part and the low-rank part each
take their own proximal step, and a projection restores ``precision = sparse - low_rank``.
"""

from collections.abc import Callable

import numpy as np

from latentgraph._utils.linalg import mirror_upper
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import latent_lower_bound, linear_terms, lower_bound
from latentgraph.solvers.exact.anderson import Anderson
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from latentgraph.solvers.low_rank import spectrum
from latentgraph.solvers.prox import prox_log, shrink

#: The steps between duality gaps. They count as one iteration.
_STEPS_PER_ROUND = 15
#: The scales and the step size are adapted after 1, 2, 4... rounds, and then at this interval.
_RESCALE_PERIOD = 6
#: The constraint is ``sum(_SIGNS * (precision, sparse, low_rank)) = 0``.
_SIGNS = np.array([1.0, -1.0, 1.0])[:, None, None]


def admm(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    mu: np.ndarray,
    best: Solution,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Solution:
    """Improve on the solution ``best`` until its duality gap is at most ``tol``."""
    sparse, factors, objective, rounds = best.sparse, best.factors, best.objective, best.n_iter
    bound, state = objective - best.dual_gap, None
    while objective - bound > tol and rounds < max_iter:
        state = state or _DouglasRachford(emp_cov, penalty, mu)
        trial, covariance = state.run_round()
        rounds += 1
        tick()
        found = spectrum(emp_cov - np.diag(mu), trial, None, exact=True)
        if found is None:
            continue
        value = linear_terms(emp_cov, penalty, trial) - found.log_det - found.gain
        if value < objective:
            sparse, factors, objective = trial, found.factors, value
        bound = max(
            bound,
            latent_lower_bound(emp_cov, penalty, trial, found.factors, mu, covariance),
            lower_bound(emp_cov, penalty, trial, covariance, snap=False, mu=mu),
        )
    gap = max(objective - bound, 0.0)
    return Solution(sparse, factors, objective, gap, rounds, gap <= tol)


class _DouglasRachford:
    """The three parts and their Lagrange multiplier, in the problem's own units between rounds."""

    #: In scaled units: the iterate, the unaccelerated step to fall back on, and that step's length.
    point: np.ndarray
    fallback: np.ndarray
    last_size: float

    def __init__(self, emp_cov: np.ndarray, penalty: np.ndarray, mu: np.ndarray) -> None:
        self.emp_cov, self.mu = emp_cov, mu
        self.box = np.where(np.eye(len(emp_cov), dtype=bool), 0.0, penalty)
        # The optimum without factors is feasible, and already has the scale of the answer.
        plain = graphical_lasso(emp_cov, penalty, tol=1e-2, max_iter=100)
        self.parts = np.array([plain.sparse, plain.sparse, np.zeros_like(emp_cov)])
        self.multiplier = np.clip(plain.covariance - emp_cov, -self.box, self.box)
        self.anderson = Anderson(memory=10)
        self.rounds = self.next_rescale = 0
        self.rho = 0.0
        self.at_last_rescale = np.zeros_like(emp_cov), np.zeros_like(emp_cov)

    def run_round(self) -> tuple[np.ndarray, np.ndarray]:
        """Take some steps with Anderson acceleration; return the sparse part and the covariance."""
        if self.rounds == self.next_rescale:
            self._rescale()
            self.next_rescale += min(max(self.rounds, 1), _RESCALE_PERIOD)
        self.rounds += 1
        for _ in range(_STEPS_PER_ROUND):
            point = self.point
            parts, vectors, values = self._proximal_steps(point)
            reflected = 2 * parts - point
            residual = reflected - _SIGNS * (_SIGNS * reflected).mean(axis=0) - parts
            size = float(np.linalg.norm(residual))
            if self.anderson.extrapolated and not size <= 2 * self.last_size:
                self.point = self.fallback
                self.anderson.forget()
                continue
            self.fallback, self.last_size = point + residual, size
            self.point = self.anderson.next_input(self.fallback, residual)
            kept = point, parts, vectors, values
        point, parts, vectors, values = kept
        self.parts = parts * self.units
        self.multiplier = self.rho * (point[1] - parts[1]) / self.units
        sparse, covariance = self.parts[1].copy(), (vectors / values) @ vectors.T / self.units
        mirror_upper(sparse)
        mirror_upper(covariance)
        return sparse, covariance

    def _proximal_steps(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three parts' proximal maps, and the eigenvectors and eigenvalues of the precision."""
        rho = self.rho
        eigenvalues, vectors = np.linalg.eigh(point[0] - self.emp_cov * self.units / rho)
        values = prox_log(eigenvalues, rho)
        box = self.box * self.units / rho
        sizes, axes = np.linalg.eigh(point[2] - np.diag(self.mu * self.units.diagonal() / rho))
        root, factors = vectors * np.sqrt(values), axes[:, sizes > 0] * np.sqrt(sizes[sizes > 0])
        parts = [root @ root.T, shrink(point[1], box), factors @ factors.T]
        return np.array(parts), vectors, values

    def _rescale(self) -> None:
        """Even out the columns' scales, and set rho to the dual's change over the primal's."""
        # Halfway to a unit diagonal: near-duplicate columns have one large and one small scale.
        scale = self.parts[0].diagonal() ** 0.25
        self.units = np.outer(scale, scale)
        primal = np.linalg.norm((self.parts[1] - self.at_last_rescale[0]) / self.units) + 1e-100
        dual = (
            np.linalg.norm((self.multiplier - self.at_last_rescale[1]) * self.units)
            + 1e-12 * primal
        )
        self.at_last_rescale = self.parts[1], self.multiplier
        balance = float(dual / primal)
        if self.rho:  # move only halfway on the log scale, and at most tenfold
            balance = np.sqrt(self.rho * np.clip(balance, self.rho / 100, self.rho * 100))
        self.rho = balance
        self.point = self.parts / self.units - _SIGNS * self.multiplier * self.units / self.rho
        self.last_size = np.inf
        self.anderson.forget()
