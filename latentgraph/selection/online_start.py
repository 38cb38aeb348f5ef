"""The first refresh of the online latent class, whose start the batch search proposes."""

from dataclasses import replace

import numpy as np

from latentgraph._utils.linalg import subtract_outer
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import support, z_scores
from latentgraph.selection.column_order import Arrangement, in_given_order
from latentgraph.selection.criteria import gaussian_loss
from latentgraph.selection.held_factors import HeldSupportEstimate
from latentgraph.selection.online_factors import Request, Tracker
from latentgraph.selection.online_rank import Declined
from latentgraph.selection.search import ranking_of
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import factors_of, loadings_of, spectrum
from latentgraph.solvers.reason.fixed_rank import FixedRankSearch
from latentgraph.solvers.reason.latent_ggm import LatentSearch, Options
from latentgraph.solvers.reason.search import Budget, Penalties

#: The shrunken fit's penalties are scaled by its own diagonal, so it is solved in several passes.
#: Their steps are limited, because its duality gap stays open if the limit on the rank binds.
_SHRUNKEN_PASSES, _SHRUNKEN_STEPS = 3, 24


def proposed_tracker(
    problem: Problem, request: Request, options: Options, n_steps: int, budget: Budget
) -> tuple[Tracker, Choice]:
    """A new tracker with the rank and edges of the batch search, and its first estimate.

    A fixed rank has local optima, and the batch search says which to take. No value of its sparse
    part is used: REASON 2 fits the proposed edges from a diagonal start, with the proposed loadings
    held fixed at first.
    """
    arrangement = Arrangement(problem, latent=True)
    ranking = ranking_of(arrangement.problem, request.rank, request.mu, budget.tick)
    proposal = arrangement.restore(ranking.best.as_start())
    penalty = np.full(problem.correlation.shape, np.inf)
    block = np.ix_(arrangement.order, arrangement.order)
    penalty[block] = support.final_penalty(arrangement.problem, ranking.best)
    loadings = loadings_of(proposal.factors, proposal.covariance)
    given_loadings = replace(problem, correlation=subtract_outer(problem.correlation, loadings))
    variances = given_loadings.correlation.diagonal()
    start = np.diag(1 / np.maximum(variances, z_scores.LEAST_PENALTY))
    radius = options.first_radius(problem.correlation)
    search = FixedRankSearch.begin(given_loadings, start, radius, options.radius == "adaptive")
    search.n_steps = n_steps
    search.solve(given_loadings, penalty, budget._replace(last=(n_steps + budget.last) // 2))
    thresholds = ranking.best.thresholds
    tracker = Tracker(search, Declined(), float(thresholds.z[thresholds.best]))
    if isinstance(ranking.best, HeldSupportEstimate) and request.alpha is None:
        tracker, choice = _with_held_loadings(tracker, problem, loadings, options, budget)
    else:
        rank = proposal.rank if request.rank is None else min(request.rank, problem.n_features - 1)
        tracker = replace(tracker, search=search.updated(problem, rank))
        tracker, choice = tracker.advanced(problem, request, budget, keep_rank=True)
    declined = Declined.of(in_given_order(problem, latent=True), tracker.search.iterate)
    said = ranking.notices if request.rank is None and request.mu is None else []
    return replace(tracker, declined=declined), replace(choice, notices=(*choice.notices, *said))


def _with_held_loadings(
    tracker: Tracker, problem: Problem, loadings: np.ndarray, options: Options, budget: Budget
) -> tuple[Tracker, Choice]:
    """The first estimate where free edges would blur the factors, as on many questionnaires.

    REASON 2 first takes the shrunken fit of ``group_factors.held_fit``, from near these
    ``loadings``. The best factors for that sparse part are then held while edges are chosen.
    """
    sparse, rank = tracker.search.iterate.sparse, loadings.shape[1]
    level = TUNING.held_penalty * support.noise_level(problem)
    shrunken = replace(
        Solution.unsolved(sparse, factors_of(sparse, loadings)), n_iter=tracker.search.n_steps
    )
    convex = LatentSearch(replace(options, rank=rank))
    convex.resume_from(problem, shrunken, tracker.search.radius)
    for _ in range(_SHRUNKEN_PASSES):
        deviations = 1 / np.sqrt(shrunken.diagonal)
        l1 = support.plain_penalty(problem, level, deviations)
        penalties = Penalties(l1, TUNING.shrunken_trace * level * deviations**2)
        last = min(budget.last, convex.n_steps + _SHRUNKEN_STEPS)
        shrunken = convex.solve(problem, penalties, budget._replace(last=last))
    best = spectrum(problem.correlation, shrunken.sparse, rank)
    assert best is not None
    residual = replace(problem, correlation=subtract_outer(problem.correlation, best.loadings))
    tracker = replace(tracker, search=replace(tracker.search, n_steps=shrunken.n_iter))
    tracker, choice = tracker.advanced(residual, Request(None, 0, None), budget)
    fit = choice.solution
    whole = replace(fit, factors=factors_of(fit.sparse, best.loadings))
    objective = fit.objective - gaussian_loss(residual, fit) + gaussian_loss(problem, whole)
    whole = replace(whole, objective=objective)
    tracker = replace(tracker, search=tracker.search.updated(problem, rank))
    return tracker, replace(choice, solution=whole)
