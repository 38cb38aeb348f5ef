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
from latentgraph.selection.online import ReasonFit, certified, choose_edges, chosen
from latentgraph.selection.rough_fit import ridged
from latentgraph.selection.scales import held_fit
from latentgraph.selection.search import _ranking
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, spectrum
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch, with_loadings
from latentgraph.solvers.reason.search import Budget, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch

#: A decision lapses when the correlations have moved by their sampling error, as they do in one
#: half-life or while the rows double. So it does when the gain of the weakest factor, or of the
#: next, has changed by this ratio.
_GAIN_RATIO = 1.3
#: Outside this range of the BIC's charge, a factor's gain is too far from a tie to matter.
_CONTESTED = 0.3, 3.0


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
    gains: np.ndarray
    notices: tuple[Notice, ...] = ()

    @classmethod
    def make(
        cls, problem: Problem, rank: int | None, mu: float | None, tick: Callable[[], object]
    ) -> "Decision":
        arrangement = Arrangement(problem, latent=True)
        ranking = _ranking(arrangement.problem, rank, mu, tick)
        best, said = ranking.best, []
        if rank is None and mu is None:
            said = notices.on_rank(arrangement.problem, best.rank) + ranking.notices
        sparse = arrangement.restore(best.as_start()).sparse
        found = _best_factors(problem.correlation, sparse, best.rank + 1, None)
        return cls(
            *(best.rank, isinstance(best, HeldDraft), sparse, found.vectors),
            *(problem.correlation, problem.n_samples, _gains(problem, found, best.rank)),
            notices=tuple(said),
        )

    def stands(self, problem: Problem) -> bool:
        n, p = problem.n_samples, problem.n_features
        moved = n * np.sum((problem.correlation - self.correlation) ** 2)
        if moved > p * (p - 1) or not 0.5 < n / self.n_samples < 2:
            return False
        found = _best_factors(problem.correlation, self.sparse, self.rank + 1, self.vectors)
        ratios = _gains(problem, found, self.rank) / self.gains
        return bool(np.abs(np.log(ratios)).max() < np.log(_GAIN_RATIO))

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
    Decision, "rank", "held", "sparse", "vectors", "correlation", "n_samples", "gains"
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
    draft = support.run_rounds(left, ReasonFit(left, search, budget), penalty)
    if decision.held:
        solution = certified(left, search, draft, None, budget)
        return chosen(searched, draft, with_loadings(problem, solution, loadings))
    search = decision.freed(rough, search)
    draft = support.run_rounds(rough, ReasonFit(rough, search, budget), penalty, warm=True)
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


def _gains(problem: Problem, found: Spectrum, rank: int) -> np.ndarray:
    """What the weakest factor and the next take off the deviance, over a factor's charge."""
    excess = np.pad(found.values - 1, (0, rank + 1 - len(found.values)))[-2:]
    return np.clip(criteria.gains(problem, excess) / criteria.factor_charge(problem), *_CONTESTED)
