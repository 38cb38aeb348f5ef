"""Bytes as they arrive, from a pipe or from a file that grows and is rotated."""

import os
import stat
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from queue import Empty, Queue
from threading import Event, Thread
from time import sleep
from typing import IO

from latentgraph._utils.notices import Notice
from latentgraph.io.ledger import HEAD_BYTES, TAIL_BYTES, Bookmark, Ledger, read_before
from latentgraph.io.reader import Position
from latentgraph.io.records import Ending
from latentgraph.io.rotation import RotatedFile, Rotations, open_shared
from latentgraph.io.sources import format_of, source_name

_PIECE_BYTES = 1 << 18
_PAUSE_SECONDS = 0.1
#: No text starts with this many NULs, even in UTF-32.
_HOLE = bytes(4)


class Feed(ABC):
    """The bytes of one table: a pipe, or a file until it is rotated or overwritten."""

    name: str
    #: How much of it the model has already.
    known = Position()
    #: Why ``pieces`` came to an end.
    ending: Ending = "whole"
    #: A binary or compressed file, which can only be read whole.
    is_binary = False
    #: A file that had the followed name once, and has another now.
    is_rotated = False

    @abstractmethod
    def pieces(self) -> Iterator[bytes]:
        """Yield the bytes, and an empty piece at each pause."""

    @abstractmethod
    def bookmark(self, position: Position, *, done: bool = False) -> None:
        """Record that the rows up to ``position`` were taken; if ``done``, that was all of them."""


def follow(
    path: str,
    stop: Event,
    ledger: Ledger,
    *,
    wait: bool,
    resumes: bool,
    notify: Callable[[Notice], None],
) -> Iterator[Feed]:
    """Yield the tables that pass under one name, until ``stop`` is set. Read each before the next.

    With ``wait``, the end of the file is only a pause. If a later run ``resumes``, an unfinished
    line or row is left for it. Files that were rotated away unread come before the current one,
    and ``notify`` is told of rows that cannot be recovered.
    """
    if path == "-" or not stat.S_ISREG(os.stat(path).st_mode):
        yield _Pipe(path, stop)
        return
    rotations = Rotations(path, ledger, notify)
    while not stop.is_set():
        with ExitStack() as stack:
            try:
                current = stack.enter_context(open_shared(path))
            except FileNotFoundError:  # rotated again just now
                sleep(_PAUSE_SECONDS)
                continue
            backlog = rotations.unread(current, stack)
            _report_if_vanished(rotations, [current, *(old.file for old in backlog)])
            while backlog:
                yield from _catch_up(backlog, current, rotations, stop)
                if stop.is_set():
                    return
                # Catching up takes time, in which the file may have been rotated again.
                backlog = rotations.unread(current, stack)
                if _has_successor(path, status := os.fstat(current.fileno())):
                    backlog = [b for b in backlog if b.status.st_mtime_ns <= status.st_mtime_ns]
            feed = _File(path, current, rotations, stop, wait=wait, resumes=resumes)
            yield feed
        if not feed.is_replaced:
            return


def _catch_up(
    backlog: list[RotatedFile], current: IO[bytes], rotations: Rotations, stop: Event
) -> Iterator[Feed]:
    """Yield those of the rotated files that the model does not have in full."""
    for k, old in enumerate(backlog):
        waiting = [os.fstat(current.fileno()), *(later.status for later in backlog[k:])]
        feed = _File(
            old.name, old.file, rotations, stop, oldest=min(s.st_mtime_ns for s in waiting)
        )
        if not feed.is_exhausted:
            yield feed
        if stop.is_set():
            return
        # The writer may have added to a renamed file while it was read.
        rotations.finish(feed.status if os.path.samestat(feed.status, old.status) else old.status)


def _report_if_vanished(rotations: Rotations, files: list[IO[bytes]]) -> None:
    """Give a notice if the file that was last being read is none of ``files``."""
    last = rotations.ledger.last(rotations.path)
    if last and last.final_size is None and not any(map(last.matches, files)):
        rotations.report_loss(
            f"The earlier {rotations.path} was deleted, moved or overwritten, and no copy of it is "
            f"in its folder. Any rows after the {last.rows:,} that the model has of it are lost."
        )


