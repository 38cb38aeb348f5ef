"""Running sums after a linear change of the columns' units, or a cut in the rows' weights."""

from dataclasses import replace

import numpy as np

from latentgraph.moments import Moments
from latentgraph.moments.sums import Sums, merge, sums_from_covariance


def rescaled_moments(moments: Moments, intercept: np.ndarray, slope: np.ndarray) -> Moments:
    """Return the moments of ``intercept + slope * x`` for the first columns x. Slopes are positive.

    Any further columns stay as they are.
    """
    result = moments._twin()
    result._parts = tuple(_rescaled_sums(sums, intercept, slope) for sums in moments._parts)
    if (lagged := moments._lagged) is not None:
        p = len(lagged.origin)
        # With regressors, the autocovariances are those of residuals, which have no intercept.
        intercept, slope = intercept[:p] * (p == len(moments._sums.scatter)), slope[:p]
        head, tail = (
            np.array([intercept + slope * values, roots])
            for values, roots in (lagged.head, lagged.tail)
        )
        products = lagged.products * np.array([slope**2, slope, np.ones(p)])[:, None]
        origin = intercept + slope * lagged.origin
        result._lagged = replace(lagged, origin=origin, products=products, head=head, tail=tail)
    return result


def faded_moments(moments: Moments, fade: float, halflife: float | None) -> Moments:
    """Return the moments with every row's weight times ``fade``, and with another half-life."""
    result, width = moments._twin(), moments._width
    nothing = sums_from_covariance(np.zeros(width), np.zeros((width, width)), 0)
    result._parts = tuple(merge(sums, nothing, fade) for sums in moments._parts)
    result._lagged = moments._lagged and moments._lagged.followed_by(None, fade)
    result._halflife = halflife
    return result


def _rescaled_sums(sums: Sums, intercept: np.ndarray, slope: np.ndarray) -> Sums:
    further = (0, len(sums.scatter) - len(slope))
    intercept, slope = np.pad(intercept, further), np.pad(slope, further, constant_values=1)
    return replace(
        sums,
        mean=intercept[:, None] + slope[:, None] * sums.mean,
        squares=slope[:, None] ** 2 * sums.squares,
        scatter=np.outer(slope, slope) * sums.scatter,
        steps=np.vstack([slope**2 * sums.steps[0], sums.steps[1:]]),
        ends=intercept + slope * sums.ends,
        extremes=intercept + slope * sums.extremes,
    )
