"""What the regressors leave of the variables: a Schur complement of the longer row's correlations.

A row holds the variables, then their lags, then all other regressors. With too few rows for least
squares, each variable keeps only the lags that a stepwise search finds for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latentgraph.moments.sums import ratio

#: From this many rows for each lagged column, least squares loses little, and assumes no sparsity.
_PLENTY = 5
#: A share of the variance that is lost in rounding error.
ROUNDING = 1e-11
#: A random walk has n (1 - r_1) under this in 98 cases of 100, after a linear trend is taken out
#: (the coefficient test of Dickey and Fuller, 1979).
UNIT_ROOT = 25


@dataclass(frozen=True)
class Regression:
    """Everything is on the correlation scale."""

    #: Takes a row to its variables' residuals: (width, p).
    contrasts: np.ndarray
    #: The residuals' covariance.
    covariance: np.ndarray
    #: How many regressors each variable has spent rows on.
    spent: np.ndarray
    #: The covariance of the variables and their lags, given the other regressors.
    adjusted: np.ndarray


def regress(matrix: np.ndarray, varies: np.ndarray, p: int, lags: int, n: float) -> Regression:
    """Regress the first ``p`` columns of a correlation matrix of ``n`` rows on the others."""
    matrix, series = matrix * np.outer(varies, varies), p * (lags + 1)
    solver, rank = pseudo_inverse(matrix[series:, series:])
    effects = solver @ matrix[series:, :series]
    adjusted = matrix[:series, :series] - matrix[:series, series:] @ effects
    gram, cross = adjusted[p:, p:], adjusted[p:, :p]
    if n - rank >= _PLENTY * len(gram):
        solver, lag_rank = pseudo_inverse(gram)
        coefficients, spent = solver @ cross, np.full(p, lag_rank)
    else:
        coefficients = np.zeros(cross.shape)
        for j in range(p):
            chosen = stepwise(gram, cross[:, j], adjusted[j, j], n - rank)
            coefficients[chosen, j] = np.linalg.solve(
                gram[np.ix_(chosen, chosen)], cross[chosen, j]
            )
        spent = np.count_nonzero(coefficients, axis=0)
    contrasts = np.vstack([np.eye(p), -coefficients])
    covariance = contrasts.T @ adjusted @ contrasts
    contrasts = np.vstack([contrasts, -effects @ contrasts])
    return Regression(contrasts, (covariance + covariance.T) / 2, rank + spent, adjusted)


def pseudo_inverse(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """With the rank. Labels' columns always add up to a constant, so singularity is the rule."""
    values, vectors = np.linalg.eigh(matrix)
    half = vectors[:, values > ROUNDING] / np.sqrt(values[values > ROUNDING])
    return half @ half.T, half.shape[1]


class Effects(NamedTuple):
    """Of each regressor, beside the chosen others."""

    coefficients: np.ndarray
    #: Its variance given them; inf if it has none.
    left: np.ndarray
    #: The share of the target's remaining variance that it explains.
    shares: np.ndarray


def partial_effects(
    gram: np.ndarray, cross: np.ndarray, variance: float, chosen: list[int]
) -> Effects:
    solver = pseudo_inverse(gram[np.ix_(chosen, chosen)])[0]
    own, projected = solver @ cross[chosen], solver @ gram[chosen]
    left = gram.diagonal() - np.einsum("ij,ij->j", gram[chosen], projected)
    left[chosen] = ratio(1.0, solver.diagonal() * (gram.diagonal()[chosen] > ROUNDING))
    left = np.where(left > ROUNDING, left, np.inf)
    coefficients = (cross - own @ gram[chosen]) / left
    coefficients[chosen] = own
    gains = coefficients**2 * np.where(np.isfinite(left), left, 0)
    remaining = np.full(len(gram), max(variance - own @ cross[chosen], ROUNDING))
    remaining[chosen] += gains[chosen]
    return Effects(coefficients, left, np.minimum(gains / remaining, 1 - 1e-15))


def stepwise(
    gram: np.ndarray,
    cross: np.ndarray,
    variance: float,
    n: float,
    allowed: np.ndarray | bool = True,
) -> list[int]:
    """Forward and backward steps, at the price of Foster and George's risk inflation criterion."""
    chosen: list[int] = []
    price = 2 * np.log(max(len(gram), 10))
    for _ in range(int(n)):
        shares = partial_effects(gram, cross, variance, chosen).shares * allowed
        deviances = -(n - len(chosen) - 2) * np.log1p(-shares)
        if chosen and deviances[chosen].min() < 0.9 * price:
            del chosen[int(deviances[chosen].argmin())]
            continue
        deviances[chosen] = 0
        if deviances.max() < price or len(chosen) >= n / _PLENTY:
            break
        chosen.append(int(deviances.argmax()))
    return chosen
