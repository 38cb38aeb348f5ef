"""Finding the graph for one rank: sweep, score every pair, move the threshold, reweight, repeat.

The penalties fade out for clear edges, as a minimax concave penalty's do. A plain l1 penalty
shrinks every edge, and then adds false ones to make up for it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from latentgraph.selection import pairs
from latentgraph.selection.iterate import Iterate
from latentgraph.selection.path import solve
from latentgraph.selection.threshold import Thresholds, compare_thresholds
from latentgraph.solvers.certificate import as_rows
from latentgraph.solvers.problem import Problem, Solution

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12
#: The convex start: its rounds, its least penalty, and its trace penalty over that and root p.
_SEPARATING_ROUNDS, _LEAST_LEVEL, _TRACE_RATIO = 6, 0.04, 1.75
#: With factors the threshold starts high and falls by this ratio, lest edges fit a passing error.
_COOLING = 0.75
#: A draft is settled when this share of its edges, or less, is on the wrong side of the threshold.
_UNSETTLED_SHARE = 0.02


@dataclass(frozen=True)
class Draft:
    """A chosen graph with rough values, small enough to keep one for every rank."""

    #: The edges' two ends, and the penalty that each keeps in the final solve.
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]
    thresholds: Thresholds
    sparse: csr_array
    factors: np.ndarray

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def n_edges(self) -> int:
        return len(self.edges[0])

    def as_start(self) -> Solution:
        return Solution(self.sparse.toarray(), self.factors, np.inf, np.inf, 0, False)


def draft_graph(
    problem: Problem, rank: int | None, *, mu: np.ndarray | None = None, start: Solution | None = None
) -> Draft:
    """Choose the edges, beside ``rank`` factors or as many as the trace penalty ``mu`` admits."""
    p, n = problem.n_features, problem.n_samples
    counts = as_rows(n if problem.pair_counts is None else problem.pair_counts, p)
    weights = as_rows(1.0 if problem.weights is None else problem.weights, p)
    if rank and start is None:
        start = separate(problem, rank)
    # The first penalty is plain, and strict enough that the first sweeps are cheap.
    least = 0.0 if rank == 0 else 1.5 * _rough_level(problem) * np.sqrt(n)
    level = max(least / np.sqrt(n), np.sqrt(-np.expm1(-max(4, 1.5 * np.log(p)) / n)))
    scale = np.ones(p) if start is None or rank == 0 else 1 / np.sqrt(start.sparse.diagonal())
    penalty = np.maximum(np.outer(level * scale, scale), pairs.LEAST_PENALTY)
    if problem.weights is not None:
        penalty *= np.maximum(weights, 0.01)
    state = Iterate(problem, penalty, rank, mu, start)
    table, done = np.empty((p, p), np.float32), 0
    while done < _MOST_ROUNDS:
        sparse = state.advance(penalty)
        degrees = pairs.conditional_variances(state.dual, sparse, table)
        graph = sparse, counts, weights
        histograms = pairs.score_pairs(state.residual, state.dual, *graph, degrees, table)
        thresholds = compare_thresholds(histograms, n)
        threshold = thresholds.z[thresholds.best]
        misplaced = pairs.reweight(table, *graph, degrees, max(threshold, least), penalty)
        done += least <= threshold
        least *= _COOLING
        settled = misplaced <= _UNSETTLED_SHARE * histograms[1].sum() and state.steady()
        if settled and done >= _FEWEST_ROUNDS:
            break
    edges = pairs.settle(table, *graph, threshold)
    sparse, factors = state.parts()
    return Draft(edges, thresholds, csr_array(sparse), factors)


def separate(problem: Problem, most: int) -> Solution:
    """A rough fit of the convex model, with at most so many factors, for drafts to start from.

    A fixed rank has local optima in which a factor imitates a hub, or edges imitate a factor. The
    trace penalty tells the two apart, by how widely a pattern is spread over the columns.
    """
    p = problem.n_features
    level = _rough_level(problem)
    mu = _TRACE_RATIO * np.sqrt(p) * level
    state = Iterate(problem, np.full((1, p), level), most, np.full(p, mu), None)
    for _ in range(_SEPARATING_ROUNDS):
        scale = 1 / np.sqrt(state.parts()[0].diagonal())
        penalty = np.maximum(np.outer(level * scale, scale), pairs.LEAST_PENALTY)
        if problem.weights is not None:
            penalty *= np.maximum(problem.weights, 0.01)
        state.set_trace_penalty(mu * scale**2)
        state.advance(penalty)
    return Solution(*state.parts(), np.inf, np.inf, 0, False)


def _rough_level(problem: Problem) -> float:
    """A penalty on partial correlations: the noise's size, unless that makes the sweeps creep."""
    noise = np.sqrt(-np.expm1(-np.log(problem.n_features) / problem.n_samples))
    return max(float(noise), _LEAST_LEVEL)


def finish(problem: Problem, draft: Draft, mu: float | None, tol: float, max_iter: int) -> Solution:
    """The certified optimum with the draft's edges lightly penalised, and all others forbidden."""
    rows, columns, light = draft.edges
    penalty = np.full(problem.correlation.shape, np.inf)
    penalty[rows, columns] = penalty[columns, rows] = light
    if problem.weights is not None:
        penalty[problem.weights == 0] = 0.0
    rank, start = draft.rank, draft.as_start()
    return solve(problem, penalty, rank=rank, mu=mu, tol=tol, max_iter=max_iter, start=start)


