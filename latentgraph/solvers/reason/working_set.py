"""REASON 1 on the entries that are edges, or want to become edges.

Every other entry is zero with its gradient inside the penalty, so its dual absorbs any change in
the correlations, and it needs no step. Steps are taken on the loss's expansion at the last sparse
iterate. ``n_steps`` counts a stream's scheduled steps and a read's expansions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.duality_gap import as_rows, certify, lower_bound
from latentgraph.solvers.elimination import inverse_and_log_det
from latentgraph.solvers.reason.epochs import BALL, Ball
from latentgraph.solvers.reason.expansion import ERROR_LEFT, Expansion, minimise
from latentgraph.solvers.reason.pattern import Pattern
from latentgraph.solvers.reason.search import Budget, Options, Penalties, Search
from latentgraph.solvers.reason.sparse_ggm import SparseSearch

#: A move that raises the objective is halved, at most this often.
_BACK_OFFS = 30
#: The working set gains at most this many entries for each column at once, or half its size.
_ADMITTED = 4
#: An iterate is fitted when a typical edge is within this many standard errors of its optimum.
_FITTED = 0.3
#: The most expansions in a scheduled step. Only collinear columns and the start need over one.
_MOST_EXPANSIONS = 4
#: The most in one rough fit: enough for an entry to double its way from 1 to 100,000.
_MOST_EPOCHS = 20


@dataclass(frozen=True)
class Point:
    """A positive definite sparse matrix, with its inverse."""

    pattern: Pattern
    values: np.ndarray
    covariance: np.ndarray
    log_det: float

    @classmethod
    def at(cls, pattern: Pattern, values: np.ndarray) -> "Point | None":
        found = inverse_and_log_det(pattern.matrix(values))
        return found and cls(pattern, values, *found)

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each column's deviation given all others."""
        return 1 / np.sqrt(self.values[self.pattern.diagonal])


