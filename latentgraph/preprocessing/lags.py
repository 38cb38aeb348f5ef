"""``lags``: each row's predecessors, as regressors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.step import Step
from latentgraph.preprocessing.subjects import grown


@dataclass(frozen=True)
class LookBackStep(Step):
    """A step that looks back over a few rows, but never across the start of a segment."""

    depth: int
    #: The last rows of the current segment, at most ``depth`` of them, and that segment's number.
    #: With ``subjects`` it has ``depth`` rows for each one, whose last column is their segment.
    history: np.ndarray | None = None
    segment: int = 0

    stored = ("history", "segment")

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return self if continuing else replace(self, history=None)

    def look_back(self, chunk: Chunk) -> tuple[Self, list[np.ndarray], np.ndarray]:
        """Return the step afterwards, the lagged rows, and which rows have all their lags.

        The lagged rows are an array for each lag from 1 to ``depth``, with NaN where the segment
        has no such row.
        """
        if chunk.subjects is not None:
            return self._look_back_by_subject(chunk.values, *chunk.subjects.T)
        values, depth = chunk.values, self.depth
        history = values[:0] if self.history is None else self.history
        own = np.zeros(len(values), int) if chunk.segments is None else chunk.segments
        lacking = depth - len(history)
        rows = np.vstack([np.full((lacking, values.shape[1]), np.nan), history, values])
        segments = np.concatenate([[-1] * lacking, [self.segment] * len(history), own])
        earlier = [slice(depth - lag, len(rows) - lag) for lag in range(1, depth + 1)]
        lagged = [np.where((segments[at] == own)[:, None], rows[at], np.nan) for at in earlier]
        kept = rows[-depth:][segments[-depth:] == own[-1]]
        return replace(self, history=kept, segment=int(own[-1])), lagged, segments[:-depth] == own

    def _look_back_by_subject(
        self, values: np.ndarray, subject: np.ndarray, segment: np.ndarray
    ) -> tuple[Self, list[np.ndarray], np.ndarray]:
        """`look_back` for subjects: a row's lags are the earlier rows of its own subject."""
        depth, present = self.depth, np.unique(subject)
        history = grown(self.history, (present[-1] + 1, depth, values.shape[1] + 1), np.nan)
        # Sort the rows by subject, each after that subject's history.
        owners = np.concatenate([present.repeat(depth), subject])
        order = owners.argsort(kind="stable")
        rows = np.vstack([*history[present], np.column_stack([values, segment])])[order]
        places = order.argsort()[-len(values) :]
        lagged, is_unbroken = [], np.ones(len(values), bool)
        for lag in range(1, depth + 1):
            is_unbroken &= rows[places - lag, -1] == segment
            lagged.append(np.where(is_unbroken[:, None], rows[places - lag, :-1], np.nan))
        ends = owners[order].searchsorted(present, "right")
        history[present] = rows[ends[:, None] + np.arange(-depth, 0)]
        return replace(self, history=history), lagged, is_unbroken


class Lags(LookBackStep):
    """Appends the lagged rows as regressors. A row that lacks any of its lags gets zero weight."""

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        after, lagged, has_all_lags = self.look_back(chunk)
        weights = has_all_lags * (1.0 if chunk.weights is None else chunk.weights)
        return after, chunk.appended(np.hstack(lagged))._replace(weights=weights)
