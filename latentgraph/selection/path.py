"""Solving for a given l1 penalty, or for a path of them."""

from collections.abc import Callable

import numpy as np

from latentgraph.problem import Problem, Solution
from latentgraph.solvers.exact.latent import latent_lasso

#: The default path's number of penalties.
_PATH_LENGTH = 20
#: Its last penalty over its first, with more rows than columns and otherwise.
_PATH_END, _PATH_END_FEW_ROWS = 0.01, 0.1


def solve(
    problem: Problem,
    penalty: float | np.ndarray,
    *,
    rank: int | None,
    mu: float | None,
    tol: float,
    max_iter: int,
    start: Solution | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Solve the sparse model (rank 0), a fixed rank, or with ``mu`` the convex latent model."""
    return latent_lasso(
        problem.correlation,
        penalty,
        rank=rank if mu is None else None,
        mu=None if mu is None else problem.trace_penalty(mu),
        tol=tol,
        max_iter=max_iter,
        start=start,
        tick=tick,
    )


def largest_alpha(problem: Problem, *, rank: int | None, mu: float | None) -> float:
    """The least penalty that leaves no penalised edge; nearly so, with factors or free edges."""
    residual = problem.correlation
    if rank or mu is not None:
        residual = (
            residual - solve(problem, np.inf, rank=rank, mu=mu, tol=1e-3, max_iter=50).covariance
        )
    unit = np.broadcast_to(problem.penalty(1.0), residual.shape)
    ratios = np.divide(np.abs(residual), unit, out=np.zeros(residual.shape), where=unit > 0)
    np.fill_diagonal(ratios, 0)
    # The margin keeps rounding error from admitting the strongest pair.
    return float(ratios.max()) * (1 + 1e-9) or 1.0


def penalty_path(
    problem: Problem,
    alphas: np.ndarray | None,
    *,
    rank: int | None,
    mu: float | None,
    tol: float,
    max_iter: int,
) -> tuple[np.ndarray, list[Solution]]:
    """The solutions for ``alphas`` in the order given; by default, from no edge down to many."""
    if alphas is None:
        reach = _PATH_END if problem.n_samples > problem.n_features else _PATH_END_FEW_ROWS
        alphas = largest_alpha(problem, rank=rank, mu=mu) * np.geomspace(1, reach, _PATH_LENGTH)
    found, last = {}, None
    for place in np.argsort(-alphas, kind="stable"):  # each starts from the next larger penalty's
        penalty = problem.penalty(alphas[place])
        last = solve(problem, penalty, rank=rank, mu=mu, tol=tol, max_iter=max_iter, start=last)
        found[place] = last
    return alphas, [found[place] for place in range(len(alphas))]
