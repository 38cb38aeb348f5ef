"""The one way in for rows, whether they come from ``partial_fit``, a partition or a worker.

A table becomes a Chunk, passes through the row-by-row steps, and is added to the Summary. Rows are
held back on the way in two cases. Small chunks wait until there are enough rows for BLAS. And the
copula, robust weights, EM and the search for batches treat whole blocks of rows, which end at fixed
row counts so that the result does not depend on the chunks.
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
from latentgraph.preprocessing.covariates import Trend
from latentgraph.preprocessing.forgetting import Forgetting
from latentgraph.preprocessing.levels import Levels
from latentgraph.preprocessing.panel import Panel
from latentgraph.preprocessing.row_steps import RowSteps, side_positions
from latentgraph.preprocessing.sample import RowSample
from latentgraph.preprocessing.settings import SETTINGS, Settings
from latentgraph.preprocessing.summary import Summary

#: A block has the first number of rows, or a half-life of them but at least the second number.
_BLOCK_ROWS, _FEWEST_BLOCK_ROWS = 1000, 250
#: The first block is this many times as long, so that most tables are treated as a whole.
_FIRST_BLOCK_FACTOR = 4
#: The fields of the held rows that a checkpoint stores.
_HELD_FIELDS = ("values", "weights", "numbers", "times", "readings")

_Learned = tuple[Summary, RowSample, Levels | None]


class Pipeline:
    """All that a model keeps of its rows: the steps' state, a summary, a sample and held rows.

    Apart from the list of held chunks, attributes are replaced and never changed in place. So a
    shallow copy is independent of the original.
    """

    def __init__(self, settings: Settings, columns: Columns, moments: Moments) -> None:
        self.settings, self.columns = settings, columns
        self.steps = RowSteps.of(settings, columns)
        #: The summary and the sample of the rows that are no longer held.
        self._summary = Summary(settings, len(columns.variables), moments)
        self._sample = RowSample(len(columns.variables), settings.halflife)
        #: With ``trend="steps"``, what those rows have shown of their batches.
        self._levels = Levels(settings, len(columns.variables)) if settings.has_steps else None
        #: With ``halflife="auto"``, the search for changes.
        self.forgetting = (
            Forgetting(settings, self._summary.p) if settings.chooses_halflife else None
        )
        #: The number of rows taken in, held and forgotten ones included.
        self.n_samples = 0
        #: The row count when the stream was last saved and opened again, and whether the sample
        #: still stands for all rows, as it does if they were all held then.
        self.n_at_checkpoint, self.has_whole_sample = 0, True
        #: The row count at which the current block ends. It is None while rows need no blocks.
        self._block_end: int | None = None
        self._held: list[Chunk] = []
        #: The cached result of ``_including_held``.
        self._cache: _Learned | None = None

    @classmethod
    def begin(cls, settings: Settings, columns: Columns, *, folds: bool) -> "Pipeline":
        """An empty pipeline for a table's columns, with cross-validation ``folds`` if wanted."""
        columns = replace(columns, side=side_positions(settings, columns))
        if not columns.variables:
            raise ValueError("No column is left for the graph beside the covariates and segments.")
        moments = (FoldedMoments if folds else Moments)(halflife=settings.halflife)
        return cls(settings, columns, moments)

    def __copy__(self) -> "Pipeline":
        twin = Pipeline.__new__(Pipeline)
        twin.__dict__ = self.__dict__ | {"_held": list(self._held)}
        return twin

    @property
    def summary(self) -> Summary:
        """The summary of all rows, held ones included."""
        return self._including_held()[0]

    @property
    def rows(self) -> RowSample:
        """The random sample of all rows, held ones included."""
        return self._including_held()[1]

    @property
    def n_forgotten(self) -> int:
        """The number of rows before the last sudden change, of which nothing is kept."""
        return self.forgetting.n_forgotten if self.forgetting else 0

    @property
    def n_given(self) -> int:
        """The number of rows given so far, dropped and skipped ones too. It dates the changes."""
        n_skipped = self.forgetting.gaps[-1][1] if self.forgetting else 0
        return self.steps.n_read or self.n_samples + n_skipped

    def remembered_rows(self, halflives: float) -> float:
        """The number of rows since the last sudden change, but at most so many half-lives."""
        return min(
            self.n_samples - self.n_forgotten, halflives * (self.settings.halflife or np.inf)
        )

    @property
    def scoring_steps(self) -> RowSteps:
        """The steps for rows that are not learned. They know the levels of the latest batch."""
        if self.forgetting and isinstance(self.steps.steps.get("trend"), Trend):
            trend = Trend(self.remembered_rows(3) / 3)  # its slope is over the remembered rows
            return replace(self.steps, steps=self.steps.steps | {"trend": trend})
        if (levels := self._levels and self._including_held()[2]) is None:
            return self.steps
        return replace(self.steps, steps=self.steps.steps | {"trend": levels})

    def with_levels(self, chunk: Chunk) -> Chunk:
        """Fill in the batch means of ``trend="steps"``, if that is on, in rows from ``read``.

        The bootstrap needs them before it resamples, which breaks up the batches.
        """
        return chunk if self._levels is None else self._levels.filled(chunk)[1]

    def adjusted(
        self, sums: Sums | None = None, *, assume_centered: bool = False, time_series: bool = False
    ) -> Adjusted:
        """The adjusted statistics of all rows so far, or of the folds whose ``sums`` are given."""
        sums = sums or self.summary.moments._sums
        unused, log_ratios = self.steps.unused, self.steps.log_ratios
        common = self.summary, sums, assume_centered, time_series, unused, log_ratios
        if self.settings.subjects is None:
            return Adjusted(*common)
        steps: dict[str, Any] = self.steps.steps
        subjects, n_runs = steps["subjects"], steps["segments"].count
        is_interleaved = n_runs > 2 * subjects.spans[:, 1].sum()
        return Panel(
            *common, subjects=subjects, within=steps["within"], is_interleaved=is_interleaved
        )

    @property
    def has_folds(self) -> bool:
        return isinstance(self._summary.moments, FoldedMoments)

    @property
    def is_sequential(self) -> bool:
        """Whether rows are treated under an estimate from earlier ones, so parts cannot merge."""
        return self.settings.chooses_halflife or self._needs_blocks

    @property
    def _needs_blocks(self) -> bool:
        """Whether rows must be treated in whole blocks, and cannot be summed as they come."""
        settings = self.settings
        needs_residuals = self._summary.moments._time_series and settings.has_regressors
        needs_blocks = settings.robust or settings.copula or settings.has_steps
        return needs_blocks or needs_residuals or self.holds_blocks

    @property
    def holds_blocks(self) -> bool:
        """Whether the rows have begun to be treated in blocks."""
        return self._block_end is not None

    def next_block_end(self, n: int) -> int:
        """The first row count from ``n`` on at which the summary is cheap to ask for.

        With blocks that is a block's end, since before it all held rows would be treated again.
        """
        return n if self._block_end is None else n + (self._block_end - n) % self._block_rows

    def keep_autocovariances(self, wanted: bool) -> None:
        """Say whether autocovariances are to be kept of the held rows and of later ones."""
        if wanted != self._summary.moments._time_series:
            moments = self._summary.moments._twin()
            moments._time_series = wanted
            self._summary, self._cache = replace(self._summary, moments=moments), None

    def read(
        self, X: Any, sample_weight: Any, owner: str, *, whole: bool
    ) -> tuple[RowSteps, Chunk]:
        """Check and preprocess a table. Return the steps afterwards and the rows; change nothing.

        ``owner`` names the model in errors. If the caller will add the rows ``whole`` and they go
        straight into the sums, those find any value that is out of range, which saves a pass.
        """
        chunk = self.columns.chunk(X, owner)
        if sample_weight is not None:
            chunk = chunk._replace(weights=checked_sample_weight(sample_weight, len(chunk.values)))
        is_direct = whole and len(chunk.values) >= SMALL_CHUNK and not self._held
        if not is_direct or self.steps.steps or self.settings.uses_em or self.is_sequential:
            refuse_unusable(chunk.values, self.columns.variables, gaps=True)
        return self.steps.apply(chunk)

    def take(self, X: Any, sample_weight: Any = None, owner: str = "the model") -> None:
        """Read and add a table. If it is refused, nothing changes."""
        steps, chunk = self.read(X, sample_weight, owner, whole=True)
        try:
            self.add(chunk)
        except OverflowError:
            refuse_unusable(chunk.values, self.columns.variables, gaps=True)
            raise
        self.steps = steps

    def skip(self, X: Any) -> None:
        """Keep lags, differences and clocks running over rows that are not to be learned.

        Unlike rows of zero weight, they are not counted and cause no forgetting. They must bring
        no new covariate label, for which the sums would lack a column.
        """
        self.steps, chunk = self.read(X, 0.0, "the model", whole=False)  # subjects ignore them too
        self.forgetting = self.forgetting and self.forgetting.with_gap(len(chunk.values))

    def add(self, chunk: Chunk) -> None:
        """Add rows that ``read`` returned."""
        while (count := self.add_until_forgetting(chunk)) < len(chunk.values):
            chunk = chunk.rows(slice(count, None))

    def add_until_forgetting(self, chunk: Chunk) -> int:
        """Add rows, and return how many.

        It stops early if ``halflife="auto"`` finds a sudden change or switches its half-life.
        """
        if (before := self.forgetting) is None or not len(chunk.values):
            self._add(chunk)
            return len(chunk.values)
        after, count = before.advanced(chunk)
        self._add(chunk if count == len(chunk.values) else chunk.rows(slice(count)))
        self.forgetting = after
        if after.n_forgotten > before.n_forgotten:
            self._start_again(after.last_rows(after.n_rows))
        elif after.ladder is not before.ladder and after.halflife != before.halflife:
            self._take_halflife(after.halflife, after.shrinkage)
        return count

    def _start_again(self, rows: Chunk) -> None:
        """Forget all but these last rows, which are treated as the start of a stream."""
        moments = self._summary.moments._emptied()
        moments._halflife = None
        fresh = Pipeline(replace(self.settings, halflife=None), self.columns, moments)
        fresh.steps, fresh.forgetting = self.steps, self.forgetting
        fresh.n_samples = fresh.n_at_checkpoint = self.n_forgotten
        fresh._add(rows)
        self.__dict__ = fresh.__dict__

    def _take_halflife(self, halflife: float | None, fade: float) -> None:
        """Multiply the weights of all rows so far by ``fade``, and go on with this half-life."""
        self._flush()
        self.settings = replace(self.settings, halflife=halflife)
        self._summary = self._summary.faded(fade, self.settings)
        self._sample = self._sample.with_halflife(halflife)
        self._block_end = self._block_end and self.n_samples + self._block_rows

    def _add(self, chunk: Chunk) -> None:
        """Add rows to the sums, or hold them until there are enough."""
        if self._block_end is None:
            if (first := self.first_row_in_blocks(chunk)) is None:
                self._add_without_blocks(chunk)
                return
            self._add_without_blocks(chunk.rows(slice(first)))
            self._flush()
            chunk = chunk.rows(slice(first, None))
            self._block_end = self.n_samples + _FIRST_BLOCK_FACTOR * self._block_rows
        if len(chunk.values) >= (room := self._block_end - self.n_samples):
            self._hold(chunk.rows(slice(room)))
            self._flush()
            size = self._block_rows
            end = len(chunk.values) - (len(chunk.values) - room) % size
            self._sum(chunk.rows(slice(room, end)), size)
            chunk, self._block_end = chunk.rows(slice(end, None)), self.n_samples + size
        self._hold(chunk.copy())

    def first_row_in_blocks(self, chunk: Chunk) -> int | None:
        """The row of a chunk at which blocks must begin, if any. EM waits for a missing value."""
        if self._needs_blocks:
            return 0
        if not self.settings.uses_em:
            return None
        lacking = np.isnan(chunk.values).any(axis=1) & (chunk.weights is None or chunk.weights > 0)
        return int(lacking.argmax()) if lacking.any() else None

    def add_moments(self, moments: Moments, sample: RowSample | None = None) -> None:
        """Add the sums, and any sample, of later rows that needed no blocks."""
        self._flush()
        if self.n_samples:
            moments = self._summary.moments._followed_by(moments)
        self._summary, self.n_samples = replace(self._summary, moments=moments), moments.n_samples
        self._sample = self._sample.followed_by(sample)

    def part(self, steps: RowSteps, skipped: int, salt: int) -> "Pipeline":
        """An empty pipeline for a later part of the stream, to be merged by ``followed_by``.

        The part begins with these ``steps``, after ``skipped`` rows. Each needs its own ``salt``.
        """
        part = Pipeline(self.settings, self.columns, self._summary.moments._emptied())
        part.steps, part._sample = steps, replace(part._sample, salt=salt)
        part._summary = replace(part._summary, skipped=skipped)
        return part

    def followed_by(self, part: "Pipeline") -> "Pipeline":
        """A new pipeline of this one's rows and then the part's."""
        merged = copy.copy(self)
        if part.n_samples:
            shift = self._summary.skipped + self.n_samples - part._summary.skipped
            # If there are any steps, they have given the rows their numbers in the whole stream.
            sample = part.rows.shifted(0 if self.steps.steps else shift)
            merged.add_moments(part.summary.moments, sample)
        merged.steps = part.steps
        return merged

    def without_sample(self) -> "Pipeline":
        """A copy to be saved. It holds no rows but those of an unfinished block."""
        twin = copy.copy(self)
        if twin._block_end is None:
            twin._flush()
        twin._sample, twin._cache = RowSample(self._sample.p, self.settings.halflife), None
        twin.n_at_checkpoint = twin.n_samples
        twin.has_whole_sample = not twin._summary.moments.n_samples
        return twin

    def state(self) -> Record:
        """The record for a checkpoint."""
        saved = self.without_sample()
        held = joined(saved._held) if saved._held else None
        return {
            "settings": SETTINGS.dump(self.settings),
            "columns": COLUMNS.dump(self.columns),
            "folds": self.has_folds,
            "moments": saved._summary.moments._get_state(),
            "steps": self.steps.state(),
            "summary": saved._summary.state(),
            "levels": saved._levels and saved._levels.record(),
            "forgetting": self.forgetting and self.forgetting.state(),
            "block_end": self._block_end,
            "held": held and {name: getattr(held, name) for name in _HELD_FIELDS},
        }

    @classmethod
    def restored(cls, state: Record) -> "Pipeline":
        """The pipeline whose ``state`` this is."""
        moments = FoldedMoments() if state["folds"] else Moments()
        moments._set_state(state["moments"])
        new_in_format_3: Record = {"subjects": None, "chooses_halflife": False}
        settings = SETTINGS.load(new_in_format_3 | state["settings"])
        pipeline = cls(settings, COLUMNS.load(state["columns"]), moments)
        pipeline.steps = pipeline.steps.restored(state["steps"])
        pipeline._summary = pipeline._summary.restored(state["summary"])
        pipeline._levels = pipeline._levels and pipeline._levels.restored(state["levels"])
        if pipeline.forgetting:
            pipeline.forgetting = pipeline.forgetting.restored(state["forgetting"])
        pipeline.n_samples = pipeline.n_forgotten + moments.n_samples
        pipeline._block_end = state["block_end"]
        if state["held"] is not None:
            pipeline._hold(Chunk(**state["held"]))
        return pipeline.without_sample()

    @property
    def _block_rows(self) -> int:
        return int(np.clip(self.settings.halflife or _BLOCK_ROWS, _FEWEST_BLOCK_ROWS, _BLOCK_ROWS))

    def _add_without_blocks(self, chunk: Chunk) -> None:
        """Sum a large chunk at once. Hold a small one until the buffer is full."""
        if len(chunk.values) >= SMALL_CHUNK:
            self._flush()
            self._sum(chunk, len(chunk.values))
            return
        self._hold(chunk.copy())
        if self.n_samples - self.n_forgotten - self._summary.moments._n_summed >= BUFFER_ROWS:
            self._flush()

    def _sum(self, chunk: Chunk, block_rows: int) -> None:
        """Add rows to the summary and the sample. No rows may be held."""
        if len(chunk.values):
            self._summary, self._sample, self._levels = self._including(chunk, block_rows)
            self.n_samples += len(chunk.values)

    def _hold(self, chunk: Chunk) -> None:
        """Count these rows, and keep them back to be summed later."""
        if count := len(chunk.values):
            self._held.append(chunk)
            self.n_samples += count
            self._cache = None

    def _flush(self) -> None:
        """Move the held rows into the summary and the sample."""
        self._summary, self._sample, self._levels = self._including_held()
        self._held, self._cache = [], None

    def _including_held(self) -> _Learned:
        """The summary and sample of all rows. Held rows stay held, so later results are unmoved."""
        if not self._held:
            return self._summary, self._sample, self._levels
        if self._cache is None:
            chunk = joined(self._held)
            self._cache = self._including(chunk, len(chunk.values))
        return self._cache

    def _including(self, chunk: Chunk, block_rows: int) -> _Learned:
        """The summary, the sample and the batches' levels as they would be with these rows."""
        if (levels := self._levels) is not None:
            levels, chunk = levels.filled(chunk, block_rows)
        summary, (rows, weights, *_) = self._summary, chunk
        with safe_threads(rows.shape[1]):
            if self._block_end is None:
                after = summary.with_rows(rows, weights)
            else:
                after = summary.with_blocks(rows, weights, block_rows)
        start = self.n_forgotten + summary.skipped + summary.moments.n_samples
        sample = self._sample.with_rows(chunk, start)
        if not (self.settings.robust or self.settings.copula):  # those resist extreme values
            before = summary.moments._sums if summary.moments.n_samples else None
            sample = sample.with_records(chunk, start, after.moments._sums, before)
        return after, sample, levels
