"""The folder of ``watch --out``: what is written to it, and when.

It holds live.html with its data, and the "usual outputs", which are the files of ``fit --out``.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path
from time import monotonic
from typing import Any, Self

from joblib import cpu_count

from latentgraph._utils.notices import silenced
from latentgraph.cli import live_files, outputs
from latentgraph.cli.alarms import AlarmPrinter
from latentgraph.cli.console import notice
from latentgraph.cli.job import Job
from latentgraph.io.atomic import Replacement, sole_writer
from latentgraph.io.sources import source_name
from latentgraph.monitoring.edge_changes import AnnouncedGraph
from latentgraph.monitoring.timeline import Timeline
from latentgraph.plot._live import LiveGraph, live_html

#: The shares of a busy stream's time that the page's data, its layout and the usual outputs may
#: take. Together they stay under a tenth. The last is for each core, as those outputs use only one.
_PAGE_SHARE, _LAYOUT_SHARE, _OUTPUTS_SHARE = 0.03, 0.01, 0.03
#: Each may also take this share of the time in which the stream only waits for rows.
_WAITING_SHARE = 0.5
#: Bytes that come within this many seconds were there already, so reading them was no wait.
_SHORTEST_WAIT = 0.002
#: The page's data are written at most this often, in seconds.
_PAGE_SECONDS = 0.25
#: The page and its layout may bank this many seconds, so that one slow update does not delay the
#: next.
_PAGE_CREDIT, _LAYOUT_CREDIT = 0.5, 1.0
#: The usual outputs start with this debt, so that a short run writes them only at its end.
_OUTPUTS_DEBT = 1.0


class Allowance:
    """A token bucket that holds a recurring task to a ``share`` of a busy stream's time.

    It starts with ``credit`` seconds. If that is positive, it is also the most that can be saved.
    """

    def __init__(self, share: float, least_interval: float = 0.0, credit: float = 0.0) -> None:
        self._share, self._least_interval = share, least_interval
        self._balance, self._most = credit, max(credit, 0.0)
        self._began, self._ended = -float("inf"), monotonic()
        #: The seconds for which the stream has waited for rows since the task last ended.
        self.waited = 0.0

    @property
    def is_due(self) -> bool:
        """Whether the task may run: its balance is not negative, and the least interval is over."""
        return self._available() >= 0 and monotonic() >= self._began + self._least_interval

    def begin(self) -> None:
        """Note that the task begins."""
        self._balance, self._began = self._available(), monotonic()

    def end(self, excused: float = 0.0) -> float:
        """Deduct the task's duration, less ``excused`` seconds, and return what was deducted."""
        self._ended, self.waited = monotonic(), 0.0
        seconds = self._ended - self._began - excused
        self._balance -= seconds
        return seconds

    def _available(self) -> float:
        """The balance now, in seconds, with what has accrued since the task last ended."""
        earned = self._share * (monotonic() - self._ended) + _WAITING_SHARE * self.waited
        return min(self._balance + earned, self._most)


