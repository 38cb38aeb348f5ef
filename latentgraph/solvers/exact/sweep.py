"""One sweep of block coordinate ascent over the columns of the graphical lasso's dual.

With the other columns held fixed, the best column j of the dual ``W`` is ``W @ coef``, where
``coef`` solves a lasso. Row j of the precision matrix is then ``-coef`` over the Schur complement
``W[j, j] - coef @ W[j]`` (Friedman, Hastie and Tibshirani, 2008).
"""

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph.solvers.exact.column_lasso import active_set_method, coordinate_descent

#: The sweeps have diverged when a column's explained variance is this many times its variance.
DIVERGED = 1e3
#: A Schur complement keeps at least this share of its value in one sweep, so it stays positive.
_MIN_SCHUR_SHARE = 0.25
#: Smaller entries of the dual are set to zero, because subnormal numbers are slow.
_TINY = 1e-15
#: The most times that one column's active set is enlarged, which guards against cycling.
_MAX_PASSES = 100
#: An active set may double in one pass, or grow by this many coordinates if that is more.
_MIN_GROWTH = 12
#: The height of the buffer through which rows are transposed. It fits the first-level cache.
_TILE = 128


@kernel
def sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    diagonal: np.ndarray,
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    precision: np.ndarray,
    dual: np.ndarray,
    accuracy: float,
    overshoot: float,
    written: int,
    top: int,
    bottom: int,
    panel: int,
) -> tuple[float, bool]:
    """Update the columns from ``top`` to ``bottom`` of ``dual``, and those rows of ``precision``.

    ``emp_cov``, ``penalty`` and ``precision`` are vectors of a ``Pattern`` with these ``starts``,
    ``columns`` and ``diagonal``. If every pair is listed, ``columns`` and ``penalty`` may be a
    single row that serves for all.

    ``dual`` may start anywhere in the positive definite cone, and never leaves it. Where a column
    would take it out, its diagonal entry is raised instead, and later sweeps lower it again.
    ``accuracy`` is the error allowed in each lasso, on the scale of partial correlations. Each
    column moves past its best value by the share ``overshoot`` of its change.

    Writing a column is slow, so each is first stored as a row. The rows from ``written`` on have
    not been copied to their columns yet, which is done whenever ``panel`` of them are waiting.

    Returns the sum of the squared changes, on the scale of partial correlations, and whether the
    dual is feasible. The sum is inf if the sweep diverged, which leaves both matrices useless.
    """
    p, number = len(dual), dual.dtype.type
    active, nodes, coef = np.empty(p + 1, np.uint64), np.empty(p, np.uint64), np.empty(p + 1)
    target, bound, tolerance, residual = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    violation, partial_sd, gram = np.empty(p), np.empty(p), np.empty((0, 0))
    column, partial_precision = np.empty(p, dual.dtype), np.empty(p, dual.dtype)
    for i in range(p):
        partial_precision[i] = precision[diagonal[i]]
        partial_sd[i] = 1.0 / np.sqrt(precision[diagonal[i]])
    total_change, feasible = 0.0, True

    for j in range(top, bottom):
        start, length = starts[j], starts[j + 1] - starts[j]
        partners, bounds = columns[start % len(columns) :], penalty[start % len(penalty) :]
        observed, row, own = emp_cov[start:], precision[start:], diagonal[j] - start
        variance, old_precision, allowed = observed[own], row[own], accuracy * partial_sd[j]
        waiting = range(np.uint64(written), np.uint64(j))

        # Start from the last sweep's coefficients. ``active`` holds positions in the row.
        size = int(np.int64(0))  # with a literal 0, numba would compile each callee twice
        for c in range(length):
            if row[c] != 0.0:
                if bounds[c] < np.inf and c != own:
                    active[size], coef[size] = c, -row[c] / old_precision
                    size += 1
                row[c] = 0.0

        # Solve the lasso on the active set, and enlarge the set until no other pair violates it.
        for _ in range(_MAX_PASSES):
            if size > len(gram):  # the padding keeps the rows from sharing cache sets
                gram = np.empty((min(2 * size, p), min(2 * size, p) | 8))
            for a in range(size):
                nodes[a] = partners[active[a]]
            for a in range(size):
                i = nodes[a]
                for k in waiting:
                    dual[i, k] = dual[k, i]
                for b in range(size):
                    gram[a, b] = dual[i, nodes[b]]
                target[a], bound[a] = observed[active[a]], bounds[active[a]]
                tolerance[a] = allowed * partial_sd[i]
            if not coordinate_descent(gram, target, bound, tolerance, coef, size, residual):
                active_set_method(gram, target, bound, tolerance, coef, size, residual)
            kept = int(np.int64(0))
            for a in range(size):
                active[kept], nodes[kept], coef[kept] = active[a], nodes[a], coef[a]
                kept += coef[a] != 0.0
            size = kept
            _combine_rows(dual, nodes, coef, size, column)
            if length == p:  # without the look-up, the loop vectorises
                for i in range(p):
                    violation[i] = (
                        abs(observed[i] - column[i]) - bounds[i] - allowed * partial_sd[i]
                    )
            else:
                for c in range(length):
                    i = partners[c]
                    violation[c] = (
                        abs(observed[c] - column[i]) - bounds[c] - allowed * partial_sd[i]
                    )
            explained = violation[own] = 0.0
            for a in range(size):
                explained += coef[a] * column[nodes[a]]
                violation[active[a]] = 0.0
            if not explained < DIVERGED * variance:
                row[own] = np.inf
                return np.inf, False
            size = _add_violators(violation, length, active, coef, size)
            if size == kept:
                break

        schur, column[j] = variance - explained, variance
        if not schur >= _MIN_SCHUR_SHARE / old_precision:
            schur, feasible = _MIN_SCHUR_SHARE / old_precision, False
            column[j] = explained + schur
        row[own] = partial_precision[j] = 1.0 / schur
        partial_sd[j] = 1.0 / np.sqrt(row[own])
        for k in waiting:
            dual[j, k] = dual[k, j]
        rise = explained  # becomes coef @ (new column - old column)
        for a in range(kept):
            row[active[a]] = -coef[a] / schur
            rise -= coef[a] * dual[j, nodes[a]]

        # Overshoot only where the Schur complement is sure to stay positive.
        is_safe = column[j] == dual[j, j] and 4 * overshoot * rise < (1 - overshoot) * schur
        beyond, squares = number(overshoot if is_safe else 0.0), number(0.0)
        for i in range(p):
            change = column[i] - dual[j, i]
            squares += change * change * partial_precision[i]
            value = column[i] + beyond * change
            dual[j, i] = number(0.0) if abs(value) <= number(_TINY) else value
        total_change += squares / schur
        for k in waiting:
            dual[k, j] = dual[j, k]
        if panel and (j + 1 - written == panel or j + 1 == p):
            for i in range(p):
                for k in range(np.uint64(written), np.uint64(j + 1)):
                    dual[i, k] = dual[k, i]
            written = j + 1
    return total_change, feasible


