"""Second moments of features that came into play at different times.

A cohort's sums cover the rows since it came into play: over its own features, all older ones, and
the target, which is last. So the gaps are monotone, and the maximum-likelihood moments follow from
regressing each cohort on what came before it (Anderson, 1957). No row is lost to a newcomer.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph.moments.correlation import correlation, deviations
from latentgraph.moments.sums import Sums, merge
from latentgraph.regression.stepwise import ROUNDING, solve

#: The oldest first.
Cohorts = tuple[Sums, ...]

#: Past this many, the second oldest joins the third, and loses its earliest rows.
_MOST_COHORTS = 6
#: A regression on older features means little with fewer rows for each column.
_ROWS_PER_COLUMN = 1.5


@dataclass(frozen=True)
class Pooled:
    """The moments of all cohorts on the correlation scale. A constant column is all zeros."""

    moments: np.ndarray
    scale: np.ndarray
    #: Zero, if there is no intercept.
    mean: np.ndarray
    n_samples: int
    #: For each feature, the share of those rows that its coefficient rests on.
    shares: np.ndarray


def width(sums: Sums) -> int:
    """The number of features."""
    return len(sums.scatter) - 1


def advanced(cohorts: Cohorts, recent: Sums) -> Cohorts:
    """The cohorts with the recent rows, whose further features form a new one if the rows allow."""
    older = [merge(sums, recent.reordered([*range(width(sums)), -1])) for sums in cohorts]
    is_new = width(recent) > width(cohorts[-1])
    enough = recent.totals[0] >= _ROWS_PER_COLUMN * (width(recent) + 2)
    return (*older, recent) if is_new and enough else tuple(older)


def restricted(cohorts: Cohorts, kept: np.ndarray) -> Cohorts:
    """The cohorts of the features at these places, which are in rising order."""
    result: list[Sums] = []
    for sums in cohorts:
        own = kept[kept < width(sums)]
        if not result or len(own) > width(result[-1]):
            result.append(sums.reordered([*own, -1]))
    return (result[0], *result[1:][1 - _MOST_COHORTS :])


def pooled(cohorts: Cohorts, *, centered: bool) -> Pooled:
    moments, scale, mean = _standardised(cohorts[0], centered)
    for sums in cohorts[1:]:
        moments, scale, mean = _extended(moments, scale, mean, *_standardised(sums, centered))
    return Pooled(moments, scale, mean, int(cohorts[0].totals[0]), _shares(cohorts, moments))


def _standardised(sums: Sums, centered: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = deviations(sums, about_zero=not centered)
    moments = correlation(sums, about_zero=not centered)
    np.fill_diagonal(moments, scale > 0)
    return moments, np.where(scale > 0, scale, 1.0), centered * sums.mean.ravel()


def _extended(
    moments: np.ndarray,
    scale: np.ndarray,
    mean: np.ndarray,
    recent: np.ndarray,
    recent_scale: np.ndarray,
    recent_mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the features that only the recent rows have, by their regression on the others."""
    places = np.arange(len(recent))
    old, new = np.append(places[: len(moments) - 1], -1), places[len(moments) - 1 : -1]
    link = recent[np.ix_(old, new)]
    slopes = solve(recent[np.ix_(old, old)], link)
    rest = recent[np.ix_(new, new)] - link.T @ slopes
    # Each column, from the old ones on their pooled scale.
    weights = np.zeros((len(old), len(recent)))
    weights[:, old], weights[:, new] = (
        np.eye(len(old)),
        slopes * (scale / recent_scale[old])[:, None],
    )
    whole = weights.T @ moments @ weights
    whole[np.ix_(new, new)] += rest
    units = recent_scale.copy()
    units[old] = scale
    shift = (mean - recent_mean[old]) / scale @ weights
    spread = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1.0))
    return whole / np.outer(spread, spread), units * spread, recent_mean + units * shift


def _shares(cohorts: Cohorts, moments: np.ndarray) -> np.ndarray:
    """Rows count for less as far as their residual still held the features that came later."""
    if len(cohorts) == 1:
        return np.ones(len(moments) - 1)
    widths, rows = [width(sums) for sums in cohorts], np.array([sums.totals[0] for sums in cohorts])
    cross = moments[-1]
    explained = np.array([cross[:k] @ solve(moments[:k, :k], cross[:k]) for k in widths])
    noise = np.maximum(moments[-1, -1] - explained, 100 * ROUNDING)
    worth = -np.diff(rows, append=widths[-1]).clip(max=0) * np.minimum(noise[-1] / noise, 1)
    shares = np.cumsum(worth[::-1])[::-1] / max(rows[0] - widths[-1], 1)
    return np.repeat(shares.clip(1 / rows[0], 1), np.diff(widths, prepend=0))
