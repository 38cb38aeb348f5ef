"""Choosing the support, or set of edges, for one rank, by rounds of reweighted l1 penalties.

Each round moves the fit, gives every pair a z-score, chooses a threshold, and sets the penalties of
the next round. They fall to zero for clear edges, as a minimax concave penalty's slope does. A
plain l1 penalty would shrink every edge, and then add false ones to make up for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.sampling import correlation_at
from latentgraph.problem import Problem, Solution
from latentgraph.selection import z_scores
from latentgraph.selection.path import solve
from latentgraph.selection.rough_fit import RoughFit, SweepFit
from latentgraph.selection.threshold import Thresholds, compare_thresholds
from latentgraph.selection.tuning import TUNING
from latentgraph.selection.z_scores import LEAST_PENALTY, ScoredPairs, Tile
from latentgraph.solvers.duality_gap import as_rows
from latentgraph.solvers.elimination import compressed

#: From this many columns a sparse solve starts cold, which saves two dense matrices.
_COLD_SIZE = 1000
#: Warm rounds end when one moves this share of the sampling error, since new rows move it more.
_AT_REST = 0.25
#: In a plain penalty even an unpenalised pair has this weight, so that a cold start is feasible.
_MIN_WEIGHT = 0.01
#: The floors under the final penalties, which are tried in turn until a solve converges.
LEAST_PENALTIES = 0.0, 1e-4, 1e-3, 1e-2

Solved = TypeVar("Solved", Solution, Solution | None)


@dataclass(frozen=True)
class SupportEstimate:
    """An estimate of the support: the chosen edges, with rough values of the model.

    It holds no p x p array, so one can be kept for every rank.
    """

    #: The edges' two ends, and the penalty that each keeps in the final solve.
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]
    #: The edges' z-scores.
    scores: np.ndarray
    thresholds: Thresholds
    sparse: csr_array
    factors: np.ndarray
    #: The round, counted from 1, in which the solver failed and the selection stopped; 0 if none.
    failed_round: int = field(default=0, kw_only=True)

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def n_edges(self) -> int:
        return len(self.edges[0])

    def with_penalties(self, share: float, least: float) -> "SupportEstimate":
        """The same edges, with this share of their penalties, but no less than ``least``."""
        rows, columns, penalties = self.edges
        return replace(self, edges=(rows, columns, np.maximum(share * penalties, least)))

    def as_start(self) -> Solution:
        """The rough values, as a solver's starting point."""
        return Solution.unsolved(self.sparse.toarray(), self.factors)


class PairScores:
    """Every pair's z-score at one fit after another, and the penalties that follow from them.

    Each new threshold keeps the share ``inertia`` of the one before.
    """

    thresholds: Thresholds

    def __init__(self, problem: Problem, rank: int = 0, inertia: float = 0.0) -> None:
        self._inertia, self.threshold = inertia, 0.0
        p, self._n = problem.n_features, problem.n_samples
        self._counts = as_rows(self._n if problem.pair_counts is None else problem.pair_counts, p)
        if rank:  # each factor uses up a row, but a test needs three
            self._counts = np.maximum(self._counts - rank, np.minimum(self._counts, 3))
        self._weights = as_rows(1.0 if problem.weights is None else problem.weights, p)
        self._tiles: list[Tile] = []

    def reweight(
        self, residual: np.ndarray, dual: np.ndarray, sparse: np.ndarray | csr_array, penalty: Any
    ) -> bool:
        """Score the pairs, choose the threshold, and overwrite ``penalty`` for the next round.

        Returns whether nearly every pair is on the right side of the threshold already.
        """
        histograms, pairs = self._score(residual, dual, sparse)
        self._pairs, self.thresholds = pairs, compare_thresholds(histograms, self._n)
        best = self.thresholds.z[self.thresholds.best]
        self.threshold = best + self._inertia * ((self.threshold or best) - best)
        thresholds = self.threshold * _entries(self._weights, pairs)
        misplaced = np.count_nonzero((pairs.values != 0) != (pairs.z >= thresholds))
        misplaced += self._write(penalty, pairs, z_scores.mcp_penalty(pairs, thresholds))
        return bool(misplaced <= TUNING.unsettled_share * histograms[1].sum())

    def chosen_edges(self) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """The ``edges`` and ``scores`` of the last fit's edges that pass the threshold."""
        pairs, weights = self._pairs, _entries(self._weights, self._pairs)
        kept = (pairs.values != 0) & (weights > 0) & (pairs.z >= self.threshold * weights)
        edges = pairs.subset(kept)
        penalties = z_scores.final_edge_penalty(edges, _entries(self._counts, edges), weights[kept])
        return (edges.first, edges.second, penalties), edges.z

    def _score(
        self, residual: np.ndarray, dual: np.ndarray, sparse: np.ndarray | csr_array
    ) -> tuple[np.ndarray, ScoredPairs]:
        """The histograms of z-scores and a list of the edges. The other pairs are kept as tiles."""
        return z_scores.score_pairs(
            residual.__getitem__, dual, sparse, self._counts, self._weights, self._tiles.append
        )

    def _write(self, penalty: Any, pairs: ScoredPairs, values: np.ndarray) -> int:
        """Store the listed pairs' penalties and all others'; count the others that should enter."""
        penalty[pairs.first, pairs.second] = penalty[pairs.second, pairs.first] = values
        entering = 0
        while self._tiles:
            rows, columns, z, root_information, freedom = self._tiles.pop()
            corner = rows.start, columns.start
            entering += z_scores.write_admission_penalties(
                z, root_information, freedom, *corner, self.threshold, self._weights, penalty
            )
        return entering


