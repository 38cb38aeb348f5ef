"""The sample of rows that the checks examine, with the robust statistics that they share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.tables import Names
from latentgraph.preprocessing.ties import sorted_with_ties

#: Values are winsorised at this many robust standard deviations from the median.
_WINSOR_LIMIT = 5


@dataclass(frozen=True)
class Sample:
    """Some rows of a table in their order, stored by column."""

    #: The values, of shape (p, m), with NaN for a missing one.
    columns: np.ndarray
    names: Names
    #: Each row's number in the whole table, and its time in days if the table has dates.
    numbers: np.ndarray
    times: np.ndarray | None
    #: How many rows the sample stands for.
    n_rows: float

    def __len__(self) -> int:
        return len(self.numbers)

    def with_values(self, columns: np.ndarray) -> "Sample":
        """The same rows and names, with other values."""
        return replace(self, columns=columns)

    def of_rows(self, at: np.ndarray, columns: np.ndarray) -> "Sample":
        """The rows at these positions, with other values."""
        times = None if self.times is None else self.times[at]
        return replace(self, columns=columns, numbers=self.numbers[at], times=times)

    def of_columns(self, which: np.ndarray) -> "Sample":
        """The sample of the columns that a mask or an array of positions selects."""
        return replace(self, columns=self.columns[which], names=self.named(which))

    def at_most(self, count: int) -> "Sample":
        """The sample of up to ``count`` columns that vary, evenly spaced over the table."""
        varying = np.flatnonzero(self.n_levels > 1)
        if len(varying) == len(self.names) <= count:
            return self
        picks = np.linspace(0, len(varying) - 1, min(count, len(varying))).astype(int)
        return self.of_columns(varying[picks])

    def named(self, which: np.ndarray) -> Names:
        """The names of the columns that a mask or an array of positions selects."""
        return tuple(self.names[j] for j in np.arange(len(self.names))[which].tolist())

    @property
    def with_successor(self) -> np.ndarray:
        """The positions of the rows whose next row in the table is in the sample too."""
        return np.flatnonzero(np.diff(self.numbers) == 1)

    @cached_property
    def ordered(self) -> np.ndarray:
        """Each column's values in rising order, and then its NaNs. Rounding splits no ties."""
        return sorted_with_ties(self.columns.T).T

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of observed values in each column."""
        return len(self) - np.count_nonzero(np.isnan(self.columns), axis=1)

    @cached_property
    def n_levels(self) -> np.ndarray:
        """The number of distinct values in each column."""
        rises = np.count_nonzero(self.ordered[:, 1:] > self.ordered[:, :-1], axis=1)
        return rises + (self.counts > 0)

    def quantiles(self, *shares: float) -> np.ndarray:
        """Each column's nearest order statistics, of shape (len(shares), p)."""
        places = np.rint(np.outer(shares, np.maximum(self.counts - 1, 0))).astype(int)
        return self.ordered[np.arange(len(self.names)), places]

    @property
    def about_median(self) -> np.ndarray:
        """The values less their columns' medians."""
        return self.columns - self.quantiles(0.5).T

    @cached_property
    def spread(self) -> np.ndarray:
        """A robust standard deviation, from the interdecile range. It is zero if that range is."""
        low, high = self.quantiles(0.1, 0.9)
        return np.nan_to_num(high - low) / (2 * ndtri(0.9))

    @cached_property
    def winsorised(self) -> np.ndarray:
        """The values winsorised and then standardised, with zero for a missing one."""
        least, greatest = self.quantiles(0, 1)[:, :, None]
        unit = np.where(greatest > least, greatest - least, 1)
        unit = np.where(self.spread[:, None] > 0, self.spread[:, None], unit)
        values = self._centred(np.clip(self.about_median / unit, -_WINSOR_LIMIT, _WINSOR_LIMIT))
        deviation = np.sqrt((values**2).sum(axis=1) / np.maximum(self.counts, 1))[:, None]
        return values / np.where(deviation > 0, deviation, 1)

    def r_squared(self, basis: np.ndarray) -> np.ndarray:
        """The share of each winsorised column's variance that (m, k) regressors explain."""
        loadings = self.winsorised @ _orthonormal(basis)
        return (loadings**2).sum(axis=1) / np.maximum(self.counts, 1)

    def residuals(self, basis: np.ndarray) -> "Sample":
        """The sample less its regression on regressors of shape (m, k).

        The fit is to winsorised values, so outliers neither sway it nor are hidden by it.
        """
        axes, limit = _orthonormal(basis), _WINSOR_LIMIT * self.spread[:, None]
        values = self._centred(np.clip(self.about_median, -limit, limit))
        observed_share = np.maximum(self.counts, 1)[:, None] / len(self)
        return self.with_values(self.columns - values @ axes @ axes.T / observed_share)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Values less their columns' means, with zero for a missing one."""
        means = np.nansum(values, axis=1) / np.maximum(self.counts, 1)
        return np.nan_to_num(values - means[:, None])


def _orthonormal(basis: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the centred regressors, which may be collinear."""
    axes, singular_values, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
    return axes[:, singular_values > 1e-9 * singular_values.max()]
