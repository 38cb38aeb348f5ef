"""What the sparse and the latent search share: the frame, the epochs, and the read.

An engine works in a frame of its own, where the covariance is ``correlation * outer(stretch)``.
The prox step renews the frame in each epoch so that the sparse part has a unit diagonal, which
lets one ``rho`` suit every column. The linear step stays on the scale of the penalty, as printed.
Everything that goes in or comes out is on the correlation scale.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from latentgraph._utils.linalg import cholesky, inverse, log_det, mirror_upper
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.duality_gap import as_rows, linear_terms
from latentgraph.solvers.reason import annealing, epochs
from latentgraph.solvers.reason.losses import LogDet

#: Also the longest dual step, in units of rho: ADMM can diverge beyond the golden ratio.
_RELAXATION = 1.6
#: In the frame, a smaller entry is rounding error.
_ROUNDING = 1e-11
#: Keeps the prox step finite when collinear columns are not penalised, and no optimum exists.
_RIDGE = 1e-9
#: A read goes on in epochs of this many steps.
_READ_STEPS = 8
#: It renews its penalty for at most this many epochs, or until the estimate moves by less than
#: this share of its statistical error.
_SETTLING_EPOCHS, _SETTLED = 8, 0.3
#: What a checkpoint holds of every search, beside its engine's state.
STORED = "stretch", "rho", "rho_x", "n_steps", "residual", "movement"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The estimators' parameters of the same names; None stands for "auto"."""

    alpha: float | None
    radius: float | str
    step: str
    restart: bool
    rho: float | str
    rho_x: float | None
    tau: float | None
    steps_per_epoch: int


