"""How many hidden factors: draft a graph for several ranks, and compare them by an extended BIC."""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln

from latentgraph.selection.drafting import Draft, draft_graph
from latentgraph.solvers.problem import Problem

_FIRST_RANK, _MOST_FACTORS = 6, 100
#: The descent ends after this many ranks in a row that are worse than the last.
_PATIENCE = 3
#: Factors stand clear when the weakest is this many times as strong as the next candidate.
_GAP = 1.6


def largest_rank(problem: Problem) -> int:
    """The end of the search: a factor needs three columns, and three rows, to be told apart."""
    p = problem.n_features
    return int(min(p // 3 if p > 3 else 0, problem.n_samples // 3, _MOST_FACTORS))


def criterion(problem: Problem, draft: Draft) -> float:
    """The deviance, plus a charge for each edge and for each factor's loadings."""
    p, n, rank, n_edges = problem.n_features, problem.n_samples, draft.rank, draft.n_edges
    n_pairs, log_n = p * (p - 1) // 2, np.log(max(n, 3))
    # The log of the number of graphs of this size. It stops at its peak, or full graphs look cheap.
    chosen = min(n_edges, n_pairs // 2)
    graphs = -betaln(n_pairs - chosen + 1, chosen + 1) - np.log(n_pairs + 1)
    # Real data have no end of weak factors, so a loading costs the BIC's full log n, unless the
    # factors stand clear of what follows them.
    excess, prices = draft.strengths - 1, np.full(rank, log_n)
    if 0 < rank < len(excess) and excess[rank - 1] > _GAP * max(excess[rank], _noise(problem)):
        prices = _clear_prices(problem, excess[:rank])
    return float(
        n * draft.misfit + n_edges * log_n / 2 + 2 * graphs + prices @ (p - np.arange(rank))
    )


def compare_ranks(problem: Problem, tick: Callable[[], object]) -> list[Draft]:
    """Drafts for the plausible ranks, highest first.

    The search runs downward, because edges that already imitate a factor never give way to it.
    """
    limit = largest_rank(problem)
    rank = min(_FIRST_RANK, limit)
    while True:
        draft = draft_graph(problem, rank)
        tick()
        if rank == limit or _worthwhile(problem, draft) < rank:
            break
        rank = min(2 * rank, limit)
    drafts, setbacks = [draft], 0
    while draft.rank and setbacks < _PATIENCE:
        rank = min(draft.rank - 1, _worthwhile(problem, draft))
        lower = draft_graph(problem, rank, start=draft)
        tick()
        rise = criterion(problem, lower) - criterion(problem, draft)
        # A rise of several factors' charges is not one that a lower rank will make up.
        steep = rise > 3 * problem.n_features * np.log(problem.n_samples)
        setbacks = setbacks + 1 + steep if rise > 0 else 0
        drafts.append(draft := lower)
    return drafts


def _noise(problem: Problem) -> float:
    """How far above 1 sampling error alone takes the largest eigenvalue (Marchenko and Pastur)."""
    return float((1 + np.sqrt(problem.n_features / problem.n_samples)) ** 2 - 1)


def _clear_prices(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """A loading's charge under a normal prior as wide as that factor's loadings are."""
    n = max(problem.n_samples, 3)
    return np.minimum(1 + np.log1p(n / problem.n_features * excess), np.log(n))


def _worthwhile(problem: Problem, draft: Draft) -> int:
    """How many of these factors might repay their charge, were no edge to replace them."""
    excess = np.maximum(draft.strengths[: draft.rank] - 1, 0)
    gains = problem.n_samples * (excess - np.log1p(excess))
    charges = _clear_prices(problem, excess) * (problem.n_features - np.arange(draft.rank))
    return int(np.count_nonzero((gains > charges) & (excess > _noise(problem))))
