"""Find values that are not Gaussian: outliers, heavy tails, skew and few levels."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.tables import Names
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, columns_named
from latentgraph.diagnostics.sample import Sample

_ROBUST = "Set robust=True (--robust), which takes the weight from outlying cells and rows."
_COPULA = "Set copula=True (--copula), which finds the correlations behind any such shape."
#: An outlier lies this many robust standard deviations from the median, plus this many over the
#: root of n for the error in that scale. A rating's scale is coarse, so its fences are wider.
_FENCE, _FENCE_ERROR, _RATING_FENCE_FACTOR = 6, 25, 3
#: Outliers matter once they add this share to a column's variance.
_HARMFUL_VARIANCE = 0.02
#: Normal scores seldom exceed this size, however far out the value was.
_LARGEST_SCORE = 3
#: Skew matters from that of a lognormal with this sigma on.
_HARMFUL_SKEW = 0.25
#: Tails matter if the log of their width, relative to a normal's, is beyond this.
_HARMFUL_TAILS = 0.3
#: Mardia's kurtosis matters from this multiple of the Gaussian value on, which is about that of a
#: t distribution with 15 degrees of freedom.
_HARMFUL_KURTOSIS = 1.12
#: The kurtosis is computed from at most this many columns and rows.
_KURTOSIS_COLUMNS, _KURTOSIS_ROWS = 12, 2048
#: Normal scores have this much variance in any direction, from the error of the ranks alone.
_RANK_NOISE = 0.02
#: Quantiles say too little about the shape of fewer values than this.
_FEWEST_VALUES = 30


def outliers(
    sample: Sample, extremes: Sequence[tuple[int, float, int]], *, is_ranked: bool
) -> tuple[list[Finding], np.ndarray]:
    """Find harmful outliers or heavy tails. Also return which rows of the sample hold an outlier.

    ``extremes`` gives the column, value and row of far values that the sample may have missed. If
    the model ``is_ranked`` by a copula, only many outliers together do harm.
    """
    low, median, high = _fences(sample)
    columns, at = np.nonzero((sample.columns < low[:, None]) | (sample.columns > high[:, None]))
    has_outlier = np.isin(np.arange(len(sample)), at)
    sizes = np.abs(sample.columns[columns, at] - median[columns]) / sample.spread[columns]
    squares = np.minimum(sizes, _LARGEST_SCORE if is_ranked else 1e100) ** 2  # without overflow
    if is_ranked:  # every column has a largest score, so a lone outlier is like any other value
        squares *= (np.bincount(columns)[columns] > 1) | (np.bincount(at)[at] > 1)
    is_harmed = np.bincount(columns, squares, len(sample.names)) > _HARMFUL_VARIANCE * sample.counts
    harmful = is_harmed[columns]
    keys = zip(columns[harmful].tolist(), sample.numbers[at[harmful]].tolist(), strict=True)
    cells = dict(zip(keys, sizes[harmful], strict=True))
    for j, value, row in extremes:
        if value < low[j] or value > high[j]:
            size = abs(value - median[j]) / sample.spread[j]
            if size > np.sqrt(_HARMFUL_VARIANCE * sample.n_rows):
                cells.setdefault((j, row), size)
    heavy_tails = _has_heavy_tails(sample, ~has_outlier)
    if not cells and not heavy_tails:
        return [], has_outlier
    return [_outlier_finding(cells, sample, heavy_tails)], has_outlier


def _outlier_finding(
    sizes: dict[tuple[int, int], float], sample: Sample, heavy_tails: bool
) -> Finding:
    """The finding of outliers, whose ``sizes`` are in standard deviations, by column and row."""
    cells = sorted(sizes, key=sizes.__getitem__, reverse=True)
    columns = tuple(dict.fromkeys(sample.names[j] for j, _ in cells))
    rows, counts = np.unique([row for _, row in cells], return_counts=True)
    worst = ""
    if cells:
        worst = (
            f"; column {columns[0]!r} is {sizes[cells[0]]:,.0f} standard deviations out at row "
            f"{cells[0][1]:,} (counting from 0)"
        )
    if heavy_tails:
        code = "heavy_tails"
        cause = (
            f"The rows have heavy tails: large values come together, and make false edges{worst}."
        )
    elif counts.max() >= max(3, len(sample.names) / 4):
        code = "wild_rows"
        cause = (
            f"Row {rows[counts.argmax()]:,} (counting from 0) is wild in {counts.max():,} columns, "
            "and a few such rows decide the graph."
        )
    else:
        code = "wild_cells"
        cause = (
            f"There are wild values in {columns_named(columns)}, which distort the edges{worst}."
        )
    return Finding(code, cause, _ROBUST, columns, {"robust": True})


def _lognormal_sigma(sample: Sample) -> np.ndarray:
    """A robust measure of skew: the sigma of the shifted lognormal with each column's deciles.

    It is negative if the long tail is the lower one.
    """
    low, median, high = sample.quantiles(0.1, 0.5, 0.9)
    floor = 0.01 * (high - low) + 1e-300  # keeps the ratio finite if the median ties with a decile
    return np.nan_to_num(np.log((high - median + floor) / (median - low + floor)) / ndtri(0.9))


def _fences(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's lower fence, median and upper fence. Values beyond a fence are outliers.

    On the side of a long tail, the fence is the matching quantile of the fitted lognormal.
    """
    median, is_rating = sample.quantiles(0.5)[0], sample.n_levels <= FEW_LEVELS
    root_n = np.sqrt(np.maximum(sample.counts, 1))
    z = (_FENCE + _FENCE_ERROR / root_n) * np.where(is_rating, _RATING_FENCE_FACTOR, 1)
    skew = _lognormal_sigma(sample) * ~is_rating
    # Skew counts only beyond its sampling error. A tiny sigma gives the Gaussian fence.
    sigmas = (np.maximum(side * skew - 2 / root_n, 1e-6) for side in (-1, 1))
    spread = np.where(sample.spread > 0, sample.spread, np.inf)
    below, above = (spread * np.expm1(sigma * z) / sigma for sigma in sigmas)
    return median - below, median, median + above


