"""``Moments``, which adds column names, input checks, forgetting and a buffer to the sums."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import (
    Names,
    as_table,
    checked_names,
    column_order,
    refuse_cells,
    refuse_unusable,
)
from latentgraph.moments.autocovariance import AUTOCOVARIANCE, Autocovariance
from latentgraph.moments.correlation import correlation, deviations, pair_rows
from latentgraph.moments.sums import (
    SUMS,
    Sums,
    merge,
    summarise,
    sums_from_covariance,
    sums_from_format_1,
)
from latentgraph.moments.weights import checked_sample_weight

#: BLAS is slow on a few rows, so chunks below the first size wait in a buffer of the second size.
SMALL_CHUNK, BUFFER_ROWS = 64, 256
#: A given covariance matrix may be this far from symmetric and semidefinite on the correlation
#: scale, which allows for rounding in single precision.
_COVARIANCE_TOL = 1e-6


class Moments:
    """The mean and covariance of a stream of rows, in one pass and in memory that does not grow.

    NaN is a missing value, and is treated by pairwise deletion. ``a + b`` gives
    the moments of ``a``'s rows followed by ``b``'s. Named columns are matched by name.

    Parameters
    ----------
    halflife : float, default=None
        A row's weight halves each time this many further rows arrive. A smaller value follows
        change sooner, with noisier estimates. With None, nothing is forgotten.
    time_series : bool, default=False
        Also keep each column's autocovariances, for a model with ``time_series=True``. This stores
        the first and last 128 rows. Otherwise a model knows only the lag-1 autocorrelations.

    Attributes
    ----------
    n_samples : int
        The number of rows seen.
    names : tuple or None
        The column names, if the first table had any.
    halflife : float or None
        The parameter of the same name.
    mean : ndarray of shape (p,)
        Each column's mean.
    covariance : ndarray of shape (p, p)
        The covariance matrix, with the divisor n.
    pair_counts : ndarray of shape (p, p)
        The effective number of rows that have both columns of each pair.

    Examples
    --------
    >>> moments = Moments().update([[1, 2], [3, 6]]) + Moments().update([[5, 10]])
    >>> moments.n_samples, moments.mean
    (3, array([3., 6.]))
    """

    def __init__(self, *, halflife: float | None = None, time_series: bool = False) -> None:
        check_flag("time_series", time_series)
        check_number("halflife", halflife, above=0, also=(None,))
        self._halflife, self._time_series = halflife, time_series
        self._lagged: Autocovariance | None = None
        self._names: Names | None = None
        self._width = 0
        #: The sums of all rows outside the buffer, and then those of any cross-validation folds.
        #: They are replaced and never changed, so copies can share them.
        self._parts: tuple[Sums, ...] = ()
        self._n_summed = 0
        self._buffer = np.empty((0, 0))
        self._n_buffered = 0
        #: The cached result of ``_flushed``.
        self._with_buffer: Self | None = None

    @classmethod
    def from_covariance(
        cls, cov: Any, n_samples: int, names: Iterable[Hashable] | None = None, *, mean: Any = None
    ) -> Self:
        """Make the moments of rows of which only a covariance or correlation matrix is known.

        Parameters
        ----------
        cov : array or data frame of shape (p, p)
            A symmetric, positive semidefinite matrix.
        n_samples : int
            How many rows it was computed from. With more, fainter edges are detected.
        names : sequence, default=None
            The column names. By default they are a data frame's own.
        mean : array of shape (p,), default=None
            The column means. By default they are zero.

        Returns
        -------
        Moments
            Moments that a model can be fitted to.

        Raises
        ------
        ValueError
            If ``cov`` is no covariance matrix, or ``names`` or ``mean`` has another length.

        Examples
        --------
        >>> Moments.from_covariance([[1, 0.5], [0.5, 1]], 100)
        <Moments of 100 rows and 2 columns>
        """
        check_number("n_samples", n_samples, at_least=1, whole=True)
        values, found = as_table(cov)
        found = found if names is None else checked_names(names)
        p = values.shape[1]
        center = np.zeros(p) if mean is None else np.asarray(mean, dtype=float)
        if found is not None and len(found) != p:
            raise ValueError(f"There are {len(found)} names for {p} columns.")
        if center.shape != (p,) or not np.isfinite(center).all():
            raise ValueError(f"mean must hold {p} finite numbers, one for each column.")
        _check_covariance(values, found)
        moments = cls()
        moments._names, moments._width, moments._n_summed = found, p, int(n_samples)
        symmetric = np.ascontiguousarray((values + values.T) / 2)
        moments._parts = (sums_from_covariance(center, symmetric, n_samples),)
        return moments

    def update(self, X: Any, sample_weight: Any = None) -> Self:
        """Add a table of rows.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, p)
            The rows. NaN is a missing value.
        sample_weight : float or array of shape (n_rows,), default=None
            A non-negative weight for each row. By default each is 1.

        Returns
        -------
        Moments
            These moments, changed in place.

        Raises
        ------
        ValueError
            If the table has other columns, text or an infinite value. Nothing changes then.
        """
        rows, names = as_table(X)
        weights = checked_sample_weight(sample_weight, len(rows))
        if self._width:
            order = column_order(names, rows.shape[1], self._names, self._width, "Moments")
            rows, names = rows if order is None else rows[:, order], self._names
        if len(rows):
            refuse_unusable(rows, names, gaps=True)
            self._names, self._width = names, rows.shape[1]
            if len(rows) >= SMALL_CHUNK or weights is not None:
                self._take_sums_of(self._flushed()._extended(rows, weights))
            else:
                self._append_to_buffer(rows)
        return self

    @property
    def n_samples(self) -> int:
        """The number of rows seen."""
        return self._n_summed + self._n_buffered

    @property
    def names(self) -> Names | None:
        """The column names, if the first table had any."""
        return self._names

    @property
    def halflife(self) -> float | None:
        """The number of rows over which a weight halves, or None if nothing is forgotten."""
        return self._halflife

    @property
    def mean(self) -> np.ndarray:
        """Each column's mean, which is NaN for a column without a value."""
        sums = self._sums
        return np.where(sums.own(sums.weight) > 0, sums.own(sums.mean), np.nan)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance with the divisor n, made positive semidefinite if values are missing."""
        scale = deviations(self._sums)
        return correlation(self._sums) * np.outer(scale, scale)

    @property
    def pair_counts(self) -> np.ndarray:
        """The number of rows that have both columns of each pair; if weighted, Kish's count."""
        return np.rint(pair_rows(self._sums)) + np.zeros((self._width, self._width))

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        if not self._width and self._halflife in (None, other._halflife):
            return copy.copy(other)
        if not other._width:
            return copy.copy(self)
        if self._halflife != other._halflife:
            raise ValueError(
                f"Moments with halflife={other._halflife} cannot be merged into moments with "
                f"halflife={self._halflife}."
            )
        order = column_order(other._names, other._width, self._names, self._width, "Moments")
        theirs = other if order is None else other._reordered(order)
        result = self._flushed()._followed_by(theirs._flushed())
        result._names = self._names or other._names
        return result

    def __radd__(self, other: object) -> "Moments":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def __repr__(self) -> str:
        return f"<Moments of {self.n_samples} rows and {self._width} columns>"

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles get the sums alone: no raw rows, and no buffer to share.
        return vars(self._flushed())

    @property
    def _sums(self) -> Sums:
        """The sums of all rows, the buffered ones included."""
        if not self.n_samples:
            raise ValueError("These moments have seen no rows yet.")
        return self._flushed()._parts[0]

    def _append_to_buffer(self, rows: np.ndarray) -> None:
        if self._n_buffered + len(rows) > len(self._buffer):
            self._take_sums_of(self._flushed())
            self._buffer = np.empty((BUFFER_ROWS, self._width))
        self._buffer[self._n_buffered : self._n_buffered + len(rows)] = rows
        self._n_buffered += len(rows)
        self._with_buffer = None

    def _flushed(self) -> Self:
        """Equal moments whose buffer is empty.

        This object keeps its own buffer, so that asking for a result changes no later one.
        """
        if not self._n_buffered:
            return self
        if self._with_buffer is None:
            self._with_buffer = self._twin()._extended(self._buffer[: self._n_buffered])
        return self._with_buffer

    def _take_sums_of(self, other: "Moments") -> None:
        """Replace the sums by the other's, and empty the buffer."""
        self._parts, self._n_summed, self._lagged = other._parts, other._n_summed, other._lagged
        self._buffer, self._n_buffered, self._with_buffer = np.empty((0, 0)), 0, None

    def _emptied(self) -> Self:
        """New moments with the same parameters and no rows."""
        return type(self)(halflife=self._halflife, time_series=self._time_series)

    def _twin(self) -> Self:
        """A copy without the buffer's rows."""
        twin = self._emptied()
        twin._names, twin._width = self._names, self._width
        twin._take_sums_of(self)
        return twin

    # A model's pipeline uses the methods below. They need an empty buffer, and change nothing.

    def _decay(self, count: int) -> np.ndarray:
        """The weight that each of the next ``count`` rows has just after the last of them."""
        if self._halflife is None:
            return np.ones(count)
        return np.exp2(np.arange(1 - count, 1) / self._halflife)

    def _fade(self, count: int) -> float:
        """The share of its weight that an earlier row keeps after ``count`` more rows."""
        return 1.0 if self._halflife is None else 0.5 ** (count / self._halflife)

    def _extended(
        self,
        rows: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        skipped: int = 0,
        series: np.ndarray | None = None,
        amend: Callable[[Sums], Sums] = lambda sums: sums,
    ) -> Self:
        """New moments that include these rows. Any further columns count as zero in earlier rows.

        ``skipped`` is the number of rows of the stream before these moments began, which decides
        the folds. ``series``, such as regression residuals, replaces the rows in the
        autocovariances. ``amend`` corrects the new rows' sums before they are merged.
        """
        weights = self._decay(len(rows)) * (1 if weights is None else weights)
        new = self._twin()
        new._width, new._n_summed, new._lagged = rows.shape[1], len(rows), None
        parts = self._summarise(rows, weights, skipped + self._n_summed)
        new._parts = tuple(replace(amend(s), fades=self._halflife is not None) for s in parts)
        if self._time_series:
            new._lagged = Autocovariance.of(rows if series is None else series, weights)
        return self._followed_by(new) if self._parts else new

    def _summarise(self, rows: np.ndarray, weights: np.ndarray, start: int) -> tuple[Sums, ...]:
        """The sums of these rows, one for each of ``_parts``. ``start`` is the first's number."""
        return (summarise(rows, weights),)

    def _followed_by(self, other: "Moments") -> Any:
        """The moments of these rows and then the other's, with folds only if both have them."""
        result = (self if len(self._parts) <= len(other._parts) else other)._twin()
        fade, width = self._fade(other._n_summed), max(self._width, other._width)
        pairs = zip(self._parts, other._parts, strict=False)
        result._parts = tuple(merge(a.widened(width), b.widened(width), fade) for a, b in pairs)
        result._width, result._n_summed = width, self._n_summed + other._n_summed
        result._time_series, result._lagged = self._time_series, other._lagged
        if self._lagged is not None:
            result._lagged = self._lagged.followed_by(other._lagged, fade)
        return result

    def _reordered(self, order: list[int]) -> Self:
        result = self._flushed()._twin()
        result._parts = tuple(sums.reordered(order) for sums in result._parts)
        result._lagged = result._lagged and result._lagged.reordered(order)
        return result

    def _get_state(self) -> Record:
        flushed = self._flushed()
        return {
            "halflife": self._halflife,
            "names": self._names,
            "n_samples": self.n_samples,
            "parts": [SUMS.dump(sums) for sums in flushed._parts],
            "lagged": AUTOCOVARIANCE.dump(flushed._lagged and flushed._lagged.without_head()),
        }

    def _set_state(self, state: Record) -> None:
        self._halflife, self._n_summed = state["halflife"], state["n_samples"]
        self._names = None if state["names"] is None else tuple(state["names"])
        self._parts = tuple(map(SUMS.load, state["parts"]))
        self._width = len(self._parts[0].scatter) if self._parts else 0
        self._lagged = state["lagged"] and AUTOCOVARIANCE.load(state["lagged"])
        self._time_series = self._lagged is not None


