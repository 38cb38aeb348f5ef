"""What a user should be told about an automatic choice."""

import numpy as np

from latentgraph.selection.drafting import Draft
from latentgraph.selection.path import count_edges
from latentgraph.selection.ranks import largest_rank
from latentgraph.solvers.problem import Problem, Solution

#: A graph is called doubtful when chance explains this share of its edges, and at least this many.
_DOUBTFUL_SHARE, _DOUBTFUL_COUNT = 0.25, 5


def on_graph(problem: Problem, draft: Draft, solution: Solution) -> list[str]:
    """An empty graph, a doubtful one, or a dense one."""
    tried, p, n = draft.thresholds, problem.n_features, problem.n_samples
    n_edges, chance = count_edges(solution), tried.chance_edges[tried.best]
    if not n_edges and p > 1:
        visible = np.sqrt(-np.expm1(-(tried.z[tried.best] ** 2) / n))
        beyond = " beyond what the hidden factors explain" if solution.rank else ""
        return [
            f"The graph is empty: no pair of columns is more dependent{beyond} than chance would "
            f"make it. With {p:,} columns and the evidence of {n:,.0f} rows, partial correlations "
            f"below about {visible:.2g} cannot be seen. edge_tests() ranks all pairs."
        ]
    if chance >= max(_DOUBTFUL_SHARE * n_edges, _DOUBTFUL_COUNT):
        return [
            f"Many edges are faint: about {chance:,.0f} of the {n_edges:,} may be due to chance, "
            "and real ones are missing. More rows would help; fdr=0.05 (--fdr) keeps the sure ones."
        ]
    if p >= 20 and n_edges > p * (p - 1) / 6:
        end = ", at the loosest threshold that is searched" if tried.best == 0 else ""
        hint = "" if solution.rank else " If they share hidden causes, try LatentGGM (--latent)."
        return [
            f"The graph is not sparse: {n_edges:,} of the {p * (p - 1) // 2:,} pairs of columns "
            f"are joined{end}.{hint}"
        ]
    return []


def on_rank(problem: Problem, rank: int) -> list[str]:
    if not 0 < rank == largest_rank(problem) or rank == 1:
        return []
    return [
        f"The chosen rank, {rank}, is the largest that is searched for {problem.n_features:,} "
        f"columns and {problem.n_samples:,.0f} rows, so there may be more factors. "
        "Set rank (--rank) to try more."
    ]
