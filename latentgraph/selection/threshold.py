"""Choosing the threshold on z-scores that has the least estimated cost in false and missed edges.

Chance carries a known number of absent edges past any threshold, and the rest of those that pass
are real. So the threshold falls as long as real edges arrive faster than false ones: it is strict
when the edges are clear, and lenient when many are faint.
"""

from dataclasses import dataclass
from math import log, sqrt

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
_NORMAL_QUARTILE = float(ndtri(0.75))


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
        return int(self.cost.argmin())

    def chance_among(self, n_edges: int) -> float:
        """The expected false edges, if a fit keeps ``n_edges`` of the best threshold's pairs."""
        kept = min(n_edges / max(self.n_edges[self.best], 1), 1)
        return float(kept * self.chance_edges[self.best])


def compare_thresholds(histograms: np.ndarray, n_samples: float) -> Thresholds:
    """Estimate each threshold's cost, from the histograms of z for absent and present edges."""
    passing = (histograms[0] + histograms[1])[::-1].cumsum()[::-1]
    n_pairs, n_absent = max(int(passing[0]), 1), int(histograms[0].sum())
    log_n, dispersion = log(max(n_samples, 1)), _dispersion(histograms[0], n_absent)
    # The thresholds run from about the BIC's to one at which false edges are very unlikely.
    loosest = sqrt(max(TUNING.min_z_squared, TUNING.min_z_squared_per_log_n * log_n))
    # Overdispersed z-scores may have heavy tails, so move toward the extended BIC's threshold.
    ebic = sqrt((log_n + 2 * log(n_pairs / max(n_pairs - n_absent, 1))) / dispersion)
    loosest += min((dispersion - 1) / TUNING.suspect_dispersion, 1) * max(ebic - loosest, 0)
    strictest = max(sqrt(2 * log(n_pairs) + log_n / 2), loosest + _MIN_RANGE)
    standard = _BIN_EDGES / dispersion
    tried = slice(standard.searchsorted(loosest), standard.searchsorted(strictest, "right"))
    passing = passing[tried].copy()
    chance = np.minimum(n_pairs + 1 - passing, n_pairs) * 2 * ndtr(-standard[tried])
    false_cost = chance * max(
        TUNING.false_edge_cost, sqrt(n_samples) / TUNING.false_edge_cost_root_n
    )
    cost = false_cost - (passing - chance) + TUNING.chance_margin * np.sqrt(false_cost)
    # If no count is significant in a Poisson test, the columns may all be independent. The tests
    # are slow, and the strictest threshold's alone is mostly enough.
    if (
        pdtrc(max(passing[-1], 1) - 1, chance[-1]) > TUNING.signal_level
        and pdtrc(np.maximum(passing, 1) - 1, chance).min() > TUNING.signal_level
    ):
        cost += np.where(chance > max(TUNING.null_false_edges, chance[-1]), passing + chance, 0.0)
    chance = np.minimum(chance, passing)
    return Thresholds(_BIN_EDGES[tried], passing, chance, cost - cost.min(), dispersion)


def _dispersion(absent: np.ndarray, count: int) -> float:
    """A lower bound on the standard deviation of the absent edges' z-scores, from their median.

    Heavy tails and dependent rows inflate all z-scores alike, as in genomic control.
    """
    if not count:
        return 1.0
    median = float(np.interp(count / 2, absent.cumsum() - absent, _BIN_EDGES))
    lower = median / _NORMAL_QUARTILE - _DISPERSION_MARGIN / sqrt(count) - TUNING.faint_dispersion
    return min(max(lower, 1.0), TUNING.max_dispersion)
