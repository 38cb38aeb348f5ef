"""From bytes in any encoding, with any line ends, to blocks of whole UTF-8 lines.

An empty piece or block is a pause in a live stream, and is passed on.
"""

import codecs
from collections.abc import Iterator
from itertools import chain

import numpy as np

from latentgraph.io.records import Options
from latentgraph.io.text.code_pages import likely_code_pages

#: The limit on a line, in bytes. That is 800 for each column of the widest table taken by default.
LONGEST_LINE = 1 << 24

_BOM_CODECS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Convert to UTF-8 if a byte-order mark, the user or a pattern of NULs gives the encoding.

    Other text is passed on as it is, and ``line_blocks`` deals with any code page.
    """
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= 8:  # enough for any byte-order mark, or four characters of UTF-16
            break
    encoding = next((codec for mark, codec in _BOM_CODECS.items() if head.startswith(mark)), None)
    encoding = encoding or options.encoding or _unmarked_utf16(head)
    # A few stray NULs may occur in text, but more near the start show a binary file.
    if encoding is None and not options.live and head.count(0, 0, 1024) > 2:
        raise ValueError(
            f"{name} is not a table in a known format: CSV or other delimited text, JSON, "
            "Parquet, npy, a workbook, or a file of SPSS, Stata or SAS."
        )
    pieces = chain([head.removeprefix(codecs.BOM_UTF8)], pieces)
    return pieces if encoding is None else _transcoded(pieces, encoding, name, options)


def line_blocks(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Yield blocks of UTF-8 in which every line ends in a line feed.

    A line that is not valid UTF-8 is decoded with the likeliest code page.
    """
    code_page = None
    for block in _whole_lines(_with_line_feeds(pieces), name, options):
        if not block.isascii() and not _is_utf8(block):
            lines = block.splitlines(keepends=True)
            legacy = [k for k, line in enumerate(lines) if not _is_utf8(line)]
            code_page = code_page or _guess_page(b"".join(lines[k] for k in legacy), name, options)
            for k in legacy:
                lines[k] = lines[k][:-1].decode(code_page, "replace").encode() + b"\n"
            block = b"".join(lines)
        yield block


def lines_of(block: bytes) -> list[str]:
    """The lines of a block, without their line ends."""
    return block.decode().split("\n")[:-1]


def count_lines(block: bytes) -> int:
    """Count line feeds. This is several times faster than ``bytes.count``, and frees the GIL."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Turn CR LF and a lone CR into LF, even where a piece ends between the two."""
    after_return = False
    for piece in pieces:
        if piece:
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _whole_lines(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Regroup pieces into blocks of whole lines.

    A line is rejected as soon as it passes ``LONGEST_LINE``. In a live stream it is then replaced
    by an empty one, so that later lines keep their numbers.
    """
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
    if last.strip() and (not options.live or _keeps_unfinished_line(name, number, options)):
        yield last + b"\n"


def _keeps_unfinished_line(name: str, number: int, options: Options) -> bool:
    """Whether to read a live stream's last line, which has no line end. Tell the user which."""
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
    """The UTF-16 codec, if NULs are common at the start and fall on every other byte."""
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head[:200]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(
    pieces: Iterator[bytes], encoding: str, name: str, options: Options
) -> Iterator[bytes]:
    """Convert from ``encoding`` to UTF-8. In a live stream, invalid bytes are replaced."""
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


def _guess_page(text: bytes, name: str, options: Options) -> str:
    """The likeliest code page of the text, with a notice that names it and any near rivals."""
    readings = likely_code_pages(text)
    best, *rivals = (f"{page} ({word[:30]!r})" for page, word in readings.items())
    doubt = f" It could also be {' or '.join(rivals)}." if rivals else ""
    options.tell(
        "encoding",
        f"{name} is not UTF-8, and is read as {best}.{doubt} If names look wrong, give the "
        "encoding (--encoding).",
    )
    return next(iter(readings))