def _entries(matrix: np.ndarray, pairs: ScoredPairs) -> np.ndarray:
    """These pairs' entries of a symmetric matrix that may be a single row for all."""
    return matrix[pairs.first, pairs.second] if len(matrix) > 1 else matrix[0][pairs.second]


def run_rounds(
    problem: Problem,
    state: RoughFit,
    penalty: Any,
    first: np.ndarray | None = None,
    warm: bool = False,
    scores: PairScores | None = None,
) -> SupportEstimate:
    """Run rounds of selection until the support settles, for dense, wide and online fits alike.

    Parameters
    ----------
    state : RoughFit
        The fit that follows the penalties. If it fails, the last round's edges stand.
    penalty : ndarray of shape (p, p)
        The first round's penalty, which is overwritten. It may have any other form that ``state``
        and ``scores`` agree on.
    first : ndarray of shape (p, p), optional
        The sparse part of a state that is ready to be scored without being moved.
    warm : bool, default=False
        Whether the state has had rounds on nearly the same rows, so that one may be enough.
    scores : PairScores, optional
        The scorer, if it is not the one under which every pair may enter in every round.
    """
    scores, failed_round = scores or PairScores(problem, state.rank, state.inertia), 0
    for done in range(1, TUNING.max_rounds + 1):
        sparse, first = state.advance(penalty) if first is None else first, None
        if sparse is None:
            failed_round = done
            break
        settled = scores.reweight(state.residual, state.dual, sparse, penalty) and state.steady()
        del sparse  # or two copies would be alive during the next round
        enough = done >= TUNING.min_rounds
        if warm and (settled or (done > 1 and (enough or state.steady(_AT_REST)))):
            break
        if settled and enough:
            break
    sparse, factors = state.parts()
    chosen = scores.chosen_edges()
    return SupportEstimate(
        *chosen, scores.thresholds, compressed(sparse), factors, failed_round=failed_round
    )


def certified(
    estimate: SupportEstimate,
    solve_estimate: Callable[[SupportEstimate, bool], Solved],
    give_up: Callable[[], bool] = lambda: False,
) -> Solved:
    """Solve on the chosen support, under ever heavier penalties until a solve converges.

    The lightest penalties can stall a solver on collinear columns. ``solve_estimate`` is also told
    whether the attempt is the last, and ``give_up`` is asked after each one that fails.
    """
    for floor in LEAST_PENALTIES:
        solution = solve_estimate(estimate.with_penalties(1.0, floor), floor == LEAST_PENALTIES[-1])
        if (solution is not None and solution.converged) or give_up():
            break
    return solution


def estimate_support(problem: Problem, rank: int, start: Solution | None = None) -> SupportEstimate:
    """Choose the edges beside ``rank`` factors, from ``start`` or else from ``convex_start``.

    With factors, the result has been through ``refit``.
    """
    p, n = problem.n_features, problem.n_samples
    if not rank:
        penalty = first_penalty(problem)
        return run_rounds(problem, SweepFit(problem, penalty, 0, None), penalty)
    start = start or convex_start(problem, rank)
    level = max(first_penalty_level(problem), TUNING.initial_penalty_factor * noise_level(problem))
    penalty = plain_penalty(problem, level, 1 / np.sqrt(start.sparse.diagonal()))
    estimate = run_rounds(problem, SweepFit(problem, penalty, rank, start), penalty)
    # Edges and loadings can offset each other, and the rounds then converge slowly. With many rows
    # the error left is significant, so solve exactly, and choose again if that moved the fit much.
    while True:
        rough, estimate = estimate.sparse, refit(problem, estimate)
        change, scale = (estimate.sparse - rough).tocoo(), np.sqrt(rough.diagonal())
        deviance = n * ((change.data / (scale[change.row] * scale[change.col])) ** 2).sum()
        if deviance < TUNING.refit_deviance * p:
            return estimate
        state = SweepFit(problem, penalty, rank, estimate.as_start())
        before, estimate = (
            estimate,
            run_rounds(problem, state, penalty, first=estimate.sparse.toarray()),
        )
        if estimate.n_edges >= TUNING.kept_share * before.n_edges:
            return refit(problem, estimate)


