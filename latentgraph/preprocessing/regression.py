"""Least squares from a correlation matrix: the variables' residuals, and stepwise selection.

A row holds the variables, then their lags, then all other regressors. The residuals' covariance is
a Schur complement of that row's correlation matrix. With too few rows for least squares on all the
lags, each variable keeps only those that stepwise selection finds for it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import safe_threads

#: With this many rows for each regressor, least squares loses little and need assume no sparsity.
ROWS_PER_REGRESSOR = 5
#: A share of the variance below this is rounding error.
ROUNDING = 1e-11
#: A random walk has n (1 - r_1) under this in 98 cases of 100, after a linear trend is taken out
#: (the coefficient test of Dickey and Fuller, 1979).
UNIT_ROOT = 25
#: A partial R^2 is kept under 1, so that one minus it has a logarithm.
_NEARLY_ALL = 1 - 1e-15
#: A regressor leaves at this share of the deviance at which it enters, so that steps do not cycle.
_LEAVE_SHARE = 0.9
#: Selection ends after this many steps for each regressor, in case it cycles all the same.
_MOST_STEPS_PER_REGRESSOR = 10


@dataclass(frozen=True)
class Regression:
    """The regression of the variables on the rest of their row, on the correlation scale."""

    #: ``row @ contrasts`` gives the variables' residuals: (width, p).
    contrasts: np.ndarray
    #: The residuals' covariance.
    covariance: np.ndarray
    #: The degrees of freedom that each variable's regression has used.
    degrees_of_freedom: np.ndarray
    #: The covariance of the variables and their lags, given the other regressors.
    adjusted: np.ndarray


def regress(matrix: np.ndarray, varies: np.ndarray, p: int, lags: int, n: float) -> Regression:
    """Regress the first ``p`` columns of a correlation matrix of ``n`` rows on the others.

    Columns that are False in ``varies`` are ignored.
    """
    matrix, series = matrix * np.outer(varies, varies), p * (lags + 1)
    inverse, rank = pseudo_inverse(matrix[series:, series:])
    effects = inverse @ matrix[series:, :series]
    adjusted = matrix[:series, :series] - matrix[:series, series:] @ effects
    gram, cross = adjusted[p:, p:], adjusted[p:, :p]
    if n - rank >= ROWS_PER_REGRESSOR * len(gram):
        inverse, lag_rank = pseudo_inverse(gram)
        coefficients, degrees_of_freedom = inverse @ cross, np.full(p, lag_rank)
    else:
        coefficients = np.zeros(cross.shape)
        for j in range(p):
            chosen = stepwise(gram, cross[:, j], adjusted[j, j], n - rank)
            own = gram[np.ix_(chosen, chosen)]
            coefficients[chosen, j] = np.linalg.solve(own, cross[chosen, j])
        degrees_of_freedom = np.count_nonzero(coefficients, axis=0)
    contrasts = np.vstack([np.eye(p), -coefficients])
    covariance = contrasts.T @ adjusted @ contrasts
    contrasts = np.vstack([contrasts, -effects @ contrasts])
    return Regression(
        contrasts, (covariance + covariance.T) / 2, rank + degrees_of_freedom, adjusted
    )


def pseudo_inverse(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the Moore-Penrose inverse of a correlation matrix, and its rank.

    The indicator columns of a set of labels add up to a constant, so a singular matrix is usual.
    """
    values, vectors = np.linalg.eigh(matrix)
    half = vectors[:, values > ROUNDING] / np.sqrt(values[values > ROUNDING])
    with safe_threads(len(half)):
        return half @ half.T, half.shape[1]


class Effects(NamedTuple):
    """Each regressor's effect in the regression on itself and the chosen others."""

    coefficients: np.ndarray
    #: Its variance given those others, or inf if they determine it.
    variances: np.ndarray
    #: Its partial R^2: the share that it explains of the target's variance given those others.
    partial_r2: np.ndarray


def partial_effects(
    gram: np.ndarray, cross: np.ndarray, variance: float, chosen: list[int]
) -> Effects:
    """Return every regressor's effect given the ``chosen`` ones. See `forward_selection`."""
    found = np.empty((3, len(gram)))
    gram, cross = np.ascontiguousarray(gram), np.ascontiguousarray(cross)
    _eliminate(gram, cross, variance, np.array(chosen, np.int64), found)
    return Effects(*found)


