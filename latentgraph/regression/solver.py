"""REASON 1 on the squared loss: its penalty, its epochs, and the fit that is read from it.

Everything is on the correlation scale: the features and the target have unit second moments.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from latentgraph.regression.stepwise import (
    ROUNDING,
    backward,
    forward,
    partial_variances,
    significant,
)
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Ball, Settings
from latentgraph.solvers.reason.squared_losses import LeastSquares

_STEPS_PER_EPOCH = 16
_MOST_EPOCHS, _SETTLED = 500, 1e-9
#: An automatic penalty only has to find a support, for the refit to judge.
_MOST_ROUGH_EPOCHS, _ROUGHLY_SETTLED = 12, 0.1
#: The share of the support that it leaves to chance. Under 1, noise alone keeps a small support.
_FALSE_SHARE = 0.6
#: It reckons with this many more features than the support has, to get started.
_HEAD_START = 8
#: It falls to a quarter for a coefficient of this many times its own size. Sooner, and chance
#: features would lock themselves in.
_LARGE = 8


@dataclass(frozen=True)
class Task:
    """The loss on the features in play, and what sets their penalty."""

    loss: LeastSquares
    n_samples: int
    #: For each feature, the share of those rows that its coefficient rests on.
    shares: np.ndarray
    #: All features that were searched, in play or not, and the most that can have a coefficient.
    n_features: int
    room: int
    #: Each feature's l1 weight, or None to follow the noise.
    penalty: np.ndarray | None

    def noise(self, coef: np.ndarray) -> float:
        """The residual variance, allowing for the coefficients spent."""
        spare = max(self.n_samples - int(np.count_nonzero(coef)) - 1, 1)
        return max(self.loss.mean_squared_error(coef) * self.n_samples / spare, ROUNDING)

    def level(self, coef: np.ndarray) -> float:
        """The Benjamini-Hochberg threshold for the gradient: it falls as features are found."""
        most = min(self.room, self.n_samples, self.n_features) / 3
        by_chance = min(_FALSE_SHARE * (np.count_nonzero(coef) + _HEAD_START), most)
        error = np.sqrt(self.noise(coef) / self.n_samples)
        return float(-ndtri(by_chance / (2 * self.n_features)) * error)

    def automatic_penalty(self, coef: np.ndarray) -> np.ndarray:
        """In proportion to each gradient's standard error, and lighter on large coefficients."""
        support = np.flatnonzero(coef)
        spare = max(1 - len(support) / self.n_samples, 0.1)
        own = partial_variances(self.loss.moments[:-1, :-1], support) / spare
        level = self.level(coef) * np.sqrt(own.clip(0.01, 1) / self.shares)
        return level / (1 + np.abs(coef) / (_LARGE * level)) ** 2


def _first_engine() -> reason1.State:
    """On this scale a coefficient is about 1 at most. The radius grows if that is too little."""
    return reason1.init(np.empty(0), radius=1.0)


@dataclass(frozen=True)
class Iterate:
    """The engine's state on some features, and the size of a coefficient that is 1 in it."""

    features: np.ndarray = field(default_factory=lambda: np.arange(0))
    units: np.ndarray = field(default_factory=lambda: np.empty(0))
    engine: reason1.State = field(default_factory=_first_engine)

    def on(self, features: np.ndarray, units: np.ndarray) -> "Iterate":
        """The same on other features and scales, with zeros for the newcomers."""
        _, old, new = np.intersect1d(self.features, features, return_indices=True)
        state, ratio = self.engine, self.units[old] / units[new]
        theta, sparse, dual = values = np.zeros((3, len(features)))
        values[:, new] = (
            state.theta[old] * ratio,
            state.sparse[old] * ratio,
            state.dual[old] / ratio,
        )
        ball = Ball(theta, state.ball.radius)
        return Iterate(features, units, reason1.State(theta, sparse, dual, ball))


def settle(task: Task, state: reason1.State) -> tuple[reason1.State, bool]:
    """Run epochs until they stop moving the coefficients, and say whether they did."""
    for _ in range(_MOST_ROUGH_EPOCHS if task.penalty is None else _MOST_EPOCHS):
        before, state = state.sparse, _run_epoch(task, state)
        moved = (np.abs(state.sparse - before) + np.abs(state.mismatch)).max(initial=0)
        rough = task.penalty is None
        if moved <= (_ROUGHLY_SETTLED * task.level(state.sparse) if rough else _SETTLED):
            return state, True
    return state, task.penalty is None


def _run_epoch(task: Task, state: reason1.State) -> reason1.State:
    values = task.loss.spectrum[0]
    # A small rho pays in the last digits, but is slow to find a support.
    rho = float(np.sqrt(np.clip(values.min(initial=1), 0.05 if task.penalty is None else 1e-3, 1)))
    settings = Settings(rho=rho, linear=False, relaxation=1.6, adaptive=True, restart=False)
    penalty = task.automatic_penalty(state.sparse) if task.penalty is None else task.penalty
    for _ in range(_STEPS_PER_EPOCH):
        state = reason1.step(settings, state, task.loss, penalty)
    state = reason1.next_epoch(settings, state)
    return replace(state, ball=Ball(state.ball.center, max(state.ball.radius, _SETTLED)))


def refit(task: Task, coef: np.ndarray) -> np.ndarray:
    """Least squares on the part of the support that chance does not explain.

    The l1 penalty lets chance features in, and keeps out one that is much like those already in.
    """
    moments, n, shares = task.loss.moments, task.n_samples, task.shares
    threshold = np.log(task.n_features) + np.log(n) / 2
    most = min(np.count_nonzero(coef), max(int(0.9 * n) - 2, 1))
    kept = np.argsort(-np.abs(coef), kind="stable")[:most]
    for _ in range(2):
        ranked, gains = backward(moments, shares, forward(moments, n * shares, kept, threshold))
        kept = ranked[: min(significant(gains, n, task.n_features), task.room)]
    result = np.zeros_like(coef)
    result[kept] = np.linalg.lstsq(moments[np.ix_(kept, kept)], moments[-1, kept])[0]
    return result
