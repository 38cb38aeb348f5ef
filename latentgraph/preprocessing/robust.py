"""``robust=True``: wild cells become missing values, and far rows lose weight.

A row at squared Mahalanobis distance d^2 has the weight ``(p + 2) / (d^2 + 2)``, that of a
multivariate t with two degrees of freedom (Kent and Tyler, 1991). With regressors, cells and
distances are those of what the regressors leave.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammaincinv, ndtri

from latentgraph._utils.schema import Schema
from latentgraph.preprocessing.missing import Reference
from latentgraph.preprocessing.ties import with_ties_restored

_FREEDOM = 2.0
#: Else rows that repeat one central value, as holidays do among returns, would take over.
_MOST_WEIGHT = 3.0
#: A cell is wild past this many standard deviations, if it is also this many times the median of
#: its row. In a row that is large throughout, no cell is to blame.
_FAR, _ABOVE_ROW = 5.0, 6.5
#: When this share of a block is wild in one column, it is a change of level and must be learned.
_LASTING, _LEAST_BLOCK = 0.3, 100
#: A value that fills half of the rows follows itself in a quarter of them. This leaves a margin.
_REPEATS = 0.15


@dataclass(frozen=True)
class Outliers:
    """How cells and rows are judged."""

    #: Zero, but for a column that has one value in most rows: the typical size of its other
    #: values, or inf if it has had none. Those are no outliers, so such a column has no part in
    #: a row's distance.
    floor: np.ndarray
    #: The median squared distance over that of Gaussian rows.
    level: float = 1.0

    def reviewed(self, rows: np.ndarray, usable: np.ndarray, *, forgets: bool) -> "Outliers":
        """With the tied columns judged anew, wherever these rows show variation.

        A model that ``forgets`` also looks for columns that have only now become tied.
        """
        suspects = self.floor > 0
        if forgets and len(values := rows[usable, : len(self.floor)]) >= _LEAST_BLOCK:
            suspects |= (values[1:] == values[:-1]).mean(axis=0) > _REPEATS
        if not len(tied := np.flatnonzero(suspects)):
            return self
        floor, found = self.floor.copy(), center_and_spread(rows[:, tied][usable])[2]
        floor[tied] = np.where(np.isfinite(found), found, floor[tied])
        return replace(self, floor=floor)

    def wild_cells(
        self,
        rows: np.ndarray,
        center: np.ndarray | float,
        spread: np.ndarray,
        lasting: float = _LASTING,
    ) -> np.ndarray | None:
        """Which cells are wild, if any. Columns past the variables are their lags."""
        p = len(self.floor)
        spread = np.maximum(spread, np.tile(self.floor, len(spread) // p))
        spread = np.where(spread > 0, spread, np.inf)
        wild = (rows > center + _FAR * spread) | (rows < center - _FAR * spread)
        if not wild.any():
            return None
        suspects = np.flatnonzero(wild.any(axis=1))
        sizes = np.abs(rows[suspects] - center) / spread
        judged = (self.floor == 0) & np.isfinite(spread[:p])
        if judged.any():
            wild[suspects] &= sizes > _ABOVE_ROW * medians(sizes[:, :p][:, judged].T)[:, None]
        wild &= wild[suspects].sum(axis=0) <= lasting * max(len(wild), _LEAST_BLOCK)
        return wild if wild[suspects].any() else None

    def first_weights(self, rows: np.ndarray, center: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Before any correlation is known."""
        judged = np.flatnonzero((self.floor == 0) & (spread[: len(self.floor)] > 0))
        sizes = ((rows[:, judged] - center[judged]) / spread[judged]).clip(-1e100, 1e100) ** 2
        return _weights(np.nansum(sizes, axis=1), (~np.isnan(sizes)).sum(axis=1))

    def judged(self, reference: Reference) -> np.ndarray:
        """The positions of the variables that count in a row's distance."""
        return np.flatnonzero((self.floor == 0) & (reference.scale[: len(self.floor)] > 0))

    def weights(self, distances: np.ndarray, freedom: np.ndarray | int) -> np.ndarray:
        """For squared distances over so many observed variables."""
        return _weights(distances / self.level, freedom)


OUTLIERS = Schema(Outliers, "floor", "level")


def _weights(distances: np.ndarray, freedom: np.ndarray | int) -> np.ndarray:
    return np.minimum((freedom + _FREEDOM) / (distances + _FREEDOM), _MOST_WEIGHT)


def medians(values: np.ndarray) -> np.ndarray:
    """Of each column, without its NaNs; NaN if that leaves nothing."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    return np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), axis=0).mean(
        axis=0
    )


def center_and_spread(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's median, its standard deviation by the MAD, and the ``floor`` of Outliers."""
    rows = with_ties_restored(rows)
    center = medians(rows)
    sizes = np.abs(rows - center)
    spread = medians(np.where(sizes > 0, sizes, np.nan)) / ndtri(0.75)
    return center, spread, np.where(medians(sizes) > 0, 0.0, np.nan_to_num(spread, nan=np.inf))


def level_of(distances: np.ndarray, freedom: np.ndarray) -> float | None:
    usable = (freedom > 0) & (distances > 0)
    typical = 2 * gammaincinv(np.arange(freedom.max(initial=0) + 1) / 2, 0.5)
    return float(np.median(distances[usable] / typical[freedom[usable]])) if usable.any() else None


def effective_rows(weights: np.ndarray, distances: np.ndarray, freedom: np.ndarray) -> float:
    """How many Gaussian rows would estimate a correlation as well as these weighted ones.

    This is the asymptotic variance of an M-estimator of scatter (Tyler, 1982).
    """
    influence, p = weights * distances, float(freedom.mean())
    if not (spread := (influence**2 * (freedom / (freedom + 2))).sum()) > 0:
        return np.inf
    slope = influence @ (_FREEDOM / (distances + _FREEDOM)) / influence.sum()
    return float((influence.sum() * (p + 2 * slope) / (p + 2)) ** 2 / spread)


@cache
def gaussian_shrinkage(freedom: int) -> float:
    """The share of their variance that the weights leave to Gaussian rows."""
    if not freedom:
        return 1.0
    distances = 2 * gammaincinv(freedom / 2, (np.arange(4000) + 0.5) / 4000)
    weights = _weights(distances, freedom)
    return float(weights @ distances / (weights.sum() * distances.mean()))
