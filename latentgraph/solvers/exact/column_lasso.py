"""The small dense lasso that each column of the graphical lasso poses.

Both solvers minimise ``coef' gram coef / 2 - target' coef + sum(penalty * |coef|)`` over the first
``size`` coordinates, in place, until no optimality condition is violated by more than
``tolerance``. ``residual`` is their working space.
"""

import numpy as np

from latentgraph._utils.jit import kernel


@kernel
def coordinate_descent(
    gram: np.ndarray,
    target: np.ndarray,
    penalty: np.ndarray,
    tolerance: np.ndarray,
    coef: np.ndarray,
    size: int,
    residual: np.ndarray,
) -> bool:
    """Cyclic coordinate descent. It gives up, returning False, once factorising is cheaper."""
    _fill_residual(gram, target, coef, size, residual)
    for _ in range(10 + size // 4):
        converged = True
        for a in range(size):
            curvature = gram[a, a]
            partial = residual[a] + curvature * coef[a]
            new = (partial - min(max(partial, -penalty[a]), penalty[a])) / curvature
            change = new - coef[a]
            if change != 0.0:
                coef[a] = new
                converged &= abs(change) * curvature <= tolerance[a]
                for b in range(size):
                    residual[b] -= change * gram[a, b]
        if converged:
            return True
    return False


@kernel
def _fill_residual(
    gram: np.ndarray, target: np.ndarray, coef: np.ndarray, size: int, residual: np.ndarray
) -> None:
    """Set ``residual = target - gram @ coef``, the negative gradient of the smooth part."""
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += gram[a, b] * coef[b]
        residual[a] = target[a] - total


@kernel
def _forward_substitute(factor: np.ndarray, vector: np.ndarray, count: int) -> None:
    """Solve the first ``count`` rows of a lower triangular system, in place."""
    for a in range(count):
        total = 0.0
        for b in range(a):
            total += factor[a, b] * vector[b]
        vector[a] = (vector[a] - total) / factor[a, a]


@kernel
def _cholesky_append(factor: np.ndarray, gram: np.ndarray, members: np.ndarray, count: int) -> None:
    """Extend the Cholesky factor of the members' Gram matrix by ``members[count]``."""
    new, row = members[count], factor[count]
    for a in range(count):
        row[a] = gram[new, members[a]]
    _forward_substitute(factor, row, count)
    total = 0.0
    for a in range(count):
        total += row[a] * row[a]
    row[count] = np.sqrt(max(gram[new, new] - total, 1e-16 * gram[new, new]))


@kernel
def _cholesky_remove(factor: np.ndarray, members: np.ndarray, count: int, position: int) -> None:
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


@kernel
def active_set_method(
    gram: np.ndarray,
    target: np.ndarray,
    penalty: np.ndarray,
    tolerance: np.ndarray,
    coef: np.ndarray,
    size: int,
    residual: np.ndarray,
) -> None:
    """A primal active-set method, whose cost does not depend on the conditioning of ``gram``.

    With the signs fixed, the lasso is a linear system. Each step moves toward its solution and
    drops the first coordinate that reaches zero. On arriving, it adds the worst violator.
    """
    factor, solution, sign = np.empty((size, size)), np.empty(size), np.empty(size)
    # With literal integers, numba would compile each callee twice.
    members, count = np.empty(size, np.int64), int(np.int64(0))
    for a in range(size):
        sign[a] = np.sign(coef[a])
        if coef[a] != 0.0:
            members[count] = a
            _cholesky_append(factor, gram, members, count)
            count += 1
    for _ in range(20 + 10 * size):  # far more steps than are needed, unless rounding cycles
        for m in range(count):
            solution[m] = target[members[m]] - penalty[members[m]] * sign[members[m]]
        _forward_substitute(factor, solution, count)
        for m in range(count - 1, -1, -1):  # back substitution
            solution[m] = value = solution[m] / factor[m, m]
            for b in range(m):
                solution[b] -= value * factor[m, b]
        step, leaving = 1.0, int(np.int64(-1))
        for m in range(count):
            a = members[m]
            if solution[m] * sign[a] < 0.0 and penalty[a] > 0.0:
                crossing = coef[a] / (coef[a] - solution[m])
                if crossing < step:
                    step, leaving = crossing, m
        for m in range(count):
            coef[members[m]] += step * (solution[m] - coef[members[m]])
        if leaving >= 0:
            if step == 0.0 and leaving == count - 1:
                return  # the entering coordinate's violation was rounding error
            coef[members[leaving]] = sign[members[leaving]] = 0.0
            _cholesky_remove(factor, members, count, leaving)
            count -= 1
            continue
        _fill_residual(gram, target, coef, size, residual)
        worst, entering = 0.0, -1
        for a in range(size):
            violation = abs(residual[a]) - penalty[a] - tolerance[a]
            if sign[a] == 0.0 and violation > worst:
                worst, entering = violation, a
        if entering < 0:
            return
        members[count], sign[entering] = entering, np.sign(residual[entering])
        _cholesky_append(factor, gram, members, count)
        count += 1