class WorkingSetSearch(Search):
    """The search for a sparse precision matrix."""

    point: Point
    #: Its centre is a vector of the point's pattern.
    ball: Ball
    #: The gap is worth computing once an epoch gains no more than this many tolerances.
    _last_gain = 2 / ERROR_LEFT**2

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        #: The last step's primal residual, relative to the iterate.
        self.residual = 0.0
        #: Whether the last steps came near their optimum, and whether they failed to get on.
        self.fitted, self.stuck = False, False

    def begin(
        self, problem: Problem, start: np.ndarray | None, radius: float | None = None
    ) -> Self:
        center = np.eye(problem.n_features) if start is None else start
        pattern = Pattern.of(center)
        self._start_at(problem, pattern, pattern.take(center))
        covariance = problem.correlation if start is None else self.point.covariance
        self.ball = Ball(self.point.values, radius or self.options.first_radius(covariance))
        return self

    @property
    def radius(self) -> float:
        return self.ball.radius

    @property
    def n_entries(self) -> int:
        return len(self.point.values)

    def sparse(self) -> np.ndarray:
        return self.point.pattern.matrix(self.point.values)

    def diagonal(self) -> np.ndarray:
        return self.point.values[self.point.pattern.diagonal]

    def factors(self) -> np.ndarray:
        return np.empty((self.point.pattern.size, 0))

    def unexplained(self, problem: Problem) -> np.ndarray:
        """The covariance that the sparse part has to fit."""
        return problem.correlation

    def step(self, problem: Problem, penalties: Penalties) -> None:
        weights, _ = self._renew(problem, penalties.l1)
        for _ in range(_MOST_EXPANSIONS):
            self._expand(problem, weights)
            if self.fitted or self.stuck:
                break
        self.n_steps += 1

    def end_epoch(self, problem: Problem, penalties: Penalties, *, narrow: bool) -> dict[str, Any]:
        record = {
            "radius": self.ball.radius,
            "n_bound": self.ball.n_bound,
            "rho": 1.0,
            "objective": self._objective(problem, self.point, self._weights(penalties.l1)),
            "residual": self.residual,
            "n_edges": (int(np.count_nonzero(self.point.values)) - problem.n_features) // 2,
            "rank": 0,
        }
        self.ball = self.ball.next_epoch(self.point.values, narrow=narrow)
        return record

    def narrowed(self, problem: Problem, penalty: np.ndarray) -> np.ndarray:
        """The penalty on the edges and on the entries that want to enter now, and inf elsewhere."""
        weights, _ = self._renew(problem, penalty)
        return self.point.pattern.matrix(weights, np.inf)

    def fit(self, problem: Problem, penalty: float | np.ndarray, budget: Budget) -> float:
        """Renew the working set once, and take epochs until it is fitted and one gains ``tol``.

        Returns how far the objective fell; inf if entries are still waiting to enter.
        """
        self._recenter()
        weights, complete = self._renew(problem, penalty)
        total = 0.0 if complete else np.inf
        for _ in range(min(budget.last - self.n_steps, _MOST_EPOCHS)):
            total += (gain := self._epoch(problem, weights, budget))
            if self.stuck or (self.fitted and gain <= budget.tol):
                break
        return total

    def solve(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        gap, penalty = np.inf, penalties.l1
        while gap > budget.tol and self.n_steps < budget.last:
            self._recenter()
            weights, complete = self._renew(problem, penalty)
            gain = self._epoch(problem, weights, budget)
            if complete and gain <= self._last_gain * budget.tol:
                gap = self._gap(problem, penalty)
            if gap > budget.tol and (self.stuck or (not complete and self.crowded(problem))):
                return self._solved_densely(problem, penalties, budget)
        if gap > budget.tol:
            gap = certify(self.unexplained(problem), penalty, self.sparse())[1]
        objective = self._objective(problem, self.point, self._weights(penalty))
        return Solution(
            self.sparse(), self.factors(), objective, gap, self.n_steps, gap <= budget.tol
        )

    # What hidden factors change.

    def _solved_densely(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        """Leave the remaining steps to a search on whole matrices."""
        dense = SparseSearch(self.options.with_default_steps()).take_over(problem, self)
        return dense.solve(problem, Penalties(penalties.l1), budget)

    def _point(self, problem: Problem, pattern: Pattern, values: np.ndarray) -> Point | None:
        return Point.at(pattern, values)

    def _loss(self, problem: Problem, point: Point) -> float:
        return float(point.pattern.take(problem.correlation) @ point.values) - point.log_det

    def _curvature(self) -> np.ndarray:
        """The loss's Hessian is the Kronecker square of this."""
        return self.point.covariance

    # The working set.

    def _start_at(self, problem: Problem, pattern: Pattern, values: np.ndarray) -> None:
        if (point := self._point(problem, pattern, values)) is None:
            raise np.linalg.LinAlgError("the start is not positive definite")
        self.point = point

    def _weights(self, penalty: float | np.ndarray) -> np.ndarray:
        pattern = self.point.pattern
        weights = pattern.plus_transpose(pattern.take(penalty)) / 2  # symmetric to the last bit
        weights[pattern.diagonal] = 0.0
        return weights

    def _renew(self, problem: Problem, penalty: float | np.ndarray) -> tuple[np.ndarray, bool]:
        """The new working set's penalties, and whether all entries that want to enter are in it."""
        forbidden = np.isinf(self._weights(penalty))
        if self.point.values[forbidden].any():
            self._drop(problem, forbidden)
        point, old, center = self.point, self.point.pattern, self.ball.center * ~forbidden
        kept = old.places[(point.values != 0) | (center != 0)]
        places, excess = _violations(
            self.unexplained(problem),
            point.covariance,
            as_rows(penalty, old.size),
            point.deviations,
        )
        new = kept[np.searchsorted(kept, places)] != places
        places, room = places[new], max(_ADMITTED * old.size, len(kept) // 2)
        if not (complete := len(places) <= room):
            # Rounded, so that equal entries enter together whatever the order of the sums.
            excess = excess[new].astype(np.float32)
            places = places[excess >= np.partition(excess, -room)[-room]]
        if len(places) or len(kept) < len(old.places):
            pattern = Pattern(old.size, np.sort(np.concatenate([kept, places])))
            self.point = replace(point, pattern=pattern, values=pattern.moved(point.values, old))
            self.ball = replace(self.ball, center=pattern.moved(center, old))
        return self._weights(penalty), complete

    def _drop(self, problem: Problem, dropped: np.ndarray) -> None:
        """Zero these entries, and add as much to the diagonal as keeps the point definite."""
        point, pattern = self.point, self.point.pattern
        partial = np.abs(point.values) * pattern.outer(point.deviations) * dropped
        values = np.where(dropped, 0.0, point.values)
        values[pattern.diagonal] *= 1 + np.bincount(pattern.rows, partial)
        self._start_at(problem, pattern, values)

    # The steps.

    def _recenter(self) -> None:
        self.ball = self.ball.next_epoch(self.point.values, narrow=False)

    def _epoch(self, problem: Problem, weights: np.ndarray, budget: Budget) -> float:
        """An epoch of a read: the steps on one expansion, in a ball around its centre."""
        self._recenter()
        self.n_steps += 1
        budget.tick()
        return self._expand(problem, weights)

    def _expand(self, problem: Problem, weights: np.ndarray) -> float:
        """Step on the expansion, and move. Returns the objective's fall, or inf if held back."""
        pattern, center = self.point.pattern, self.point.values
        loss = Expansion(pattern, center, self._slope(problem), self._curvature())
        state = minimise(loss, weights, self.ball, adaptive=self.options.radius == "adaptive")
        bound, self.ball = state.ball.n_bound > self.ball.n_bound, state.ball
        self.residual = float(np.linalg.norm(state.primal_residual) / np.linalg.norm(center))
        gain, share = self._move(problem, state.sparse, weights)
        self.stuck, held = not (share or bound), bound or share < 1
        self.fitted = not held and self._misfit(problem, weights) <= _FITTED
        return np.inf if held else gain

    def _move(
        self, problem: Problem, target: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """Go toward the target as far as lowers the objective: the gain, and the share gone."""
        point = self.point
        before = self._objective(problem, point, weights)
        rounding = 1e-14 * np.abs(point.values).sum()
        for halvings in range(_BACK_OFFS):
            if new := self._point(problem, point.pattern, target):
                gain = before - self._objective(problem, new, weights)
                if gain >= (rounding if halvings else -rounding):
                    self.point = new
                    return gain, 0.5**halvings
            target = (point.values + target) / 2
        return 0.0, 0.0

    def _slope(self, problem: Problem) -> np.ndarray:
        pattern = self.point.pattern
        return pattern.take(self.unexplained(problem)) - pattern.take(self.point.covariance)

    def _misfit(self, problem: Problem, weights: np.ndarray) -> float:
        """A typical edge's gradient, in standard errors of a partial correlation.

        Among collinear columns it is still large when the objective has all but settled, and
        would pass for evidence of more edges.
        """
        point = self.point
        left = self._slope(problem) + weights * np.sign(point.values)
        left /= point.pattern.outer(point.deviations)
        return float(np.sqrt(problem.n_samples * np.mean(left[point.values != 0] ** 2)))

    def _objective(self, problem: Problem, point: Point, weights: np.ndarray) -> float:
        return self._loss(problem, point) + _l1(weights, point.values)

    def _gap(self, problem: Problem, penalty: float | np.ndarray) -> float:
        point, emp_cov = self.point, self.unexplained(problem)
        primal = point.pattern.take(emp_cov) @ point.values - point.log_det
        primal += _l1(self._weights(penalty), point.values)
        rows = as_rows(penalty, problem.n_features)
        return max(float(primal - lower_bound(emp_cov, rows, self.sparse(), point.covariance)), 0.0)


_POINT = Schema(Point, "values", "covariance", "log_det", pattern=Schema(Pattern, "size", "places"))
SEARCH = Schema(WorkingSetSearch, "n_steps", "residual", "fitted", "stuck", point=_POINT, ball=BALL)


def _l1(weights: np.ndarray, values: np.ndarray) -> float:
    used = values != 0
    return float(weights[used] @ np.abs(values[used]))


@kernel
def _violations(
    emp_cov: np.ndarray, covariance: np.ndarray, penalty: np.ndarray, deviations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The places at which the gradient exceeds the penalty, and by what partial correlation."""
    p, count = len(emp_cov), 0
    places, excess = np.empty(p * p, np.int64), np.empty(p * p)
    for i in range(p):
        seen, fitted, limit = emp_cov[i], covariance[i], penalty[i % len(penalty)]
        for j in range(i):
            over = abs(seen[j] - fitted[j]) - limit[j]
            if over > 1e-14:  # not rounding error, which a penalty of 0 would admit
                places[count], places[count + 1] = i * p + j, j * p + i
                excess[count] = excess[count + 1] = over / (deviations[i] * deviations[j])
                count += 2
    return places[:count], excess[:count]
