"""Alarm scores for rows that a model has not learned from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from latentgraph._utils.notices import Notice
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.calibration import Calibration
from latentgraph.monitoring.charts import ChartMemory, control_charts, with_innovations
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.row_steps import RowSteps

#: Rows are scored about this many values at a time, which bounds the memory.
_BLOCK_CELLS = 2**16


@dataclass(frozen=True)
class Detector:
    """A model of normal rows, with the distribution of their scores."""

    baseline: Baseline
    calibration: Calibration

    def too_few_rows(self, rate: float) -> Notice | None:
        """A notice if the learned rows are not expected to hold even one event of this rate."""
        n, time = self.baseline.adjusted.sums.n_effective, self.calibration.autocorrelation_time
        if n * rate >= time:
            return None
        worth = f", worth about {n / time:,.0f} independent ones," if round(time) > 1 else ""
        return Notice(
            "too_few_rows_for_rate",
            f"The {n:,.0f} rows learned from{worth} are too few for a false alarm rate of "
            f"{rate:g}, so the threshold is extrapolated and false alarms may be more frequent. "
            f"That rate needs at least {time / rate:,.0f} normal rows.",
        )

    def scores(
        self, given: Chunk, steps: RowSteps, memory: ChartMemory | None = None
    ) -> tuple[np.ndarray, ChartMemory]:
        """Each variable's score in each row, NaN where it has none, and the memory afterwards.

        The charts start afresh with each segment.
        """
        chunk, width = steps.apply(given)[1], len(self.calibration.inflation)
        if memory is None or len(memory.values) != width:  # an older checkpoint charted no levels
            memory = ChartMemory.empty(width)
        count, p = len(chunk.values), given.values.shape[1]
        places, starts = steps.positions(chunk), set()
        if chunk.segments is not None:
            before = steps.steps["segments"].state()["count"]
            starts = set(np.flatnonzero(np.diff(chunk.segments, prepend=before)).tolist())
        scores, cuts = np.full(given.values.shape, np.nan), range(0, count, _BLOCK_CELLS // p + 1)
        for start, end in pairwise(sorted({*cuts, *starts, count})):
            memory = ChartMemory.empty(width) if start in starts else memory
            block = slice(start, end)
            scores[places[block]], memory = self._score_block(chunk.rows(block), memory)
        return scores, memory

    def _score_block(self, rows: Chunk, memory: ChartMemory) -> tuple[np.ndarray, ChartMemory]:
        """Score preprocessed rows that lie within one segment, and return the memory afterwards."""
        calibration, neighbourhoods = self.calibration, self.baseline.neighbourhoods
        series, p = self.baseline.series(rows.values), self.baseline.adjusted.p
        residuals, lacking = neighbourhoods.residuals(series), neighbourhoods.lacking(series)
        if calibration.readings is not None:
            levels = calibration.readings.scores(rows, self.baseline)
            residuals = np.hstack([residuals, levels])
            lacking = np.hstack([lacking, np.isnan(levels)])
        residuals /= calibration.inflation
        # A residual given only some neighbours is not comparable with the one before or after it.
        comparable = np.vstack([memory.previous, np.where(lacking, np.nan, residuals)])
        previous = np.where(lacking, np.nan, comparable[:-1])
        terms = with_innovations(residuals, previous, calibration.persistence)
        charts, memory = control_charts(terms, rows.values[:, :p], memory)
        scores = np.where(np.isnan(residuals), np.nan, calibration.norms.scores(charts))
        scores = np.fmax.reduce(scores.reshape(len(scores), -1, p), axis=1)
        return scores, memory._replace(previous=comparable[-1].copy())