@kernel
def _combine_rows(
    dual: np.ndarray, nodes: np.ndarray, coef: np.ndarray, size: int, column: np.ndarray
) -> None:
    """Set ``column = coef[:size] @ dual[nodes[:size]]``, three rows to a pass over memory."""
    number = dual.dtype.type
    for i in range(len(column)):
        column[i] = 0.0
    for a in range(0, size, 3):
        b, c = min(a + 1, size - 1), min(a + 2, size - 1)
        r0, r1, r2 = nodes[a], nodes[b], nodes[c]
        c0, c1, c2 = number(coef[a]), number(coef[b] * (b > a)), number(coef[c] * (c > b))
        for i in range(len(column)):
            column[i] += c0 * dual[r0, i] + c1 * dual[r1, i] + c2 * dual[r2, i]


@kernel
def _add_violators(
    violation: np.ndarray, length: int, active: np.ndarray, coef: np.ndarray, size: int
) -> int:
    """Add the coordinates with the largest violations to the active set, and return its size."""
    end = size
    for i in range(length):  # counting vectorises, and mostly finds none
        end += violation[i] > 0.0
    if end == size:
        return size
    end, limit = size, size + max(size, _MIN_GROWTH)
    for i in range(length):
        active[end] = i
        end += violation[i] > 0.0
    while end > limit:  # too many: keep those above the mean
        mean, kept = 0.0, size
        for a in range(size, end):
            mean += violation[active[a]] / (end - size)
        for a in range(size, end):
            active[kept] = active[a]
            kept += violation[active[a]] >= mean
        end = kept if size < kept < end else limit  # if all are tied, take the first
    for a in range(size, end):
        coef[a] = 0.0
    return end


@kernel
def write_columns(dual: np.ndarray, left: int, right: int, spared: int) -> None:
    """Copy the rows from ``left`` to ``right`` onto their columns, on a very wide matrix.

    The rows from ``left`` to ``spared`` are not written, so another thread may sweep them.
    """
    p, width = len(dual), right - left
    tile = np.empty((_TILE, width + 8), dual.dtype)
    for start, end in ((np.int64(0), left), (spared, p)):
        for top in range(start, end, _TILE):
            height = min(_TILE, end - top)
            for first in range(0, width, 8):
                for r in range(height):
                    for m in range(8):  # past the last row, the tile's margin takes copies of it
                        row = np.uint64(min(left + first + m, right - 1))
                        tile[r, np.uint64(first + m)] = dual[row, np.uint64(top + r)]
            for r in range(height):
                for k in range(width):
                    dual[top + r, np.uint64(left + k)] = tile[r, k]
