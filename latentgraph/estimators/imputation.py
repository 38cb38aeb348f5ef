"""``impute``: each missing value's conditional mean, with the preprocessing undone."""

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
#: The rounds stop at this count, or when no z-score moves by more than the tolerance.
_MOST_ROUNDS, _TOL = 30, 1e-6
#: A Gauss-Hermite rule, for the mean of a smooth function of a normal variable.
_NODES, _NODE_WEIGHTS = hermegauss(9)


def imputed(given: Chunk, steps: RowSteps, estimate: Estimate) -> np.ndarray:
    """The given variables, with their missing values and the codes for those filled in."""
    adjusted, settings = estimate.adjusted, estimate.adjusted.summary.settings
    values = given.values
    if (codes := steps.steps.get("missing_values")) is not None:
        values = codes.apply(given)[1].values
    gaps, (after, chunk) = np.isnan(values), steps.apply(given)
    if not gaps.any():
        return values.copy()
    means, variances, offsets = np.full((3, *values.shape), np.nan)
    if len(at := steps.positions(chunk)):
        means[at], variances[at] = _conditional_moments(chunk, estimate)
        offsets[at] = after.subject_means(chunk, adjusted.p)
    logs = settings.prepare in LOGARITHMS
    if settings.prepare in DIFFERENCES:
        changes = offsets + _back_transformed_means(means, variances, adjusted, exponentiate=False)
        levels = _levels_from_changes(np.log(values) if logs else values, changes)
        filled = np.exp(levels) if logs else levels
    elif settings.prepare == "clr":  # in proportion to the row's other counts
        others = np.nansum(np.exp(chunk.values[:, : adjusted.p] + offsets), axis=1)
        filled = _back_transformed_means(means, variances, adjusted, exponentiate=True)
        filled *= np.exp(offsets) * ratio(np.nansum(values, axis=1), others)[:, None]
    else:
        filled = _back_transformed_means(means, variances, adjusted, exponentiate=logs)
        filled = filled * np.exp(offsets) if logs else filled + offsets
    return np.where(gaps, filled, values)


def _conditional_moments(chunk: Chunk, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Each value's conditional mean and variance, as a z-score of the preprocessed rows.

    With lags, the means that one round finds fill in the missing lags for the next round.
    """
    adjusted, precision = estimate.adjusted, estimate.solution.precision
    p, lags = adjusted.p, adjusted.summary.settings.lags
    standard, unit = adjusted.standardised(chunk.values), estimate.relative_scale
    lacking = np.isnan(standard[:, p : p * (lags + 1)])
    for _ in range(_MOST_ROUNDS):
        before, fitted = standard.copy(), adjusted.fitted_values(standard)
        residuals = estimate.without_outlying_cells((standard[:, :p] - fitted) / unit)
        filled, _, variances = complete(residuals, precision, np.zeros(len(standard)))
        means = np.where(np.isnan(standard[:, :p]), fitted + unit * filled, standard[:, :p])
        for lag in range(1, lags + 1):
            columns = slice(p * lag, p * (lag + 1))
            follows = lacking[lag:, p * (lag - 1) : p * lag].copy()
            if chunk.segments is not None:
                follows &= (chunk.segments[lag:] == chunk.segments[:-lag])[:, None]
            values = adjusted.center[:p] + adjusted.deviations[:p] * means[:-lag]
            values = ratio(values - adjusted.center[columns], adjusted.deviations[columns])
            standard[lag:, columns][follows] = values[follows]
        if np.allclose(standard, before, atol=_TOL, equal_nan=True):
            break
    return means, variances * unit**2


def _back_transformed_means(
    means: np.ndarray, variances: np.ndarray, adjusted: Adjusted, *, exponentiate: bool
) -> np.ndarray:
    """The means in the data's units of values whose z-scores have these means and variances.

    Undoing a copula or a logarithm is not linear, so those take Gauss-Hermite quadrature.
    """
    p, scores = adjusted.p, adjusted.summary.scores
    center, deviation = adjusted.center[:p], adjusted.deviations[:p]
    if scores is None and not exponentiate:
        return center + deviation * means
    total = np.zeros(means.shape)
    for node, share in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        values = center + deviation * (means + node * np.sqrt(variances))
        if scores is not None:
            values = np.column_stack([scores.invert(values[:, j], j) for j in range(p)])
        total += share * (np.exp(values) if exponentiate else values)
    return total


def _levels_from_changes(levels: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Fill in the missing levels of a differenced series, as in a Brownian bridge.

    The expected changes are summed from one known level on, and the error at the next known level
    is spread evenly over the rows between. A row without any change begins a new segment. A column
    with no known level in a segment stays missing there.
    """
    result, starts = levels.copy(), np.flatnonzero(np.isnan(changes).all(axis=1))
    for rows in np.split(np.arange(len(levels)), starts[starts > 0]):
        path = np.nan_to_num(changes[rows]).cumsum(axis=0)
        for j, offsets in enumerate((levels[rows] - path).T):
            if (known := ~np.isnan(offsets)).any():
                result[rows, j] = path[:, j] + np.interp(rows, rows[known], offsets[known])
    return result
