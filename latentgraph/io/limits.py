"""Limits that refuse a runaway input before it has cost much time or memory."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from latentgraph._utils.tables import check_column_limit
from latentgraph.io.records import Options
from latentgraph.io.text.decode import count_lines

#: Compressed files and archives within each other. Real files have one or two layers.
MOST_LAYERS = 4
#: This much may be read with no row to show for it. The lines are twice those of a spreadsheet,
#: whose export may end in a million empty ones.
MOST_BYTES_WITHOUT_ROW, MOST_LINES_WITHOUT_ROW = 1 << 27, 1 << 21
#: A format that must be unpacked whole may pass those bytes only at up to this many times its
#: packed size. Tables of numbers shrink by far less, and a run of zeros by 1,000 or more.
MOST_EXPANSION = 200
#: Even if a table is to be transposed or most of it dropped. A methylation array has 940,000.
MOST_COLUMNS = 1_000_000
#: A sparse matrix with more cells than this must list one in ``MOST_CELLS_PER_ENTRY`` of them.
MOST_SPARSE_CELLS, MOST_CELLS_PER_ENTRY = 10_000_000, 1000

#: A line that is neither empty nor a comment, or a number after a delimiter.
_POSSIBLE_ROW = re.compile(rb'^(?![ \t,;|"]*+(?:[\r\n#!%]|//|\Z))|[,;|\t]"?[-+.]?\d', re.MULTILINE)
#: So much of a block's end is searched for a possible row.
_SEARCHED_BYTES = 1 << 16


def check_width(width: int, source: str, options: Options) -> None:
    """Refuse a table that has too many columns to be worth examining."""
    # Up to half of the columns might be set aside as labels, so a narrower table is examined.
    if width > 2 * options.max_features and not (
        options.transpose or options.columns or options.drop or options.top
    ):
        check_column_limit(width, options.max_features)
    if width > (limit := max(MOST_COLUMNS, options.max_features)):
        raise ValueError(
            f"{source} has {width:,} columns, and no more than {limit:,} are read. If that width "
            "is right, split the file, or raise max_features (--max-features)."
        )


def check_line_widths(block: bytes, source: str, options: Options) -> None:
    """Refuse text with a line of over ``MOST_COLUMNS`` cells, before any line is split."""
    limit = max(MOST_COLUMNS, options.max_features)
    for line in block.split(b"\n") if len(block) > limit else ():
        if len(line) > limit:
            bare = re.sub(rb"  +", b" ", re.sub(rb'"[^"]*"', b"", line))
            delimiters = {",", ";", "|", "\t", options.delimiter or ","}
            count = max(bare.count(delimiter.encode()) for delimiter in delimiters)
            if (width := 1 + (count or bare.count(b" "))) > limit:
                check_width(width, source, options)


def check_sparsity(n: int, width: int, n_entries: int, source: str) -> None:
    """Refuse a sparse matrix that would be vastly larger with its zeros written out."""
    if n * width > max(MOST_SPARSE_CELLS, MOST_CELLS_PER_ENTRY * n_entries):
        raise ValueError(
            f"{source} lists only {n_entries:,} cells of {n:,} rows and {width:,} columns, which "
            "is too sparse to read as a table. Leave out the rows and columns that are empty."
        )


def check_expansion(unpacked_bytes: int, packed_bytes: int, source: str) -> None:
    """Refuse a file that grows implausibly as it is unpacked whole."""
    if unpacked_bytes > max(MOST_BYTES_WITHOUT_ROW, MOST_EXPANSION * packed_bytes):
        raise ValueError(
            f"{source} unpacks to over {MOST_EXPANSION} times its size before any row can be read. "
            "If it is a table, unpack it first or save it as CSV."
        )


@dataclass
class RowlessRun:
    """Counts consecutive text that holds no row, and refuses the source when there is too much."""

    source: str
    n_bytes: int = 0
    n_lines: int = 0

    def add(self, n_bytes: int, n_lines: int = 0, *, has_row: bool = False) -> None:
        """Count a block of text, or start again from zero if it has a row."""
        self.n_bytes = 0 if has_row else self.n_bytes + n_bytes
        self.n_lines = 0 if has_row else self.n_lines + n_lines
        if self.n_bytes > MOST_BYTES_WITHOUT_ROW or self.n_lines > MOST_LINES_WITHOUT_ROW:
            raise ValueError(
                f"{self.source} goes on without a row of data for over {MOST_LINES_WITHOUT_ROW:,} "
                f"lines or {MOST_BYTES_WITHOUT_ROW >> 20} MB. If it is a table, remove the empty "
                "lines and comments."
            )


def without_long_gaps(blocks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Pass on blocks of lines, but refuse too long a run of empty lines and comments.

    Such lines are slow to parse, so blocks that end in them are held back until the run is over.
    """
    run, held = RowlessRun(source), []
    for block in blocks:
        held.append(block)
        if _POSSIBLE_ROW.search(block, block.rfind(b"\n", 0, -_SEARCHED_BYTES) + 1):
            yield from held
            run, held = RowlessRun(source), []
        else:
            run.add(len(block), count_lines(block))
    yield from held
