"""Two inner methods for REASON 1's theta-update on a pattern.

The update is the prox of the log-det loss, with a weight for each entry::

    minimise  tr(C K) - log det K + sum(rho * (K - target) ** 2) / 2

over the matrices K that are zero outside the pattern. It is smooth: the l1 penalty, and so the
choice of edges, is left to REASON's other updates. Each call takes one iteration from where the
last call ended, since the target moves between calls anyway (inexact ADMM).
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg import lapack

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky, inverse
from latentgraph.solvers.pattern import Pattern

#: An iteration keeps at least this share of the matrix that it must leave positive definite.
_SHARE_KEPT = 0.25
#: Sweeps have diverged once a column's fitted variance, which should be 1, has passed this.
_DIVERGED = 1e3
#: A sweep writes this many columns to memory at a time, which fills whole cache lines.
_PANEL = 16


class PatternLoss(ABC):
    """The log-det loss on a pattern, with the state of an iterative method for its prox."""

    #: The method's positive definite estimate of the inverse of theta.
    covariance: np.ndarray

    def __init__(self, pattern: Pattern, emp_cov: np.ndarray) -> None:
        self._pattern, self._emp_cov = pattern, pattern.take(emp_cov)
        #: The last iteration's squared length, on the scale of partial correlations. It is inf if
        #: the iteration was cut short to stay positive definite.
        self.change = np.inf

    def gradient_estimate(self) -> np.ndarray:
        """The loss's gradient on the pattern, at the method's present state."""
        return self._emp_cov - self._pattern.take(self.covariance)

    @abstractmethod
    def prox(self, target: np.ndarray, weight: Any) -> np.ndarray:
        """Take one iteration and return theta. Raises ``LinAlgError`` if the method breaks down."""


class ColumnSweeps(PatternLoss):
    """Block coordinate ascent on the dual: a ridge regression of each column on its neighbours.

    This is algorithm 17.1 of Hastie, Tibshirani and Friedman (2009) with a ridge for each entry. A
    sweep costs O(p) for each entry of the pattern. It makes slow progress among collinear columns.
    """

    def __init__(
        self, pattern: Pattern, emp_cov: np.ndarray, covariance: np.ndarray, diagonal: np.ndarray
    ) -> None:
        super().__init__(pattern, emp_cov)
        self.covariance, self._diagonal = covariance.copy(), diagonal.copy()

    def prox(self, target: np.ndarray, weight: Any) -> np.ndarray:
        pattern, theta = self._pattern, np.empty(len(target))
        # Unsigned indices spare the kernel a check for counting from the end.
        layout = pattern.starts, pattern.columns.view(np.uint64)
        state = self.covariance, self._diagonal, theta
        self.change = _sweep(*layout, self._emp_cov, target, weight, *state)
        if np.isnan(self.change):
            raise np.linalg.LinAlgError("the sweeps diverged")
        # Both ends of a pair estimate its entry. The later one agrees with the covariance.
        return np.where(pattern.rows > pattern.columns, theta, theta[pattern.mirrors])


class NewtonSteps(PatternLoss):
    """Damped Newton steps, which collinear columns do not slow down.

    A step factorises the Hessian, so it costs the cube of the number of entries.
    """

    def __init__(self, pattern: Pattern, emp_cov: np.ndarray, start: np.ndarray) -> None:
        super().__init__(pattern, emp_cov)
        self._theta, self.covariance = start, inverse(start)
        self._unknowns = np.flatnonzero(pattern.rows >= pattern.columns)
        self._ends = pattern.rows[self._unknowns], pattern.columns[self._unknowns]

    def prox(self, target: np.ndarray, weight: Any) -> np.ndarray:
        pattern, (rows, columns) = self._pattern, self._ends
        residual = weight * (target - pattern.take(self._theta)) - self.gradient_estimate()
        # The unknowns are the triangle U of the move U + U', in which the diagonal counts twice.
        hessian = _hessian(self.covariance, rows, columns)
        hessian.flat[:: len(rows) + 1] += weight[self._unknowns] * (1 + (rows == columns))
        if (factor := cholesky(hessian, overwrite=True)) is None:
            raise np.linalg.LinAlgError("the Hessian is singular to working precision")
        move = np.zeros_like(self._theta)
        move[rows, columns] = lapack.dpotrs(factor, residual[self._unknowns], lower=True)[0]
        move += move.T
        relative = self.covariance @ move
        self.change = float(np.vdot(relative, relative.T))
        if not np.isfinite(self.change):
            raise np.linalg.LinAlgError("the Newton step overflowed")
        while cholesky((1 - _SHARE_KEPT) * self._theta + move) is None:
            move, self.change = move / 2, np.inf
        self._theta = self._theta + move
        self.covariance = inverse(self._theta)
        return pattern.take(self._theta)


@kernel
def _hessian(covariance: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The upper triangle of ``W_ik W_jl + W_il W_jk``, for the entries (i, j) and (k, l)."""
    result = np.zeros((len(rows), len(rows)))
    for a in range(len(rows)):
        left, right = covariance[rows[a]], covariance[columns[a]]
        for b in range(a, len(rows)):
            k, m = np.uint64(rows[b]), np.uint64(columns[b])
            result[a, b] = left[k] * right[m] + left[m] * right[k]
    return result


