"""REASON 2: epochs of multi-block ADMM for a loss on ``M = S + L``, S sparse and L of low rank.

A state is never changed in place, so keeping one costs nothing and a copy is free.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.solvers.prox import l1_distance, prox_in_nuclear_ball, shrink_in_ball
from latentgraph.solvers.reason import epochs
from latentgraph.solvers.reason.epochs import BALL, Ball, loss_update
from latentgraph.solvers.reason.losses import Loss

#: A proximal operator, ``(target, step) -> argmin step * penalty(X) + ||X - target||^2 / 2``. For
#: the penalty ``mu ||L||_*`` it shrinks the singular values by ``step * mu``.
Prox = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Settings(epochs.Settings):
    """The shared settings, and those of the S- and L-updates."""

    #: The paper's tau_k: at most 1/2, unless the updates are sequential.
    split_step: float = 0.5
    #: Let the L-update see the new S. As printed, both start from the old pair.
    sequential: bool = False
    #: The paper's alpha / p. None drops the bound on L's entries, and with it Y and U.
    entry_bound: float | np.ndarray | None = None
    #: Keep S in its l1 ball, and L in its nuclear ball.
    project_sparse: bool = True
    project_low_rank: bool = True
    #: The paper's m: update Z at every m-th step of an epoch.
    dual_every: int = 1
    #: Stop after an epoch in which S's radius is no more than this.
    stop_radius: float = 0.0


@dataclass(frozen=True)
class State:
    """The iterates. In the paper's letters: M, S, L, Y, Z and U."""

    matrix: np.ndarray
    sparse: np.ndarray
    low_rank: np.ndarray
    bounded: np.ndarray
    dual: np.ndarray
    bound_dual: np.ndarray | float
    #: Around M, S and L.
    ball: Ball
    sparse_ball: Ball
    low_rank_ball: Ball
    #: The sums of this epoch's S and L, kept only if epochs restart, and the steps taken in it.
    sparse_total: np.ndarray | float = 0.0
    low_rank_total: np.ndarray | float = 0.0
    n_steps: int = 0
    stopped: bool = False

    @property
    def primal_residual(self) -> np.ndarray:
        """The primal residual."""
        return self.matrix - self.sparse - self.low_rank

    def rescaled(self, unit: np.ndarray) -> "State":
        """The same state, with each entry of the iterates measured in multiples of ``unit``."""
        return replace(
            self,
            matrix=self.matrix / unit,
            sparse=self.sparse / unit,
            low_rank=self.low_rank / unit,
            bounded=self.bounded / unit,
            dual=self.dual * unit,
            bound_dual=self.bound_dual * unit if np.ndim(self.bound_dual) else 0.0,
            ball=self.ball.rescaled(unit),
            sparse_ball=self.sparse_ball.rescaled(unit),
            low_rank_ball=self.low_rank_ball.rescaled(unit),
            sparse_total=self.sparse_total / unit if np.ndim(self.sparse_total) else 0.0,
            low_rank_total=self.low_rank_total / unit if np.ndim(self.low_rank_total) else 0.0,
        )


STATE = Schema(
    State,
    *("matrix", "sparse", "low_rank", "bounded", "dual", "bound_dual"),
    *("sparse_total", "low_rank_total", "n_steps", "stopped"),
    ball=BALL,
    sparse_ball=BALL,
    low_rank_ball=BALL,
)


def init(sparse: np.ndarray, low_rank: np.ndarray, radii: tuple[float, float, float]) -> State:
    """The state at the start of an epoch, with radii for M (which may be inf), S and L."""
    matrix = sparse + low_rank
    balls = Ball(matrix, radii[0]), Ball(sparse, radii[1]), Ball(low_rank, radii[2])
    return State(matrix, sparse, low_rank, low_rank, np.zeros_like(matrix), 0.0, *balls)


