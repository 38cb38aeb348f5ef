"""REASON 1 on the squared loss: its penalty, its epochs, and the fit that is read from it.

Everything is on the correlation scale: the features and the target have unit second moments.
"""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph.regression.stepwise import ROUNDING, backward, forward
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Ball, Settings
from latentgraph.solvers.reason.squared_losses import LeastSquares

_STEPS_PER_EPOCH = 16
_MOST_EPOCHS, _SETTLED = 500, 1e-9


@dataclass(frozen=True)
class Task:
    """The loss on the features in play, and what sets their penalty."""

    loss: LeastSquares
    n_samples: int
    #: All features that were searched, in play or not.
    n_features: int
    #: Each feature's l1 weight, or None to follow the noise.
    penalty: np.ndarray | None

    def noise(self, coef: np.ndarray) -> float:
        """The residual variance, allowing for the coefficients spent."""
        spare = max(self.n_samples - int(np.count_nonzero(coef)) - 1, 1)
        return max(self.loss.mean_squared_error(coef) * self.n_samples / spare, ROUNDING)

    def level(self, coef: np.ndarray) -> float:
        """A light penalty: it lets a few chance features in, for the refit to judge."""
        return float(np.sqrt(self.noise(coef) * np.log(self.n_features + 1) / self.n_samples))


def first_state(size: int) -> reason1.State:
    """On this scale a coefficient is about 1 at most. The radius grows if that is too little."""
    return reason1.init(np.zeros(size), radius=1.0)


def carried_over(state: reason1.State, ratio: np.ndarray, size: int) -> reason1.State:
    """The state on new scales, with zeros for the features that have come into play."""
    theta, sparse, dual = (
        np.pad(values, (0, size - len(ratio)))
        for values in (state.theta * ratio, state.sparse * ratio, state.dual / ratio)
    )
    return reason1.State(theta, sparse, dual, Ball(theta, state.ball.radius))


def run_epoch(task: Task, state: reason1.State) -> reason1.State:
    """One epoch. The penalty follows the residual, and spares what the centre shows to be large."""
    values = task.loss.spectrum[0]
    rho = float(np.sqrt(np.clip(values.min(initial=1), 1e-3, 1)))
    settings = Settings(rho=rho, linear=False, relaxation=1.6, adaptive=True, restart=False)
    penalty = task.penalty
    if penalty is None:
        level = task.level(state.sparse)
        penalty = level / (1 + np.abs(state.sparse) / level) ** 2
    for _ in range(_STEPS_PER_EPOCH):
        state = reason1.step(settings, state, task.loss, penalty)
    state = reason1.next_epoch(settings, state)
    return replace(state, ball=Ball(state.ball.center, max(state.ball.radius, _SETTLED)))


def finish(task: Task, state: reason1.State) -> tuple[np.ndarray, bool]:
    """The coefficients once epochs on the rows so far stop moving them, and whether they did."""
    tolerance = _SETTLED if task.penalty is not None else 1e-3 * task.level(state.sparse)
    for _ in range(_MOST_EPOCHS):
        before, state = state.sparse, run_epoch(task, state)
        moved = np.abs(state.sparse - before) + np.abs(state.mismatch)
        if settled := bool(moved.max(initial=0) <= tolerance):
            break
    if task.penalty is not None:
        return state.sparse, settled
    return _refit(task, state.sparse), True


def _refit(task: Task, coef: np.ndarray) -> np.ndarray:
    """Least squares on the support, as the extended BIC amends it.

    The l1 penalty lets chance features in, and keeps out one that is much like those already in.
    """
    moments, n = task.loss.moments, task.n_samples
    cost = 2 * np.log(task.n_features) + np.log(n)
    kept = np.argsort(-np.abs(coef), kind="stable")[: min(np.count_nonzero(coef), max(n - 3, 1))]
    for _ in range(2):
        kept = backward(moments, n, forward(moments, n, kept, cost / 2, np.inf), cost)
    result = np.zeros_like(coef)
    result[kept] = np.linalg.lstsq(moments[np.ix_(kept, kept)], moments[-1, kept])[0]
    return result
