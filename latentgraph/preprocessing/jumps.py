"""Find one change point in the means of a stream's recent scores, and the variables behind it."""

from typing import NamedTuple

import numpy as np

from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.change_scores import Scores
from latentgraph.preprocessing.ladder import Ladder

#: Only the part of a variable's explained sum of squares above this counts. Chance seldom reaches
#: it, so a change in a few variables is not lost in the noise of the others.
_CHANCE_SQUARES = 10.0
#: A jump must fit better than its rivals by this many standard deviations of a fit's noise.
_JUMP_MARGIN = 5.0
#: A change names at most this many variables, each with at least this share of the first's change.
_MOST_NAMED, _NAMED_SHARE = 5, 0.2


class Jump(NamedTuple):
    """A change point, with the scores' means ``before`` and ``after`` it.

    The means are in units of ``deviations``, the scores' standard deviations.
    """

    #: Whether it fits significantly better than a linear trend and than any second change point.
    is_clear: bool
    n_blocks_since: int
    before: np.ndarray
    after: np.ndarray
    deviations: np.ndarray

    def leanings(self, scores: Scores) -> np.ndarray:
        """For each block, the log-likelihood ratio of the later means to the earlier ones."""
        difference = self.after - self.before
        halfway = (difference * (self.after + self.before) / 2).sum(axis=0)
        products = np.einsum("bkj,kj->b", scores.sums, difference / self.deviations)
        return products - scores.counts @ halfway

    def variables(self) -> list[int]:
        """The positions of the few variables whose scores' means changed most, largest first."""
        sizes = np.square((self.after - self.before) * self.deviations).sum(axis=0)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
        return largest[sizes[largest] >= _NAMED_SHARE * sizes.max()].tolist()


def best_jump(scores: Scores, ladder: Ladder) -> Jump | None:
    """The least-squares change point in the scores' means, or None if a rival fits as well.

    The fit is measured by the explained sum of squares. One rival is a linear trend, which a drift
    would follow. The other is the best second change point on either side of the first, which
    explains as much if the means wander or have come back.
    """
    deviations = np.sqrt(ladder.variances)
    sums, counts = scores.sums / deviations, scores.counts
    explained = _explained_by_jumps(sums, counts)
    block = int(explained.argmax()) + 1
    sides = (sums[:block], counts[:block]), (sums[block:], counts[block:])
    rival = np.concatenate([_explained_by_jumps(*side) for side in sides]).max(initial=0)
    clock = np.arange(len(sums))[:, None]
    clock = clock - ratio((clock * counts).sum(axis=0), counts.sum(axis=0))
    slopes = np.einsum("bj,bkj->kj", clock, sums)
    line = _beyond_chance(ratio(slopes**2, (clock**2 * counts).sum(axis=0)))
    noise = np.sqrt(2 * ladder.dispersion * rival)  # as for a chi-squared variable of that mean
    if (lead := explained.max() - max(line, rival)) <= 0:
        return None
    on_both_sides = counts[:block].any(axis=0) & counts[block:].any(axis=0)
    before, after = (ratio(s.sum(axis=0), n.sum(axis=0)) * on_both_sides for s, n in sides)
    return Jump(lead > _JUMP_MARGIN * noise > 0, len(sums) - block, before, after, deviations)


def _explained_by_jumps(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each boundary between blocks, the sum of squares that a jump there explains."""
    first, n = sums.cumsum(axis=0), counts.cumsum(axis=0)[:, None]
    bridge = first - n * ratio(first[-1], n[-1])
    return _beyond_chance(ratio(bridge**2 * n[-1], n * (n[-1] - n))[:-1])


def _beyond_chance(squares: np.ndarray) -> np.ndarray:
    """Pool chi-squared terms of shape (..., scores, p) into a statistic for a sparse change.

    Each variable's sum is soft-thresholded at ``_CHANCE_SQUARES``, and the results are added up.
    The threshold is added back once, so that the statistic is positive.
    """
    return _CHANCE_SQUARES + np.maximum(squares.sum(axis=-2) - _CHANCE_SQUARES, 0).sum(axis=-1)