def step(
    settings: Settings,
    state: State,
    loss: Loss,
    penalty: float | np.ndarray | Prox,
    low_rank_prox: Prox,
) -> State:
    """One iteration of the algorithm box.

    ``penalty`` holds the l1 weights of S. In a norm other than the Frobenius one, it is their
    proximal operator in that norm.
    """
    if state.stopped:
        return state
    rho, tau, tau_k = settings.rho, settings.dual_step, settings.split_step
    split, scaled_dual = state.sparse + state.low_rank, state.dual / rho
    # M-update
    matrix, ball = loss_update(settings, loss, state.matrix, split + scaled_dual, state.ball)
    relaxed = settings.relaxed(matrix, split)
    residual = relaxed - split - scaled_dual  # the paper's G
    # S-update
    sparse, sparse_ball = _sparse_update(
        settings, penalty, state.sparse + tau_k * residual, tau_k / rho, state.sparse_ball
    )
    if settings.sequential:
        residual -= sparse - state.sparse
    target = state.low_rank + tau_k * residual
    if settings.entry_bound is None:
        # L-update, with nothing for Y to do
        low_rank, low_rank_ball = _low_rank_update(
            settings, low_rank_prox, target, tau_k / rho, state.low_rank_ball
        )
        bounded, bound_dual = low_rank, state.bound_dual
    else:
        # L-update
        low_rank, low_rank_ball = _low_rank_update(
            settings,
            low_rank_prox,
            state.bounded + state.bound_dual / rho,
            1 / rho,
            state.low_rank_ball,
        )
        # Y-update
        blend = (target + tau_k * (low_rank - state.bound_dual / rho)) / (1 + tau_k)
        bounded = np.clip(blend, -settings.entry_bound, settings.entry_bound)
        # U-update
        bound_dual = state.bound_dual - tau * (low_rank - bounded)
    # Z-update
    dual = state.dual
    if (state.n_steps + 1) % settings.dual_every == 0:
        dual = dual - tau * (relaxed - sparse - low_rank)
    return State(
        *(matrix, sparse, low_rank, bounded, dual, bound_dual),
        *(ball, sparse_ball, low_rank_ball),
        sparse_total=state.sparse_total + state.sparse if settings.restart else 0.0,
        low_rank_total=state.low_rank_total + state.low_rank if settings.restart else 0.0,
        n_steps=state.n_steps + 1,
    )


def next_epoch(settings: Settings, state: State, loss: Loss, *, narrow: bool = True) -> State:
    """Move the centres and, with ``narrow``, halve the squares of the radii; or stop."""
    if state.stopped:
        return state
    stopped = state.sparse_ball.radius <= settings.stop_radius
    new, narrow = state, narrow and not stopped
    if settings.restart:
        totals = state.sparse_total, state.low_rank_total
        sparse, low_rank = (np.divide(total, state.n_steps) for total in totals)
        new = init(sparse, low_rank, (0, 0, 0))
        if not loss.contains(new.matrix):
            new = replace(new, matrix=state.matrix)
    return replace(
        new,
        ball=state.ball.next_epoch(new.matrix, narrow=narrow),
        sparse_ball=state.sparse_ball.next_epoch(new.sparse, narrow=narrow),
        low_rank_ball=state.low_rank_ball.next_epoch(new.low_rank, narrow=narrow),
        n_steps=0,
        stopped=stopped,
    )


def _sparse_update(
    settings: Settings,
    penalty: float | np.ndarray | Prox,
    target: np.ndarray,
    size: float,
    ball: Ball,
) -> tuple[np.ndarray, Ball]:
    """The proximal step of this ``size`` on the l1 penalty, within S's ball."""
    radius = ball.radius if settings.project_sparse else inf
    if callable(penalty):
        sparse = penalty(target, size)
        distance = l1_distance(sparse, ball.center)
        if bound := distance > radius:
            sparse = ball.center + radius / distance * (sparse - ball.center)
    else:
        sparse, bound = shrink_in_ball(target, penalty * size, ball.center, radius)
    return sparse, ball.after_step(bound, settings)


def _low_rank_update(
    settings: Settings, prox: Prox, target: np.ndarray, size: float, ball: Ball
) -> tuple[np.ndarray, Ball]:
    """The proximal step of this ``size`` on the low-rank penalty, within L's ball."""
    if not settings.project_low_rank:
        return prox(target, size), ball
    low_rank, bound = prox_in_nuclear_ball(
        lambda values: prox(values, size), target, ball.center, ball.radius
    )
    return low_rank, ball.after_step(bound, settings)
