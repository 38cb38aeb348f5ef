"""What the parts of the reader hand to each other."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import Notice, listing, warn
from latentgraph._utils.tables import MAX_FEATURES

#: A column's name or, in a table without a header, its position.
Name = str | int
#: A stream has run to its end, or was broken off for good, or a later run will take it up.
Ending = Literal["whole", "cut", "paused"]
#: What an error says that a column of ``Options.side`` was wanted for.
KEPT_FOR = "a covariate, weight or segment to keep"


def _whole() -> Ending:
    return "whole"


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read. :func:`latentgraph.read_chunks` describes those without a comment."""

    columns: Sequence[Name] = ()
    drop: Sequence[Name] = ()
    na: Sequence[str] = ()
    order: Sequence[Sequence[str]] = ()
    transpose: bool | None = None
    long: Sequence[Name] | Literal[False] | None = None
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
    #: A row may end early, as in a triangle.
    ragged: bool = False
    #: Rows are wanted as they arrive, and a bad one must not end the stream.
    live: bool = False
    #: The last line that an earlier run has dealt with.
    after: int = 0
    #: The number of columns in the earlier tables of a live stream.
    earlier_width: int = 0
    #: Asked when a live stream has no more to give.
    ending: Callable[[], Ending] = _whole
    notify: Callable[[Notice], None] = warn

    def tell(self, code: str, text: str, columns: Iterable[Hashable] = ()) -> None:
        self.notify(Notice(code, text, columns))

    def reject(self, where: str, number: int, fault: str) -> None:
        """Refuse the table for a bad row or, in a live stream, report the row as skipped."""
        if not self.live:
            raise ValueError(f"{where} {number}{fault}")
        if number > self.after:
            self.tell("bad_line", f"skipped {where} {number}{fault}")

    def silent(self) -> "Options":
        return replace(self, notify=lambda _: None)


def sample_rows(width: int) -> int:
    """How many rows to judge columns by."""
    return min(max(50_000 // max(width, 1), 20), 1000)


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
            why = f", column {names[column]!r}: {fault(row, column)}"
            options.reject(self.where, self.numbers[row], why)
        return self[~faulty]

    def __len__(self) -> int:
        return len(self.numbers)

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
    #: The caller's, with whatever the file declares itself.
    options: Options
    #: A longer sample of some columns, where that takes more work.
    look_further: Callable[[list[int]], list[pa.Array]] | None = None
    #: The columns that the file marks as its index.
    index: Sequence[Name] = ()

    def preview(self, positions: list[int]) -> list[pa.Array]:
        """As much of some columns as can be had without reading on."""
        if self.look_further is None or not positions:
            return [self.sample[j] for j in positions]
        return self.look_further(positions)

    def spelled_out(self, wanted: Sequence[Name]) -> list[str]:
        """Each item is a name, or a comma-separated list of names."""
        known = set(map(str, self.names))
        lists = ([item] if item in known else item.split(",") for item in map(str, wanted))
        return [name if name in known else name.strip() for names in lists for name in names]

    def has_any(self, wanted: Sequence[Name]) -> bool:
        """Whether the user speaks of the table's columns as they stand."""
        known = set(map(str, self.names))
        return any(name in known or name.isdecimal() for name in self.spelled_out(wanted))

    def positions(self, wanted: Sequence[Name], purpose: str) -> list[int]:
        """Where columns stand. A number that is no name is itself a position."""
        position: dict[str, list[int]] = {}
        for j, title in enumerate(self.names if wanted else ()):
            position.setdefault(str(title), []).append(j)
        found = []
        for name in self.spelled_out(wanted):
            if name in position:
                found += position[name]
            elif name.isdecimal() and int(name) < len(self.names):
                found.append(int(name))
            else:
                near = get_close_matches(name, position, n=1)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(self.names)}."
                raise ValueError(f"{self.source} has no column {name!r} ({purpose}). {hint}")
        return list(dict.fromkeys(found))
