"""Tests of each variable's effect on later ones, given the rest of the past (Granger, 1969)."""

import numpy as np
from scipy.special import ndtr

from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.regression import partial_effects


def lagged_statistics(adjusted: Adjusted) -> dict[str, np.ndarray]:
    """Arrays of shape (lags, source, target): ``coefficient`` in the data's units, ``weight``,
    which is the size of the partial correlation, and Benjamini and Hochberg's ``q_value``."""
    from statsmodels.stats.multitest import fdrcorrection

    fit, p, lags = adjusted.regression, adjusted.p, adjusted.summary.settings.lags
    assert fit is not None
    gram, cross, variances = fit.adjusted[p:, p:], fit.adjusted[p:, :p], fit.adjusted.diagonal()[:p]
    coefficients, left, shares = np.empty((3, *cross.shape))
    supports, which = np.unique(fit.support, axis=1, return_inverse=True)
    for index, support in enumerate(supports.T):
        targets, chosen = which.ravel() == index, np.flatnonzero(support).tolist()
        found = partial_effects(gram, cross[:, targets], variances[targets], chosen)
        coefficients[:, targets], left[:, targets], shares[:, targets] = found

    # A source that is often missing, or is rounded to levels, is worth fewer rows too.
    own = np.broadcast_to(adjusted.counts(), (p, p)).diagonal()
    observed = np.broadcast_to(adjusted.observed_rows, (p, p)).diagonal()
    present = np.tile(ratio(observed, observed.max()), lags)[:, None]
    rows = own * present / (1 + adjusted.noise[p : p * (lags + 1), None] / left)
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
