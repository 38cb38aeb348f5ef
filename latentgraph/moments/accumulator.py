"""The public accumulator: names, checks, forgetting and a buffer around the sums."""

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
from latentgraph.moments.sums import SUMS, Sums, known_sums, merge, summarise, sums_from_format_1
from latentgraph.moments.weights import checked_sample_weight

#: Chunks of under SMALL_CHUNK rows wait in a buffer, since BLAS is slow on a few rows.
SMALL_CHUNK, BUFFER_ROWS = 64, 256


class Moments:
    """The mean and covariance of a stream of rows, in one pass and in memory that does not grow.

    NaN is a missing value, and is treated by pairwise deletion. ``a + b`` gives
    the moments of ``a``'s rows followed by ``b``'s. Named columns are matched by name.

    Parameters
    ----------
    halflife : float, optional
        Forget: a row's weight halves each time this many further rows arrive.
    time_series : bool
        Also keep each column's autocovariances, for a model with ``time_series=True``. They need
        the first and last 128 rows. Without them a model knows only the lag of one row.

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
        # The first Sums cover all summed rows; a subclass may keep more. None is ever changed.
        self._parts: tuple[Sums, ...] = ()
        self._n_summed = 0
        self._buffer = np.empty((0, 0))
        self._n_buffered = 0
        self._with_buffer: Self | None = None

    @classmethod
    def from_covariance(
        cls, cov: Any, n_samples: int, names: Iterable[Hashable] | None = None, *, mean: Any = None
    ) -> Self:
        """Moments for rows of which only a covariance or correlation matrix is left.

        Parameters
        ----------
        cov : array or data frame of shape (p, p)
            Symmetric and positive semidefinite. A data frame brings its column names.
        n_samples : int
            How many rows it was computed from.
        names : sequence, optional
            Of the columns.
        mean : array of shape (p,), optional
            Zero by default.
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
        moments._parts = (known_sums(center, symmetric, n_samples),)
        return moments

    def update(self, X: Any, sample_weight: Any = None) -> Self:
        """Take in a table of rows, with any weights. If it is refused, nothing changes."""
        rows, names = as_table(X)
        weights = checked_sample_weight(sample_weight, len(rows))
        if self._width:
            order = column_order(names, rows.shape[1], self._names, self._width, "Moments")
            rows, names = rows if order is None else rows[:, order], self._names
        if len(rows):
            refuse_unusable(rows, names, gaps=True)
            self._names, self._width = names, rows.shape[1]
            if len(rows) >= SMALL_CHUNK or weights is not None:
                self._adopt(self._settled()._extended(rows, weights))
            else:
                self._hold(rows)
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
        """Each column's mean; NaN for a column without a value."""
        sums = self._sums
        return np.where(sums.own(sums.weight) > 0, sums.own(sums.mean), np.nan)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance, divided by n. Pairwise deletion is repaired to be semidefinite."""
        scale = deviations(self._sums)
        return correlation(self._sums) * np.outer(scale, scale)

    @property
    def pair_counts(self) -> np.ndarray:
        """The rows that have both of two columns; if weighted, their effective sample size."""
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
        result = self._settled()._followed_by(theirs._settled())
        result._names = self._names or other._names
        return result

    def __radd__(self, other: object) -> "Moments":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def __repr__(self) -> str:
        return f"<Moments of {self.n_samples} rows and {self._width} columns>"

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles get the sums alone: no raw rows, and no buffer to share.
        return vars(self._settled())

    @property
    def _sums(self) -> Sums:
        if not self.n_samples:
            raise ValueError("These moments have seen no rows yet.")
        return self._settled()._parts[0]

    # The buffer.

    def _hold(self, rows: np.ndarray) -> None:
        if self._n_buffered + len(rows) > len(self._buffer):
            self._adopt(self._settled())
            self._buffer = np.empty((BUFFER_ROWS, self._width))
        self._buffer[self._n_buffered : self._n_buffered + len(rows)] = rows
        self._n_buffered += len(rows)
        self._with_buffer = None

    def _settled(self) -> Self:
        """These moments with the buffer summed. It stays here, so reads leave no trace."""
        if not self._n_buffered:
            return self
        if self._with_buffer is None:
            self._with_buffer = self._twin()._extended(self._buffer[: self._n_buffered])
        return self._with_buffer

    def _adopt(self, settled: "Moments") -> None:
        self._parts, self._n_summed, self._lagged = (
            settled._parts,
            settled._n_summed,
            settled._lagged,
        )
        self._buffer, self._n_buffered, self._with_buffer = np.empty((0, 0)), 0, None

    def _emptied(self) -> Self:
        return type(self)(halflife=self._halflife, time_series=self._time_series)

    def _twin(self) -> Self:
        """A copy without the buffer's rows."""
        twin = self._emptied()
        twin._names, twin._width = self._names, self._width
        twin._adopt(self)
        return twin

    # New moments from settled ones, which is how a model's pipeline uses them.

    def _decay(self, count: int) -> np.ndarray:
        """The weights that forgetting gives the next rows, once the last of them is in."""
        if self._halflife is None:
            return np.ones(count)
        return np.exp2(np.arange(1 - count, 1) / self._halflife)

    def _fade(self, count: int) -> float:
        """The share of their weight that earlier rows keep, after so many more."""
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
        """With these rows too. They may have new columns, which were zero so far.

        ``skipped`` rows came before the first of these moments, ``series`` stands in for the rows
        in the autocovariances, and ``amend`` corrects the rows' sums before they are merged.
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
        return (summarise(rows, weights),)

    def _followed_by(self, other: "Moments") -> Any:
        # The result keeps only the folds that both sides have.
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
        result = self._settled()._twin()
        result._parts = tuple(sums.reordered(order) for sums in result._parts)
        result._lagged = result._lagged and result._lagged.reordered(order)
        return result

    def _get_state(self) -> Record:
        settled = self._settled()
        return {
            "halflife": self._halflife,
            "names": self._names,
            "n_samples": self.n_samples,
            "parts": [SUMS.dump(sums) for sums in settled._parts],
            "lagged": AUTOCOVARIANCE.dump(settled._lagged and settled._lagged.without_head()),
        }

    def _set_state(self, state: Record) -> None:
        self._halflife, self._n_summed = state["halflife"], state["n_samples"]
        self._names = None if state["names"] is None else tuple(state["names"])
        self._parts = tuple(map(SUMS.load, state["parts"]))
        self._width = len(self._parts[0].scatter) if self._parts else 0
        self._lagged = state["lagged"] and AUTOCOVARIANCE.load(state["lagged"])
        self._time_series = self._lagged is not None


def moments_from_format_1(state: Record) -> Record:
    fades = state["halflife"] is not None
    parts = [sums_from_format_1(sums, fades=fades) for sums in state["parts"]]
    return state | {"parts": parts, "lagged": None}


def _check_covariance(values: np.ndarray, names: Names | None) -> None:
    if len(values) != values.shape[1]:
        raise ValueError(f"A covariance matrix is square, but this has shape {values.shape}.")
    refuse_cells(~np.isfinite(values), "a missing or infinite covariance", names)
    refuse_cells(np.diag(values.diagonal() < 0), "a negative variance", names)
    scale = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), 1))
    scaled = values / np.outer(scale, scale)
    refuse_cells(np.abs(scaled - scaled.T) > 1e-6, "a covariance that is not symmetric", names)
    lowest = np.linalg.eigvalsh(scaled)[0]
    if lowest < -1e-6:  # more than single precision's rounding
        raise ValueError(
            "The covariance matrix is indefinite, not positive semidefinite: as a correlation "
            f"matrix it has the eigenvalue {lowest:.3g}. If it was computed pair by pair from "
            "rows with missing values, pass those rows instead."
        )
