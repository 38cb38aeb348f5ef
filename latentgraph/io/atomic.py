"""Change files all at once or not at all, and keep a second writer out."""

import glob
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self

from latentgraph._utils.notices import Notice, warn

StrPath = str | os.PathLike[str]

#: Windows cannot replace a file while a reader or a virus scanner has it open.
_RETRY_SECONDS = (0.05, 0.1, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ()


class Replacement:
    """A transaction on files: drafts replace them if the ``with`` block ends without an error.

    The last file to be drafted is replaced last, and is never absent even if the process is killed.
    ``already_locked`` is a file whose ``sole_writer`` the caller is.
    """

    def __init__(self, already_locked: StrPath | None = None) -> None:
        #: For each real path: the path as it was given, and its draft or None for a removal.
        self._changes: dict[Path, tuple[str, Path | None]] = {}
        self._locked = {os.path.realpath(already_locked)} if already_locked else set()
        self._locks = ExitStack()

    def lock(self, path: StrPath) -> None:
        """Be a file's ``sole_writer`` until the block ends. Call this before drafting the file."""
        if (target := os.path.realpath(path)) not in self._locked:
            self._locks.enter_context(sole_writer(path))
            self._locked.add(target)

    @contextmanager
    def drafts(self, *paths: StrPath) -> Iterator[list[Path]]:
        """Give temporary paths, to be written in order. An error names the file, not its draft."""
        drafts = []
        for path in paths:
            if (target := Path(os.path.realpath(path))).exists() and not target.is_file():
                raise ValueError(f"Cannot replace {os.fspath(path)}: it is not an ordinary file.")
            self._discard(target)
            drafts.append(_draft_path(target))
            self._changes[target] = os.fspath(path), drafts[-1]
        try:
            for draft in drafts:  # dated at 0, so that a later time shows which were written to
                draft.touch()
                os.utime(draft, (0, 0))
            yield drafts
        except OSError as error:
            begun = [k for k, d in enumerate(drafts) if not d.exists() or d.stat().st_mtime]
            named = [k for k, draft in enumerate(drafts) if str(draft) == str(error.filename)]
            raise _with_filename(error, paths[max(named or begun, default=0)]) from None

    def remove(self, path: StrPath) -> None:
        """Delete a file with the other changes, unless it is drafted anew."""
        if os.path.isfile(path):
            self._changes[Path(os.path.abspath(path))] = os.fspath(path), None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._locks:
            try:
                if kind is None:
                    self._commit()
            finally:
                for target in list(self._changes):
                    self._discard(target)

    def _discard(self, target: Path) -> None:
        """Forget the change to a file, and delete its draft."""
        if draft := self._changes.pop(target, ("", None))[1]:
            with suppress(OSError):
                draft.unlink()

    def _commit(self) -> None:
        """Make the changes. The old files are first moved aside, so a failure can be undone."""
        with ExitStack() as tidy, ExitStack() as undo:
            for number, (target, (name, draft)) in enumerate(self._changes.items(), 1):
                try:
                    if draft and target.is_file():
                        shutil.copymode(target, draft)
                    if not target.exists():
                        undo.callback(target.unlink, missing_ok=True)
                    elif draft is None or number < len(self._changes):
                        replace_file(target, old := _draft_path(target))
                        tidy.callback(old.unlink, missing_ok=True)
                        undo.callback(replace_file, old, target)
                    if draft:
                        replace_file(draft, target)
                except OSError as error:
                    raise _with_filename(error, name) from None
            undo.pop_all()


@contextmanager
def sole_writer(path: StrPath) -> Iterator[None]:
    """Lock a file against other latentgraph processes, or raise a ValueError if one has it.

    The operating system holds the lock, so it ends with the process, even at a kill.
    """
    # The filelock package is not used. On POSIX it leaves its lock file behind, which would litter
    # every --out folder, and deleting that file safely takes the check in _acquire.
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name}.lock")
    if (descriptor := _acquire(lock)) is None:
        raise ValueError(
            f"{os.fspath(path)} is in use by another latentgraph process, and two writers would "
            "lose rows. Wait for it to end, or write elsewhere (--state, --out)."
        )
    try:
        for draft in target.parent.glob(f".*.draft.{glob.escape(target.name)}"):
            draft.unlink(missing_ok=True)  # from a writer that was killed
        yield
    finally:
        # POSIX must delete the lock file while it is locked. Windows cannot while it is open.
        steps: list[Callable[[], None]] = [lock.unlink, partial(os.close, descriptor)]
        for step in steps[::-1] if sys.platform == "win32" else steps:
            with suppress(OSError):
                step()


def _acquire(lock: Path) -> int | None:
    """A descriptor that holds the lock, or None if another process does."""
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            return None
        except OSError as error:  # some network drives have no locks
            text = f"{lock.parent} allows no lock ({error.strerror}), so run one writer at a time."
            warn(Notice("no_lock", text))
            return descriptor
        # The last holder may have deleted the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(lock)):
                return descriptor
        os.close(descriptor)


def _draft_path(target: Path) -> Path:
    """A new hidden name that ends as the target's does, since writers go by the suffix."""
    return target.with_name(f".{uuid.uuid4().hex[:8]}.draft.{target.name}")


def replace_file(source: Path, target: Path) -> None:
    """``os.replace``, tried again while Windows has the file in use."""
    for seconds in _RETRY_SECONDS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    return os.replace(source, target)


def _with_filename(error: OSError, path: StrPath) -> OSError:
    """The same error, naming ``path`` as its file."""
    return OSError(error.errno, error.strerror or str(error), os.fspath(path))
