"""What the parts of the reader hand to each other."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import warn
from latentgraph._utils.tables import MAX_FEATURES

#: A column's name or, in a table without a header, its position.
Name = str | int


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read. :func:`latentgraph.read_chunks` describes those without a comment."""

    columns: Sequence[Name] = ()
    drop: Sequence[Name] = ()
    na: Sequence[str] = ()
    transpose: bool = False
    prepare: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    max_features: int = MAX_FEATURES
    #: Columns that are no variables, but follow them in every frame, unprepared.
    side: Sequence[Name] = ()
    #: Index the frames by the table's dates or clock, if it has any.
    times: bool = False
    #: Rows are wanted as they arrive, and a bad one must not end the stream.
    live: bool = False
    notify: Callable[[str], None] = warn

    def sample_rows(self, width: int) -> int:
        """How many rows to judge columns by. To transpose a table, all its labels are needed."""
        return sys.maxsize if self.transpose else min(max(50_000 // max(width, 1), 20), 1000)

    def reject(self, message: str) -> None:
        """Refuse the table for a bad row or, in a live stream, report the row as skipped."""
        if not self.live:
            raise ValueError(message)
        self.notify(f"skipped {message}")


@dataclass(frozen=True)
class Rows:
    """Numbers, and the line or row of its file that each row came from."""

    values: np.ndarray
    numbers: np.ndarray
    #: All of a place but its number: ``"data.csv, line"``.
    where: str
    #: The columns that were asked for as they stand, and the decimal mark of their numbers.
    verbatim: Sequence[pa.Array] = ()
    decimal: str | None = "."

    def screened(
        self,
        bad: np.ndarray,
        names: Sequence[Name],
        fault: Callable[[int, int], str],
        options: Options,
    ) -> "Rows":
        """Reject the rows with a bad cell; ``fault(row, column)`` says what is wrong with one."""
        if not bad.any():
            return self
        faulty = np.asarray(bad.any(axis=1))
        for row in np.flatnonzero(faulty).tolist():
            column = int(bad[row].argmax())
            place = f"{self.where} {self.numbers[row]}, column {names[column]!r}"
            options.reject(f"{place}: {fault(row, column)}")
        return self[~faulty]

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        verbatim = [
            c[which] if isinstance(which, slice) else c.filter(which) for c in self.verbatim
        ]
        return replace(
            self, values=self.values[which], numbers=self.numbers[which], verbatim=verbatim
        )


@dataclass(frozen=True)
class Table:
    """An opened file of any format."""

    source: str
    names: list[Name]
    #: The first rows, column by column, from which each column's role is judged.
    sample: list[pa.Array]
    #: All rows, given the positions to read as numbers and those to hand on verbatim. Once only.
    read: Callable[[list[int], list[int]], Iterator[Rows]]
