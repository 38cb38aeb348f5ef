"""Parquet, npy, and the files of SPSS, Stata and SAS."""

from collections.abc import Iterator
from itertools import count
from typing import IO, Any

import numpy as np
import pyarrow as pa

from latentgraph._utils.tables import check_column_limit, index_columns
from latentgraph.io.records import Name, Options, Rows, Table, sample_rows
from latentgraph.io.text.cells import to_rows

_BATCH_CELLS = 1 << 20


def open_parquet(stream: IO[bytes], source: str, options: Options) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
    schema = file.schema_arrow
    names: list[Name] = list(schema.names)
    size = min(_preview_rows(len(names)), file.metadata.num_rows)
    sample = next(file.iter_batches(size)).columns if size else [pa.nulls(0)] * len(names)

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        wanted = [schema.names[j] for j in keep + verbatim]
        batches = file.iter_batches(_batch_rows(len(wanted)), columns=list(dict.fromkeys(wanted)))
        columns = ([_plain(batch[name]) for name in wanted] for batch in batches)
        return _numbered(columns, wanted[: len(keep)], source, options)

    sample = [_plain(column) for column in sample]
    return Table(source, names, sample, read, options, index=index_columns(schema))


def open_npy(stream: IO[bytes], source: str, options: Options) -> Table:
    npy = np.lib.format
    try:
        version = npy.read_magic(stream)[0]
        read_header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
    except ValueError as error:
        raise EOFError(error) from None
    if dtype.hasobject or len(shape) != (1 if dtype.names else 2) or dtype.kind not in "fiubV":
        raise ValueError(
            f"{source} holds a {len(shape)}D array of {dtype}, not a table of numbers."
        )
    names: list[Name] = list(dtype.names or range(shape[1]))
    if version == 3:  # as version 2, but in UTF-8
        names = [
            n.encode("latin-1").decode(errors="replace") if isinstance(n, str) else n for n in names
        ]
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

    sample = batch(list(range(len(names))), 0, sample_rows(len(names)))
    return Table(source, names, sample, read, options)


def open_statistical(kind: str, stream: IO[bytes], source: str, options: Options) -> Table:
    """A file of SPSS, Stata or SAS. The values that it declares missing become gaps."""
    import pyreadstat

    def load(**which: Any) -> Any:
        stream.seek(0)
        try:
            return getattr(pyreadstat, f"read_{kind}")(stream, encoding=options.encoding, **which)[
                0
            ]
        except (
            pyreadstat.ReadstatError,
            pyreadstat.PyreadstatError,
            OverflowError,
            UnicodeError,
        ) as error:
            raise EOFError(error) from None

    def arrays(frame: Any, wanted: list[Any]) -> list[pa.Array]:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        return [_plain(table[name].combine_chunks()) for name in wanted]

    names = list(load(metadataonly=True).columns)

    def batches(wanted: list[Any]) -> Iterator[list[pa.Array]]:
        # A compressed file is unpacked from its start for each batch, so they are large.
        size = 8 * _batch_rows(len(wanted))
        for start in count(0, size):
            frame = load(usecols=list(set(wanted)), row_offset=start, row_limit=size)
            if len(frame):
                yield arrays(frame, wanted)
            if len(frame) < size:
                return

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        wanted = [names[j] for j in keep + verbatim]
        return _numbered(batches(wanted), wanted[: len(keep)], source, options)

    sample = arrays(load(row_limit=_preview_rows(len(names))), names)
    return Table(source, names, sample, read, options)


def _preview_rows(width: int) -> int:
    return max(_BATCH_CELLS // 4 // max(width, 1), sample_rows(width))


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
