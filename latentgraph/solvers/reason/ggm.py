"""REASON on whole matrices: what the sparse and the latent search share.

The engine (``reason1`` or ``reason2``) works in a frame, which is a rescaling of the columns. With
the prox step the frame is renewed in each epoch, so that the sparse part has a unit diagonal and
one ``rho`` suits every column. The linear step stays in the units of the penalty, as in the paper.
"""

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from latentgraph._utils.linalg import cholesky, inverse, log_det, mirror_upper
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.duality_gap import as_rows, certify, linear_terms
from latentgraph.solvers.reason import epochs
from latentgraph.solvers.reason.losses import LogDet
from latentgraph.solvers.reason.search import Budget, Options, Penalties, Search

#: Keeps the prox step finite when collinear columns are not penalised, and no optimum exists.
_RIDGE = 1e-9
#: A solve goes on in epochs of this many steps, after each of which it checks the duality gap.
_STEPS_PER_EPOCH = 8
#: Residual balancing changes rho by at most this factor in an epoch, and keeps it in this range.
_MAX_RHO_CHANGE, _RHO_RANGE = 2.0, (1e-2, 1e6)
#: Relative residuals below this are too near rounding error to be balanced.
_MIN_RESIDUAL = 1e-9
#: What a checkpoint holds of every search, beside its engine's state.
STORED = "rho", "rho_x", "n_steps", "residual"
RENAMED = {"stretch": "column_scale", "movement": "dual_residual"}


