"""The exact graphical lasso: split it into independent blocks, and sweep each to its optimum."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky, inverse, is_singular, log_det, threads_for
from latentgraph.problem import Solution
from latentgraph.solvers.duality_gap import as_rows, certify, linear_terms, lower_bound
from latentgraph.solvers.exact.block_ascent import (
    DenseAscent,
    change_worth_checking,
    next_check,
    symmetrise,
)
from latentgraph.solvers.exact.interior_point import interior_point
from latentgraph.solvers.exact.screening import screened

#: The duality gap is computed after this many sweeps even if they still move much.
_GAP_PERIOD = 32
#: Over-relaxation starts at this many columns. Smaller problems are solved too fast to gain by it.
_OVERSHOOT_SIZE = 100
#: A block with more than this share of the columns saves less than copying it out would cost.
_NEARLY_ALL = 0.95
#: The floors under the penalty by which the last start approaches a nearly singular problem.
_PENALTY_FLOORS = np.geomspace(0.1, 1e-6, 11)


def graphical_lasso(
    emp_cov: np.ndarray,
    penalty: float | np.ndarray,
    *,
    tol: float = 1e-4,
    max_iter: int = 1000,
    start: Solution | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Minimise ``tr(emp_cov K) - log det K + sum(penalty * |K|)`` to a duality gap of ``tol``.

    ``penalty`` is a number or a symmetric matrix, in which 0 frees an entry and inf forbids it.
    The diagonal is not penalised. ``tick`` is called once a sweep. The result is positive definite
    even when ``max_iter`` sweeps do not suffice.
    """
    p = len(emp_cov)
    emp_cov, penalty = np.ascontiguousarray(emp_cov), as_rows(penalty, p)
    labels = _connected_components(emp_cov, penalty)
    sizes = np.bincount(labels)
    with threads_for(sizes.max()):
        if sizes.max() > max(_NEARLY_ALL * p, 1):
            return screened(emp_cov, penalty, tol, max_iter, tick) or _solve_block(
                emp_cov, penalty, start.sparse.copy() if start else None, tol, max_iter, tick
            )
        blocks = []
        for label in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(labels == label)
            size = len(members)
            cov, share = _submatrix(emp_cov, members), tol * size / p
            bounds = _submatrix(penalty, members) if len(penalty) > 1 else penalty[:, :size].copy()
            solution = screened(cov, bounds, share, max_iter, tick) or _solve_block(
                cov,
                bounds,
                _submatrix(start.sparse, members) if start else None,
                share,
                max_iter,
                tick,
            )
            blocks.append((members, solution))
    sparse = np.diag(1 / emp_cov.diagonal())
    for members, solution in blocks:
        sparse[members[:, None], members] = solution.sparse
    isolated = emp_cov.diagonal()[sizes[labels] == 1]
    gap = float(sum(solution.dual_gap for _, solution in blocks))
    return Solution(
        sparse,
        factors=np.empty((p, 0)),
        objective=float((1 + np.log(isolated)).sum() + sum(s.objective for _, s in blocks)),
        dual_gap=gap,
        n_iter=max((solution.n_iter for _, solution in blocks), default=1),
        converged=gap <= tol,
    )


