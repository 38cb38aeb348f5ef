"""Bytes as they arrive, from a pipe or from a file that grows and is rotated."""

import os
import re
import stat
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, Queue
from threading import Event, Thread
from time import sleep
from typing import IO

from latentgraph.io.ledger import HEAD_BYTES, TAIL_BYTES, Ledger, Mark, mark_of, read_before
from latentgraph.io.reader import Place
from latentgraph.io.records import Ending
from latentgraph.io.sources import format_of, source_name

_PIECE_BYTES = 1 << 18
_PAUSE_SECONDS = 0.1


class Stretch(ABC):
    """What is read as one table: a pipe, or a file for as long as it stays that file."""

    name: str
    #: What the model already has of it.
    known = Place()
    #: How the pieces came to an end.
    ending: Ending = "whole"
    #: It is not text, so it cannot be cut off between two pieces.
    is_packed = False
    #: It had the followed name once, and has another now.
    is_rotated = False

    @abstractmethod
    def pieces(self) -> Iterator[bytes]:
        """The bytes, and an empty piece at each pause."""

    @abstractmethod
    def note(self, place: Place, *, done: bool = False) -> None:
        """Enter in the ledger that the rows up to a place were taken, or all that it has."""


def follow(
    path: str, stop: Event, ledger: Ledger, *, wait: bool, resumes: bool
) -> Iterator[Stretch]:
    """The tables that pass under one name, until ``stop`` is set. Each must be read in its turn.

    With ``wait``, the end of a file is only a pause. If a later run ``resumes``, an unfinished
    line or row is left for it. Files that were rotated away unread come before the current one.
    """
    if path == "-" or not stat.S_ISREG(os.stat(path).st_mode):
        yield _Pipe(path, stop)
        return
    while not stop.is_set():
        with ExitStack() as stack:
            try:
                current = stack.enter_context(_open_shared(path))
            except FileNotFoundError:  # rotated again just now
                sleep(_PAUSE_SECONDS)
                continue
            for name, file in _rotated(path, current, ledger.last(path), stack):
                old = _File(path, name, file, ledger, stop)
                if not old.is_exhausted:
                    yield old
                if stop.is_set():
                    return
            stretch = _File(path, path, current, ledger, stop, wait=wait, resumes=resumes)
            yield stretch
        if not stretch.is_replaced:
            return


class _File(Stretch):
    def __init__(
        self,
        path: str,
        name: str,
        file: IO[bytes],
        ledger: Ledger,
        stop: Event,
        *,
        wait: bool = False,
        resumes: bool = False,
    ) -> None:
        self.path, self.name, self.file, self.ledger, self.stop = path, name, file, ledger, stop
        self.wait, self.resumes, self.is_replaced = wait, resumes, False
        self.is_rotated = name != path
        self._found = ledger.find(file)
        self._noted: Mark | None = None
        self.known = self._found.place if self._found else Place()
        self._status = os.fstat(file.fileno())
        self.is_exhausted = bool(self._found and self._found.length == self._status.st_size)
        #: How much has been read, and how that starts and ends.
        self._size, self._head, self._tail = 0, b"", b""

    def pieces(self) -> Iterator[bytes]:
        while True:
            # Asked before the read, so that nothing written before the rotation is missed.
            is_gone = self.is_rotated or self._has_successor()
            must_finish = self.is_packed or (is_gone and not self.is_rotated)  # it may vanish
            if self.stop.is_set() and not must_finish:
                self.ending = "paused" if self.resumes or is_gone else "cut"
                return
            piece = self._next_piece()
            if piece is None or (is_gone and not piece):
                self.is_replaced = True
                if not self.is_packed:
                    self.ending = "paused" if self._goes_on_elsewhere() else "cut"
                return
            if not piece and (self.is_packed or not self.wait):
                self.ending = "paused" if self.resumes and not self.is_packed else "whole"
                return
            if not piece:
                sleep(_PAUSE_SECONDS)
            yield piece

    def note(self, place: Place, *, done: bool = False) -> None:
        mark = self._mark().at(place)
        if self._found and self._found.size > mark.size:  # stopped short of the earlier run
            mark = replace(
                self._found.at(place), key=mark.key, inode=mark.inode, modified=mark.modified
            )
        if done and self.is_replaced and self.ending != "paused":
            mark = replace(mark, length=self._size)
        self.ledger.note(mark, self._noted)
        self._noted = mark

    def _mark(self) -> Mark:
        return mark_of(self.path, self._status, self._size, self._head, self._tail)

    def _goes_on_elsewhere(self) -> bool:
        """Whether the new file, or a copy of the old one, starts with what was read."""
        if self.is_rotated:
            return False
        with ExitStack() as stack, suppress(FileNotFoundError):
            mark, new = self._mark(), stack.enter_context(_open_shared(self.path))
            copies = [file for _, file in _rotated(self.path, self.file, mark, stack)]
            return any(map(mark.fits, [new, *copies]))
        return False

    def _next_piece(self) -> bytes | None:
        """None if what was read before is no longer there."""
        status = os.fstat(self.file.fileno())
        piece = read_before(self.file, self._size + _PIECE_BYTES, _PIECE_BYTES)
        head = read_before(self.file, len(self._head), len(self._head))
        tail = read_before(self.file, self._size, len(self._tail))
        if (head, tail) != (self._head, self._tail):
            # A file that is being written anew with the same start is still the same file.
            return b"" if self._head.startswith(head) and self._tail.startswith(tail) else None
        self._head += piece[: HEAD_BYTES - len(self._head)]
        self._tail, self._size = (self._tail + piece)[-2 * TAIL_BYTES :], self._size + len(piece)
        self.is_packed, self._status = format_of(self._head) != "text", status
        return piece

    def _has_successor(self) -> bool:
        """Until the new file has something in it, the writer may still be at the old one."""
        with suppress(FileNotFoundError):
            now = os.stat(self.path)
            return now.st_size > 0 and not os.path.samestat(now, self._status)
        return False


