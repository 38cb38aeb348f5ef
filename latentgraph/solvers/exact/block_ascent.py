"""Block coordinate ascent on the graphical lasso's dual, over all pairs or over a pattern.

The dual maximises ``log det W`` within the box ``|W - emp_cov| <= penalty``, with the diagonal of
``emp_cov``. Where columns share strong factors, a sweep corrects only a small share of the error.
Each column is then moved past its best value. This is successive over-relaxation, with the
adaptive relaxation factor of Hageman and Young (1981).
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE, cholesky
from latentgraph._utils.threads import second_thread
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import shrink_to_diagonal
from latentgraph.solvers.elimination import sparse_inverse
from latentgraph.solvers.exact.sparse_gap import certificate
from latentgraph.solvers.exact.sweep import sweep, write_columns
from latentgraph.solvers.pattern import Pattern

#: Columns are written to memory this many at a time: enough to fill whole cache lines, and on a
#: wide matrix enough to be worth handing to a second thread.
_PANEL, _WIDE_PANEL = 16, 64
#: The error allowed in a lasso, as a share of the last sweep's typical change: at first, and least.
_FIRST_LASSO_ERROR, _MIN_LASSO_ERROR = 0.5, 0.005
#: No error shrinks faster than the overshoot in a sweep, so a larger one would slow the others.
_MAX_OVERSHOOT = 0.85
#: So many sweeps may move more than the one before, as some do while the overshoot builds up.
_MAX_SETBACKS = 3
#: Partial variances below this share of the variance are lost in rounding error.
_SINGULAR = 1e-14
#: From this ratio of a variance to its partial variance, rounding error can stall the sweeps.
_ILL_CONDITIONED = 1e6
#: On a pattern, the duality gap is computed after this many sweeps even if they still move much.
_GAP_PERIOD = 16
#: The sweeps have stalled if such a period leaves more than this share of the residual.
_STALLED_SHARE = 0.8


class BlockAscent:
    """A dual point with its precision matrix, and the step sizes that the sweeps have learned.

    Attributes
    ----------
    dual : ndarray of shape (p, p)
        The estimate of the covariance. It is always positive definite.
    change : float
        The last sweep's sum of squared changes, on the scale of partial correlations.
    """

    #: The ``starts``, ``columns`` and ``diagonal`` of the pairs that are swept, as in ``Pattern``.
    _layout: tuple[np.ndarray, np.ndarray, np.ndarray]
    #: The precision matrix on those pairs. Its two triangles agree only at the optimum.
    _entries: np.ndarray

    def __init__(self, dual: np.ndarray) -> None:
        self.dual, self.change, self.n_sweeps = np.ascontiguousarray(dual), float(len(dual)), 0
        self._lasso_error, self._was_feasible = _FIRST_LASSO_ERROR, False
        self._overshoot, self._max_overshoot, self._setbacks = 0.0, 0.0, 0

    def step(self, emp_cov: np.ndarray, penalty: np.ndarray) -> bool:
        """Sweep over all columns once, and return whether the dual point is then feasible."""
        p, before = len(self.dual), self.change
        accuracy = max(self._lasso_error * np.sqrt(min(before, p)) / p, 1e-15)
        matrices = emp_cov.ravel(), penalty.ravel(), self._entries, self.dual
        sweep_columns = partial(sweep, *self._layout, *matrices, accuracy, self._overshoot)
        self.change, feasible = (
            sweep_columns(0, 0, p, _PANEL) if p < WIDE_SIZE else self._sweep_wide(sweep_columns)
        )
        self.n_sweeps += 1
        if 0.5 * before < self.change < before:  # progress is slow, perhaps through rough lassos
            self._lasso_error = max(self._lasso_error / 4, _MIN_LASSO_ERROR)
        if self._was_feasible and feasible and before and self.change:
            self._adapt_overshoot(np.sqrt(self.change / before))
        self._was_feasible = feasible
        return feasible

    def allow_overshoot(self) -> None:
        """Turn over-relaxation on. The problem must then stay the same from sweep to sweep."""
        self._max_overshoot, self._setbacks, self._was_feasible = _MAX_OVERSHOOT, 0, False

    def _adapt_overshoot(self, rate: float) -> None:
        """Estimate the best overshoot from the ratio of the last two sweeps' changes."""
        wanted = self._overshoot
        if rate >= 1:  # between near copies, or at rounding level, overshooting only adds noise
            self._setbacks += 1
            self._max_overshoot /= 2 if self._setbacks > _MAX_SETBACKS else 1
        elif rate > wanted**0.75:  # a rate near the overshoot says nothing about the problem
            plain_rate = min((rate + wanted) ** 2 / (rate * (1 + wanted) ** 2), 1.0)
            wanted = 2 / (1 + (1 - plain_rate) ** 0.5) - 1
        self._overshoot = min(wanted, self._max_overshoot)

    def _sweep_wide(self, sweep_columns: Callable[..., tuple[float, bool]]) -> tuple[float, bool]:
        """Sweep one panel of columns while a second thread writes the panel before it to memory."""
        p, total, feasible, written = len(self.dual), 0.0, True, 0
        with second_thread(True) as start:
            for top in range(0, p, _WIDE_PANEL):
                bottom = min(top + _WIDE_PANEL, p)
                wait = start(partial(write_columns, self.dual, written, top, bottom))
                change, inside = sweep_columns(written, top, bottom, 0)
                wait()
                if not change < np.inf:
                    return np.inf, False
                total, feasible, written = total + change, feasible and inside, top
        write_columns(self.dual, written, p, p)
        return total, feasible


