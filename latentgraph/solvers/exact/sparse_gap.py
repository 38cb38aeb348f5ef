"""The objective and duality gap of a very sparse estimate, with no dense factorisation of it.

Take the dual point ``W`` with every edge on its face of the box. The gap is then the sum of
``x - log(1 + x)`` over the eigenvalues of ``K W - I``. They are real, since ``K`` is definite, so
their squares sum to at most ``r^2``, with ``r`` the Frobenius norm. If ``r < 1``, then ``W`` is
definite too, and the gap is at most ``-r - log(1 - r)``.
"""

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph.solvers.duality_gap import into_box
from latentgraph.solvers.elimination import compressed, sparse_log_det

#: Dense factorisations are quicker for fewer columns than this, or for more entries in a row.
_LEAST_SIZE, _MOST_ENTRIES = 600, 12


def is_very_sparse(sparse: np.ndarray) -> bool:
    """Whether ``sparse_gap`` is the quicker certificate, judged by a sample of the rows."""
    if len(sparse) < _LEAST_SIZE:
        return False
    sample = sparse[::8]
    return int(np.count_nonzero(sample)) <= _MOST_ENTRIES * len(sample)


def sparse_gap(
    emp_cov: np.ndarray, penalty: np.ndarray, sparse: np.ndarray, guess: np.ndarray, tol: float
) -> tuple[float, float]:
    """The objective, and a bound on the gap: both inf where this way is slow or misses ``tol``."""
    if not is_very_sparse(sparse):
        return np.inf, np.inf
    matrix = compressed(sparse)
    starts, columns, values = matrix.indptr, matrix.indices, matrix.data
    dual = into_box(emp_cov, penalty, sparse, guess, True)
    if (gap := gap_from_residual(np.sqrt(_squared_residual(starts, columns, values, dual)))) > tol:
        return np.inf, np.inf
    # On the faces of the box, tr(W K) is tr(emp_cov K) plus the penalty.
    linear = values @ dual[matrix.nonzero()]
    objective = float(linear - sparse_log_det(matrix))
    return objective, gap if objective < np.inf else np.inf


def gap_from_residual(r: float) -> float:
    return float(-r - np.log1p(-r)) if r < 1 else np.inf


@kernel
def _squared_residual(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, dual: np.ndarray
) -> float:
    """The squared Frobenius norm of ``K @ dual - I``, for ``K`` in compressed rows."""
    p = len(dual)
    row, total = np.empty(p), 0.0
    for i in range(p):
        for j in range(p):
            row[j] = 0.0
        for a in range(starts[i], starts[i + 1]):
            k, value = columns[a], values[a]
            for j in range(p):
                row[j] += value * dual[k, j]
        row[i] -= 1.0
        for j in range(p):
            total += row[j] * row[j]
    return total