def _has_successor(path: str, status: os.stat_result) -> bool:
    """Whether ``path`` now names another file, and the writer has begun on that one."""
    with suppress(FileNotFoundError):
        now = os.stat(path)
        return now.st_size > 0 and not os.path.samestat(now, status)
    return False


class _File(Feed):
    """The followed file, or a rotated one.

    For a rotated file, ``oldest`` is the earliest modification time among the files still to be
    read. Its bookmarks carry no later time, so that the next run finds all of those files.
    """

    def __init__(
        self,
        name: str,
        file: IO[bytes],
        rotations: Rotations,
        stop: Event,
        *,
        wait: bool = False,
        resumes: bool = False,
        oldest: int | None = None,
    ) -> None:
        self.name, self.file, self.rotations, self.stop = name, file, rotations, stop
        self.path, self.ledger = rotations.path, rotations.ledger
        self.wait, self.resumes, self.oldest = wait, resumes, oldest
        self.is_rotated, self.is_replaced = name != self.path, False
        #: The file's status when it last still held the bytes that were read.
        self.status = os.fstat(file.fileno())
        self._found = self.ledger.find(file)
        self._added: Bookmark | None = None
        self.known = self._found.position if self._found else Position()
        self.is_exhausted = bool(self._found and self._found.final_size == self.status.st_size)
        #: How many bytes have been read, and the first and last of them.
        self._size, self._head, self._tail = 0, b"", b""

    def pieces(self) -> Iterator[bytes]:
        """Yield the bytes, without the NULs that truncation may have left at the start.

        A writer that did not open the file for appending, as in ``program > log.csv``, goes on at
        its old offset after the file is emptied. The hole before that offset reads as NULs.
        """
        pieces = self._raw_pieces()
        for piece in pieces:
            if self._head.startswith(_HOLE) and not self.is_binary:
                piece = piece.lstrip(b"\0")
                piece = piece and self._across_hole(piece)
            yield piece
            if piece:
                break
        yield from pieces

    def bookmark(self, position: Position, *, done: bool = False) -> None:
        new = self._fingerprint()
        if self._found and self._found.size > new.size:  # stopped short of the earlier run
            new = replace(self._found, key=new.key, inode=new.inode, modified=new.modified)
        if done and self.is_replaced and self.ending != "paused":
            new = replace(new, final_size=self._size)
        self.ledger.add(new := new.at(position), replacing=self._added)
        self._added = new

    def _raw_pieces(self) -> Iterator[bytes]:
        while True:
            # Asked before the read, so that nothing written before the rotation is missed.
            is_complete = self.is_rotated or _has_successor(self.path, self.status)
            # A file that was renamed just now may be deleted before the next run.
            must_finish = self.is_binary or (is_complete and not self.is_rotated)
            if self.stop.is_set() and not must_finish:
                self.ending = "paused" if self.resumes or is_complete else "cut"
                return
            piece = self._next_piece(is_last_chance=is_complete)
            if piece is None or (is_complete and not piece):
                self.is_replaced, goes_on = True, self._goes_on_elsewhere()
                if not self.is_binary:
                    self.ending = "paused" if goes_on else "cut"
                if piece is None and not goes_on:
                    self._report_overwritten()
                return
            if not piece and (self.is_binary or not self.wait):
                is_shortened = os.fstat(self.file.fileno()).st_size < self._size
                if is_shortened:
                    self._report_overwritten()
                is_whole = self.is_binary or not (self.resumes or is_shortened)
                self.ending = "whole" if is_whole else "paused"
                return
            if not piece:
                sleep(_PAUSE_SECONDS)
            yield piece

    def _next_piece(self, *, is_last_chance: bool) -> bytes | None:
        """The next bytes, or None if the file no longer goes on from what was read."""
        status = os.fstat(self.file.fileno())
        piece = read_before(self.file, self._size + _PIECE_BYTES, _PIECE_BYTES)
        head = read_before(self.file, len(self._head), len(self._head))
        tail = read_before(self.file, self._size, len(self._tail))
        if (head, tail) != (self._head, self._tail):
            # A shorter file with the same start may be in the middle of being written anew.
            is_prefix = self._head.startswith(head) and self._tail.startswith(tail)
            return b"" if is_prefix and not (is_last_chance or self._has_backlog()) else None
        # A file that was copied, emptied and refilled looks unchanged if little more than its
        # header had been read.
        is_changed = piece or not self._size or status.st_mtime_ns != self.status.st_mtime_ns
        if is_changed and self._size < HEAD_BYTES and not is_last_chance and self._has_backlog():
            return None
        self._head += piece[: HEAD_BYTES - len(self._head)]
        self._tail, self._size = (self._tail + piece)[-2 * TAIL_BYTES :], self._size + len(piece)
        self.is_binary, self.status = format_of(self._head) != "text", status
        return piece

    def _fingerprint(self) -> Bookmark:
        """A bookmark of the bytes that have been read."""
        bookmark = Bookmark.of(self.path, self.status, self._size, self._head, self._tail)
        return bookmark if self.oldest is None else replace(bookmark, modified=self.oldest)

    def _has_backlog(self) -> bool:
        """Whether a rotated file has appeared, which must be read before any more of this one."""
        with ExitStack() as stack:
            return bool(self.rotations.unread(self.file, stack, self._fingerprint()))

    def _goes_on_elsewhere(self) -> bool:
        """Whether the new file, or a copy of the old one, starts with what was read."""
        if self.is_rotated:
            return False
        with ExitStack() as stack:
            read = self._fingerprint()
            files = [copy.file for copy in self.rotations.unread(self.file, stack, read)]
            with suppress(FileNotFoundError):
                files.append(stack.enter_context(open_shared(self.path)))
            return any(map(read.matches, files))

    def _report_overwritten(self) -> None:
        unread = self.status.st_size - max(self._size, self._found.bytes_read if self._found else 0)
        lost = (
            f"The rows in its last {unread:,} bytes had not been read, and"
            if unread > 0
            else "Any rows that were written just before that"
        )
        text = f"{self.name} was emptied or overwritten, and no copy of it is in its folder."
        self.rotations.report_loss(f"{text} {lost} are lost.")

    def _across_hole(self, piece: bytes) -> bytes:
        """The first bytes after the NULs, joined to the start of their line if that was cut off.

        The hole is as long as the file was when it was emptied. So if it is longer than what was
        read of that file, the difference was lost.
        """
        hole = self._size - len(piece)
        before = self.ledger.last(self.path, within=hole)
        if before is None:
            return piece
        if before.bytes_read == hole:
            if before.unfinished and not self._found:
                text = f"{self.name} completes the line that was cut off, so it is read after all."
                self.rotations.notify(Notice("unfinished_line", text))
            return before.unfinished.encode("latin-1") + piece
        if not self._found:
            self.rotations.report_loss(
                f"{self.path} had {hole - before.bytes_read:,} bytes more when it was emptied than "
                "were read or copied. Their rows are lost."
            )
        # A writer that stopped within a line before has probably done so again.
        return piece[max(piece.find(b"\n"), 0) :] if before.unfinished else piece


