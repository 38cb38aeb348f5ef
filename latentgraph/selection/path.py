"""Solves for a plain l1 penalty, alone or along a path."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from latentgraph.problem import Problem, Solution
from latentgraph.solvers.exact.latent import latent_lasso

_PATH_LENGTH = 20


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
    """The sparse model (rank 0), a fixed rank, or the convex latent model if ``mu`` is given."""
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
    return float(ratios.max()) * (1 + 1e-9) or 1.0


def follow(
    problem: Problem,
    alphas: Iterable[float],
    *,
    rank: int | None,
    mu: float | None,
    tol: float,
    max_iter: int,
) -> Iterator[Solution]:
    """Solve for each penalty in turn, starting from the last solution."""
    last = None
    for alpha in alphas:
        penalty = problem.penalty(alpha)
        yield (
            last := solve(
                problem, penalty, rank=rank, mu=mu, tol=tol, max_iter=max_iter, start=last
            )
        )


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
        reach = 0.01 if problem.n_samples > problem.n_features else 0.1
        alphas = largest_alpha(problem, rank=rank, mu=mu) * np.geomspace(1, reach, _PATH_LENGTH)
    order = np.argsort(-alphas, kind="stable")
    found = list(follow(problem, alphas[order], rank=rank, mu=mu, tol=tol, max_iter=max_iter))
    return alphas, [found[place] for place in np.argsort(order)]
