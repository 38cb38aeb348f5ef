"""Alarm scores for rows that a model has not learned from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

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

    def scores(
        self, given: Chunk, steps: RowSteps, memory: ChartMemory
    ) -> tuple[np.ndarray, ChartMemory]:
        """Each variable's score in each row, NaN where it has none, and the memory afterwards.

        The charts start afresh with each segment.
        """
        chunk = steps.apply(given)[1]
        count, p = len(chunk.values), given.values.shape[1]
        places, starts = steps.positions(chunk), set()
        if chunk.segments is not None:
            before = steps.steps["segments"].state()["count"]
            starts = set(np.flatnonzero(np.diff(chunk.segments, prepend=before)).tolist())
        scores, cuts = np.full(given.values.shape, np.nan), range(0, count, _BLOCK_CELLS // p + 1)
        for start, end in pairwise(sorted({*cuts, *starts, count})):
            memory = ChartMemory.empty(p) if start in starts else memory
            scores[places[start:end]], memory = self._score_block(chunk.values[start:end], memory)
        return scores, memory

    def _score_block(self, rows: np.ndarray, memory: ChartMemory) -> tuple[np.ndarray, ChartMemory]:
        """The same for preprocessed rows within one segment."""
        calibration, neighbourhoods = self.calibration, self.baseline.neighbourhoods
        series = self.baseline.series(rows)
        residuals = neighbourhoods.residuals(series) / calibration.inflation
        # A residual given only some neighbours is not comparable with the one before or after it.
        lacking = neighbourhoods.lacking(series)
        comparable = np.vstack([memory.previous, np.where(lacking, np.nan, residuals)])
        previous = np.where(lacking, np.nan, comparable[:-1])
        terms = with_innovations(residuals, previous, calibration.persistence)
        charts, memory = control_charts(terms, rows[:, : residuals.shape[1]], memory)
        scores = np.where(np.isnan(residuals), np.nan, calibration.norms.scores(charts))
        return scores, memory._replace(previous=comparable[-1].copy())
