"""``watch --alarms``: a job's rows go through a monitor, whose events are printed."""

import json
from dataclasses import replace
from typing import Any

import pandas as pd

from latentgraph._utils.schema import Record
from latentgraph.cli.console import emit, notice
from latentgraph.cli.job import Job, rows_and_weights
from latentgraph.estimators.monitor import Monitor
from latentgraph.preprocessing.log_diff import DIFFERENCES


class AlarmPrinter:
    """Scores a job's rows before the model learns them, and prints when alarms start and end.

    The monitor's state is kept in the job's record, so that it is saved with the model.
    """

    def __init__(
        self, job: Job, rate: float, accept_after: int | None, saved: Record | None
    ) -> None:
        self._job, self._began = job, False
        job.reader.options = replace(job.reader.options, times=True)
        self.monitor = Monitor(job.model, rate, accept_after, saved)
        job.record["alarms"] = saved
        #: The events that have not been printed yet.
        self.events: list[dict[str, Any]] = []

    def take(self, frame: pd.DataFrame) -> None:
        """Score and learn the frame that the reader gave last."""
        job = self._job
        if not self._began:
            self._began = True
            job.take(frame.iloc[:0])  # the job settles its columns and settings at its first frame
            self._announce_start()
        first = job.reader.position.rows - len(frame)
        has_times = bool(job.reader.columns and job.reader.columns.clock)

        def locate(at: int) -> dict[str, Any]:
            time = {"time": _json_time(frame.index[at])} if has_times else {}
            return {"row": first + at} | time

        self.events += self.monitor.take(*rows_and_weights(frame, job.weights), locate)
        job.record["alarms"] = self.monitor.state()

    def announce(self) -> None:
        """Print the events since the last call, each as a line of JSON."""
        while self.events:
            emit(json.dumps(self.events.pop(0)))

    def _announce_start(self) -> None:
        """Say what limits the alarms, and whether one from the last run is still on."""
        if (prepare := self._job.reader.options.prepare) in DIFFERENCES:
            notice(
                f"This --state has seen only the changes that --prepare {prepare} gave it, so a "
                "lasting shift raises an alarm only at its start and end. A new one that is begun "
                "by watch --alarms keeps the levels too."
            )
        if doubt := self.monitor.doubt:
            notice(doubt)
        if not self.monitor.is_scoring:
            count = self.monitor.rows_to_go
            notice(
                f"The model has no alarm threshold yet, so the next {count} rows are taken to be "
                "normal. For sharper alarms, first fit a long normal run with --state."
            )
        elif self.monitor.is_withholding:
            notice("An alarm from the last run is still on. --accept-after ends a lasting one.")


def _json_time(time: Any) -> str | float | None:
    """A time as ISO text or a number, or None if it is missing."""
    if pd.isna(time):
        return None
    return time.isoformat() if isinstance(time, pd.Timestamp) else float(time)