def _rotated(
    path: str, current: IO[bytes], last: Mark | None, stack: ExitStack
) -> list[tuple[str, IO[bytes]]]:
    """The file last read under this name, as it is now called, and those rotated after it."""
    if last is None or not last.modified:
        return []
    real = Path(os.path.realpath(path))
    recent = _changed_since(last.modified, real.parent, os.fstat(current.fileno()))

    def is_ours(sibling: Path) -> bool:
        if recent[sibling].st_ino != last.inode and not sibling.name.startswith(real.name):
            return False
        with suppress(OSError), _open_shared(sibling) as file:
            return last.fits(file)
        return False

    def pattern(sibling: Path) -> str | None:
        """log.2.csv and log.3.csv follow one pattern."""
        rest = re.fullmatch(rf"{re.escape(real.stem)}([\W_].*)", sibling.name)
        return rest and re.sub(r"\d+", "0", rest[1])

    ours = set(filter(is_ours, recent))
    patterns, numbered = set(map(pattern, ours)) - {None}, rf"{re.escape(real.name)}[-._\d]+"
    ours |= {s for s in recent if pattern(s) in patterns or re.fullmatch(numbered, s.name)}
    found = []
    for sibling in sorted(ours - {real}, key=lambda sibling: recent[sibling].st_mtime_ns):
        with suppress(FileNotFoundError):
            file = stack.enter_context(_open_shared(sibling))
            found.append((str(Path(path).with_name(sibling.name)), file))
    return found


def _changed_since(time: int, folder: Path, but: os.stat_result) -> dict[Path, os.stat_result]:
    found = {}
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):
                status = path.stat()
                is_recent = stat.S_ISREG(status.st_mode) and status.st_mtime_ns >= time
                if is_recent and not os.path.samestat(status, but):
                    found[path] = status
    return found


def _open_shared(path: str | Path) -> IO[bytes]:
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


class _Pipe(Stretch):
    """A thread does the blocking reads, so that pauses and signals are noticed on any system."""

    def __init__(self, path: str, stop: Event) -> None:
        self.path, self.name, self.stop = path, source_name(path), stop
        self._arrivals: Queue[bytes | OSError] = Queue(maxsize=4)

    def pieces(self) -> Iterator[bytes]:
        """What has left the pipe cannot be had again, so it is given even after a stop."""
        Thread(target=self._pump, daemon=True).start()
        while True:
            try:
                arrival = self._arrivals.get(timeout=_PAUSE_SECONDS)
            except Empty:
                if self.stop.is_set():
                    break
                yield b""
                continue
            if isinstance(arrival, OSError):
                raise arrival
            if not arrival:
                break
            yield arrival
        self.ending = "cut" if self.stop.is_set() else "whole"

    def note(self, place: Place, *, done: bool = False) -> None:
        """A pipe never gives the same rows again."""

    def _pump(self) -> None:
        try:
            read = self._reader()
            while not self.stop.is_set() and (piece := read(_PIECE_BYTES)):
                self._arrivals.put(piece)
            self._arrivals.put(b"")
        except OSError as error:
            self._arrivals.put(error)

    def _reader(self) -> "partial[bytes]":
        if self.path != "-":  # opening a named pipe blocks too
            return partial(os.read, os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
        try:  # sys.stdin's own read holds a lock, which would abort the interpreter's exit
            return partial(os.read, sys.stdin.fileno())
        except OSError:
            return partial(sys.stdin.buffer.read)