def convex_start(problem: Problem, max_rank: int) -> Solution:
    """A rough fit of the convex latent model, from which the rounds for a fixed rank start.

    A fixed rank has local optima in which a factor imitates a hub, or edges imitate a factor. The
    trace penalty tells the two apart, by how widely a pattern is spread over the columns.
    """
    p, level = problem.n_features, noise_level(problem)
    state = SweepFit(problem, np.full((1, p), level), max_rank, None)
    edgeless = state.parts()
    for _ in range(TUNING.convex_rounds):
        penalty, trace = convex_penalties(problem, level, state.parts()[0].diagonal())
        state.set_trace_penalty(trace)
        # With more neighbours than rows, chance explains the columns and the fit diverges.
        if np.count_nonzero(state.advance(penalty)) - p > p * problem.n_samples:
            return Solution.unsolved(*edgeless)
    return Solution.unsolved(*state.parts())


def solve_on_support(
    problem: Problem, estimate: SupportEstimate, mu: float | None, tol: float, max_iter: int
) -> Solution:
    """The optimum under ``final_penalty``, with its duality gap."""
    rank, penalty = estimate.rank, final_penalty(problem, estimate)
    start = estimate.as_start() if rank or problem.n_features < _COLD_SIZE else None
    return solve(problem, penalty, rank=rank, mu=mu, tol=tol, max_iter=max_iter, start=start)


def refit(problem: Problem, estimate: SupportEstimate) -> SupportEstimate:
    """The same edges, with values that are accurate enough to compare likelihoods."""
    tol = TUNING.refit_tolerance * problem.n_features / problem.n_samples
    fit = solve_on_support(problem, estimate, None, tol, TUNING.refit_steps)
    return replace(estimate, sparse=compressed(fit.sparse), factors=fit.factors)


def first_penalty_level(problem: Problem) -> float:
    """The first round's penalty on correlations: strict, so that the first sweeps are cheap."""
    square = max(TUNING.min_z_squared, TUNING.first_z_squared * np.log(problem.n_features))
    return float(correlation_at(square**0.5, problem.n_samples))


def noise_level(problem: Problem) -> float:
    """A penalty of the size of sampling error, but not so light that the sweeps become slow."""
    noise = correlation_at(np.sqrt(np.log(problem.n_features)), problem.n_samples)
    return max(float(noise), TUNING.min_noise_level)


def plain_penalty(problem: Problem, level: float, deviations: np.ndarray) -> np.ndarray:
    """Each entry's l1 penalty, for a ``level`` on correlations and these standard deviations."""
    penalty = np.outer(level * deviations, deviations)
    np.maximum(penalty, LEAST_PENALTY, out=penalty)
    if problem.weights is not None:
        penalty *= np.maximum(problem.weights, _MIN_WEIGHT)
    return penalty


def first_penalty(problem: Problem) -> np.ndarray:
    """Each entry's penalty in the first round, for a graph without factors."""
    return plain_penalty(
        problem, first_penalty_level(problem), np.sqrt(problem.correlation.diagonal())
    )


def convex_penalties(
    problem: Problem, level: float, diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The l1 and the trace penalty that tell edges from factors, at a sparse part's diagonal."""
    deviations, mu = 1 / np.sqrt(diagonal), TUNING.trace_ratio * np.sqrt(len(diagonal)) * level
    return plain_penalty(problem, level, deviations), mu * deviations**2


def final_penalty(problem: Problem, estimate: SupportEstimate) -> np.ndarray:
    """The penalty of the final solve: light on the chosen edges, and infinite on all others."""
    rows, columns, light = estimate.edges
    penalty = np.full(problem.correlation.shape, np.inf)
    penalty[rows, columns] = penalty[columns, rows] = light
    if problem.weights is not None:
        penalty[problem.weights == 0] = 0.0
    return penalty


def plain_alpha(problem: Problem, z: float | np.ndarray) -> np.ndarray:
    """The ``alpha`` at which two otherwise isolated columns with this z-score just get an edge."""
    scale = 1.0 if problem.units is None else np.exp(2 * np.log(problem.units).mean())
    return scale * correlation_at(z, problem.n_samples)
