"""The number of factors that a stream's own iterate calls for, by the extended BIC."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from latentgraph.problem import Problem
from latentgraph.selection import criteria
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch, Iterate, iterate_at

#: A change of rank that the batch search passed over needs this multiple of the evidence it saw.
_GROWTH_TO_OVERRULE = 1.25
#: So many of the most concentrated factors are tried as edges in each round.
_FACTORS_TRIED = 3


class Declined(NamedTuple):
    """The evidence for another rank that was there already when the batch search chose one.

    That search knows more than the rules here, such as that a questionnaire's small factors are no
    cliques. So these rules change its rank only once the evidence has grown.
    """

    #: The next eigenvalue's excess over 1, if that factor repays its penalty.
    next_factor: float = 0.0
    #: The share of a factor's penalty that replacing one by edges would save.
    edges_saving: float = 0.0

    @classmethod
    def of(cls, problem: Problem, iterate: Iterate) -> "Declined":
        """Measure that evidence at the iterate which follows from the batch search's choice."""
        following = iterate.excess[iterate.rank :]
        pays = criteria.best_rank_by_bic(problem, following)
        return cls(float(following[0]) if pays else 0.0, _best_as_edges(problem, iterate)[0])


def with_supported_rank(
    problem: Problem, search: FixedRankSearch, limit: int, declined: Declined
) -> FixedRankSearch:
    """The search with its rank updated by the BIC, to at most ``limit``.

    A factor is kept if its gain in deviance exceeds its penalty and edges cannot replace it.
    """
    for _ in range(search.iterate.rank + 2):  # a bound, lest a factor be added and replaced in turn
        rank = min(rank_by_gain(problem, search.iterate, declined.next_factor), limit)
        if rank != search.iterate.rank:
            search = search.updated(problem, rank)
        saving, iterate = _best_as_edges(problem, search.iterate)
        if saving <= _GROWTH_TO_OVERRULE * declined.edges_saving:
            break
        search = search.moved_to(iterate)
    return search


def rank_by_gain(problem: Problem, iterate: Iterate, declined: float = 0.0) -> int:
    """The rank at which each factor's gain in deviance exceeds its BIC penalty.

    A factor's gain is its likelihood ratio statistic with the sparse part held fixed. One that is
    in use pays the lower penalty of ``loading_penalties_with_gap``, so the rank does not flicker.
    Factors are added only if none is dropped, and only if their eigenvalue's excess over 1 is
    clearly above ``declined``.
    """
    excess, rank = iterate.excess, iterate.rank
    penalties = criteria.loading_penalties_with_gap(problem, excess[:rank]) * (
        problem.n_features - np.arange(rank)
    )
    if (
        kept := np.count_nonzero(criteria.deviance_gains(problem, excess[:rank]) > penalties)
    ) < rank:
        return int(kept)
    candidates = excess[rank : rank + criteria.best_rank_by_bic(problem, excess[rank:])]
    return rank + int(np.count_nonzero(candidates > _GROWTH_TO_OVERRULE * declined))


def _best_as_edges(problem: Problem, iterate: Iterate) -> tuple[float, Iterate]:
    """Replace a factor by edges: the share of its penalty that this saves, and the new iterate.

    Moving a factor u from the low-rank part into the sparse part, as ``-u u'``, changes nothing.
    If u is a hub or a small clique, few of those entries are significant, and the rest can go at
    little loss. A factor that is mostly one column is not hidden at all, and counts as saving
    the whole penalty. The factors tried are the directions in their span that lean most on
    single columns. If none saves anything, the result is 0 and the iterate itself.
    """
    sparse, factors = iterate.sparse, iterate.in_use.factors
    p, n, best = problem.n_features, problem.n_samples, (0.0, iterate)
    if not factors.size:
        return best
    standardised = factors / np.sqrt(sparse.diagonal())[:, None]
    columns = qr(standardised.T, mode="r", pivoting=True)[1][: min(iterate.rank, _FACTORS_TRIED)]
    # The extended BIC's penalty for an edge, in a graph with about as many edges as columns.
    edge_penalty, unpenalised = np.log(n) + 2 * np.log(p / 2), np.zeros((1, p))
    for column in columns:
        factor = factors @ factors[column] / np.linalg.norm(factors[column])
        shares = factor**2 / (sparse.diagonal() - factor**2)
        if n * np.prod(np.sort(shares)[-2:]) <= edge_penalty:
            continue  # not even its strongest pair would be an edge
        z_squared = n * np.outer(shares, shares)
        significant = z_squared > TUNING.min_z_squared
        if is_hub := factor[column] ** 2 > TUNING.copy_share * sparse[column, column]:
            significant[column] = significant[:, column] = True
        if problem.weights is not None:
            significant &= np.isfinite(problem.weights)
        moved = sparse - np.outer(factor, factor) * (significant | (sparse != 0))
        new = iterate_at(problem, moved, factors.shape[1] - 1, iterate.spectrum.vectors)
        if new is None:
            continue
        loss = n * (new.objective(problem, unpenalised) - iterate.objective(problem, unpenalised))
        # As in the batch search, a faint edge pays no more than it gains.
        loss += np.minimum(z_squared[significant & (sparse == 0)], edge_penalty).sum() / 2
        saving = 1 if is_hub else 1 - loss / criteria.factor_penalty(problem)
        if saving > best[0]:
            best = float(saving), new
    return best
