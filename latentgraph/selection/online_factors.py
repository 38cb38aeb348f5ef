"""The factors of the online latent class: the exact class's search decides, and REASON fits.

That search takes long, so its decision stands until the evidence has changed enough to alter it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import less_outer
from latentgraph._utils.notices import Notice
from latentgraph._utils.schema import Schema
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import criteria, notices, support
from latentgraph.selection.column_order import Arrangement, in_given_order
from latentgraph.selection.held_factors import HeldDraft
from latentgraph.selection.online import ReasonFit, certified, choose_edges, chosen, run_rounds
from latentgraph.selection.rough_fit import ridged
from latentgraph.selection.scales import held_fit
from latentgraph.selection.search import ranking_of
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, spectrum
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch, with_loadings
from latentgraph.solvers.reason.search import Budget, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch

#: A decision lapses when the correlations have moved by this share of their sampling variance.
#: They move by all of it in one half-life, or while the rows double.
_LAPSE_IF_CLEAR, _LAPSE_IF_CLOSE = 1.0, 0.05
#: A rank is clear when the weakest factor gains this many times its charge, and the next at most
#: this share of it. Noise alone gains about a quarter.
_CLEAR_GAIN, _CLEAR_SPARE = 3.0, 0.5


@dataclass(frozen=True)
class Decision:
    """What the search chose, and the evidence that it had."""

    rank: int
    #: Whether the loadings are to stay those of the shrunken fit.
    held: bool
    #: The chosen draft's sparse part. Its best factors show where to look for them in later rows.
    sparse: np.ndarray
    #: Where the subspace iteration for those starts.
    vectors: np.ndarray
    correlation: np.ndarray
    n_samples: float
    clear: bool
    notices: tuple[Notice, ...] = ()

    @classmethod
    def make(
        cls, problem: Problem, rank: int | None, mu: float | None, tick: Callable[[], object]
    ) -> "Decision":
        arrangement = Arrangement(problem, latent=True)
        ranking = ranking_of(arrangement.problem, rank, mu, tick)
        best, said = ranking.best, []
        if rank is None and mu is None:
            said = notices.on_rank(arrangement.problem, best.rank) + ranking.notices
        sparse = arrangement.restore(best.as_start()).sparse
        found = _best_factors(problem.correlation, sparse, best.rank + 1, None)
        held = isinstance(best, HeldDraft)
        clear = _is_clear(problem, found, best.rank) and not (held or ranking.close)
        return cls(
            *(best.rank, held, sparse, found.vectors),
            *(problem.correlation, problem.n_samples, clear),
            notices=tuple(said),
        )

    def stands(self, problem: Problem) -> bool:
        """Whether the search would most likely choose the same again."""
        n, p = problem.n_samples, problem.n_features
        moved = n * np.sum((problem.correlation - self.correlation) ** 2) / max(p * (p - 1), 1)
        news = max(moved, abs(np.log2(n / self.n_samples)))
        if news <= _LAPSE_IF_CLOSE:
            return True
        if news > _LAPSE_IF_CLEAR or not self.clear:
            return False
        found = _best_factors(problem.correlation, self.sparse, self.rank + 1, self.vectors)
        return _is_clear(problem, found, self.rank)

    def loadings(self, problem: Problem) -> np.ndarray:
        """Those of the chosen factors, on these rows."""
        if not self.held:
            return _best_factors(_shifted(problem), self.sparse, self.rank, self.vectors).loadings
        arrangement = Arrangement(problem, latent=True)
        arranged = held_fit(arrangement.problem, self.rank).loadings
        loadings = np.zeros((problem.n_features, arranged.shape[1]))
        loadings[arrangement.order] = arranged
        return loadings

    def freed(self, problem: Problem, start: Search) -> WorkingSetSearch:
        """A search that carries on from another, with the factors unshrunk and free to move."""
        if not self.rank:
            return _without_factors(problem, start)
        search = FixedRankSearch(start.options, self.rank, _shifted(problem), self.vectors)
        return search.take_over(problem, start)


DECISION = Schema(
    Decision, "rank", "held", "sparse", "vectors", "correlation", "n_samples", "clear"
)


def convex_penalties(problem: Problem, stream: Search) -> Penalties:
    """Those by which the stream tells edges from factors. They fall as rows arrive."""
    searched = in_given_order(problem, latent=False)
    level = support.first_level(searched)
    return Penalties(*support.convex_penalties(searched, level, stream.diagonal()))


def solve_as_decided(
    problem: Problem,
    stream: Search,
    decision: Decision,
    penalty: float | np.ndarray,
    budget: Budget,
) -> Solution:
    """Solve for a given penalty, first with the loadings held: a fixed rank has several optima."""
    search = _without_factors(problem, stream)
    if decision.rank:
        ReasonFit(_left(problem, decision.loadings(problem)), search, budget).advance(penalty)
        search = decision.freed(problem, search)
    return search.solve(problem, Penalties(penalty), budget)


def choose_as_decided(
    problem: Problem, stream: Search, decision: Decision, trace: np.ndarray | None, budget: Budget
) -> Choice:
    """Choose the edges with the loadings held, and then free. ``trace`` shrinks them at the end."""
    if not decision.rank and trace is None:
        return choose_edges(problem, stream, None, budget)
    searched, search = in_given_order(problem, latent=True), _without_factors(problem, stream)
    rough = searched if decision.held else replace(searched, correlation=ridged(searched))
    loadings = decision.loadings(problem if decision.held else rough)
    left = _left(rough, loadings)
    penalty = support.first_penalty(left)
    draft = run_rounds(left, search, penalty, budget)
    if decision.held:
        solution = certified(left, search, draft, None, budget)
        return chosen(searched, draft, with_loadings(problem, solution, loadings))
    search = decision.freed(rough, search)
    draft = run_rounds(rough, search, penalty, budget, warm=True)
    last = decision.freed(searched, search) if trace is None else stream
    return chosen(searched, draft, certified(searched, last, draft, trace, budget))


def _without_factors(problem: Problem, start: Search) -> WorkingSetSearch:
    return WorkingSetSearch(start.options).take_over(problem, start)


def _left(problem: Problem, loadings: np.ndarray) -> Problem:
    return replace(problem, correlation=less_outer(problem.correlation, loadings))


def _shifted(problem: Problem) -> np.ndarray:
    return problem.correlation - RANK_MU * np.eye(problem.n_features)


def _best_factors(
    emp_cov: np.ndarray, sparse: np.ndarray, rank: int, guess: np.ndarray | None
) -> Spectrum:
    found = spectrum(emp_cov, sparse, rank, guess)
    assert found is not None
    return found


def _is_clear(problem: Problem, found: Spectrum, rank: int) -> bool:
    excess = np.pad(found.values - 1, (0, rank + 1 - len(found.values)))
    *kept, spare = criteria.gains(problem, excess) / criteria.factor_charge(problem)
    return bool(min(kept, default=np.inf) >= _CLEAR_GAIN and spare <= _CLEAR_SPARE)
