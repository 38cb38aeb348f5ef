"""A chunk of rows as the preprocessing steps see it, and how a user's table becomes one."""

from collections.abc import Hashable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentgraph._utils.notices import listing
from latentgraph._utils.schema import Schema
from latentgraph._utils.tables import (
    Names,
    as_table,
    column_names,
    column_order,
    without_annotations,
)
from latentgraph.preprocessing.normal_scores import table_like


class Chunk(NamedTuple):
    """Consecutive rows of the stream. Every array has an entry for each row."""

    #: The variables, and after them any regressors that steps have appended.
    values: np.ndarray
    #: The sample weights, or None if all are 1.
    weights: np.ndarray | None = None
    #: Each row's number in the stream as it was given, from 0. It is None if there are no steps.
    numbers: np.ndarray | None = None
    #: Days since 1970, if the table is indexed by dates.
    times: np.ndarray | None = None
    #: A count that goes up at each new segment.
    segments: np.ndarray | None = None
    #: The variables before a step took their level out, which alarms need. None if no step has.
    readings: np.ndarray | None = None
    #: With ``subjects``, each row's subject, from 0, and a number that stands for its segment.
    subjects: np.ndarray | None = None
    #: The side columns, which hold covariates, segments or subjects. Labels are objects.
    side: tuple[np.ndarray, ...] = ()

    def rows(self, which: slice | np.ndarray) -> "Chunk":
        """The chunk of the rows that a slice, a mask or an array of positions selects."""
        arrays: list[Any] = [None if array is None else array[which] for array in self[:-1]]
        return Chunk._make([*arrays, tuple(column[which] for column in self.side)])

    def latest(self, span: float) -> "Chunk":
        """The rows whose numbers are less than ``span`` below the last row's."""
        assert self.numbers is not None
        return self.rows(self.numbers > self.numbers[-1] - span)

    def copy(self) -> "Chunk":
        """A chunk that shares no memory with the user's table, and so is safe to keep."""
        values, weights, numbers, times, segments, readings, subjects, side = self
        readings = None if readings is None else readings.copy()
        side = side and tuple(map(np.copy, side))
        return Chunk(values.copy(), weights, numbers, times, segments, readings, subjects, side)

    def appended(self, columns: np.ndarray) -> "Chunk":
        """The same rows with further columns of regressors."""
        return self._replace(values=np.hstack([self.values, columns]))


def joined(chunks: list[Chunk]) -> Chunk:
    """Concatenate chunks, without their ``segments`` and ``subjects``.

    Earlier chunks get zeros in the indicator columns of labels that came later.
    """
    if len(chunks) == 1:
        return chunks[0]
    values, weights, numbers, times, _, readings, _, side = zip(*chunks, strict=True)
    width = values[-1].shape[1]
    if values[0].shape[1] < width:
        values = tuple(np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in values)

    def join(parts: tuple[Any, ...], default: float) -> np.ndarray | None:
        if set(map(type, parts)) == {type(None)}:
            return None
        pairs = zip(parts, values, strict=True)
        return np.concatenate([np.full(len(v), default) if a is None else a for a, v in pairs])

    sides = tuple(map(np.concatenate, zip(*side, strict=False)))
    optional = join(weights, 1.0), join(numbers, 0), join(times, np.nan)
    # Rows from a checkpoint of format 2 have no readings.
    known = None if any(part is None for part in readings) else np.concatenate(readings)
    return Chunk(np.concatenate(values), *optional, None, known, None, sides)


