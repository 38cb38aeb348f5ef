"""Scores for rows that a model has not learned from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from latentgraph._utils.notices import Notice
from latentgraph.monitoring.baseline import Baseline
from latentgraph.monitoring.calibration import FEWEST_ROWS, Calibration
from latentgraph.monitoring.charts import Recent, charted, with_innovations
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.row_steps import RowSteps

#: Rows are charted this many cells at a time, which bounds the memory.
_CELLS = 2**16

IN_THEORY = Notice(
    "theoretical_threshold",
    "The alarm threshold falls back on theory, since this model has no out-of-sample scores: it "
    f"comes from Moments or an old checkpoint, or remembers fewer than {FEWEST_ROWS} rows. On real "
    "data, expect many more false alarms than asked for. Give it normal rows to mend that.",
)


@dataclass(frozen=True)
class Detector:
    baseline: Baseline
    calibration: Calibration

    def scores(self, given: Chunk, steps: RowSteps, recent: Recent) -> tuple[np.ndarray, Recent]:
        """Each variable's score in each row, NaN where it has none. And what to remember."""
        chunk = steps.apply(given)[1]
        count, p = len(chunk.values), given.values.shape[1]
        places = np.arange(count) if chunk.numbers is None else chunk.numbers - steps.n_read
        starts = _segment_starts(chunk, steps)
        found = np.full(given.values.shape, np.nan)
        for start, end in pairwise(sorted({*range(0, count, _CELLS // p + 1), *starts, count})):
            recent = Recent.nothing(p) if start in starts else recent
            found[places[start:end]], recent = self._scores(chunk.values[start:end], recent)
        return found, recent

    def _scores(self, rows: np.ndarray, recent: Recent) -> tuple[np.ndarray, Recent]:
        calibration, neighbourhoods = self.calibration, self.baseline.neighbourhoods
        series = self.baseline.series(rows)
        residuals = neighbourhoods.residuals(series) / calibration.inflation
        # Residuals given different neighbours do not follow from each other.
        lacking = neighbourhoods.lacking(series)
        whole = np.vstack([recent.previous, np.where(lacking, np.nan, residuals)])
        previous = np.where(lacking, np.nan, whole[:-1])
        terms = with_innovations(residuals, previous, calibration.persistence)
        charts, recent = charted(terms, rows[:, : len(whole[0])], recent)
        scores = np.where(np.isnan(residuals), np.nan, calibration.norms.scores(charts))
        return scores, recent._replace(previous=whole[-1].copy())


def _segment_starts(chunk: Chunk, steps: RowSteps) -> set[int]:
    if chunk.segments is None:
        return set()
    before = steps.steps["segments"].state()["count"]
    return set(np.flatnonzero(np.diff(chunk.segments, prepend=before)).tolist())
