"""The inverse and the determinant of a sparse positive definite matrix, at a fraction of the cost.

Nodes with few neighbours are eliminated first (minimum degree), LAPACK inverts the dense core that
is left, and each eliminated node's row then follows from its neighbours' rows (Takahashi's
recursion).
"""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE, inverse, log_det, threads_for

#: With more entries in a row, elimination leaves nearly all to the dense core.
_MOST_ENTRIES = 30
#: Elimination in rounds stops when one would take less than this share of the nodes, and save
#: fewer dense operations than it costs for each entry.
_LEAST_SHARE, _ROUND_COST = 0.1, 5000


def is_wide_and_sparse(matrix: np.ndarray) -> bool:
    """Whether dense factorisations of it are to be avoided, judged by a sample of the rows."""
    sample = matrix[::8]
    return len(matrix) >= WIDE_SIZE and int(np.count_nonzero(sample)) <= _MOST_ENTRIES * len(sample)


def compressed(matrix: np.ndarray | csr_array) -> csr_array:
    """``csr_array(matrix)``, several times as fast."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), len(matrix))
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return csr_array((matrix[rows, columns], columns, starts), matrix.shape)


def sparse_inverse(matrix: np.ndarray) -> np.ndarray:
    """``inverse``, by elimination where that pays."""
    found = inverse_and_log_det(matrix.copy()) if is_wide_and_sparse(matrix) else None
    return inverse(matrix) if found is None else found[0]


def inverse_and_log_det(matrix: np.ndarray) -> tuple[np.ndarray, float] | None:
    """None if the matrix is not positive definite. It is overwritten either way."""
    order = _eliminate(matrix)
    core = np.delete(np.arange(len(matrix)), order)
    block, pivots = matrix[np.ix_(core, core)], matrix.diagonal()[order]
    if not (pivots > 0).all() or (rest := log_det(block)) == -np.inf:
        return None
    total = rest + float(np.log(pivots).sum())
    _substitute(matrix, order, core, inverse(block))
    return matrix, total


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
        if chosen.mean() < _LEAST_SHARE and chosen.sum() * size**2 < _ROUND_COST * matrix.nnz:
            with threads_for(size):
                return total + log_det(matrix.toarray(), overwrite=True)
        total += float(np.log(diagonal[chosen]).sum())
        rest = matrix[~chosen]
        links = rest[:, chosen]
        links.data /= np.sqrt(diagonal[chosen])[links.indices]
        matrix = rest[:, ~chosen] - links @ links.T
    return total


@kernel
def _eliminate(matrix: np.ndarray) -> np.ndarray:
    """The nodes eliminated, in order. Each one's row stays as it was at its turn."""
    p = len(matrix)
    degrees, order, near = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(p, np.int64)
    for i in range(p):
        degrees[i] = np.count_nonzero(matrix[i]) - 1
    for done in range(p):
        i, left = int(np.argmin(degrees)), p - done
        if left == 1 or 2 * (degrees[i] + 4) * p > left**2:  # LAPACK is quicker from here
            return order[:done]
        order[done], degrees[i] = i, 2 * p
        row, count = matrix[i], 0
        if not row[i] > 0:
            return order[: done + 1]
        for j in range(p):
            if row[j] != 0.0 and j != i:
                near[count] = j
                count += 1
        for j in near[:count]:
            other = matrix[j]
            other[i] = 0.0
            degrees[j] -= 1
            for k in near[:count]:
                degrees[j] += other[k] == 0.0
                other[k] -= row[j] * row[k] / row[i]
    return order


@kernel
def _substitute(
    matrix: np.ndarray, order: np.ndarray, core: np.ndarray, core_inverse: np.ndarray
) -> None:
    """Turn the eliminated matrix into the inverse, row by row from the core outward."""
    p = len(matrix)
    for a, i in enumerate(core):
        for b, j in enumerate(core):
            matrix[i, j] = core_inverse[a, b]
    known, new = np.concatenate((core, order[::-1])), np.empty(p)
    for done in range(len(core), p):
        i = known[done]
        row, own = matrix[i], 1.0
        new[:] = 0.0
        for k in known[:done]:
            if row[k] != 0.0:
                other, share = matrix[k], row[k] / row[i]
                for j in range(p):
                    new[j] -= share * other[j]
        for k in known[:done]:
            own -= row[k] * new[k]
            row[k] = matrix[k, i] = new[k]
        row[i] = own / row[i]
