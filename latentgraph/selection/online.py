"""``alpha="auto"`` for ``OnlineSparseGGM``: the rounds of selection, on REASON 1's iterate."""

from dataclasses import replace
from typing import Any

import numpy as np

from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices, support, z_scores
from latentgraph.selection.column_order import in_given_order
from latentgraph.selection.rough_fit import RoughFit
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.reason.search import Budget, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch

#: A final solve that has taken this many steps is tried again under heavier penalties.
_PATIENCE = 50
#: With fewer columns there are so few pairs that the threshold can follow the stream's own past
#: choices. Their rounds cost next to nothing, so each refresh begins them afresh.
_MIN_WARM_SIZE = 20


class ReasonFit(RoughFit):
    """REASON 1 as the solver in the rounds of selection, with half of a refresh's steps."""

    # On very few rows, a fit that answers each threshold in full makes it swing between an empty
    # graph and a full one. The exact classes' sweeps lag behind by themselves.
    inertia = 0.5

    def __init__(self, problem: Problem, search: WorkingSetSearch, budget: Budget) -> None:
        super().__init__(problem, 0)
        self._problem, self._search = problem, search
        self._budget = Budget(self._negligible, (search.n_steps + budget.last) // 2, budget.tick)

    @property
    def cut_short(self) -> bool:
        """Whether the rounds used up their steps, or scored a last fit that had not converged."""
        return self._search.n_steps >= self._budget.last or not self._search.converged

    @property
    def residual(self) -> np.ndarray:
        return self._problem.correlation

    @property
    def dual(self) -> np.ndarray:
        return self._search.point.covariance

    def advance(self, penalty: np.ndarray) -> np.ndarray:
        self._first_change = self._search.fit_roughly(self._problem, penalty, self._budget)
        return self._search.point.matrix

    def parts(self) -> tuple[Any, np.ndarray]:
        point = self._search.point
        return point.pattern.compressed(point.values), np.empty((self._problem.n_features, 0))


class StreamScores(support.PairScores):
    """The scorer of pairs for a stream that resumes selection, in fewer rounds than a batch fit.

    An edge that has fallen below the threshold gets the penalty of an absent pair, in the rounds
    and in the final solve, so it stays only if it passes the threshold again. In a batch fit its
    penalty rises over many rounds, and it is forbidden after the last. After only a few rounds
    that could lose a strong dependence, since edges to nearly collinear columns hide each other
    from the z-scores.
    """

    def chosen_edges(self) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """All edges of the last fit, with light penalties on those that pass the threshold."""
        edges = self._pairs
        thresholds = self._thresholds_at(edges.first, edges.second)
        penalties = z_scores.admission_penalty(thresholds, edges.root_information, edges.freedom)
        penalties[(thresholds > 0) & (edges.z >= thresholds)] = super().chosen_edges()[0][2]
        return (edges.first, edges.second, penalties), edges.z

    def _write(self, penalty: np.ndarray, pairs: z_scores.ScoredPairs, values: np.ndarray) -> int:
        """Allow only the edges and the pairs that pass the threshold now, and count the latter.

        Against later rows the iterate is stale, and would call for other pairs in vain.
        """
        thresholds = self._thresholds_at(pairs.first, pairs.second)
        unfaded = z_scores.admission_penalty(thresholds, pairs.root_information, pairs.freedom)
        values = np.where(pairs.z >= thresholds, values, unfaded)
        penalty.fill(np.inf)
        penalty[pairs.first, pairs.second] = penalty[pairs.second, pairs.first] = values
        entering = 0
        while self._tiles:
            rows, columns, z, root_information, freedom = self._tiles.pop()
            weights = self._weights[rows if len(self._weights) > 1 else slice(1), columns]
            found = np.flatnonzero(z >= (self.threshold * weights).astype(z.dtype))
            first, second = rows.start + found // z.shape[1], columns.start + found % z.shape[1]
            statistics = root_information.take(found), freedom.take(found)
            values = z_scores.admission_penalty(self._thresholds_at(first, second), *statistics)
            penalty[first, second] = penalty[second, first] = values
            entering += len(found)
        return entering

    def _thresholds_at(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """These pairs' thresholds, which ``penalty_weights`` multiply."""
        return self.threshold * self._weights[first % len(self._weights), second]


def first_penalty(problem: Problem) -> np.ndarray:
    """The plain penalty from which the selection of a sparse graph starts."""
    return support.first_penalty(in_given_order(problem, latent=False))


def next_penalty(
    problem: Problem, search: WorkingSetSearch, last: float | np.ndarray
) -> np.ndarray:
    """Take the rounds of selection that follow a scheduled step. Returns the next step's penalty.

    One round is enough while the graph stays the same. A fit that did not converge is not scored,
    because its gradients would pass for evidence of more edges.
    """
    penalty = np.full(problem.correlation.shape, last)
    scores = StreamScores(in_given_order(problem, latent=False), inertia=ReasonFit.inertia)
    for done in range(TUNING.min_rounds):
        if done:
            search.follow(problem, penalty)
        point = search.point
        if search.converged and scores.reweight(
            problem.correlation, point.covariance, point.matrix, penalty
        ):
            break
    return penalty


def choose_edges(
    problem: Problem, search: Search, penalty: np.ndarray | None, budget: Budget
) -> Choice:
    """Run rounds of selection until the graph has settled, and solve on its edges.

    ``penalty`` is the one that the stream's own rounds have reached, if it has had any.
    """
    if not isinstance(search, WorkingSetSearch):
        search = WorkingSetSearch(search.options).take_over(problem, search)
    problem = in_given_order(problem, latent=False)
    fit = ReasonFit(problem, search, budget)
    # A young stream has not yet had as many rounds as a batch fit is allowed.
    young = search.n_steps < TUNING.max_rounds
    narrow = problem.n_features < _MIN_WARM_SIZE
    if penalty is None or young or narrow:
        plain = support.first_penalty(problem)
        for _ in range(TUNING.min_rounds if narrow and penalty is not None else 0):
            fit.advance(plain)  # to leave no trace of the stream's own choices
        estimate = support.run_rounds(problem, fit, plain)
    else:
        scores = StreamScores(problem, inertia=fit.inertia)
        estimate = support.run_rounds(problem, fit, penalty.copy(), warm=True, scores=scores)
    cut_short = fit.cut_short

    def solve(estimate: support.SupportEstimate, is_last: bool) -> Solution:
        last = budget.last if is_last else min(budget.last, search.n_steps + _PATIENCE)
        penalties = Penalties(support.final_penalty(problem, estimate))
        return search.solve(problem, penalties, budget._replace(last=last))

    solution = support.certified(estimate, solve, give_up=lambda: search.n_steps >= budget.last)
    if cut_short:
        solution = replace(solution, converged=False)
    alpha = support.plain_alpha(problem, estimate.thresholds.z[estimate.thresholds.best])
    return Choice(solution, float(alpha), {}, tuple(notices.on_graph(problem, estimate, solution)))
