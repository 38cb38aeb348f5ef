"""``robust=True``: outlying ("wild") cells become missing values, and far rows lose weight.

A row at squared Mahalanobis distance d^2 has the weight ``(p + 2) / (d^2 + 2)``, that of a
multivariate t with two degrees of freedom (Kent and Tyler, 1991). With regressors, cells and
distances are those of the residuals.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammaincinv, ndtri

from latentgraph._utils.schema import Schema
from latentgraph.preprocessing.missing import Reference
from latentgraph.preprocessing.ties import with_ties_restored

_T_DEGREES = 2.0
#: Without a cap, rows that repeat one central value, as holidays do among returns, would take over.
_MOST_WEIGHT = 3.0
#: A cell is wild past this many standard deviations, if it is also this many times the median size
#: in its row. In a row that is large throughout, no single cell is to blame.
_WILD_DEVIATIONS, _TIMES_ROW_MEDIAN = 5.0, 6.5
#: If more than this share of a block is wild in one column, its level has changed, which must be
#: learned.
_LASTING_SHARE = 0.3
#: Fewer rows than this are too few to show a lasting change in a column.
_FEWEST_ROWS = 100
#: A value that fills half of the rows follows itself in a quarter of them. This leaves a margin.
_REPEAT_SHARE = 0.15


@dataclass(frozen=True)
class OutlierRule:
    """What a robust fit knows, besides its `Reference`, to judge cells and rows.

    A column is called tied if it has one value in most rows, as rainfall does. Its other values
    are no outliers, so it has no part in a row's distance.
    """

    #: Zero for an ordinary column. For a tied one, the robust standard deviation of its other
    #: values, or inf if it has had none.
    tied_spread: np.ndarray
    #: The median squared distance of the rows, over that of Gaussian rows.
    distance_ratio: float = 1.0

    @property
    def has_ties(self) -> bool:
        return bool(self.tied_spread.any())

    def with_ties_of(self, rows: np.ndarray, usable: np.ndarray, *, forgets: bool) -> "OutlierRule":
        """Judge the tied columns anew on the ``usable`` rows, wherever those show variation.

        A model that ``forgets`` also looks for columns that have only now become tied.
        """
        spread, suspects = self.tied_spread.copy(), self.tied_spread > 0
        if forgets and len(values := rows[usable, : len(spread)]) >= _FEWEST_ROWS:
            suspects |= (values[1:] == values[:-1]).mean(axis=0) > _REPEAT_SHARE
        if len(tied := np.flatnonzero(suspects)):
            found = center_and_spread(rows[:, tied][usable])[2]
            spread[tied] = np.where(np.isfinite(found), found, spread[tied])
        return replace(self, tied_spread=spread)

    def rescaled(self, slope: np.ndarray) -> "OutlierRule":
        """Return the rule for columns that have been multiplied by ``slope``."""
        return replace(self, tied_spread=slope * self.tied_spread)

    def wild_cells(
        self,
        rows: np.ndarray,
        center: np.ndarray | float,
        spread: np.ndarray,
        lasting: float = _LASTING_SHARE,
    ) -> np.ndarray | None:
        """Return a mask of the wild cells, or None if there is none.

        Columns past the variables are their lags. A column in which more than the share ``lasting``
        of the cells would be wild has none.
        """
        p = len(self.tied_spread)
        spread = np.maximum(spread, np.tile(self.tied_spread, len(spread) // p))
        spread = np.where(spread > 0, spread, np.inf)
        limit = _WILD_DEVIATIONS * spread
        if not (wild := (rows > center + limit) | (rows < center - limit)).any():
            return None
        suspects = np.flatnonzero(wild.any(axis=1))
        sizes = np.abs(rows[suspects] - center) / spread
        if len(judged := np.flatnonzero((self.tied_spread == 0) & np.isfinite(spread[:p]))):
            wild[suspects] &= sizes > _TIMES_ROW_MEDIAN * medians(sizes[:, judged].T)[:, None]
        wild &= wild[suspects].sum(axis=0) <= lasting * max(len(wild), _FEWEST_ROWS)
        return wild if wild[suspects].any() else None

    def initial_weights(
        self, rows: np.ndarray, center: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """Return the rows' weights as if the columns were uncorrelated, to start the iteration."""
        judged = np.flatnonzero((self.tied_spread == 0) & (spread[: len(self.tied_spread)] > 0))
        standard = (rows[:, judged] - center[judged]) / spread[judged]
        squares = standard.clip(-1e100, 1e100) ** 2  # clipped, so that their sum cannot overflow
        return t_weights(np.nansum(squares, axis=1), (~np.isnan(squares)).sum(axis=1))

    def judged(self, reference: Reference) -> np.ndarray:
        """Return the positions of the variables that count in a row's distance."""
        varies = reference.scale[: len(self.tied_spread)] > 0
        return np.flatnonzero((self.tied_spread == 0) & varies)