def moments_from_format_1(state: Record) -> Record:
    """Upgrade moments of checkpoint format 1, which had no autocovariances."""
    fades = state["halflife"] is not None
    parts = [sums_from_format_1(sums, fades=fades) for sums in state["parts"]]
    return state | {"parts": parts, "lagged": None}


def _check_covariance(values: np.ndarray, names: Names | None) -> None:
    """Raise a ValueError unless the matrix is finite, symmetric and positive semidefinite."""
    if len(values) != values.shape[1]:
        raise ValueError(f"A covariance matrix is square, but this has shape {values.shape}.")
    refuse_cells(~np.isfinite(values), "a missing or infinite covariance", names)
    refuse_cells(np.diag(values.diagonal() < 0), "a negative variance", names)
    scale = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), 1))
    scaled = values / np.outer(scale, scale)
    asymmetric = np.abs(scaled - scaled.T) > _COVARIANCE_TOL
    refuse_cells(asymmetric, "a covariance that is not symmetric", names)
    if (lowest := np.linalg.eigvalsh(scaled)[0]) < -_COVARIANCE_TOL:
        raise ValueError(
            "The covariance matrix is indefinite, not positive semidefinite: as a correlation "
            f"matrix it has the eigenvalue {lowest:.3g}. If it was computed pair by pair from "
            "rows with missing values, pass those rows instead."
        )
