"""The rounds of ``support.py`` and their final solve for thousands of columns, in little memory.

The rule is the same, but a round admits only the pairs that scored best in the round before. So
the penalties and the precision matrix are held for few pairs, and the only new p x p array is the
dual, in single precision.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.threads import map_slices
from latentgraph.problem import Problem, Solution
from latentgraph.selection import support
from latentgraph.selection.rough_fit import RoughFit, sweep_until_settled
from latentgraph.selection.support import PairScores, SupportEstimate
from latentgraph.selection.tuning import TUNING
from latentgraph.selection.z_scores import LEAST_PENALTY, ScoredPairs, Tile, score_pairs
from latentgraph.solvers.exact.block_ascent import PatternAscent
from latentgraph.solvers.pattern import Pattern


def is_wide(problem: Problem) -> bool:
    """Whether to use ``WideSearch``. Counts or weights for each pair would be p x p anyway."""
    alike = problem.pair_counts is None and problem.weights is None
    return alike and problem.n_features >= WIDE_SIZE


@dataclass(init=False)
class PatternPenalty:
    """The l1 penalties of some pairs, as a vector of their pattern. All others are forbidden."""

    pattern: Pattern
    values: np.ndarray

    def set(self, first: np.ndarray, second: np.ndarray, values: np.ndarray, size: int) -> None:
        """Allow only these pairs of ``size`` columns, with ``values`` as their penalties."""
        self.pattern = Pattern.of_pairs(first, second, size)
        self.values = self.pattern.vector(first, second, values)


class CandidateScores(PairScores):
    """The scorer under which only the edges and each column's best candidates may enter.

    The fit has those columns of the problem that ``order`` lists.
    """

    def __init__(self, problem: Problem, order: np.ndarray) -> None:
        super().__init__(problem)
        self._order = order

    def _score(
        self, residual: np.ndarray, dual: np.ndarray, sparse: np.ndarray | csr_array
    ) -> tuple[np.ndarray, ScoredPairs]:
        """The histograms of z-scores, and a list of the edges and the candidates."""
        order, least = self._order, TUNING.min_z_squared**0.5
        best = np.zeros((len(order), 4, TUNING.max_candidates))

        def gather(rows: slice) -> np.ndarray:
            out = np.empty((rows.stop - rows.start, rows.stop), dual.dtype)
            _take(residual, order[rows], order[: rows.stop], 1.0, out)
            return out

        def keep(tile: Tile) -> None:
            _keep_best(*tile[2:], tile.columns.start, least, best[tile.rows])

        histograms, edges = score_pairs(gather, dual, sparse, self._counts, self._weights, keep)
        second, slot = np.nonzero(best[:, 0])
        *statistics, first = best[second, :, slot].T
        candidates = first.astype(np.int64), second, np.zeros(len(first)), *statistics
        return histograms, ScoredPairs(*map(np.append, edges, candidates))

    def _write(self, penalty: PatternPenalty, pairs: ScoredPairs, values: np.ndarray) -> int:
        penalty.set(pairs.first, pairs.second, values, len(self._order))
        return 0


class WideSearch(RoughFit):
    """Chooses and solves a graph without factors, on the columns that ``order`` lists."""

    def __init__(self, problem: Problem, order: np.ndarray, tick: Callable[[], object]) -> None:
        super().__init__(problem, 0)
        self._problem, self._order, self._tick = problem, order, tick
        self._ascent: PatternAscent | None = None
        self._sparse = csr_array(eye_array(len(order)))

    def estimate(self) -> SupportEstimate:
        """Choose the edges. The first candidates are those of the empty graph."""
        scores, penalty = CandidateScores(self._problem, self._order), PatternPenalty()
        scores.reweight(self.residual, self.dual, self._sparse, penalty)
        penalty.values[:] = max(support.first_penalty_level(self._problem), LEAST_PENALTY)
        return support.run_rounds(self._problem, self, penalty, scores=scores)

    def solve_exactly(
        self, estimate: SupportEstimate, tol: float, max_iter: int
    ) -> Solution | None:
        """The optimum on the chosen support; None if the sweeps fail, or no round had succeeded.

        It goes on from the rounds if it can. Nearly collinear columns need a new start in double
        precision.
        """

        def solve(estimate: SupportEstimate, _is_last: bool = False) -> Solution | None:
            penalty = PatternPenalty()
            penalty.set(*estimate.edges, len(self._order))
            emp_cov = self._correlations(penalty.pattern)
            ascent = self._take_ascent(penalty, emp_cov, np.float64)
            return ascent.solve(emp_cov, penalty.values, tol, max_iter, self._tick)

        if estimate.failed_round == 1:
            return None
        return (self._ascent and solve(estimate)) or support.certified(estimate, solve)

    @property
    def residual(self) -> np.ndarray:
        return self._problem.correlation

    @property
    def dual(self) -> np.ndarray:
        return self._ascent.dual if self._ascent else np.eye(len(self._order), dtype=np.float32)

    def advance(self, penalty: PatternPenalty) -> csr_array | None:
        emp_cov = self._correlations(penalty.pattern)
        for _ in range(2):  # if the last round's dual cannot reach the new box, start inside it
            ascent = self._take_ascent(penalty, emp_cov, np.float32)
            feasible, self._first_change = sweep_until_settled(
                ascent, emp_cov, penalty.values, self._negligible
            )
            self._tick()
            if feasible:
                self._ascent, self._sparse = ascent, penalty.pattern.compressed(ascent.values)
                return self._sparse
            del ascent
        return None

    def parts(self) -> tuple[csr_array, np.ndarray]:
        return self._sparse, np.empty((len(self._order), 0))

    def _correlations(self, pattern: Pattern) -> np.ndarray:
        """The correlations on a pattern whose indices refer to the ordered columns."""
        return self.residual[self._order[pattern.rows], self._order[pattern.columns]]

    def _take_ascent(
        self, penalty: PatternPenalty, emp_cov: np.ndarray, dtype: type
    ) -> PatternAscent:
        """Hand over the last round's ascent, or else a new one with a dual of this ``dtype``.

        A new one starts from the correlations, shrunk as far as the penalties allow. No reference
        is kept, so an ascent that fails is freed before the next is made.
        """
        ascent, self._ascent, pattern, order = self._ascent, None, penalty.pattern, self._order
        if ascent:
            ascent.move_to(pattern)
            return ascent
        p, pairs = len(order), pattern.rows != pattern.columns
        share = 1 / (np.abs(emp_cov[pairs]) / penalty.values[pairs]).max(initial=1)
        dual: np.ndarray = np.empty((p, p), dtype)
        map_slices(lambda rows: _take(self.residual, order[rows], order, 1 - share, dual[rows]), p)
        np.fill_diagonal(dual, 1)
        return PatternAscent(dual, np.full(p, 1 / share), pattern)


@kernel
def _take(
    matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, factor: float, out: np.ndarray
) -> None:
    """Set ``out = factor * matrix[np.ix_(rows, columns)]``, without a temporary copy."""
    for a in range(len(rows)):
        row = matrix[rows[a]]
        for b in range(len(columns)):
            out[a, b] = factor * row[np.uint64(columns[b])]


@kernel
def _keep_best(
    z: np.ndarray,
    root_information: np.ndarray,
    freedom: np.ndarray,
    left: int,
    least: float,
    best: np.ndarray,
) -> None:
    """Let a tile's pairs with z-scores above ``least`` replace each row's weakest candidates.

    ``best[row, :, slot]`` holds a candidate's three statistics and its column.
    """
    for r in range(len(z)):
        row, slot, n_better = z[r], np.argmin(best[r, 0]), 0
        to_beat = np.float32(max(best[r, 0, slot], least))
        for j in range(len(row)):  # counting vectorises, and often finds none
            n_better += row[j] > to_beat
        for j in range(len(row) if n_better else 0):
            if row[j] > to_beat:
                best[r, 0, slot], best[r, 1, slot] = row[j], root_information[r, j]
                best[r, 2, slot], best[r, 3, slot] = freedom[r, j], left + j
                slot = np.argmin(best[r, 0])
                to_beat = np.float32(max(best[r, 0, slot], least))
