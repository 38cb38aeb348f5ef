"""REASON 1 on a working set: the edges, and the pairs whose gradient exceeds their penalty.

Every other pair is zero with its gradient inside the penalty's subdifferential. Its dual variable
absorbs any change in the correlations, so it needs no step.

Steps come in runs, each on one working set. ``n_steps`` counts a stream's scheduled steps, and the
runs of a refresh.
"""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky, inverse, log_det
from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.duality_gap import as_rows, certify, lower_bound
from latentgraph.solvers.exact.sparse_gap import certificate
from latentgraph.solvers.pattern import Pattern
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import BALL, Ball, Settings
from latentgraph.solvers.reason.losses import Loss
from latentgraph.solvers.reason.search import Budget, Options, Penalties, Search
from latentgraph.solvers.reason.sparse_ggm import SparseSearch
from latentgraph.solvers.reason.theta_update import ColumnSweeps, NewtonSteps, PatternLoss

#: The working set gains at most this many entries for each column at once, or half its size.
_MOST_ADMITTED = 4
#: The most runs in one fit. If a solve needs more, steps on whole matrices take over.
_MOST_RUNS = 10
#: A run of Newton steps on m unknowns costs about as much as ``m ** 2`` over this many sweeps.
#: The sweeps may spend that much first, within these bounds.
_NEWTON_COST_RATIO, _FEWEST_SWEEPS, _MOST_SWEEPS = 4000, 12, 240
#: A Newton step at most doubles an entry, and those of a copied column grow from 1 to 100,000.
_MOST_NEWTON_STEPS = 40
#: With more unknowns the Hessian is too large to factorise at every step.
_MOST_UNKNOWNS = 3000
#: From this many columns the duality gap is quicker to bound without dense factorisations.
_SPARSE_GAP_SIZE = 300
#: An entry's rho is small, so that the entry moves freely, but large enough that its penalty alone
#: cannot move it by more than this multiple of its size in a step.
_MOST_PULL = 3.0
#: For that purpose its size is raised by what would give a regression coefficient of this much.
_SMALL_COEFFICIENT = 0.1
#: The rho of an unpenalised entry, as a share of the loss's curvature.
_LEAST_RHO = 1e-4
#: Each step that leaves an entry at zero multiplies its rho by this factor, which pins theta there.
#: It falls no faster, or entries among collinear columns would enter and leave without end.
_RHO_STEP, _MOST_RHO = 10.0, 1e12


@dataclass(frozen=True)
class Point:
    """REASON's sparse iterate y on the working set, and the covariance that goes with it.

    Until the steps have converged, the two are only roughly each other's inverse, and only the
    covariance is sure to be positive definite.
    """

    pattern: Pattern
    values: np.ndarray
    covariance: np.ndarray

    @classmethod
    def at(cls, precision: np.ndarray) -> Self:
        """The iterate that is this positive definite matrix."""
        pattern = Pattern.of(precision)
        return cls(pattern, pattern.take(precision), inverse(precision))

    @property
    def diagonal(self) -> np.ndarray:
        return self.values[self.pattern.diagonal]

    @property
    def matrix(self) -> np.ndarray:
        """The iterate as a new full matrix."""
        result = np.zeros_like(self.covariance)
        result.put(self.pattern.places, self.values)
        return result


