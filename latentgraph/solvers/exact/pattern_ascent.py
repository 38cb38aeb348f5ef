"""Block coordinate ascent for wide problems, in which only some listed pairs may have an edge.

The method is that of ``block_ascent.py`` (Friedman, Hastie and Tibshirani, 2008). But the
correlations, the penalties and the precision matrix are held for the listed pairs alone, so the
dual is the only p x p array, and single precision suffices for it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.threads import side_by_side
from latentgraph.problem import Solution
from latentgraph.solvers.elimination import sparse_log_det
from latentgraph.solvers.exact.block_ascent import (
    DIVERGED,
    SCHUR_KEPT,
    Sweeps,
    admit,
    settled_change,
)
from latentgraph.solvers.exact.column_lasso import descend, pivot
from latentgraph.solvers.exact.sparse_gap import gap_from_residual

#: Columns are written to memory this many at a time.
_PANEL = 64
#: Smaller entries of the dual are taken as zero, since subnormal numbers are slow.
_TINY = 1e-15
#: The sweeps between certificates when the changes do not call for one.
_PERIOD = 16


@dataclass(frozen=True)
class Pattern:
    """Pairs of columns, each stored under both of its ends, as compressed rows."""

    starts: np.ndarray
    columns: np.ndarray
    #: The pair that each entry belongs to.
    pairs: np.ndarray
    #: Each pair's entry in the row of its earlier column, and in that of its later one.
    early: np.ndarray
    late: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray, size: int) -> "Pattern":
        """From distinct pairs with ``first < second``."""
        rows, columns = np.append(first, second), np.append(second, first)
        order, places = np.argsort(rows * size + columns), np.empty(len(rows), np.int64)
        places[order] = np.arange(len(rows))
        starts = np.searchsorted(rows[order], np.arange(size + 1))
        return cls(starts, columns[order], order % max(len(first), 1), *np.split(places, 2))

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.columns[self.late], self.columns[self.early]

    def matrix(self, values: np.ndarray, diagonal: np.ndarray) -> csr_array:
        """The symmetric matrix with these values for the pairs. It stores no zero."""
        size, kept = len(diagonal), np.flatnonzero(values)
        first, second = (end[kept] for end in self.ends)
        rows, columns = np.r_[first, second, :size], np.r_[second, first, :size]
        entries = np.r_[values[kept], values[kept], diagonal]
        return csr_array((entries, (rows, columns)), (size, size))


class PatternAscent(Sweeps):
    """A dual point, and a precision matrix on a pattern. The correlations have a unit diagonal.

    ``step`` and ``solve`` take a correlation and a penalty for each pair of the pattern.
    """

    def __init__(self, dual: np.ndarray, diagonal: np.ndarray, pattern: Pattern) -> None:
        super().__init__(dual)
        self.diagonal = diagonal
        self.confine(pattern, np.zeros(len(pattern.early)))

    def confine(self, pattern: Pattern, values: np.ndarray) -> None:
        """Go on with other pairs, from these entries of the precision matrix."""
        self.pattern, self._entries = pattern, values[pattern.pairs]

    @property
    def values(self) -> np.ndarray:
        """The mean of the two rows' views of each pair. The later row decides what is zero."""
        early, late = self._entries[self.pattern.early], self._entries[self.pattern.late]
        return np.where(early * late > 0, (early + late) / 2, late)

    @property
    def precision(self) -> csr_array:
        return self.pattern.matrix(self.values, self.diagonal)

    def solve(
        self,
        emp_cov: np.ndarray,
        penalty: np.ndarray,
        tol: float,
        max_iter: int,
        tick: Callable[[], object],
    ) -> Solution | None:
        """Sweep until the gap is at most ``tol``; None if the sweeps jam, stall or run out."""
        size = len(self.dual)
        check_below, earlier = settled_change(size, tol), np.inf
        for count in range(1, max_iter + 1):
            feasible = self.step(emp_cov, penalty)
            tick()
            if not 0 <= self.moved < np.inf:
                break
            periodic = count % _PERIOD == 0 or count == max_iter
            if not (periodic or (feasible and self.moved <= check_below)):
                continue
            linear, residual = self._certificate(emp_cov, penalty)
            if (gap := gap_from_residual(residual)) <= tol:
                sparse = self.precision
                objective, no_factors = linear - sparse_log_det(sparse), np.empty((size, 0))
                found = Solution(sparse, no_factors, objective, gap, count, True)
                return found if objective < np.inf else None
            if periodic:
                if not residual < 0.8 * earlier:
                    break
                earlier = residual
            check_below = self.moved * np.clip(tol / gap, 0.01, 0.5)
        return None

    def _sweep(
        self, emp_cov: np.ndarray, penalty: np.ndarray, accuracy: float
    ) -> tuple[float, bool]:
        starts, columns, pairs = self.pattern.starts, self.pattern.columns, self.pattern.pairs
        posed = starts, columns, emp_cov[pairs], penalty[pairs]
        return _sweep(*posed, self._entries, self.diagonal, self.dual, accuracy)

    def _certificate(self, emp_cov: np.ndarray, penalty: np.ndarray) -> tuple[float, float]:
        """The objective's linear terms, and the residual of ``sparse_gap.py``.

        The listed entries of the dual are put in the box in double precision. All others are free,
        so their rounding costs nothing in rigour.
        """
        values, sparse, size = self.values, self.precision, len(self.dual)
        held = self.dual[self.pattern.ends].astype(float)
        inside = np.clip(held - emp_cov, -penalty, penalty)
        boxed = emp_cov + np.where(values != 0, np.copysign(penalty, values), inside)
        correction = self.pattern.matrix(boxed - held, 1 - self.dual.diagonal().astype(float))
        rest = csr_array(sparse @ correction - eye_array(size))
        parts = (sparse.indptr, sparse.indices, sparse.data, rest.indptr, rest.indices, rest.data)
        squares = side_by_side(
            lambda rows: _squared_residual(*parts, self.dual, self.diagonal, rows.start, rows.stop),
            size,
        )
        return float(self.diagonal.sum() + 2 * values @ boxed), float(np.sqrt(sum(squares)))


