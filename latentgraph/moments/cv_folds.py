"""Moments that also keep the sums of each fold, so that cross-validation needs no second pass."""

from functools import reduce

import numpy as np

from latentgraph.moments.accumulator import Moments
from latentgraph.moments.sums import Sums, merge, summarise

N_FOLDS = 5
#: A block of consecutive rows is this many times shorter than the stream before it.
_SHORTER_BY = 25


class FoldedMoments(Moments):
    """Moments for blocked cross-validation: blocks of consecutive rows go to the folds in turn.

    Blocks keep autocorrelated neighbours in one fold. They lengthen with the stream, whose length
    is not known ahead, and a row's fold depends on its number alone.
    """

    def splits(self) -> list[tuple[Sums, Sums]]:
        """The training and the held-out sums of each fold."""
        folds = self._flushed()._parts[1:]
        return [
            (reduce(merge, folds[:k] + folds[k + 1 :]), held_out)
            for k, held_out in enumerate(folds)
        ]

    def _summarise(self, rows: np.ndarray, weights: np.ndarray, start: int) -> tuple[Sums, ...]:
        labels = self._fold_of(start + np.arange(len(rows)))
        folds = (summarise(rows[labels == k], weights[labels == k]) for k in range(N_FOLDS))
        return summarise(rows, weights), *folds

    def _fold_of(self, numbers: np.ndarray) -> np.ndarray:
        """The fold of each of these row numbers.

        The first blocks are single rows, and later ones grow geometrically. With forgetting they
        stop growing when each fold gets two in a half-life, so that every fold holds recent rows.
        """
        longest = np.inf if self.halflife is None else max(self.halflife / (2 * N_FOLDS), 1.0)
        growing = np.clip(numbers, _SHORTER_BY, _SHORTER_BY * longest)
        block = np.minimum(numbers, _SHORTER_BY) + _SHORTER_BY * np.log(growing / _SHORTER_BY)
        block += np.maximum(numbers - growing, 0) / longest
        return block.astype(np.int64) % N_FOLDS