class DenseAscent(BlockAscent):
    """The ascent over all pairs. ``step`` takes full matrices, and one row may be the penalty."""

    def __init__(self, dual: np.ndarray, precision: np.ndarray) -> None:
        super().__init__(dual)
        p, self.precision = len(dual), np.ascontiguousarray(precision)
        self._layout = p * np.arange(p + 1), np.arange(p, dtype=np.uint64), (p + 1) * np.arange(p)
        self._entries = self.precision.ravel()

    @classmethod
    def cold(cls, emp_cov: np.ndarray, penalty: np.ndarray) -> Self:
        """Start from the covariance, shrunk toward its diagonal as far as the box allows."""
        dual, share = shrink_to_diagonal(emp_cov, penalty)
        return cls(dual, np.diag(1 / (share * emp_cov.diagonal())))

    @classmethod
    def warm(cls, precision: np.ndarray) -> Self:
        """Start from a positive definite precision matrix, which the sweeps will overwrite."""
        return cls(sparse_inverse(precision), precision)

    def is_singular(self, emp_cov: np.ndarray) -> bool:
        """Whether a column's partial variance has been lost in rounding error."""
        return not (self.precision.diagonal() * emp_cov.diagonal()).max() * _SINGULAR < 1

    def at_rounding_level(self) -> bool:
        """Whether the problem is so ill-conditioned that the last change was rounding error."""
        inflation = (self.precision.diagonal() * self.dual.diagonal()).max()
        noise = 100 * len(self.dual) * np.finfo(float).eps * inflation
        stalled = inflation > _ILL_CONDITIONED and self.change < noise**2
        return stalled and cholesky(self.dual) is not None

    def definite_precision(self) -> np.ndarray:
        """The precision matrix, shrunk toward its diagonal until it is positive definite."""
        precision = np.nan_to_num(self.precision, posinf=0, neginf=0)
        symmetrise(precision)
        diagonal = np.maximum(precision.diagonal(), np.finfo(float).eps)
        for share in [*np.geomspace(1e-12, 0.5, 14), 1.0]:
            precision *= 1 - share
            np.fill_diagonal(precision, diagonal)
            if cholesky(precision) is not None:
                break
        return precision


