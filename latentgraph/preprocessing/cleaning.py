"""The E-step on one block: wild cells are removed, missing values filled in, and rows weighted."""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import inverse
from latentgraph.moments.sums import Sums, ratio
from latentgraph.preprocessing import robust
from latentgraph.preprocessing.missing import Reference
from latentgraph.preprocessing.robust import OutlierRule


@dataclass(frozen=True)
class CleanedBlock:
    """Rows that are ready to be summed, with the corrections that their sums will need."""

    rows: np.ndarray
    #: The factor by which cleaning multiplies each row's weight.
    factors: np.ndarray
    #: A mask of the variables' cells that were missing or wild, or None if none was.
    gaps: np.ndarray | None = None
    #: The mean conditional covariance of the filled values, which their scatter lacks.
    covariance: np.ndarray | None = None
    #: Kish's effective sample size of the weighted rows, over their true one.
    design_effect: float = 1.0
    #: The median squared distance of these rows, over that of Gaussian rows.
    distance_ratio: float = 1.0

    def corrected(self, sums: Sums) -> Sums:
        """Apply the design effect and the conditional covariance to sums of some of these rows."""
        sums = replace(sums, totals=sums.totals * [1, self.design_effect])
        if self.covariance is None:
            return sums
        squares = sums.squares + sums.weight * self.covariance.diagonal()[:, None]
        return replace(sums, scatter=sums.scatter + sums.weight * self.covariance, squares=squares)

    def filled(self, weights: np.ndarray) -> np.ndarray | None:
        """Return, for each pair of variables, the weight of the rows in which one was filled in."""
        if self.gaps is None:
            return None
        incomplete = self.gaps.any(axis=1)
        root = np.sqrt((weights * self.factors)[incomplete])[:, None]
        present = root * ~np.isnan(self.rows[incomplete, : self.gaps.shape[1]])
        observed = root * ~self.gaps[incomplete]
        return present.T @ present - observed.T @ observed


def clean(
    rows: np.ndarray,
    weights: np.ndarray,
    reference: Reference,
    rule: OutlierRule | None,
    p: int,
    *,
    calibrate: bool = False,
) -> CleanedBlock:
    """Take one E-step under the reference, with robust weights if there is a ``rule``.

    Cells that are wild within their own column must be NaN already. With ``calibrate``, distances
    are scaled by the block's own median, and not by the rule's.
    """
    block = _completed(rows, weights, reference, p)
    if rule is None:
        return block
    if rows.shape[1] > p and (wild := _wild_residuals(block, reference, rule, p)) is not None:
        block = _completed(robust.blanked(rows, wild), weights, reference, p)
    judged, usable = rule.judged(reference), weights > 0
    distances = reference.distances(block.rows, judged)
    n_observed = np.full(len(rows), len(judged))
    if block.gaps is not None:
        n_observed -= block.gaps[:, judged].sum(axis=1)
    own = robust.median_distance_ratio(distances[usable], n_observed[usable]) or rule.distance_ratio
    scaled = distances / (own if calibrate else rule.distance_ratio)
    factors = block.factors * robust.t_weights(scaled, n_observed)
    n_kish, n_given = (float(ratio(w.sum() ** 2, w @ w)) for w in (weights * factors, weights))
    n_effective = min(robust.effective_rows(weights * factors, distances, n_observed), n_given)
    design_effect = n_kish / n_effective if n_effective > 0 else 1.0
    return replace(block, factors=factors, design_effect=design_effect, distance_ratio=own)


def _completed(rows: np.ndarray, weights: np.ndarray, reference: Reference, p: int) -> CleanedBlock:
    """Fill each missing value with its conditional mean under the reference."""
    if not (gaps := np.isnan(rows)).any():
        return CleanedBlock(rows, np.ones(len(rows)))
    # A row without any variable gets no weight, since it would only repeat the reference.
    factors, some, filled = 1.0 - gaps[:, :p].all(axis=1), gaps.any(axis=1), rows.copy()
    filled[some], covariance = reference.complete(rows[some], (weights * factors)[some])
    return CleanedBlock(filled, factors, gaps[:, :p], ratio(covariance, weights @ factors))


def _wild_residuals(
    block: CleanedBlock, reference: Reference, rule: OutlierRule, p: int
) -> np.ndarray | None:
    """Return a mask of the cells whose residual given the regressors is wild, if any is."""
    covariance = inverse(reference.precision[:p, :p])
    standard = np.nan_to_num(reference.standardised(block.rows))
    scale = np.nan_to_num(reference.scale[:p])
    residuals = standard @ (reference.precision[:, :p] @ covariance * scale)
    if block.gaps is not None:
        residuals[block.gaps] = np.nan
    return rule.wild_cells(residuals, 0.0, np.sqrt(covariance.diagonal()) * scale)
