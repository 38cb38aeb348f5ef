"""Open a file or a pipe, undo its compression, and tell its format from its first bytes."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO, Any

import pyarrow as pa

from latentgraph._utils.notices import listing

#: A path, "-" for standard input, or an open file.
Source = str | os.PathLike[str] | IO[Any]

PIECE_BYTES = 1 << 22

_FORMATS = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    **{bytes([release, order, 1]): "dta" for release in range(104, 116) for order in (1, 2)},
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD***": "xport",
}
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_HEAD_BYTES = 16


def source_name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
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
    """A kind in ``_FORMATS``, or "zip", "compressed" or "text"."""
    if head.startswith(tuple(_DECOMPRESSORS)):
        return "compressed"
    if head.startswith(b"PK\x03\x04"):
        return "zip"
    return next((kind for magic, kind in _FORMATS.items() if head.startswith(magic)), "text")


def unpack(stream: Any, name: str, stack: ExitStack) -> tuple[str, IO[bytes]]:
    """The format of the table in a stream, and its bytes: seekable, unless they are text."""
    head = _as_bytes(stream.read(_HEAD_BYTES))
    kind = format_of(head)
    if isinstance(stream, io.BufferedReader) and stream.seekable():
        stream.seek(-len(head), os.SEEK_CUR)
    else:
        stream = joined(chain([head], pieces_of(stream)))
        if kind not in ("text", "compressed"):  # these formats keep their index at the end
            stream = io.BytesIO(stream.read())
    if kind == "compressed":
        opener = next(opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic))
        return unpack(opener(stream), name, stack)
    if kind != "zip":
        return kind, stream
    archive = stack.enter_context(zipfile.ZipFile(stream))
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if {"[Content_Types].xml", "mimetype"} & set(members):
        stream.seek(0)
        return "workbook", stream
    if len(members) != 1:
        raise ValueError(f"{name} is an archive of {listing(members)}, not one table. Unpack it.")
    return unpack(stack.enter_context(archive.open(members[0])), name, stack)


def joined(pieces: Iterator[bytes]) -> IO[bytes]:
    """Pieces as one stream, which gives a pipe back the bytes that were looked at."""
    return io.BufferedReader(_Joined(filter(None, pieces)))


def pieces_of(stream: IO[Any]) -> Iterator[bytes]:
    while piece := stream.read(PIECE_BYTES):
        yield _as_bytes(piece)


def _as_bytes(piece: bytes | str) -> bytes:
    return piece.encode() if isinstance(piece, str) else piece


class _Joined(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
