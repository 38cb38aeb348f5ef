"""What the two REASON engines share: the schedule of epochs, the ball, and the step on the loss."""

from dataclasses import dataclass, replace
from math import ceil, inf, log, sqrt
from typing import Any, Self

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.solvers.prox import l1_distance, project_l1
from latentgraph.solvers.reason.losses import Loss

#: The over-relaxation of the default steps. It is also the longest dual step, in units of rho,
#: since ADMM can diverge beyond the golden ratio.
RELAXATION = 1.6
#: When the diagonal is about 1, a smaller entry of an iterate is rounding error.
ROUNDING = 1e-11
#: An adaptive radius grows by this factor after each step at which it binds.
_RADIUS_GROWTH = 4.0
#: An endless stream must not shrink a radius to zero, by which rho may be divided.
_MIN_RADIUS = 1e-100
#: A linear step that leaves the loss's domain is halved, at most this often.
_MAX_HALVINGS = 50


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a step is taken. The defaults are the printed algorithm's."""

    #: The weight of the augmented Lagrangian: a number, or an array with one for each entry.
    rho: Any
    #: The pull toward the previous iterate.
    rho_x: float = 0.0
    #: The dual step; None means ``rho``.
    tau: float | None = None
    #: Linearise the loss; otherwise take its prox.
    linear: bool = True
    #: Over-relaxation, from 1 (none) to 2.
    relaxation: float = 1.0
    #: Let a radius grow while it binds.
    adaptive: bool = False
    #: Start each epoch from the last one's average and a zero dual; otherwise carry on.
    restart: bool = True

    @property
    def dual_step(self) -> float:
        return self.rho if self.tau is None else self.tau

    def relaxed(self, new: np.ndarray, split: np.ndarray) -> np.ndarray:
        """Over-relaxation: extrapolate from the other block, ``split``, through the new iterate."""
        return new if self.relaxation == 1 else split + self.relaxation * (new - split)


def theory_rho(n_steps: int, dimension: int, radius: float) -> float:
    """The paper's ``rho = sqrt(T log d) / R``."""
    return sqrt(n_steps * log(max(dimension, 2))) / radius


@dataclass(frozen=True)
class Ball:
    """The neighbourhood of its centre in which an epoch searches."""

    center: np.ndarray
    radius: float
    #: The steps of this epoch at which the ball bound.
    n_bound: int = 0

    def after_step(self, bound: bool, settings: Settings) -> "Ball":
        """Count a step at which the ball bound, and grow an adaptive radius after it."""
        if not bound:
            return self
        radius = self.radius * (_RADIUS_GROWTH if settings.adaptive else 1)
        return Ball(self.center, radius, self.n_bound + 1)

    def next_epoch(self, center: np.ndarray, *, narrow: bool) -> "Ball":
        """Move to a new centre. With ``narrow``, the square of the radius halves."""
        return Ball(center, max(self.radius / sqrt(2), _MIN_RADIUS) if narrow else self.radius)

    def rescaled(self, unit: np.ndarray) -> "Ball":
        """The ball of that radius around the same centre, measured in multiples of ``unit``."""
        return replace(self, center=self.center / unit)


def loss_update(
    settings: Settings, loss: Loss, point: np.ndarray, anchor: np.ndarray, ball: Ball
) -> tuple[np.ndarray, Ball]:
    """The theta-update of REASON 1, which is also the M-update of REASON 2.

    Minimises ``loss(x) + rho ||x - anchor||^2 / 2 + rho_x ||x - point||^2 / 2`` in the l1 ball.
    The linear step is exact for the loss linearised at ``point``. The prox step is exact without
    the ball, and is then drawn back toward the centre, which keeps it in the loss's domain.
    """
    weight = settings.rho + settings.rho_x
    target = anchor + settings.rho_x / weight * (point - anchor) if settings.rho_x else anchor
    new = target - loss.gradient(point) / weight if settings.linear else loss.prox(target, weight)
    distance = l1_distance(new, ball.center) if ball.radius < inf else 0.0
    if bound := distance > ball.radius:
        offset, share = new - ball.center, ball.radius / distance
        new = ball.center + (project_l1(offset, ball.radius) if settings.linear else share * offset)
    if settings.linear:
        new = _backtracked(loss, point, new)
    return new, ball.after_step(bound, settings)


def _backtracked(loss: Loss, point: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Halve the move from ``point`` to ``new`` until it ends inside the loss's domain."""
    if loss.contains(new):
        return new
    for _ in range(_MAX_HALVINGS):
        new = (point + new) / 2
        if loss.contains(new):
            # Once more, since the gradient explodes near the edge of the domain.
            return (point + new) / 2
    return point


@dataclass(frozen=True)
class Schedule:
    """Epochs whose lengths, in rows, grow by a factor, each with the same number of steps."""

    first_length: int
    steps: int
    growth: float = 1.0
    longest: float = inf

    def length(self, epoch: int) -> int:
        """An epoch's rows: at least one for each of its steps."""
        longest = min(max(self.longest, self.first_length), 2.0**62)
        if epoch * log(self.growth) >= log(longest / self.first_length):
            return max(ceil(longest), self.steps)
        return max(ceil(self.first_length * self.growth**epoch), self.steps)


@dataclass(frozen=True)
class Clock:
    """A place in a schedule. Steps fall at fixed row counts, so chunking cannot move them."""

    epoch: int = 0
    #: The steps taken in this epoch.
    step: int = 0
    #: The rows that came before this epoch.
    start: int = 0

    def due(self, schedule: Schedule) -> int:
        """The row count at which the next step falls."""
        return self.start + schedule.length(self.epoch) * (self.step + 1) // schedule.steps

    def tick(self, schedule: Schedule) -> Self:
        """The clock after that step. Its ``step`` is 0 if an epoch has just ended."""
        if self.step + 1 < schedule.steps:
            return replace(self, step=self.step + 1)
        return replace(self, epoch=self.epoch + 1, step=0, start=self.due(schedule))


BALL = Schema(Ball, "center", "radius", "n_bound")
CLOCK = Schema(Clock, "epoch", "step", "start")
