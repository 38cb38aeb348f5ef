"""What a model's sums say that a normal row is like, under the model's settings."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from latentgraph.moments.correlation import correlation
from latentgraph.monitoring.charts import WINDOW
from latentgraph.monitoring.neighbours import Neighbourhoods
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.missing import Reference, complete
from latentgraph.preprocessing.regression import pseudo_inverse

#: In standard deviations: a change in a column that has never changed, and the furthest of all.
_UNHEARD_OF, _FURTHEST = 30.0, 1e12


class _Regression(NamedTuple):
    #: Of the variables and their lags, given the other regressors.
    covariance: np.ndarray
    effects: np.ndarray
    #: Of those regressors' correlation matrix.
    inverse: np.ndarray
    rank: int


@dataclass(frozen=True)
class Baseline:
    """Covariates, trend and cycles are regressed out. Lags stay, as possible neighbours."""

    adjusted: Adjusted

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        adjusted, p = self.adjusted, self.adjusted.p
        counts = np.broadcast_to(adjusted.observed_rows, (p, p)).diagonal()
        counts, n = np.tile(counts, adjusted.summary.copies), adjusted.sums.n_effective
        return Neighbourhoods.of(np.zeros(len(counts)), self._regression.covariance, counts, n, p)

    def series(self, rows: np.ndarray) -> np.ndarray:
        """The standardised variables and lags of rows that have been through the steps.

        They are NaN in a row with a label, and so a column, that came after these sums.
        """
        adjusted, n_series = self.adjusted, self._n_series
        width = len(adjusted.deviations)
        rows = np.pad(rows, ((0, 0), (0, max(width - rows.shape[1], 0))))
        standard = adjusted.standardised(rows[:, :width]).clip(-_FURTHEST, _FURTHEST)
        series = standard[:, :n_series]
        if (fixed := adjusted.deviations[:n_series] == 0).any():
            moved = np.abs(series[:, fixed]) > 1e-9 * np.abs(adjusted.center[:n_series][fixed])
            series[:, fixed] = np.sign(series[:, fixed]) * moved * _UNHEARD_OF
        series[:, np.tile(adjusted.empty, adjusted.summary.copies)] = np.nan
        series[rows[:, width:].any(axis=1)] = np.nan
        if width == n_series:
            return series
        if np.isnan(standard[:, n_series:]).any():
            standard = complete(standard, self._joint_precision, np.zeros(len(rows))).rows
        regressors, fit = standard[:, n_series:], self._regression
        # The effects are less certain than usual for a rare label, or far along a trend, and their
        # error is the same in all rows of a window.
        distances = np.einsum("ij,ij->i", regressors @ fit.inverse, regressors)
        leverage = np.maximum(distances - fit.rank, 0) / adjusted.sums.n_effective
        return (series - regressors @ fit.effects) / np.sqrt(1 + WINDOW * leverage)[:, None]

    @property
    def _n_series(self) -> int:
        return self.adjusted.p * self.adjusted.summary.copies

    @cached_property
    def _regression(self) -> _Regression:
        """A copula's rows are scored as normal scores, so it goes by their own correlations."""
        adjusted, at = self.adjusted, self._n_series
        joint = correlation(adjusted.sums, about_zero=adjusted.assume_centered)
        varies = adjusted.deviations[at:] > 0
        inverse, rank = pseudo_inverse(joint[at:, at:] * np.outer(varies, varies))
        effects = inverse @ joint[at:, :at]
        left = joint[:at, :at] - joint[:at, at:] @ effects if rank else joint[:at, :at]
        return _Regression(left, effects, inverse, rank)

    @cached_property
    def _joint_precision(self) -> np.ndarray:
        adjusted, summary = self.adjusted, self.adjusted.summary
        return Reference.of(adjusted.sums, summary.filled, adjusted.p, summary.copies).precision
