"""The factors of the online latent class: the exact class's search decides, and REASON fits.

That search takes long, so its decision stands until the evidence has changed enough to alter it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import less_outer, threads_for
from latentgraph._utils.notices import Notice
from latentgraph._utils.schema import Schema
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices, search, support
from latentgraph.selection.column_order import Arrangement, in_given_order
from latentgraph.selection.online import ReasonFit, certified, choose_edges
from latentgraph.selection.rough_fit import ridged
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, spectrum
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch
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
    #: The chosen draft's sparse part. Its best factors show where to look for them in later rows.
    sparse: np.ndarray
    correlation: np.ndarray
    n_samples: float
    gains: np.ndarray
    notices: tuple[Notice, ...] = ()

    @classmethod
    def make(
        cls, problem: Problem, rank: int | None, mu: float | None, tick: Callable[[], object]
    ) -> "Decision":
        arrangement = Arrangement(problem, latent=True)
        with threads_for(problem.n_features):
            best = search._drafts(arrangement.problem, rank, mu, tick)[0][0]
        said = (
            notices.on_rank(arrangement.problem, best.rank) if rank is None and mu is None else []
        )
        sparse = arrangement.restore(best.as_start()).sparse
        gains = _gains(problem, sparse, best.rank)
        return cls(best.rank, sparse, problem.correlation, problem.n_samples, gains, tuple(said))

    def stands(self, problem: Problem) -> bool:
        n, p = problem.n_samples, problem.n_features
        moved = n * np.sum((problem.correlation - self.correlation) ** 2)
        if moved > p * (p - 1) or not 0.5 < n / self.n_samples < 2:
            return False
        ratios = _gains(problem, self.sparse, self.rank) / self.gains
        return bool(np.abs(np.log(ratios)).max() < np.log(_GAIN_RATIO))

    def residual(self, problem: Problem) -> Problem:
        """What the factors, where they now stand, leave for the sparse part."""
        loadings = _best_factors(_shifted(problem), self.sparse, self.rank).loadings
        return replace(problem, correlation=less_outer(problem.correlation, loadings))


DECISION = Schema(Decision, "rank", "sparse", "correlation", "n_samples", "gains")


def convex_penalties(problem: Problem, stream: Search) -> Penalties:
    """Those by which the stream tells edges from factors. They fall as rows arrive."""
    searched = in_given_order(problem, latent=False)
    level = support.first_level(searched)
    return Penalties(*support.convex_penalties(searched, level, stream.diagonal()))


def at_rank(problem: Problem, start: Search, rank: int) -> WorkingSetSearch:
    """A search beside so many unshrunk factors, that carries on from another."""
    if not rank:
        return WorkingSetSearch(start.options).take_over(problem, start)
    return FixedRankSearch(start.options, rank, _shifted(problem)).take_over(problem, start)


def solve_as_decided(
    problem: Problem,
    stream: Search,
    decision: Decision,
    penalty: float | np.ndarray,
    budget: Budget,
) -> Solution:
    """Solve for a given penalty, first with the loadings held: a fixed rank has several optima."""
    search = at_rank(problem, stream, 0)
    if decision.rank:
        ReasonFit(decision.residual(problem), search, budget).advance(penalty)
        search = at_rank(problem, search, decision.rank)
    return search.solve(problem, Penalties(penalty), budget)


def choose_as_decided(
    problem: Problem, stream: Search, decision: Decision, trace: np.ndarray | None, budget: Budget
) -> Choice:
    """Choose the edges with the loadings held, and then free. ``trace`` shrinks them at the end."""
    if not decision.rank and trace is None:
        return choose_edges(problem, stream, None, budget)
    searched = in_given_order(problem, latent=True)
    rough = replace(searched, correlation=ridged(searched))
    left, search = decision.residual(rough), at_rank(rough, stream, 0)
    penalty = support.first_penalty(left)
    support.run_rounds(left, ReasonFit(left, search, budget), penalty)
    search = at_rank(rough, search, decision.rank)
    draft = support.run_rounds(rough, ReasonFit(rough, search, budget), penalty, warm=True)
    last = at_rank(searched, search, decision.rank) if trace is None else stream
    return certified(searched, last, draft, trace, budget)


def _shifted(problem: Problem) -> np.ndarray:
    return problem.correlation - RANK_MU * np.eye(problem.n_features)


def _best_factors(emp_cov: np.ndarray, sparse: np.ndarray, rank: int) -> Spectrum:
    found = spectrum(emp_cov, sparse, rank)
    assert found is not None
    return found


def _gains(problem: Problem, sparse: np.ndarray, rank: int) -> np.ndarray:
    """What the weakest factor and the next take off the deviance, over the BIC's charge."""
    n, values = problem.n_samples, _best_factors(problem.correlation, sparse, rank + 1).values
    values = np.pad(values, (0, rank + 1 - len(values)), constant_values=1)[-2:]
    charge = problem.n_features * np.log(max(n, 2))
    return np.clip(n * (values - 1 - np.log(values)) / charge, *_CONTESTED)