@dataclass(frozen=True)
class Columns:
    """The columns of the first table, which all later ones must have."""

    names: Names | None
    width: int
    #: The positions of the side columns, such as covariates and segments, which are no variables.
    side: tuple[int, ...] = ()

    @classmethod
    def of(cls, X: Any) -> "Columns":
        """The columns of a table."""
        if (names := column_names(X)) is not None:
            return cls(names, len(names))
        return cls(None, X.shape[1] if _may_hold_text(X) else as_table(X)[0].shape[1])

    @cached_property
    def labels(self) -> Names:
        """Every column's name, or its position if the table has no names."""
        return self.names or tuple(range(self.width))

    @cached_property
    def positions(self) -> list[int]:
        """The positions of the variables among all columns."""
        return [j for j in range(self.width) if j not in self.side]

    @cached_property
    def variables(self) -> Names:
        """The labels of the variables."""
        return tuple(self.labels[j] for j in self.positions)

    def find(self, column: Hashable, setting: str) -> int:
        """The position of the column that a ``setting`` gives by name or else by position."""
        if column in self.labels:
            return self.labels.index(column)
        if isinstance(column, int | np.integer) and -self.width <= column < self.width:
            return int(column) % self.width
        near = get_close_matches(str(column), list(map(str, self.labels)), n=1)
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(self.labels)}."
        raise ValueError(f"{setting}: the table has no column {column!r}. {hint}")

    def order_in(self, names: Names | None, width: int, owner: str) -> list[int] | None:
        """Where these columns stand in another table, or None if they are in the same order."""
        return column_order(names, width, self.names, self.width, owner)

    def chunk(self, X: Any, owner: str) -> Chunk:
        """A table's rows, its columns matched by name. The values may share memory with it."""
        is_plain = type(X) is np.ndarray and X.dtype == float and not self.side
        if is_plain and X.shape[1:] == (self.width,):
            return Chunk(X)  # the commonest case, which may come a row at a time
        has_dates = isinstance(X, pd.DataFrame) and isinstance(X.index, pd.DatetimeIndex)
        times = _days(X.index) if has_dates else None
        if not self.side:
            values, names = as_table(X)
            order = self.order_in(names, values.shape[1], owner)
            return Chunk(values if order is None else values[:, order], None, None, times)
        frame = _as_frame(X)
        order = self.order_in(column_names(X), frame.shape[1], owner)
        frame = frame if order is None else frame.iloc[:, order]
        frame = frame.set_axis(pd.Index(self.labels, tupleize_cols=False), axis=1)
        side = tuple(_side_column(frame.iloc[:, j]) for j in self.side)
        return Chunk(as_table(frame.iloc[:, self.positions])[0], times=times, side=side)

    def refilled(self, X: Any, values: np.ndarray) -> Any:
        """A copy of the table ``X``, of the same type, with these values of the variables."""
        X = without_annotations(X)
        order = self.order_in(column_names(X), Columns.of(X).width, "the model")
        places = [j if order is None else order[j] for j in self.positions]
        if isinstance(X, pd.DataFrame):
            frame = X.copy()
            frame.isetitem(places, values)
            return frame
        if (names := column_names(X)) is not None:
            new = {names[j]: column for j, column in zip(places, values.T, strict=True)}
            return table_like(X, {name: X[name] for name in names} | new)
        table = _as_frame(X).to_numpy(copy=True)
        table[:, places] = values
        return table


COLUMNS = Schema(Columns, "names", "width", "side")


def _may_hold_text(X: Any) -> bool:
    return getattr(X, "ndim", 0) == 2 and X.dtype.kind in "OUS"


def _days(dates: pd.DatetimeIndex) -> np.ndarray:
    """The days since 1970 by the local clock, so that summer time does not shift a daily cycle."""
    since = dates.tz_localize(None) - pd.Timestamp(0)
    return np.asarray(since / pd.Timedelta(days=1), dtype=float)


def _as_frame(X: Any) -> pd.DataFrame:
    X = without_annotations(X)
    if isinstance(X, pd.DataFrame):
        return X
    if (names := column_names(X)) is not None:
        return pd.DataFrame({j: np.asarray(X[name]) for j, name in enumerate(names)})
    return pd.DataFrame(X if _may_hold_text(X) else as_table(X)[0])


def _side_column(column: pd.Series) -> np.ndarray:
    """Numbers and dates as floats, and text and pandas categories as objects."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.infer_objects()
        if column.dtype.kind == "M":
            return _days(pd.DatetimeIndex(column))
        if column.dtype.kind in "iu" and (column.abs() > 2**53).any() and not column.hasnans:
            return column.to_numpy(np.int64)  # as floats, long identifiers would run together
        if column.dtype.kind in "fiub":
            return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object)


def as_labels(column: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Encode a column: return each row's index into the distinct labels, and those labels.

    A missing label has the index -1. The values 1, 1.0 and "1" are one label, since a file reader
    may give any of them for the same cell.
    """
    codes, found = pd.factorize(column)
    words = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in found.tolist()]
    labels = list(dict.fromkeys(words))
    place = {label: index for index, label in enumerate(labels)}
    return np.array([*map(place.get, words), -1])[codes], labels
