"""The increasing map that makes a column normal given the regressors.

Shifts between batches make a column's own distribution a mixture, whose plain normal scores would
turn linear relations into curved ones. So the map is fitted by maximum likelihood, as that of Box
and Cox (1964) is, but among piecewise linear maps. Such a map is a sum of ramps, one from each knot
to the next, times their rises. With the residual variance fixed at 1, the problem is convex in the
rises.
"""

import numpy as np

from latentgraph.moments.sums import ratio

#: With lags, their coefficients and the map are fitted alternately, this many times each.
_ALTERNATIONS = 4
#: A singular value under this share of the largest is that of a redundant regressor.
_REDUNDANT = 1e-7


class Regressors:
    """An orthonormal basis for a constant and the regressors that all columns share."""

    def __init__(self, values: np.ndarray) -> None:
        seen = ~np.isnan(values)
        values = np.where(seen, values - ratio(np.nansum(values, axis=0), seen.sum(axis=0)), 0)
        values = ratio(values, np.abs(values).max(axis=0, initial=0))
        basis, sizes, _ = np.linalg.svd(np.c_[np.ones(len(values)), values], full_matrices=False)
        self._basis = basis[:, sizes > _REDUNDANT * sizes.max(initial=0)]

    def residuals(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the least-squares residuals of columns that cover only the masked ``rows``."""
        basis = self._basis[rows]
        return columns - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ columns, rcond=1e-10)[0]


def conditional_scores(
    series: np.ndarray, knots: np.ndarray, scores: np.ndarray, given: Regressors
) -> np.ndarray:
    """Return the knots' scores under the fitted map, standardised over the rows.

    ``series`` holds the column and then its own lags. The marginal ``scores`` are the starting
    point, and are returned as they are if there are under two complete rows for each knot.
    """
    rows = ~np.isnan(series).any(axis=1)
    if rows.sum() < 2 * len(knots):
        return scores
    # Values past the outer knots are clipped, so that outliers have no influence.
    ramps = np.clip((series[rows, :, None] - knots[:-1]) / np.diff(knots), 0, 1)
    counts = np.maximum(np.histogram(series[rows, 0], knots)[0], 1)
    ramp_residuals = given.residuals(ramps.reshape(len(ramps), -1), rows).reshape(ramps.shape)
    rises = np.diff(scores)
    for _ in range(_ALTERNATIONS if series.shape[1] > 1 else 1):
        mapped = ramp_residuals @ rises
        effects = np.linalg.lstsq(mapped[:, 1:], mapped[:, 0])[0]
        innovations = np.einsum("ijk,j->ik", ramp_residuals, np.append(1, -effects))
        rises = _maximum_likelihood_rises(innovations.T @ innovations, counts, rises)
    mapped = ramps[:, 0] @ rises
    return (np.append(0, rises.cumsum()) - mapped.mean()) / (mapped.std() or 1.0)


def _maximum_likelihood_rises(
    gram: np.ndarray, counts: np.ndarray, rises: np.ndarray
) -> np.ndarray:
    """Minimise ``rises @ gram @ rises / 2 - counts @ log(rises)``, by damped Newton steps.

    That is the negative log-likelihood, whose second term is the Jacobian of the map.
    """
    gram = gram + 1e-9 * np.diag(counts)  # for a column that the regressors explain in full
    rises = rises * np.sqrt(counts.sum() / (rises @ gram @ rises))
    for _ in range(100):
        gradient = gram @ rises - counts / rises
        step = np.linalg.solve(gram + np.diag(counts / rises**2), gradient)
        rises = rises - step / max(1, 2 * (step / rises).max())  # no rise falls by over half
        if gradient @ step < 1e-12:
            break
    return rises
