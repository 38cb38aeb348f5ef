"""Bytes as they arrive, from a pipe or from a file that is still being written."""

import os
import re
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from queue import Empty, Queue
from threading import Event, Thread
from time import sleep

from latentgraph.io.sources import format_of

_PIECE_BYTES = 1 << 18
_PAUSE_SECONDS = 0.1
#: Up to the last line end, with the second byte that it has in UTF-16.
_WHOLE_LINES = re.compile(rb".*[\r\n]\0?", re.DOTALL)


def follow(path: str, stop: Event, *, wait: bool, restarted: Callable[[], None]) -> Iterator[bytes]:
    """Pieces that end at a line end, and an empty piece at each pause, until ``stop`` is set.

    With ``wait``, the end of a file is only a pause. A file that is then emptied or replaced is
    read from its start, after a call of ``restarted``.
    """
    if path != "-" and stat.S_ISREG(os.stat(path).st_mode):
        pieces = _from_file(path, wait)
    else:
        pieces = _from_pipe(path)
    rest = b""
    for piece in pieces:
        if piece is None:
            rest = b""
            restarted()
            continue
        rest += piece
        whole = _WHOLE_LINES.match(rest) if piece else None
        end = whole.end() if whole else 0
        yield rest[:end]
        rest = rest[end:]
        if stop.is_set():
            return  # without the line that is half written
    yield rest


def _from_file(path: str, wait: bool) -> Iterator[bytes | None]:
    while True:
        with open(path, "rb", buffering=0) as file:
            while True:
                at_start, piece = not file.tell(), file.read(_PIECE_BYTES)
                if at_start and format_of(piece) != "text":
                    wait = False  # only text can be read while it grows
                if not piece:
                    if not wait:
                        return
                    if _was_replaced(path, os.fstat(file.fileno()), file.tell()):
                        break
                    sleep(_PAUSE_SECONDS)
                yield piece
        yield None


def _was_replaced(path: str, opened: os.stat_result, position: int) -> bool:
    with suppress(FileNotFoundError):  # moved away, and the new one is yet to come
        now = os.stat(path)
        return not os.path.samestat(now, opened) or now.st_size < position
    return False


def _from_pipe(path: str) -> Iterator[bytes | None]:
    """A thread does the blocking reads, so that pauses and signals are noticed on any system."""
    arrivals: Queue[bytes | OSError] = Queue(maxsize=4)
    # Reading the descriptor holds no lock of sys.stdin, which would abort the interpreter's exit.
    try:
        read = partial(os.read, sys.stdin.fileno()) if path == "-" else None
    except OSError:
        read = partial(sys.stdin.buffer.read)

    def pump() -> None:
        try:
            # Opening a named pipe blocks too.
            take = read or partial(os.read, os.open(path, os.O_RDONLY))
            while piece := take(_PIECE_BYTES):
                arrivals.put(piece)
            arrivals.put(b"")
        except OSError as error:
            arrivals.put(error)

    Thread(target=pump, daemon=True).start()
    while True:
        try:
            arrival = arrivals.get(timeout=_PAUSE_SECONDS)
        except Empty:
            yield b""
            continue
        if isinstance(arrival, OSError):
            raise arrival
        if not arrival:
            return
        yield arrival
