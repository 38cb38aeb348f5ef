"""Parquet, npy and workbooks."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import check_column_limit
from latentgraph.io.records import Name, Options, Rows, Table
from latentgraph.io.text.cells import to_rows
from latentgraph.io.text.delimited import open_delimited

_BATCH_CELLS = 1 << 20


def open_parquet(stream: IO[bytes], source: str, options: Options) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
    schema = file.schema_arrow
    names: list[Name] = list(schema.names)
    size = min(options.sample_rows(len(names)), file.metadata.num_rows)
    sample = next(file.iter_batches(size)).columns if size else [pa.nulls(0)] * len(names)

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        wanted = [schema.names[j] for j in keep + verbatim]
        batches = file.iter_batches(_batch_rows(len(keep)), columns=list(dict.fromkeys(wanted)))
        columns = ([_plain(batch[name]) for name in wanted] for batch in batches)
        return _numbered(columns, wanted[: len(keep)], source, options)

    return Table(source, names, [_plain(column) for column in sample], read)


def open_npy(stream: IO[bytes], source: str, options: Options) -> Table:
    npy = np.lib.format
    try:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    except ValueError as error:
        raise EOFError(error) from None
    if dtype.hasobject or len(shape) != (1 if dtype.names else 2) or dtype.kind not in "fiubV":
        raise ValueError(
            f"{source} holds a {len(shape)}D array of {dtype}, not a table of numbers."
        )
    names: list[Name] = list(dtype.names or range(shape[1]))
    n, start = shape[0], stream.tell()
    if not (options.transpose or options.columns or options.drop):
        check_column_limit(len(names), options.max_features)

    # Plain reads, since the pages of a memory map would count as memory in use.
    def items(offset: int, count: int) -> np.ndarray:
        stream.seek(start + offset * dtype.itemsize)
        data = stream.read(count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise EOFError("the array ends early")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="), copy=False)

    def batch(keep: list[int], row: int, size: int) -> list[pa.Array]:
        count = min(size, n - row)
        if dtype.names:
            fields = items(row, count)
            return [_plain(pa.array(fields[dtype.names[j]])) for j in keep]
        if by_column:
            return [pa.array(items(j * n + row, count).astype(float)) for j in keep]
        block = items(row * len(names), count * len(names)).reshape(count, len(names))
        return [pa.array(column) for column in block.T[keep].astype(float, copy=False)]

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        size = _batch_rows(len(names))
        columns = (batch(keep + verbatim, row, size) for row in range(0, n, size))
        return _numbered(columns, [names[j] for j in keep], source, options)

    sample = batch(list(range(len(names))), 0, options.sample_rows(len(names)))
    return Table(source, names, sample, read)


def open_workbook(stream: IO[bytes], source: str, options: Options) -> Table:
    """A sheet has titles, totals and notes as a CSV file has, so it is read as one."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(stream)
        titles = book.sheet_names
        if options.sheet is not None and options.sheet not in titles:
            raise ValueError(f"{source} has no sheet {options.sheet!r}, only {listing(titles)}.")
        sheets = map(book.get_sheet_by_name, [options.sheet] if options.sheet else titles)
        sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
    except CalamineError as error:
        raise EOFError(error) from None
    if not sheet.height:
        raise ValueError(f"{source} is empty.")
    if len(titles) > 1 and not options.sheet:
        options.notify(
            f"{source}: read the largest sheet, {sheet.name!r}, of {listing(titles)} (--sheet)."
        )

    def blocks() -> Iterator[bytes]:
        rows = iter(sheet.iter_rows())
        while some := list(islice(rows, max(_batch_rows(sheet.width) // 4, 30))):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(map(_cell_text, row) for row in some)
            yield text.getvalue().encode()

    text = blocks()
    return open_delimited(next(text), text, source, replace(options, delimiter=","))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return " ".join(str(cell).splitlines())


def _batch_rows(width: int) -> int:
    return max(_BATCH_CELLS // max(width, 1), 256)


def _plain(column: pa.Array) -> pa.Array:
    """A column as numbers or as text, the two kinds that the reader knows."""
    kind, types = column.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return column
    if types.is_decimal(kind):
        return column.cast(pa.float64())
    if types.is_duration(kind):
        return column.cast(pa.int64())
    if types.is_timestamp(kind):  # without its zone, which would need a time zone database
        column = column.cast(pa.timestamp(kind.unit))
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return pa.array([str(cell) for cell in column.to_pylist()], pa.string())


def _numbered(
    batches: Iterator[list[pa.Array]], names: list[Name], source: str, options: Options
) -> Iterator[Rows]:
    row = 1
    for columns in batches:
        numbers = row + np.arange(len(columns[0]))
        yield to_rows(columns, names, numbers, f"{source}, row", options)
        row += len(numbers)
