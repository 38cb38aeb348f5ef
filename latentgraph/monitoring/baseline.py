"""The distribution of a normal row, as a model's sums and settings describe it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from latentgraph.moments.correlation import correlation
from latentgraph.monitoring.charts import WINDOW
from latentgraph.monitoring.neighbours import Neighbourhoods
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.regression import pseudo_inverse

#: The z-score for any change in a column that has always been constant. It raises an alarm.
CHANGED_CONSTANT_Z = 30.0
#: A constant column has changed if it is off by more than this share of its value.
ROUNDING = 1e-9
#: Larger z-scores are clipped, so that their powers cannot overflow.
_LARGEST_Z = 1e12


class _Regression(NamedTuple):
    """The least-squares fit of the variables and their lags on the other regressors."""

    residual_covariance: np.ndarray
    coefficients: np.ndarray
    #: The pseudo-inverse of the regressors' correlation matrix, and its rank.
    inverse: np.ndarray
    rank: int


@dataclass(frozen=True)
class Baseline:
    """Predicts each variable of a normal row from its neighbours.

    Covariates, trend and cycles are regressed out first. Lagged variables stay in, since they may
    be neighbours.
    """

    adjusted: Adjusted

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """Each variable's regression on its neighbours among the columns of ``series``."""
        adjusted, covariance = self.adjusted, self._regression.residual_covariance
        counts, n = (
            np.tile(adjusted.column_rows, adjusted.summary.copies),
            adjusted.sums.n_effective,
        )
        return Neighbourhoods.of(
            np.zeros(len(counts)),
            covariance,
            counts,
            n,
            adjusted.p,
            are_ratios=adjusted.log_ratios is not None,
        )

    def series(self, rows: np.ndarray) -> np.ndarray:
        """The standardised variables and lags of preprocessed rows, less the regressors' effects.

        A row is all NaN if it has a covariate label that these sums have never seen.
        """
        adjusted, n_series = self.adjusted, self.n_series
        width = len(adjusted.deviations)
        rows = np.pad(rows, ((0, 0), (0, max(width - rows.shape[1], 0))))
        standard = adjusted.standardised(rows[:, :width]).clip(-_LARGEST_Z, _LARGEST_Z)
        series = standard[:, :n_series]
        if (fixed := adjusted.deviations[:n_series] == 0).any():
            moved = np.abs(series[:, fixed]) > ROUNDING * np.abs(adjusted.center[:n_series][fixed])
            series[:, fixed] = np.sign(series[:, fixed]) * moved * CHANGED_CONSTANT_Z
        series[:, np.tile(adjusted.empty, adjusted.summary.copies)] = np.nan
        series[rows[:, width:].any(axis=1)] = np.nan
        if width == n_series:
            return series
        regressors, fit = adjusted.regressors(standard, n_series), self._regression
        # A row of high leverage, with a rare label or far along a trend, has a less certain fitted
        # value. That error is the same in all rows of a window, so it counts WINDOW times.
        distances = np.einsum("ij,ij->i", regressors @ fit.inverse, regressors)
        leverage = np.maximum(distances - fit.rank, 0) / adjusted.sums.n_effective
        return (series - regressors @ fit.coefficients) / np.sqrt(1 + WINDOW * leverage)[:, None]

    @property
    def n_series(self) -> int:
        """The number of columns that hold the variables and their lags."""
        return self.adjusted.p * self.adjusted.summary.copies

    @cached_property
    def _regression(self) -> _Regression:
        adjusted, at = self.adjusted, self.n_series
        # A copula's rows are scored as normal scores, so this needs the scores' own correlations
        # and not the latent ones.
        joint = correlation(adjusted.sums, about_zero=adjusted.assume_centered)
        varies = adjusted.deviations[at:] > 0
        inverse, rank = pseudo_inverse(joint[at:, at:] * np.outer(varies, varies))
        coefficients = inverse @ joint[at:, :at]
        residual = joint[:at, :at] - joint[:at, at:] @ coefficients if rank else joint[:at, :at]
        return _Regression(residual, coefficients, inverse, rank)
