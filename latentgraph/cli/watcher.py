"""The loop of ``latentgraph watch``: take rows in, look at the graph, save."""

import json
import warnings
from collections.abc import Callable, Hashable
from threading import Event
from time import monotonic

import pandas as pd

from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph.cli.alarms import Alarming
from latentgraph.cli.console import emit, notice
from latentgraph.cli.job import Job
from latentgraph.io.atomic import Replacement
from latentgraph.io.follow import Feed, follow
from latentgraph.io.read_chunks import no_rows
from latentgraph.monitoring.edge_changes import Changes

#: The rows before the first look, and the fewest between two looks that are not set by the clock.
_FEWEST_ROWS = 50
#: On a slow stream, new rows wait for a look no longer than this.
_PATIENCE_SECONDS = 1.0


class Watcher:
    """The ledger is kept in step with the model, so the two can be saved on any way out."""

    def __init__(
        self,
        job: Job,
        path: str,
        fdr: float | None,
        every: int | None,
        save_every: float,
        alarming: Alarming | None,
    ) -> None:
        self.job, self.path, self.every, self.save_every = job, path, every, save_every
        self.alarming = alarming
        self.changes = Changes(job.record.get("announced"), fdr)
        job.record["fdr"] = fdr
        self.looked_rows = self.saved_rows = self.n_rows
        self.saved_at = self.rested_at = monotonic()
        self.told: set[Hashable] = set()
        #: What went wrong with the output. It is raised once the rows in hand are taken.
        self.failure: OSError | None = None
        #: False while the model is taking rows, when an interruption may leave it half changed.
        self.is_sound = True

    @property
    def n_rows(self) -> int:
        """Those of the model, and those that alarms have kept from it in this run."""
        model, withheld = self.job.model, self.alarming.monitor.n_withheld if self.alarming else 0
        return model.n_samples_seen_ + withheld if model.__sklearn_is_fitted__() else 0

    def run(self, stop: Event, wait: bool) -> None:
        job = self.job
        feeds = follow(
            self.path, stop, job.ledger, wait=wait, resumes=job.state is not None, notify=job.notify
        )
        try:
            for index, feed in enumerate(feeds):
                self._introduce(feed, is_first=not index)
                self._read(feed, stop)
                if self.n_rows > self.saved_rows:  # the next table may be long in coming
                    self._save()
        finally:
            if self.is_sound:
                self._save()  # first, since whoever sent a signal may not wait for a solve
        if self.failure:
            raise self.failure
        if not self.n_rows and not stop.is_set():
            raise no_rows([self.path])
        if self.n_rows > 1 or not stop.is_set():
            self._look(final=True)
            self._save()

    def _introduce(self, feed: Feed, *, is_first: bool) -> None:
        if feed.is_rotated:
            notice(f"{self.path} was rotated to {feed.name}; reading what is new of that first.")
        elif is_first and feed.known.rows:
            rows = feed.known.rows
            notice(f"Carrying on after the {rows:,} rows of {feed.name} that the model has.")
        elif not feed.known.rows and self.job.ledger.last(self.path):
            notice(f"{self.path} was emptied or replaced; reading it from its start.")

    def _read(self, feed: Feed, stop: Event) -> None:
        """Take rows in, looking at set row counts, however the rows were bunched on their way."""
        reader, place, done = self.job.reader, feed.known, False
        frames = reader.read_live(
            feed.pieces(),
            feed.name,
            feed.known,
            ending=lambda: feed.ending,
            most_rows=lambda: self._most_rows(stop),
        )
        last_row = reader.last_row
        try:
            for frame in frames:
                self._take(frame)
                place, last_row = reader.place, reader.last_row
                if self.alarming:
                    self._print(self.alarming.announce, stop)
                if not stop.is_set():
                    self._look_if_due(stop)
                elif feed.is_binary:
                    return
                if monotonic() > self.saved_at + self.save_every and self.n_rows > self.saved_rows:
                    feed.bookmark(place)
                    self._save()
            done = True
        finally:
            reader.last_row = last_row  # the reader may be a frame ahead
            feed.bookmark(place, done=done)

    def _take(self, frame: pd.DataFrame) -> None:
        if len(frame):
            self.is_sound = False
            try:
                (self.alarming or self.job).take(frame)
            except ValueError:  # refused rows leave the model as it was
                self.is_sound = True
                raise
            self.is_sound = True

    def _most_rows(self, stop: Event) -> int | None:
        limits = [] if stop.is_set() else [max(self._rows_to_go(), 1)]
        limits += [self.alarming.monitor.rows_to_go] if self.alarming else []
        return min(limits, default=None)

    def _rows_to_go(self) -> int:
        memory = min(self.looked_rows, 2 * (self.job.model.halflife or self.looked_rows))
        return self.looked_rows + (self.every or max(int(memory / 10), _FEWEST_ROWS)) - self.n_rows

    def _look_if_due(self, stop: Event) -> None:
        is_time = self.every is None and monotonic() > self.rested_at + _PATIENCE_SECONDS
        has_news = self.n_rows > max(self.looked_rows, _FEWEST_ROWS - 1)
        if self._rows_to_go() <= 0 or (is_time and has_news):
            self._print(self._look, stop)

    def _print(self, printer: Callable[[], None], stop: Event) -> None:
        try:
            printer()
        except OSError as error:
            self.failure = error
            stop.set()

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
                self._tell(Notice("no_graph_yet", f"No graph yet: {error}"))
        for warning in caught:
            self._tell(
                warning.message.args[0] if isinstance(warning.message, Warning) else warning.message
            )
        for message in self.job.model.notices_ if final else ():
            self._tell(message)
        # Looks by the clock leave at least half the time for reading.
        self.looked_rows, self.rested_at = self.n_rows, 2 * monotonic() - began
        if event is not None:
            emit(json.dumps(event))
        self.job.record["announced"] = self.changes.state()

    def _tell(self, message: str) -> None:
        subject = message.subject if isinstance(message, Notice) else message
        if subject not in self.told:
            self.told.add(subject)
            notice(message)

    def _save(self) -> None:
        self.job.note_source(self.path)
        with Replacement() as changes:
            self.job.save(changes)
        self.saved_rows, self.saved_at = self.n_rows, monotonic()
