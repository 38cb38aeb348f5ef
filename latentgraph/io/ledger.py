"""Which files a model has rows of, and how many. A file is known by its bytes, not by its name."""

import hashlib
import os
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import IO, Any

from latentgraph.io.reader import Place

#: A file is known by this much of its start, and this much of what was read last.
HEAD_BYTES, TAIL_BYTES = 1 << 16, 1 << 12
_GLANCE_BYTES = 64
#: A stream may run for months, so the account of it is bounded.
_MOST_MARKS = 1000


@dataclass(frozen=True)
class Mark:
    """The first ``size`` bytes of a file, and the place up to which their rows were taken."""

    #: Stands for the path, which a checkpoint that is passed on should not give away.
    key: str
    size: int
    digest: str
    rows: int = 0
    line: int = 0
    #: A checksum of the last few bytes, which rules out most files with one short read.
    glance: int | None = None
    inode: int = 0
    modified: int = 0
    #: The file's whole length, if it was read to its end for good.
    length: int | None = None

    @property
    def place(self) -> Place:
        return Place(self.rows, self.line)

    def at(self, place: Place) -> "Mark":
        return replace(self, rows=place.rows, line=place.line)

    def fits(self, file: IO[bytes]) -> bool:
        """Whether a file starts with the bytes that were marked."""
        if self.glance not in (None, zlib.crc32(read_before(file, self.size, _GLANCE_BYTES))):
            return False
        head = read_before(file, min(self.size, HEAD_BYTES), HEAD_BYTES)
        return self.digest == _digest(self.size, head, read_before(file, self.size, TAIL_BYTES))


def mark_of(path: str, status: os.stat_result, size: int, head: bytes, tail: bytes) -> Mark:
    """The mark of ``size`` bytes that start and end so. A last half line is left out of it."""
    tail = tail[-2 * TAIL_BYTES :]
    cut = len(tail) - max(tail.rfind(b"\n"), tail.rfind(b"\r")) - 1
    if cut < min(len(tail), TAIL_BYTES):
        size, tail = size - cut, tail[: len(tail) - cut]
    glance = zlib.crc32(tail[-_GLANCE_BYTES:])
    digest = _digest(size, head[:size], tail[-TAIL_BYTES:])
    return Mark(_key(path), size, digest, 0, 0, glance, status.st_ino, status.st_mtime_ns)


class Ledger:
    """The marks, oldest first. It is made from what ``records`` gave, or its first four fields."""

    def __init__(self, records: Iterable[list[Any]] = ()) -> None:
        self._marks = [Mark(*record) for record in records]

    def records(self) -> list[list[Any]]:
        return [
            [m.key, m.size, m.digest, m.rows, m.line, m.glance, m.inode, m.modified, m.length]
            for m in self._marks
        ]

    def find(self, file: IO[bytes]) -> Mark | None:
        """The furthest mark within a file."""
        size = os.fstat(file.fileno()).st_size
        marks = sorted(self._marks, key=lambda mark: mark.rows)[::-1]
        return next((m for m in marks if m.rows and m.size <= size and m.fits(file)), None)

    def look_up(self, path: str) -> tuple[Place, Mark | None]:
        """What the model has of a file, and a mark of the whole of it. A pipe has none."""
        if path == "-" or not os.path.isfile(path):
            return Place(), None
        with open(path, "rb") as file:
            known, status = self.find(file), os.fstat(file.fileno())
            head = read_before(file, HEAD_BYTES, HEAD_BYTES)
            tail = read_before(file, status.st_size, 2 * TAIL_BYTES)
        mark = mark_of(path, status, status.st_size, head, tail)
        return known.place if known else Place(), mark

    def last(self, path: str) -> Mark | None:
        """The mark of the file that was last read under this name."""
        key = _key(path)
        return next((mark for mark in reversed(self._marks) if mark.key == key), None)

    def note(self, mark: Mark, outdated: Mark | None = None) -> None:
        def stays(old: Mark) -> bool:
            is_same = (old.digest, old.rows) == (mark.digest, mark.rows)
            return old != outdated and (old.key != mark.key or (old.rows > 0 and not is_same))

        if mark.size:
            self._marks = [*filter(stays, self._marks), mark][-_MOST_MARKS:]


def read_before(file: IO[bytes], end: int, count: int) -> bytes:
    file.seek(start := max(end - count, 0))
    return file.read(end - start)


def _digest(size: int, head: bytes, tail: bytes) -> str:
    return hashlib.sha256(head + tail if size > HEAD_BYTES else head).hexdigest()


def _key(path: str) -> str:
    return hashlib.sha256(os.fsencode(os.path.abspath(path))).hexdigest()[:16]