@kernel
def _eliminate(
    gram: np.ndarray, cross: np.ndarray, variance: float, chosen: np.ndarray, found: np.ndarray
) -> None:
    """Fill ``found`` with the rows of `Effects`, by a partial Cholesky factorisation.

    It pivots on the chosen regressors, and skips any that the earlier ones determine.
    """
    m, k = len(gram), len(chosen)
    coefficients, variances, partial_r2 = found[0], found[1], found[2]
    # Each row holds a row of the Cholesky factor, one of its inverse, and the target's entry.
    factor = np.zeros((k, m + k + 1))
    for j in range(m):
        coefficients[j], variances[j] = cross[j], gram[j, j]
    for a in range(k):
        pivot, row = chosen[a], factor[a]
        if variances[pivot] <= ROUNDING:
            continue
        for j in range(m):
            row[j] = gram[pivot, j]
        row[m + a], row[-1], root = 1.0, cross[pivot], np.sqrt(variances[pivot])
        for b in range(a):
            for j in range(len(row)):
                row[j] -= factor[b, pivot] * factor[b, j]
        for j in range(len(row)):
            row[j] /= root
        for j in range(m):
            variances[j] -= row[j] ** 2
            coefficients[j] -= row[-1] * row[j]
        variance -= row[-1] ** 2
    # What each regressor would add to the chosen ones.
    variance = max(variance, ROUNDING)
    for j in range(m):
        usable = variances[j] > ROUNDING
        partial_r2[j] = (
            min(coefficients[j] ** 2 / variances[j] / variance, _NEARLY_ALL) if usable else 0.0
        )
        coefficients[j] = coefficients[j] / variances[j] if usable else 0.0
        variances[j] = variances[j] if usable else np.inf
    # What each chosen regressor adds to the other chosen ones.
    for a in range(k):
        own, precision = 0.0, 0.0
        for b in range(k):
            own += factor[b, m + a] * factor[b, -1]
            precision += factor[b, m + a] ** 2
        if 0 < precision < 1 / ROUNDING:
            j, gain = chosen[a], own**2 / precision
            coefficients[j], variances[j] = own, 1 / precision
            partial_r2[j] = min(gain / (variance + gain), _NEARLY_ALL)


def forward_selection(
    gram: np.ndarray,
    cross: np.ndarray,
    variance: float,
    statistic: Callable[[np.ndarray, int], np.ndarray],
    enter: float,
    *,
    leave: float = 0.0,
    most: float = np.inf,
) -> list[int]:
    """Choose regressors one at a time, the best first (Efroymson's stepwise regression).

    ``gram`` holds the regressors' covariances, ``cross`` their covariances with the target, and
    ``variance`` is the target's. ``statistic`` turns the regressors' partial R^2, and the number
    chosen so far, into test statistics. The regressor with the largest joins if that reaches
    ``enter`` and fewer than ``most`` are chosen. A chosen one goes if its own is below ``leave``.
    """
    chosen: list[int] = []
    gram = np.ascontiguousarray(gram)
    for _ in range(_MOST_STEPS_PER_REGRESSOR * len(gram)):
        values = statistic(partial_effects(gram, cross, variance, chosen).partial_r2, len(chosen))
        if leave and chosen and values[chosen].min() < leave:
            del chosen[int(values[chosen].argmin())]
            continue
        values[chosen] = 0
        if values.max() < enter or len(chosen) >= most:
            break
        chosen.append(int(values.argmax()))
    return chosen


def stepwise(
    gram: np.ndarray,
    cross: np.ndarray,
    variance: float,
    n: float,
    allowed: np.ndarray | bool = True,
) -> list[int]:
    """Choose among the ``allowed`` regressors of ``n`` rows, by the risk inflation criterion."""

    def deviances(partial_r2: np.ndarray, n_chosen: int) -> np.ndarray:
        return -(n - n_chosen - 2) * np.log1p(-partial_r2 * allowed)

    enter, most = risk_inflation_penalty(len(gram)), n / ROWS_PER_REGRESSOR
    return forward_selection(
        gram, cross, variance, deviances, enter, leave=_LEAVE_SHARE * enter, most=most
    )


def risk_inflation_penalty(n_regressors: int) -> float:
    """Return the deviance that a regressor must explain: ``2 log m``, by Foster and George.

    m counts as at least 10, since among fewer regressors that would let too many in by chance.
    """
    return float(2 * np.log(max(n_regressors, 10)))
