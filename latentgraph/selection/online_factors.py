"""The graph and the rank of the online latent class, chosen along REASON 2's own iterate.

A round of selection updates the rank, scores every pair, and solves under the penalties that
follow. The rank comes first, so that a new factor is not taken for many edges. This is not the loop
of ``support.run_rounds``, whose closing solve would double the cost of a refresh: here the next
refresh takes up whatever a round leaves unsettled.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices, support
from latentgraph.selection.column_order import in_given_order
from latentgraph.selection.online import ReasonFit, StreamScores
from latentgraph.selection.online_rank import Declined, rank_by_gain, with_supported_rank
from latentgraph.selection.rank import largest_rank
from latentgraph.solvers.elimination import compressed
from latentgraph.solvers.low_rank import spectrum
from latentgraph.solvers.reason import fixed_rank
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch
from latentgraph.solvers.reason.latent_ggm import LatentSearch, Options
from latentgraph.solvers.reason.search import Budget, Penalties, Search

#: A batch search on fewer rows may miss factors and edges, so it is repeated when they double.
_YOUNG_ROWS = 1000
#: The most rounds in one refresh. None is added once its steps times the cube of the number of
#: columns pass the second number, which takes about half a second.
_MAX_ROUNDS, _MAX_WORK = 3, 1e9
#: Ordinary solves take 2 to 50 steps. After this many the least penalties are raised, and each
#: further attempt gets twice as many steps, since heavier penalties bias the result more.
_PATIENCE = 60
#: A further round follows one that lowered the deviance by this much for each column. Sampling
#: error alone accounts for about 1 for each parameter.
_MIN_DEVIANCE_DROP = 4.0


class Request(NamedTuple):
    """The estimator's ``alpha``, ``rank`` and ``mu``, each None if it is not given."""

    alpha: float | None
    rank: int | None
    mu: float | None


@dataclass(frozen=True)
class Tracker:
    """The solver's state and the threshold on z-scores, kept from one refresh to the next."""

    search: FixedRankSearch
    declined: Declined
    #: The last round's threshold on z-scores.
    threshold: float
    #: The rows that had been seen at the batch search, and at the last round of selection.
    proposed_at: int = 0
    updated_at: int = 0

    def is_outgrown(self, n_rows: int) -> bool:
        """Whether to repeat the batch search: it saw few rows, and they have doubled since."""
        return self.proposed_at < _YOUNG_ROWS and n_rows >= 2 * self.proposed_at

    def advanced(
        self, problem: Problem, request: Request, budget: Budget, *, keep_rank: bool = False
    ) -> tuple["Tracker", Choice]:
        """The tracker after rounds of selection on these correlations, and its estimate."""
        search = self.search.updated(problem)
        if request.alpha is not None and request.rank is not None:  # nothing is left to select
            solution = search.solve(problem, problem.penalty(request.alpha), budget)
            return replace(self, search=search), Choice(solution, request.alpha, {})
        searched, threshold = in_given_order(problem, latent=True), self.threshold
        for _ in range(_MAX_ROUNDS):
            if request.rank is None and not keep_rank:
                limit = _rank_limit(searched, search, request.mu)
                search = with_supported_rank(searched, search, limit, self.declined)
            estimate, threshold = _candidate_edges(searched, search, threshold)
            penalty = support.final_penalty(searched, estimate)
            before = search.iterate.objective(searched, penalty)
            solution = _certified(searched, search, estimate, budget)
            deviance = searched.n_samples * (before - search.iterate.objective(searched, penalty))
            was_costly = (search.n_steps - self.search.n_steps) * problem.n_features**3 > _MAX_WORK
            if (
                was_costly
                or not solution.converged
                or deviance < _MIN_DEVIANCE_DROP * problem.n_features
            ):
                break
        said = notices.on_graph(searched, estimate, solution) if request.alpha is None else []
        if request.rank is None and request.mu is None:
            said += notices.on_rank(searched, solution.rank)
        choice = Choice(solution, float(support.plain_alpha(searched, threshold)), {}, tuple(said))
        return replace(self, search=search, threshold=threshold), choice

    def as_requested(
        self, problem: Problem, request: Request, options: Options, choice: Choice, budget: Budget
    ) -> Choice:
        """The tracker's estimate, solved again under a given ``alpha`` or ``mu`` if there is one.

        The rounds themselves do without these. Shrunken edges would leave false factors, and
        shrunken factors false edges.
        """
        if request.mu is not None:
            selected, searched = choice.solution, in_given_order(problem, latent=True)
            estimate, _ = _candidate_edges(searched, self.search, self.threshold)
            penalty = support.final_penalty(searched, estimate)
            convex = LatentSearch(options).resume_from(problem, selected, self.search.radius)
            solution = convex.solve(
                problem, Penalties(penalty, problem.trace_penalty(request.mu)), budget
            )
            return replace(choice, solution=solution)
        if request.alpha is not None and request.rank is None:
            solution = copy.copy(self.search).solve(problem, problem.penalty(request.alpha), budget)
            return replace(choice, solution=solution, alpha=request.alpha)
        return choice


