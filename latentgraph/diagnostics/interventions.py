"""Tell interventions, such as knock-outs, from glitches.

Both put a value far from the rest of its column. An intervention also moves the column's neighbours
in the graph, in the directions that their correlations predict, so its row is the best evidence for
those edges. A glitch moves nothing else.
"""

import numpy as np

from latentgraph._utils.tables import Names
from latentgraph.diagnostics.finding import Finding, columns_named
from latentgraph.diagnostics.sample import Sample
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.settings import Settings

#: Up to this many rows with an outlier are examined.
_MOST_ROWS = 256
#: A value or a count is beyond chance from this many standard deviations on.
_BEYOND_CHANCE = 3
#: The share of outliers that neighbours follow must exceed the share that they oppose by this much.
#: It cannot be asked of all, since many columns affect no other.
_LEAST_FOLLOWED = 0.2
#: A row is large throughout if three quarters of its values are this many standard deviations out.
_LARGE_THROUGHOUT = 1.5
#: One row's z-score counts up to this size, so that a chance hit or two cannot decide the test.
_LARGEST_ROW_Z = 2


def are_interventions(sample: Sample, has_outlier: np.ndarray) -> bool:
    """Whether neighbours follow the largest value of the rows with an outlier.

    Each row has a z-score, against the same moves in columns drawn at random, and Stouffer's method
    combines them. The answer is no if any row is an outlier in nearly all columns, since one such
    row does more harm than the interventions do good.
    """
    rows = np.flatnonzero(has_outlier)
    if len(rows) < (_BEYOND_CHANCE / _LARGEST_ROW_Z) ** 2:
        return False
    spread = np.where(sample.spread > 0, sample.spread, np.inf)
    standard = sample.about_median / spread[:, None]
    z = np.nan_to_num(standard[:, rows].T)
    lowest_decile, lower_quartile = np.quantile(np.abs(z), [0.1, 0.25], axis=1)
    if lowest_decile.max() > 2 * _BEYOND_CHANCE:
        return False
    examined = slice(None, None, -(-len(rows) // _MOST_ROWS))
    rows, z, is_local = rows[examined], z[examined], lower_quartile[examined] < _LARGE_THROUGHOUT
    each, largest = np.arange(len(rows)), np.abs(z).argmax(axis=1)
    # The correlations come from the ordinary values alone. A neighbour is a column that is more
    # correlated than most, since a glitch may move any columns of a table the same way.
    bulk = sample.winsorised * ~(np.abs(standard) > _BEYOND_CHANCE)
    products = bulk[largest] @ bulk.T
    products[each, largest] = np.nan
    products = np.nan_to_num(products - np.nanmedian(products, axis=1, keepdims=True))
    moves = z * np.sign(z[each, largest, None]) * (np.abs(z) > _BEYOND_CHANCE)
    moves[each, largest] = 0
    variances = (moves**2).sum(axis=1) * (products**2).mean(axis=1)
    scores = is_local * ratio((moves * products).sum(axis=1), np.sqrt(variances))
    total = scores.clip(-_LARGEST_ROW_Z, _LARGEST_ROW_Z).sum()
    by_chance = _BEYOND_CHANCE * np.sqrt(np.count_nonzero(scores))
    return bool(np.sign(scores).mean() > _LEAST_FOLLOWED and total >= by_chance)


def kept_as_evidence(columns: Names, settings: Settings) -> Finding:
    """The finding of interventions, with a warning if ``robust`` or ``copula`` discards them."""
    harmful = ["robust"] * settings.robust + ["copula"] * settings.copula
    cause = (
        f"The far values in {columns_named(columns)} move their neighbours too, as knock-outs do, "
        "so they are evidence for edges"
    )
    if not harmful:
        advice = "If they are errors, replace them with NaN."
        return Finding("interventions", f"{cause}, and are kept.", advice, columns)
    return Finding(
        "interventions_lost",
        f"{cause}, which {' and '.join(harmful)} will discard.",
        f"Unless they are errors, set {', '.join(f'{name}=False' for name in harmful)} "
        f"({' '.join(f'--no-{name}' for name in harmful)}).",
        columns,
        dict.fromkeys(harmful, False),
    )