def _has_heavy_tails(sample: Sample, usable: np.ndarray) -> bool:
    """Whether large values come together in the ``usable`` rows, whatever each column's own shape.

    This is the test of multivariate kurtosis of Mardia (1970), on normal scores. For k Gaussian
    columns, the mean fourth power of the Mahalanobis distance is k (k + 2), with a variance of
    8 k (k + 2) / n.
    """
    # Ranks need columns that are nearly complete, with few ties and no floor or ceiling.
    low, lower, upper, high = sample.quantiles(0.01, 0.1, 0.9, 0.99)
    is_continuous = (
        (sample.n_levels > sample.counts / 50 + FEW_LEVELS) & (low < lower) & (upper < high)
    )
    suitable = np.flatnonzero(is_continuous & (sample.counts > 0.9 * len(sample)))
    count = min(_KURTOSIS_COLUMNS, len(suitable), len(sample) // 10)
    if count < 2:
        return False
    values = sample.columns[suitable[np.linspace(0, len(suitable) - 1, count).astype(int)]]
    values = values[:, usable & ~np.isnan(values).any(axis=0)]
    values = values[:, :: -(-values.shape[1] // _KURTOSIS_ROWS) or 1]
    if (n := values.shape[1]) < 5 * count:
        return False
    scores = np.empty(values.shape)
    np.put_along_axis(scores, values.argsort(axis=1), ndtri(np.arange(1, n + 1) / (n + 1)), axis=1)
    variances, axes = np.linalg.eigh(scores @ scores.T / n)
    kept = variances > _RANK_NOISE
    whitened = (axes[:, kept] / np.sqrt(variances[kept])).T @ scores
    gaussian = len(whitened) * (len(whitened) + 2)
    kurtosis = ((whitened**2).sum(axis=0) ** 2).mean() / gaussian
    return bool(kurtosis > _HARMFUL_KURTOSIS + 4 * np.sqrt(8 / (gaussian * n)))


def few_levels(sample: Sample) -> list[Finding]:
    """Find ratings and yes/no columns: few distinct values, though there are rows for many more."""
    levels = sample.n_levels
    names = sample.named((levels > 1) & (levels <= FEW_LEVELS) & (sample.counts >= 3 * levels + 10))
    cause = (
        f"There are few levels in {columns_named(names)}, as in ratings or yes/no answers, and "
        "such rounding adds false edges beside strong ones."
    )
    return [Finding("few_levels", cause, _COPULA, names, {"copula": True})] if names else []


def without_latent_normal(is_affected: np.ndarray, names: Names) -> list[Finding]:
    """Name the columns that the copula takes as their scores, for want of a latent variable."""
    if not (affected := tuple(compress(names, is_affected))):
        return []
    cause = (
        f"No latent normal variables can lie behind {columns_named(affected)}, as when one answer "
        "nearly determines another, so the copula takes their normal scores as they are."
    )
    advice = "Their edges are weaker for that, and faint ones beside strong ones may be false."
    return [Finding("no_latent_normal", cause, advice, affected)]


def non_normal(sample: Sample, *, heavy_tails: bool) -> list[Finding]:
    """Find continuous columns with skew, a floor or ceiling, or tails of the wrong width.

    If the rows have ``heavy_tails`` in common, a column's own tails are not held against it. Each
    statistic must pass its limit by several times 1 / sqrt(n), the order of its sampling error,
    since many columns are tested.
    """
    error = 1 / np.sqrt(np.maximum(sample.counts, 1))
    is_continuous = (sample.n_levels > FEW_LEVELS) & (sample.counts >= _FEWEST_VALUES)
    skew = np.abs(_lognormal_sigma(sample))
    is_odd = skew > _HARMFUL_SKEW + (10 if heavy_tails else 8) * error
    # If the typical column is skewed, no single one has to prove it.
    if is_continuous.sum() >= 5 and np.median((skew - 3 * error)[is_continuous]) > _HARMFUL_SKEW:
        is_odd |= skew > _HARMFUL_SKEW
    low, lower, upper, high = sample.quantiles(0.05, 0.25, 0.75, 0.95)
    is_odd |= (low == lower) | (upper == high)
    if not heavy_tails:
        with np.errstate(all="ignore"):
            tails = np.log((high - low) / (upper - lower) * ndtri(0.75) / ndtri(0.95))
        is_odd |= np.abs(tails) > _HARMFUL_TAILS + 6 * error
    names = sample.named(is_odd & is_continuous)
    cause = (
        f"The values of {columns_named(names)} are skewed or otherwise far from normal, which "
        "hides edges and adds false ones."
    )
    return [Finding("skew", cause, _COPULA, names, {"copula": True})] if names else []
