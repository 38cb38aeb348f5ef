"""Where to cut the pairs' z-scores: at the least estimated cost in wrong edges.

Chance alone carries a known number of absent edges past any threshold, and the rest of those that
pass are real. So the threshold falls as long as real edges arrive faster than chance ones: it is
strict when the edges are clear, and lenient when many are faint.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from latentgraph.selection.tuning import TUNING
from latentgraph.selection.z_scores import BIN_WIDTH, N_BINS

_EDGES = BIN_WIDTH * np.arange(N_BINS)


@dataclass(frozen=True)
class Thresholds:
    """The thresholds that were compared, loosest first."""

    z: np.ndarray
    n_edges: np.ndarray
    #: How many of the edges chance would give.
    chance_edges: np.ndarray
    #: The estimated cost of false and missed edges, above the least.
    cost: np.ndarray
    #: How much wider than a standard normal the absent edges' z-scores are.
    dispersion: float

    @property
    def best(self) -> int:
        return int(np.argmin(self.cost))

    def chance_among(self, n_edges: int) -> float:
        """How many are due to chance, if a fit keeps ``n_edges`` of the best threshold's pairs."""
        kept = min(n_edges / max(self.n_edges[self.best], 1), 1)
        return float(kept * self.chance_edges[self.best])


def compare_thresholds(histograms: np.ndarray, n_samples: float) -> Thresholds:
    """Judge each threshold, from the z-scores of the pairs without an edge and with one."""
    passing = histograms.sum(axis=0)[::-1].cumsum()[::-1]
    n_pairs, log_n = max(passing[0], 1), np.log(max(n_samples, 1))
    dispersion = _dispersion(histograms[0])
    standard = _EDGES / dispersion
    # From nearly as loose as the BIC, to where chance gives a small fraction of one edge.
    loosest = np.sqrt(max(TUNING.loosest_square, TUNING.loosest_share * log_n))
    # The tail of wide z-scores cannot be counted on, so go over to the extended BIC's threshold.
    extended = np.sqrt((log_n + 2 * np.log(n_pairs / max(histograms[1].sum(), 1))) / dispersion)
    loosest += min((dispersion - 1) / TUNING.suspect_dispersion, 1) * max(extended - loosest, 0)
    strictest = max(np.sqrt(2 * np.log(n_pairs) + log_n / 2), loosest + 0.5)
    tried = (standard >= loosest) & (standard <= strictest)
    passing = passing[tried]
    chance = np.minimum(n_pairs - passing + 1, n_pairs) * 2 * ndtr(-standard[tried])
    # A missed edge costs 1, and a false one this much.
    price = max(TUNING.least_price, np.sqrt(n_samples) / TUNING.price_root_rows)
    cost = price * chance - (passing - chance) + TUNING.chance_margin * np.sqrt(price * chance)
    if pdtrc(np.maximum(passing, 1) - 1, chance).min() > TUNING.signal_level:
        cost += np.where(chance > max(TUNING.few_edges, chance[-1]), passing + chance, 0.0)
    chance = np.minimum(chance, passing)
    return Thresholds(_EDGES[tried], passing.astype(int), chance, cost - cost.min(), dispersion)


def _dispersion(absent: np.ndarray) -> float:
    """Heavy tails and dependent rows widen all z-scores alike, which their median shows."""
    below = np.concatenate([[0], absent[:-1].cumsum()])
    count = absent.sum()
    if not count:
        return 1.0
    estimate = np.interp(count / 2, below, _EDGES) / ndtri(0.75)
    # Less three standard errors, and a little for the faint edges among these pairs.
    return float(
        np.clip(
            estimate - 3.5 / np.sqrt(count) - TUNING.faint_dispersion, 1, TUNING.most_dispersion
        )
    )