class PatternAscent(BlockAscent):
    """The ascent in which only a pattern's pairs may have an edge.

    ``step`` and ``solve`` take vectors of the pattern. The dual is thus the only p x p array, and
    single precision suffices for it. The precision matrix starts as this ``diagonal``.
    """

    def __init__(self, dual: np.ndarray, diagonal: np.ndarray, pattern: Pattern) -> None:
        super().__init__(dual)
        self._set(pattern, np.where(pattern.rows == pattern.columns, diagonal[pattern.rows], 0.0))

    def _set(self, pattern: Pattern, entries: np.ndarray) -> None:
        """Store the pattern and its entries, with the index arrays that the sweep kernel takes."""
        self.pattern, self._entries = pattern, entries
        # The columns are unsigned, so that the kernel need not check for negative indices.
        self._layout = pattern.starts, pattern.columns.view(np.uint64), pattern.diagonal

    def move_to(self, pattern: Pattern) -> None:
        """Go on with another pattern. Edges outside it are dropped."""
        found = np.searchsorted(self.pattern.places, pattern.places)
        self._set(
            pattern, np.where(self.pattern.places[found] == pattern.places, self.values[found], 0)
        )

    @property
    def values(self) -> np.ndarray:
        """The vector of the precision matrix, made symmetric by the rule of ``symmetrise``."""
        own, mirrored = self._entries, self._entries[self.pattern.mirrors]
        later = np.where(self.pattern.rows > self.pattern.columns, own, mirrored)
        return np.where(own * mirrored > 0, (own + mirrored) / 2, later)

    def solve(
        self,
        emp_cov: np.ndarray,
        penalty: np.ndarray,
        tol: float,
        max_iter: int,
        tick: Callable[[], object],
        interrupt: Callable[[], bool] = lambda: False,
    ) -> Solution | None:
        """Sweep to a duality gap of ``tol``; None if the sweeps diverge, stall or run out.

        ``interrupt`` is called before each duality gap, and ends the sweeps by returning True.
        """
        self.allow_overshoot()
        check_below, last_residual = change_worth_checking(len(self.dual), tol), np.inf
        for count in range(1, max_iter + 1):
            before = self.change
            feasible = self.step(emp_cov, penalty)
            tick()
            if not 0 <= self.change < np.inf:
                break
            periodic = count % _GAP_PERIOD == 0 or count == max_iter
            # The faster the changes shrink, the less error is left after the last one.
            remaining = self.change * min(1.0, 10 * self.change / (before or np.inf))
            if not (periodic or (feasible and remaining <= check_below)):
                continue
            # A start that is still outside the box after a period is slower than a cold one.
            if interrupt() or not feasible:
                break
            found = certificate(self.pattern, emp_cov, penalty, self.values, self.dual)
            if found.gap <= tol:
                return found.solution(count)
            if periodic:
                if not found.residual < _STALLED_SHARE * last_residual:
                    break
                last_residual = found.residual
            check_below = next_check(remaining or check_below, found.gap, tol)
        return None


def change_worth_checking(size: int, tol: float) -> float:
    """How small a sweep's change must be before the costly duality gap is first computed.

    The gap is mostly under a tenth of that change. Problems of up to a few hundred columns sweep
    further, which is cheap, so that each of their entries is as accurate as a large problem's.
    """
    return tol * min(16.0, (size / 220) ** 3 + 1e-3)


def next_check(change: float, gap: float, tol: float) -> float:
    """The change at which to compute the gap again, taking the two to fall in proportion."""
    return change * np.clip(tol / gap, 0.01, 0.5)


@kernel
def symmetrise(precision: np.ndarray) -> None:
    """Average the two triangles in place. If signs differ or one is zero, the later row wins."""
    p, tile = len(precision), 32
    for top in range(0, p, tile):
        for left in range(0, top + 1, tile):
            for i in range(top, min(top + tile, p)):
                for j in range(left, min(left + tile, i)):
                    later, earlier = precision[i, j], precision[j, i]
                    value = 0.5 * (later + earlier) if later * earlier > 0.0 else later
                    precision[i, j] = precision[j, i] = value
