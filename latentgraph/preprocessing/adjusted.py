"""From a summary to the variables' correlations, and to the effective sample size of each pair."""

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
    pair_rows,
    repaired,
)
from latentgraph.moments.sums import Sums, ratio
from latentgraph.preprocessing.copula import latent_correlation
from latentgraph.preprocessing.missing import Reference, complete
from latentgraph.preprocessing.regression import ROUNDING, Regression, regress
from latentgraph.preprocessing.robust import gaussian_shrinkage
from latentgraph.preprocessing.summary import Summary

#: Covariates make the latent variable behind a rating a mixture, which the copula takes for normal.
#: The error in a correlation is about this, times the share that they explain and the root of the
#: rounding noise. No number of rows removes it, so it caps the effective sample size.
_MIXTURE_BIAS = 0.15


@dataclass(frozen=True)
class Adjusted:
    """The variables after every adjustment, by the sums of all rows or of some folds."""

    summary: Summary
    sums: Sums
    assume_centered: bool = False
    time_series: bool = False
    #: Regressors to pass over.
    unused: Sequence[int] = ()

    @property
    def p(self) -> int:
        return self.summary.p

    def correlation(self) -> np.ndarray:
        """Positive semidefinite. A column that does not vary is a row of the identity."""
        if self.regression is None:
            return self.joint_correlation(self.sums)
        unit = ratio(self.varies, self.residual_deviation)
        matrix = np.clip(self.regression.covariance * np.outer(unit, unit), -1, 1)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def joint_correlation(self, sums: Sums) -> np.ndarray:
        """That of the variables and the regressors, in these or other sums."""
        matrix = correlation(sums, about_zero=self.assume_centered)
        if (shapes := self.summary.shapes) is None:
            return matrix
        counts = np.broadcast_to(pair_rows(sums), matrix.shape)
        return repaired(latent_correlation(matrix, shapes, self.summary.copies, counts), counts)

    @cached_property
    def deviations(self) -> np.ndarray:
        """Of every column of the sums."""
        found = deviations(self.sums, about_zero=self.assume_centered)
        found[list(self.unused)] = 0
        return found

    @cached_property
    def center(self) -> np.ndarray:
        """Likewise."""
        seen = self.sums.own(self.sums.weight) > 0
        return np.where(seen & (not self.assume_centered), self.sums.own(self.sums.mean), 0.0)

    @cached_property
    def regression(self) -> Regression | None:
        if len(self.deviations) == self.p:
            return None
        n, lags = self.sums.n_effective, self.summary.settings.lags
        return regress(self.joint_correlation(self.sums), self.deviations > 0, self.p, lags, n)

    @cached_property
    def residual_deviation(self) -> np.ndarray:
        """As a share of each variable's own."""
        if self.regression is None:
            return np.ones(self.p)
        variance = self.regression.covariance.diagonal()
        return np.sqrt(variance * (variance > 10 * ROUNDING))

    @cached_property
    def varies(self) -> np.ndarray:
        return (self.deviations[: self.p] * self.residual_deviation > 0) & ~self.empty

    @cached_property
    def empty(self) -> np.ndarray:
        """The variables that have had no value, or none that is still remembered."""
        return np.broadcast_to(self.observed_rows, (self.p, self.p)).diagonal() < FORGOTTEN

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
        """The unit of each variable on the correlation scale. A constant one keeps its own."""
        scale = self.units[1] * self.residual_deviation / np.sqrt(self.shrinkage)
        return np.where(self.varies & (scale > 0), scale, 1.0)

    @property
    def shrinkage(self) -> float:
        """The share of their variance that robust weights have left to the variables."""
        outliers, reference = self.summary.outliers, self.summary.reference
        return (
            gaussian_shrinkage(len(outliers.judged(reference))) if outliers and reference else 1.0
        )

    @cached_property
    def observed_rows(self) -> np.ndarray:
        """The rows that have each pair, by their weights: (1, 1) if no value is missing."""
        weight, filled = self.sums.weight[: self.p, : self.p], self.summary.filled
        if filled is not None:
            share = ratio(self.sums.totals[0], self.summary.moments._sums.totals[0])
            weight = np.maximum(weight - share * filled, 0)
        return weight * self.sums.rows_per_weight

    @cached_property
    def unseen(self) -> np.ndarray:
        """The pairs that too few rows have both of."""
        unseen = (self.observed_rows.size > 1) & (self.observed_rows < FEWEST_SHARED_ROWS)
        np.fill_diagonal(unseen, False)
        return unseen

    @property
    def _lagged_rows(self) -> float:
        """How many rows the autocovariances cover."""
        moments = self.summary.moments
        lagged = moments._lagged
        return 0 if lagged is None else lagged.products[2, 0].max() * moments._sums.rows_per_weight

    @property
    def knows_one_lag(self) -> bool:
        """Whether the autocovariances were kept for too few of the rows to go by."""
        return bool(self._lagged_rows <= min(self.summary.moments._sums.n_effective / 2, 1000))

    @cached_property
    def autocorrelations(self) -> np.ndarray:
        """From lag 1 on: (lags, p)."""
        moments = self.summary.moments
        if moments._lagged is None or self.knows_one_lag:
            return autocorrelation(moments._sums)[None, : self.p]
        return moments._lagged.autocorrelations(self._lagged_rows)

    @cached_property
    def noise(self) -> np.ndarray:
        """What rounding to levels adds to each column of the sums, as a share of its variance."""
        noise = np.zeros(len(self.deviations))
        if (shapes := self.summary.shapes) is not None:
            own = np.tile(1 / shapes.reliability - 1, self.summary.copies)
            noise[: len(own)] = own
        return noise

    @property
    def bias(self) -> np.ndarray:
        """How far off each variable's latent correlations may be, however many rows there are."""
        shifted = (
            0 if self.regression is None else 1 - self.regression.adjusted.diagonal()[: self.p]
        )
        return _MIXTURE_BIAS * shifted * np.sqrt(self.noise[: self.p])

    def counts(self) -> np.ndarray:
        """How many complete, independent Gaussian rows each pair is as good as."""
        least = self.observed_rows
        counts = least if self.summary.filled is None else self._completed_counts()
        if self.regression is not None:
            spent = self.regression.spent
            share = 1 - np.add.outer(spent, spent) / 2 / max(counts.max(), 1)
            counts = counts * (share if np.ptp(spent) else share[0, 0])
        if self.time_series:
            counts = counts * independent_share(self.autocorrelations)
        if self.noise.any():
            # To second moments, rounding is like missing values: noise in each column by itself.
            noise = self.noise
            if self.regression is not None:
                noise = ratio(noise @ self.regression.contrasts**2, self.residual_deviation**2)
            kept = 1 / (1 + noise)
            counts = counts * (np.outer(kept, kept) + np.diag(kept - kept**2))
            counts = counts / (1 + counts * np.add.outer(self.bias**2, self.bias**2))
        counts = np.maximum(counts, np.minimum(least, 3))
        return np.where(self.unseen, 0.0, counts) if self.unseen.any() else counts

    def _completed_counts(self) -> np.ndarray:
        """What EM makes of the observed rows.

        Selection takes a pair's count below the mean of its columns' own for a sign of pairwise
        deletion, whose errors conditioning magnifies. EM has none of that, so a column's own count
        is that of a pair like it. Instead a column loses what its missing neighbours would tell.
        """
        observed, reference = self.observed_rows, self.summary.reference
        assert reference is not None
        shares = ratio(observed.diagonal(), self.sums.n_effective)
        by_chance = self.sums.n_effective * np.outer(shares, shares)
        counts = np.maximum(observed, np.minimum(by_chance, 1.25 * observed))
        np.fill_diagonal(counts, by_chance.diagonal())
        precision = reference.precision[: self.p, : self.p]
        squares = precision**2 / np.outer(precision.diagonal(), precision.diagonal()) - np.eye(
            self.p
        )
        # Once for the residual that it blurs, and once for filling it in from this column.
        kept = 1 / (1 + 2 * squares @ (1 - shares))
        return counts * np.outer(kept, kept)

    def typical_count(self, counts: np.ndarray) -> float:
        """The median of ``counts`` over the pairs that can have an edge."""
        typical = counts.ravel()
        if counts.size > 1:
            typical = counts[np.triu(np.outer(self.varies, self.varies) & (counts > 0), 1)]
        return max(float(np.median(typical) if typical.size else counts.max()), 1.0)

    def held_out_moments(self, held_out: Sums) -> np.ndarray:
        """Other rows' second moments, about this mean and on this correlation scale."""
        spread = deviations(held_out, about_zero=self.assume_centered)
        moments = self.joint_correlation(held_out) * np.outer(spread, spread)
        if not self.assume_centered:
            seen = (held_out.own(held_out.weight) > 0) & (self.sums.own(self.sums.weight) > 0)
            shift = seen * (held_out.own(held_out.mean) - self.center)
            moments += np.outer(shift, shift)
        # A column that is constant here has no scale, and no edge to judge.
        moments = ratio(moments, np.outer(self.deviations, self.deviations))
        if self.regression is None:
            return moments
        contrasts = ratio(self.regression.contrasts, self.residual_deviation)
        return contrasts.T @ moments @ contrasts

    def standardised(self, rows: np.ndarray) -> np.ndarray:
        """Rows that have been through the steps, with every column on the correlation scale."""
        if (scores := self.summary.scores) is not None:
            rows = scores.apply(rows, self.summary.copies)
        return (rows - self.center) / np.where(self.deviations > 0, self.deviations, 1.0)

    def expected(self, standard: np.ndarray) -> np.ndarray:
        """What the regressors predict for the variables. Missing regressors are inferred."""
        if self.regression is None:
            return np.zeros(standard.shape)
        if np.isnan(standard[:, self.p :]).any():
            joint = Reference.of(
                self.sums, self.summary.filled, self.p, self.summary.copies
            ).precision
            standard = complete(standard, joint, np.zeros(len(standard))).rows
        return -standard[:, self.p :] @ self.regression.contrasts[self.p :]

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """The variables of rows that the steps gave, as the Gaussian model sees them."""
        location, deviation = self.units
        if self.regression is None and self.summary.scores is None:
            return rows
        standard = self.standardised(rows)
        unit = np.where(self.deviations[: self.p] > 0, deviation, 1.0)
        return location + unit * (standard[:, : self.p] - self.expected(standard))
