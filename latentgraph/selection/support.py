"""Finding the graph for one rank: sweep, score every pair, move the threshold, reweight, repeat.

The penalties fade out for clear edges, as a minimax concave penalty's do. A plain l1 penalty
shrinks every edge, and then adds false ones to make up for it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.sampling import correlation_at
from latentgraph.problem import Problem, Solution
from latentgraph.selection import z_scores
from latentgraph.selection.path import solve
from latentgraph.selection.rough_fit import Iterate
from latentgraph.selection.threshold import Thresholds, compare_thresholds
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.duality_gap import as_rows

#: From this many columns a sparse solve starts cold, which saves two dense matrices.
_COLD_SIZE = 1000


@dataclass(frozen=True)
class Draft:
    """A chosen graph with rough values, small enough to keep one for every rank."""

    #: The edges' two ends, and the penalty that each keeps in the final solve.
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]
    #: The edges' z-scores.
    scores: np.ndarray
    thresholds: Thresholds
    sparse: csr_array
    factors: np.ndarray

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def n_edges(self) -> int:
        return len(self.edges[0])

    def repenalised(self, share: float, least: float) -> "Draft":
        """The same edges, with this share of their penalties, but no less than ``least``."""
        rows, columns, light = self.edges
        return replace(self, edges=(rows, columns, np.maximum(share * light, least)))

    def as_start(self) -> Solution:
        return Solution(self.sparse.toarray(), self.factors, np.inf, np.inf, 0, False)


def draft_graph(problem: Problem, rank: int, start: Solution | None = None) -> Draft:
    """Choose the edges beside ``rank`` factors.

    ``start`` is what ``separate`` gives. A draft with factors comes back refitted.
    """
    p, n = problem.n_features, problem.n_samples
    # The first penalty is plain, and strict enough that the first sweeps are cheap.
    level = float(
        correlation_at(max(TUNING.loosest_square, TUNING.first_level * np.log(p)) ** 0.5, n)
    )
    if not rank:
        penalty = _plain(problem, level, np.ones(p))
        return _reweighted(problem, Iterate(problem, penalty, 0, None), penalty)
    start = start or separate(problem, rank)
    scale = 1 / np.sqrt(start.sparse.diagonal())
    hot = TUNING.heat * _rough_level(problem)
    penalty = _plain(problem, max(level, hot), scale)
    draft = _reweighted(problem, Iterate(problem, penalty, rank, start), penalty, hot * n**0.5)
    # Edges and loadings can trade along valleys that single rounds only creep down. With many rows
    # the error left is significant, so jump to the floor with an exact solve, and judge again.
    for _ in range(TUNING.most_refits):
        rough, draft = draft.sparse, refit(problem, draft)
        change, scale = (draft.sparse - rough).tocoo(), np.sqrt(rough.diagonal())
        if (
            n * ((change.data / (scale[change.row] * scale[change.col])) ** 2).sum()
            < TUNING.refit_deviance * p
        ):
            return draft
        state = Iterate(problem, penalty, rank, draft.as_start())
        before, draft = draft, _reweighted(problem, state, penalty, first=draft.sparse.toarray())
        if draft.n_edges > TUNING.kept_share * before.n_edges:
            break
    return refit(problem, draft)


def separate(problem: Problem, most: int) -> Solution:
    """A rough fit of the convex model, with at most so many factors, for drafts to start from.

    A fixed rank has local optima in which a factor imitates a hub, or edges imitate a factor. The
    trace penalty tells the two apart, by how widely a pattern is spread over the columns.
    """
    p, level = problem.n_features, _rough_level(problem)
    mu = TUNING.trace_ratio * np.sqrt(p) * level
    state = Iterate(problem, np.full((1, p), level), most, None)
    for _ in range(TUNING.separating_rounds):
        scale = 1 / np.sqrt(state.parts()[0].diagonal())
        state.set_trace_penalty(mu * scale**2)
        state.advance(_plain(problem, level, scale))
    return Solution(*state.parts(), np.inf, np.inf, 0, False)


def finish(problem: Problem, draft: Draft, mu: float | None, tol: float, max_iter: int) -> Solution:
    """The certified optimum with the draft's edges lightly penalised, and all others forbidden."""
    rows, columns, light = draft.edges
    penalty = np.full(problem.correlation.shape, np.inf)
    penalty[rows, columns] = penalty[columns, rows] = light
    if problem.weights is not None:
        penalty[problem.weights == 0] = 0.0
    rank = draft.rank
    start = draft.as_start() if rank or problem.n_features < _COLD_SIZE else None
    return solve(problem, penalty, rank=rank, mu=mu, tol=tol, max_iter=max_iter, start=start)


def refit(problem: Problem, draft: Draft) -> Draft:
    """The same edges, with values good enough to compare likelihoods by."""
    tol = TUNING.deviance_slack * problem.n_features / problem.n_samples
    fit = finish(problem, draft, None, tol, TUNING.refit_steps)
    return replace(draft, sparse=csr_array(fit.sparse), factors=fit.factors)


def _reweighted(
    problem: Problem,
    state: Iterate,
    penalty: np.ndarray,
    least: float = 0.0,
    first: np.ndarray | None = None,
) -> Draft:
    """Run the rounds, overwriting ``penalty``.

    The threshold is held at ``least`` or above while that cools. ``first`` is the sparse part of a
    state that is ready to be judged without a sweep.
    """
    p, n = problem.n_features, problem.n_samples
    counts = as_rows(n if problem.pair_counts is None else problem.pair_counts, p)
    weights = as_rows(1.0 if problem.weights is None else problem.weights, p)
    table, done = np.empty((p, p), np.float32), 0
    while True:
        sparse, first = state.advance(penalty) if first is None else first, None
        degrees = z_scores.conditional_variances(state.dual, sparse, table, TUNING.most_neighbours)
        histograms = z_scores.score_pairs(
            state.residual, state.dual, sparse, counts, weights, degrees, table
        )
        thresholds = compare_thresholds(histograms, n)
        threshold = thresholds.z[thresholds.best]
        misplaced = z_scores.reweight(
            table, sparse, counts, weights, degrees, max(threshold, least), TUNING.fade, penalty
        )
        done, least = done + (least <= threshold), least * TUNING.cooling
        settled = misplaced <= TUNING.unsettled_share * histograms[1].sum() and state.steady()
        if done >= (TUNING.fewest_rounds if settled else TUNING.most_rounds):
            break
        del sparse  # or two copies would be alive during the next round
    edges = z_scores.settle(table, sparse, counts, weights, threshold, TUNING.shrinkage)
    del sparse
    sparse, factors = state.parts()
    return Draft(edges, table[edges[:2]], thresholds, csr_array(sparse), factors)


def _plain(problem: Problem, level: float, scale: np.ndarray) -> np.ndarray:
    """An l1 penalty for columns with these residual deviations. Even a free edge gets a little."""
    penalty = np.maximum(np.outer(level * scale, scale), z_scores.LEAST_PENALTY)
    if problem.weights is not None:
        penalty *= np.maximum(problem.weights, 0.01)
    return penalty


def _rough_level(problem: Problem) -> float:
    """A penalty on partial correlations: the noise's size, unless that makes the sweeps creep."""
    noise = correlation_at(np.sqrt(np.log(problem.n_features)), problem.n_samples)
    return max(float(noise), TUNING.least_level)
