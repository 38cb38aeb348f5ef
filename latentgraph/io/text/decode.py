"""From bytes in any encoding, with any line ends, to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from latentgraph.io.records import Options

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
#: The first block is what a table is judged by. A live stream is not kept waiting for long.
_FIRST_LINES, _FIRST_LIVE_LINES = 30, 10
#: A quoted cell is looked for this many lines back from the end of a block.
_LONGEST_CELL = 200


def line_blocks(pieces: Iterator[bytes], name: str, options: Options) -> Iterator[bytes]:
    """Blocks whose every line ends in a line feed. An empty piece, a pause, is passed on."""
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= 8:
            break
    encoding = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    encoding = encoding or options.encoding or _unmarked_utf16(head)
    pieces = chain([head.removeprefix(codecs.BOM_UTF8)], pieces)
    if encoding is not None:
        pieces = _transcoded(pieces, encoding, name, options)
    code_page = None
    for index, block in enumerate(_whole_lines(pieces, options.live)):
        if not index and not options.live and block.count(0, 0, 1024) > 2:
            raise ValueError(
                f"{name} is not a table in a known format: CSV or other delimited text, "
                "JSON Lines, Parquet, npy or a workbook."
            )
        if not block.isascii() and not _is_utf8(block):
            if code_page is None:
                code_page = _guess_code_page(block)
                options.notify(
                    f"{name} is not UTF-8, and is read as {code_page}. If names look wrong, "
                    "give the encoding (--encoding)."
                )
            lines = block.splitlines(keepends=True)
            block = b"".join(
                line if _is_utf8(line) else line.decode(code_page, "replace").encode()
                for line in lines
            )
        yield block


def lines_of(block: bytes) -> list[str]:
    return block.decode().split("\n")[:-1]


def _whole_lines(pieces: Iterator[bytes], live: bool) -> Iterator[bytes]:
    rest, after_return = b"", False
    wanted = _FIRST_LIVE_LINES if live else _FIRST_LINES
    for piece in pieces:
        if piece:
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if end and not wanted and b'"' not in piece and b'"' not in rest:  # with a single copy
            yield b"".join([rest, memoryview(piece)[:end]])
            rest = piece[end:]
            continue
        rest += piece
        if wanted and rest.count(b"\n") < wanted:
            continue
        end = rest.rfind(b"\n") + 1
        if not live and b'"' in rest:
            end = _outside_quotes(rest, end)
        block, rest, wanted = rest[:end], rest[end:], 0
        if block or live:
            yield block
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest if rest.endswith(b"\n") else rest + b"\n"


def _outside_quotes(data: bytes, end: int) -> int:
    """Move a cut back so that it does not split a quoted cell of several lines."""
    if data.count(b'"', 0, end) % 2:
        stop = end
        for _ in range(_LONGEST_CELL):
            start = data.rfind(b"\n", 0, max(stop - 1, 0)) + 1
            if start and data.count(b'"', start, stop) % 2:
                return start
            stop = start
    return end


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


def _guess_code_page(block: bytes) -> str:
    # A few accents among Latin letters are too little for a detector, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}", block):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = re.findall(rb"[^\n\t,;\"]*[\x80-\xff][^\n\t,;\"]*", block[: 1 << 16])
    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
