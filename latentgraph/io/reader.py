"""Read one source after another as a single stream of prepared rows."""

import lzma
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from latentgraph.io import binary, preparing, sources, times
from latentgraph.io.columns import Columns, choose_columns, completed, match_columns
from latentgraph.io.json_lines import is_json, open_json_lines
from latentgraph.io.records import Options, Rows, Table
from latentgraph.io.sources import Source
from latentgraph.io.text import cells
from latentgraph.io.text.decode import line_blocks
from latentgraph.io.text.delimited import open_delimited
from latentgraph.io.transposing import transposed

_OPENERS = {
    "parquet": binary.open_parquet,
    "npy": binary.open_npy,
    "workbook": binary.open_workbook,
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


class Reader:
    """Holds what must carry over from one source to the next, or from one run to the next."""

    def __init__(
        self, options: Options, columns: Columns | None = None, last_row: np.ndarray | None = None
    ) -> None:
        self.options = options
        self.columns = columns
        #: The row from which the next difference is taken.
        self.last_row = last_row
        #: The rows taken from the current source, before any preparation.
        self.n_rows = 0

    def read_all(self, many: Iterable[Source]) -> Iterator[pd.DataFrame]:
        """The rows of all sources. No frame is empty."""
        frames = chain.from_iterable(map(self.read, many))
        if self.options.prepare == "rank":
            from latentgraph.preprocessing.normal_scores import normal_scores

            whole = list(frames)
            if not whole or self.columns is None:
                return iter(())
            frame = pd.concat(whole, ignore_index=not self.options.times)
            frame[self.columns.variables] = normal_scores(frame[self.columns.variables].to_numpy())
            return iter([frame])
        return frames

    def read(self, source: Source) -> Iterator[pd.DataFrame]:
        name = sources.source_name(source)
        with ExitStack() as stack:
            stream = sources.open_source(source, stack)
            with _damage_reported(name):
                frames = self._frames(self._open(stream, name, stack), name)
                yield from filter(len, frames)

    def read_live(self, pieces: Iterator[bytes], name: str, skip: int) -> Iterator[pd.DataFrame]:
        """Rows as they arrive, but for the first ``skip``, and an empty frame at each pause."""
        first = next(filter(None, pieces), b"")
        pieces = chain([first], pieces)
        with ExitStack() as stack, _damage_reported(name):
            if sources.format_of(first) == "text":
                table = self._open_text(pieces, name)
            else:
                table = self._open(sources.joined(pieces), name, stack)
            yield from self._frames(table, name, skip)

    def _open(self, stream: IO[bytes], name: str, stack: ExitStack) -> Table | None:
        kind, stream = sources.unpack(stream, name, stack)
        if kind == "text":
            return self._open_text(sources.pieces_of(stream), name)
        return _OPENERS[kind](stream, name, self.options)

    def _open_text(self, pieces: Iterator[bytes], name: str) -> Table | None:
        blocks = line_blocks(pieces, name, self.options)
        first = next(filter(None, blocks), b"")
        if not first.strip():
            first += next(filter(bytes.strip, blocks), b"")
        if not first.strip():
            return None
        opener = open_json_lines if is_json(first) else open_delimited
        return opener(first, blocks, name, self.options)

    def _frames(self, table: Table | None, name: str, skip: int = 0) -> Iterator[pd.DataFrame]:
        options, self.n_rows = self.options, 0
        if table is None or not table.sample or not len(table.sample[0]):
            if table and table.sample and any(len(rows.values) for rows in table.read([0], [])):
                raise ValueError(
                    f"{name}: no data near the top. Give the header's line (--header)."
                )
            options.notify(f"{name} is empty." if table is None else f"{name} has no rows of data.")
            return
        if options.transpose:
            table = transposed(table, options)
        self.columns = columns = completed(
            self.columns or choose_columns(table, options), table, options
        )
        for rows in _rows(table, columns, options):
            if options.prepare in preparing.LOGARITHMS:
                rows = preparing.logarithms(rows, columns.variables, options)
            self.n_rows += len(rows.values)
            rows, skip = rows[skip:], max(skip - len(rows.values), 0)
            if options.prepare in preparing.DIFFERENCES and len(rows.values):
                rows, self.last_row = preparing.differences(rows, self.last_row)
            yield _frame(rows, columns, options)


def _rows(table: Table, columns: Columns, options: Options) -> Iterator[Rows]:
    """The variables' values, with the side columns and then the clock's verbatim."""
    position = match_columns(table, columns, options)
    numeric = [name for name in columns.side if name not in columns.text_side]
    clock = [part.name for part in columns.clock if options.times]
    wanted = [name for name in dict.fromkeys(columns.text_side + clock) if name in position]
    p = len(columns.variables)
    keep = [position[name] for name in columns.variables + numeric]
    for rows in table.read(keep, [position[name] for name in wanted]):
        found = dict(zip(wanted, rows.verbatim, strict=True))
        found = dict(zip(numeric, map(pa.array, rows.values[:, p:].T), strict=True)) | found
        absent = pa.nulls(len(rows.values), pa.string())
        verbatim = [found.get(name, absent) for name in columns.side + clock]
        yield replace(rows, values=rows.values[:, :p], verbatim=verbatim)


def _frame(rows: Rows, columns: Columns, options: Options) -> pd.DataFrame:
    frame = pd.DataFrame(rows.values, columns=pd.Index(columns.variables), copy=False)
    for name, column in zip(columns.side, rows.verbatim, strict=False):
        if name in columns.text_side:
            frame[name] = pd.Series(cells.to_labels(column, options.na), dtype=object)
        else:
            frame[name] = cells.to_floats([column], options.na, rows.decimal)[0][:, 0]
    if clock := rows.verbatim[len(columns.side) :]:
        frame.index = times.instants(columns.clock, clock, rows.decimal)
    return frame


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's fault, not the file's
            raise
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from None
