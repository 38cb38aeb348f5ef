"""Open a file or a pipe, undo its compression, and tell its format from its first bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import is_anndata
from latentgraph.io import limits

#: A path, "-" for standard input, or an open file.
Source = str | os.PathLike[str] | IO[Any]

#: A stream is read in pieces of this size.
PIECE_BYTES = 1 << 22

_FORMATS = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"%%MatrixMarket": "mtx",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "zip",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"MATLAB 5.0 MAT": "matlab",
    b"MATLAB 7.3 MAT": "matlab",
    **{b"RD%c%d\n" % (form, version): "r" for form in b"XAB" for version in (2, 3)},
    **{b"X\n\0\0\0%c" % version: "r" for version in (2, 3)},
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    **{bytes([release, order, 1]): "dta" for release in range(104, 116) for order in (1, 2)},
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD***": "xport",
}
#: An .rds file that was saved as text: its format, and two versions of R as whole numbers.
_R_AS_TEXT = re.compile(rb"A\n[23]\n\d{6}\n(131|197)")
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
#: The longest of those signatures.
_SIGNATURE_BYTES = 16
#: A stream that is copied so as to be seekable moves from memory to disk at this size.
_SPOOL_BYTES = 1 << 26


def source_name(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if is_anndata(source):
        return "the AnnData object"
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the stream"


def open_source(source: Source, stack: ExitStack) -> IO[Any]:
    """The stream behind a source. The stack closes only what is opened here."""
    if source == "-":
        return sys.stdin.buffer
    if isinstance(source, str | os.PathLike):
        return stack.enter_context(open(source, "rb"))
    if not hasattr(source, "read"):
        raise TypeError(f"Expected a path or an open file, got {type(source).__name__}.")
    return source


def format_of(head: bytes) -> str:
    """The format that a file's first bytes show: one in ``_FORMATS``, "compressed" or "text"."""
    if head.startswith(tuple(_DECOMPRESSORS)):
        return "compressed"
    if _R_AS_TEXT.match(head):
        return "r"
    return next((kind for magic, kind in _FORMATS.items() if head.startswith(magic)), "text")


def unpack(
    stream: Any, name: str, stack: ExitStack, *, seekable: bool = False
) -> tuple[str, IO[bytes]]:
    """Undo any layers of compression, and return the table's format and a stream of its bytes.

    The stream is seekable if that is asked for, or if the format is not text.
    """
    head, stream = _peek(stream)
    outermost = stream  # its position tells how many packed bytes have been used
    for _ in range(limits.MOST_LAYERS + 1):
        kind = format_of(head)
        if kind == "compressed":
            opener = next(call for magic, call in _DECOMPRESSORS.items() if head.startswith(magic))
            head, stream = _peek(opener(stream))
            continue
        if (seekable or kind != "text") and not stream.seekable():
            stream = _spooled(stream, outermost, name, stack)
        if kind != "zip":
            return kind, stream
        archive = stack.enter_context(zipfile.ZipFile(stream))
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if {"[Content_Types].xml", "mimetype"} & set(members):
            size = sum(member.file_size for member in archive.infolist())
            limits.check_expansion(size, outermost.tell(), name)
            stream.seek(0)
            return "workbook", stream
        if len(members) != 1:
            raise ValueError(
                f"{name} is an archive of {listing(members)}, not one table. Unpack it."
            )
        head, stream = _peek(stack.enter_context(archive.open(members[0])))
    raise ValueError(f"{name} is compressed more than {limits.MOST_LAYERS} times over. Unpack it.")


def rereadable(source: Source, stack: ExitStack) -> IO[bytes] | None:
    """A temporary copy of a pipe or an open file; None for a source that can be read twice."""
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    if is_anndata(source) or (is_path and os.path.isfile(source_name(source))):
        return None
    copy = stack.enter_context(SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
    for piece in pieces_of(open_source(source, stack)):
        copy.write(piece)
    return copy


def as_stream(pieces: Iterator[bytes]) -> IO[bytes]:
    """Pieces of bytes as one readable stream."""
    return io.BufferedReader(_PieceReader(filter(None, pieces)))


def pieces_of(stream: IO[Any]) -> Iterator[bytes]:
    """The rest of a binary or text stream, as pieces of bytes."""
    while piece := stream.read(PIECE_BYTES):
        yield _as_bytes(piece)


def _peek(stream: Any) -> tuple[bytes, IO[bytes]]:
    """A stream's first bytes, and a stream that still starts with them."""
    head = _as_bytes(stream.read(_SIGNATURE_BYTES))
    if isinstance(stream, io.BufferedReader) and stream.seekable():
        stream.seek(-len(head), os.SEEK_CUR)
        return head, stream
    return head, as_stream(chain([head], pieces_of(stream)))


def _spooled(stream: IO[bytes], outermost: IO[bytes], name: str, stack: ExitStack) -> IO[bytes]:
    """A seekable copy of a stream that is being unpacked from ``outermost``."""
    copy = stack.enter_context(SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
    for piece in pieces_of(stream):
        copy.write(piece)
        limits.check_expansion(copy.tell(), outermost.tell(), name)
    copy.seek(0)
    return copy


def _as_bytes(piece: bytes | str) -> bytes:
    return piece.encode() if isinstance(piece, str) else piece


class _PieceReader(io.RawIOBase):
    """A raw stream that reads from an iterator of non-empty pieces of bytes."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest, self._position = pieces, memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        self._position += count
        return count
