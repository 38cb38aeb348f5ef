"""A large graphical lasso with a very sparse answer, solved on a working set of pairs.

Only a pair on the boundary of the dual box can have an edge. So the pairs near the boundary are
listed, the problem is solved for those alone, and all others are checked once more. If none has
left the box, the duality gap holds for the whole problem.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.threads import map_slices
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import shrink_to_diagonal
from latentgraph.solvers.exact.block_ascent import PatternAscent
from latentgraph.solvers.pattern import Pattern

#: With fewer columns, or a larger share of the pairs in the working set, dense sweeps are as fast.
LEAST_SIZE, _MOST_SHARE = 600, 1 / 16
#: A pair enters the working set from this share of its penalty, so that one solve mostly suffices.
_NEAR = 0.8
#: The number of rows that are sampled to judge whether a problem is sparse enough.
_SAMPLE = 32
#: The rows that a thread screens at a time.
_ROWS_PER_JOB = 1024


def screened(
    emp_cov: np.ndarray, penalty: np.ndarray, tol: float, max_iter: int, tick: Callable[[], object]
) -> Solution | None:
    """The certified optimum; None if the problem is too small or dense, or the sweeps fail.

    It takes no warm start, since inverting one would cost more than the sweeps that it saves.
    """
    p = len(emp_cov)
    if p < LEAST_SIZE:
        return None
    sample = slice(None, None, p // _SAMPLE)
    if (np.abs(emp_cov[sample]) > _NEAR * penalty[sample]).mean() > _MOST_SHARE:
        return None
    ascent = _start(emp_cov, penalty, tick)

    def add_violators() -> bool:
        """If an unlisted pair has left the box, list all that are near its boundary."""
        first, second = _near_boundary(emp_cov, penalty, ascent.dual)
        new = ~np.isin(first * p + second, ascent.pattern.places, assume_unique=True, kind="sort")
        first, second = first[new], second[new]
        observed, bounds = _entries(emp_cov, penalty, first, second)
        if violated := (np.abs(observed - ascent.dual[first, second]) > bounds).any():
            ascent.move_to(ascent.pattern.with_pairs(first, second))
        return bool(violated)

    pattern = None
    while pattern is not ascent.pattern and len(ascent.pattern.places) - p <= _MOST_SHARE * p**2:
        pattern, left = ascent.pattern, max_iter - ascent.n_sweeps
        listed = _entries(emp_cov, penalty, pattern.rows, pattern.columns)
        if found := ascent.solve(*listed, tol, left, tick, add_violators):
            return replace(found, n_iter=ascent.n_sweeps)
    return None


def _start(emp_cov: np.ndarray, penalty: np.ndarray, tick: Callable[[], object]) -> PatternAscent:
    """Start from the diagonal in single precision, which is fastest for weakly dependent columns.

    If one sweep from there does not reach the dual box, start inside it in double precision.
    """
    variances = emp_cov.diagonal().copy()
    dual = np.diag(variances.astype(np.float32))
    pattern = Pattern.of_pairs(*_near_boundary(emp_cov, penalty, dual), len(dual))
    ascent = PatternAscent(dual, 1 / variances, pattern)
    feasible = ascent.step(*_entries(emp_cov, penalty, pattern.rows, pattern.columns))
    tick()
    if feasible:
        return ascent
    del ascent, dual
    dual, share = shrink_to_diagonal(emp_cov, penalty)
    return PatternAscent(dual, 1 / (share * variances), pattern)


def _entries(
    emp_cov: np.ndarray, penalty: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances and the penalties of these pairs."""
    return emp_cov[first, second], penalty[first % len(penalty), second]


def _near_boundary(
    emp_cov: np.ndarray, penalty: np.ndarray, dual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs, with ``first < second``, at which ``dual`` is nearly or wholly out of the box."""
    p = len(dual)

    def places(rows: slice) -> np.ndarray:
        marks = np.zeros((rows.stop - rows.start, p), bool)
        _mark_near_boundary(emp_cov, penalty, dual, rows.start, marks)
        return np.flatnonzero(marks) + rows.start * p

    return np.divmod(np.concatenate(map_slices(places, p, _ROWS_PER_JOB)), p)


@kernel
def _mark_near_boundary(
    emp_cov: np.ndarray, penalty: np.ndarray, dual: np.ndarray, top: int, marks: np.ndarray
) -> None:
    """Flag those pairs in ``marks``, whose rows are the matrix's from ``top`` on."""
    for r in range(len(marks)):
        i = top + r
        observed, fitted, out = emp_cov[i, i + 1 :], dual[i, i + 1 :], marks[r, i + 1 :]
        bounds = penalty[i % len(penalty), i + 1 :]
        for j in range(len(out)):
            out[j] = abs(observed[j] - fitted[j]) >= _NEAR * bounds[j]
