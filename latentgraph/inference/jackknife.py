"""The variances of partial correlations as the rows themselves show them, by a block jackknife.

The Gaussian theory fails pair by pair: for rare or closely tied yes/no items, for columns with
outliers, for nearly equal columns with gaps, and for series whose spread or dependence comes in
spells. Leaving out one block of consecutive rows at a time (Künsch, 1989) allows for all of these.
"""

import numpy as np

from latentgraph._utils.linalg import inverse, threads_for
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.cleaning import clean
from latentgraph.preprocessing.copula import HermiteSeries, latent_correlation
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.robust import blanked
from latentgraph.problem import Solution

#: The numbers of blocks. Many give a precise variance, and few allow for long spells.
_BLOCKS, _LONG_BLOCKS = 64, 16
#: With more columns than this, the sample has too few rows for each and the blocks take too long.
_MOST_COLUMNS = 300
#: The step in a correlation over which the copula's slope is measured.
_STEP = 1e-3


def jackknife_variances(
    pipeline: Pipeline, adjusted: Adjusted, solution: Solution, columns: list[int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each pair's jackknife variance and its degrees of freedom, from short and from long blocks.

    The variances are those of the Fisher transforms among ``columns``, and run over
    ``np.triu_indices``. The list is empty if there is no sample of rows.
    """
    sample, p = pipeline.rows.chunk, len(columns)
    if sample is None or not pipeline.has_whole_sample or p > _MOST_COLUMNS:
        return []
    if (count := len(sample.values)) < 2 * _BLOCKS:
        return []
    with threads_for(p):
        rows = _weighted_residuals(sample.values, adjusted)[:, columns]
        precision = inverse(solution.covariance[np.ix_(columns, columns)])
        changes = _fisher_changes(_correlation_changes(rows, adjusted, columns), precision)
    long = changes.reshape(_LONG_BLOCKS, -1, changes.shape[1]).sum(axis=1)
    share = count / adjusted.sums.n_effective
    return [_variance(share**0.5 * blocks) for blocks in (changes, long)]


def _weighted_residuals(rows: np.ndarray, adjusted: Adjusted) -> np.ndarray:
    """The variables of preprocessed rows as they entered the sums, less the regressors' effects.

    They are standardised, and each row is multiplied by the root of its robust weight.
    """
    summary, factors = adjusted.summary, np.ones(len(rows))
    if summary.scores is not None:
        rows = summary.scores.apply(rows, summary.copies)
    if (reference := summary.reference) is not None and len(reference.mean) == rows.shape[1]:
        if (rule := summary.outliers) is not None:
            own = slice(adjusted.p * summary.copies)
            wild = rule.wild_cells(rows[:, own], reference.mean[own], reference.scale[own])
            rows = blanked(rows, wild)
        block = clean(rows, factors, reference, rule, adjusted.p)
        rows, factors = block.rows, block.factors
    standard = ratio(rows - adjusted.center, adjusted.deviations)
    residuals = standard[:, : adjusted.p] - adjusted.fitted_values(standard)
    return residuals * np.sqrt(factors)[:, None]


def _correlation_changes(rows: np.ndarray, adjusted: Adjusted, columns: list[int]) -> np.ndarray:
    """How the pairwise correlations change when each block is left out: (blocks, p, p)."""

    def sums(block: np.ndarray) -> np.ndarray:
        values, seen = np.nan_to_num(block), 1.0 - np.isnan(block)
        return np.array([values.T @ values, values.T**2 @ seen, values.T @ seen, seen.T @ seen])

    def correlation(sums: np.ndarray) -> np.ndarray:
        products, squares, totals, counts = sums
        means = ratio(totals, counts)
        spread = np.sqrt(np.maximum(squares - means * totals, 0))
        return ratio(products - means * totals.T, spread * spread.T).clip(-1, 1)

    total = sums(rows)
    whole = correlation(total)
    blocks = np.array_split(rows, _BLOCKS)
    changes = np.array([correlation(total - sums(block)) for block in blocks]) - whole
    if (series := adjusted.summary.hermite_series) is None:
        return changes
    series = HermiteSeries(*(part[columns] for part in series))
    high, low = (latent_correlation(whole + step, series, 1, total[3]) for step in (_STEP, -_STEP))
    return changes * (high - low) / (2 * _STEP)


def _fisher_changes(changes: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The first-order changes of the partial correlations' Fisher transforms: (blocks, pairs).

    A change D of the correlations changes the precision matrix K by ``-K D K``.
    """
    first, second = np.triu_indices(len(precision), 1)
    root = np.sqrt(precision.diagonal())
    scaled = precision / root
    partial, moved = (scaled / root[:, None])[first, second], scaled.T @ changes @ scaled
    own = moved[:, first, first] + moved[:, second, second]
    return (moved[:, first, second] - partial * own / 2) / (1 - partial**2)


def _variance(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jackknife variance, and its degrees of freedom, which are few if a few blocks make it."""
    count, squares = len(changes), (changes - changes.mean(axis=0)) ** 2
    total = squares.sum(axis=0)
    df = ratio(3 * total**2, (squares**2).sum(axis=0))  # a Gaussian's kurtosis is 3
    return total * (count - 1) / count, df.clip(1, count - 1)
