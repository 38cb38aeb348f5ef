"""``alpha="auto"`` and ``rank="auto"``: choose a support for each rank, and solve the best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from latentgraph._utils.linalg import threads_for
from latentgraph._utils.memory import TooWideError, require_memory
from latentgraph._utils.notices import Notice
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices, support
from latentgraph.selection.column_order import Arrangement
from latentgraph.selection.dominant_factor import dominant_factor
from latentgraph.selection.held_factors import HeldSupportEstimate, solve_given_loadings
from latentgraph.selection.path import solve
from latentgraph.selection.rank import Ranking, compare_ranks, edges_first, support_for_rank
from latentgraph.selection.support import (
    SupportEstimate,
    estimate_support,
    plain_alpha,
    solve_on_support,
)
from latentgraph.selection.wide import WideSearch, is_wide
from latentgraph.solvers.low_rank import best_factors

#: One threshold in this many is listed among the candidates.
_LISTING_STEP = 4
#: Ordinary final solves take 5 to 50 steps. After this many, heavier penalties are tried.
_PATIENCE = 200
#: The p x p arrays that the dense selection needs, at least.
_DENSE_ARRAYS = 7


def choose(
    problem: Problem,
    *,
    alpha: float | None,
    rank: int | None,
    mu: float | None,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Choice:
    """Choose whichever of ``alpha`` and ``rank`` is None. A numeric ``mu`` overrides ``rank``."""
    arrangement = Arrangement(problem, latent=rank != 0 or mu is not None)
    before: list[Notice] = []
    if alpha is None and rank == 0 and mu is None and is_wide(problem):
        choice, before = _choose_wide(problem, arrangement, tol, max_iter, tick)
        if choice:
            return choice
    arranged = arrangement.problem
    with threads_for(problem.n_features):
        ranking = ranking_of(arranged, rank, mu, tick)
        best = ranking.best
        if alpha is None:
            solution = arrangement.restore(solve_exactly(arranged, best, mu, tol, max_iter))
        else:
            start, penalty = arrangement.restore(best.as_start()), problem.penalty(alpha)
            solution = solve(
                problem, penalty, rank=best.rank, mu=mu, tol=tol, max_iter=max_iter, start=start
            )
    choice, chose_rank = _choice(arranged, ranking, solution, alpha), rank is None and mu is None
    after = notices.on_rank(arranged, best.rank) + ranking.notices if chose_rank else []
    if rank == 0 and alpha is None and mu is None:
        names_latent = any(notice.code == "dense_graph" for notice in choice.notices)
        after = [] if names_latent else dominant_factor(problem, solution)
    return replace(choice, notices=(*before, *choice.notices, *after))


def _choose_wide(
    problem: Problem,
    arrangement: Arrangement,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> tuple[Choice | None, list[Notice]]:
    """The choice of ``WideSearch``; or None and any notice, if the dense method must take over."""
    search = WideSearch(problem, arrangement.order, tick)
    estimate = search.estimate()
    found, never_started = search.solve_exactly(estimate, tol, max_iter), estimate.failed_round == 1
    if found is None:
        try:
            require_memory(
                _DENSE_ARRAYS, problem.n_features, "a fit of columns that are so nearly collinear"
            )
        except TooWideError:
            if not never_started:
                raise
            # The empty graph's optimum is the identity, whose objective is p.
            found = Solution(
                estimate.sparse, estimate.factors, float(len(estimate.factors)), 0.0, 1, True
            )
        else:
            return None, [notices.RESTARTED_DENSE] if never_started else []
    units = None if problem.units is None else problem.units[arrangement.order]
    ranking = Ranking([(estimate, 0.0)])
    return _choice(replace(problem, units=units), ranking, arrangement.restore(found), None), []


def _choice(arranged: Problem, ranking: Ranking, solution: Solution, alpha: float | None) -> Choice:
    """The solution with its table of candidates, and the notices about its graph."""
    best, table = ranking.best, _candidates(arranged, ranking.estimates, alpha)
    table["n_edges"][table["chosen"]] = solution.n_edges
    if alpha is None:
        table["chance_edges"][table["chosen"]] = best.thresholds.chance_among(solution.n_edges)
    table["rank"][table["rank"] == best.rank] = solution.rank
    said = notices.on_graph(arranged, best, solution) if alpha is None else []
    return Choice(solution, float(table["alpha"][table["chosen"]][0]), table, tuple(said))


def choose_rank(problem: Problem, tick: Callable[[], object]) -> tuple[int, list[Notice]]:
    """Choose the number of factors alone; return it with any notices about it."""
    arranged = Arrangement(problem, latent=True).problem
    with threads_for(problem.n_features):
        ranking = compare_ranks(arranged, tick)
    return ranking.best.rank, notices.on_rank(arranged, ranking.best.rank) + ranking.notices


def solve_exactly(
    problem: Problem, estimate: SupportEstimate, mu: float | None, tol: float, max_iter: int
) -> Solution:
    """The optimum on the chosen support, by the dense solvers.

    If no floor under the penalties gives a quick solve, the lightest get all of ``max_iter``.
    """

    def solve_within(steps: int, estimate: SupportEstimate) -> Solution:
        if isinstance(estimate, HeldSupportEstimate):
            return solve_given_loadings(problem, estimate, tol, steps)
        return solve_on_support(problem, estimate, mu, tol, steps)

    quick = support.certified(
        estimate, lambda tried, _: solve_within(min(max_iter, _PATIENCE), tried)
    )
    return quick if quick.converged else solve_within(max_iter, estimate)


def ranking_of(
    problem: Problem, rank: int | None, mu: float | None, tick: Callable[[], object]
) -> Ranking:
    """Choose a support for each plausible rank, or just one if ``rank`` or ``mu`` is given."""
    if mu is None and rank is None:
        return compare_ranks(problem, tick)
    if mu is None and rank is not None:
        return Ranking([(support_for_rank(problem, min(rank, problem.n_features - 1)), 0.0)])
    assert mu is not None
    # Beside factors that mu has shrunk, false edges would make up the difference. So the graph is
    # chosen beside unshrunk ones: those that are needed, or as many of them as mu admits.
    best = min(edges_first(problem, tick), key=lambda model: model.bic).estimate
    trace = problem.trace_penalty(mu)
    admitted = best_factors(problem.correlation, best.sparse.toarray(), mu=trace).shape[1]
    return Ranking([(best if admitted >= best.rank else estimate_support(problem, admitted), 0.0)])


def _candidates(
    problem: Problem, estimates: list[tuple[SupportEstimate, float]], alpha: float | None
) -> dict[str, np.ndarray]:
    """The table ``candidates_``, with a row for each rank and threshold.

    The score is the rank's criterion plus the threshold's cost, each above its least value.
    """
    parts = []
    best, least = estimates[0]
    for estimate, criterion in sorted(estimates, key=lambda scored: scored[0].rank):
        tried = estimate.thresholds
        step = _LISTING_STEP if alpha is None else len(tried.z)
        listed = np.arange(tried.best % step, len(tried.z), step)[::-1]
        z, own = tried.z[listed], listed == tried.best
        parts.append(
            {
                "alpha": plain_alpha(problem, z) if alpha is None else np.full(len(z), alpha),
                "rank": np.full(len(z), estimate.rank),
                "threshold": z,
                "n_edges": np.where(own, estimate.n_edges, tried.n_edges[listed]),
                "chance_edges": tried.chance_edges[listed],
                "score": tried.cost[listed] + (criterion - least),
                "chosen": own & (estimate is best),
            }
        )
    unused = () if alpha is None else ("threshold", "chance_edges")
    return {key: np.concatenate([p[key] for p in parts]) for key in parts[0] if key not in unused}