class WorkingSetSearch(Search):
    """The search for a sparse precision matrix, with the default kind of step."""

    point: Point
    #: The l1 ball. Its centre is a vector of entries in the iterate's pattern.
    ball: Ball
    #: The l1 weights of the working set's entries, as of its last renewal.
    weights: np.ndarray

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        #: Of the last step: the median rho, and the primal residual relative to the iterate.
        self.rho, self.residual = np.nan, np.nan
        #: Whether the last run came as near to its optimum as was asked.
        self.converged = False
        #: Whether sweeps have lately been too slow, so that the theta-update takes Newton steps.
        self.collinear = False

    def begin(
        self, problem: Problem, start: np.ndarray | None, radius: float | None = None
    ) -> Self:
        self.point = Point.at(np.eye(problem.n_features) if start is None else start)
        covariance = problem.correlation if start is None else self.point.covariance
        self.ball = Ball(self.point.values, radius or self.options.first_radius(covariance))
        return self

    @property
    def radius(self) -> float:
        return self.ball.radius

    @property
    def n_entries(self) -> int:
        return int(np.count_nonzero(self.point.values))

    def sparse(self) -> np.ndarray:
        return _positive_definite(self.point.matrix)

    def diagonal(self) -> np.ndarray:
        return self.point.diagonal

    def step(self, problem: Problem, penalties: Penalties) -> None:
        if self.n_steps % self.options.steps_per_epoch == 0:
            self.collinear = False  # the data may have changed, so the sweeps get another chance
        self.follow(problem, penalties.l1)
        self.n_steps += 1

    def follow(self, problem: Problem, penalty: float | np.ndarray) -> None:
        """Renew the working set and take steps, without moving the ball's centre.

        The steps end when one changes less than the sampling error, 2 p / n.
        """
        self._renew_working_set(problem, penalty)
        self._run(problem, 2 * problem.n_features / problem.n_samples)

    def end_epoch(self, problem: Problem, penalties: Penalties, *, narrow: bool) -> dict[str, Any]:
        record = {
            "radius": self.ball.radius,
            "n_bound": self.ball.n_bound,
            "rho": self.rho,
            "objective": self._objective(problem, self.sparse()),
            "residual": self.residual,
            "n_edges": (self.n_entries - problem.n_features) // 2,
            "rank": 0,
        }
        self.ball = self.ball.next_epoch(self.point.values, narrow=narrow)
        return record

    def fit_roughly(self, problem: Problem, penalty: float | np.ndarray, budget: Budget) -> float:
        """Renew the working set and step until the change is within ``budget.tol``.

        Such a run is repeated from a new centre if the ball kept it from converging.

        Returns the first step's change; inf if it took several runs, or left pairs waiting.
        """
        for run in range(min(budget.last - self.n_steps, _MOST_RUNS)):
            complete = self._renew_working_set(problem, penalty)
            self._begin_epoch(budget)
            first_change = self._run(problem, budget.tol)
            if self.converged or not self.ball.n_bound:
                return first_change if complete and not run else np.inf
        return np.inf

    def solve(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        penalty, tol, no_factors = penalties.l1, budget.tol, np.empty((problem.n_features, 0))
        complete = self._renew_working_set(problem, penalty)
        for failures in range(min(budget.last - self.n_steps, _MOST_RUNS)):
            if not complete and self.crowded(problem):
                break
            self._begin_epoch(budget)
            self._run(problem, tol / 10**failures)
            complete = self._renew_working_set(problem, penalty)
            objective, gap = self._certify(problem, penalty, complete=complete)
            if gap <= tol:
                return Solution(self.point.matrix, no_factors, objective, gap, self.n_steps, True)
        if self.n_steps < budget.last:
            dense = SparseSearch(self.options.with_default_steps()).take_over(problem, self)
            return dense.solve(problem, penalties, budget)
        sparse = self.sparse()
        objective, gap = certify(problem.correlation, penalty, sparse)
        return Solution(sparse, no_factors, objective, gap, self.n_steps, gap <= tol)

    def _certify(
        self, problem: Problem, penalty: float | np.ndarray, *, complete: bool
    ) -> tuple[float, float]:
        """The iterate's objective and duality gap. Both are inf if it is not positive definite.

        ``complete`` says that no pair outside the working set has a gradient above its penalty.
        """
        point, emp_cov = self.point, problem.correlation
        if complete and problem.n_features >= _SPARSE_GAP_SIZE:
            listed = point.pattern, point.pattern.take(emp_cov), self.weights, point.values
            found = certificate(*listed, point.covariance).solution(self.n_steps)
            return (np.inf, np.inf) if found is None else (found.objective, found.dual_gap)
        sparse = point.matrix
        objective = self._objective(problem, sparse)
        bound = lower_bound(emp_cov, as_rows(penalty, len(sparse)), sparse, point.covariance)
        return objective, max(objective - bound, 0.0)

    def _objective(self, problem: Problem, sparse: np.ndarray) -> float:
        """The penalised loss of a matrix on the working set; inf unless it is positive definite."""
        pattern = self.point.pattern
        values = pattern.take(sparse)
        linear = pattern.take(problem.correlation) @ values + self.weights @ np.abs(values)
        return float(linear) - log_det(sparse)

    def _weights_under(self, penalty: float | np.ndarray) -> np.ndarray:
        """The l1 weights of the working set's entries: exactly symmetric, and 0 on the diagonal."""
        pattern = self.point.pattern
        weights = np.take(penalty, pattern.places, mode="clip")  # a number serves for all entries
        return np.where(pattern.rows == pattern.columns, 0, weights + weights[pattern.mirrors]) / 2

    def _renew_working_set(self, problem: Problem, penalty: float | np.ndarray) -> bool:
        """Drop the zero and the forbidden entries, and admit the pairs that want to enter.

        Returns whether there was room for all of those pairs.
        """
        point, old = self.point, self.point.pattern
        allowed = np.isfinite(self._weights_under(penalty))
        values, center = point.values * allowed, self.ball.center * allowed
        used = (values != 0) | (center != 0)
        kept = old.places[used]
        rows = as_rows(penalty, old.size)
        places, excess = _violations(problem.correlation, point.covariance, rows, point.diagonal)
        new = kept[np.searchsorted(kept, places)] != places
        places, room = places[new], max(_MOST_ADMITTED * old.size, len(kept) // 2)
        if not (complete := len(places) <= room):
            # Rounded, so that equal entries enter together whatever the order of the sums.
            excess = excess[new].astype(np.float32)
            places = places[excess >= np.partition(excess, -room)[-room]]
        if len(places) or len(kept) < len(old.places):
            places, zeros = np.concatenate([kept, places]), np.zeros(len(places))
            order = np.argsort(places)
            values, center = (np.concatenate([v[used], zeros])[order] for v in (values, center))
            self.point = Point(Pattern(old.size, places[order]), values, point.covariance)
            self.ball = replace(self.ball, center=center)
        self.weights = self._weights_under(penalty)
        return complete

    def _begin_epoch(self, budget: Budget) -> None:
        """Centre the ball on the iterate, for a run of a refresh, and count that run."""
        self.ball = self.ball.next_epoch(self.point.values, narrow=False)
        self.n_steps += 1
        budget.tick()

    def _run(self, problem: Problem, small_change: float) -> float:
        """Take steps on the working set until one changes little. Returns the first one's change.

        The theta-update takes sweeps. If those are too slow, the run begins again with Newton
        steps, from its start because an unfinished iterate is far from positive definite.
        """
        point, ball, emp_cov = self.point, self.ball, problem.correlation
        unknowns = (len(point.values) + problem.n_features) // 2
        if not self.collinear or unknowns > _MOST_UNKNOWNS:
            sweeps = ColumnSweeps(point.pattern, emp_cov, point.covariance, point.diagonal)
            most = min(max(unknowns**2 // _NEWTON_COST_RATIO, _FEWEST_SWEEPS), _MOST_SWEEPS)
            first_change = self._take_steps(sweeps, small_change, most)
            if self.converged or unknowns > _MOST_UNKNOWNS or self._held_by_ball(ball):
                return first_change
            self.point, self.ball, self.collinear = point, ball, True
        newton = NewtonSteps(point.pattern, emp_cov, self.sparse())
        return self._take_steps(newton, small_change, _MOST_NEWTON_STEPS)

    def _take_steps(self, loss: PatternLoss, small_change: float, most: int) -> float:
        """The steps of ``_run``, with one inner method.

        A step's change is its squared length plus the squared primal residual.
        """
        pattern, values, weights = self.point.pattern, self.point.values, self.weights
        # The dual absorbs the gradient, as far as the penalty's subdifferential allows.
        gradient = loss.gradient_estimate().clip(-weights, weights)
        dual = np.where(values != 0, -weights * np.sign(values), gradient)
        state, changes = reason1.State(values, values, dual, self.ball), []
        rho, adaptive = np.zeros(len(values)), self.options.radius == "adaptive"
        for _ in range(most):
            rho = _next_rho(pattern, state.sparse, weights, rho)
            settings = Settings(rho=rho, linear=False, adaptive=adaptive, restart=False)
            try:  # a step that is not linear asks the loss for nothing but its prox
                state = reason1.step(settings, state, cast(Loss, loss), weights)
            except np.linalg.LinAlgError:
                # The identity is the surest start for the next run.
                identity = np.eye(pattern.size)
                self.point, self.converged = Point(pattern, pattern.take(identity), identity), False
                return np.inf
            before, self.ball = self.ball, state.ball
            bound, residual = self.ball.n_bound > before.n_bound, state.primal_residual
            changes.append(np.inf if bound else loss.change + residual @ residual)
            if changes[-1] <= small_change or self._held_by_ball(before):
                break
        self.point = Point(pattern, state.sparse, loss.covariance)
        self.converged, self.rho = changes[-1] <= small_change, float(np.median(rho))
        self.residual = float(np.linalg.norm(state.primal_residual) / np.linalg.norm(values))
        return changes[0]

    def _held_by_ball(self, before: Ball) -> bool:
        """Whether the radius is not adaptive, and the ball has cut a step since ``before``."""
        return self.options.radius != "adaptive" and self.ball.n_bound > before.n_bound


_POINT = Schema(Point, "values", "covariance", pattern=Schema(Pattern, "size", "places"))
SEARCH = Schema(WorkingSetSearch, "n_steps", "collinear", point=_POINT, ball=BALL)


def _next_rho(
    pattern: Pattern, sparse: np.ndarray, weights: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Each entry's rho for the next step, from the sparse iterate and the last step's rho.

    A small rho for the edges and a large one for the zeros make ADMM nearly an active-set method,
    which needs a few steps where a single rho needs hundreds.
    """
    diagonal = sparse[pattern.diagonal]
    first, second = diagonal[pattern.rows], diagonal[pattern.columns]
    size = np.abs(sparse) + _SMALL_COEFFICIENT * np.minimum(first, second)
    rho = weights / (_MOST_PULL * size) + _LEAST_RHO / (first * second)
    return np.maximum(
        rho, np.where(sparse != 0, last / _RHO_STEP, last * _RHO_STEP).clip(0, _MOST_RHO)
    )


def _positive_definite(matrix: np.ndarray) -> np.ndarray:
    """The matrix, with its diagonal raised if that is needed to make it definite."""
    if cholesky(matrix) is not None:
        return matrix
    # The inverse of a correlation matrix has no eigenvalue below 1 / p, so less would be no help.
    shift = np.eye(len(matrix)) / len(matrix)
    while cholesky(matrix + shift) is None:
        shift *= 2
    return matrix + 2 * shift  # twice what just suffices, lest the result be nearly singular


@kernel
def _violations(
    emp_cov: np.ndarray, covariance: np.ndarray, penalty: np.ndarray, diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices at which the gradient exceeds the penalty, and by how much.

    The excess is on the scale of partial correlations, for a precision with this ``diagonal``.
    """
    p, count = len(emp_cov), 0
    places, excess = np.empty(p * p, np.int64), np.empty(p * p)
    for i in range(p):
        seen, fitted, limit = emp_cov[i], covariance[i], penalty[i % len(penalty)]
        for j in range(i):
            over = abs(seen[j] - fitted[j]) - limit[j]
            if over > 1e-14:  # more than rounding error, which a penalty of 0 would admit
                places[count], places[count + 1] = i * p + j, j * p + i
                excess[count] = excess[count + 1] = over * np.sqrt(diagonal[i] * diagonal[j])
                count += 2
    return places[:count], excess[:count]
