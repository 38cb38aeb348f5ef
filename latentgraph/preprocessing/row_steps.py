"""The row-by-row preprocessing steps that the settings call for, in their order."""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.schema import Record
from latentgraph.preprocessing.chunk import Chunk, Columns
from latentgraph.preprocessing.codes import MissingValues
from latentgraph.preprocessing.covariates import Covariates, Cycle, Trend
from latentgraph.preprocessing.lags import Lags
from latentgraph.preprocessing.levels import Levels
from latentgraph.preprocessing.log_diff import DIFFERENCES, LOGARITHMS, Difference, Logarithm
from latentgraph.preprocessing.log_ratios import LogRatios
from latentgraph.preprocessing.segments import Segments
from latentgraph.preprocessing.settings import Settings
from latentgraph.preprocessing.step import Step
from latentgraph.preprocessing.subjects import Subjects, Within


def side_positions(settings: Settings, columns: Columns) -> tuple[int, ...]:
    """The positions of the covariates, subjects and segments, which are not in the graph."""
    found = [columns.find(column, "covariates") for column in settings.covariates]
    if settings.subjects is not None:
        found.append(columns.find(settings.subjects, "subjects"))
    found += [columns.find(column, "segments") for column in settings.segment_columns]
    return tuple(dict.fromkeys(found))


@dataclass(frozen=True)
class RowSteps:
    """The chain of steps, at some point of the stream."""

    #: The steps in their order, by the keys under which a checkpoint holds their states.
    steps: dict[str, Step]
    #: The number of rows given so far, and the first and the last, by which to recognise them.
    n_read: int = 0
    ends: np.ndarray | None = None

    @classmethod
    def of(cls, settings: Settings, columns: Columns) -> "RowSteps":
        """The steps for these settings, before any row."""

        def place(column: object) -> int:
            return columns.side.index(columns.find(column, "covariates"))

        steps: dict[str, Step] = {}
        if settings.missing_values:
            steps["missing_values"] = MissingValues.of(settings.missing_values, columns)
        if settings.prepare in LOGARITHMS:
            steps["log"] = Logarithm(columns.variables)
        if settings.prepare == "clr":
            halflife = None if settings.chooses_halflife else settings.halflife  # never "auto"
            steps["clr"] = LogRatios(columns.variables, halflife)
        segments = {place(name): name for name in settings.segment_columns}
        covariates = {place(name): name for name in settings.covariates}
        if settings.subjects is not None:
            steps["subjects"] = Subjects(segments, columns.variables)
            covariates.pop(place(settings.subjects), None)  # its effect is taken out anyway
        if segments:
            steps["segments"] = Segments(segments)
        if settings.prepare in DIFFERENCES:
            steps["diff"] = Difference()
        if settings.lags:
            steps["lags"] = Lags(settings.lags)
        if settings.has_steps:
            steps["trend"] = Levels(settings, len(columns.variables))
        elif settings.trend:
            steps["trend"] = Trend(settings.halflife)
        steps |= {f"period {k}": Cycle(period) for k, period in enumerate(settings.period)}
        if covariates:  # the last regressors, since they may gain columns
            steps["covariates"] = Covariates(covariates)
        if settings.subjects is not None:
            steps["within"] = Within(len(columns.variables), settings.lags + 1)
        return cls(steps)

    def apply(self, chunk: Chunk) -> tuple["RowSteps", Chunk]:
        """The steps after these rows, and the rows after the steps."""
        count = len(chunk.values)
        if not self.steps or not count:
            return self, chunk
        ends = chunk.values[[0, -1]]
        ends[0] = ends[0] if self.ends is None else self.ends[0]
        chunk, after = chunk._replace(numbers=self.n_read + np.arange(count)), dict(self.steps)
        for name, step in self.steps.items():
            if len(chunk.values):
                after[name], chunk = step.apply(chunk)
        return RowSteps(after, self.n_read + count, ends), chunk

    def positions(self, chunk: Chunk) -> np.ndarray:
        """Where the rows that ``apply`` returned stood in its input. Differencing drops some."""
        return (
            np.arange(len(chunk.values)) if chunk.numbers is None else chunk.numbers - self.n_read
        )

    @property
    def log_ratios(self) -> LogRatios | None:
        """The step that takes log-ratios, if there is one."""
        return step if isinstance(step := self.steps.get("clr"), LogRatios) else None

    @property
    def unused(self) -> list[int]:
        """The positions of the regressors to ignore, counted backward from the row's end."""
        covariates = self.steps.get("covariates")
        return covariates.unused if isinstance(covariates, Covariates) else []

    def subject_means(self, chunk: Chunk, p: int) -> np.ndarray:
        """The subjects' means that scoring has just taken out of these rows' p variables."""
        if chunk.subjects is None or not isinstance(within := self.steps["within"], Within):
            return np.zeros((len(chunk.values), p))
        return within.means[chunk.subjects[:, 0], :p]

    def for_scoring(self, values: np.ndarray) -> "RowSteps":
        """The steps for rows that are not learned from.

        Lags, cycles and trends need to know where the rows lie in time. Rows that begin as the
        stream began, or end as it ended, are taken to be those rows again. Any others are taken to
        come next.
        """
        if self.ends is None or not len(values):
            return self
        start = self.n_read
        if np.array_equal(values[0], self.ends[0], equal_nan=True):
            start = 0
        elif np.array_equal(values[-1], self.ends[1], equal_nan=True):
            start = max(self.n_read - len(values), 0)
        steps = {
            name: step.for_scoring(self.n_read, continuing=start == self.n_read)
            for name, step in self.steps.items()
        }
        return RowSteps(steps, start)

    def state(self) -> Record:
        """The record for a checkpoint."""
        steps = {name: step.state() for name, step in self.steps.items()}
        return {"steps": steps, "n_read": self.n_read, "ends": self.ends}

    def restored(self, state: Record) -> "RowSteps":
        """These steps in the saved ``state``."""
        steps = {name: replace(step, **state["steps"][name]) for name, step in self.steps.items()}
        return RowSteps(steps, state["n_read"], state["ends"])
