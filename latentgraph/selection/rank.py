"""Choosing the number of hidden factors: edges first, factors first, and the better of the two.

With edges first, a support is chosen for several ranks and the extended BIC compares them. That is
right where the truth is a sparse graph under a few broad factors. But it takes small factors for
cliques, and on real data its optimum is shallow. There ``group_factors.py`` wins.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph.problem import Problem, Solution
from latentgraph.selection import criteria
from latentgraph.selection.criteria import ScoredModel, factor_penalty
from latentgraph.selection.group_factors import find_group_factors, group_factor_fit, held_fit
from latentgraph.selection.held_factors import support_given_loadings
from latentgraph.selection.support import SupportEstimate, convex_start, estimate_support, refit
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

    #: The best support and its criterion for each rank that was tried, best first.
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
    if first.rules_out_group_factors:
        return _rank_by_bic(_search_ranks(start, first, tick))
    fit, count = find_group_factors(problem, limit)
    groups = _factors_first(problem, fit, count) if count else None
    tick()
    if groups is None or groups.rotated.are_small_and_uncorrelated(problem.n_samples):
        return _rank_by_bic([*_search_ranks(start, first, tick), *([groups] if groups else [])])
    margin = TUNING.decisive_margin * factor_penalty(problem)
    decisive = problem.n_features >= TUNING.shortcut_size and groups.bic_difference(first) > margin
    graphs = [first] if decisive else _search_ranks(start, first, tick)
    best = min(graphs, key=lambda model: model.bic)
    if groups.bic_difference(best) <= 0:
        return _rank_by_bic([*graphs, groups])
    others = [entry for entry in _rank_by_bic(graphs).estimates if entry[0].rank != count]
    chosen = _held_or_free(groups), best.bic - groups.bic_difference(best)
    # Further factors that lower the BIC, though too few columns are their own, give close ranks.
    best_by_bic = criteria.best_rank_by_bic(problem, np.append(fit.values, 1) - 1)
    close = set(range(count + 1, min(best_by_bic, limit) + 1))
    close |= {best.rank} if best.rotated_bic < groups.rotated_bic + best.tie_margin else set()
    return Ranking([chosen, *others], tuple(sorted(close - {count})))


def support_for_rank(problem: Problem, rank: int) -> SupportEstimate:
    """Choose the support for a given rank, by the same comparison as ``compare_ranks``."""
    graph = ScoredModel(problem, estimate_support(problem, rank))
    if not rank or graph.rules_out_group_factors:
        return graph.estimate
    groups = _factors_first(problem, group_factor_fit(problem, rank), rank)
    if groups.bic_difference(graph) > 0:
        return _held_or_free(groups)
    return min(graph, groups, key=lambda model: model.bic).estimate


def _factors_first(problem: Problem, fit: Spectrum, rank: int) -> ScoredModel:
    """Choose the edges beside the first ``rank`` factors of a fit with group factors."""
    start = Solution.unsolved(fit.sparse, fit.factors)
    return ScoredModel(problem, estimate_support(problem, rank, start))


def _held_or_free(free: ScoredModel) -> SupportEstimate:
    """The support of ``free``, or one chosen with the loadings of ``held_fit`` held fixed.

    Where no model is adequate, unpenalised edges blur the factors' simple structure. The held
    loadings are then taken if they are as simple and fit nearly as well.
    """
    if free.is_adequate:
        return free.estimate
    problem, loadings = free.problem, held_fit(free.problem, free.rank).loadings
    held = ScoredModel(problem, support_given_loadings(problem, loadings))
    as_simple = held.rotated.simplicity > free.rotated.simplicity - TUNING.simplicity_slack
    allowance = TUNING.inadequate_allowance * factor_penalty(problem)
    near = held.rotated_bic < free.rotated_bic + allowance
    return held.estimate if as_simple and near else free.estimate


def _rank_by_bic(tried: list[ScoredModel]) -> Ranking:
    """Sort the models by their extended BIC, and keep the best of each rank."""
    tried = sorted(tried, key=lambda model: model.bic)
    best, best_of_rank = tried[0], {model.rank: model for model in reversed(tried)}
    close = {model.rank for model in tried if model.bic < best.bic + best.tie_margin} - {best.rank}
    estimates = [
        (model.estimate, model.bic) for model in tried if best_of_rank[model.rank] is model
    ]
    return Ranking(estimates, tuple(sorted(close)))


def edges_first(problem: Problem, tick: Tick) -> list[ScoredModel]:
    """The models of the edges-first search alone, one or more for each plausible rank."""
    if not largest_rank(problem):
        return [ScoredModel.of(problem, estimate_support(problem, 0))]
    return _search_ranks(*_first_model(problem, tick), tick)


def _first_model(problem: Problem, tick: Tick) -> tuple[Solution, ScoredModel]:
    """The start for all ranks, and the model of the rank that looks best from there."""
    start, rank = _first_guess(problem, largest_rank(problem), tick)
    return start, ScoredModel.of(problem, estimate_support(problem, rank, start=start))


def _search_ranks(start: Solution, first_model: ScoredModel, tick: Tick) -> list[ScoredModel]:
    """Try the ranks below the first model's, and then those above, while the BIC might improve."""
    problem, first, tried = first_model.problem, first_model.rank, [first_model]
    limit, unit = largest_rank(problem), factor_penalty(problem)
    steep = TUNING.steep_rise * unit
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
    return tried + _with_edges_of_next_rank(tried, steep / 2)


def _with_edges_of_next_rank(tried: list[ScoredModel], reach: float) -> list[ScoredModel]:
    """Models for the best rank and the one below, from the edges found with one more factor.

    A surplus factor can help the edges out of a local optimum. Only ranks whose BIC is within
    ``reach`` of the best take part.
    """
    best, retried = min(tried, key=lambda model: model.bic), []
    problem = best.problem
    near = {model.rank: model.estimate for model in tried if model.bic < best.bic + reach}
    for rank in (best.rank - 1, best.rank):
        if rank > 0 and rank in near and (higher := near.get(rank + 1)):
            retried.append(refit(problem, replace(higher, factors=higher.factors[:, :rank])))
            if rank < best.rank:
                retried.append(estimate_support(problem, rank, start=higher.as_start()))
    return [ScoredModel.of(problem, estimate) for estimate in retried]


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
