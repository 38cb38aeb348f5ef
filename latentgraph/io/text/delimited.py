"""Read CSV and its relatives. A regular block is parsed whole, and any other line by line."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv

from latentgraph._utils.threads import map_ahead
from latentgraph.io import limits
from latentgraph.io.records import Options, Rows, Table, sample_rows
from latentgraph.io.text import cells, splitting
from latentgraph.io.text.blocks import layout_sample
from latentgraph.io.text.body import Body, Record
from latentgraph.io.text.decode import count_lines, lines_of
from latentgraph.io.text.plain import parse_plain
from latentgraph.io.text.sniff import find_layout

#: Arrow compares spellings exactly. Any other one sends its block down the slower path.
_ARROW_MISSING = [*cells.MISSING, *map(str.upper, cells.MISSING), "NaN", "None"]
#: Arrow has a fixed cost for each column, so a block should have this many rows, within this size.
_BLOCK_ROWS, _LARGEST_BLOCK = 512, 1 << 25
#: Arrow takes about 25 kB for each column, which does not pay for a few rows of a very wide table.
_WIDE_COLUMNS, _FEWEST_WIDE_ROWS = 5000, 50
#: A smaller file is not worth compiling a kernel for.
_LARGE_BLOCK = 3 << 20
#: These last lines are parsed apart, so that a footer does not slow the rows above it.
_FOOTER_LINES = 50

#: The numeric columns, as one array or a list of Arrow arrays, and the columns of text.
_Parsed = tuple[np.ndarray | list[pa.Array], list[pa.Array]]


def open_delimited(first: bytes, blocks: Iterator[bytes], source: str, options: Options) -> Table:
    """Open delimited text, given its first block of lines and the blocks that follow."""
    text = _DelimitedText(first, blocks, source, options)
    return Table(source, text.names, text.head, text.read, text.options, text.longer_sample)


class _DelimitedText:
    """A text table whose layout is known. Its methods become the fields of a ``Table``."""

    def __init__(self, first: bytes, blocks: Iterator[bytes], source: str, options: Options):
        lines = lines_of(sample := layout_sample(first, options.header or 0))
        self.layout = layout = find_layout(lines, source, options)
        self.source, self.options = source, replace(options, na=[*options.na, *layout.na])
        self.names, self.decimal = layout.names, options.decimal
        limits.check_width(sum(name != "" for name in self.names), source, options)
        self.first = first.split(b"\n", layout.start)[-1]
        self.blocks: Iterator[bytes] = chain([self.first], blocks)
        if not options.live:
            size = min(_BLOCK_ROWS * len(sample) // len(lines), _LARGEST_BLOCK)
            self.blocks = _regrouped(self.blocks, size)
        self.head = self._first_rows(lines[layout.start : layout.stop])

    def longer_sample(self, positions: list[int]) -> list[pa.Array]:
        """Some columns of the whole first block, as text. Malformed lines are passed over."""
        stop, block = self.layout.stop, self.first
        end = count_lines(block) if stop is None else stop - self.layout.start
        if end <= len(self.head[0]) + _FOOTER_LINES:
            return [self.head[j] for j in positions]
        if stop is not None:
            block = b"\n".join([*block.split(b"\n", end)[:end], b""])
        found = self._parse_arrow(block, end, dict.fromkeys(positions, pa.string()), lenient=True)
        return found or [self.head[j] for j in positions]

    def read(self, keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        """Yield all rows, with the columns ``keep`` as numbers and ``verbatim`` as text."""
        body = Body(self.layout, set(keep), self.source, self.options)
        keys = [key for key in body.keys if key.position not in keep]
        texts = list(dict.fromkeys(verbatim + [key.position for key in keys]))
        self._infer_decimal_mark([self.head[j] for j in keep])

        def parse(block: bytes) -> tuple[bytes, int, _Parsed | None]:
            count = count_lines(block)
            if parsed := self._parse_regular(block, count, keep, texts):
                found = dict(zip(texts, parsed[1], strict=True))
                if not any(key.has_summary_cell(found[key.position]) for key in keys):
                    return block, count, (parsed[0], [found[j] for j in verbatim])
            return block, count, None  # to be read line by line

        line, rowless = self.layout.start + 1, limits.RowlessRun(self.source)
        for block, count, parsed in (map if self.options.live else map_ahead)(parse, self.blocks):
            if parsed is None or body.open_lines:
                rows = self._convert_lines(body.rows(lines_of(block), line), keep, verbatim)
            else:
                body.note_row()
                rows = self._convert_columns(parsed, line + np.arange(count), keep)
            rowless.add(len(block), count, has_row=len(rows) > 0 or self.options.live)
            yield rows
            line += count
            if body.ended:
                break
        if body.open_lines and not body.ended and self.options.ending() != "paused":
            yield self._convert_lines(body.rows([], line, more=False), keep, verbatim)
        body.finish()

    def _first_rows(self, lines: list[str]) -> list[pa.Array]:
        """The first observations, by column. Bad lines are skipped here, and reported when read."""
        variables = set(np.flatnonzero(self.layout.numeric).tolist()) - {0}
        body = Body(self.layout, variables, self.source, self.options)
        some = lines[: sample_rows(len(self.names))]
        return _columns([row for _, row in body.sample(some)], len(self.names))

    def _convert_lines(self, records: list[Record], keep: list[int], verbatim: list[int]) -> Rows:
        """Convert lines that were split one by one."""
        columns = _columns([row for _, row in records], len(self.names))
        kept = [columns[j] for j in keep]
        self._infer_decimal_mark(kept)
        numbers = np.array([number for number, _ in records], dtype=int)
        return self._convert_columns((kept, [columns[j] for j in verbatim]), numbers, keep)

    def _convert_columns(self, parsed: _Parsed, numbers: np.ndarray, keep: list[int]) -> Rows:
        """Convert parsed columns, given the line number of each row."""
        (kept, verbatim), where, decimal = parsed, f"{self.source}, line", self.decimal or "."
        if isinstance(kept, np.ndarray):
            return Rows(cells.blank_codes(kept, self.options.na), numbers, where, verbatim, decimal)
        names = [self.names[j] for j in keep]
        return cells.to_rows(kept + verbatim, names, numbers, where, self.options, decimal)

    def _parse_regular(
        self, block: bytes, count: int, keep: list[int], texts: list[int]
    ) -> _Parsed | None:
        """Parse a block of ``count`` lines whole, or return None if it is irregular.

        In a regular block each line is a row, of plain numbers and the usual marks for missing
        values.
        """
        delimiter, decimal = self.layout.delimiter, self.decimal
        if not count or not keep or set(keep) & set(texts):
            return None
        if splitting.is_open(block[block.rfind(b"\n", 0, -1) + 1 : -1].decode(), delimiter):
            return None
        if len(block) >= _LARGE_BLOCK and (separated := self._with_byte_delimiter(block)):
            text, delimiter = separated
            if parsed := parse_plain(text, count, len(self.names), keep, texts, delimiter, decimal):
                return parsed
        # While the decimal mark is unknown, only whole numbers are beyond doubt.
        types = dict.fromkeys(keep, pa.float64() if decimal else pa.int64())
        columns = self._parse_arrow(block, count, types | dict.fromkeys(texts, pa.string()))
        if not columns or len(columns[0]) != count or _has_empty_row(columns[: len(keep)]):
            return None
        return columns[: len(keep)], columns[len(keep) :]

    def _with_byte_delimiter(self, block: bytes) -> tuple[bytes, str] | None:
        """The block and its delimiter in the form that the fast parsers need, if there is one."""
        delimiter = self.layout.delimiter
        if delimiter == splitting.BLANKS and b'"' not in block:
            return b"\n".join(b"\t".join(line.split()) for line in block.split(b"\n")), "\t"
        return None if " " in delimiter or not delimiter.isascii() else (block, delimiter)

    def _parse_arrow(
        self, block: bytes, count: int, types: dict[int, pa.DataType], *, lenient: bool = False
    ) -> list[pa.Array]:
        """Parse the columns in ``types``, or return an empty list if Arrow cannot or should not."""
        is_too_wide = len(types) > _WIDE_COLUMNS and count < _FEWEST_WIDE_ROWS
        if is_too_wide or not (separated := self._with_byte_delimiter(block)):
            return []
        try:
            table = csv.read_csv(
                pa.py_buffer(separated[0]),
                csv.ReadOptions(
                    column_names=[str(j) for j in range(len(self.names))],
                    block_size=min(max(1 << 18, _BLOCK_ROWS // 4 * (len(block) // count)), 1 << 30),
                    use_threads=False,
                ),
                csv.ParseOptions(
                    delimiter=separated[1],
                    newlines_in_values=lenient,
                    invalid_row_handler=(lambda _: "skip") if lenient else None,
                ),
                csv.ConvertOptions(
                    column_types={str(j): kind for j, kind in types.items()},
                    include_columns=list(map(str, types)),
                    null_values=[*_ARROW_MISSING, *self.options.na],
                    decimal_point=self.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return []
        return table.combine_chunks().to_batches()[0].columns if table.num_rows else []

    def _infer_decimal_mark(self, columns: list[pa.Array]) -> None:
        """Set the decimal mark, if it is not known yet and these cells show it."""
        if not self.decimal and columns and len(columns[0]):
            delimiter = self.layout.delimiter
            self.decimal = cells.decimal_mark(columns, delimiter, self.source, self.options.na)


def _regrouped(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Join blocks to at least ``size`` bytes, and split off the file's last lines as their own."""
    held = next(blocks)
    for block in blocks:
        if len(held) < size or len(block) < size // 8:
            held += block
        else:
            yield held
            held = block
    if count_lines(held) > 10 * _FOOTER_LINES:
        cut = len(held.rsplit(b"\n", _FOOTER_LINES)[0]) + 1
        yield held[:cut]
        held = held[cut:]
    yield held


def _columns(rows: list[list[str]], width: int) -> list[pa.Array]:
    """Rows of cells as Arrow columns."""
    flat = pa.array(list(chain.from_iterable(zip(*rows, strict=True))), pa.string())
    return [flat.slice(j * len(rows), len(rows)) for j in range(width)]


def _has_empty_row(columns: list[pa.Array]) -> bool:
    """Whether some row is missing in every column."""
    if not all(column.null_count for column in columns):
        return False
    return bool(np.logical_and.reduce([np.asarray(column.is_null()) for column in columns]).any())