OUTLIER_RULE = Schema(OutlierRule, floor="tied_spread", level="distance_ratio")


def t_weights(distances: np.ndarray, n_observed: np.ndarray | int) -> np.ndarray:
    """Return the weights of rows at these squared distances, over ``n_observed`` variables each."""
    return np.minimum((n_observed + _T_DEGREES) / (distances + _T_DEGREES), _MOST_WEIGHT)


def blanked(rows: np.ndarray, wild: np.ndarray | None) -> np.ndarray:
    """Return the rows with NaN in the ``wild`` cells, a mask of their first columns."""
    if wild is not None:
        rows = rows.copy()
        rows[:, : wild.shape[1]][wild] = np.nan
    return rows


def medians(values: np.ndarray) -> np.ndarray:
    """Return each column's median without its NaNs, faster than ``np.nanmedian`` and silently."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    count = (~np.isnan(values)).sum(axis=0)
    middle = np.array([(count - 1) // 2, count // 2])
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0).mean(axis=0)


def center_and_spread(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's median, its robust standard deviation, and its ``tied_spread``.

    The standard deviation comes from the median absolute deviation of the values off the median.
    """
    rows = with_ties_restored(rows)
    center = medians(rows)
    sizes = np.abs(rows - center)
    spread = medians(np.where(sizes > 0, sizes, np.nan)) / ndtri(0.75)
    return center, spread, np.where(medians(sizes) > 0, 0.0, np.nan_to_num(spread, nan=np.inf))


def median_distance_ratio(distances: np.ndarray, n_observed: np.ndarray) -> float | None:
    """Return the median ratio of squared distances to their chi-squared medians, if any has one."""
    if not (usable := (n_observed > 0) & (distances > 0)).any():
        return None
    chi2_medians = 2 * gammaincinv(np.arange(n_observed.max() + 1) / 2, 0.5)
    return float(np.median(distances[usable] / chi2_medians[n_observed[usable]]))


def effective_rows(weights: np.ndarray, distances: np.ndarray, n_observed: np.ndarray) -> float:
    """Count the Gaussian rows that would estimate a correlation as well as these weighted ones.

    This follows from the asymptotic variance of an M-estimator of scatter (Tyler, 1982).
    """
    influence, p = weights * distances, float(n_observed.mean())
    if not (variance := (influence**2 * (n_observed / (n_observed + 2))).sum()) > 0:
        return np.inf
    slope = influence @ (_T_DEGREES / (distances + _T_DEGREES)) / influence.sum()
    return float((influence.sum() * (p + 2 * slope) / (p + 2)) ** 2 / variance)


@cache
def gaussian_shrinkage(p: int) -> float:
    """Return the share of their variance that the weights leave to Gaussian rows of p variables."""
    if not p:
        return 1.0
    distances = 2 * gammaincinv(p / 2, (np.arange(4000) + 0.5) / 4000)  # chi-squared quantiles
    weights = t_weights(distances, p)
    return float(weights @ distances / (weights.sum() * distances.mean()))
