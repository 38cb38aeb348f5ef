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

from latentgraph.io import binary, json_lines, sources, workbook
from latentgraph.io.records import Options, Table
from latentgraph.io.text import decode, splitting
from latentgraph.io.text.delimited import open_delimited

_OPENERS: dict[str, Callable[[IO[bytes], str, Options], Table]] = {
    "parquet": binary.open_parquet,
    "npy": binary.open_npy,
    "workbook": workbook.open_workbook,
    **{
        kind: partial(binary.open_statistical, kind) for kind in ("sav", "dta", "sas7bdat", "xport")
    },
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
#: The lines that a table is judged by, at the least. A live stream is not kept waiting for long.
_FIRST_LINES, LIVE_LINES, _MOST_LIVE_LINES = 30, 10, 2000

Opener = Callable[[bytes, Iterator[bytes], str, Options], Table]


def open_table(stream: IO[bytes], name: str, options: Options, stack: ExitStack) -> Table | None:
    """None if there is nothing in the stream."""
    kind, stream = sources.unpack(stream, name, stack)
    if kind != "text":
        return _OPENERS[kind](stream, name, options)
    opener, blocks = _text(sources.pieces_of(stream), name, options)
    first = b""
    for block in blocks:
        first += block
        if decode.count_lines(first.lstrip()) >= _FIRST_LINES + (options.header or 0):
            break
    return opener(first, blocks, name, options) if first.strip() else None


def open_live(
    pieces: Iterator[bytes],
    name: str,
    options: Options,
    stack: ExitStack,
    can_judge: Callable[[Table, int], bool],
) -> Table | None:
    """Open text as soon as ``can_judge(table, n_lines)``, and any other format when it ends."""
    first = next(filter(None, pieces), b"")
    pieces = chain([first], pieces)
    if sources.format_of(first) != "text":
        return open_table(sources.joined(pieces), name, options, stack)
    opener, blocks = _text(pieces, name, options)
    first, tried = b"", 0
    for block in blocks:
        first += block
        count = decode.count_lines(first.lstrip())
        # A flood of short pieces is not judged anew for each one.
        if count <= tried or (block and count < 1.2 * tried):
            continue
        tried = count
        try:
            if can_judge(opener(first, iter(()), name, options.silent()), count):
                break
        except ValueError:
            last = first.rsplit(b"\n", 4)[-4:-1]
            if count >= LIVE_LINES and all(re.search(rb"\d", line) for line in last):
                break  # rows have come, so the fault will stay
        if count >= _MOST_LIVE_LINES:
            break
    return opener(first, blocks, name, options) if first.strip() else None


def text_rows(path: str | PathLike, keys: Container[str]) -> dict[int, list[str]]:
    """The rows of a small table of words, by line, split so that most start with a key."""
    name, options = sources.source_name(path), Options().silent()
    with open(path, "rb") as file:
        pieces = decode.from_unicode(sources.pieces_of(file), name, options)
        lines = decode.lines_of(b"".join(decode.line_blocks(pieces, name, options)))
    rows = max(
        (splitting.rows_of(lines, delimiter) for delimiter in splitting.DELIMITERS),
        key=lambda rows: sum(len(row) > 1 and row[0] in keys for row in rows.values()),
    )
    return {index + 1: row for index, row in rows.items()}


@contextmanager
def damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's fault, not the file's
            raise
        raise ValueError(f"{name} is damaged or incomplete ({error}).") from None


def _text(pieces: Iterator[bytes], name: str, options: Options) -> tuple[Opener, Iterator[bytes]]:
    """Blocks of lines, and what opens them."""
    pieces, head = decode.from_unicode(pieces, name, options), b""
    for piece in pieces:
        head += piece
        if len(b"".join(head[:4096].split())) > 3 or len(head) > 4096:
            break
    pieces = chain([head], pieces)
    if json_lines.is_document(head, live=options.live):
        blocks = decode.line_blocks(
            json_lines.records_as_lines(pieces, name, options), name, options
        )
        return partial(json_lines.open_json_lines, unit="record"), blocks
    return _open_lines, decode.line_blocks(pieces, name, options)


def _open_lines(first: bytes, blocks: Iterator[bytes], name: str, options: Options) -> Table:
    opener = json_lines.open_json_lines if json_lines.is_json(first) else open_delimited
    return opener(first, blocks, name, options)