class DenseSearch(Search):
    """A search on whole matrices, by the steps of ``reason1`` or ``reason2`` (its engine).

    The engine works in rescaled units of the columns, which are called the frame.
    """

    state: Any
    #: In the frame, the covariance is the correlation times the outer product of this.
    column_scale: np.ndarray

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.rho, self.rho_x = 1.0, 0.0
        # The last step's primal residual, and how far it moved the sparse part, both relative.
        self.residual, self.dual_residual = 0.0, 0.0

    def begin(
        self, problem: Problem, start: np.ndarray | None, radius: float | None = None
    ) -> Self:
        self.column_scale = np.ones(problem.n_features)
        self._follow_units(problem)
        if start is None:
            center, covariance = np.eye(problem.n_features), problem.correlation * self._frame
        else:
            center = start / self._frame
            covariance = inverse(center)
        self._init(center, radius or self.options.first_radius(covariance))
        self._set_rho()
        return self

    @property
    def radius(self) -> float:
        return self.state.ball.radius

    @property
    def n_entries(self) -> int:
        return int(np.count_nonzero(self.state.sparse))

    def take_over(self, problem: Problem, other: Search) -> Self:
        super().take_over(problem, other)
        if self.options.step == "prox":
            self._rescale_columns(np.sqrt(self._center_diagonal()))
        return self

    def sparse(self) -> np.ndarray:
        return self._definite_estimate(self.state.sparse)

    def diagonal(self) -> np.ndarray:
        return self._center_diagonal() * self.column_scale**2

    def step(self, problem: Problem, penalties: Penalties) -> None:
        self._follow_units(problem)
        self._run(problem, penalties, 1)

    def end_epoch(self, problem: Problem, penalties: Penalties, *, narrow: bool) -> dict[str, Any]:
        sparse, ball = self.sparse(), self.state.ball
        rank, gain = self._factor_gain(problem, penalties, sparse)
        penalty = as_rows(penalties.l1, len(sparse))
        record = {
            "radius": ball.radius,
            "n_bound": ball.n_bound,
            "rho": self.rho,
            "objective": linear_terms(problem.correlation, penalty, sparse)
            - log_det(sparse)
            - gain,
            "residual": self.residual,
            "n_edges": int(np.count_nonzero(np.triu(sparse, 1))),
            "rank": rank,
        }
        self._recenter(narrow=narrow)
        return record

    def solve(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        self._follow_units(problem)
        before = copy.copy(self)
        try:
            return self._solve(problem, penalties, budget)
        except np.linalg.LinAlgError:
            # Only a problem without an optimum leads past what floating point can hold.
            unmoved = before._solve(problem, penalties, budget._replace(last=before.n_steps))
            return replace(unmoved, dual_gap=np.inf, converged=False)

    # What each engine supplies.

    @abstractmethod
    def _init(self, center: np.ndarray, radius: float) -> None:
        """Set the engine's first state."""

    @abstractmethod
    def _step(self, problem: Problem, loss: LogDet, penalties: Penalties) -> None:
        """Take one step of the engine. The loss and the penalties are in the frame."""

    @abstractmethod
    def _next_epoch(self, *, narrow: bool) -> None:
        """End the engine's epoch."""

    def _center_diagonal(self) -> np.ndarray:
        """The diagonal of the centre of the sparse part's ball, in the frame. It is positive."""
        return self.state.ball.center.diagonal()

    def _factors(self, problem: Problem, penalties: Penalties, sparse: np.ndarray) -> np.ndarray:
        """The best factors for a sparse part."""
        return np.empty((len(sparse), 0))

    def _factor_gain(
        self, problem: Problem, penalties: Penalties, sparse: np.ndarray
    ) -> tuple[int, float]:
        """The number of those factors, and by how much they lower the objective."""
        return 0, 0.0

    # The shared part.

    @property
    def _frame(self) -> np.ndarray:
        """The matrix by which a correlation is multiplied, or a precision divided, in the frame."""
        return np.outer(self.column_scale, self.column_scale)

    def _follow_units(self, problem: Problem) -> None:
        """Keep the linear step's frame in the data's units, if the penalty is in those."""
        if self.options.step == "linear" and problem.units is not None:
            self.column_scale = problem.units

    def _settings(self) -> dict[str, Any]:
        """The fields of ``epochs.Settings`` for the next step."""
        options = self.options
        linear = options.step == "linear"
        return {
            "rho": self.rho,
            "rho_x": self.rho_x,
            "tau": options.tau and min(options.tau, epochs.RELAXATION * self.rho),
            "linear": linear,
            "relaxation": 1.0 if linear or options.restart or options.tau else epochs.RELAXATION,
            "adaptive": options.radius == "adaptive",
            "restart": options.restart,
        }

    def _run(self, problem: Problem, penalties: Penalties, count: int) -> None:
        """Take ``count`` steps in the frame, and note the last one's residuals."""
        frame, before, emp_cov = self._frame, self.state.sparse, problem.correlation
        if self.options.step == "prox":
            emp_cov = emp_cov + _RIDGE * np.eye(len(frame))
        loss, weights = LogDet(emp_cov * frame), penalties.l1 * frame
        np.fill_diagonal(weights, 0)
        trace = None if penalties.trace is None else penalties.trace * self.column_scale**2
        for _ in range(0 if self.stopped else count):
            before = self.state.sparse
            self._step(problem, loss, Penalties(weights, trace))
            self.n_steps += 1
        size = np.linalg.norm(self.state.ball.center)
        self.residual = float(np.linalg.norm(self.state.primal_residual) / size)
        self.dual_residual = float(np.linalg.norm(self.state.sparse - before) / size)

    def _solve(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        """Take epochs until the duality gap is within the tolerance, or no steps are left."""
        tol, last, tick = budget
        while True:
            self._run(problem, penalties, min(_STEPS_PER_EPOCH, last - self.n_steps))
            sparse = self.sparse()
            factors = self._factors(problem, penalties, sparse)
            objective, gap = certify(
                problem.correlation, penalties.l1, sparse, factors, penalties.trace
            )
            if self.state.n_steps:
                self._recenter(narrow=False)
            if gap <= tol or self.n_steps >= last or self.stopped:
                return Solution(sparse, factors, objective, gap, self.n_steps, gap <= tol)
            tick()

    def _recenter(self, *, narrow: bool) -> None:
        """End the engine's epoch, and renew the frame and ``rho`` for the next one."""
        ball_bound = self.state.ball.n_bound
        self._next_epoch(narrow=narrow)
        if self.options.step == "prox":
            self._rescale_columns(np.sqrt(self._center_diagonal()))
            if not ball_bound and min(self.residual, self.dual_residual) > _MIN_RESIDUAL:
                # Residual balancing: a larger rho closes the split faster, and moves more slowly.
                change = np.sqrt(self.residual / self.dual_residual)
                change = np.clip(change, 1 / _MAX_RHO_CHANGE, _MAX_RHO_CHANGE)
                self.rho = float(np.clip(self.rho * change, *_RHO_RANGE))
        self._set_rho()

    def _set_rho(self) -> None:
        """Set ``rho`` and ``rho_x`` where the options give them or name a formula."""
        options, ball = self.options, self.state.ball
        if options.rho == "theory":
            self.rho = epochs.theory_rho(options.steps_per_epoch, ball.center.size, ball.radius)
        elif not isinstance(options.rho, str):
            self.rho = options.rho
        if options.rho_x is not None:
            self.rho_x = options.rho_x
        elif options.step == "linear":
            self.rho_x = float(np.linalg.eigvalsh(ball.center)[0]) ** -2  # the largest curvature

    def _rescale_columns(self, factor: np.ndarray) -> None:
        """Multiply each column's scale in the frame by ``factor``, and convert the state."""
        factor = np.minimum(
            factor, _RIDGE**-0.5 / self.column_scale
        )  # no runaway without an optimum
        self.state = self.state.rescaled(np.outer(factor, factor))
        self.column_scale = self.column_scale * factor

    def _definite_estimate(self, iterate: np.ndarray) -> np.ndarray:
        """An iterate on the correlation scale, its diagonal raised until it is definite."""
        matrix, identity = (
            np.where(np.abs(iterate) > epochs.ROUNDING, iterate, 0),
            np.eye(len(iterate)),
        )
        mirror_upper(matrix)
        margin = epochs.ROUNDING * matrix.diagonal()
        if cholesky(matrix - np.diag(np.abs(margin))) is None:
            wanted, lowest = np.linalg.eigvalsh([self.state.ball.center, matrix])[:, 0]
            matrix += max(max(wanted, 2 * margin.max(), epochs.ROUNDING) - lowest, 0) * identity
        return matrix * self._frame