@kernel
def _sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    emp_cov: np.ndarray,
    target: np.ndarray,
    rho: np.ndarray,
    covariance: np.ndarray,
    diagonal: np.ndarray,
    theta: np.ndarray,
) -> float:
    """Update each column of ``covariance``, and each row of ``theta`` with its ``diagonal``.

    The optimum has ``W = C + rho * (K - target)`` on the pattern, for W the inverse of K. For
    column j with the neighbours A, and ``K[A, j] = -coef * K[j, j]``, that is the linear system
    ``(W[A, A] + diag(rho) K[j, j]) coef = C[A, j] - rho * target``, in which the last ``K[j, j]``
    stands in for the new one. Returns ``PatternLoss.change``, or nan if the sweep diverged.
    """
    p, width = len(covariance), 0
    for j in range(p):
        width = max(width, starts[j + 1] - starts[j])
    factor, coef, column = np.empty((width, width)), np.empty(width), np.empty(p)
    entries, neighbours = np.empty(width, np.uint64), np.empty(width, np.uint64)
    change = 0.0
    for j in range(p):
        # The panel's earlier columns are so far written only as rows.
        unwritten, size, own = range(np.uint64(j - j % _PANEL), np.uint64(j)), 0, 0
        for entry in range(starts[j], starts[j + 1]):
            i = columns[entry]
            for k in unwritten:
                covariance[i, k] = covariance[k, i]
            if i == j:
                own = entry
            else:
                entries[size], neighbours[size] = entry, i
                size += 1

        # Solve by a Cholesky factorisation, whose diagonal is stored as its reciprocal.
        for a in range(size):
            entry = entries[a]
            for b in range(a + 1):
                total = covariance[neighbours[a], neighbours[b]]
                for c in range(b):
                    total -= factor[a, c] * factor[b, c]
                if b < a:
                    factor[a, b] = total * factor[b, b]
                else:
                    factor[a, a] = 1 / np.sqrt(total + rho[entry] * diagonal[j])
            total = emp_cov[entry] - rho[entry] * target[entry]
            for c in range(a):
                total -= factor[a, c] * coef[c]
            coef[a] = total * factor[a, a]
        for a in range(size - 1, -1, -1):
            coef[a] *= factor[a, a]
            for c in range(a):
                coef[c] -= factor[a, c] * coef[a]

        # The new column is coef @ W[A], summed two rows to a pass.
        for k in range(p):
            column[k] = 0.0
        for a in range(0, size, 2):
            b = min(a + 1, size - 1)
            first, second, c0, c1 = neighbours[a], neighbours[b], coef[a], coef[b] * (b > a)
            for k in range(p):
                column[k] += c0 * covariance[first, k] + c1 * covariance[second, k]
        explained = 0.0
        for a in range(size):
            explained += coef[a] * column[neighbours[a]]
        if not explained < _DIVERGED:
            return np.nan

        # The residual variance 1 / K[j, j] solves the diagonal's condition, a quadratic.
        left = emp_cov[own] - explained - rho[own] * target[own]
        variance = (left + np.sqrt(left**2 + 4 * rho[own])) / 2
        if variance < _SHARE_KEPT / diagonal[j]:  # raise W[j, j]; later sweeps bring it back
            variance, change = _SHARE_KEPT / diagonal[j], np.inf
        column[j] = explained + variance
        theta[own] = diagonal[j] = 1 / variance
        for a in range(size):
            theta[entries[a]] = -coef[a] / variance

        total = 0.0
        for k in range(p):
            total += (column[k] - covariance[j, k]) ** 2 * diagonal[k]
            covariance[j, k] = column[k]
        change += total / variance
        for k in unwritten:
            covariance[k, j] = covariance[j, k]
        if (j + 1) % _PANEL == 0 or j + 1 == p:
            for row in range(p):
                for k in range(np.uint64(j - j % _PANEL), np.uint64(j + 1)):
                    covariance[row, k] = covariance[k, row]
    return change
