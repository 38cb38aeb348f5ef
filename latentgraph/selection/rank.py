"""Choosing the number of hidden factors: edges first, factors first, and the better of the two.

With edges first, a support is chosen for several ranks and the extended BIC compares them. That is
right where the truth is a sparse graph under a few broad factors. But it takes small factors for
cliques, and on real data its optimum is shallow. There ``group_factors.py`` wins.
Either winner must then be clearly better than a sparse graph alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph.problem import Problem, Solution
from latentgraph.selection import criteria
from latentgraph.selection.criteria import ScoredModel, factor_penalty
from latentgraph.selection.group_factors import find_group_factors, group_factor_fit, held_fit
from latentgraph.selection.held_factors import support_given_loadings
from latentgraph.selection.support import SupportEstimate, convex_start, estimate_support
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import Spectrum

#: No more factors than this are searched for, to bound the time.
_MAX_RANK = 100
#: Lower ranks are skipped if the weakest factor has this many times the usual eigengap, gains this
#: many factor penalties, and is spread over this share of the columns.
_SURE_EIGENGAP, _SURE_GAIN, _SURE_SPREAD = 2, 3, 0.25

Tick = Callable[[], object]


@dataclass(frozen=True)
class Ranking:
    """The result of comparing ranks."""

    #: The best support and its criterion for each rank that was tried, the chosen first.
    estimates: list[tuple[SupportEstimate, float]]
    #: The other ranks that fit about as well.
    close: tuple[int, ...] = ()

    @property
    def best(self) -> SupportEstimate:
        return self.estimates[0][0]

    @property
    def notices(self) -> list[Notice]:
        """A notice if other ranks fit about as well."""
        if not self.close:
            return []
        *others, last = map(str, self.close)
        rivals = f"ranks {', '.join(others)} and {last} fit" if others else f"rank {last} fits"
        text = (
            f"The number of factors is not clear-cut: {self.best.rank} was chosen, but {rivals} "
            "about as well. Set rank (--rank) to see whether your conclusions depend on it."
        )
        return [Notice("close_ranks", text, category=SelectionWarning)]


def largest_rank(problem: Problem) -> int:
    """The largest rank that is searched: a factor needs three columns and five rows."""
    p = problem.n_features
    return int(min(p // 3 if p > 3 else 0, problem.n_samples // 5, _MAX_RANK))


def compare_ranks(problem: Problem, tick: Tick) -> Ranking:
    """Choose the rank and its support, by comparing the edges-first and factors-first searches."""
    limit = largest_rank(problem)
    if not limit:
        return Ranking([(estimate_support(problem, 0), 0.0)])
    start, first = _first_model(problem, tick)
    fit, count = (None, 0) if first.rules_out_group_factors else find_group_factors(problem, limit)
    groups = _factors_first(problem, fit, count) if fit and count else None
    tick()
    if groups and problem.n_features >= TUNING.shortcut_size and groups.advantage_over(first) > 0:
        graphs = [first]
    else:
        graphs = _search_ranks(start, first, tick)
    best = min(graphs, key=lambda model: model.bic)
    advantage = groups.advantage_over(best) if groups else 0.0
    winner = groups if groups and advantage > 0 else best
    close = {model.rank for model in graphs if model.bic < best.bic + best.tie_margin}
    if sparse := _as_good_without_factors(graphs, winner):
        return _ranking(sparse.estimate, best.bic, graphs, close | {winner.rank})
    if winner is best or fit is None:
        return _ranking(best.estimate, best.bic, graphs, close)
    # Further factors that lower the BIC, though too few columns are their own, give close ranks.
    best_by_bic = criteria.best_rank_by_bic(problem, np.append(fit.values, 1) - 1)
    close = set(range(count + 1, min(best_by_bic, limit) + 1))
    close |= {best.rank} if best.rotated_bic < winner.rotated_bic + best.tie_margin else set()
    return _ranking(_held_or_free(winner), best.bic - advantage, graphs, close)


def _as_good_without_factors(graphs: list[ScoredModel], winner: ScoredModel) -> ScoredModel | None:
    """The model of rank 0, unless the ``winner`` or one of ``graphs`` is clearly better.

    Among a few columns, a factor and some edges can imitate almost any graph, and may save a
    parameter or two in doing so. That is no evidence of a hidden cause.
    """
    sparse = next((model for model in graphs if not model.rank), None)
    if sparse is None:
        return None
    bar = sparse.bic - TUNING.parameters_saved * criteria.loading_penalty(sparse.problem)
    if any(model.bic < bar for model in graphs):
        return None
    return None if winner.rank > 1 and winner.rotated_bic < bar else sparse  # one cannot be rotated


def _ranking(
    chosen: SupportEstimate, criterion: float, graphs: list[ScoredModel], close: set[int]
) -> Ranking:
    """The chosen support, and after it the best edges-first model of each other rank."""
    best_of_rank = {model.rank: model for model in sorted(graphs, key=lambda model: -model.bic)}
    others = [(m.estimate, m.bic) for rank, m in best_of_rank.items() if rank != chosen.rank]
    return Ranking([(chosen, criterion), *others], tuple(sorted(close - {chosen.rank})))


def support_for_rank(problem: Problem, rank: int) -> SupportEstimate:
    """Choose the support for a given rank, by the same comparison as ``compare_ranks``."""
    graph = ScoredModel(problem, estimate_support(problem, rank))
    if not rank or graph.rules_out_group_factors:
        return graph.estimate
    groups = _factors_first(problem, group_factor_fit(problem, rank), rank)
    if groups.advantage_over(graph) > 0:
        return _held_or_free(groups)
    return min(graph, groups, key=lambda model: model.bic).estimate


def _factors_first(problem: Problem, fit: Spectrum, rank: int) -> ScoredModel:
    """Choose the edges beside the first ``rank`` factors of a fit with group factors."""
    start = Solution.unsolved(fit.sparse, fit.factors)
    return ScoredModel(problem, estimate_support(problem, rank, start))


def _held_or_free(free: ScoredModel) -> SupportEstimate:
    """The support of ``free``, or one chosen with the loadings of ``held_fit`` held fixed.

    Where no model is adequate, unpenalised edges blur the factors' simple structure. The held
    loadings are then taken if they fit nearly as well.
    """
    if free.is_adequate:
        return free.estimate
    problem, loadings = free.problem, held_fit(free.problem, free.rank).loadings
    held = ScoredModel(problem, support_given_loadings(problem, loadings))
    allowance = TUNING.inadequate_allowance * factor_penalty(problem)
    return held.estimate if held.rotated_bic < free.rotated_bic + allowance else free.estimate


def edges_first(problem: Problem, tick: Tick) -> list[ScoredModel]:
    """The models of the edges-first search alone, one for each plausible rank."""
    if not largest_rank(problem):
        return [ScoredModel.of(problem, estimate_support(problem, 0))]
    return _search_ranks(*_first_model(problem, tick), tick)


def _first_model(problem: Problem, tick: Tick) -> tuple[Solution, ScoredModel]:
    """The start for all ranks, and the model of the rank that looks best from there."""
    start, rank = _first_guess(problem, largest_rank(problem), tick)
    return start, ScoredModel.of(problem, estimate_support(problem, rank, start=start))


def _search_ranks(start: Solution, first_model: ScoredModel, tick: Tick) -> list[ScoredModel]:
    """Try the ranks below the first model's, and then those above, while the BIC might improve.

    Rank 0 is always tried, except on a large table whose BIC has risen on the way down to it.
    """
    problem, first, tried = first_model.problem, first_model.rank, [first_model]
    limit, steep = largest_rank(problem), TUNING.steep_rise * factor_penalty(problem)
    lowest = first if _needs_all_factors(first_model) else 0
    highest = first if _needs_no_more_factors(first_model) else limit
    for ranks, patience in [
        (range(first - 1, lowest - 1, -1), TUNING.patience_down),
        (range(first + 1, highest + 1), 1),
    ]:
        setbacks = 0
        for rank in ranks:
            least = min(model.bic for model in tried)
            tried.append(ScoredModel.of(problem, estimate_support(problem, rank, start=start)))
            tick()
            rise = tried[-1].bic - least
            setbacks = setbacks + 1 + (rise > steep) if rise >= 0 else 0
            if setbacks >= patience:
                break
    if problem.n_features < TUNING.shortcut_size and all(model.rank for model in tried):
        tried.append(ScoredModel.of(problem, estimate_support(problem, 0)))
    return tried


def _first_guess(problem: Problem, limit: int, tick: Tick) -> tuple[Solution, int]:
    """A convex fit with every factor that might lower the BIC, and the best rank for its edges."""
    most = min(TUNING.first_rank, limit)
    while True:
        start = convex_start(problem, most)
        tick()
        excess = criteria.eigenvalue_excess(problem, start.sparse, most)
        least_penalty = criteria.loading_penalties_with_gap(problem, excess[-1]) * (
            problem.n_features - most
        )
        if (
            most == limit
            or criteria.deviance_gains(problem, excess[-1]) < least_penalty
            or excess[-1] < TUNING.eigengap_ratio * criteria.noise_excess(problem)
        ):
            return start, criteria.best_rank_by_bic(problem, excess)
        most = min(2 * most, limit)


def _needs_all_factors(model: ScoredModel) -> bool:
    """Whether a large problem's lower ranks, whose dense graphs are slow to fit, can be skipped.

    They can if the weakest factor has a wide eigengap, gains several times its penalty, and is
    spread over so many columns that edges in its place would cost more than it does.
    """
    problem, estimate = model.problem, model.estimate
    if problem.n_features < TUNING.shortcut_size or not estimate.rank:
        return False
    weakest, following = model.eigenvalue_excess[-2:]
    shares = estimate.factors[:, -1] ** 2 / estimate.sparse.diagonal()
    return bool(
        weakest
        > _SURE_EIGENGAP * TUNING.eigengap_ratio * max(following, criteria.noise_excess(problem))
        and criteria.deviance_gains(problem, weakest) > _SURE_GAIN * factor_penalty(problem)
        and shares.sum() ** 2 > (shares**2).sum() * problem.n_features * _SURE_SPREAD
    )


def _needs_no_more_factors(model: ScoredModel) -> bool:
    """Whether a wide table's next higher rank, which takes a third of the time, can be skipped.

    It can if the next eigenvalue is near the noise and gains far less than its penalty, and the
    edges hold no cliques that could stand in for a factor.
    """
    problem = model.problem
    if problem.n_features < WIDE_SIZE:
        return False
    following = model.eigenvalue_excess[-1]
    return bool(
        following < TUNING.eigengap_ratio * criteria.noise_excess(problem)
        and criteria.deviance_gains(problem, following) < factor_penalty(problem) / 2
        and model.rules_out_group_factors
    )
