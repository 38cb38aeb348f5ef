"""The small dense lasso that each column of the graphical lasso poses.

Both routines minimise ``coef' gram coef / 2 - target' coef + sum(penalty * |coef|)`` over the
first ``size`` coordinates, in place, until no optimality condition is off by more than ``slack``.
"""

import numpy as np

from latentgraph._utils.jit import subroutine


@subroutine
def _fill_residual(
    gram: np.ndarray, target: np.ndarray, coef: np.ndarray, size: int, residual: np.ndarray
) -> None:
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += gram[a, b] * coef[b]
        residual[a] = target[a] - total


@subroutine
def descend(
    gram: np.ndarray,
    target: np.ndarray,
    penalty: np.ndarray,
    slack: np.ndarray,
    coef: np.ndarray,
    size: int,
    residual: np.ndarray,
) -> bool:
    """Coordinate descent. Gives up, returning False, once a factorisation would be cheaper."""
    _fill_residual(gram, target, coef, size, residual)
    for _ in range(10 + size // 4):
        settled = True
        for a in range(size):
            curvature = gram[a, a]
            pull = residual[a] + curvature * coef[a]
            new = (pull - min(max(pull, -penalty[a]), penalty[a])) / curvature
            change = new - coef[a]
            if change != 0.0:
                coef[a] = new
                settled &= abs(change) * curvature <= slack[a]
                for b in range(size):
                    residual[b] -= change * gram[a, b]
        if settled:
            return True
    return False


@subroutine
def _forward(factor: np.ndarray, vector: np.ndarray, count: int) -> None:
    for a in range(count):
        total = 0.0
        for b in range(a):
            total += factor[a, b] * vector[b]
        vector[a] = (vector[a] - total) / factor[a, a]


@subroutine
def _backward(factor: np.ndarray, vector: np.ndarray, count: int) -> None:
    for a in range(count - 1, -1, -1):
        value = vector[a] / factor[a, a]
        vector[a] = value
        for b in range(a):
            vector[b] -= value * factor[a, b]


@subroutine
def _append(factor: np.ndarray, gram: np.ndarray, members: np.ndarray, count: int) -> None:
    """Extend the Cholesky factor by the coordinate ``members[count]``."""
    new, row = members[count], factor[count]
    for a in range(count):
        row[a] = gram[new, members[a]]
    _forward(factor, row, count)
    total = 0.0
    for a in range(count):
        total += row[a] * row[a]
    row[count] = np.sqrt(max(gram[new, new] - total, 1e-16 * gram[new, new]))


@subroutine
def _remove(factor: np.ndarray, members: np.ndarray, count: int, position: int) -> None:
    """Drop one coordinate from the Cholesky factor, by Givens rotations."""
    for a in range(position, count - 1):
        members[a] = members[a + 1]
        for b in range(a + 2):
            factor[a, b] = factor[a + 1, b]
    for b in range(position, count - 1):
        length = np.sqrt(factor[b, b] * factor[b, b] + factor[b, b + 1] * factor[b, b + 1])
        cos, sin = factor[b, b] / length, factor[b, b + 1] / length
        for a in range(b, count - 1):
            left, right = factor[a, b], factor[a, b + 1]
            factor[a, b] = cos * left + sin * right
            factor[a, b + 1] = cos * right - sin * left


@subroutine
def pivot(
    gram: np.ndarray,
    target: np.ndarray,
    penalty: np.ndarray,
    slack: np.ndarray,
    coef: np.ndarray,
    size: int,
    residual: np.ndarray,
) -> None:
    """An active-set method, whose cost does not depend on how ill-conditioned ``gram`` is.

    With the signs fixed the problem is a linear system. Move toward its solution, drop the first
    coordinate that reaches zero, and on arriving admit the worst violator.
    """
    factor, goal, sign = np.empty((size, size)), np.empty(size), np.empty(size)
    # Typed from the start, since a literal would compile each callee twice.
    members, count = np.empty(size, np.int64), int(np.int64(0))
    for a in range(size):
        sign[a] = np.sign(coef[a])
        if coef[a] != 0.0:
            members[count] = a
            _append(factor, gram, members, count)
            count += 1
    for _ in range(20 + 10 * size):
        for m in range(count):
            goal[m] = target[members[m]] - penalty[members[m]] * sign[members[m]]
        _forward(factor, goal, count)
        _backward(factor, goal, count)
        step, leaving = 1.0, int(np.int64(-1))
        for m in range(count):
            a = members[m]
            if goal[m] * sign[a] < 0.0 and penalty[a] > 0.0:
                crossing = coef[a] / (coef[a] - goal[m])
                if crossing < step:
                    step, leaving = crossing, m
        for m in range(count):
            coef[members[m]] += step * (goal[m] - coef[members[m]])
        if leaving >= 0:
            if step == 0.0 and leaving == count - 1:
                return  # the newcomer's violation was rounding error
            coef[members[leaving]] = sign[members[leaving]] = 0.0
            _remove(factor, members, count, leaving)
            count -= 1
            continue
        _fill_residual(gram, target, coef, size, residual)
        worst, entering = 0.0, -1
        for a in range(size):
            excess = abs(residual[a]) - penalty[a] - slack[a]
            if sign[a] == 0.0 and excess > worst:
                worst, entering = excess, a
        if entering < 0:
            return
        members[count], sign[entering] = entering, np.sign(residual[entering])
        _append(factor, gram, members, count)
        count += 1
