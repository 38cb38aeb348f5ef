"""The variables' correlations after all adjustments, and the effective sample size of each pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentgraph.moments.autocovariance import independent_share
from latentgraph.moments.correlation import (
    FEWEST_SHARED_ROWS,
    FORGOTTEN,
    autocorrelation,
    correlation,
    deviations,
    made_semidefinite,
    pair_rows,
)
from latentgraph.moments.sums import Sums, ratio
from latentgraph.preprocessing.copula import latent_correlation
from latentgraph.preprocessing.hidden_level import HiddenLevel
from latentgraph.preprocessing.log_ratios import LogRatios
from latentgraph.preprocessing.missing import Reference, complete
from latentgraph.preprocessing.regression import ROUNDING, Regression, regress
from latentgraph.preprocessing.robust import gaussian_shrinkage
from latentgraph.preprocessing.summary import Summary

#: Covariates make the latent variable behind a rating a mixture, which the copula takes for normal.
#: The bias of a correlation is about this constant, times the share of the variance that the
#: covariates explain, times the square root of the rounding noise.
_MIXTURE_BIAS = 0.15
#: Autocovariances are used if they cover more than half of the rows, or more than this many.
_AMPLE_AUTOCOVARIANCE_ROWS = 1000
#: No correction takes a pair's effective sample size below the fewest rows of a correlation.
_FEWEST_EFFECTIVE_ROWS = 3
#: Under EM, a pair is credited with the overlap that independent gaps would give, but with at most
#: this multiple of its actual overlap.
_CHANCE_OVERLAP = 1.25


@dataclass(frozen=True)
class Adjusted:
    """The statistics of the variables, with the copula applied and the regressors taken out.

    ``sums`` are those of all rows, or of some folds. Their first p columns are the variables. Any
    lags come next, and then the other regressors.
    """

    summary: Summary
    sums: Sums
    assume_centered: bool = False
    time_series: bool = False
    #: The positions of regressors that are to be ignored.
    unused: Sequence[int] = ()
    #: With ``prepare="clr"``, the step that made the rows.
    log_ratios: LogRatios | None = None

    @property
    def p(self) -> int:
        """The number of variables."""
        return self.summary.p

    def correlation(self) -> np.ndarray:
        """The variables' correlations given the regressors. A constant one is uncorrelated."""
        if self.regression is None and self.log_ratios is None:
            return self._joint_correlation(self.sums)
        unit = ratio(self.varies, self.residual_deviation)
        matrix = np.clip(self._with_level(self._residual_covariance) * np.outer(unit, unit), -1, 1)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    @cached_property
    def _residual_covariance(self) -> np.ndarray:
        """The covariance of the standardised variables, given any regressors."""
        fit = self.regression
        return self._joint_correlation(self.sums) if fit is None else fit.covariance

    @cached_property
    def _level(self) -> HiddenLevel:
        """The estimate of the common level that the log-ratios lack."""
        assert self.log_ratios is not None
        direction = ratio(self.log_ratios.nonzero_shares * self.varies, self.units[1])
        return HiddenLevel.of(self._residual_covariance, direction, self.sums.n_effective)

    def _with_level(self, covariance: np.ndarray) -> np.ndarray:
        """Turn a covariance of log-ratios into that of log amounts. Leave any other as it is."""
        return covariance if self.log_ratios is None else self._level.completed(covariance)

    def _joint_correlation(self, sums: Sums) -> np.ndarray:
        """The correlations of variables and regressors alike; with a copula, the latent ones."""
        matrix = correlation(sums, about_zero=self.assume_centered)
        if (shapes := self.summary.hermite_series) is None:
            return matrix
        counts = np.broadcast_to(pair_rows(sums), matrix.shape)
        return made_semidefinite(
            latent_correlation(matrix, shapes, self.summary.copies, counts), counts
        )

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of every column of the sums, and zero for an unused one."""
        found = deviations(self.sums, about_zero=self.assume_centered)
        found[list(self.unused)] = 0
        return found

    @cached_property
    def center(self) -> np.ndarray:
        """The mean of every column of the sums, or zero if that is assumed or unknown."""
        seen = self.sums.own(self.sums.weight) > 0
        return np.where(seen & (not self.assume_centered), self.sums.own(self.sums.mean), 0.0)

    @cached_property
    def regression(self) -> Regression | None:
        """The regression of the variables on the regressors, if there are any."""
        if len(self.deviations) == self.p:
            return None
        n, lags = self.sums.n_effective, self.summary.settings.lags
        return regress(self._joint_correlation(self.sums), self.deviations > 0, self.p, lags, n)

    @cached_property
    def residual_deviation(self) -> np.ndarray:
        """Each variable's residual standard deviation, as a share of that before regression."""
        if self.regression is None and self.log_ratios is None:
            return np.ones(self.p)
        variance = self._with_level(self._residual_covariance).diagonal()
        return np.sqrt(variance * (variance > 10 * ROUNDING))

    @cached_property
    def varies(self) -> np.ndarray:
        """Which variables have any variance left after regression, and so can have edges."""
        left = 1.0 if self.regression is None else self.regression.covariance.diagonal()
        return (self.deviations[: self.p] > 0) & (left > 10 * ROUNDING) & ~self.empty

    @cached_property
    def empty(self) -> np.ndarray:
        """Which variables have had no value, or none that is still remembered."""
        return self.column_rows < FORGOTTEN

    @cached_property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variable's mean and standard deviation in the data's units, before regression."""
        mean, deviation = self.center[: self.p], self.deviations[: self.p]
        if (margins := self.summary.margins) is None:
            return mean, deviation
        # EM may have moved the scores' mean from that of the values that were seen.
        (raw_mean, raw_deviation), seen = margins.of_values(), margins.of_scores()
        return raw_mean + raw_deviation * ratio(mean - seen[0], seen[1]), raw_deviation

    @cached_property
    def scale(self) -> np.ndarray:
        """Each variable's residual standard deviation in the data's units, or 1 if it has none."""
        scale = self.units[1] * self.residual_deviation / np.sqrt(self._robust_shrinkage)
        return np.where(self.varies & (scale > 0), scale, 1.0)

    @property
    def _robust_shrinkage(self) -> float:
        """The factor by which robust weights shrink the variance of Gaussian rows."""
        outliers, reference = self.summary.outliers, self.summary.reference
        return (
            gaussian_shrinkage(len(outliers.judged(reference))) if outliers and reference else 1.0
        )

    @cached_property
    def observed_rows(self) -> np.ndarray:
        """The effective number of rows in which each pair was observed: (1, 1) if all were."""
        weight, filled = self.sums.weight[: self.p, : self.p], self.summary.filled
        if filled is not None:
            share = ratio(self.sums.totals[0], self.summary.moments._sums.totals[0])
            weight = np.maximum(weight - share * filled, 0)
        return weight * self.sums.rows_per_weight

    @property
    def column_rows(self) -> np.ndarray:
        """The effective number of rows in which each variable was observed."""
        return np.broadcast_to(self.observed_rows, (self.p, self.p)).diagonal()

    @cached_property
    def unseen(self) -> np.ndarray:
        """Which pairs were observed together too rarely to have a correlation."""
        unseen = (self.observed_rows.size > 1) & (self.observed_rows < FEWEST_SHARED_ROWS)
        np.fill_diagonal(unseen, False)
        return unseen

    @property
    def _autocovariance_rows(self) -> float:
        """The effective number of rows that the autocovariances cover."""
        moments = self.summary.moments
        lagged = moments._lagged
        return 0 if lagged is None else lagged.products[2, 0].max() * moments._sums.rows_per_weight

    @property
    def knows_only_lag_1(self) -> bool:
        """Whether the autocovariances were kept for too few of the rows to be used."""
        enough = min(self.summary.moments._sums.n_effective / 2, _AMPLE_AUTOCOVARIANCE_ROWS)
        return bool(self._autocovariance_rows <= enough)

    @cached_property
    def autocorrelations(self) -> np.ndarray:
        """The variables' autocorrelations from lag 1 on: (lags, p)."""
        moments = self.summary.moments
        if moments._lagged is None or self.knows_only_lag_1:
            return autocorrelation(moments._sums)[None, : self.p]
        return moments._lagged.autocorrelations(self._autocovariance_rows)

    @cached_property
    def noise(self) -> np.ndarray:
        """For each column of the sums, the noise-to-signal ratio that its coarse levels cause."""
        noise = np.zeros(len(self.deviations))
        if (shapes := self.summary.hermite_series) is not None:
            own = np.tile(1 / shapes.reliability - 1, self.summary.copies)
            noise[: len(own)] = own
        return noise

    @property
    def copula_bias(self) -> np.ndarray:
        """How far off each variable's latent correlations may be, however many rows there are."""
        fit = self.regression
        explained = 0 if fit is None else 1 - fit.adjusted.diagonal()[: self.p]
        return _MIXTURE_BIAS * explained * np.sqrt(self.noise[: self.p])

    def counts(self) -> np.ndarray:
        """Each pair's effective sample size, in complete and independent Gaussian rows.

        The observed rows are discounted in turn for values that EM filled in, the degrees of
        freedom of the regression, autocorrelation, unequal depths, and coarse levels. The shape is
        (1, 1) if all pairs are alike.
        """
        observed = self.observed_rows
        counts = observed if self.summary.filled is None else self._counts_under_em()
        if self.regression is not None:
            degrees_of_freedom = self.regression.degrees_of_freedom
            share = 1 - np.add.outer(degrees_of_freedom, degrees_of_freedom) / 2 / max(
                counts.max(), 1
            )
            counts = counts * (share if np.ptp(degrees_of_freedom) else share[0, 0])
        if self.time_series:
            counts = counts * independent_share(self.autocorrelations)
        if self.log_ratios is not None:
            counts = counts / self.log_ratios.variance_inflation()
        if self.noise.any():
            # Independent noise attenuates a correlation by the two columns' reliabilities.
            noise = self.noise
            if self.regression is not None:
                noise = ratio(noise @ self.regression.contrasts**2, self.residual_deviation**2)
            reliable = 1 / (1 + noise)
            counts = counts * (np.outer(reliable, reliable) + np.diag(reliable - reliable**2))
            # The squared bias adds to the sampling variance, 1 / counts.
            counts = counts / (1 + counts * np.add.outer(self.copula_bias**2, self.copula_bias**2))
        counts = np.maximum(counts, np.minimum(observed, _FEWEST_EFFECTIVE_ROWS))
        return np.where(self.unseen, 0.0, counts) if self.unseen.any() else counts

    def _counts_under_em(self) -> np.ndarray:
        """Each pair's effective sample size when EM has filled in the missing values.

        Selection takes a pair's count below the mean of its two diagonal counts for a sign of
        pairwise deletion, whose errors grow under conditioning. EM has no such errors, so the
        diagonal gets the count of a pair of two such columns. Instead, each column is discounted
        for how often its neighbours in the graph are missing.
        """
        observed, reference = self.observed_rows, self.summary.reference
        assert reference is not None
        shares = ratio(observed.diagonal(), self.sums.n_effective)
        by_chance = self.sums.n_effective * np.outer(shares, shares)
        counts = np.maximum(observed, np.minimum(by_chance, _CHANCE_OVERLAP * observed))
        np.fill_diagonal(counts, by_chance.diagonal())
        precision = reference.precision[: self.p, : self.p]
        diagonal = precision.diagonal()
        squared_partials = precision**2 / np.outer(diagonal, diagonal) - np.eye(self.p)
        # A missing neighbour costs twice: it adds noise to a column's residual, and it is itself
        # imputed from that column.
        kept = 1 / (1 + 2 * squared_partials @ (1 - shares))
        return counts * np.outer(kept, kept)

    def typical_count(self, counts: np.ndarray) -> float:
        """The median of ``counts`` over the pairs that can have an edge."""
        typical = counts.ravel()
        if counts.size > 1:
            typical = counts[np.triu(np.outer(self.varies, self.varies) & (counts > 0), 1)]
        return max(float(np.median(typical) if typical.size else counts.max()), 1.0)

    def held_out_moments(self, held_out: Sums) -> np.ndarray:
        """The second moments of held-out rows, centred, scaled and regressed as these rows are."""
        spread = deviations(held_out, about_zero=self.assume_centered)
        moments = self._joint_correlation(held_out) * np.outer(spread, spread)
        if not self.assume_centered:
            seen = (held_out.own(held_out.weight) > 0) & (self.sums.own(self.sums.weight) > 0)
            shift = seen * (held_out.own(held_out.mean) - self.center)
            moments += np.outer(shift, shift)
        # A column that is constant here has no scale, and no edge to judge.
        moments = ratio(moments, np.outer(self.deviations, self.deviations))
        if self.regression is not None:
            moments = self.regression.contrasts.T @ moments @ self.regression.contrasts
        deviation = self.residual_deviation
        return ratio(self._with_level(moments), np.outer(deviation, deviation))

    def standardised(self, rows: np.ndarray) -> np.ndarray:
        """The z-scores of preprocessed rows in every column, after any normal scores."""
        if (scores := self.summary.scores) is not None:
            rows = scores.apply(rows, self.summary.copies)
        return (rows - self.center) / np.where(self.deviations > 0, self.deviations, 1.0)

    def regressors(self, standard: np.ndarray, start: int) -> np.ndarray:
        """Standardised rows from column ``start`` on, with conditional means for missing values."""
        if np.isnan(standard[:, start:]).any():
            standard = complete(standard, self._joint_precision, np.zeros(len(standard))).rows
        return standard[:, start:]

    @cached_property
    def _joint_precision(self) -> np.ndarray:
        """The shrunk inverse correlation matrix of variables and regressors together."""
        return Reference.of(self.sums, self.summary.filled, self.p, self.summary.copies).precision

    def fitted_values(self, standard: np.ndarray) -> np.ndarray:
        """What the regressors of standardised rows predict for their variables."""
        if self.regression is None:
            return np.zeros(standard.shape)
        return -self.regressors(standard, self.p) @ self.regression.contrasts[self.p :]

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """The variables of preprocessed rows as the Gaussian model sees them, in the data's units.

        Any copula is applied, and the regressors' effects are taken out. The mean stays in.
        """
        location, deviation = self.units
        if self.regression is None and self.summary.scores is None:
            return rows
        standard = self.standardised(rows)
        unit = np.where(self.deviations[: self.p] > 0, deviation, 1.0)
        return location + unit * (standard[:, : self.p] - self.fitted_values(standard))
