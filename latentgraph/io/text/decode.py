"""From bytes in any encoding, with any line ends, to blocks of whole UTF-8 lines.

An empty piece or block is a pause in a live stream, and is passed on.
"""

import codecs
from collections.abc import Iterator
from itertools import chain

import numpy as np

from latentgraph.io.records import Options
from latentgraph.io.text.code_pages import likely_code_pages

#: In bytes. It leaves 800 for each of the most columns that a model takes by default.
LONGEST_LINE = 1 << 24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Pieces in UTF-8, if a mark or the user tells their encoding; otherwise as they are."""
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= 8:
            break
    encoding = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    encoding = encoding or options.encoding or _unmarked_utf16(head)
    if encoding is None and not options.live and head.count(0, 0, 1024) > 2:
        raise ValueError(
            f"{name} is not a table in a known format: CSV or other delimited text, JSON, "
            "Parquet, npy, a workbook, or a file of SPSS, Stata or SAS."
        )
    pieces = chain([head.removeprefix(codecs.BOM_UTF8)], pieces)
    return pieces if encoding is None else _transcoded(pieces, encoding, name, options)


def line_blocks(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Blocks of UTF-8 whose every line ends in a line feed."""
    code_page = None
    for block in _whole_lines(_line_feeds(pieces), name, options):
        if not block.isascii() and not _is_utf8(block):
            lines = block.splitlines(keepends=True)
            foreign = [k for k, line in enumerate(lines) if not _is_utf8(line)]
            code_page = code_page or _code_page(b"".join(lines[k] for k in foreign), name, options)
            for k in foreign:
                lines[k] = lines[k][:-1].decode(code_page, "replace").encode() + b"\n"
            block = b"".join(lines)
        yield block


def lines_of(block: bytes) -> list[str]:
    return block.decode().split("\n")[:-1]


def count_lines(block: bytes) -> int:
    """Several times faster than ``bytes.count``, and it lets other threads run."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in pieces:
        if piece:
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _whole_lines(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """A line past the limit is rejected as soon as it gets there, and then counts as empty."""
    rest, number, skipping = bytearray(), 1, False
    for piece in pieces:
        start, end = piece.find(b"\n"), piece.rfind(b"\n") + 1
        if not skipping and len(rest) + (start if end else len(piece)) > LONGEST_LINE:
            fault = f": it is longer than the limit of {LONGEST_LINE >> 20} MB. Is this a table?"
            options.reject(f"{name}, line", number, fault)
            rest, skipping = bytearray(), True
        if end:
            block = b"".join([rest, memoryview(piece)[start * skipping : end]])
            rest, number, skipping = bytearray(piece[end:]), number + count_lines(block), False
            yield block
            continue
        if not skipping:
            rest += piece
        if options.live:
            yield b""
    last = bytes(rest).rstrip(b"\x1a")  # the end-of-file mark of DOS
    if last.strip() and (not options.live or _takes_unfinished(name, number, options)):
        yield last + b"\n"


def _takes_unfinished(name: str, number: int, options: Options) -> bool:
    ending = options.ending()
    fate = {
        "whole": "It is taken as it stands.",
        "cut": "It is left out.",
        "paused": "It is held back until its line end has been written.",
    }
    if number > options.after:
        options.tell("unfinished_line", f"{name}, line {number} may be unfinished. {fate[ending]}")
    return ending == "whole"


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head[:200]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(
    pieces: Iterator[bytes], encoding: str, name: str, options: Options
) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("replace" if options.live else "strict")
    try:
        for piece in pieces:
            yield decoder.decode(piece).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise ValueError(f"{name} is not valid {encoding} (--encoding): {error}.") from None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _code_page(text: bytes, name: str, options: Options) -> str:
    readings = likely_code_pages(text)
    best, *rivals = (f"{page} ({word[:30]!r})" for page, word in readings.items())
    doubt = f" It could also be {' or '.join(rivals)}." if rivals else ""
    options.tell(
        "encoding",
        f"{name} is not UTF-8, and is read as {best}.{doubt} If names look wrong, give the "
        "encoding (--encoding).",
    )
    return next(iter(readings))
