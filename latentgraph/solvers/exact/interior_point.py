"""A primal-dual interior-point method for the graphical lasso, for when the sweeps are too slow.

A light penalty between proportional columns keeps their rows of the dual within the root of that
penalty of each other, so neither can move far while the other is held fixed. A Newton step moves
all at once, and does not depend on the conditioning. It factorises a matrix with a row for each
pair that may be an edge, so it is the last resort.

The steps follow ``dual @ precision = I`` and the box's complementarity conditions, as in
Vandenberghe, Boyd and Wu (1998), with the search direction of Helmberg, Rendl, Vanderbei and
Wolkowicz (1996).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky, inverse, log_det
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import linear_terms, lower_bound

#: The largest working set. A step then takes 128 MB and about a second.
MOST_UNKNOWNS = 4000
#: Twice the 15 to 30 steps that a solve takes.
_MAX_STEPS = 60
#: A step goes this share of the way to the boundary.
_STEP_SHARE = 0.95
#: The line search shortens a step by this factor, at most so many times.
_BACKTRACK, _MAX_BACKTRACKS = 0.7, 40
#: A pair enters the working set from this share of its penalty.
_NEAR = 0.8
#: A step aims at no less than this share of the complementarity, to stay near the central path.
_MIN_CENTERING = 0.1
#: The signs of the box's upper and lower face.
_FACES = np.array([[1.0], [-1.0]])


def interior_point(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    guess: np.ndarray,
    tol: float,
    tick: Callable[[], object],
) -> Solution | None:
    """The certified optimum, or None if it has too many edges or is lost in rounding error.

    The working set starts as the pairs that the dual point ``guess`` has near a face of the box,
    and takes in those that turn out to lie beyond one.
    """
    p = len(emp_cov)
    working = np.eye(p, dtype=bool)
    while (near := np.triu(np.abs(guess - emp_cov) >= _NEAR * penalty) & ~working).any():
        working |= near
        if np.count_nonzero(working) > MOST_UNKNOWNS:
            return None
        path = _CentralPath(emp_cov, penalty, working)
        within = np.where(working | working.T, penalty, np.inf)
        if (sparse := _follow_path(path, emp_cov, within, tol, tick)) is None:
            return None
        guess, objective = path.dual, linear_terms(emp_cov, penalty, sparse) - log_det(sparse)
        gap = max(objective - lower_bound(emp_cov, penalty, sparse, guess, snap=False), 0.0)
        if gap <= tol:
            return Solution(sparse, np.empty((p, 0)), objective, gap, 1, True)
    return None


def _follow_path(
    path: "_CentralPath",
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    tol: float,
    tick: Callable[[], object],
) -> np.ndarray | None:
    """Step until the precision matrix, with exact zeros, is within ``tol`` of the optimum."""
    for _ in range(_MAX_STEPS):
        if not path.step():
            break
        tick()
        if (path.slack * path.parts).sum() < tol:
            sparse = path.rounded()
            objective = linear_terms(emp_cov, penalty, sparse) - log_det(sparse)
            if objective - lower_bound(emp_cov, penalty, sparse, path.dual, snap=False) <= tol:
                return sparse
    return None


class _CentralPath:
    """The iterate: a precision matrix on the working set, and a dual point. Both are definite.

    Each penalised entry of the precision matrix is the difference of two positive ``parts``. The
    steps bring to zero each part times the dual's ``slack`` to the matching face of the box.
    """

    def __init__(self, emp_cov: np.ndarray, penalty: np.ndarray, working: np.ndarray) -> None:
        self._pairs = rows, columns = np.array(np.nonzero(working))
        bounds = np.broadcast_to(penalty, emp_cov.shape)[rows, columns]
        self._target, self._penalised = emp_cov[rows, columns], (bounds > 0) & (rows != columns)
        self.slack = np.tile(bounds[self._penalised], (2, 1))
        self.parts = 1 / self.slack
        self.dual = np.diag(emp_cov.diagonal())
        self.precision = np.diag(1 / emp_cov.diagonal())
        self._vanishing = np.zeros(self.slack.shape[1], dtype=bool)
        self._length = 0.0

    def step(self) -> bool:
        """Take one damped Newton step. Return False if rounding error has made that impossible."""
        (rows, columns), penalised, slack, parts = (
            self._pairs,
            self._penalised,
            self.slack,
            self.parts,
        )
        covariance = inverse(self.precision)
        # After a short step, aim more at the central path and less at the optimum.
        centering = max((1 - self._length) ** 2, _MIN_CENTERING)
        barrier = centering * (slack * parts).sum() / max(slack.size, 1)
        curvature = (parts / slack).sum(axis=0)
        offset = (_FACES * (parts - barrier / slack)).sum(axis=0)
        system = _newton_matrix(covariance, self.dual, rows, columns)
        system[penalised, penalised] += 1 / curvature
        if (factor := cholesky(system, overwrite=True)) is None:
            return False
        residual = covariance[rows, columns] - self._target
        residual[penalised] -= (slack[1] - slack[0]) / 2 + offset / curvature
        change = cho_solve((factor, True), residual, check_finite=False)

        d_precision = np.zeros_like(covariance)
        d_precision[rows, columns] = change
        d_precision = d_precision + d_precision.T
        product = covariance @ d_precision @ self.dual
        d_dual = covariance - self.dual - (product + product.T) / 2
        d_slack = -_FACES * (offset + change[penalised]) / curvature
        d_parts = (barrier - parts * (slack + d_slack)) / slack
        self._length = length = min(
            _step_length(self.precision, d_precision, parts, d_parts),
            _step_length(self.dual, d_dual, slack, d_slack),
        )
        # Of a part and its slack, the one that falls faster is the one that ends at zero.
        self._vanishing = (d_parts / parts < d_slack / slack).all(axis=0)
        self.precision, self.parts = self.precision + length * d_precision, parts + length * d_parts
        self.dual, self.slack = self.dual + length * d_dual, slack + length * d_slack
        return length > 0

    def rounded(self) -> np.ndarray:
        """The precision matrix without the entries that are on their way to zero."""
        rows, columns = self._pairs[:, self._penalised][:, self._vanishing]
        sparse = self.precision.copy()
        sparse[rows, columns] = sparse[columns, rows] = 0.0
        return sparse


def _step_length(
    matrix: np.ndarray, d_matrix: np.ndarray, values: np.ndarray, d_values: np.ndarray
) -> float:
    """A length up to 1 that keeps the matrix definite and the values positive; 0 if none does."""
    longest = 1 / (-d_values / values).max(initial=_STEP_SHARE)
    for length in longest * _BACKTRACK ** np.arange(_MAX_BACKTRACKS):
        if cholesky(matrix + length * d_matrix, overwrite=True) is not None:
            return float(_STEP_SHARE * length)
    return 0.0


@kernel
def _newton_matrix(
    covariance: np.ndarray, dual: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The upper triangle of the two matrices' symmetric Kronecker product, on the working set."""
    size = len(rows)
    system = np.zeros((size, size))
    for a in range(size):
        i, j = rows[a], columns[a]
        for b in range(a, size):
            k, m = rows[b], columns[b]
            system[a, b] = 0.5 * (
                covariance[i, k] * dual[j, m]
                + covariance[i, m] * dual[j, k]
                + covariance[j, k] * dual[i, m]
                + covariance[j, m] * dual[i, k]
            )
    return system
