"""What a user should be told about an automatic choice."""

from functools import partial

from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph._utils.sampling import correlation_at
from latentgraph.problem import Problem, Solution
from latentgraph.selection.rank import largest_rank
from latentgraph.selection.support import SupportEstimate

#: A graph is called doubtful when chance explains this share of its edges, and at least this many.
_DOUBTFUL_SHARE, _DOUBTFUL_COUNT = 0.25, 5
#: A graph is called dense when it has over a third of the pairs, and at least this many columns.
_DENSE_SIZE = 20

_notice = partial(Notice, category=SelectionWarning)

EMPTY_BY_CROSS_VALIDATION = _notice(
    "empty_graph",
    "The graph is empty: with any edges, the model predicted held-out rows worse than with none. "
    "The columns are independent, or there are too few rows to tell.",
)


#: The remedies for a wide selection whose sweeps failed.
_IF_SWEEPS_FAIL = (
    "This happens with very few rows or nearly collinear columns. Keep fewer columns, such as "
    "those that vary most, or give a number for alpha (--alpha)."
)

RESTARTED_DENSE = _notice(
    "selection_failed",
    "The solver for wide tables failed in the first round of choosing the edges, so they were "
    f"chosen by the slower method for narrow ones. {_IF_SWEEPS_FAIL}",
)
NO_EDGES_CHOSEN = _notice(
    "selection_failed",
    "The graph is empty because no edges could be chosen: the solver for wide tables failed in "
    f"the first round, and the other method does not fit in memory. {_IF_SWEEPS_FAIL}",
)


def on_graph(problem: Problem, estimate: SupportEstimate, solution: Solution) -> list[Notice]:
    """The notices about a chosen graph: that its rounds failed, and what is odd about its size."""
    if estimate.failed_round == 1:
        return [NO_EDGES_CHOSEN]
    said = _on_size(problem, estimate, solution)
    if estimate.failed_round:
        text = (
            "The choice of edges did not settle: the solver failed in round "
            f"{estimate.failed_round}, so the edges are those of the round before, and some may be "
            f"wrong. {_IF_SWEEPS_FAIL}"
        )
        said.insert(0, _notice("selection_failed", text))
    return said


def _on_size(problem: Problem, estimate: SupportEstimate, solution: Solution) -> list[Notice]:
    """A notice if the graph is empty, largely due to chance, or dense."""
    tried, p, n = estimate.thresholds, problem.n_features, problem.n_samples
    n_edges, chance = solution.n_edges, tried.chance_among(solution.n_edges)
    if not n_edges and p > 1:
        visible = correlation_at(tried.z[tried.best], n)
        beyond = " beyond what the hidden factors explain" if solution.rank else ""
        notice = _notice(
            "empty_graph",
            f"The graph is empty: no pair of columns is more dependent{beyond} than chance would "
            f"make it. With {p:,} columns and an effective sample size of {n:,.0f}, partial "
            f"correlations below about {visible:.2g} cannot be seen. edge_tests() ranks all pairs.",
        )
        return [notice]
    if chance >= max(_DOUBTFUL_SHARE * n_edges, _DOUBTFUL_COUNT):
        notice = _notice(
            "faint_edges",
            f"Many edges are faint: about {chance:,.0f} of the {n_edges:,} may be due to chance, "
            "and real ones are missing. More rows would help; fdr=0.05 (--fdr) keeps the "
            "sure ones.",
        )
        return [notice]
    if p >= _DENSE_SIZE and n_edges > p * (p - 1) / 6:
        end = ", at the loosest threshold that is searched" if tried.best == 0 else ""
        hint = "" if solution.rank else " If they share hidden causes, try LatentGGM (--latent)."
        notice = _notice(
            "dense_graph",
            f"The graph is not sparse: {n_edges:,} of the {p * (p - 1) // 2:,} pairs of "
            f"columns are joined{end}.{hint}",
        )
        return [notice]
    return []


def on_rank(problem: Problem, rank: int) -> list[Notice]:
    """A notice if the chosen rank is the largest that is searched."""
    if not 0 < rank == largest_rank(problem) or rank == 1:
        return []
    notice = _notice(
        "largest_rank",
        f"The chosen rank, {rank}, is the largest that is searched for {problem.n_features:,} "
        f"columns and {problem.n_samples:,.0f} rows, so there may be more factors. "
        "Set rank (--rank) to try more.",
    )
    return [notice]


def smallest_alpha(alpha: float) -> Notice:
    """The notice that cross-validation chose the smallest penalty that is searched."""
    return _notice(
        "smallest_alpha",
        f"The chosen alpha, {alpha:.3g}, is the smallest that is searched: there are so many "
        "rows, or columns so nearly collinear, that prediction needs no penalty. The graph is "
        'not sparse; alpha="auto" aims at the right edges.',
    )
