"""Find the files that log rotation has made of a followed file: renamed, copied or compressed."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from latentgraph._utils.notices import Notice
from latentgraph.io import sources
from latentgraph.io.ledger import Bookmark, Ledger
from latentgraph.io.opening import damage_reported

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
#: What rotation adds to a name: a count or a date.
_NUMBERING = r"[-._\d]+"


@dataclass(frozen=True)
class RotatedFile:
    """An open rotated file. ``file`` gives its uncompressed bytes; ``status`` is as on disk."""

    name: str
    file: IO[bytes]
    status: os.stat_result


class Rotations:
    """The rotated files of one path that may hold unread rows.

    A file in the same folder counts if it has changed since the last bookmark was made, and it
    starts with the bookmarked bytes, is numbered (log.csv.1), or is named like one that does.
    """

    def __init__(self, path: str, ledger: Ledger, notify: Callable[[Notice], None]) -> None:
        self.path, self.ledger, self.notify = path, ledger, notify
        self._real = Path(os.path.realpath(path))
        self._patterns: set[str | None] = set()
        self._finished: set[tuple[int, int, int]] = set()
        #: Stands in for the last bookmark until there is one.
        self._start = Bookmark.of(path, os.stat(path), 0, b"", b"")
        if ledger.last(path) is None:  # what was rotated before the first run is not wanted
            for status in self._changed_since(self._start).values():
                self.finish(status)

    def report_loss(self, text: str) -> None:
        """Give a notice that rows cannot be recovered."""
        self.notify(Notice("rows_lost", text))

    def finish(self, status: os.stat_result) -> None:
        """Pass over this file from now on, unless it changes."""
        self._finished.add(_version(status))

    def unread(
        self, current: IO[bytes], stack: ExitStack, reading: Bookmark | None = None
    ) -> list[RotatedFile]:
        """Open the rotated files that may hold unread rows, oldest first. The stack closes them.

        ``current`` is left out. ``reading`` is a bookmark that is not in the ledger yet, whose
        copies also count.
        """
        last, own = self.ledger.last(self.path) or self._start, os.fstat(current.fileno())
        bookmarks = [bookmark for bookmark in (last, reading) if bookmark and bookmark.size]
        candidates = {
            sibling: status
            for sibling, status in self._changed_since(last).items()
            if not os.path.samestat(status, own) and _version(status) not in self._finished
        }
        opened, copies = {}, set()
        for sibling, status in candidates.items():
            may_be_copy = status.st_ino == last.inode or self._is_named_as_copy(sibling)
            if may_be_copy and (rotated := self._open(sibling, stack)):
                opened[sibling] = rotated
                if any(bookmark.matches(rotated.file) for bookmark in bookmarks):
                    copies.add(sibling)
        self._patterns |= set(map(self._pattern, copies)) - {None}
        found = []
        # Compression may give the file that was being read a later time than its successors.
        in_order = sorted(candidates, key=lambda s: (s not in copies, candidates[s].st_mtime_ns))
        for sibling in in_order:
            if sibling in copies or self._is_named_as_rotated(sibling):
                found.append(opened.get(sibling) or self._open(sibling, stack))
            elif _COMPRESSED.search(sibling.name):  # or it would be unpacked at every look
                self.finish(candidates[sibling])
        return list(filter(None, found))

    def _changed_since(self, last: Bookmark) -> dict[Path, os.stat_result]:
        """The folder's other files that have changed since ``last``, and may be related to it."""
        found = {}
        if last.modified:  # checkpoints of format 1 have no time
            with suppress(OSError), os.scandir(self._real.parent) as entries:
                for entry in entries:
                    with suppress(OSError):
                        is_named = entry.name.startswith(self._real.stem)
                        is_related = is_named or entry.inode() == last.inode
                        if is_related and entry.name != self._real.name and entry.is_file():
                            found[Path(entry)] = os.stat(entry)
        return {path: s for path, s in found.items() if s.st_mtime_ns >= last.modified}

    def _is_named_as_copy(self, sibling: Path) -> bool:
        """Whether a name is like log.csv.old or log-2024.csv.gz, and so worth a look inside."""
        stem, suffix = re.escape(self._real.stem), re.escape(self._real.suffix)
        is_archived = re.fullmatch(stem + _NUMBERING + suffix + _COMPRESSED.pattern, sibling.name)
        return sibling.name.startswith(self._real.name) or bool(is_archived)

    def _is_named_as_rotated(self, sibling: Path) -> bool:
        """Whether a name is numbered, as log.csv.1 is, or has the pattern of a known copy."""
        name = _COMPRESSED.sub("", sibling.name)
        is_numbered = re.fullmatch(re.escape(self._real.name) + _NUMBERING, name)
        return bool(is_numbered) or self._pattern(sibling) in self._patterns

    def _pattern(self, sibling: Path) -> str | None:
        """What follows the stem, with its numbers masked: log.2.csv and log.3.csv.gz share one."""
        name = _COMPRESSED.sub("", sibling.name)
        rest = re.fullmatch(rf"{re.escape(self._real.stem)}([\W_].*)", name)
        return rest and re.sub(r"\d+", "0", rest[1])

    def _open(self, sibling: Path, stack: ExitStack) -> RotatedFile | None:
        """Open a file, and decompress it if need be. None if it is gone or cannot be read."""
        name = str(Path(self.path).with_name(sibling.name))
        with suppress(FileNotFoundError):
            status = sibling.stat()
            try:
                file = stack.enter_context(open_shared(sibling))
                status = os.fstat(file.fileno())
                if _COMPRESSED.search(name) and not self.ledger.find(file):
                    file.seek(0)
                    with damage_reported(name):
                        file = sources.unpack(file, name, stack, seekable=True)[1]
                return RotatedFile(name, file, status)
            except (ValueError, PermissionError) as error:
                is_being_compressed = _COMPRESSED.search(name) and sibling.with_suffix("").exists()
                if _version(status) not in self._finished and not is_being_compressed:
                    text = f"Any unread rows of {name} are lost, since it cannot be read: {error}"
                    self.report_loss(text)
                self.finish(status)
        return None


def _version(status: os.stat_result) -> tuple[int, int, int]:
    """A key for a file's contents, which a rename leaves as it is and a write changes."""
    return status.st_ino, status.st_size, status.st_mtime_ns


def open_shared(path: str | Path) -> IO[bytes]:
    """Open for reading. On Windows, ``open`` would keep the writer from rotating the file."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        create.restype = ctypes.c_ssize_t
        generic_read, share_all, open_existing = ctypes.c_uint32(1 << 31), 7, 3
        handle = create(os.fspath(path), generic_read, share_all, None, open_existing, 0, None)
        if handle != -1:  # otherwise ``open`` tells what is wrong
            return open(msvcrt.open_osfhandle(handle, os.O_RDONLY), "rb", buffering=0)
    return open(path, "rb", buffering=0)
