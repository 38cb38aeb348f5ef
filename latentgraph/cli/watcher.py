"""The loop of ``latentgraph watch``: take in rows, refresh the graph, print changes, save."""

import json
import warnings
from collections.abc import Callable, Hashable
from threading import Event
from time import monotonic
from typing import TYPE_CHECKING

import pandas as pd

from latentgraph._utils.notices import Notice, SelectionWarning
from latentgraph.cli.alarms import AlarmPrinter
from latentgraph.cli.console import emit, notice
from latentgraph.cli.job import Job
from latentgraph.io.atomic import Replacement
from latentgraph.io.follow import Feed, follow
from latentgraph.io.read_chunks import no_rows
from latentgraph.monitoring.edge_changes import AnnouncedGraph

if TYPE_CHECKING:  # it imports matplotlib, which a run without --out does not need
    from latentgraph.cli.live_folder import LiveFolder

#: The rows before the first refresh of the graph, and the fewest between two refreshes by count.
_FEWEST_ROWS = 50
#: On a slow stream, new rows wait for a refresh no longer than this.
_REFRESH_SECONDS = 1.0


class Watcher:
    """Feeds a job from a growing file or a pipe, and prints each change of the graph.

    The ledger of files is kept in step with the model, so the two can be saved however the run
    ends.
    """

    def __init__(
        self,
        job: Job,
        path: str,
        fdr: float | None,
        every: int | None,
        save_every: float,
        alarms: AlarmPrinter | None,
        folder: "LiveFolder | None",
    ) -> None:
        self.job, self.path, self.every, self.save_every = job, path, every, save_every
        self.alarms, self.folder = alarms, folder
        self.changes = AnnouncedGraph(job.record.get("announced"), fdr)
        job.record["fdr"] = fdr
        self.refreshed_rows = self.saved_rows = self.n_rows
        self.finds_changes = job.model.halflife == "auto"
        #: The row count at the last sudden change, from which the model's sample begins.
        self.changed_at = 0
        self.saved_at = self.idle_since = monotonic()
        self._told: set[Hashable] = set()
        #: An error in writing the output. It is raised once the rows in hand have been taken.
        self.output_error: OSError | None = None
        #: False while the model is taking rows, when an interruption may leave it half changed.
        self.is_consistent = True

    @property
    def n_rows(self) -> int:
        """The model's rows, plus those that alarms have withheld from it in this run."""
        model, withheld = self.job.model, self.alarms.monitor.n_withheld if self.alarms else 0
        return model.n_samples_seen_ + withheld if model.__sklearn_is_fitted__() else 0

    def run(self, stop: Event, wait: bool) -> None:
        """Read until ``stop`` is set or, without ``wait``, until the input ends."""
        job, resumes = self.job, self.job.state is not None
        feeds = follow(self.path, stop, job.ledger, wait=wait, resumes=resumes, notify=job.notify)
        if self.folder and self.n_rows:  # a resumed model is shown before any new row comes
            self.folder.note_graph(self.n_rows, self.changes, is_solved=False)
        try:
            for index, feed in enumerate(feeds):
                self._announce_feed(feed, is_first=not index)
                self._read(feed, stop)
                if self.n_rows > self.saved_rows:  # the next table may be long in coming
                    self._save()
        finally:
            if self.is_consistent:
                self._save()  # first, since whoever sent a signal may not wait for a solve
        if self.output_error:
            raise self.output_error
        if not self.n_rows and not stop.is_set():
            raise no_rows([self.path])
        if self.n_rows > 1 or not stop.is_set():
            self._refresh(final=True)
            self._save()
            if self.folder:
                self.folder.finish()

    def _announce_feed(self, feed: Feed, *, is_first: bool) -> None:
        """Say so if reading resumes, or moves to a rotated or a new file."""
        if feed.is_rotated:
            notice(f"{self.path} was rotated to {feed.name}; reading what is new of that first.")
        elif is_first and feed.known.rows:
            rows = feed.known.rows
            notice(f"Carrying on after the {rows:,} rows of {feed.name} that the model has.")
        elif not feed.known.rows and self.job.ledger.last(self.path):
            notice(f"{self.path} was emptied or replaced; reading it from its start.")

    def _read(self, feed: Feed, stop: Event) -> None:
        """Take in one feed. Refreshes fall at set row counts, however the rows were bunched."""
        reader, position, done = self.job.reader, feed.known, False

        def bookmark() -> None:
            feed.bookmark(position)

        frames = reader.read_live(
            self.folder.timed(feed.pieces(), bookmark) if self.folder else feed.pieces(),
            feed.name,
            feed.known,
            ending=lambda: feed.ending,
            most_rows=lambda: self._frame_limit(stop),
        )
        last_row = reader.last_row
        try:
            for frame in frames:
                self._take(frame)
                position, last_row = reader.position, reader.last_row
                if self.folder:
                    self.folder.note_rows(self.n_rows, self.alarms)
                if self.alarms:
                    self._print_or_stop(self.alarms.announce, stop)
                if self.finds_changes and len(frame) and self.n_rows:
                    self._print_or_stop(self._announce_sudden_changes, stop)
                if not stop.is_set():
                    self._refresh_if_due(stop)
                elif feed.is_binary:
                    return
                if self.folder and not stop.is_set():
                    self.folder.write_if_due(bookmark)
                if monotonic() > self.saved_at + self.save_every and self.n_rows > self.saved_rows:
                    bookmark()
                    self._save()
            done = True
        finally:
            reader.last_row = last_row  # the reader may be a frame ahead
            feed.bookmark(position, done=done)

    def _take(self, frame: pd.DataFrame) -> None:
        """Give the rows to the model, through the alarms if they are on."""
        if len(frame):
            self.is_consistent = False
            try:
                (self.alarms or self.job).take(frame)
            except ValueError:  # refused rows leave the model as it was
                self.is_consistent = True
                raise
            self.is_consistent = True

    def _announce_sudden_changes(self) -> None:
        """Print the changes that ``halflife="auto"`` has found and no run has printed yet."""
        model, record = self.job.model, self.job.record
        for serial, row, time, variables in model.changes().itertuples():
            # The model's row numbers also count those that it has dropped or not been given.
            self.changed_at = self.n_rows - (model._pipeline.n_given - row)
            if serial < record.get("n_printed_changes", 0):
                continue
            when = {} if pd.isna(time) else {"time": time.isoformat()}
            event = {"change": serial + 1, "row": row, **when, "variables": list(variables)}
            if self.folder:
                self.folder.timeline.add_change(self.changed_at, event)
            emit(json.dumps(event))
            record["n_printed_changes"] = serial + 1

    def _frame_limit(self, stop: Event) -> int | None:
        """The most rows that the next frame may have before a refresh or an alarm check is due."""
        limits = [] if stop.is_set() else [max(self._rows_until_refresh(), 1)]
        limits += [self.alarms.monitor.rows_to_go] if self.alarms else []
        return min(limits, default=None)

    def _rows_until_refresh(self) -> int:
        """Rows still to come before ``--every`` rows, or a tenth of the sample, are new."""
        halflife = None if self.finds_changes else self.job.model.halflife
        memory = min(self.refreshed_rows - self.changed_at, 2 * (halflife or self.refreshed_rows))
        interval = self.every or max(int(memory / 10), _FEWEST_ROWS)
        return self.refreshed_rows + interval - self.n_rows

    def _refresh_if_due(self, stop: Event) -> None:
        """Refresh the graph if enough rows have come, or a few have waited long enough."""
        is_time = self.every is None and monotonic() > self.idle_since + _REFRESH_SECONDS
        has_new_rows = self.n_rows > max(self.refreshed_rows, _FEWEST_ROWS - 1)
        if self._rows_until_refresh() <= 0 or (is_time and has_new_rows):
            self._print_or_stop(self._refresh, stop)

    def _print_or_stop(self, printer: Callable[[], None], stop: Event) -> None:
        """Call ``printer``. If the output is closed or full, keep the error and stop the run."""
        try:
            printer()
        except OSError as error:
            self.output_error = error
            stop.set()

    def _refresh(self, *, final: bool = False) -> None:
        """Solve for the graph, and print how it has changed and any new notices."""
        event, began = None, monotonic()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", SelectionWarning)  # these fade as more rows come
            try:
                event = self.changes.update(self.job.model, final=final)
                if self.folder:
                    self.folder.note_graph(self.n_rows, self.changes, is_solved=True)
            except ValueError as error:
                if final:
                    raise
                self._notify_once(Notice("no_graph_yet", f"No graph yet: {error}"))
        for warning in caught:
            given = warning.message
            self._notify_once(given.args[0] if isinstance(given, Warning) else given)
        for message in self.job.model.notices_ if final else ():
            self._notify_once(message)
        # Rest for as long as the refresh took, so that at least half the time goes to reading.
        self.refreshed_rows, self.idle_since = self.n_rows, 2 * monotonic() - began
        if event is not None:
            emit(json.dumps(event))
        self.job.record["announced"] = self.changes.state()

    def _notify_once(self, message: str) -> None:
        """Print a notice, unless one on the same subject has been printed in this run."""
        subject = message.subject if isinstance(message, Notice) else message
        if subject not in self._told:
            self._told.add(subject)
            notice(message)

    def _save(self) -> None:
        self.job.end_file(self.path)
        with Replacement() as changes:
            self.job.save(changes)
        self.saved_rows, self.saved_at = self.n_rows, monotonic()
