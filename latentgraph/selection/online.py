"""``alpha="auto"`` for the online classes: the same rounds of selection, on REASON's iterate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices, support
from latentgraph.selection.column_order import in_given_order
from latentgraph.selection.rough_fit import RoughFit
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.reason.expansion import ERROR_LEFT
from latentgraph.solvers.reason.search import Budget, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch

#: Ordinary final solves take 1 to 20 epochs.
_PATIENCE = 50
#: Fewer columns have so few pairs that the threshold can follow the stream's own past choices.
#: Their rounds cost next to nothing, so each read begins them afresh.
_NARROW = 20


class ReasonFit(RoughFit):
    """A search that gives half of its budget to the rounds."""

    # On very few rows, a fit that answers each threshold in full makes it swing between an empty
    # graph and a full one. Sweeps lag behind by themselves.
    inertia = 0.5

    def __init__(self, problem: Problem, search: WorkingSetSearch, budget: Budget) -> None:
        super().__init__(problem, search.factors().shape[1])
        self._problem, self._search = problem, search
        # An epoch leaves a small part of its own gain, so this much ends a round.
        tol = self._negligible / ERROR_LEFT
        self._budget = Budget(tol, (search.n_steps + budget.last) // 2, budget.tick)

    @property
    def ran_out(self) -> bool:
        return self._search.n_steps >= self._budget.last

    @property
    def residual(self) -> np.ndarray:
        return self._search.unexplained(self._problem)

    @property
    def dual(self) -> np.ndarray:
        return self._search.point.covariance

    def advance(self, penalty: float | np.ndarray) -> np.ndarray:
        self._first_change = self._search.fit(self._problem, penalty, self._budget)
        return self._search.sparse()

    def parts(self) -> tuple[csr_array, np.ndarray]:
        point = self._search.point
        return point.pattern.compressed(point.values), self._search.factors()


@dataclass(frozen=True)
class CutShort(support.SupportEstimate):
    """A draft whose rounds ran out of steps, so that no solve of it counts as converged."""


def run_rounds(
    problem: Problem,
    search: WorkingSetSearch,
    penalty: np.ndarray,
    budget: Budget,
    *,
    warm: bool = False,
) -> support.SupportEstimate:
    """The shared rounds on this search, overwriting ``penalty``."""
    fit = ReasonFit(problem, search, budget)
    draft = support.run_rounds(problem, fit, penalty, warm=warm)
    if fit.ran_out:
        return CutShort(draft.edges, draft.scores, draft.thresholds, draft.sparse, draft.factors)
    return draft


def first_penalty(problem: Problem) -> np.ndarray:
    """The plain penalty from which the selection of a sparse graph starts."""
    return support.first_penalty(in_given_order(problem, latent=False))


def next_penalty(
    problem: Problem, search: WorkingSetSearch, last: float | np.ndarray
) -> np.ndarray:
    """The penalty of the stream's next step, from one round of selection.

    It admits only the entries that want to enter now. Against later rows the iterate is stale,
    and would call for others in vain.
    """
    if not (search.fitted or search.stuck):
        pattern = search.point.pattern
        return pattern.matrix(pattern.take(last), np.inf)
    penalty = np.full(problem.correlation.shape, np.inf)
    scores = support.PairScores(in_given_order(problem, latent=False))
    scores.reweight(problem.correlation, search.point.covariance, search.sparse(), penalty)
    return search.narrowed(problem, penalty)


def choose_edges(
    problem: Problem, search: Search, penalty: np.ndarray | None, budget: Budget
) -> Choice:
    """Run rounds until the graph has settled, and certify it.

    ``penalty`` is that of the stream's own rounds, if it has any.
    """
    searched = in_given_order(problem, latent=False)
    if not isinstance(search, WorkingSetSearch):
        search = WorkingSetSearch(search.options).take_over(problem, search)
    # A young stream has not yet had the rounds that a fit from nothing is allowed.
    warm = search.n_steps >= TUNING.max_rounds and problem.n_features >= _NARROW
    if warm and penalty is not None:
        draft = run_rounds(searched, search, penalty.copy(), budget, warm=True)
    else:
        draft = run_rounds(searched, search, support.first_penalty(searched), budget)
    return chosen(searched, draft, certified(searched, search, draft, None, budget))


def certified(
    searched: Problem,
    search: Search,
    draft: support.SupportEstimate,
    trace: np.ndarray | None,
    budget: Budget,
) -> Solution:
    """Solve under the draft's final penalty, or, if collinear columns stall that, a heavier one."""
    for least in support.LEAST_PENALTIES:
        penalty = support.final_penalty(searched, draft.with_penalties(1.0, least))
        patient = trace is not None or least == support.LEAST_PENALTIES[-1]
        last = budget.last if patient else min(budget.last, search.n_steps + _PATIENCE)
        solution = search.solve(searched, Penalties(penalty, trace), budget._replace(last=last))
        if solution.converged or last == budget.last:
            break
    return replace(solution, converged=False) if isinstance(draft, CutShort) else solution


def chosen(searched: Problem, draft: support.SupportEstimate, solution: Solution) -> Choice:
    """A draft's solution, with its alpha and its notices."""
    alpha = support.plain_alpha(searched, draft.thresholds.z[draft.thresholds.best])
    return Choice(solution, float(alpha), {}, tuple(notices.on_graph(searched, draft, solution)))
