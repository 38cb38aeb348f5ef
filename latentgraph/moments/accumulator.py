"""The public accumulator: names, checks, forgetting and a buffer around the sums."""

import copy
from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph._utils.tables import (
    Names,
    as_table,
    checked_names,
    column_order,
    refuse_cells,
    refuse_unusable,
)
from latentgraph.moments.correlation import correlation, deviations, pair_rows
from latentgraph.moments.sums import Sums, known_sums, merge, summarise

#: Chunks of under _SMALL_CHUNK rows wait in a buffer, since BLAS is slow on a few rows.
_SMALL_CHUNK, _BUFFER_ROWS = 64, 256


class Moments:
    """The mean and covariance of a stream of rows, in one pass and in memory that does not grow.

    NaN is a missing value: each pair of columns then uses the rows that have both. ``a + b`` gives
    the moments of ``a``'s rows followed by ``b``'s. Named columns are matched by name.

    Parameters
    ----------
    halflife : float, optional
        Forget: a row's weight halves each time this many further rows arrive.

    Examples
    --------
    >>> moments = Moments().update([[1, 2], [3, 6]]) + Moments().update([[5, 10]])
    >>> moments.n_samples, moments.mean
    (3, array([3., 6.]))
    """

    def __init__(self, *, halflife: float | None = None) -> None:
        check_number("halflife", halflife, above=0, also=(None,))
        self._halflife = halflife
        self._names: Names | None = None
        self._width = 0
        # The first Sums cover all summed rows; a subclass may keep more. None is ever changed.
        self._parts: tuple[Sums, ...] = ()
        self._n_summed = 0
        self._buffer = np.empty((0, 0))
        self._n_buffered = 0
        self._with_buffer: tuple[Sums, ...] | None = None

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

    def update(self, X: Any) -> Self:
        """Take in a table of rows. If it is refused, nothing changes."""
        rows, names = as_table(X)
        if self._width:
            self._add(self._aligned(rows, names, "Moments"))
        elif len(rows):
            started = copy.copy(self)
            started._names, started._width = names, rows.shape[1]
            started._add(rows)
            vars(self).update(vars(started))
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
        """The covariance, divided by n. With gaps it is repaired to be positive semidefinite."""
        scale = deviations(self._sums)
        return correlation(self._sums) * np.outer(scale, scale)

    @property
    def pair_counts(self) -> np.ndarray:
        """The rows that have both of two columns; with a halflife, what those rows are worth."""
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
        theirs = other._current()
        if order is not None:
            theirs = tuple(sums.reordered(order) for sums in theirs)
        # The sum keeps only what both sides have.
        result = copy.copy(self if len(self._current()) <= len(theirs) else other)
        result._names = self._names or other._names
        result._settle(self._merged(self._current(), theirs, other.n_samples))
        result._n_summed = self.n_samples + other.n_samples
        return result

    def __radd__(self, other: object) -> "Moments":
        return copy.copy(self) if other == 0 else NotImplemented  # so that sum() works

    def __repr__(self) -> str:
        return f"<Moments of {self.n_samples} rows and {self._width} columns>"

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles get the sums alone: no raw rows, and no buffer to share.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._settle(self._current())
        return vars(twin)

    @property
    def _sums(self) -> Sums:
        if not self.n_samples:
            raise ValueError("These moments have seen no rows yet.")
        return self._current()[0]

    def _aligned(self, rows: np.ndarray, names: Names | None, owner: str) -> np.ndarray:
        order = column_order(names, rows.shape[1], self._names, self._width, owner)
        return rows if order is None else rows[:, order]

    def _check_range(self, rows: np.ndarray) -> None:
        refuse_unusable(rows, self._names, gaps=True)

    def _add(self, rows: np.ndarray) -> None:
        """Take in aligned rows: all of them, or none."""
        count = len(rows)
        if count >= _SMALL_CHUNK:
            try:
                parts = self._extended(self._current(), rows, self.n_samples)
            except OverflowError:
                self._check_range(rows)
                raise
            self._settle(parts)
            self._n_summed += count
        elif count:
            self._check_range(rows)
            if self._n_buffered + count > len(self._buffer):
                self._settle(self._current())
                self._buffer = np.empty((_BUFFER_ROWS, self._width))
            self._buffer[self._n_buffered : self._n_buffered + count] = rows
            self._n_buffered += count
            self._with_buffer = None

    def _current(self) -> tuple[Sums, ...]:
        """The sums of all rows. The buffer stays as it is, so a read changes no later result."""
        if not self._n_buffered:
            return self._parts
        if self._with_buffer is None:
            rows = self._buffer[: self._n_buffered]
            self._with_buffer = self._extended(self._parts, rows, self._n_summed)
        return self._with_buffer

    def _settle(self, parts: tuple[Sums, ...]) -> None:
        """Adopt sums that cover the buffer too, and let the buffer go."""
        self._parts, self._n_summed = parts, self.n_samples
        self._buffer, self._n_buffered, self._with_buffer = np.empty((0, 0)), 0, None

    def _extended(self, parts: tuple[Sums, ...], rows: np.ndarray, start: int) -> tuple[Sums, ...]:
        if self._halflife is None:
            weights = np.ones(len(rows))
        else:
            weights = np.exp2(np.arange(1 - len(rows), 1) / self._halflife)
        return self._merged(parts, self._summarise(rows, weights, start), len(rows))

    def _summarise(self, rows: np.ndarray, weights: np.ndarray, start: int) -> tuple[Sums, ...]:
        return (summarise(rows, weights),)

    def _merged(self, old: tuple[Sums, ...], new: tuple[Sums, ...], n_new: int) -> tuple[Sums, ...]:
        fade = 1.0 if self._halflife is None else 0.5 ** (n_new / self._halflife)
        return tuple(merge(a, b, fade) for a, b in zip(old, new, strict=False)) if old else new

    def _get_state(self) -> dict[str, Any]:
        return {
            "halflife": self._halflife,
            "names": self._names,
            "n_samples": self.n_samples,
            "parts": [vars(sums) for sums in self._current()],
        }

    def _set_state(self, state: dict[str, Any]) -> None:
        self._halflife, self._n_summed = state["halflife"], state["n_samples"]
        self._names = None if state["names"] is None else tuple(state["names"])
        self._parts = tuple(Sums(**fields) for fields in state["parts"])
        self._width = len(self._parts[0].scatter) if self._parts else 0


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
            "rows with gaps, pass those rows instead."
        )
