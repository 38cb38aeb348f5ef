"""The one way in for rows, whether they come from ``partial_fit``, a partition or a worker.

table -> Chunk -> steps, row by row -> held until a block is full, if need be -> Summary
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from latentgraph._utils.linalg import safe_threads
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import refuse_unusable
from latentgraph.moments import Moments
from latentgraph.moments.accumulator import BUFFER_ROWS, SMALL_CHUNK
from latentgraph.moments.cv_folds import FoldedMoments
from latentgraph.moments.sums import Sums
from latentgraph.moments.weights import checked_sample_weight
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.chunk import COLUMNS, Chunk, Columns, joined
from latentgraph.preprocessing.row_steps import RowSteps, side_positions
from latentgraph.preprocessing.sample import RowSample
from latentgraph.preprocessing.settings import SETTINGS, Settings
from latentgraph.preprocessing.summary import Summary

#: A block's rows, or with forgetting a half-life of them but at least the second number. The first
#: block is this many times as long, so that most tables are treated as a whole.
_BLOCK_ROWS, _FEWEST_BLOCK_ROWS, _FIRST_BLOCKS = 1000, 250, 4


class Pipeline:
    """Its attributes are only ever replaced, but for the list of held chunks."""

    def __init__(self, settings: Settings, columns: Columns, moments: Moments) -> None:
        self.settings, self.columns = settings, columns
        self.steps = RowSteps.of(settings, columns)
        self.sample = RowSample(len(columns.variables), settings.halflife)
        self._summary = Summary(settings, len(columns.variables), moments)
        #: The rows taken in, held ones included.
        self.n_samples = 0
        #: The row count when the stream was last saved and opened again, and whether the sample
        #: still stands for all rows, as it does if they were all held then.
        self.n_at_checkpoint, self.has_whole_sample = 0, True
        #: The row count at which the current block ends; None while rows need no blocks.
        self._block_end: int | None = None
        self._held: list[Chunk] = []
        self._current: tuple[Summary, RowSample] | None = None

    @classmethod
    def begin(cls, settings: Settings, columns: Columns, *, folds: bool) -> "Pipeline":
        columns = replace(columns, side=side_positions(settings, columns))
        if not columns.variables:
            raise ValueError("No column is left for the graph beside the covariates and segments.")
        moments = (FoldedMoments if folds else Moments)(halflife=settings.halflife)
        return cls(settings, columns, moments)

    def __copy__(self) -> "Pipeline":
        twin = Pipeline.__new__(Pipeline)
        twin.__dict__ = self.__dict__ | {"_held": list(self._held)}
        return twin

    # What it has.

    @property
    def summary(self) -> Summary:
        """Of all rows. Held rows stay held, so that a read changes no later result."""
        return self._with_held()[0]

    @property
    def rows(self) -> RowSample:
        """The sample of all rows."""
        return self._with_held()[1]

    def adjusted(
        self, sums: Sums | None = None, *, assume_centered: bool = False, time_series: bool = False
    ) -> Adjusted:
        """The variables by all rows so far, or by the sums of some of them."""
        sums = sums or self.summary.moments._sums
        return Adjusted(self.summary, sums, assume_centered, time_series, self.steps.unused)

    @property
    def has_folds(self) -> bool:
        return isinstance(self._summary.moments, FoldedMoments)

    @property
    def works_in_blocks(self) -> bool:
        """Whether a row's treatment depends on those before it, so that parts cannot be merged."""
        settings, keeps_lags = self.settings, self._summary.moments._time_series
        learns = settings.robust or settings.copula or (keeps_lags and settings.has_regressors)
        return learns or self.holds_blocks

    @property
    def holds_blocks(self) -> bool:
        return self._block_end is not None

    def next_pause(self, n: int) -> int:
        """The first row count from ``n`` on at which to ask for a summary in passing.

        Within a block, each summary would treat all the held rows again.
        """
        return n if self._block_end is None else n + (self._block_end - n) % self._block_rows

    def keep_autocovariances(self, wanted: bool) -> None:
        if wanted != self._summary.moments._time_series:
            moments = self._summary.moments._twin()
            moments._time_series = wanted
            self._summary, self._current = replace(self._summary, moments=moments), None

    # The way in.

    def read(
        self, X: Any, sample_weight: Any, owner: str, *, whole: bool
    ) -> tuple[RowSteps, Chunk]:
        """Check a table and take it through the steps, changing nothing.

        If it is to be added ``whole``, summing it will find bad values at no cost.
        """
        chunk = self.columns.chunk(X, owner)
        if sample_weight is not None:
            chunk = chunk._replace(weights=checked_sample_weight(sample_weight, len(chunk.values)))
        summed_at_once = whole and len(chunk.values) >= SMALL_CHUNK and not self._held
        if (
            not summed_at_once
            or self.steps.steps
            or self.settings.completes
            or self.works_in_blocks
        ):
            refuse_unusable(chunk.values, self.columns.variables, gaps=True)
        return self.steps.apply(chunk)

    def take(self, X: Any, sample_weight: Any = None, owner: str = "the model") -> None:
        """Take in a table: all of it, or none."""
        steps, chunk = self.read(X, sample_weight, owner, whole=True)
        try:
            self.add(chunk)
        except OverflowError:
            refuse_unusable(chunk.values, self.columns.variables, gaps=True)
            raise
        self.steps = steps

    def pass_over(self, X: Any) -> None:
        """Keep lags, differences and clocks running over rows that are not to be learned.

        Unlike rows without weight, they are not counted, and nothing is forgotten for them. They
        must bring no new label, for which the sums would lack a column.
        """
        self.steps = self.read(X, None, "the model", whole=False)[0]

    def add(self, chunk: Chunk) -> None:
        """Take in rows that ``read`` gave."""
        if self._block_end is None:
            if (first := self.first_held_row(chunk)) is None:
                self._add_directly(chunk)
                return
            self._add_directly(chunk.rows(slice(first)))
            self._settle()
            chunk = chunk.rows(slice(first, None))
            self._block_end = self.n_samples + _FIRST_BLOCKS * self._block_rows
        if len(chunk.values) >= (room := self._block_end - self.n_samples):
            self._hold(chunk.rows(slice(room)))
            self._settle()
            size = self._block_rows
            end = len(chunk.values) - (len(chunk.values) - room) % size
            self._sum(chunk.rows(slice(room, end)), size)
            chunk, self._block_end = chunk.rows(slice(end, None)), self.n_samples + size
        self._hold(chunk.copy())

    def first_held_row(self, chunk: Chunk) -> int | None:
        """Where in a chunk blocks must begin, if at all: EM needs none until a value is missing."""
        if not (self.settings.completes or self.settings.copula):
            return None
        if self.works_in_blocks:
            return 0
        lacking = np.isnan(chunk.values).any(axis=1) & (chunk.weights is None or chunk.weights > 0)
        return int(lacking.argmax()) if lacking.any() else None

    def add_moments(self, moments: Moments, sample: RowSample | None = None) -> None:
        """Take in the sums of later rows that needed no blocks."""
        summary, own = self._with_held()
        if self.n_samples:
            moments = summary.moments._followed_by(moments)
        self._summary, self.sample = replace(summary, moments=moments), own.followed_by(sample)
        self._held, self._current, self.n_samples = [], None, moments.n_samples

    def part(self, steps: RowSteps, skipped: int, salt: int) -> "Pipeline":
        """An empty pipeline for a later stretch of the stream, to be merged into this one."""
        part = Pipeline(self.settings, self.columns, self._summary.moments._emptied())
        part.steps, part.sample = steps, replace(part.sample, salt=salt)
        part._summary = replace(part._summary, skipped=skipped)
        return part

    def followed_by(self, part: "Pipeline") -> "Pipeline":
        merged = copy.copy(self)
        if part.n_samples:
            # Steps have numbered the rows already.
            shift = self._summary.skipped + self.n_samples - part._summary.skipped
            shift *= not self.steps.steps
            merged.add_moments(part.summary.moments, part.rows.shifted(shift))
        merged.steps = part.steps
        return merged

    @property
    def _block_rows(self) -> int:
        return int(np.clip(self.settings.halflife or _BLOCK_ROWS, _FEWEST_BLOCK_ROWS, _BLOCK_ROWS))

    def _add_directly(self, chunk: Chunk) -> None:
        if len(chunk.values) < SMALL_CHUNK:  # BLAS is slow on a few rows
            self._hold(chunk.copy())
            if self.n_samples - self._summary.moments._n_summed >= BUFFER_ROWS:
                self._settle()
            return
        self._settle()
        self._sum(chunk, len(chunk.values))

    def _sum(self, chunk: Chunk, block_rows: int) -> None:
        if len(chunk.values):
            self._summary, self.sample = self._with(chunk, block_rows)
            self.n_samples += len(chunk.values)

    def _hold(self, chunk: Chunk) -> None:
        if count := len(chunk.values):
            self._held.append(chunk)
            self.n_samples += count
            self._current = None

    def _settle(self) -> None:
        self._summary, self.sample = self._with_held()
        self._held, self._current = [], None

    def _with_held(self) -> tuple[Summary, RowSample]:
        if not self._held:
            return self._summary, self.sample
        if self._current is None:
            chunk = joined(self._held)
            self._current = self._with(chunk, len(chunk.values))
        return self._current

    def _with(self, chunk: Chunk, block_rows: int) -> tuple[Summary, RowSample]:
        summary, (rows, weights, *_) = self._summary, chunk
        with safe_threads(rows.shape[1]):
            if self._block_end is None:
                after = summary.with_rows(rows, weights)
            else:
                after = summary.with_blocks(rows, weights, block_rows)
        start = summary.skipped + summary.moments.n_samples
        sample = self.sample.with_rows(chunk, start)
        if not (self.settings.robust or self.settings.copula):  # which extreme values do not harm
            before = summary.moments._sums if summary.moments.n_samples else None
            sample = sample.with_records(chunk, start, after.moments._sums, before)
        return after, sample

    # Checkpoints. They hold rows only where a block is unfinished, and never the sample.

    def without_sample(self) -> "Pipeline":
        twin = copy.copy(self)
        if twin._block_end is None:
            twin._settle()
        twin.sample, twin._current = RowSample(self.sample.p, self.settings.halflife), None
        twin.n_at_checkpoint = twin.n_samples
        twin.has_whole_sample = not twin._summary.moments.n_samples
        return twin

    def state(self) -> Record:
        saved = self.without_sample()
        held = joined(saved._held) if saved._held else None
        return {
            "settings": SETTINGS.dump(self.settings),
            "columns": COLUMNS.dump(self.columns),
            "folds": self.has_folds,
            "moments": saved._summary.moments._get_state(),
            "steps": self.steps.state(),
            "summary": saved._summary.state(),
            "block_end": self._block_end,
            "held": held and {name: getattr(held, name) for name in _HELD},
        }

    @classmethod
    def restored(cls, state: Record) -> "Pipeline":
        moments = FoldedMoments() if state["folds"] else Moments()
        moments._set_state(state["moments"])
        pipeline = cls(SETTINGS.load(state["settings"]), COLUMNS.load(state["columns"]), moments)
        pipeline.steps = pipeline.steps.restored(state["steps"])
        pipeline._summary = pipeline._summary.restored(state["summary"])
        pipeline.n_samples, pipeline._block_end = moments.n_samples, state["block_end"]
        if state["held"] is not None:
            pipeline._hold(Chunk(**state["held"]))
        return pipeline.without_sample()


_HELD = ("values", "weights", "numbers", "times")
