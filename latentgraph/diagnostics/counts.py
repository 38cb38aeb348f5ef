"""Find counts or shares of a whole, whose columns move together with each row's depth."""

import numpy as np

from latentgraph.diagnostics.finding import FEW_LEVELS, Finding
from latentgraph.diagnostics.sample import Sample
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.hidden_level import HiddenLevel
from latentgraph.preprocessing.log_ratios import FEWEST_PARTS, LogRatios
from latentgraph.preprocessing.regression import ROUNDING, pseudo_inverse

#: This many columns must have more levels than a rating. Fewer shares leave too little of a graph.
_FEWEST_COLUMNS = 5
#: A constant sum varies by less than these shares of itself and of a typical column's variation,
#: which leaves room for rounding.
_SHARE_OF_SUM, _SHARE_OF_COLUMN = 0.01, 0.5
#: Depth is judged by the columns that are nonzero in this share of the rows, up to this many.
_COMMON, _MOST_COLUMNS = 0.8, 100
#: The columns of a bounded scale mostly come within this share of the table's largest value.
_CEILING = 0.8
#: Log depths with a smaller standard deviation than this are as good as equal.
_LEAST_DEPTH_SPREAD = 0.1
#: Depth must multiply the variance of the common level by this, which allows for the error of both.
_EXCESS = 2.5
#: A level with a higher autocorrelation is a process in time, like traffic, and not a depth.
_MOST_AUTOCORRELATION = 0.5
_ADVICE = 'Set prepare="clr" (--prepare clr), for the graph of the amounts behind them.'


def compositional(sample: Sample) -> tuple[list[Finding], Sample]:
    """Find a constant sum or unequal depths. If so, also return the sample as log-ratios."""
    if (sample.columns < 0).any():
        return [], sample
    rows = sample.columns.T
    rows = rows[~np.isnan(rows).any(axis=1) & rows.any(axis=1)]
    n_measured = np.count_nonzero(sample.n_levels > FEW_LEVELS)
    if n_measured < _FEWEST_COLUMNS or len(rows) < FEW_LEVELS:
        return [], sample
    if _has_constant_sum(rows):
        code = "constant_sum"
        cause = (
            f"Every row adds up to about {np.median(rows.sum(axis=1)):,.6g}, so the columns are "
            "shares of a whole, and a rise in one makes false edges among the rest."
        )
    elif sample.times is None and _has_unequal_depths(rows):
        code = "unequal_depth"
        low, high = np.quantile(rows.sum(axis=1), [0.05, 0.95])
        cause = (
            f"These look like counts of unequal depth: the rows' totals run from about {low:,.0f} "
            f"to {high:,.0f}, and all columns rise with them, which makes false edges."
        )
    else:
        return [], sample
    ratios = LogRatios(sample.names).apply(Chunk(sample.columns.T))[1].values
    finding = Finding(code, cause, _ADVICE, settings={"prepare": "clr"})
    return [finding], sample.with_values(np.ascontiguousarray(ratios.T))


def _are_whole(rows: np.ndarray) -> bool:
    return bool((rows == rows.round()).all())


def _has_constant_sum(rows: np.ndarray) -> bool:
    """Whether the totals are equal, but for rounding or the Poisson noise of counts.

    Rankings, in which all rows hold the same numbers, are no shares.
    """
    totals, variances = rows.sum(axis=1), rows.var(axis=0)
    if not np.ptp(np.sort(rows, axis=1), axis=0).any():
        return False
    # Poisson totals have their mean for a variance; independent columns would add theirs up.
    if _are_whole(rows) and totals.var() < 2 * totals.mean() < variances.sum() / 5:
        return True
    typical = np.sqrt(np.median(variances[variances > 0]))
    return bool(totals.std() < min(_SHARE_OF_SUM * totals.mean(), _SHARE_OF_COLUMN * typical))


def _has_unequal_depths(rows: np.ndarray) -> bool:
    """Whether unbounded counts share one multiplier, which is drawn afresh for each row.

    If the logarithms have the covariance C, their common level has the variance
    ``1 / (1' inv(C) 1)``. That is the variance of the log depths plus the amounts' own share, which
    the graph of the log-ratios tells. Counts of events have only the second part.
    """
    shares = (rows > 0).mean(axis=0)
    count = max(min((shares > _COMMON).sum(), _MOST_COLUMNS, len(rows) // 3), FEWEST_PARTS)
    common = rows[:, np.lexsort([-rows.mean(axis=0), -shares])[:count]]
    if not _are_whole(rows) or np.median(common.max(axis=0)) > _CEILING * common.max():
        return False
    logs = np.log(common[:, np.ptp(common, axis=0) > 0] + 0.5)
    (n, p), level = logs.shape, logs.mean(axis=1) - logs.mean()
    if p < FEWEST_PARTS or level[1:] @ level[:-1] >= _MOST_AUTOCORRELATION * level @ level:
        return False
    variance = (n - 1) / (n - p) / max(pseudo_inverse(np.cov(logs.T))[0].sum(), ROUNDING)
    if variance < _LEAST_DEPTH_SPREAD**2 or variance > 2 * level.var():
        return False
    own = 1 / HiddenLevel.of(np.cov(logs.T - level), np.ones(p), n).weights.sum()
    return bool(variance > _EXCESS * own)
