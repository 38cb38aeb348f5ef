"""Choosing the threshold on z-scores that has the least estimated cost in false and missed edges.

Chance carries a known number of absent edges past any threshold, and the rest of those that pass
are real. So the threshold falls as long as real edges arrive faster than false ones: it is strict
when the edges are clear, and lenient when many are faint.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from latentgraph.selection.tuning import TUNING

#: z-scores are counted in bins of this width. The last bin has all from 12 up.
BIN_WIDTH, N_BINS = 0.025, 481
_BIN_EDGES = BIN_WIDTH * np.arange(N_BINS)
#: The thresholds that are compared span at least this range of z.
_MIN_RANGE = 0.5
#: Three standard errors of a standard deviation estimated by the median, times root n.
_DISPERSION_MARGIN = 3.5


@dataclass(frozen=True)
class Thresholds:
    """The thresholds that were compared, loosest first."""

    z: np.ndarray
    n_edges: np.ndarray
    #: The expected number of false edges.
    chance_edges: np.ndarray
    #: The estimated cost of false and missed edges, above the least.
    cost: np.ndarray
    #: The standard deviation of the absent edges' z-scores, which is 1 if the model holds.
    dispersion: float

    @property
    def best(self) -> int:
        """The index of the threshold with the least cost."""
        return int(np.argmin(self.cost))

    def chance_among(self, n_edges: int) -> float:
        """The expected false edges, if a fit keeps ``n_edges`` of the best threshold's pairs."""
        kept = min(n_edges / max(self.n_edges[self.best], 1), 1)
        return float(kept * self.chance_edges[self.best])


def compare_thresholds(histograms: np.ndarray, n_samples: float) -> Thresholds:
    """Estimate each threshold's cost, from the histograms of z for absent and present edges."""
    passing = histograms.sum(axis=0)[::-1].cumsum()[::-1]
    n_pairs, log_n = max(passing[0], 1), np.log(max(n_samples, 1))
    dispersion = _dispersion(histograms[0])
    standard = _BIN_EDGES / dispersion
    # The thresholds run from about the BIC's to one at which false edges are very unlikely.
    loosest = np.sqrt(max(TUNING.min_z_squared, TUNING.min_z_squared_per_log_n * log_n))
    # Overdispersed z-scores may have heavy tails, so move toward the extended BIC's threshold.
    ebic = np.sqrt((log_n + 2 * np.log(n_pairs / max(histograms[1].sum(), 1))) / dispersion)
    loosest += min((dispersion - 1) / TUNING.suspect_dispersion, 1) * max(ebic - loosest, 0)
    strictest = max(np.sqrt(2 * np.log(n_pairs) + log_n / 2), loosest + _MIN_RANGE)
    tried = (standard >= loosest) & (standard <= strictest)
    passing = passing[tried]
    chance = np.minimum(n_pairs - passing + 1, n_pairs) * 2 * ndtr(-standard[tried])
    false_cost = max(TUNING.false_edge_cost, np.sqrt(n_samples) / TUNING.false_edge_cost_root_n)
    cost = (
        false_cost * chance
        - (passing - chance)
        + TUNING.chance_margin * np.sqrt(false_cost * chance)
    )
    # If no count is significant in a Poisson test, the columns may all be independent.
    if pdtrc(np.maximum(passing, 1) - 1, chance).min() > TUNING.signal_level:
        cost += np.where(chance > max(TUNING.null_false_edges, chance[-1]), passing + chance, 0.0)
    chance = np.minimum(chance, passing)
    return Thresholds(_BIN_EDGES[tried], passing.astype(int), chance, cost - cost.min(), dispersion)


def _dispersion(absent: np.ndarray) -> float:
    """A lower bound on the standard deviation of the absent edges' z-scores, from their median.

    Heavy tails and dependent rows inflate all z-scores alike, as in genomic control.
    """
    below = np.concatenate([[0], absent[:-1].cumsum()])
    count = absent.sum()
    if not count:
        return 1.0
    estimate = np.interp(count / 2, below, _BIN_EDGES) / ndtri(0.75)
    lower = estimate - _DISPERSION_MARGIN / np.sqrt(count) - TUNING.faint_dispersion
    return float(np.clip(lower, 1, TUNING.max_dispersion))
