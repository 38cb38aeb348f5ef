"""REASON 1: epochs of stochastic ADMM for ``loss(theta) + sum(penalty * |theta|)``.

A state is never changed in place, so keeping one costs nothing and a copy is free.
"""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.solvers.prox import shrink
from latentgraph.solvers.reason.epochs import BALL, Ball, Settings, loss_update
from latentgraph.solvers.reason.losses import Loss


@dataclass(frozen=True)
class State:
    """The iterates. The paper calls ``sparse`` y and ``dual`` z."""

    theta: np.ndarray
    sparse: np.ndarray
    dual: np.ndarray
    #: The l1 ball to which this epoch confines theta.
    ball: Ball
    #: The sum of this epoch's thetas, which is kept only if epochs restart, and their number.
    total: np.ndarray | float = 0.0
    n_steps: int = 0

    @property
    def primal_residual(self) -> np.ndarray:
        """The primal residual of ADMM, ``theta - y``."""
        return self.theta - self.sparse

    def rescaled(self, unit: np.ndarray) -> "State":
        """Return the same state, with each entry measured in multiples of ``unit``."""
        return replace(
            self,
            theta=self.theta / unit,
            sparse=self.sparse / unit,
            dual=self.dual * unit,
            ball=self.ball.rescaled(unit),
            total=self.total / unit if np.ndim(self.total) else self.total,
        )


STATE = Schema(State, "theta", "sparse", "dual", "total", "n_steps", ball=BALL)


def init(center: np.ndarray, radius: float) -> State:
    """Return the state at the start of an epoch: both iterates at the centre, and a zero dual."""
    return State(center, center, np.zeros_like(center), Ball(center, radius))


def step(settings: Settings, state: State, loss: Loss, penalty: float | np.ndarray) -> State:
    """Take one ADMM iteration of REASON 1 (Sedghi, Anandkumar and Jonckheere, 2014)."""
    rho = settings.rho
    scaled_dual = state.dual / rho
    # theta-update
    theta, ball = loss_update(settings, loss, state.theta, state.sparse + scaled_dual, state.ball)
    relaxed = settings.relaxed(theta, state.sparse)
    # y-update
    sparse = shrink(relaxed - scaled_dual, penalty / rho)
    # z-update
    dual = state.dual - settings.dual_step * (relaxed - sparse)
    total = state.total + state.theta if settings.restart else 0.0
    return State(theta, sparse, dual, ball, total, state.n_steps + 1)


def next_epoch(settings: Settings, state: State, *, narrow: bool = True) -> State:
    """Move the ball's centre and, with ``narrow``, halve the square of its radius.

    If epochs restart, the new centre is the mean of the epoch's thetas and the iterates begin there
    afresh. Otherwise it is the last theta, and the iterates carry on.
    """
    if settings.restart:
        ball = state.ball.next_epoch(np.divide(state.total, state.n_steps), narrow=narrow)
        return init(ball.center, ball.radius)
    ball = state.ball.next_epoch(state.theta, narrow=narrow)
    return State(state.theta, state.sparse, state.dual, ball)
