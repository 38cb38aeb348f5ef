"""Parquet, npy, and the files of SPSS, Stata and SAS."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import IO, Any

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import Notice, warn
from latentgraph._utils.tables import index_columns
from latentgraph.io import limits
from latentgraph.io.records import Name, Options, Rows, Table, as_damage, sample_rows
from latentgraph.io.text.cells import to_rows

#: A batch has about this many cells, but enough rows to spread Arrow's cost for each column.
_BATCH_CELLS, _FEWEST_BATCH_ROWS = 1 << 20, 256

#: Given the positions of some columns, it yields those columns for each batch of rows.
_Batches = Callable[[list[int]], Iterator[list[pa.Array]]]


def open_parquet(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a Parquet file, which is then read in batches."""
    from pyarrow import parquet

    file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
    schema = file.schema_arrow
    names: list[Name] = list(schema.names)
    limits.check_width(len(names), source, options)
    size = min(_preview_rows(len(names)), file.metadata.num_rows)
    sample = next(file.iter_batches(size)).columns if size else [pa.nulls(0)] * len(names)

    def batches(positions: list[int]) -> Iterator[list[pa.Array]]:
        wanted = [schema.names[j] for j in positions]
        distinct = list(dict.fromkeys(wanted))
        for batch in file.iter_batches(_batch_rows(len(wanted)), columns=distinct):
            yield [numbers_or_text(batch[name]) for name in wanted]

    sample = list(map(numbers_or_text, sample))
    return replace(_table(source, names, sample, batches, options), index=index_columns(schema))


def open_npy(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a two-dimensional or structured NumPy array. It is never unpickled."""
    npy = np.lib.format
    with as_damage(ValueError):
        version = npy.read_magic(stream)[0]
        read_header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    if dtype.hasobject or len(shape) != (1 if dtype.names else 2) or dtype.kind not in "fiubV":
        raise ValueError(
            f"{source} holds a {len(shape)}D array of {dtype}, not a table of numbers."
        )
    n, width = shape[0], len(dtype.names) if dtype.names else shape[1]
    limits.check_width(width, source, options)
    start = stream.tell()
    if start + n * (1 if dtype.names else width) * dtype.itemsize > stream.seek(0, os.SEEK_END):
        raise EOFError("the array ends early")
    names: list[Name] = list(dtype.names or range(width))
    if version == 3 and dtype.names:  # its header is that of version 2, but in UTF-8
        names = [name.encode("latin-1").decode(errors="replace") for name in dtype.names]

    def items(offset: int, count: int) -> np.ndarray:
        # Plain reads, since the pages of a memory map would count as memory in use.
        stream.seek(start + offset * dtype.itemsize)
        data = stream.read(count * dtype.itemsize)
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="), copy=False)

    def columns(positions: list[int], row: int, count: int) -> list[pa.Array]:
        if dtype.names:
            fields = items(row, count)
            return [numbers_or_text(pa.array(fields[dtype.names[j]])) for j in positions]
        if by_column:
            return [pa.array(items(j * n + row, count).astype(float)) for j in positions]
        block = items(row * width, count * width).reshape(count, width)
        return [pa.array(column) for column in block.T[positions].astype(float, copy=False)]

    def batches(positions: list[int]) -> Iterator[list[pa.Array]]:
        size = _batch_rows(width)
        return (columns(positions, row, min(size, n - row)) for row in range(0, n, size))

    sample = columns(list(range(width)), 0, min(sample_rows(width), n))
    return _table(source, names, sample, batches, options)


def open_statistical(kind: str, stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a file of SPSS, Stata or SAS. The values that it declares missing become NaN."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    damage = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError, UnicodeError)

    def load(**which: Any) -> Any:
        stream.seek(0)
        with as_damage(*damage):
            return read(stream, encoding=options.encoding, **which)[0]

    def arrays(frame: Any, wanted: list[Any]) -> list[pa.Array]:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        return [numbers_or_text(table[name].combine_chunks()) for name in wanted]

    def batches(positions: list[int]) -> Iterator[list[pa.Array]]:
        wanted = [names[j] for j in positions]
        # A compressed file is unpacked from its start for each batch, so the batches are large.
        size = 8 * _batch_rows(len(wanted))
        for start in count(0, size):
            frame = load(usecols=list(set(wanted)), row_offset=start, row_limit=size)
            if len(frame):
                yield arrays(frame, wanted)
            if len(frame) < size:
                return

    names = list(load(metadataonly=True).columns)
    limits.check_width(len(names), source, options)
    sample = arrays(load(row_limit=_preview_rows(len(names))), names)
    return _table(source, names, sample, batches, options)


def columns_table(source: str, columns: list[tuple[str, pa.Array]], options: Options) -> Table:
    """A table of named columns that are in memory."""
    limits.check_width(len(columns), source, options)
    names: list[Name] = [name for name, _ in columns]
    arrays = [numbers_or_text(column) for _, column in columns]
    if len(set(map(len, arrays))) > 1:
        raise EOFError("its columns differ in length")

    def batches(positions: list[int]) -> Iterator[list[pa.Array]]:
        size = _batch_rows(len(names))
        for row in range(0, len(arrays[0]), size):
            yield [arrays[j][row : row + size] for j in positions]

    return _table(source, names, arrays, batches, options)


def _table(
    source: str, names: list[Name], sample: list[pa.Array], batches: _Batches, options: Options
) -> Table:
    """A table whose columns come from ``batches(positions)``, with rows numbered from 1."""

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        kept_names, first = [names[j] for j in keep], 1
        for columns in batches(keep + verbatim):
            numbers = first + np.arange(len(columns[0]))
            yield to_rows(columns, kept_names, numbers, f"{source}, row", options)
            first += len(numbers)

    return Table(source, names, sample, read, options)


def _preview_rows(width: int) -> int:
    """How many rows to keep for inferring the table's shape: a quarter of a batch."""
    return max(_BATCH_CELLS // 4 // max(width, 1), sample_rows(width))


def _batch_rows(width: int) -> int:
    """How many rows of this many columns make a batch."""
    return max(_BATCH_CELLS // max(width, 1), _FEWEST_BATCH_ROWS)


def numbers_or_text(column: pa.Array) -> pa.Array:
    """Convert a column of any Arrow type to numbers if it holds them, and otherwise to text."""
    kind, types = column.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return column
    if types.is_decimal(kind):
        return column.cast(pa.float64())
    if types.is_duration(kind):
        return column.cast(pa.int64())
    if types.is_timestamp(kind) and kind.tz:
        column = _local_times(column)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return pa.array([str(cell) for cell in column.to_pylist()], pa.string())


def _local_times(column: pa.Array) -> pa.Array:
    """Timestamps as the clock showed them in their zone, which is what a daily cycle follows."""
    naive = pa.timestamp(column.type.unit)
    try:  # through pandas, since Arrow has no time zone database of its own on Windows
        return pa.array(column.to_pandas().dt.tz_localize(None), naive)
    except (KeyError, ValueError):
        text = f"The time zone {column.type.tz!r} is unknown here, so its times are read as UTC."
        warn(Notice("unknown_time_zone", text))
        return column.cast(naive)