class LiveFolder:
    """Keeps a folder current while a job reads a stream. It is a context that spans the run.

    A failure to write gets a notice and does not stop the stream, except in ``finish``.
    """

    def __init__(
        self, directory: Path, job: Job, source: str, groups: Path | None, save_every: float
    ) -> None:
        self._directory, self._job, self._source, self._groups = directory, job, source, groups
        self._page_allowance = Allowance(_PAGE_SHARE, _PAGE_SECONDS, _PAGE_CREDIT)
        self._layout_allowance = Allowance(_LAYOUT_SHARE, credit=_LAYOUT_CREDIT)
        share = min(_OUTPUTS_SHARE * cpu_count(), _WAITING_SHARE)
        self._outputs_allowance = Allowance(share, save_every, -_OUTPUTS_DEBT)
        self.timeline = Timeline()
        self._drawing: LiveGraph | None = None
        self._staged: live_files.StagedOutputs | None = None
        #: The announced graph, if it has been refreshed since it was last drawn.
        self._undrawn: AnnouncedGraph | None = None
        #: The rows so far, and their number at the last solve and at the last usual outputs.
        self._rows = job.model.n_samples_seen_ if job.resumed else 0
        self._solved_rows = self._output_rows = 0
        self._failed: set[str] = set()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            model_file, state = self._directory / "model.npz", self._job.state
            if state is None or state.resolve() != model_file.resolve():  # else it is locked
                stack.enter_context(sole_writer(model_file))
            live_files.remove_leftovers(self._directory)
            name = Path(source_name(self._source)).name
            status = {"source": name, "rows": self._rows, "lastRow": None, "stopped": None}
            self._heartbeat = live_files.Heartbeat(
                self._directory / "live-status.js", status | {"version": None}
            )
            live_files.write_text(self._directory / "live.html", live_html())
            self._lock = stack.pop_all()
        notice(f"To follow the stream, open {(self._directory / 'live.html').absolute().as_uri()}")
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._lock:
            if self._staged:
                self._staged.discard()
            self._heartbeat.end("error" if kind else "ended")

    def timed(self, pieces: Iterator[bytes], bookmark: Callable[[], None]) -> Iterator[bytes]:
        """Pass on the stream's bytes, count the time spent waiting, and write in the pauses."""
        asked = monotonic()
        for piece in pieces:
            if (wait := monotonic() - asked) > _SHORTEST_WAIT:
                for each in (self._page_allowance, self._layout_allowance, self._outputs_allowance):
                    each.waited += wait
            if not piece:
                self.write_if_due(bookmark, is_paused=True)
            yield piece
            asked = monotonic()

    def note_rows(self, n_rows: int, alarms: AlarmPrinter | None) -> None:
        """Note the number of rows so far, and the alarms that are about to be printed."""
        if n_rows > self._rows:
            self._rows = n_rows
            self._heartbeat.status.update(rows=n_rows, lastRow=time.time())
        if alarms:
            # An event's row counts from the start of its file, which may not be the stream's.
            offset = n_rows - self._job.reader.position.rows
            for event in alarms.events:
                self.timeline.add_alarm(event["row"] + offset, event)
            self.timeline.blame(n_rows, alarms.monitor.blamed)

    def note_graph(self, n_rows: int, announced: AnnouncedGraph, *, is_solved: bool) -> None:
        """Note a refresh of the graph. ``is_solved`` says that the model's solution is current."""
        if announced.rank is not None:  # otherwise nothing has been announced yet
            self.timeline.add_count(n_rows, len(announced.edges))
        self._undrawn, self._solved_rows = announced, n_rows if is_solved else 0

    def write_if_due(self, bookmark: Callable[[], None], *, is_paused: bool = False) -> None:
        """Update the page and the usual outputs, if they are stale and their time budgets allow.

        ``bookmark`` records how far the file has been read, so that model.npz can be carried on.
        ``is_paused`` says that the stream is waiting for rows, which leaves time for a solve.
        """
        # Drawing a model that has taken rows since its last solve would cost another solve.
        draws = self._undrawn is not None and (is_paused or self._solved_rows == self._rows)
        if self._page_allowance.is_due and (
            draws or self.timeline.has_new_event or self._is_layout_due
        ):
            with self._reporting_failure("live.html"):
                self._write_page(draws=draws)
        with self._reporting_failure("The usual outputs"):
            self._advance_outputs(bookmark)

    def finish(self) -> None:
        """Write everything for the final model, which has been solved."""
        if self._staged:
            self._staged.discard()
        self._directory.mkdir(parents=True, exist_ok=True)
        model, self._staged = self._job.model, live_files.StagedOutputs(self._directory)
        self._write_page(draws=True, is_final=True)
        self._heartbeat.status["stopped"] = "ended"  # the page need not wait for the figures
        assert self._drawing is not None
        with silenced(), Replacement() as changes:
            options = {"fdr": self._job.record["fdr"], "groups": self._drawing.groups}
            outputs.write_model(model, self._staged.folder, changes, **options)
        self._staged.publish(self._job.state)

    @property
    def _is_layout_due(self) -> bool:
        drawing = self._drawing
        return drawing is not None and self._layout_allowance.is_due and drawing.has_stale_layout

    def _write_page(self, *, draws: bool, is_final: bool = False) -> None:
        """Write the timeline and the graph, which is first taken from the model if ``draws``."""
        self._page_allowance.begin()
        layout_seconds, was_drawn = 0.0, self._drawing is not None
        if draws and (announced := self._undrawn):
            model, self._undrawn = self._job.model, None
            drawing = self._drawing or LiveGraph(self._node_groups())
            # Solve a copy: a solve changes an online model's state, and --out must not change what
            # is printed.
            model = model if self._solved_rows == self._rows else deepcopy(model)
            with silenced():
                if announced.rank is None:  # a checkpoint from fit has announced no graph yet
                    announced = AnnouncedGraph(None, self._job.record["fdr"])
                    announced.update(model)
                    self.timeline.add_count(self._rows, len(announced.edges))
                drawing.update(model, announced.edges.keys())
            self._drawing = drawing
        if self._drawing and (is_final or self._drawing.lacks_places or self._is_layout_due):
            self._layout_allowance.begin()
            self._drawing.lay_out()
            layout_seconds = self._layout_allowance.end()
        graph = self._drawing and self._drawing.data()
        data = {"graph": graph, "timeline": self.timeline.take_data()}
        live_files.write_script(self._directory / "live-data.js", data)
        self._heartbeat.status["version"] = time.time()
        self._heartbeat.write()
        if was_drawn:  # the first drawing is not charged, since it mostly loads code
            self._page_allowance.end(excused=layout_seconds)

    def _node_groups(self) -> Any:
        """The groups of --groups. A file that does not suit is reported, and not used again."""
        with self._reporting_failure("The nodes' colours"):
            return outputs.node_groups(self._groups, self._job.model.variables_)
        self._groups = None
        return "auto"

    def _advance_outputs(self, bookmark: Callable[[], None]) -> None:
        """Publish the usual outputs if they are ready, or else begin them if they are due."""
        allowance, staged = self._outputs_allowance, self._staged
        if staged and not staged.is_running:
            self._staged = None
            allowance.end()
            try:
                staged.publish(self._job.state)
            finally:
                staged.discard()
        elif not staged and self._drawing and self._rows > self._output_rows and allowance.is_due:
            allowance.begin()
            self._output_rows = self._rows
            bookmark()
            self._job.end_file(self._source)
            self._job.update_record()
            staged = live_files.StagedOutputs(self._directory)
            try:
                staged.start(self._job.model, self._groups)
            except OSError:
                staged.discard()
                raise
            self._staged = staged

    @contextmanager
    def _reporting_failure(self, subject: str) -> Iterator[None]:
        """Turn an error into a notice, once for each subject."""
        try:
            yield
        except (OSError, ValueError) as error:
            if subject not in self._failed:
                notice(f"{subject} could not be updated, but the stream goes on: {error}")
            self._failed.add(subject)
