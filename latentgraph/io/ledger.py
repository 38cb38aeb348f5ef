"""The record of which files a model has rows from, and how many.

A file is recognised by its bytes and not by its name, so it is known after a rename or a copy.
"""

import hashlib
import os
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import IO, Any

from latentgraph.io.reader import Position

#: A fingerprint covers this much of a file's start, and this much of what was read last.
HEAD_BYTES, TAIL_BYTES = 1 << 16, 1 << 12
_CHECKSUM_BYTES = 64
#: A stream may run for months, so only the latest bookmarks are kept.
_MOST_BOOKMARKS = 1000


@dataclass(frozen=True)
class Bookmark:
    """A fingerprint of a file's first ``size`` bytes, and how many of their rows were taken.

    Checkpoints store the fields by position, so a new field goes last and needs a default.
    """

    #: A hash of the path, which a checkpoint that is passed on should not reveal.
    key: str
    size: int
    digest: str
    rows: int = 0
    line: int = 0
    #: A checksum of the last few bytes, which rules out most files with one short read.
    checksum: int | None = None
    inode: int = 0
    #: Files that were last changed before this time, in nanoseconds, hold no unread rows.
    modified: int = 0
    #: The file's whole length, once it has been read to its end and can grow no more.
    final_size: int | None = None
    #: The start of a line that had been read after the ``size`` bytes, decoded as Latin-1.
    unfinished: str = ""

    @classmethod
    def of(
        cls, path: str, status: os.stat_result, size: int, head: bytes, tail: bytes
    ) -> "Bookmark":
        """The bookmark of ``size`` bytes that start with ``head`` and end with ``tail``.

        The fingerprint stops at the last line end, since the rest may yet be rewritten.
        """
        tail = tail[-2 * TAIL_BYTES :]
        end = max(tail.rfind(b"\n"), tail.rfind(b"\r")) + 1
        unfinished = tail[end:] if end and len(tail) - end < TAIL_BYTES else b""
        size, tail = size - len(unfinished), tail.removesuffix(unfinished)
        return cls(
            _path_key(path),
            size,
            _digest(size, head[:size], tail[-TAIL_BYTES:]),
            checksum=zlib.crc32(tail[-_CHECKSUM_BYTES:]),
            inode=status.st_ino,
            modified=status.st_mtime_ns,
            unfinished=unfinished.decode("latin-1"),
        )

    @property
    def position(self) -> Position:
        return Position(self.rows, self.line)

    @property
    def bytes_read(self) -> int:
        """How many bytes were read, with those of an unfinished last line."""
        return self.size + len(self.unfinished)

    def at(self, position: Position) -> "Bookmark":
        """The same fingerprint, with the rows taken up to ``position``."""
        return replace(self, rows=position.rows, line=position.line)

    def matches(self, file: IO[bytes]) -> bool:
        """Whether a file starts with the bytes that were fingerprinted."""
        if self.checksum not in (None, zlib.crc32(read_before(file, self.size, _CHECKSUM_BYTES))):
            return False
        head = read_before(file, min(self.size, HEAD_BYTES), HEAD_BYTES)
        return self.digest == _digest(self.size, head, read_before(file, self.size, TAIL_BYTES))


class Ledger:
    """A model's bookmarks, oldest first, restored from the lists that ``records`` gave."""

    def __init__(self, records: Iterable[list[Any]] = ()) -> None:
        self._bookmarks = [Bookmark(*record) for record in records]

    def records(self) -> list[list[Any]]:
        """The bookmarks as plain lists, for a checkpoint."""
        return [list(vars(bookmark).values()) for bookmark in self._bookmarks]

    def find(self, file: IO[bytes]) -> Bookmark | None:
        """Of the bookmarks that match a file, the one with the most rows."""
        size = os.fstat(file.fileno()).st_size
        furthest_first = sorted(self._bookmarks, key=lambda bookmark: bookmark.rows)[::-1]
        return next(
            (b for b in furthest_first if b.rows and b.size <= size and b.matches(file)), None
        )

    def look_up(self, path: str) -> tuple[Position, Bookmark | None]:
        """How much of a file the model has, and a bookmark of the whole file. A pipe has none."""
        if path == "-" or not os.path.isfile(path):
            return Position(), None
        with open(path, "rb") as file:
            known, status = self.find(file), os.fstat(file.fileno())
            head = read_before(file, HEAD_BYTES, HEAD_BYTES)
            tail = read_before(file, status.st_size, 2 * TAIL_BYTES)
        whole = Bookmark.of(path, status, status.st_size, head, tail)
        return known.position if known else Position(), whole

    def last(self, path: str, *, within: float = float("inf")) -> Bookmark | None:
        """The latest bookmark made under this name, of those that end ``within`` so many bytes."""
        key, latest_first = _path_key(path), reversed(self._bookmarks)
        return next((b for b in latest_first if b.key == key and b.bytes_read <= within), None)

    def add(self, new: Bookmark, replacing: Bookmark | None = None) -> None:
        """Add a bookmark in place of ``replacing``, if that is given.

        Those of its path that are equal to it, or cover no rows, are dropped too.
        """

        def is_kept(old: Bookmark) -> bool:
            is_redundant = not old.rows or (old.digest, old.rows) == (new.digest, new.rows)
            return old != replacing and not (old.key == new.key and is_redundant)

        if new.size:
            self._bookmarks = [*filter(is_kept, self._bookmarks), new][-_MOST_BOOKMARKS:]


def read_before(file: IO[bytes], end: int, count: int) -> bytes:
    """The ``count`` bytes before offset ``end``, or as many of them as there are."""
    file.seek(start := max(end - count, 0))
    return file.read(end - start)


def _digest(size: int, head: bytes, tail: bytes) -> str:
    """The hash of a file's head, and of its tail too if ``size`` bytes reach past the head."""
    return hashlib.sha256(head + tail if size > HEAD_BYTES else head).hexdigest()


def _path_key(path: str) -> str:
    """A short hash of the absolute path."""
    return hashlib.sha256(os.fsencode(os.path.abspath(path))).hexdigest()[:16]