def _solve_block(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    guess: np.ndarray | None,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Solution:
    """Solve one connected block, starting from the precision matrix ``guess`` if there is one.

    Each start is tried in turn, and then the interior-point method. If all fail, the result is the
    best positive definite matrix at hand, marked as not converged.
    """
    no_factors = np.empty((len(emp_cov), 0))
    if not penalty.any() and log_det(emp_cov) > -np.inf:
        sparse = inverse(emp_cov)
        objective, gap = certify(emp_cov, penalty, sparse)
        return Solution(sparse, no_factors, objective, gap, 1, gap <= tol)
    # A caller who allows so few sweeps wants a rough answer. Over-relaxation would make it
    # rougher, and running out of sweeps is no reason for the interior-point method.
    sweeps, rough = 0, max_iter <= 2 * _GAP_PERIOD
    for ascent, last in _starts(emp_cov, penalty, guess):
        if len(emp_cov) >= _OVERSHOOT_SIZE and not (rough or last):
            ascent.allow_overshoot()
        certified = _sweep_to_tolerance(
            emp_cov, penalty, ascent, tol, max_iter - sweeps, tick, patient=last
        )
        sweeps += ascent.n_sweeps
        if certified is not None:
            return replace(certified, n_iter=sweeps)
        if sweeps >= max_iter:
            break
    if not rough and (found := interior_point(emp_cov, penalty, ascent.dual, tol, tick)):
        return replace(found, n_iter=sweeps)
    attempts = []
    for sparse in (ascent.definite_precision(), np.diag(1 / emp_cov.diagonal())):
        objective, gap = certify(emp_cov, penalty, sparse)
        attempts.append(Solution(sparse, no_factors, objective, gap, sweeps, gap <= tol))
    return min(attempts, key=lambda attempt: attempt.objective)


def _starts(
    emp_cov: np.ndarray, penalty: np.ndarray, guess: np.ndarray | None
) -> Iterator[tuple[DenseAscent, bool]]:
    """Yield starting points from the fastest to the safest, each with whether it is the last."""
    if guess is not None and cholesky(guess) is not None:
        yield DenseAscent.warm(guess), False
    yield DenseAscent.cold(emp_cov, penalty), False
    # With unpenalised pairs the cold start is outside the dual box, and may never reach it.
    if not penalty.all() and not is_singular(emp_cov):
        yield DenseAscent(emp_cov.copy(), np.diag(inverse(emp_cov).diagonal())), False
    # Near-duplicate columns that a light penalty ties together converge very slowly. Under heavier
    # penalties they move freely, so the penalty is lowered step by step (a homotopy).
    ascent = DenseAscent.cold(emp_cov, np.maximum(penalty, _PENALTY_FLOORS[0]))
    for floor in _PENALTY_FLOORS:
        heavier = np.maximum(penalty, floor)
        for _ in range(_GAP_PERIOD):
            if ascent.step(emp_cov, heavier) and ascent.change < 1e-9:
                break
    yield DenseAscent(ascent.dual, ascent.precision), True


def _sweep_to_tolerance(
    emp_cov: np.ndarray,
    penalty: np.ndarray,
    ascent: DenseAscent,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
    *,
    patient: bool,
) -> Solution | None:
    """Sweep to a duality gap of ``tol``; None if the sweeps diverge, stall or run out.

    They have stalled when a period does not halve the gap. With ``patient`` they go on even then.
    """
    check_below, last_gap = change_worth_checking(len(emp_cov), tol), np.inf
    while ascent.n_sweeps < max_iter and not ascent.is_singular(emp_cov):
        feasible = ascent.step(emp_cov, penalty)
        tick()
        periodic = ascent.n_sweeps % _GAP_PERIOD == 0
        if not (feasible and (periodic or ascent.change <= check_below)):
            continue
        sparse = ascent.precision
        symmetrise(sparse)
        bound = lower_bound(emp_cov, penalty, sparse, ascent.dual)
        objective = linear_terms(emp_cov, penalty, sparse) - log_det(sparse)
        if periodic and objective - bound > tol and ascent.at_rounding_level():
            # Past a condition number of about 1e8, rounding keeps the two triangles apart. The
            # dual's inverse is still accurate, though it has no exact zeros.
            sparse = inverse(ascent.dual)
            objective = linear_terms(emp_cov, penalty, sparse) - log_det(sparse)
        gap = max(objective - bound, 0.0)
        if gap <= tol:
            return Solution(
                sparse, np.empty((len(sparse), 0)), objective, gap, ascent.n_sweeps, True
            )
        if periodic and not patient:
            if ascent.n_sweeps > _GAP_PERIOD and not gap < last_gap / 2:
                break
            last_gap = gap
        check_below = next_check(ascent.change or check_below, gap, tol)
    return None


@kernel
def _connected_components(emp_cov: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Label the components of the graph ``|emp_cov| > penalty``, by depth-first search.

    The optimum has no edge between two components (Mazumder and Hastie, 2012).
    """
    p = len(emp_cov)
    labels, queue, waiting = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(p, np.int64)
    for i in range(p):
        waiting[i] = i
    n_waiting, label = p, 0
    while n_waiting:
        n_waiting -= 1
        queue[0], n_queued = waiting[n_waiting], 1
        while n_queued:
            n_queued -= 1
            i = queue[n_queued]
            labels[i], row, kept = label, i % len(penalty), 0
            for a in range(n_waiting):
                j = waiting[a]
                if abs(emp_cov[i, j]) > penalty[row, j]:
                    queue[n_queued] = j
                    n_queued += 1
                else:
                    waiting[kept] = j
                    kept += 1
            n_waiting = kept
        label += 1
    return labels


def _submatrix(matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
    return matrix.take(members, axis=0).take(members, axis=1)
