"""Read one source after another as a single stream of prepared rows."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from latentgraph.io import (
    long_tables,
    matrices,
    opening,
    pivoting,
    preparing,
    sources,
    times,
    transposing,
)
from latentgraph.io.columns import Columns, choose_columns, completed, match_columns
from latentgraph.io.records import Ending, Name, Options, Rows, Table
from latentgraph.io.roles import find_roles
from latentgraph.io.sources import Source
from latentgraph.io.text import cells


@dataclass(frozen=True)
class Position:
    """How far a source has been read: the rows taken, and the line or record of the last one.

    Checkpoints of format 1 know only the rows.
    """

    rows: int = 0
    line: int = 0


class Reader:
    """Holds what must carry over from one source to the next, or from one run to the next."""

    def __init__(
        self, options: Options, columns: Columns | None = None, last_row: np.ndarray | None = None
    ) -> None:
        self.options = options
        self.columns = columns
        #: The row from which the next difference is taken.
        self.last_row = last_row
        self.place = Position()
        #: A long table's own column names, for a later table that comes without a header.
        self.long_header: list[Name] = []

    def read_all(self, many: Iterable[Source]) -> Iterator[pd.DataFrame]:
        """Yield the rows of all sources, in frames that are never empty."""
        frames = chain.from_iterable(map(self.read, many))
        if self.options.prepare != "rank":
            yield from frames
        elif (parts := list(frames)) and self.columns is not None:
            from latentgraph.preprocessing.normal_scores import normal_scores

            frame = pd.concat(parts, ignore_index=not self.options.times)
            frame[self.columns.variables] = normal_scores(frame[self.columns.variables].to_numpy())
            yield frame

    def read(self, source: Source) -> Iterator[pd.DataFrame]:
        name, self.place = sources.source_name(source), Position()
        with ExitStack() as stack:
            stream = sources.open_source(source, stack)
            with opening.damage_reported(name):
                table = opening.open_table(stream, name, self.options, stack)
                yield from filter(len, map(self._frame, self._batches(table, name)))

    def read_live(
        self,
        pieces: Iterator[bytes],
        name: str,
        after: Position | None = None,
        *,
        ending: Callable[[], Ending] | None = None,
        most_rows: Callable[[], int | None] = lambda: None,
    ) -> Iterator[pd.DataFrame]:
        """Rows as they arrive, from a place on, and an empty frame at each pause."""
        self.place = after = after or Position()
        options = replace(
            self.options,
            after=after.line,
            ending=ending or self.options.ending,
            earlier_width=len(
                self.long_header or (self.columns.everything if self.columns else ())
            ),
        )
        skip = 0 if after.line else after.rows
        with ExitStack() as stack, opening.damage_reported(name):
            table = opening.open_live(pieces, name, options, stack, self._can_judge)
            for rows in self._batches(table, name):
                start = max(skip, int(rows.numbers.searchsorted(after.line, "right")))
                rows, skip = rows[start:], max(skip - len(rows), 0)
                while len(rows) > (count := most_rows() or len(rows)):
                    yield self._frame(rows[:count])
                    rows = rows[count:]
                yield self._frame(rows)

    def _can_judge(self, table: Table, n_lines: int) -> bool:
        """Whether the start of a live stream is enough to go by."""
        n_rows, known = len(table.sample[0]), self.columns
        if known and n_rows and set(known.everything) == set(table.names):
            return True
        if n_lines < opening.FEWEST_LIVE_LINES or n_rows < opening.FEWEST_LIVE_LINES // 2:
            return False
        roles = find_roles(table)
        is_undecided = self.options.long is not False and long_tables.may_turn_out_long(
            table, roles
        )
        return len(roles.aside) < len(table.names) and not is_undecided

    def _batches(self, table: Table | None, name: str) -> Iterator[Rows]:
        """The variables' values, with the side columns and then the clock's verbatim."""
        if table is None or not table.sample or not len(table.sample[0]):
            if table and table.sample and any(map(len, table.read([0], []))):
                raise ValueError(
                    f"{name}: no data near the top. Give the header's line (--header)."
                )
            text = f"{name} is empty." if table is None else f"{name} has no rows of data."
            self.options.tell("no_rows", text)
            return
        table, columns = self._shaped(table)
        self.columns = columns = completed(columns, table)
        for rows in _gathered(table, columns):
            if self.options.prepare in preparing.LOGARITHMS:
                rows = preparing.logarithms(rows, columns.variables, table.options)
            yield rows

    def _shaped(self, table: Table) -> tuple[Table, Columns]:
        """The table with a row for each observation, and its columns."""
        options, known = table.options, self.columns
        spelled = options.long or (known.long if known else None)
        if isinstance(table.names[0], int) and len(table.names) == len(self.long_header):
            table = replace(table, names=self.long_header)
        long = long_tables.named_long(table, spelled) if spelled else None
        if known and not long and not options.transpose and _has_all(table, known):
            return table, known
        roles = find_roles(table)
        if not long and not known and matrices.is_matrix(table, roles):
            return table, choose_columns(table, roles)
        if not long and not known and options.long is None and not options.transpose:
            long = long_tables.guess_long(table, roles)
        if long:
            spelled, self.long_header = long.spelled(table), table.names
            table = pivoting.pivoted(table, long, known.variables + known.side if known else None)
        elif transposing.has_variables_in_rows(table, roles):
            table = transposing.transposed(table, roles)
        else:
            return table, known or choose_columns(table, roles)
        if known:
            return table, known
        return table, replace(choose_columns(table, find_roles(table)), long=list(spelled or ()))

    def _frame(self, rows: Rows) -> pd.DataFrame:
        """The rows as the caller gets them. From here on they count as taken."""
        columns, options = self.columns, self.options
        assert columns is not None
        place = Position(
            self.place.rows + len(rows), int(rows.numbers.max(initial=self.place.line))
        )
        if options.prepare in preparing.DIFFERENCES and len(rows):
            rows, self.last_row = preparing.differences(rows, self.last_row)
        frame = pd.DataFrame(rows.values, columns=pd.Index(columns.variables), copy=False)
        for name, column in zip(columns.side, rows.verbatim, strict=False):
            if name in columns.text_side:
                frame[name] = pd.Series(cells.to_labels(column, options.na), dtype=object)
            else:
                frame[name] = cells.to_floats([column], options.na, rows.decimal)[0][:, 0]
        if clock := rows.verbatim[len(columns.side) :]:
            frame.index = times.instants(columns.clock, clock, rows.decimal)
        self.place = place
        return frame


def _has_all(table: Table, columns: Columns) -> bool:
    return set(columns.variables) <= set(table.names)


def _gathered(table: Table, columns: Columns) -> Iterator[Rows]:
    position, options = match_columns(table, columns), table.options
    scale_of = {name: scale for scale in columns.scales for name in scale.columns}
    worded = [name for name in columns.variables if name in scale_of]
    numeric = [name for name in columns.variables if name not in scale_of]
    numeric += [name for name in columns.side if name not in columns.text_side]
    clock = [part.name for part in columns.clock if options.times]
    texts = [name for name in dict.fromkeys(worded + columns.text_side + clock) if name in position]
    p, order = len(columns.variables) - len(worded), pd.Index(numeric + worded)
    for rows in table.read([position[n] for n in numeric], [position[n] for n in texts]):
        found = dict(zip(numeric[p:], map(pa.array, rows.values[:, p:].T), strict=True))
        found |= dict(zip(texts, rows.verbatim, strict=True))
        absent = pa.nulls(len(rows), pa.string())
        rows = replace(rows, verbatim=[found.get(name, absent) for name in columns.side + clock])
        if not worded:
            yield replace(rows, values=rows.values[:, :p])
            continue
        scores = np.column_stack([scale_of[n].values(found[n], options.na) for n in worded])
        values = np.hstack([rows.values, scores])[:, order.get_indexer(columns.variables)]
        fault = partial(_word_fault, [found[name] for name in worded])
        yield replace(rows, values=values).screened(np.isinf(scores), worded, fault, options)


def _word_fault(columns: list[pa.Array], row: int, column: int) -> str:
    return (
        f"{str(columns[column][row].as_py()).strip()[:60]!r} is not on this column's scale. "
        "Declare it missing (--na), give all the words in order (--order), or leave the column out "
        "(--drop)."
    )
