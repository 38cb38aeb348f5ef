"""Read one source after another as a single stream of prepared rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from latentgraph._utils.notices import Notice
from latentgraph.io import (
    filtering,
    long_tables,
    matrices,
    opening,
    pivoting,
    preparing,
    sources,
    times,
    transposing,
)
from latentgraph.io.censoring import Substitutes
from latentgraph.io.columns import Columns, choose_columns, completed, match_columns
from latentgraph.io.records import Ending, Name, Options, Rows, Table
from latentgraph.io.roles import find_roles
from latentgraph.io.sources import Source
from latentgraph.io.text import cells
from latentgraph.io.variability import most_variable


@dataclass(frozen=True)
class Position:
    """How far a source has been read: the rows taken, and the line or record of the last one.

    Checkpoints of format 1 know only the rows.
    """

    rows: int = 0
    line: int = 0


class Reader:
    """Reads tables as data frames with the same columns.

    The first table settles ``columns``, unless they are given. They carry over to later tables, as
    does ``last_row``. ``position`` tells how much of the current source has been handed out.
    """

    def __init__(
        self, options: Options, columns: Columns | None = None, last_row: np.ndarray | None = None
    ) -> None:
        self.options = options
        self.columns = columns
        #: The row from which the next difference is taken.
        self.last_row = last_row
        self.position = Position()
        #: A long table's own column names, for a later table that comes without a header.
        self.long_header: list[Name] = []
        self.substitutes = Substitutes()
        self._log_ratios: preparing.LogRatios | None = None
        #: Temporary copies of the sources that must be read twice and cannot be, by their ``id``.
        self._copies: dict[int, IO[bytes] | None] = {}

    @contextmanager
    def choosing_top(self, many: Sequence[Source], **preparation: object) -> Iterator[None]:
        """Settle ``columns`` as the ``options.top`` most variable, by a first pass over all rows.

        Read the same sources again within this context. The first pass prepares all columns before
        it ranks them, with ``preparation`` in place of the options of the same names. So this is
        where a preparation that needs whole rows, such as log-ratios, gets them.
        """
        options, said = self.options, set[Notice]()
        if options.top is None or self.columns is not None:
            yield
            return

        def notify_once(notice: Notice) -> None:
            if notice not in said:
                said.add(notice)
                options.notify(notice)

        self.options = replace(options, notify=notify_once)
        first = Reader(replace(self.options, **preparation))  # type: ignore[arg-type]
        with ExitStack() as stack:
            first._copies = self._copies = {id(s): sources.rereadable(s, stack) for s in many}
            # Normal scores all have one variance, so ``read`` rightly leaves them out.
            frames = chain.from_iterable(map(first.read, many))
            batches = (
                f.iloc[:, : f.shape[1] - len(c.side)] for f in frames if (c := first.columns)
            )
            chosen = most_variable((batch.to_numpy() for batch in batches), options.top)
            if columns := first.columns:
                self.columns = replace(columns, variables=[columns.variables[j] for j in chosen])
                self.long_header = first.long_header
            yield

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
        """Yield the rows of one source, in frames that are never empty."""
        name, self.position = sources.source_name(source), Position()
        with ExitStack() as stack, opening.damage_reported(name):
            if copy := self._copies.get(id(source)):
                copy.seek(0)
                table = opening.open_table(copy, name, self.options, stack)
            else:
                table = opening.open_source(source, self.options, stack)
            yield from filter(len, map(self._as_frame, self._batches(table, name)))

    def read_live(
        self,
        pieces: Iterator[bytes],
        name: str,
        after: Position | None = None,
        *,
        ending: Callable[[], Ending] | None = None,
        most_rows: Callable[[], int | None] = lambda: None,
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows past ``after`` as they arrive, and an empty frame at each pause.

        ``ending()`` tells why the pieces ended. ``most_rows()`` is asked before each frame, and
        limits its length.
        """
        self.position = after = after or Position()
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
            table = opening.open_live(pieces, name, options, stack, self._has_enough_lines)
            for rows in self._batches(table, name):
                start = max(skip, int(rows.numbers.searchsorted(after.line, "right")))
                rows, skip = rows[start:], max(skip - len(rows), 0)
                while len(rows) > (count := most_rows() or len(rows)):
                    yield self._as_frame(rows[:count])
                    rows = rows[count:]
                yield self._as_frame(rows)

    def _has_enough_lines(self, table: Table, n_lines: int) -> bool:
        """Whether a live stream's first lines are enough to infer its layout and columns."""
        n_rows, known = len(table.sample[0]), self.columns
        if known and n_rows and set(known.everything) == set(table.names):
            return True
        if n_lines < opening.FEWEST_LIVE_LINES or n_rows < opening.FEWEST_LIVE_LINES // 2:
            return False
        roles = find_roles(table)
        may_be_long = self.options.long is not False and long_tables.may_turn_out_long(table, roles)
        return len(roles.aside) < len(table.names) and not may_be_long

    def _batches(self, table: Table | None, name: str) -> Iterator[Rows]:
        """Yield a table's rows in batches, as logarithms if those were asked for."""
        if table is None or not table.sample or not len(table.sample[0]):
            if table and table.sample and any(map(len, table.read([0], []))):
                raise ValueError(
                    f"{name}: no data near the top. Give the header's line (--header)."
                )
            text = f"{name} is empty." if table is None else f"{name} has no rows of data."
            self.options.tell("no_rows", text)
            return
        table, columns = self._reshaped(self.substitutes.announcing(table))
        self.columns = columns = completed(columns, table)
        for rows in _selected_rows(self.substitutes.filling(table), columns):
            if self.options.prepare in preparing.LOGARITHMS:
                rows = preparing.logarithms(rows, columns.variables, table.options)
            elif self.options.prepare == "clr":  # only to choose the columns for --top
                rows, self._log_ratios = preparing.log_ratios(
                    rows, columns.variables, self._log_ratios, table.options
                )
            elif self.options.nonnegative:
                rows = preparing.nonnegative(rows, columns.variables, table.options)
            elif self.options.positive:
                rows = preparing.positive(rows, columns.variables, table.options)
            yield rows

    def _reshaped(self, table: Table) -> tuple[Table, Columns]:
        """Pivot or transpose a table if it needs that, and return it with its columns."""
        if isinstance(table.names[0], int) and len(table.names) == len(self.long_header):
            table = replace(table, names=self.long_header)
        table = filtering.filtered(table)
        options, known = table.options, self.columns
        long_columns = options.long or (known.long if known else None)
        long = long_tables.named_long(table, long_columns) if long_columns else None
        if known and not (long or options.transpose) and {*known.variables} <= {*table.names}:
            return table, known
        roles = find_roles(table)
        if not long and not known and matrices.is_matrix(table, roles):
            return table, choose_columns(table, roles)
        if not long and not known and options.long is None and not options.transpose:
            long = long_tables.guess_long(table, roles)
        if long:
            long_columns, self.long_header = long.spelled(table), table.names
            table = pivoting.pivoted(table, long, known.variables + known.side if known else None)
        elif transposing.has_variables_in_rows(table, roles, known.variables if known else ()):
            table = transposing.transposed(table, roles)
        else:
            return table, known or choose_columns(table, roles)
        columns = known or choose_columns(table, find_roles(table))
        return table, known or replace(columns, long=list(long_columns or ()))

    def _as_frame(self, rows: Rows) -> pd.DataFrame:
        """Turn a batch into the caller's data frame, and move ``position`` past it."""
        columns, options = self.columns, self.options
        assert columns is not None
        position = Position(
            self.position.rows + len(rows), int(rows.numbers.max(initial=self.position.line))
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
        self.position = position
        return frame


def _selected_rows(table: Table, columns: Columns) -> Iterator[Rows]:
    """Yield the rows with the variables in their settled order, and worded answers scored.

    The unconverted columns of each batch are the side columns, and then those that give the time.
    """
    position, options = match_columns(table, columns), table.options
    scale_of = {name: scale for scale in columns.scales for name in scale.columns}
    in_words = [name for name in columns.variables if name in scale_of]
    numeric = [name for name in columns.variables if name not in scale_of]
    numeric += [name for name in columns.side if name not in columns.text_side]
    clock = [part.name for part in columns.clock if options.times]
    texts = [n for n in dict.fromkeys(in_words + columns.text_side + clock) if n in position]
    n_plain, order = len(columns.variables) - len(in_words), pd.Index(numeric + in_words)
    for rows in table.read([position[n] for n in numeric], [position[n] for n in texts]):
        found = dict(zip(numeric[n_plain:], map(pa.array, rows.values[:, n_plain:].T), strict=True))
        found |= dict(zip(texts, rows.verbatim, strict=True))
        absent = pa.nulls(len(rows), pa.string())
        rows = replace(rows, verbatim=[found.get(name, absent) for name in columns.side + clock])
        if not in_words:
            yield replace(rows, values=rows.values[:, :n_plain])
            continue
        scores = np.column_stack([scale_of[n].values(found[n], options.na) for n in in_words])
        values = np.hstack([rows.values, scores])[:, order.get_indexer(columns.variables)]
        fault = partial(_word_fault, [found[name] for name in in_words])
        yield replace(rows, values=values).without_bad_rows(
            np.isinf(scores), in_words, fault, options
        )


def _word_fault(columns: list[pa.Array], row: int, column: int) -> str:
    """The message for a worded answer that has no score."""
    cell = str(columns[column][row].as_py()).strip()
    return (
        f"{cell[:60]!r} is not on this column's scale. Declare it missing "
        f"({cells.na_flag(cell)}), give all the words in order (--order), or leave the column out "
        "(--drop)."
    )
