"""The exact latent solver: alternating minimisation, and ADMM where that is too slow."""

from collections.abc import Callable

import numpy as np

from latentgraph._utils.linalg import cholesky, threads_for
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import as_rows, certify, latent_lower_bound
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from latentgraph.solvers.exact.latent_admm import admm
from latentgraph.solvers.exact.latent_alternating import Alternation
from latentgraph.solvers.low_rank import RANK_MU, factors_of

#: Ordinary problems take 5 to 30 rounds. After this many, the convex problem goes over to ADMM,
#: and a fixed rank accepts a looser tolerance.
_CONVEX_PATIENCE, _RANK_PATIENCE = 40, 100
#: That looser tolerance, as a multiple of ``tol``.
_FLAT_TOL_FACTOR = 100


def latent_lasso(
    emp_cov: np.ndarray,
    penalty: float | np.ndarray,
    *,
    rank: int | None = None,
    mu: np.ndarray | None = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    start: Solution | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """The graphical lasso with precision ``sparse - low_rank``, penalising only ``sparse``.

    Give either ``mu``, which adds ``sum(mu * diag(low_rank))`` and makes the problem convex, or
    ``rank``. A fixed rank has local optima, so ``start`` matters: one without the factors has
    already spent its edges on imitating them, and is ignored.
    """
    if rank == 0 or len(emp_cov) == 1:
        return graphical_lasso(emp_cov, penalty, tol=tol, max_iter=max_iter, start=start, tick=tick)
    emp_cov, penalty = np.ascontiguousarray(emp_cov), as_rows(penalty, len(emp_cov))
    guess = start.sparse if start is not None and start.rank else None
    with threads_for(len(emp_cov)):
        if mu is None:
            mu = RANK_MU * emp_cov.diagonal()
            found = _solve_fixed_rank(
                Alternation(emp_cov, penalty, mu, rank, guess), tol, max_iter, tick
            )
            # On singular data a warm start can be so far from feasible that not one round succeeds.
            if guess is not None and found.dual_gap == np.inf and found.n_iter <= 2:
                cold = Alternation(emp_cov, penalty, mu, rank, None)
                found = _solve_fixed_rank(cold, tol, max_iter, tick)
            return found
        found = _solve_convex(Alternation(emp_cov, penalty, mu, None, guess), tol, max_iter, tick)
        if found.converged or cholesky(found.precision) is not None:
            return found
    # Unpenalised edges have left the problem without an optimum, and the estimate has diverged.
    diagonal = np.diag(1 / emp_cov.diagonal())
    return Solution(
        diagonal, diagonal[:, :0], *certify(emp_cov, penalty, diagonal, mu=mu), found.n_iter, False
    )


def _solve_convex(
    state: Alternation, tol: float, max_iter: int, tick: Callable[[], object]
) -> Solution:
    """Alternate until the duality gap is at most ``tol``, and finish by ADMM if that is slow."""
    emp_cov, penalty, mu = state.emp_cov, state.penalty, state.mu
    check_below, rounds = state.gain_worth_checking(tol), 0
    while rounds < min(max_iter, _CONVEX_PATIENCE) and state.quick_round():
        rounds += 1
        tick()
        if state.gains[-1] <= check_below:
            sparse, factors = state.best.sparse, state.best.factors
            bound = latent_lower_bound(emp_cov, penalty, sparse, factors, mu, state.dual)
            gap = max(state.objective - bound, 0.0)
            if gap <= tol:
                return Solution(sparse, factors, state.objective, gap, rounds, True)
            check_below = max(state.gains[-1] * np.clip(tol / gap, 0.05, 0.5), 1e-13)
    sparse, factors = state.best.sparse, state.best.factors
    objective, gap = certify(emp_cov, penalty, sparse, factors, mu)
    reached = Solution(sparse, factors, objective, gap, rounds, gap <= tol)
    return admm(emp_cov, penalty, mu, reached, tol, max_iter, tick)


def _solve_fixed_rank(
    state: Alternation, tol: float, max_iter: int, tick: Callable[[], object]
) -> Solution:
    """Alternate until the rounds gain little, and certify the sparse part given the loadings."""
    rounds, settled = 0, False
    while rounds < max_iter and not settled:
        rounds += 1
        tick()
        stuck = not (state.quick_round() or state.exact_round(tol, max_iter))
        # Nearly singular data can make the objective so flat that its minimum is never reached.
        enough = (
            state.gain_worth_checking(tol) if rounds < _RANK_PATIENCE else _FLAT_TOL_FACTOR * tol
        )
        settled = stuck or max(state.gains[-2:]) <= enough
    sparse, loadings = state.best.sparse, state.best.loadings
    gap = state.gap_given_loadings()
    if gap <= tol:
        factors = state.best.factors
        objective = state.objective - state.mu @ (factors**2).sum(axis=1)
        return Solution(sparse, factors, float(objective), gap, rounds, settled)
    last = state.solve_given(loadings, tol, max_iter)
    if last.converged:
        sparse, gap = last.sparse, last.dual_gap
    factors = factors_of(sparse, loadings)
    objective, checked = certify(state.emp_cov, state.penalty, sparse, factors)
    gap = min(gap, checked)
    return Solution(sparse, factors, objective, gap, rounds, settled and gap <= tol)
