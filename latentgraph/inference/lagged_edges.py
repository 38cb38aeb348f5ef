"""Tests of each variable's effect on later ones, given the rest of the past (Granger, 1969).

Least squares on all lags would need many rows. So each lagged column is tested given only the few
that stepwise regression selects for the target. If it looks significant, it is tested again given
also the few that predict the column itself, since it may only be a proxy for one of those. This is
the double selection of Belloni, Chernozhukov and Hansen (2014).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr

from latentgraph.inference.fdr import q_values
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.regression import UNIT_ROOT, partial_effects, stepwise

#: An effect is tested again from this z-score (a p-value of 0.02), and must then reach it again.
_RETEST_Z = 2.3
#: Between two series near a unit root, a statistic has about twice its usual variance. This excess
#: is set above 1 because such series get weights somewhat below 1 in ``_effective_rows``.
_UNIT_ROOT_EXCESS = 1.5


def lagged_statistics(
    adjusted: Adjusted, allows: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """The lagged effects and their tests, as arrays of shape (lags, source, target).

    ``coefficient`` is in the data's units, ``weight`` is the absolute partial correlation, and
    ``q_value`` is Benjamini and Hochberg's, for the likelihood ratio ``-n log(1 - r^2)``. Only the
    pairs that pass ``allows`` are tested and counted.
    """
    fit, p, lags = adjusted.regression, adjusted.p, adjusted.summary.settings.lags
    assert fit is not None
    n = adjusted.sums.n_effective - fit.degrees_of_freedom.min()
    coefficients, residual_variances, r_squared = _double_selection(fit.adjusted, p, n)
    rows = _effective_rows(adjusted, fit.adjusted, residual_variances, n)
    p_values = 2 * ndtr(-np.sqrt(-np.maximum(rows - 2, 0) * np.log1p(-r_squared)))
    # Convert from the correlation scale. A lagged column has nearly its variable's deviation.
    deviations = adjusted.deviations[: p * (lags + 1)]
    units = np.tile(ratio(adjusted.units[1], deviations[:p]), lags + 1) * deviations
    allowed = allows(np.tile(np.arange(p), lags)[:, None], np.arange(p))
    columns = {
        "coefficient": ratio(coefficients * units[:p], units[p:, None]),
        "weight": np.sqrt(r_squared),
        "q_value": q_values(p_values, np.isfinite(residual_variances) & adjusted.varies & allowed),
    }
    return {name: values.reshape(lags, p, p) for name, values in columns.items()}


def _double_selection(covariance: np.ndarray, p: int, n: float) -> np.ndarray:
    """Regress each of the first ``p`` columns on the others, which are their lags.

    Returns three arrays of shape (lagged column, target): the coefficient, the lagged column's
    variance given the selected ones, and the squared partial correlation.
    """
    gram, cross = np.ascontiguousarray(covariance[p:, p:]), covariance[p:, :p]

    @cache
    def predictors(source: int) -> list[int]:
        """The lagged columns that stepwise regression selects to predict this one."""
        others = np.arange(len(gram)) != source
        return stepwise(gram, gram[source], gram[source, source], n, others)

    effects = np.empty((3, *cross.shape))
    for target, variance in enumerate(covariance.diagonal()[:p]):
        chosen = stepwise(gram, cross[:, target], variance, n)
        effects[..., target] = partial_effects(gram, cross[:, target], variance, chosen)
        r_squared = effects[2, :, target]
        for source in np.flatnonzero(n * r_squared > _RETEST_Z**2).tolist():
            both = [source, *{*chosen, *predictors(source)} - {source}]
            *_, retested = partial_effects(
                gram[np.ix_(both, both)], cross[both, target], variance, [*range(1, len(both))]
            )
            if n * retested[0] < _RETEST_Z**2:
                r_squared[source] = retested[0]
    return effects


def _effective_rows(
    adjusted: Adjusted, covariance: np.ndarray, residual_variances: np.ndarray, n: float
) -> np.ndarray:
    """The effective sample size of each test, by (lagged column, target).

    It is lower for a source that is often missing or is rounded to levels, and for two series
    that are both near a unit root.
    """
    p, lags = adjusted.p, adjusted.summary.settings.lags
    counts = np.broadcast_to(adjusted.counts(), (p, p)).diagonal()
    observed = np.broadcast_to(adjusted.observed_rows, (p, p)).diagonal()
    present = np.tile(ratio(observed, observed.max()), lags)[:, None]
    counts = counts if adjusted.summary.filled is None else ratio(counts, present[:p, 0])
    rows = counts * present / (1 + adjusted.noise[p : p * (lags + 1), None] / residual_variances)
    variances = covariance.diagonal()
    lag_one = ratio(covariance.diagonal(-p)[:p], np.sqrt(abs(variances[:p] * variances[p : 2 * p])))
    # The weight falls from 1 to 0 as the Dickey-Fuller statistic n (1 - r_1) grows.
    near_root = 1 / (1 + n * np.maximum(1 - lag_one, 0) / UNIT_ROOT)
    return rows / (1 + _UNIT_ROOT_EXCESS * np.outer(np.tile(near_root, lags), near_root))
