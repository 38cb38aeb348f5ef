"""Second moments of features that joined the working set at different times.

A cohort is a group of features that joined together. Its sums cover the rows since then, for its
own features, all older ones, and the target, which is the last column. The missing values thus form
a monotone pattern, so the maximum-likelihood moments follow from regressing each cohort on the
older ones (Anderson, 1957). The older features keep all their rows.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import Sums, merge
from latentgraph.regression.stepwise import LEAST_NOISE, ridge_solve

#: The sums of each cohort, the oldest first.
Cohorts = tuple[Sums, ...]

#: To bound the memory, the second oldest cohort joins the third when there are more than this.
_MOST_COHORTS = 6
#: A cohort needs this many rows for each column, or its regression on the others is mostly noise.
_ROWS_PER_COLUMN = 1.5


class PooledMoments(NamedTuple):
    """Second moments on the correlation scale, with the target as the last column."""

    #: The correlation matrix. A constant column is all zeros.
    moments: np.ndarray
    scale: np.ndarray
    #: The columns' means, or zeros if the model has no intercept.
    mean: np.ndarray


def n_features(sums: Sums) -> int:
    """Return the number of features that these sums cover, which leaves out the target."""
    return len(sums.scatter) - 1


def with_recent_rows(cohorts: Cohorts, recent: Sums) -> Cohorts:
    """Add the sums of later rows. Their new features form a cohort, if the rows are enough."""
    older = [merge(sums, recent.reordered([*range(n_features(sums)), -1])) for sums in cohorts]
    is_new = n_features(recent) > n_features(cohorts[-1])
    enough = recent.totals[0] >= _ROWS_PER_COLUMN * (n_features(recent) + 2)
    return (*older, recent) if is_new and enough else tuple(older)


def restricted(cohorts: Cohorts, kept: np.ndarray) -> Cohorts:
    """Return the cohorts of the features at the positions ``kept``, which are in rising order.

    A cohort that is left with no feature of its own is dropped, as are any beyond
    ``_MOST_COHORTS``.
    """
    result: list[Sums] = []
    for sums in cohorts:
        own = kept[kept < n_features(sums)]
        if not result or len(own) > n_features(result[-1]):
            result.append(sums.reordered([*own, -1]))
    return (result[0], *result[1:][1 - _MOST_COHORTS :])


def pooled(cohorts: Cohorts, *, centered: bool) -> PooledMoments:
    """Return the maximum-likelihood moments of all the features, from all the rows."""
    return reduce(_with_cohort, (_standardised(sums, centered) for sums in cohorts))


def _standardised(sums: Sums, centered: bool) -> PooledMoments:
    """Return one cohort's moments, about its means if ``centered`` and otherwise about zero."""
    scale = deviations(sums, about_zero=not centered)
    moments = correlation(sums, about_zero=not centered)
    np.fill_diagonal(moments, scale > 0)
    return PooledMoments(moments, np.where(scale > 0, scale, 1.0), centered * sums.mean.ravel())


def _with_cohort(older: PooledMoments, recent: PooledMoments) -> PooledMoments:
    """Add the features that only the recent rows have, through their regression on the others."""
    places, n_old = np.arange(len(recent.scale)), len(older.scale) - 1
    old, new = np.append(places[:n_old], -1), places[n_old:-1]
    cross = recent.moments[np.ix_(old, new)]
    slopes = ridge_solve(recent.moments[np.ix_(old, old)], cross)
    # The coefficients that predict every column from the old ones, on the old ones' pooled scale.
    coefficients = np.zeros((len(old), len(places)))
    coefficients[:, old] = np.eye(len(old))
    coefficients[:, new] = slopes * (older.scale / recent.scale[old])[:, None]
    covariance = coefficients.T @ older.moments @ coefficients
    covariance[np.ix_(new, new)] += recent.moments[np.ix_(new, new)] - cross.T @ slopes
    units = recent.scale.copy()
    units[old] = older.scale
    mean = recent.mean + units * ((older.mean - recent.mean[old]) / older.scale @ coefficients)
    deviation = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    return PooledMoments(covariance / np.outer(deviation, deviation), units * deviation, mean)


def row_shares(cohorts: Cohorts, moments: np.ndarray) -> np.ndarray:
    """Return each feature's effective sample size, as a share of that of all the rows.

    The residual of an early row still holds the effects of the features that joined later. Such a
    row counts as the ratio of today's residual variance to that of its own time.
    """
    if len(cohorts) == 1:
        return np.ones(len(moments) - 1)
    widths, rows = [*map(n_features, cohorts)], np.array([sums.totals[0] for sums in cohorts])
    cross = moments[-1]
    explained = np.array([cross[:k] @ ridge_solve(moments[:k, :k], cross[:k]) for k in widths])
    noise = np.maximum(moments[-1, -1] - explained, LEAST_NOISE)
    effective = -np.diff(rows, append=widths[-1]).clip(max=0) * np.minimum(noise[-1] / noise, 1)
    shares = np.cumsum(effective[::-1])[::-1] / max(rows[0] - widths[-1], 1)
    return np.repeat(shares.clip(1 / rows[0], 1), np.diff(widths, prepend=0))
