"""The types that the parts of the reader share: its options, an opened table, and its rows."""

import fnmatch
import re
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import Notice, listing, warn
from latentgraph._utils.tables import MAX_FEATURES

#: A column's name or, in a table without a header, its position.
Name = str | int
#: Why a live stream has ended: it is complete, it was cut off for good, or it will be resumed.
Ending = Literal["whole", "cut", "paused"]
#: What an error says that a column of ``Options.side`` was wanted for.
KEPT_FOR = "a covariate, weight or segment to keep"


@contextmanager
def as_damage(*kinds: type[Exception]) -> Iterator[None]:
    """Turn these errors of a library into EOFError, which the reader reports as a damaged file."""
    try:
        yield
    except kinds as error:
        raise EOFError(error) from None


@dataclass(frozen=True)
class Condition:
    """One ``--where``: the column must hold the value or, unless ``is_equal``, must not."""

    column: str
    value: str
    is_equal: bool

    def __str__(self) -> str:
        return f"{self.column}{'=' if self.is_equal else '!='}{self.value}"


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read. :func:`latentgraph.read_chunks` describes those without a comment."""

    columns: Sequence[Name] = ()
    drop: Sequence[Name] = ()
    where: Sequence[Condition] = ()
    top: int | None = None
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
    #: Side columns, such as covariates or weights. They follow the variables in every frame, and
    #: are never prepared.
    side: Sequence[Name] = ()
    #: Index the frames by the table's dates or clock, if it has any.
    times: bool = False
    #: A row may end early, as in a triangle.
    ragged: bool = False
    #: Rows are wanted as they arrive, and a bad one must not end the stream.
    live: bool = False
    #: Reject rows that have no logarithm, which the caller is going to take.
    positive: bool = False
    #: Reject rows with a negative value, since the caller takes them for counts.
    nonnegative: bool = False
    #: The last line that an earlier run has dealt with.
    after: int = 0
    #: The number of columns in the earlier tables of a live stream.
    earlier_width: int = 0
    #: Called when a live stream has ended, to learn why.
    ending: Callable[[], Ending] = lambda: "whole"
    notify: Callable[[Notice], None] = warn

    def tell(self, code: str, text: str, columns: Iterable[Hashable] = ()) -> None:
        """Give the user a notice."""
        self.notify(Notice(code, text, columns))

    def reject(self, where: str, number: int, fault: str) -> None:
        """Refuse the table for a bad row or, in a live stream, report the row as skipped.

        The message is ``where``, ``number`` and ``fault`` in a row, as in "data.csv, line 7: ...".
        """
        if not self.live:
            raise ValueError(f"{where} {number}{fault}")
        if number > self.after:
            self.tell("bad_line", f"skipped {where} {number}{fault}")

    def silent(self) -> "Options":
        """The same options, but with notices discarded."""
        return replace(self, notify=lambda _: None)


def split_names(wanted: Sequence[Name], known: Container[str]) -> list[str]:
    """Split the user's items at their commas, except those that are ``known`` names."""
    lists = ([item] if item in known else item.split(",") for item in map(str, wanted))
    return [name if name in known else name.strip() for names in lists for name in names]


def matching(pattern: str, names: Iterable[Name]) -> list[str]:
    """The names that fit a pattern, in which ``*`` is any text and ``?`` any one character."""
    if "*" not in pattern and "?" not in pattern:
        return []
    # Brackets are common in names, as in "Mass [kDa]", so they stand for themselves.
    fits = re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
    return list(filter(fits, map(str, names)))


def expand_names(wanted: Sequence[Name], names: Sequence[Name]) -> list[str]:
    """Expand the user's items, each a name, a pattern or a list of these, into single names.

    An item that is one of the ``names`` is never a pattern. A pattern that fits none is kept.
    """
    known, found = set(map(str, names)), []
    for item in split_names(wanted, known):
        found += [item] if item in known else matching(item, names) or [item]
    return found


def sample_rows(width: int) -> int:
    """How many rows to infer the columns' roles from: 50,000 cells, in 20 to 1,000 rows."""
    return min(max(50_000 // max(width, 1), 20), 1000)


@dataclass(frozen=True)
class Rows:
    """A batch of numeric rows, with the number of the line or row that each has in its file."""

    values: np.ndarray
    numbers: np.ndarray
    #: What a message puts before a row's number, such as ``"data.csv, line"``.
    where: str
    #: Further columns that were asked for unconverted, and the decimal mark of their numbers.
    verbatim: Sequence[pa.Array] = ()
    decimal: str | None = "."
    #: How the batch spells its cells beyond a limit of detection; see ``io.censoring``.
    censored: Sequence[str] = ()

    def without_bad_rows(
        self,
        bad: np.ndarray,
        names: Sequence[Name],
        fault: Callable[[int, int], str],
        options: Options,
    ) -> "Rows":
        """Reject the rows in which the mask ``bad`` marks a cell, and return the others.

        ``fault(row, column)`` says what is wrong with such a cell.
        """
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
        texts = [c[which] if isinstance(which, slice) else c.filter(which) for c in self.verbatim]
        return replace(self, values=self.values[which], numbers=self.numbers[which], verbatim=texts)


@dataclass(frozen=True)
class Table:
    """An opened file of any format."""

    source: str
    names: list[Name]
    #: The first rows, column by column, from which each column's role is inferred.
    sample: list[pa.Array]
    #: Yields all rows, given the positions of the columns to convert to numbers and of those to
    #: leave unconverted. It can be called only once.
    read: Callable[[list[int], list[int]], Iterator[Rows]]
    #: The caller's options, and any that the file itself declares, such as a missing-value code.
    options: Options
    #: Gives a longer sample of some columns, in formats where that takes extra work.
    longer_sample: Callable[[list[int]], list[pa.Array]] | None = None
    #: The columns that the file marks as its index.
    index: Sequence[Name] = ()
    #: The last columns as a dense or sparse matrix, if they are held as one.
    matrix: Any = None
    #: If this is set, all but this many leading columns are known to be variables.
    n_examined: int | None = None

    def preview(self, positions: list[int]) -> list[pa.Array]:
        """As many rows of some columns as can be had without reading further into the file."""
        if self.longer_sample is None or not positions:
            return [self.sample[j] for j in positions]
        return self.longer_sample(positions)

    def expand_names(self, wanted: Sequence[Name]) -> list[str]:
        """Expand the user's lists and patterns into single names."""
        return expand_names(wanted, self.names)

    def has_any(self, wanted: Sequence[Name]) -> bool:
        """Whether any of the user's names is one of this table's columns, or a position."""
        known = set(map(str, self.names))
        return any(name in known or name.isdecimal() for name in self.expand_names(wanted))

    def positions(self, wanted: Sequence[Name], purpose: str) -> list[int]:
        """The positions of the columns that the user named; an error cites ``purpose``.

        A number that is no column's name is taken as a position.
        """
        position: dict[str, list[int]] = {}
        for j, title in enumerate(self.names if wanted else ()):
            position.setdefault(str(title), []).append(j)
        found = []
        for name in self.expand_names(wanted):
            if name in position:
                found += position[name]
            elif name.isdecimal() and int(name) < len(self.names):
                found.append(int(name))
            else:
                near = get_close_matches(name, position, n=1)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(self.names)}."
                raise ValueError(f"{self.source} has no column {name!r} ({purpose}). {hint}")
        return list(dict.fromkeys(found))
