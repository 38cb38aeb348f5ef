"""One block of rows, with its wild cells out, its missing values filled and its rows weighted."""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import inverse
from latentgraph.moments.sums import Sums, ratio
from latentgraph.preprocessing import robust
from latentgraph.preprocessing.missing import Reference
from latentgraph.preprocessing.robust import Outliers


@dataclass(frozen=True)
class Cleaned:
    rows: np.ndarray
    #: The factor by which robustness changes each row's weight.
    factors: np.ndarray
    #: Which of the variables' cells were missing or wild, if any was.
    gaps: np.ndarray | None = None
    #: What filling with means leaves out of the scatter, for each unit of weight.
    covariance: np.ndarray | None = None
    #: Kish's count of the weighted rows, over what they are really good for.
    inflation: float = 1.0
    #: The level of Outliers that these rows' distances show.
    level: float = 1.0

    def amend(self, sums: Sums) -> Sums:
        """Correct the sums of these rows, or of a fold of them."""
        sums = replace(sums, totals=sums.totals * [1, self.inflation])
        if self.covariance is None:
            return sums
        squares = sums.squares + sums.weight * self.covariance.diagonal()[:, None]
        return replace(sums, scatter=sums.scatter + sums.weight * self.covariance, squares=squares)

    def filled(self, weights: np.ndarray) -> np.ndarray | None:
        """For each pair of variables, the weight of the rows in which a filled value stands."""
        if self.gaps is None:
            return None
        partial = self.gaps.any(axis=1)
        root = np.sqrt((weights * self.factors)[partial])[:, None]
        present = root * ~np.isnan(self.rows[partial, : self.gaps.shape[1]])
        observed = root * ~self.gaps[partial]
        return present.T @ present - observed.T @ observed


def clean(
    rows: np.ndarray,
    weights: np.ndarray,
    reference: Reference,
    outliers: Outliers | None,
    p: int,
    *,
    calibrate: bool = False,
) -> Cleaned:
    """One E-step. Cells that are wild in their own column must be NaN already.

    With ``calibrate``, distances are measured against their own median.
    """
    cleaned = _completed(rows, weights, reference, p)
    if outliers is None:
        return cleaned
    if rows.shape[1] > p and (wild := _wild_residuals(cleaned, reference, outliers)) is not None:
        rows = rows.copy()
        rows[:, :p][wild] = np.nan
        cleaned = _completed(rows, weights, reference, p)
    judged = outliers.judged(reference)
    distances = reference.distances(cleaned.rows, judged)
    freedom = np.full(len(rows), len(judged))
    if cleaned.gaps is not None:
        freedom -= cleaned.gaps[:, judged].sum(axis=1)
    level = robust.level_of(distances[weights > 0], freedom[weights > 0])
    if calibrate and level is not None:
        outliers = replace(outliers, level=level)
    factors = cleaned.factors * outliers.weights(distances, freedom)
    final = weights * factors
    kish, most = (float(ratio(w.sum() ** 2, w @ w)) for w in (final, weights))
    good_for = min(robust.effective_rows(final, distances, freedom), most)
    inflation = float(kish / good_for) if good_for > 0 else 1.0
    return replace(cleaned, factors=factors, inflation=inflation, level=level or outliers.level)


def _completed(rows: np.ndarray, weights: np.ndarray, reference: Reference, p: int) -> Cleaned:
    gaps = np.isnan(rows)
    if not gaps.any():
        return Cleaned(rows, np.ones(len(rows)))
    # A row without any variable would only repeat what the reference says.
    factors, partial, filled = 1.0 - gaps[:, :p].all(axis=1), gaps.any(axis=1), rows.copy()
    filled[partial], covariance, _ = reference.complete(rows[partial], (weights * factors)[partial])
    return Cleaned(filled, factors, gaps[:, :p], ratio(covariance, weights @ factors))


def _wild_residuals(
    cleaned: Cleaned, reference: Reference, outliers: Outliers
) -> np.ndarray | None:
    p = len(outliers.floor)
    covariance = inverse(reference.precision[:p, :p])
    standard = np.nan_to_num(reference.standardised(cleaned.rows))
    scale = np.nan_to_num(reference.scale[:p])
    residuals = standard @ (reference.precision[:, :p] @ covariance * scale)
    if cleaned.gaps is not None:
        residuals[cleaned.gaps] = np.nan
    return outliers.wild_cells(residuals, 0.0, np.sqrt(covariance.diagonal()) * scale)
