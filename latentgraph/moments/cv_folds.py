"""Moments that also keep cross-validation folds, so that choosing by them needs no second pass."""

from functools import reduce

import numpy as np

from latentgraph.moments.accumulator import Moments
from latentgraph.moments.sums import Sums, merge, summarise

N_FOLDS = 5
#: A stretch of rows is this many times shorter than all that came before it.
_STRETCHES = 25


class FoldedMoments(Moments):
    """Deals stretches of consecutive rows to the folds in turn.

    Stretches keep neighbours in time together, which single rows would not. They lengthen with
    the stream, whose length is not known ahead, and depend on a row's number alone.
    """

    def splits(self) -> list[tuple[Sums, Sums]]:
        """The training and the held-out sums of each fold."""
        folds = self._settled()._parts[1:]
        return [
            (reduce(merge, folds[:k] + folds[k + 1 :]), held_out)
            for k, held_out in enumerate(folds)
        ]

    def _summarise(self, rows: np.ndarray, weights: np.ndarray, start: int) -> tuple[Sums, ...]:
        labels = self._fold_of(start + np.arange(len(rows)))
        folds = (summarise(rows[labels == k], weights[labels == k]) for k in range(N_FOLDS))
        return summarise(rows, weights), *folds

    def _fold_of(self, numbers: np.ndarray) -> np.ndarray:
        # With forgetting the stretches stop growing, so that every fold holds recent rows.
        longest = np.inf if self.halflife is None else max(self.halflife / (2 * N_FOLDS), 1.0)
        growing = np.clip(numbers, _STRETCHES, _STRETCHES * longest)
        stretch = np.minimum(numbers, _STRETCHES) + _STRETCHES * np.log(growing / _STRETCHES)
        stretch += np.maximum(numbers - growing, 0) / longest
        return stretch.astype(np.int64) % N_FOLDS
