"""Tests of each variable's effect on later ones, given the rest of the past (Granger, 1969).

A lagged column is tested beside the few that a stepwise search finds for the target. One that then
looks real must also pass beside the few that predict the column itself, since it may only stand in
for one of those (the double selection of Belloni, Chernozhukov and Hansen, 2014). Least squares on
all lags would need more rows.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr

from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.regression import UNIT_ROOT, partial_effects, stepwise

#: The z-score from which an effect is tested a second time, and which it must reach again.
_LOOKS_REAL = 2.3


def lagged_statistics(adjusted: Adjusted) -> dict[str, np.ndarray]:
    """Arrays of shape (lags, source, target): ``coefficient`` in the data's units, ``weight``,
    which is the size of the partial correlation, and Benjamini and Hochberg's ``q_value``."""
    from statsmodels.stats.multitest import fdrcorrection

    fit, p, lags = adjusted.regression, adjusted.p, adjusted.summary.settings.lags
    assert fit is not None
    gram, cross = np.ascontiguousarray(fit.adjusted[p:, p:]), fit.adjusted[p:, :p]
    variances = fit.adjusted.diagonal()[:p]
    n = adjusted.sums.n_effective - fit.spent.min()

    @cache
    def predictors(source: int) -> list[int]:
        others = np.arange(len(gram)) != source
        return stepwise(gram, gram[source], gram[source, source], n, others)

    coefficients, left, shares = np.empty((3, *cross.shape))
    for target, variance in enumerate(variances):
        chosen = stepwise(gram, cross[:, target], variance, n)
        found = partial_effects(gram, cross[:, target], variance, chosen)
        for source in np.flatnonzero(n * found.shares > _LOOKS_REAL**2).tolist():
            both = [source, *{*chosen, *predictors(source)} - {source}]
            beside = partial_effects(
                gram[np.ix_(both, both)], cross[both, target], variance, [*range(1, len(both))]
            )
            if n * beside.shares[0] < _LOOKS_REAL**2:
                found.shares[source] = beside.shares[0]
        coefficients[:, target], left[:, target], shares[:, target] = found

    # A source that is often missing, or is rounded to levels, is worth fewer rows too.
    own = np.broadcast_to(adjusted.counts(), (p, p)).diagonal()
    observed = np.broadcast_to(adjusted.observed_rows, (p, p)).diagonal()
    present = np.tile(ratio(observed, observed.max()), lags)[:, None]
    own = own if adjusted.summary.filled is None else ratio(own, present[:p, 0])
    rows = own * present / (1 + adjusted.noise[p : p * (lags + 1), None] / left)
    # Between two wandering levels the statistic has up to twice the variance.
    own_lag = ratio(cross.diagonal(), np.sqrt(np.abs(variances * gram.diagonal()[:p])))
    wandering = 1 / (1 + n * np.maximum(1 - own_lag, 0) / UNIT_ROOT)
    rows = rows / (1 + 1.5 * np.outer(np.tile(wandering, lags), wandering))
    p_values = 2 * ndtr(-np.sqrt(-np.maximum(rows - 2, 0) * np.log1p(-shares)))
    tested, q_values = np.isfinite(left) & adjusted.varies, np.ones(cross.shape)
    if tested.any():
        q_values[tested] = fdrcorrection(p_values[tested])[1]

    # Back from the correlation scale. A lagged column's deviation is all but its variable's.
    deviations = adjusted.deviations[: p * (lags + 1)]
    units = np.tile(ratio(adjusted.units[1], deviations[:p]), lags + 1) * deviations
    coefficients = ratio(coefficients * units[:p], units[p:, None])
    found_for = {"coefficient": coefficients, "weight": np.sqrt(shares), "q_value": q_values}
    return {name: values.reshape(lags, p, p) for name, values in found_for.items()}