@kernel
def _squared_residual(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    rest_starts: np.ndarray,
    rest_columns: np.ndarray,
    rest_values: np.ndarray,
    dual: np.ndarray,
    diagonal: np.ndarray,
    top: int,
    bottom: int,
) -> float:
    """Some rows' share of the squared norm of ``K @ dual + rest``.

    It is scaled by the root of K's diagonal, which is a similarity and so keeps the eigenvalues.
    """
    p = len(dual)
    row, total = np.empty(p), 0.0
    for i in range(top, bottom):
        for j in range(p):
            row[j] = 0.0
        for a in range(rest_starts[i], rest_starts[i + 1]):
            row[rest_columns[a]] = rest_values[a]
        for a in range(starts[i], starts[i + 1]):
            k, value = columns[a], values[a]
            for j in range(p):
                row[j] += value * dual[k, j]
        part = 0.0
        for j in range(p):
            part += row[j] * row[j] * diagonal[j]
        total += part / diagonal[i]
    return total


@kernel
def _sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    entries: np.ndarray,
    diagonal: np.ndarray,
    dual: np.ndarray,
    accuracy: float,
) -> tuple[float, bool]:
    """``block_ascent.sweep``, with ``emp_cov``, ``penalty`` and ``entries`` in compressed rows."""
    p = len(dual)
    active, coef = np.empty(p + 1, np.uint64), np.empty(p + 1)
    target, bound, slack, residual = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    excess, column, sharpness = np.empty(p), np.empty(p, dual.dtype), np.empty(p, dual.dtype)
    for i in range(p):
        sharpness[i] = diagonal[i]
    gram, number = np.empty((0, 0)), dual.dtype.type
    moved, feasible = 0.0, True

    for j in range(p):
        panel, own = j - j % _PANEL, slice(starts[j], starts[j + 1])
        partners, seen, bounds, row = columns[own], emp_cov[own], penalty[own], entries[own]
        # ``active`` counts among the partners. Typed, since a literal compiles each callee twice.
        allowed, size = accuracy / np.sqrt(diagonal[j]), int(np.int64(0))
        for c in range(len(partners)):
            if row[c] != 0.0:
                active[size], coef[size], row[c] = c, -row[c] / diagonal[j], 0.0
                size += 1

        for _ in range(100):
            if size > len(gram):
                gram = np.empty((min(2 * size, p), min(2 * size, p) | 8))
            for a in range(size):
                i = partners[active[a]]
                for k in range(panel, j):
                    dual[i, k] = dual[k, i]  # this panel's columns are not written yet
                for b in range(size):
                    gram[a, b] = dual[i, partners[active[b]]]
                target[a], bound[a] = seen[active[a]], bounds[active[a]]
                slack[a] = allowed / np.sqrt(diagonal[i])
            if not descend(gram, target, bound, slack, coef, size, residual):
                pivot(gram, target, bound, slack, coef, size, residual)
            kept = int(np.int64(0))
            for a in range(size):
                active[kept], coef[kept] = active[a], coef[a]
                kept += coef[a] != 0.0
            size = kept
            for i in range(p):
                column[i] = 0.0
            for a in range(0, size, 2):  # two rows to a pass
                b = min(a + 1, size - 1)
                one, other = dual[partners[active[a]]], dual[partners[active[b]]]
                first, second = number(coef[a]), number(coef[b] if b > a else 0.0)
                for i in range(p):
                    column[i] += first * one[i] + second * other[i]
            explained, violators = 0.0, 0
            for c in range(len(partners)):
                i = partners[c]
                excess[c] = abs(seen[c] - column[i]) - bounds[c] - allowed / np.sqrt(diagonal[i])
            for a in range(size):
                explained += coef[a] * column[partners[active[a]]]
                excess[active[a]] = 0.0
            if not explained < DIVERGED:
                return np.inf, False
            for c in range(len(partners)):
                violators += excess[c] > 0.0
            if violators == 0:
                break
            size = admit(excess[: len(partners)], active, coef, size)

        schur, column[j] = 1.0 - explained, 1.0
        if not schur >= SCHUR_KEPT / diagonal[j]:
            schur, feasible = SCHUR_KEPT / diagonal[j], False
            column[j] = explained + schur
        diagonal[j] = sharpness[j] = 1.0 / schur
        for a in range(size):
            row[active[a]] = -coef[a] / schur

        for k in range(panel, j):
            dual[j, k] = dual[k, j]
        total, zero, tiny = number(0.0), number(0.0), number(_TINY)
        for i in range(p):
            value = column[i] if abs(column[i]) > tiny else zero
            change = value - dual[j, i]
            total += change * change * sharpness[i]
            dual[j, i] = value
        moved += total / schur
        for k in range(panel, j):
            dual[k, j] = dual[j, k]
        if j + 1 == min(panel + _PANEL, p):
            for i in range(p):
                for k in range(np.uint64(panel), np.uint64(j + 1)):
                    dual[i, k] = dual[k, i]
    return moved, feasible
