"""The duality gap of a sparse estimate, without a dense factorisation.

Let ``K`` be the estimate, and ``W`` a dual point with every edge on its face of the box. The gap is
the sum of ``x - log(1 + x)`` over the eigenvalues of ``K W - I``. They are real if ``K`` is
positive definite, so none is larger than ``r``, the root of the trace of that matrix's square. If
``r < 1``, then ``W`` is positive definite too, and the gap is at most ``-r - log(1 - r)``.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.threads import map_slices
from latentgraph.problem import Solution
from latentgraph.solvers.elimination import sparse_log_det
from latentgraph.solvers.pattern import Pattern

#: The columns of the dual that are multiplied at a time, so that they stay in cache.
_STRIP = 32
#: The rows of a wide matrix that a thread takes at a time.
_ROWS_PER_JOB = 256


class Certificate(NamedTuple):
    """A bound on the duality gap, which is valid if ``precision`` is positive definite."""

    precision: csr_array
    #: The objective without its log-determinant.
    linear: float
    #: ``r``, the root of the trace of the square of ``K W - I``.
    residual: float

    @property
    def gap(self) -> float:
        r = self.residual
        return float(-r - np.log1p(-r)) if r < 1 else np.inf

    def solution(self, n_iter: int) -> Solution | None:
        """The certified solution; None if the precision matrix is not positive definite."""
        objective = self.linear - sparse_log_det(self.precision)
        no_factors = np.empty((self.precision.shape[0], 0))
        found = Solution(self.precision, no_factors, objective, self.gap, n_iter, True)
        return found if objective < np.inf else None


def certificate(
    pattern: Pattern, emp_cov: np.ndarray, penalty: np.ndarray, values: np.ndarray, dual: np.ndarray
) -> Certificate:
    """Bound the duality gap of the precision matrix ``values``, from the dual point ``dual``.

    ``emp_cov``, ``penalty`` and ``values`` are vectors of the pattern. The dual's listed entries
    are moved into the box in double precision. The others are unconstrained, so the bound is
    rigorous even if ``dual`` has single precision.
    """
    p, listed = len(dual), pattern.take(dual).astype(float)
    penalty = np.where(pattern.rows == pattern.columns, 0.0, penalty)
    inside = np.clip(listed - emp_cov, -penalty, penalty)
    feasible = emp_cov + np.where(values != 0, np.copysign(penalty, values), inside)
    precision, shifts = pattern.compressed(values), pattern.compressed(feasible - listed)
    trace = partial(_trace_of_square, *_csr_arrays(precision), dual, *_csr_arrays(shifts))
    job = _ROWS_PER_JOB if p >= WIDE_SIZE else p
    traces = map_slices(lambda rows: trace(rows.start, rows.stop), p, job)
    # With every edge on its face of the box, tr(W K) is tr(emp_cov K) plus the penalty.
    return Certificate(precision, float((values * feasible).sum()), abs(sum(traces)) ** 0.5)


def _csr_arrays(matrix: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix's arrays, with unsigned indices that a kernel need not check for a sign."""
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint64), matrix.data


@kernel
def _trace_of_square(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dual: np.ndarray,
    shift_starts: np.ndarray,
    shift_columns: np.ndarray,
    shifts: np.ndarray,
    top: int,
    bottom: int,
) -> float:
    """The part of ``tr((K (dual + shifts) - I)^2)`` from the rows ``top`` to ``bottom``.

    ``K`` and the shifts come as compressed rows. Each pair is counted, twice, in its later row.
    """
    p, total = len(dual), 0.0
    rows, strip, column = np.empty((_STRIP, p)), np.empty((p, _STRIP)), np.empty(_STRIP)
    for left in range(top, bottom, _STRIP):
        width = min(_STRIP, bottom - left)
        for k in range(p):
            for r in range(width):
                strip[k, r] = dual[k, np.uint64(left + r)]
        for r in range(width):
            i = left + r
            for b in range(shift_starts[i], shift_starts[i + 1]):
                strip[shift_columns[b], r] += shifts[b]
            for j in range(p):
                rows[r, j] = 0.0
            rows[r, i] = -1.0
            for a in range(starts[i], starts[i + 1]):
                k, value = columns[a], values[a]
                for j in range(left + width):
                    rows[r, j] += value * dual[k, j]
                for b in range(shift_starts[k], shift_starts[k + 1]):
                    rows[r, shift_columns[b]] += value * shifts[b]
        for j in range(left + width):
            for r in range(width):
                column[r] = rows[r, j]
            part = -column[j - left] if j >= left else 0.0
            for a in range(starts[j], starts[j + 1]):
                k, inner = columns[a], 0.0
                for r in range(width):
                    inner += column[r] * strip[k, r]
                part += values[a] * inner
            total += part if j >= left else 2 * part
    return total
