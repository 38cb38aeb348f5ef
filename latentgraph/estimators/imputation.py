"""``impute``: each missing value's conditional mean, carried back through the steps."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from latentgraph.estimators.estimate import Estimate
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.log_diff import DIFFERENCES, LOGARITHMS
from latentgraph.preprocessing.missing import complete
from latentgraph.preprocessing.row_steps import RowSteps

#: With lags, each round carries the filled values one row further into a run of missing ones.
_MOST_ROUNDS = 30
_NODES, _SHARES = hermegauss(9)


def imputed(given: Chunk, steps: RowSteps, estimate: Estimate) -> np.ndarray:
    """The variables as they were given, without missing values or the codes for them."""
    adjusted, settings = estimate.adjusted, estimate.adjusted.summary.settings
    values = given.values
    if (codes := steps.steps.get("missing_values")) is not None:
        values = codes.apply(given)[1].values
    gaps, chunk = np.isnan(values), steps.apply(given)[1]
    if not gaps.any():
        return values.copy()
    at = np.arange(len(values)) if chunk.numbers is None else chunk.numbers - steps.n_read
    means, variances = np.full((2, *values.shape), np.nan)
    if len(at):
        means[at], variances[at] = _latent(chunk, estimate)
    logs = settings.prepare in LOGARITHMS
    if settings.prepare in DIFFERENCES:
        changes = _expected(means, variances, adjusted, exponentiate=False)
        levels = _bridged(np.log(values) if logs else values, changes)
        filled = np.exp(levels) if logs else levels
    else:
        filled = _expected(means, variances, adjusted, exponentiate=logs)
    return np.where(gaps, filled, values)


def _latent(chunk: Chunk, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's conditional mean and variance, on the scale of the joint correlations."""
    adjusted = estimate.adjusted
    p, lags = adjusted.p, adjusted.summary.settings.lags
    standard, unit = adjusted.standardised(chunk.values), estimate.residual_unit
    lacking = np.isnan(standard[:, p : p * (lags + 1)])
    for _ in range(_MOST_ROUNDS):
        expected = adjusted.expected(standard)
        residuals = estimate.without_wild_cells((standard[:, :p] - expected) / unit)
        filled, _, variances = complete(
            residuals, estimate.solution.precision, np.zeros(len(standard))
        )
        means, before = (
            np.where(np.isnan(standard[:, :p]), expected + unit * filled, standard[:, :p]),
            standard.copy(),
        )
        for lag in range(1, lags + 1):
            columns = slice(p * lag, p * (lag + 1))
            follows = lacking[lag:, p * (lag - 1) : p * lag].copy()
            if chunk.segments is not None:
                follows &= (chunk.segments[lag:] == chunk.segments[:-lag])[:, None]
            values = adjusted.center[:p] + adjusted.deviations[:p] * means[:-lag]
            values = ratio(values - adjusted.center[columns], adjusted.deviations[columns])
            standard[lag:, columns][follows] = values[follows]
        if np.allclose(standard, before, atol=1e-6, equal_nan=True):
            break
    return means, variances * unit**2


def _expected(
    means: np.ndarray, variances: np.ndarray, adjusted: Adjusted, *, exponentiate: bool
) -> np.ndarray:
    """The mean of a value whose image is normal, by Gauss-Hermite quadrature."""
    p, scores = adjusted.p, adjusted.summary.scores
    center, deviation = adjusted.center[:p], adjusted.deviations[:p]
    if scores is None and not exponentiate:
        return center + deviation * means
    total = np.zeros(means.shape)
    for node, share in zip(_NODES, _SHARES / _SHARES.sum(), strict=True):
        values = center + deviation * (means + node * np.sqrt(variances))
        if scores is not None:
            values = np.column_stack([scores.invert(values[:, j], j) for j in range(p)])
        total += share * (np.exp(values) if exponentiate else values)
    return total


def _bridged(levels: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Follow the expected changes from one known level, and spread the miss up to the next.

    A segment begins at each row that has no changes. A column with no level in it stays missing.
    """
    result, starts = levels.copy(), np.flatnonzero(np.isnan(changes).all(axis=1))
    for rows in np.split(np.arange(len(levels)), starts[starts > 0]):
        path = np.nan_to_num(changes[rows]).cumsum(axis=0)
        for j, offsets in enumerate((levels[rows] - path).T):
            if (known := ~np.isnan(offsets)).any():
                result[rows, j] = path[:, j] + np.interp(rows, rows[known], offsets[known])
    return result
