"""The inverse and the determinant of a sparse positive definite matrix, by Gaussian elimination.

Nodes with few neighbours are eliminated first (minimum degree), and LAPACK factorises the dense
core that is left. For the inverse, each eliminated node's row then follows from its neighbours'
rows (Takahashi's recursion).
"""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE, inverse, log_det, threads_for

# The two eliminations are not merged, because each is several times slower at the other's job. The
# rounds have a fixed cost that would slow an inverse sixfold at 100 columns, and twofold at 300.
# Elimination in a full matrix takes five times as long for a determinant at 3,000 columns, and
# needs a p x p array that a wide fit cannot spare.

#: With more entries in an average row, elimination leaves nearly all nodes to the dense core.
_MAX_ENTRIES = 30
#: The rounds stop when one would remove less than this share of the nodes, and would save fewer
#: dense operations than this for each stored entry, which is about what a round costs.
_MIN_SHARE, _ROUND_COST = 0.1, 5000


def is_wide_and_sparse(matrix: np.ndarray) -> bool:
    """Whether elimination beats a dense factorisation, judged from every eighth row."""
    sample = matrix[::8]
    return len(matrix) >= WIDE_SIZE and int(np.count_nonzero(sample)) <= _MAX_ENTRIES * len(sample)


def compressed(matrix: np.ndarray | csr_array) -> csr_array:
    """The matrix in compressed rows. This is several times as fast as ``csr_array(matrix)``."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), len(matrix))
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return csr_array((matrix[rows, columns], columns, starts), matrix.shape)


def sparse_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, by elimination if it is wide and sparse."""
    found = inverse_and_log_det(matrix.copy()) if is_wide_and_sparse(matrix) else None
    return inverse(matrix) if found is None else found[0]


def inverse_and_log_det(matrix: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The inverse and the log-determinant; None if the matrix is not positive definite.

    The matrix is overwritten either way.
    """
    order = _eliminate_by_min_degree(matrix)
    core = np.delete(np.arange(len(matrix)), order)
    block, pivots = matrix[np.ix_(core, core)], matrix.diagonal()[order]
    if not (pivots > 0).all() or (rest := log_det(block)) == -np.inf:
        return None
    total = rest + float(np.log(pivots).sum())
    _takahashi_recursion(matrix, order, core, inverse(block))
    return matrix, total


def sparse_log_det(matrix: csr_array) -> float:
    """The log-determinant of a symmetric matrix, or -inf if it is not positive definite.

    Each round eliminates the nodes that have fewer neighbours than any of their neighbours has.
    No two of them are joined, so their block is diagonal. What is left is factorised densely.
    """
    total, values = 0.0, matrix.data
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    tie_breaker = np.random.default_rng(0).permutation(matrix.shape[0]) / matrix.shape[0]
    while size := len(starts) - 1:
        degrees = np.diff(starts)
        rows = np.arange(size).repeat(degrees)
        diagonal = values[rows == columns]
        if len(diagonal) < size or not diagonal.min() > 0:
            return -np.inf
        order = degrees + tie_breaker[:size]  # unless ties are broken, a chain loses only its ends
        chosen = order == np.minimum.reduceat(order[columns], starts[:-1])
        if chosen.mean() < _MIN_SHARE and chosen.sum() * size**2 < _ROUND_COST * len(values):
            core = np.zeros((size, size))
            core[rows, columns] = values
            with threads_for(size):
                return total + log_det(core, overwrite=True)
        total += float(np.log(diagonal[chosen]).sum())
        new_index = np.where(chosen, -1, np.cumsum(~chosen) - 1)
        capacity = min(len(values) + (degrees[chosen] ** 2).sum(), size**2)
        new_starts = np.zeros(new_index.max() + 2, np.int64)
        new_columns, new_values = np.empty(capacity, np.int64), np.empty(capacity)
        result = new_starts, new_columns, new_values
        _schur_complement(starts, columns, values, diagonal, new_index, *result)
        starts, end = new_starts, new_starts[-1]
        columns, values = new_columns[:end], new_values[:end]
    return total


@kernel
def _schur_complement(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    new_index: np.ndarray,
    new_starts: np.ndarray,
    new_columns: np.ndarray,
    new_values: np.ndarray,
) -> None:
    """Eliminate the nodes whose ``new_index`` is -1, of which no two may be neighbours.

    The matrix comes in compressed rows, and the result goes to the ``new_`` arrays, rows unsorted.
    """
    slots, end = np.empty(len(new_index), np.int64), 0
    for j in range(len(new_index)):
        slots[j] = -1
    for i in range(len(new_index)):
        if new_index[i] < 0:
            continue
        for a in range(starts[i], starts[i + 1]):
            k = columns[a]
            first, last, factor = a, a + 1, 1.0
            if new_index[k] < 0:
                first, last, factor = starts[k], starts[k + 1], -values[a] / diagonal[k]
            for b in range(first, last):
                j = new_index[columns[b]]
                if j < 0:
                    continue
                if slots[j] < new_starts[new_index[i]]:
                    slots[j], new_columns[end], new_values[end] = end, j, 0.0
                    end += 1
                new_values[slots[j]] += factor * values[b]
        new_starts[new_index[i] + 1] = end


@kernel
def _eliminate_by_min_degree(matrix: np.ndarray) -> np.ndarray:
    """Eliminate nodes in place while that is cheaper than LAPACK, and return them in order.

    An eliminated node's row stays as it was at its turn. A pivot that is not positive is the last.
    """
    p = len(matrix)
    degrees, order, neighbours = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(p, np.int64)
    for i in range(p):
        degrees[i] = np.count_nonzero(matrix[i]) - 1
    for done in range(p):
        i, left = int(np.argmin(degrees)), p - done
        # A node costs about degree + 4 passes over a row here, and left^2 / 2 steps in LAPACK.
        if left == 1 or 2 * (degrees[i] + 4) * p > left**2:
            return order[:done]
        order[done], degrees[i] = i, 2 * p  # such a degree is never the least again
        row, count = matrix[i], 0
        if not row[i] > 0:
            return order[: done + 1]
        for j in range(p):
            if row[j] != 0.0 and j != i:
                neighbours[count] = j
                count += 1
        for j in neighbours[:count]:
            other = matrix[j]
            other[i] = 0.0
            degrees[j] -= 1
            for k in neighbours[:count]:
                degrees[j] += other[k] == 0.0
                other[k] -= row[j] * row[k] / row[i]
    return order


@kernel
def _takahashi_recursion(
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
