"""The objective and duality gap of a very sparse estimate, with no dense factorisation of it.

Take the dual point ``W`` with every edge on its face of the box. The gap is then the sum of
``x - log(1 + x)`` over the eigenvalues of ``K W - I``. They are real, since ``K`` is definite, so
their squares sum to at most ``r^2``, with ``r`` the Frobenius norm. If ``r < 1``, then ``W`` is
definite too, and the gap is at most ``-r - log(1 - r)``.
"""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import log_det, threads_for
from latentgraph.solvers.duality_gap import into_box

#: Dense factorisations are quicker for fewer columns than this, or for more entries in a row.
_LEAST_SIZE, _MOST_ENTRIES = 600, 12
#: Elimination stops when a round would take less than this share of the nodes.
_LEAST_SHARE = 0.1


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
    p = len(sparse)
    rows, columns = np.divmod(np.flatnonzero(sparse != 0), p)
    values, starts = sparse[rows, columns], np.searchsorted(rows, np.arange(p + 1))
    dual = into_box(emp_cov, penalty, sparse, guess, True)
    if (gap := gap_from_residual(np.sqrt(_squared_residual(starts, columns, values, dual)))) > tol:
        return np.inf, np.inf
    # On the faces of the box, tr(W K) is tr(emp_cov K) plus the penalty.
    linear = values @ dual[rows, columns]
    objective = float(linear - sparse_log_det(csr_array((values, columns, starts), (p, p))))
    return objective, gap if objective < np.inf else np.inf


def gap_from_residual(r: float) -> float:
    return float(-r - np.log1p(-r)) if r < 1 else np.inf


def sparse_log_det(matrix: csr_array) -> float:
    """The log-determinant of a symmetric matrix, or -inf if it is not positive definite.

    Each round eliminates the nodes that have fewer neighbours than any of their neighbours has.
    No two of them are joined, so their block is diagonal. What is left is factorised densely.
    """
    total = 0.0
    while size := matrix.shape[0]:
        diagonal = matrix.diagonal()
        if not diagonal.min() > 0:
            return -np.inf
        # Ties go by a fixed shuffle, or a chain would lose only its ends.
        order = np.diff(matrix.indptr) + np.random.default_rng(0).permutation(size) / size
        chosen = order == np.minimum.reduceat(order[matrix.indices], matrix.indptr[:-1])
        if chosen.mean() < _LEAST_SHARE:
            with threads_for(size):
                return total + log_det(matrix.toarray(), overwrite=True)
        total += float(np.log(diagonal[chosen]).sum())
        rest = matrix[~chosen]
        links = rest[:, chosen]
        links.data /= np.sqrt(diagonal[chosen])[links.indices]
        matrix = rest[:, ~chosen] - links @ links.T
    return total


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
