"""How ``watch --out`` writes its files without holding up the stream: a thread and a process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from threading import Event, Lock, Thread
from typing import Any

from latentgraph._utils.linalg import THREAD_PREFIX
from latentgraph.cli import outputs
from latentgraph.io.atomic import Replacement, replace_file

#: The status is written this often. The page takes a much longer silence for a killed process.
_BEAT_SECONDS = 0.5
_STAGING_PREFIX = ".outputs-"


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that a reader finds either the old text or the new."""
    with Replacement() as changes, changes.drafts(path) as (draft,):
        draft.write_text(text, encoding="utf-8")


def write_script(path: Path, data: dict[str, Any]) -> None:
    """Write data for live.html. A page opened from the disk may load a script, but not JSON."""
    write_text(path, f"receive({json.dumps(data, separators=(',', ':'), allow_nan=False)});\n")


class Heartbeat:
    """Rewrites the status file from a thread, so that live.html knows the run is still alive."""

    def __init__(self, path: Path, status: dict[str, Any]) -> None:
        self._path, self.status = path, status
        self._lock, self._ended = Lock(), Event()
        self.write()
        Thread(target=self._beat, name=f"{THREAD_PREFIX}heartbeat", daemon=True).start()

    def write(self) -> None:
        """Write the status now."""
        with self._lock:
            write_script(self._path, self.status | {"written": time.time()})

    def end(self, reason: str) -> None:
        """Write the last status, which says why the stream has stopped."""
        self._ended.set()
        self.status["stopped"] = reason
        with suppress(OSError):
            self.write()

    def _beat(self) -> None:
        while not self._ended.wait(_BEAT_SECONDS):
            with suppress(OSError):  # the stream's own thread reports a folder that fails
                self.write()


class StagedOutputs:
    """One set of the files of ``fit --out``, written to a hidden folder and then moved into place.

    So no output is ever missing or half written, and a writer can be ended at any moment.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.folder = Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=directory))
        self._process: subprocess.Popen | None = None
        self._log = self.folder / ".log"

    def start(self, model: Any, groups: Path | None) -> None:
        """Save the model, and run ``latentgraph report`` on it in another process.

        The figures take seconds, which would hold up the stream.
        """
        model.save(snapshot := self.folder.absolute() / "model.npz")
        command = [sys.executable, "-P", "-m", "latentgraph", "report", str(snapshot)]
        command += [f"--out={snapshot.parent}", *([f"--groups={groups}"] if groups else [])]
        # It imports what this process does, and takes a single core.
        settings = {"PYTHONPATH": os.pathsep.join(sys.path)}
        settings |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env=os.environ | settings,
                process_group=None if sys.platform == "win32" else 0,  # out of Ctrl-C's reach
            )

    @property
    def is_running(self) -> bool:
        """Whether the process that ``start`` began is still at work."""
        return self._process is not None and self._process.poll() is None

    def publish(self, state: Path | None) -> None:
        """Move the files into place, but not over ``state``, and delete outdated results."""
        if self._process and (status := self._process.returncode):
            lines = self._log.read_text(errors="replace").splitlines() or [f"status {status}"]
            raise ValueError(lines[-1].removeprefix("error: "))
        written = {file.name for file in self.folder.glob("[!.]*")}
        for name in written:
            if state is None or (self._directory / name).resolve() != state.resolve():
                replace_file(self.folder / name, self._directory / name)
        for name in {*outputs.REPLACED_FILES} - written:
            (self._directory / name).unlink(missing_ok=True)

    def discard(self) -> None:
        """End the process if it still runs, and delete the hidden folder."""
        if self._process:
            self._process.kill()
            self._process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


def remove_leftovers(directory: Path) -> None:
    """Delete the hidden folders and drafts of a run that was killed."""
    for folder in directory.glob(f"{_STAGING_PREFIX}*"):
        shutil.rmtree(folder, ignore_errors=True)
    for draft in directory.glob(".*.draft.live[.-]*"):
        draft.unlink(missing_ok=True)
