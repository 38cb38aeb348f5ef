"""REASON 1's steps on the log-det loss's second-order Taylor expansion, over a pattern.

The printed step expands the loss to first order. To second order its prox takes a few rounds of
conjugate gradients, at O(p) for each entry of the pattern, and no eigendecomposition.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Ball, Settings
from latentgraph.solvers.reason.pattern import Pattern

#: Steps end when they leave this share of the error, or at this count.
ERROR_LEFT, _MOST_STEPS = 0.2, 30
#: The same for the rounds of conjugate gradients in one step.
_RESIDUAL_LEFT, _MOST_ROUNDS = 0.15, 300
#: Collinear columns make those rounds creep. A pattern with at most so many entries is then
#: factored instead, once this many rounds have not sufficed.
_MOST_FACTORED, _QUICK_ROUNDS = 2000, 20
#: Each entry has its own rho, in units of a typical curvature. The first is small for an entry
#: that is clear of zero, which frees it, and large for one that the penalty holds at zero.
_RHO_CLEAR, _RHO_HELD = 0.03, 4.0
#: It grows by this factor at each step that leaves the entry at zero, and otherwise halves.
_RHO_GROWTH = 3.0
#: The dual's update multiplies the prox's error by rho, so an inexact prox bears less of it.
_RHO_MOST, _RHO_MOST_FACTORED = 60.0, 1e8


class Expansion:
    """The loss near ``center``, with the Hessian ``kron(curvature, curvature)``.

    Each prox starts from the last one's answer.
    """

    def __init__(
        self,
        pattern: Pattern,
        center: np.ndarray,
        slope: np.ndarray,
        curvature: np.ndarray,
    ) -> None:
        self.center, self.slope = center, slope
        #: An entry times its unit is a partial correlation.
        self.unit = pattern.outer(1 / np.sqrt(center[pattern.diagonal]))
        self._pattern, self._curvature = pattern, curvature
        self.factored = False
        self._last, self._last_gradient = center, slope

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self.slope + self._bend(point - self.center)

    def prox(self, target: np.ndarray, weight: Any) -> np.ndarray:
        """With a weight for each entry."""
        small = len(self.center) <= _MOST_FACTORED
        if not self.factored:
            rounds = _QUICK_ROUNDS if small else _MOST_ROUNDS
            self.factored = not self._iterate(target, weight, rounds) and small
        if self.factored:
            self._factor(target, weight)
        return self._last

    def _iterate(self, target: np.ndarray, weight: np.ndarray, rounds: int) -> bool:
        """Conjugate gradients, preconditioned by the inverse Hessian of a full pattern."""
        damping = 1 / np.sqrt(1 + weight / self.unit**2)
        direction, size = np.zeros(len(target)), 1.0
        for _ in range(rounds):
            downhill = weight * (target - self._last) - self._last_gradient
            shaped = damping * self._pattern.between_sparse(self.center, damping * downhill)
            before, size = size, float(downhill @ shaped)
            # The size bounds the error from above, and among collinear columns by far.
            if size <= _RESIDUAL_LEFT**2 * self.moved**2:
                return True
            direction = shaped + size / before * direction
            bend = self._bend(direction)
            length = size / (direction @ (bend + weight * direction))
            self._last = self._last + length * direction
            self._last_gradient = self._last_gradient + length * bend
        return False

    @cached_property
    def _hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of one triangle, and the Hessian among them."""
        half = np.flatnonzero(self._pattern.rows <= self._pattern.columns)
        return half, _kronecker(
            self._curvature, self._pattern.rows[half], self._pattern.columns[half]
        )

    def _factor(self, target: np.ndarray, weight: np.ndarray) -> None:
        half, hessian = self._hessian
        # The unknowns are U with move = U + U', in which a diagonal entry counts twice.
        twice = 1 + (self._pattern.rows[half] == self._pattern.columns[half])
        system = hessian.copy()
        system.flat[:: len(half) + 1] += weight[half] * twice
        if (root := cholesky(system, overwrite=True)) is not None:
            downhill = weight * (target - self._last) - self._last_gradient
            move = np.zeros(len(target))
            move[half] = cho_solve((root, True), downhill[half], check_finite=False)
            move = self._pattern.plus_transpose(move)
            self._last, self._last_gradient = (
                self._last + move,
                self._last_gradient + self._bend(move),
            )

    def contains(self, point: np.ndarray) -> bool:
        return True

    def length(self, move: np.ndarray) -> float:
        """The norm that the Hessian defines, in which sampling error is alike in all directions."""
        if np.abs(self.unit * move).max() < 1e-13:
            return 0.0
        return abs(float(move @ self._bend(move))) ** 0.5

    @property
    def moved(self) -> float:
        """The ``length`` of the way from the centre to the last prox."""
        return abs(float((self._last - self.center) @ (self._last_gradient - self.slope))) ** 0.5

    def _bend(self, move: np.ndarray) -> np.ndarray:
        return self._pattern.between_dense(self._curvature, move)


@kernel
def _kronecker(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The upper triangle of ``M_ik M_jl + M_il M_jk``, for entries (i, j) and (k, l)."""
    result = np.zeros((len(rows), len(rows)))
    for a in range(len(rows)):
        left, right = matrix[rows[a]], matrix[columns[a]]
        for b in range(a, len(rows)):
            result[a, b] = left[rows[b]] * right[columns[b]] + left[columns[b]] * right[rows[b]]
    return result


def minimise(loss: Expansion, penalty: np.ndarray, ball: Ball, *, adaptive: bool) -> reason1.State:
    """Take steps from the loss's centre until little error is left, or the ball binds."""
    first, limit, unit = loss.center, penalty, loss.unit
    # The dual absorbs the gradient, as far as the penalty's subdifferential allows.
    dual = np.where(first != 0, -limit * np.sign(first), np.clip(loss.slope, -limit, limit))
    state = reason1.State(first, first, dual, ball)
    at_zero = np.where(np.abs(loss.slope) < limit, _RHO_HELD, 1.0)
    share = np.minimum(limit / (unit**2 * np.abs(first) + 1e-300), 1.0)
    rho = np.where(first != 0, np.maximum(share, _RHO_CLEAR), at_zero)
    for _ in range(_MOST_STEPS):
        settings = Settings(rho=rho * unit**2, linear=False, adaptive=adaptive, restart=False)
        before, state = state.sparse, reason1.step(settings, state, loss, penalty)
        if state.ball.n_bound > ball.n_bound:
            break
        room = ERROR_LEFT * loss.moved - np.linalg.norm(rho * unit * (state.sparse - before))
        if room >= 0 and loss.length(state.primal_residual) <= room:
            break
        change = np.where(state.sparse == 0, _RHO_GROWTH, 1 - 0.5 * (before * state.sparse > 0))
        rho = np.clip(rho * change, _RHO_CLEAR, _RHO_MOST_FACTORED if loss.factored else _RHO_MOST)
    return state