class _Pipe(Feed):
    """A pipe. A thread does the blocking reads, so that pauses and signals are noticed."""

    def __init__(self, path: str, stop: Event) -> None:
        self.path, self.name, self.stop = path, source_name(path), stop
        self._arrivals: Queue[bytes | OSError] = Queue(maxsize=4)

    def pieces(self) -> Iterator[bytes]:
        """Yield the bytes, even after a stop: what has left the pipe cannot be read again."""
        Thread(target=self._read_into_queue, daemon=True).start()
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

    def bookmark(self, position: Position, *, done: bool = False) -> None:
        """Do nothing, since a pipe never gives the same rows again."""

    def _read_into_queue(self) -> None:
        try:
            read = self._open()
            while not self.stop.is_set() and (piece := read(_PIECE_BYTES)):
                self._arrivals.put(piece)
            self._arrivals.put(b"")
        except OSError as error:
            self._arrivals.put(error)

    def _open(self) -> Callable[[int], bytes]:
        """Open the pipe, which may block, and return the function that reads from it."""
        if self.path != "-":
            return partial(os.read, os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
        try:  # sys.stdin's own read holds a lock, which would abort the interpreter's exit
            return partial(os.read, sys.stdin.fileno())
        except OSError:
            return sys.stdin.buffer.read
