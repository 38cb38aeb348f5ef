"""Duality gaps: how far, at most, an estimate's objective is from the optimum.

The primal is ``tr(C K) - log det K + sum(penalty * |sparse|) + sum(mu * diag(low_rank))`` with
``K = sparse - low_rank``. Any positive definite ``W`` bounds it below by ``log det W + p``,
provided that ``|W - C| <= penalty``, with equality of the diagonals, and, when there is a low-rank
part, that ``W - C + diag(mu)`` is positive semidefinite.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import inverse, log_det, mirror_upper
from latentgraph.solvers.low_rank import loadings_of

#: The correction of a latent dual point need only be rough: a few conjugate-gradient steps, with a
#: ridge in case too few entries are free.
_CG_STEPS, _CG_TOL, _CG_RIDGE = 10, 1e-3, 1e-4


def as_rows(penalty: float | np.ndarray, size: int) -> np.ndarray:
    """A number or a matrix in the form that kernels take: one row for all, or the whole matrix."""
    if np.ndim(penalty) == 0:
        return np.full((1, size), float(penalty))
    return np.ascontiguousarray(penalty, dtype=float)


@kernel
def linear_terms(emp_cov: np.ndarray, penalty: np.ndarray, sparse: np.ndarray) -> float:
    """``tr(emp_cov @ sparse)`` plus the l1 penalty off the diagonal."""
    total = 0.0
    for i in range(len(sparse)):
        row, part = i % len(penalty), 0.0
        for j in range(len(sparse)):
            value = sparse[i, j]
            weight = penalty[row, j] if value != 0.0 and i != j else 0.0
            part += emp_cov[i, j] * value + weight * abs(value)
        total += part
    return total


def _project_to_box(
    emp_cov: np.ndarray, penalty: np.ndarray, sparse: np.ndarray, guess: np.ndarray, snap: bool
) -> np.ndarray:
    """The point of the dual box ``|W - emp_cov| <= penalty`` that is nearest to ``guess``.

    With ``snap``, each edge of ``sparse`` is put on the face of the box where it must lie at the
    optimum. The gap is then of second order in the error, not first.
    """
    point = np.empty(guess.shape)  # allocated here: NumPy uses huge pages, and numba does not
    _fill_box(emp_cov, penalty, sparse, guess, snap, point)
    return point


@kernel
def _fill_box(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    sparse: np.ndarray,
    guess: np.ndarray,
    snap: bool,
    point: np.ndarray,
) -> None:
    """Write the result of ``_project_to_box`` into ``point``."""
    for i in range(len(guess)):
        row = i % len(penalty)
        for j in range(len(guess)):
            bound, shift, entry = penalty[row, j], guess[i, j] - emp_cov[i, j], snap * sparse[i, j]
            shift = bound if shift > bound else shift
            shift = -bound if (shift < -bound) | (entry < 0.0) else shift
            shift = bound if entry > 0.0 else shift
            point[i, j] = emp_cov[i, j] + shift
        point[i, i] = emp_cov[i, i]


def lower_bound(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    sparse: np.ndarray,
    guess: np.ndarray,
    *,
    snap: bool = True,
    mu: np.ndarray | None = None,
) -> float:
    """The dual objective at a feasible point near ``guess``, which bounds the optimum from below.

    It is -inf if that point is not positive definite. For ``snap``, see ``_project_to_box``.
    """
    point = _project_to_box(emp_cov, penalty, sparse, guess, snap)
    if mu is not None:
        # Shrinking the point toward emp_cov keeps it in the box and meets the spectral constraint.
        point -= emp_cov
        scaled = point / np.sqrt(np.outer(mu, mu))
        lowest = eigh(scaled, eigvals_only=True, subset_by_index=(0, 0), overwrite_a=True)[0]
        point /= max(1.0, -lowest)
        point += emp_cov
    return log_det(point, overwrite=True) + len(point)


def latent_lower_bound(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    sparse: np.ndarray,
    factors: np.ndarray,
    mu: np.ndarray,
    guess: np.ndarray,
) -> float:
    """``lower_bound`` for the convex latent problem, tight to second order.

    At the optimum ``W - C + diag(mu)`` vanishes on the span of the factors. Moving the entries that
    are free in the box until it does so here removes the spectral constraint's first-order cost.
    """
    point = _project_to_box(emp_cov, penalty, sparse, guess, True)
    if rank := factors.shape[1]:
        basis, free = np.linalg.qr(factors)[0], (sparse == 0) & (penalty > 0)

        def correction(weights: np.ndarray) -> np.ndarray:
            return basis @ weights.reshape(rank, rank) @ basis.T * free

        def effect_on_span(weights: np.ndarray) -> np.ndarray:
            return (basis.T @ correction(weights) @ basis).ravel() + _CG_RIDGE * weights

        violation = basis.T @ (point - emp_cov) @ basis + (basis.T * mu) @ basis
        system = LinearOperator((rank**2, rank**2), effect_on_span, dtype=float)
        point -= correction(cg(system, violation.ravel(), rtol=_CG_TOL, maxiter=_CG_STEPS)[0])
        mirror_upper(point)
    return lower_bound(emp_cov, penalty, sparse, point, mu=mu)


def certify(
    emp_cov: np.ndarray,
    penalty: float | np.ndarray,
    sparse: np.ndarray,
    factors: np.ndarray | None = None,
    mu: np.ndarray | None = None,
) -> tuple[float, float]:
    """The objective and duality gap of any positive definite ``sparse - factors @ factors.T``.

    With ``mu`` the problem is the convex, trace-penalised one. Factors without ``mu`` have a fixed
    rank, which is not convex; the gap is then that of the sparse part, given the loadings.
    """
    penalty = as_rows(penalty, len(emp_cov))
    factors = np.empty((len(emp_cov), 0)) if factors is None else factors
    precision = sparse - factors @ factors.T if factors.shape[1] else sparse
    covariance = inverse(precision)
    objective = linear_terms(emp_cov, penalty, sparse) - log_det(precision)
    objective -= np.vdot(emp_cov @ factors, factors)
    if mu is not None:
        objective += mu @ (factors**2).sum(axis=1)
    primal = objective
    if factors.shape[1] and mu is None:
        loadings = loadings_of(factors, covariance)
        common = loadings @ loadings.T
        emp_cov, covariance = emp_cov - common, covariance - common
        primal = linear_terms(emp_cov, penalty, sparse) - log_det(sparse)
    bound = max(
        lower_bound(emp_cov, penalty, sparse, covariance, snap=snap, mu=mu)
        for snap in (True, False)
    )
    if mu is not None:
        bound = max(bound, latent_lower_bound(emp_cov, penalty, sparse, factors, mu, covariance))
    if bound == -np.inf:
        safe = shrink_to_diagonal(emp_cov, penalty)[0]
        bound = lower_bound(emp_cov, penalty, sparse, safe, snap=False, mu=mu)
    return float(objective), max(float(primal - bound), 0.0)


def shrink_to_diagonal(emp_cov: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, float]:
    """Shrink ``emp_cov`` toward its diagonal as far as the dual box allows.

    Returns the matrix, and the share that was taken off. Unpenalised pairs are shrunk too, so with
    any of those the matrix is positive definite but not feasible.
    """
    share = 1.0 / _largest_ratio(emp_cov, penalty)
    point = (1.0 - share) * emp_cov
    np.fill_diagonal(point, emp_cov.diagonal())
    return point, share


@kernel
def _largest_ratio(emp_cov: np.ndarray, penalty: np.ndarray) -> float:
    """The largest ratio of an off-diagonal entry to its positive penalty, and at least 1."""
    p, largest = len(emp_cov), 1.0
    for i in range(p):
        row, beyond = i % len(penalty), 0
        for j in range(p):  # counting vectorises, and most rows then need no more
            beyond += (abs(emp_cov[i, j]) > largest * penalty[row, j]) & (i != j)
        for j in range(p if beyond else 0):
            if abs(emp_cov[i, j]) > largest * penalty[row, j] and i != j and penalty[row, j] > 0:
                largest = abs(emp_cov[i, j]) / penalty[row, j]
    return largest
