"""From a stream of bytes to an opened table, whatever its format."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from os import PathLike
from typing import IO

import pyarrow as pa

from latentgraph._utils.tables import is_anndata
from latentgraph.io import (
    binary,
    json_lines,
    limits,
    matlab,
    r_data,
    single_cell,
    sources,
    workbook,
)
from latentgraph.io.records import Options, Table
from latentgraph.io.text import decode, splitting
from latentgraph.io.text.delimited import open_delimited

_BINARY_OPENERS: dict[str, Callable[[IO[bytes], str, Options], Table]] = {
    "parquet": binary.open_parquet,
    "npy": binary.open_npy,
    "mtx": single_cell.open_matrix_market,
    "hdf5": single_cell.open_h5ad,
    "matlab": matlab.open_matlab,
    "r": r_data.open_r_data,
    "workbook": workbook.open_workbook,
    **{k: partial(binary.open_statistical, k) for k in ("sav", "dta", "sas7bdat", "xport")},
}
#: What the libraries raise for a damaged file.
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
#: The layout of a text file is inferred from at least this many lines.
_FEWEST_LINES = 30
#: The same for a live stream, which should not wait long; and the most lines that it waits for.
FEWEST_LIVE_LINES, _MOST_LIVE_LINES = 10, 2000
#: While lines pour in, a live stream's layout is tried again only when they have grown this much.
_RETRY_GROWTH = 1.2
#: JSON is told from delimited text by its first few visible characters, within this many bytes.
_JSON_SIGN_CHARACTERS, _JSON_SIGN_BYTES = 4, 4096

#: Takes the first block of lines, the later blocks, the source's name and the options.
_TextOpener = Callable[[bytes, Iterator[bytes], str, Options], Table]


def open_source(source: sources.Source, options: Options, stack: ExitStack) -> Table | None:
    """Open the table of a file or an AnnData object, or return None if the file is empty."""
    name = sources.source_name(source)
    if is_anndata(source):
        return single_cell.open_anndata(source, name, options)
    return open_table(sources.open_source(source, stack), name, options, stack)


def open_table(stream: IO[bytes], name: str, options: Options, stack: ExitStack) -> Table | None:
    """Open the table in a stream, or return None if the stream is empty."""
    kind, stream = sources.unpack(stream, name, stack)
    if kind != "text":
        return _BINARY_OPENERS[kind](stream, name, options)
    opener, blocks = _text_blocks(sources.pieces_of(stream), name, options)
    first, blocks = b"", limits.without_long_gaps(blocks, name)
    for block in blocks:
        limits.check_line_widths(block, name, options)
        first += block
        if decode.count_lines(first.lstrip()) >= _FEWEST_LINES + (options.header or 0):
            break
    return opener(first, blocks, name, options) if first.strip() else None


def open_live(
    pieces: Iterator[bytes],
    name: str,
    options: Options,
    stack: ExitStack,
    is_enough: Callable[[Table, int], bool],
) -> Table | None:
    """Open a stream that is still arriving, or return None if it ends empty.

    Text is opened as soon as ``is_enough(table, n_lines)`` holds for the lines so far. Any other
    format is opened when the stream ends.
    """
    first = next(filter(None, pieces), b"")
    pieces = chain([first], pieces)
    if sources.format_of(first) != "text":
        return open_table(sources.as_stream(pieces), name, options, stack)
    opener, blocks = _text_blocks(pieces, name, options)
    first, lines_tried = b"", 0
    for block in blocks:
        limits.check_line_widths(block, name, options)
        first += block
        n_lines = decode.count_lines(first.lstrip())
        if not n_lines:
            limits.RowlessRun(name).add(len(first), decode.count_lines(first))
        if n_lines <= lines_tried or (block and n_lines < _RETRY_GROWTH * lines_tried):
            continue
        lines_tried = n_lines
        try:
            if is_enough(opener(first, iter(()), name, options.silent()), n_lines):
                break
        except ValueError:
            last_lines = first.rsplit(b"\n", 4)[-4:-1]
            if n_lines >= FEWEST_LIVE_LINES and all(re.search(rb"\d", x) for x in last_lines):
                break  # rows have come, so more lines will not mend the fault
        if n_lines >= _MOST_LIVE_LINES:
            break
    return opener(first, blocks, name, options) if first.strip() else None


def text_rows(path: str | PathLike, keys: Container[str]) -> dict[int, list[str]]:
    """The rows of a small table of words, by line number.

    The delimiter is the one with which the most rows start with one of the ``keys``.
    """
    name, options = sources.source_name(path), Options().silent()
    with open(path, "rb") as file:
        pieces = decode.as_utf8(sources.pieces_of(file), name, options)
        lines = decode.lines_of(b"".join(decode.line_blocks(pieces, name, options)))
    rows = max(
        (splitting.rows_of(lines, delimiter) for delimiter in splitting.DELIMITERS),
        key=lambda rows: sum(len(row) > 1 and row[0] in keys for row in rows.values()),
    )
    return {index + 1: row for index, row in rows.items()}


@contextmanager
def damage_reported(name: str) -> Iterator[None]:
    """Turn the libraries' errors for a damaged file into a ValueError that names the file."""
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's fault, not the file's
            raise
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from None


def _text_blocks(
    pieces: Iterator[bytes], name: str, options: Options
) -> tuple[_TextOpener, Iterator[bytes]]:
    """Return the function that opens this text, and the text as blocks of UTF-8 lines.

    A JSON document is rewritten with one record on each line.
    """
    pieces, head = decode.as_utf8(pieces, name, options), b""
    for piece in pieces:
        head += piece
        if len(head) > _JSON_SIGN_BYTES or len(b"".join(head.split())) >= _JSON_SIGN_CHARACTERS:
            break
    pieces, opener = chain([head], pieces), _open_lines
    if json_lines.is_document(head, live=options.live):
        pieces = json_lines.records_as_lines(pieces, name, options)
        opener = partial(json_lines.open_json_lines, unit="record")
    return opener, decode.line_blocks(pieces, name, options)


def _open_lines(first: bytes, blocks: Iterator[bytes], name: str, options: Options) -> Table:
    """Open text as JSON Lines if its first lines look like that, and otherwise as delimited."""
    opener = json_lines.open_json_lines if json_lines.is_json_lines(first) else open_delimited
    return opener(first, blocks, name, options)