TRACKER = Schema(
    Tracker,
    *("threshold", "proposed_at", "updated_at"),
    declined=Schema(Declined, *Declined._fields),
    search=fixed_rank.SEARCH,
)


def convex_penalties(problem: Problem, stream: Search) -> Penalties:
    """The penalties of the steps that come before the first refresh. They fall as rows arrive."""
    searched = in_given_order(problem, latent=False)
    level = support.first_penalty_level(searched)
    return Penalties(*support.convex_penalties(searched, level, stream.diagonal()))


def with_best_factors(
    problem: Problem, stream: Search, rank: int | None, penalty: float | np.ndarray, budget: Budget
) -> Solution:
    """Add the best unshrunk factors to the stream's sparse part, and solve within ``budget``.

    A ``rank`` of None is chosen by the BIC. If the budget has no steps, the sparse part gains no
    edge and is not optimised.
    """
    search = FixedRankSearch.begin(problem, stream.sparse(), stream.radius, adaptive=False)
    search.n_steps, searched = stream.n_steps, in_given_order(problem, latent=True)
    if rank is None:
        before, limit = -1, largest_rank(searched)
        while search.iterate.rank > before:
            before = search.iterate.rank
            search = search.updated(problem, min(rank_by_gain(searched, search.iterate), limit))
    return search.updated(problem, rank).solve(problem, penalty, budget)


def _candidate_edges(
    problem: Problem, search: FixedRankSearch, last_threshold: float
) -> tuple[support.SupportEstimate, float]:
    """The pairs that may have an edge in the next solve, and the new threshold on z-scores.

    An edge that passes the threshold gets its final, light penalty. An edge that fails, and an
    absent pair that passes, get the l1 penalty that admits an edge just at the threshold, so that
    rival edges compete. So one solve both selects the edges and gives a result.
    """
    iterate, penalty = search.iterate, np.empty(problem.correlation.shape)
    scores = StreamScores(problem, iterate.rank, ReasonFit.inertia)
    scores.threshold = last_threshold
    scores.reweight(iterate.residual(problem), search.covariance, iterate.sparse, penalty)
    (first, second, final), z = scores.chosen_edges()
    penalty[first, second] = final
    first, second = np.nonzero(np.triu(penalty < np.inf, 1))
    edges, fit = (first, second, penalty[first, second]), compressed(iterate.sparse)
    estimate = support.SupportEstimate(edges, z, scores.thresholds, fit, iterate.in_use.factors)
    return estimate, scores.threshold


def _rank_limit(problem: Problem, search: FixedRankSearch, mu: float | None) -> int:
    """The most factors that the rows can tell apart, and that a given ``mu`` would admit."""
    limit = largest_rank(problem)
    if mu is None or not limit:
        return limit
    shifted = problem.correlation - np.diag(problem.trace_penalty(mu))
    admitted = spectrum(shifted, search.iterate.sparse, None)
    assert admitted is not None
    return min(limit, len(admitted.values))


def _certified(
    problem: Problem, search: FixedRankSearch, estimate: support.SupportEstimate, budget: Budget
) -> Solution:
    """Solve on the candidate edges, under heavier penalties if collinear columns stall that."""
    first_step = search.n_steps

    def solve(tried: support.SupportEstimate, is_last: bool) -> Solution:
        allowed = _PATIENCE + search.n_steps - first_step
        last = budget.last if is_last else min(budget.last, search.n_steps + allowed)
        penalty = support.final_penalty(problem, tried)
        return search.solve(problem, penalty, budget._replace(last=last))

    return support.certified(estimate, solve, give_up=lambda: search.n_steps >= budget.last)