class Search(ABC):
    """An engine's state and its frame. Attributes are only ever replaced, so a copy is cheap."""

    state: Any

    def __init__(self, options: Options, p: int) -> None:
        self.options, self.stretch = options, np.ones(p)
        self.rho, self.rho_x, self.n_steps = 1.0, 0.0, 0
        # The last step's primal residual, and how far it moved the sparse part, both relative.
        self.residual, self.movement = 0.0, 0.0

    def begin(self, problem: Problem, start: np.ndarray | None) -> Self:
        """Start from a precision matrix, or else from the identity."""
        self._follow_units(problem)
        if start is None:
            center, covariance = np.eye(problem.n_features), problem.correlation * self._frame
        else:
            center = start / self._frame
            covariance = inverse(center)
        radius, taylor = self.options.radius, 0.25 / float(np.linalg.norm(covariance))
        self._init(center, taylor if isinstance(radius, str) else radius)
        self._set_weights()
        return self

    def step(self, problem: Problem, batch: np.ndarray | None = None) -> None:
        """One step, on all rows so far or on the second moments of a minibatch."""
        self._follow_units(problem)
        emp_cov = problem.correlation if batch is None else batch
        self._run(problem, emp_cov, self._penalty(problem), 1)

    def end_epoch(self, problem: Problem, *, narrow: bool) -> dict[str, Any]:
        """Move on to the next epoch, and return the record of this one."""
        sparse, ball = self._sparse(), self.state.ball
        rank, gain = self._factor_gain(problem, sparse)
        penalty = as_rows(self._penalty(problem), len(sparse))
        record = {
            "radius": ball.radius,
            "n_bound": ball.n_bound,
            "rho": self.rho,
            "alpha": self.alpha(problem),
            "objective": linear_terms(problem.correlation, penalty, sparse)
            - log_det(sparse)
            - gain,
            "residual": self.residual,
            "n_edges": int(np.count_nonzero(np.triu(sparse, 1))),
            "rank": rank,
        }
        self._recenter(narrow=narrow)
        return record

    def alpha(self, problem: Problem) -> float:
        """The penalty that was given, or the annealed one before reweighting."""
        return annealing.level(problem) if self.options.alpha is None else self.options.alpha

    def read(
        self, problem: Problem, *, tol: float, max_iter: int, tick: Callable[[], object]
    ) -> Solution:
        """The estimate after at most ``max_iter`` more steps, which are taken on a copy.

        The penalty first catches up with the newest rows. It is then held still, which poses a
        convex problem, and steps go on until that problem's duality gap is at most ``tol``.
        """
        try:
            return copy.copy(self)._finish(problem, tol, max_iter, tick)
        except np.linalg.LinAlgError:
            # Only a problem without an optimum leads past what floating point can hold.
            unmoved = copy.copy(self)._finish(problem, tol, 0, tick)
            return replace(unmoved, dual_gap=np.inf, converged=False)

    def under(self, options: Options) -> Self:
        """A copy that carries on under other options."""
        search = copy.copy(self)
        search.options = options
        return search

    # What each engine supplies.

    @abstractmethod
    def _init(self, center: np.ndarray, radius: float) -> None:
        """Set the engine's first state."""

    @abstractmethod
    def _step(self, problem: Problem, loss: LogDet, penalty: np.ndarray) -> None:
        """Take one step of the engine, in the frame."""

    @abstractmethod
    def _next_epoch(self, *, narrow: bool) -> None:
        """End the engine's epoch."""

    @abstractmethod
    def _certified(
        self, problem: Problem, penalty: float | np.ndarray, sparse: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """The factors that go with a sparse part, and the pair's objective and duality gap."""

    @property
    def stopped(self) -> bool:
        """Whether the engine's own stopping rule has ended its steps."""
        return False

    def _center(self) -> np.ndarray:
        """The centre of the sparse part, in the frame. Its diagonal is positive."""
        return self.state.ball.center

    def _factor_gain(self, problem: Problem, sparse: np.ndarray) -> tuple[int, float]:
        """The number of factors, and what they take off the objective."""
        return 0, 0.0

    def _unexplained(self, problem: Problem) -> np.ndarray:
        """The covariance that a read's steps fit."""
        return problem.correlation

    def _catch_up(self, problem: Problem, last: int) -> None:
        """Bring what tunes itself up to date, by the step numbered ``last``."""
        if self.options.alpha is None:
            self._settle(problem, last)

    # The shared part.

    @property
    def _frame(self) -> np.ndarray:
        return np.outer(self.stretch, self.stretch)

    def _follow_units(self, problem: Problem) -> None:
        if self.options.step == "linear" and problem.units is not None:
            self.stretch = problem.units

    def _settings(self) -> dict[str, Any]:
        options = self.options
        linear = options.step == "linear"
        return {
            "rho": self.rho,
            "rho_x": self.rho_x,
            "tau": options.tau and min(options.tau, _RELAXATION * self.rho),
            "linear": linear,
            "relaxation": 1.0 if linear or options.restart or options.tau else _RELAXATION,
            "adaptive": options.radius == "adaptive",
            "restart": options.restart,
        }

    def _penalty(self, problem: Problem, *, final: bool = False) -> float | np.ndarray:
        if self.options.alpha is None:
            return annealing.reweighted(problem, self._center() * self._frame, final=final)
        return problem.penalty(self.options.alpha)

    def _run(
        self, problem: Problem, emp_cov: np.ndarray, penalty: float | np.ndarray, count: int
    ) -> None:
        frame, before = self._frame, self.state.sparse
        if self.options.step == "prox":
            emp_cov = emp_cov + _RIDGE * np.eye(len(frame))
        loss, weights = LogDet(emp_cov * frame), penalty * frame
        np.fill_diagonal(weights, 0)
        for _ in range(0 if self.stopped else count):
            before = self.state.sparse
            self._step(problem, loss, weights)
            self.n_steps += 1
        size = np.linalg.norm(self.state.ball.center)
        self.residual = float(np.linalg.norm(self.state.mismatch) / size)
        self.movement = float(np.linalg.norm(self.state.sparse - before) / size)

    def _finish(
        self, problem: Problem, tol: float, max_iter: int, tick: Callable[[], object]
    ) -> Solution:
        self._follow_units(problem)
        last = self.n_steps + max_iter
        self._catch_up(problem, self.n_steps + max_iter // 2)
        emp_cov, penalty = self._unexplained(problem), self._penalty(problem, final=max_iter > 0)
        while True:
            self._run(problem, emp_cov, penalty, min(_READ_STEPS, last - self.n_steps))
            sparse = self._sparse()
            factors, objective, gap = self._certified(problem, penalty, sparse)
            if gap <= tol or self.n_steps >= last or self.stopped:
                return Solution(sparse, factors, objective, gap, self.n_steps, gap <= tol)
            self._recenter(narrow=False)
            tick()

    def _settle(self, problem: Problem, last: int, *, care: int = 1) -> None:
        for _ in range(min(care * _SETTLING_EPOCHS, (last - self.n_steps) // _READ_STEPS)):
            before = self.state.sparse
            self._run(problem, self._unexplained(problem), self._penalty(problem), _READ_STEPS)
            moved = np.linalg.norm(self.state.sparse - before) / np.linalg.norm(self._center())
            hindered = self.state.ball.n_bound
            self._recenter(narrow=False)
            if not hindered and care * moved <= _SETTLED / np.sqrt(problem.n_samples):
                break

    def _recenter(self, *, narrow: bool) -> None:
        hindered = self.state.ball.n_bound
        self._next_epoch(narrow=narrow)
        if self.options.step == "prox":
            self._stretch_by(np.sqrt(self._center().diagonal()))
            if not hindered and min(self.residual, self.movement) > 1e-9:
                # Residual balancing: a larger rho closes the split faster, and moves more slowly.
                change = np.clip(np.sqrt(self.residual / self.movement), 0.5, 2)
                self.rho = float(np.clip(self.rho * change, 1e-2, 1e6))
        self._set_weights()

    def _set_weights(self) -> None:
        options, ball = self.options, self.state.ball
        if options.rho == "theory":
            self.rho = epochs.theory_rho(options.steps_per_epoch, ball.center.size, ball.radius)
        elif not isinstance(options.rho, str):
            self.rho = options.rho
        if options.rho_x is not None:
            self.rho_x = options.rho_x
        elif options.step == "linear":
            self.rho_x = float(np.linalg.eigvalsh(ball.center)[0]) ** -2  # the largest curvature

    def _stretch_by(self, factor: np.ndarray) -> None:
        factor = np.minimum(factor, _RIDGE**-0.5 / self.stretch)  # no runaway without an optimum
        self.state = self.state.rescaled(np.outer(factor, factor))
        self.stretch = self.stretch * factor

    def _sparse(self) -> np.ndarray:
        return self._definite(self.state.sparse)

    def _definite(self, iterate: np.ndarray) -> np.ndarray:
        """An iterate out of the frame, its diagonal raised if it is not yet positive definite."""
        matrix, identity = np.where(np.abs(iterate) > _ROUNDING, iterate, 0), np.eye(len(iterate))
        mirror_upper(matrix)
        margin = _ROUNDING * matrix.diagonal()
        if cholesky(matrix - np.diag(np.abs(margin))) is None:
            wanted, lowest = np.linalg.eigvalsh([self.state.ball.center, matrix])[:, 0]
            matrix += max(max(wanted, 2 * margin.max(), _ROUNDING) - lowest, 0) * identity
        return matrix * self._frame
