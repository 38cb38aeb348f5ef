"""CSV and its relatives. Arrow parses each regular block; the others are gone through by line."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from latentgraph._utils.tables import check_column_limit
from latentgraph.io.ahead import map_ahead
from latentgraph.io.records import Options, Rows, Table
from latentgraph.io.text import cells, splitting
from latentgraph.io.text.decode import lines_of
from latentgraph.io.text.plain import parse_plain
from latentgraph.io.text.sniff import find_layout

_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|average|mean|std|stdev):?", re.IGNORECASE
)
_FOOTER_LINES = 10
#: Arrow compares spellings exactly. Any other one sends its block down the slower path.
_NULLS = [*cells.MISSING, *map(str.upper, cells.MISSING), "NaN", "None"]
#: Arrow's cost for each column is spread over at least this many rows, memory allowing.
_BLOCK_ROWS, _LARGEST_BLOCK = 512, 1 << 25
#: A smaller file is not worth compiling a kernel for.
_LARGE_BLOCK = 3 << 20


def open_delimited(first: bytes, blocks: Iterator[bytes], source: str, options: Options) -> Table:
    if options.transpose:
        first += b"".join(blocks)
    text = _Delimited(first, blocks, source, options)
    return Table(source, text.names, text.sample, text.read)


class _Delimited:
    def __init__(self, first: bytes, blocks: Iterator[bytes], source: str, options: Options):
        self.source, self.options = source, options
        lines = lines_of(first)
        self.layout = layout = find_layout(lines, source, options)
        self.names, self.decimal = layout.names, options.decimal
        self.needed = max((j + 1 for j, name in enumerate(self.names) if name != ""), default=1)
        if len(self.names) > 2 * options.max_features and not (
            options.transpose or options.columns or options.drop
        ):  # too wide whatever is set aside, so spare the wait
            check_column_limit(sum(name != "" for name in self.names), options.max_features)
        lines = lines[layout.start :]
        self.blocks: Iterator[bytes] = chain(["\n".join([*lines, ""]).encode()], blocks)
        if not options.live:
            size = min(_BLOCK_ROWS * len(first) // max(len(lines), 1), _LARGEST_BLOCK)
            self.blocks = self._without_footer(self.blocks, size)
            lines = lines[: len(lines) - self._footer_length(lines)]
        width = len(self.names)
        found = (self._fitted(row) for _, row in self._records(lines[: options.sample_rows(width)]))
        rows = [row for row in found if row is not None and not self._is_header(row, layout.header)]
        self.sample = _columns(rows, width)

    def read(self, keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        names, line = [self.names[j] for j in keep], self.layout.start + 1
        self._settle_decimal([self.sample[j] for j in keep])

        def parse(block: bytes) -> tuple[bytes, int, np.ndarray | list[pa.Array] | None]:
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            return block, count, self._parse_regular(block, keep, verbatim, count)

        where, options = f"{self.source}, line", self.options
        for block, count, parsed in (map if options.live else map_ahead)(parse, self.blocks):
            numbers = np.arange(count)
            if parsed is None:
                parsed, numbers = self._parse_lines(block, keep + verbatim, line)
                self._settle_decimal(parsed[: len(keep)])
            if isinstance(parsed, np.ndarray):
                yield Rows(cells.blank_codes(parsed, options.na), numbers + line, where)
            else:
                yield cells.to_rows(
                    parsed, names, numbers + line, where, options, self.decimal or "."
                )
            line += count

    def _parse_regular(
        self, block: bytes, keep: list[int], verbatim: list[int], count: int
    ) -> np.ndarray | list[pa.Array] | None:
        """The values or the columns, if each line is a row of plain numbers and common gaps."""
        delimiter, decimal = self.layout.delimiter, self.decimal
        if delimiter == splitting.BLANKS and b'"' not in block:
            block = b"\n".join(b"\t".join(line.split()) for line in block.split(b"\n"))
            delimiter = "\t"
        if not count or " " in delimiter or not delimiter.isascii() or set(keep) & set(verbatim):
            return None
        if len(block) >= _LARGE_BLOCK and not verbatim:
            values = parse_plain(block, count, len(self.names), keep, delimiter, decimal)
            if values is not None:
                return values
        # While the decimal mark is unknown, only whole numbers are beyond doubt.
        kind = pa.float64() if decimal else pa.int64()
        types = {str(j): kind for j in keep} | {str(j): pa.string() for j in verbatim}
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(
                    column_names=[str(j) for j in range(len(self.names))],
                    block_size=max(1 << 18, _BLOCK_ROWS // 4 * (len(block) // count)),
                    use_threads=False,
                ),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*_NULLS, *self.options.na],
                    decimal_point=decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = table.combine_chunks().to_batches()[0].columns if table.num_rows else []
        if table.num_rows != count or _has_empty_row(columns[: len(keep)]):
            return None
        return columns

    def _parse_lines(
        self, block: bytes, keep: list[int], line: int
    ) -> tuple[list[pa.Array], np.ndarray]:
        rows, numbers, titles = [], [], set(self.layout.header) - {""}
        for index, found in self._records(lines_of(block)):
            if self._is_header(found, self.layout.header):
                self.options.notify(f"{self.source}: skipped a repeat of the header.")
            elif found[0].strip() in titles and self._is_header(sorted(found), sorted(titles)):
                raise ValueError(
                    f"{self.source}, line {line + index}: a second header puts the columns in "
                    "another order. Keep the two parts in separate files."
                )
            elif (row := self._fitted(found)) is None:
                self.options.reject(
                    f"{self.source}, line {line + index}: expected {len(self.names)} cells, but "
                    f"found {len(found)}. Mend the line, or check the delimiter (--delimiter)."
                )
            else:
                rows.append(row)
                numbers.append(index)
        columns = _columns(rows, len(self.names))
        return [columns[j] for j in keep], np.array(numbers, dtype=int)

    def _records(self, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        """The records that are neither empty nor comments."""
        multiline = not self.options.live
        for index, row in splitting.records(lines, self.layout.delimiter, multiline=multiline):
            if splitting.is_blank(row):
                continue
            is_comment = row[0][:1] == "#" and len(row) != len(self.names)
            if not (is_comment or row[0].startswith("```")):
                yield index, row

    def _fitted(self, row: list[str]) -> list[str] | None:
        """The row at the table's width, if only empty cells without a name are in question."""
        width = len(self.names)
        if len(row) == width:
            return row
        if len(row) < self.needed or not splitting.is_blank(row[width:]):
            return None
        return row[:width] + [""] * (width - len(row))

    def _is_header(self, row: list[str], header: list[str]) -> bool:
        if len(row) != len(header) or row[-1].strip() != header[-1]:
            return False
        same = [cell.strip('\ufeff" ') for cell in row] == header
        return same and bool(cells.kinds(row, self.options.na)[1].any())

    def _without_footer(self, blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
        """Blocks of at least ``size`` bytes, less the totals and notes at the end of the last."""
        held = next(blocks)
        for block in blocks:
            if len(held) < size or len(block) < size // 8:
                held += block
            else:
                yield held
                held = block
        body, *tail = held.rstrip(b"\n").rsplit(b"\n", 10 * _FOOTER_LINES)
        lines = [line.decode() for line in tail]
        if length := self._footer_length(lines):
            footer = [row for _, row in self._records(lines[-length:])]
            if footer:
                start = " ".join(footer[0]).strip()[:40]
                self.options.notify(
                    f"{self.source}: skipped the totals or notes below the data, from {start!r}."
                )
            held = b"\n".join([body, *tail[:-length], b""])
        yield held

    def _footer_length(self, lines: list[str]) -> int:
        """How many of the last lines are totals, notes or empty."""
        length = notes = 0
        for line in reversed(lines):
            row = splitting.split(line, self.layout.delimiter)
            filled = [cell.strip() for cell in row if cell.strip()]
            if filled and not _SUMMARY.fullmatch(filled[0]):
                is_sentence = re.search(r"[^\W\d]{2}.* ", filled[0]) is not None
                if not is_sentence or len(filled) > 1 or len(self.names) < 2 or '"' in row[-1]:
                    break
                if cells.looks_like_date(filled[0]):
                    break
            length, notes = length + 1, notes + bool(filled)
            if notes > _FOOTER_LINES:  # then these are rows, with such a word for a label
                return 0
        return length

    def _settle_decimal(self, columns: list[pa.Array]) -> None:
        """Fix the decimal mark, once some cell has shown it."""
        if self.decimal or not len(columns[0]):
            return
        tidied = cells.tidy(pa.concat_arrays(columns), self.options.na)
        points, commas = cells.decimal_votes(tidied)
        delimiter = self.layout.delimiter
        if points or commas or delimiter == ",":
            self.decimal = "," if commas > points else "."
            return
        # Any number with a mark now looks like 1.234 or 1,234.
        for mark in ".,":
            marked = pc.match_substring_regex(tidied, f"^[+-]?[0-9]+[{mark}][0-9]{{3}}$")
            if not pc.any(marked).as_py():
                continue
            shape = (len(columns), -1)
            with_mark = np.asarray(marked.fill_null(False)).reshape(shape).any(axis=1)
            bare = pc.match_substring_regex(tidied, "^[+-]?[1-9][0-9]*$").fill_null(False)
            mixed = with_mark & np.asarray(bare).reshape(shape).any(axis=1)
            usual = "," if delimiter == ";" else "."
            if mark != usual and (mixed.any() or mark == ","):
                raise ValueError(
                    f"{self.source}: in {tidied.filter(marked)[0].as_py()!r}, {mark!r} may mark "
                    "decimals or thousands. Give the decimal mark (--decimal)."
                )
            self.decimal = mark
            return


def _columns(rows: list[list[str]], width: int) -> list[pa.Array]:
    flat = pa.array(list(chain.from_iterable(zip(*rows, strict=True))), pa.string())
    return [flat.slice(j * len(rows), len(rows)) for j in range(width)]


def _has_empty_row(columns: list[pa.Array]) -> bool:
    if not all(column.null_count for column in columns):
        return False
    return bool(np.logical_and.reduce([np.asarray(column.is_null()) for column in columns]).any())
