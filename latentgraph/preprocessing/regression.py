"""What the regressors leave of the variables: a Schur complement of the longer row's correlations.

A row holds the variables, then their lags, then all other regressors. With too few rows for least
squares, each variable keeps only the lags that a stepwise search finds for it.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph.moments.sums import ratio

#: From this many rows for each lagged column, least squares loses little, and assumes no sparsity.
_PLENTY = 5
#: A share of the variance that is lost in rounding error.
ROUNDING = 1e-11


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
    #: Which lagged columns each variable is regressed on: (lags * p, p).
    support: np.ndarray


def regress(matrix: np.ndarray, varies: np.ndarray, p: int, lags: int, n: float) -> Regression:
    """Regress the first ``p`` columns of a correlation matrix of ``n`` rows on the others."""
    matrix, series = matrix * np.outer(varies, varies), p * (lags + 1)
    solver, rank = pseudo_inverse(matrix[series:, series:])
    effects = solver @ matrix[series:, :series]
    adjusted = matrix[:series, :series] - matrix[:series, series:] @ effects
    gram, cross = adjusted[p:, p:], adjusted[p:, :p]
    if n - rank >= _PLENTY * len(gram):
        support = np.ones(cross.shape, bool)
        solver, lag_rank = pseudo_inverse(gram)
        coefficients, spent = solver @ cross, np.full(p, lag_rank)
    else:
        support, coefficients = np.zeros(cross.shape, bool), np.zeros(cross.shape)
        for j in range(p):
            chosen = _stepwise(gram, cross[:, j], adjusted[j, j], n - rank)
            support[chosen, j] = True
            coefficients[chosen, j] = np.linalg.solve(
                gram[np.ix_(chosen, chosen)], cross[chosen, j]
            )
        spent = support.sum(axis=0)
    contrasts = np.vstack([np.eye(p), -coefficients])
    covariance = contrasts.T @ adjusted @ contrasts
    contrasts = np.vstack([contrasts, -effects @ contrasts])
    return Regression(contrasts, (covariance + covariance.T) / 2, rank + spent, adjusted, support)


def pseudo_inverse(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """With the rank. Labels' columns always add up to a constant, so singularity is the rule."""
    values, vectors = np.linalg.eigh(matrix)
    half = vectors[:, values > ROUNDING] / np.sqrt(values[values > ROUNDING])
    return half @ half.T, half.shape[1]


def partial_effects(
    gram: np.ndarray, cross: np.ndarray, variances: np.ndarray, chosen: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each regressor and target, beside the chosen other regressors: the coefficient, the
    regressor's variance given them, and the share of the target's that it explains."""
    solver = pseudo_inverse(gram[np.ix_(chosen, chosen)])[0]
    own, projected = solver @ cross[chosen], solver @ gram[chosen]
    left = gram.diagonal() - np.einsum("ij,ij->j", gram[chosen], projected)
    left[chosen] = ratio(1.0, solver.diagonal() * (gram.diagonal()[chosen] > ROUNDING))
    left = np.where(left > ROUNDING, left, np.inf)[:, None]
    coefficients = (cross - gram[:, chosen] @ own) / left
    coefficients[chosen] = own
    gains = coefficients**2 * np.where(np.isfinite(left), left, 0)
    remaining = np.maximum(variances - (own * cross[chosen]).sum(axis=0), ROUNDING) + 0 * gains
    remaining[chosen] += gains[chosen]
    return coefficients, left, np.minimum(gains / remaining, 1 - 1e-15)


def _stepwise(gram: np.ndarray, cross: np.ndarray, variance: float, n: float) -> list[int]:
    """Forward and backward steps, at the price of Foster and George's risk inflation criterion."""
    chosen: list[int] = []
    price = 2 * np.log(max(len(gram), 10))
    for _ in range(int(n)):
        shares = partial_effects(gram, cross[:, None], np.array([variance]), chosen)[2].ravel()
        deviances = -(n - len(chosen) - 2) * np.log1p(-shares)
        if chosen and deviances[chosen].min() < 0.9 * price:
            del chosen[int(deviances[chosen].argmin())]
            continue
        deviances[chosen] = 0
        if deviances.max() < price or len(chosen) >= n / _PLENTY:
            break
        chosen.append(int(deviances.argmax()))
    return chosen
