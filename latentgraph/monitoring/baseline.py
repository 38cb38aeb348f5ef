"""What a model's sums say that a normal row is like, under the model's settings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentgraph.moments.correlation import correlation
from latentgraph.monitoring.charts import WINDOW
from latentgraph.monitoring.neighbours import Neighbourhoods
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.missing import Reference, complete
from latentgraph.preprocessing.regression import pseudo_inverse

#: In standard deviations: a change in a column that has never changed, and the furthest of all.
_UNHEARD_OF, _FURTHEST = 30.0, 1e12


@dataclass(frozen=True)
class Baseline:
    """Covariates, trend and cycles are regressed out. Lags stay, as possible neighbours."""

    adjusted: Adjusted

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        adjusted, p = self.adjusted, self.adjusted.p
        counts = np.broadcast_to(adjusted.observed_rows, (p, p)).diagonal()
        counts, n = np.tile(counts, adjusted.summary.copies), adjusted.sums.n_effective
        return Neighbourhoods.of(np.zeros(len(counts)), self._regression[0], counts, n, p)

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
        regressors, (_, effects, inverse) = standard[:, n_series:], self._regression
        # The effects are uncertain for a rare label, or far along a trend, and their error is the
        # same in all rows of a window.
        leverage = (
            np.einsum("ij,ij->i", regressors @ inverse, regressors) / adjusted.sums.n_effective
        )
        return (series - regressors @ effects) / np.sqrt(1 + WINDOW * leverage)[:, None]

    @property
    def _n_series(self) -> int:
        return self.adjusted.p * self.adjusted.summary.copies

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance of the series given the other regressors; and those regressors' effects
        and inverse correlation matrix.

        A copula's rows are scored as normal scores, so their own correlations are the ones to use.
        """
        adjusted, at = self.adjusted, self._n_series
        joint = correlation(adjusted.sums, about_zero=adjusted.assume_centered)
        if len(joint) == at:
            return joint, np.empty((0, at)), np.empty((0, 0))
        varies = adjusted.deviations[at:] > 0
        inverse = pseudo_inverse(joint[at:, at:] * np.outer(varies, varies))[0]
        effects = inverse @ joint[at:, :at]
        return joint[:at, :at] - joint[:at, at:] @ effects, effects, inverse

    @cached_property
    def _joint_precision(self) -> np.ndarray:
        adjusted, summary = self.adjusted, self.adjusted.summary
        return Reference.of(adjusted.sums, summary.filled, adjusted.p, summary.copies).precision
