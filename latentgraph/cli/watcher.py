"""The loop of ``latentgraph watch``: take rows in, look at the graph, save."""

import json
import re
import warnings
from threading import Event
from time import monotonic

import click
import pandas as pd

from latentgraph._utils.notices import SelectionWarning
from latentgraph.cli.console import notice
from latentgraph.cli.job import Job
from latentgraph.io.follow import follow
from latentgraph.io.read_chunks import no_rows
from latentgraph.io.sources import source_name
from latentgraph.monitoring.edge_changes import Changes

#: The rows before the first look, and the fewest between two looks that are not set by the clock.
_FEWEST_ROWS = 50
#: On a slow stream, new rows wait for a look no longer than this.
_PATIENCE_SECONDS = 1.0


class Watcher:
    def __init__(
        self, job: Job, path: str, fdr: float | None, every: int | None, save_every: float
    ) -> None:
        self.job, self.path, self.every, self.save_every = job, path, every, save_every
        self.changes = Changes(job.record.get("announced"), fdr)
        job.record["fdr"] = fdr
        self.looked_rows = self.saved_rows = self.n_rows
        self.saved_at = self.rested_at = monotonic()
        self.told: set[str] = set()
        self.skipped = job.rows_seen_of(path)

    @property
    def n_rows(self) -> int:
        model = self.job.model
        return model.n_samples_seen_ if model.__sklearn_is_fitted__() else 0

    def run(self, stop: Event, wait: bool) -> None:
        job, name = self.job, source_name(self.path)
        if skip := self.skipped:
            notice(f"Carrying on after the {skip:,} rows of {name} that the model has.")
        pieces = follow(self.path, stop, wait=wait, restarted=self._restarted)
        try:
            for frame in job.reader.read_live(pieces, name, skip):
                self._take(frame, stop)
                is_due = self.every is None and monotonic() > self.rested_at + _PATIENCE_SECONDS
                if is_due and self.n_rows > max(self.looked_rows, _FEWEST_ROWS - 1):
                    self._look()
                if monotonic() > self.saved_at + self.save_every and self.n_rows > self.saved_rows:
                    self._save()
        except BrokenPipeError:
            self._save()
            raise
        self._save()  # first, since whoever sent a signal may not wait for a solve
        if not self.n_rows and not stop.is_set():
            raise no_rows([self.path])
        if self.n_rows > 1 or not stop.is_set():
            self._look(final=True)
            self._save()

    def _take(self, frame: pd.DataFrame, stop: Event) -> None:
        """Take rows in, looking at set row counts, however the rows were bunched on their way."""
        try:
            while len(frame) and not stop.is_set():
                due = self.looked_rows + self._stride()
                count = max(due - self.n_rows, 1)
                part, frame = frame.iloc[:count], frame.iloc[count:]
                self.job.take(part)
                if self.n_rows >= due:
                    self._look()
        except BrokenPipeError:
            stop.set()
            raise
        finally:
            # The reader has counted the whole frame, so the checkpoint must hold all of it.
            if len(frame) and stop.is_set():
                self.job.take(frame)

    def _stride(self) -> int:
        memory = min(self.looked_rows, 2 * (self.job.model.halflife or self.looked_rows))
        return self.every or max(int(memory / 10), _FEWEST_ROWS)

    def _look(self, *, final: bool = False) -> None:
        event, began = None, monotonic()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", SelectionWarning)  # these pass as rows come
            try:
                event = self.changes.update(self.job.model, final=final)
            except ValueError as error:
                if final:
                    raise
                warnings.warn(f"No graph yet: {error}", stacklevel=1)
        messages = [str(warning.message) for warning in caught]
        for message in messages + (self.job.model.notices_ if final else []):
            if (kind := re.sub(r"[\d.,e+-]+", "", message)) not in self.told:
                self.told.add(kind)
                notice(message)
        # Looks by the clock leave at least half the time for reading.
        self.looked_rows, self.rested_at = self.n_rows, 2 * monotonic() - began
        if event is not None:
            click.echo(json.dumps(event))

    def _save(self) -> None:
        job = self.job
        job.note_source(self.path, max(job.reader.n_rows, self.skipped))
        job.record["announced"] = self.changes.state()
        job.save()
        self.saved_rows, self.saved_at = self.n_rows, monotonic()

    def _restarted(self) -> None:
        notice(f"{self.path} was emptied or replaced; reading it from its start.")
        self.job.reader.n_rows = self.skipped = 0
