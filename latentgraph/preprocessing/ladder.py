"""Choose the half-life that predicts a stream best.

The scores of change_scores.py have an exponentially weighted mean for each half-life on a doubling
grid: the "ladder", whose positions are its "rungs". Every mean predicts each block of rows before
it is updated with that block, and a CUSUM (Page, 1954) adds up its gain in log-likelihood over the
mean in use. This compares predictions, so it needs no null distribution.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.preprocessing.change_scores import Scores

#: Rows are predicted this many at a time.
BLOCK_ROWS = 48
#: The half-lives of the ladder. The shortest is never adopted. It is there so that a change can
#: still be detected while the second shortest is in use.
_HALFLIVES = np.append(62.5 * 2.0 ** np.arange(9), np.inf)
_FADES, LONGEST = 0.5 ** (BLOCK_ROWS / _HALFLIVES), len(_HALFLIVES) - 1
#: The half-life rises by at most this many rungs at a time. The means of the longer ones were
#: recently reset to the same values, so their gains cannot tell them apart.
_MOST_RISE = 2
#: A CUSUM signals when its gain in log-likelihood passes this.
_THRESHOLD = 12.0
#: The variances and the dispersion are moving averages over the first number of rows. A block's
#: term is capped at the second number times the average, or a change would inflate them and so mask
#: itself.
_VARIANCE_ROWS, _MOST_SURPRISE = 1500, 9.0
#: The dispersion starts high, which guards against early false alarms.
_FIRST_DISPERSION = 3.0


@dataclass(frozen=True)
class Ladder:
    """The scores' moving averages at each half-life, and a CUSUM of how well each predicts."""

    #: The position of the half-life in use.
    rung: int
    means: np.ndarray
    #: The weight behind each variable's means: (half-lives, p).
    weights: np.ndarray
    #: Each half-life's CUSUM of its gain over the one in use.
    gains: np.ndarray
    #: Each score's variance from block to block, which autocorrelation raises above 1.
    variances: np.ndarray
    #: The factor by which the gains vary more than those of independent scores would.
    dispersion: float

    @classmethod
    def over(cls, scores: Scores, old: "Ladder | None") -> Self:
        """Build a ladder from these scores alone, starting at the ``old`` rung and dispersion."""
        means = np.zeros((len(_HALFLIVES), *scores.sums.shape[1:]), np.float32)
        arrays = means, means[:, 0].copy(), np.zeros(len(means)), np.ones_like(means[0])
        rung, dispersion = (old.rung, old.dispersion) if old else (LONGEST, _FIRST_DISPERSION)
        return cls(rung, *arrays, dispersion).advanced(scores, threshold=np.inf)[0]

    @property
    def halflife(self) -> float | None:
        """The model's half-life, or None. It is twice the one that predicts best.

        An edge must pass a threshold to be found at all, so a graph gains more from further rows
        than a prediction does.
        """
        return None if self.rung == LONGEST else 2 * float(_HALFLIVES[self.rung])

    @property
    def has_winner(self) -> bool:
        """Whether another half-life has predicted clearly better than the one in use."""
        return bool(self.gains.max() > _THRESHOLD)

    def advanced(self, scores: Scores, threshold: float = _THRESHOLD) -> tuple[Self, int]:
        """Update with one block after another, until a CUSUM passes the threshold.

        Returns the new ladder and the number of blocks that were used.
        """
        arrays = self.means.copy(), self.weights.copy(), self.gains.copy(), self.variances.copy()
        count, dispersion = _climb(*scores, self.rung, *arrays, self.dispersion, threshold)
        return type(self)(self.rung, *arrays, dispersion), count

    def switched(self) -> Self:
        """Move toward the half-life with the largest CUSUM, and reset all the CUSUMs.

        The shorter of the old and the new half-life passes its means on to all longer ones, since
        the model too cannot get back what it has forgotten.
        """
        rung = int(np.clip(self.gains.argmax(), 1, self.rung + _MOST_RISE))
        means, weights, shorter = self.means.copy(), self.weights.copy(), min(rung, self.rung)
        means[shorter:], weights[shorter:] = means[shorter], weights[shorter]
        return replace(self, rung=rung, means=means, weights=weights, gains=0 * self.gains)


LADDER = Schema(Ladder, "rung", "means", "weights", "gains", "variances", "dispersion")


@kernel
def _climb(
    sums: np.ndarray,
    counts: np.ndarray,
    rung: int,
    means: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    dispersion: float,
    threshold: float,
) -> tuple[int, float]:
    """Update the means, CUSUMs and variances in place, until a CUSUM passes the threshold.

    Returns the number of blocks that were used, and the new dispersion. Let a block have n scores
    of variance v, whose residuals about the mean in use sum to r. A mean that differs from that one
    by d gains ``(r d - n d^2 / 2) / v`` in Gaussian log-likelihood. The gains are divided by the
    dispersion, as in a quasi-likelihood.
    """
    n_rungs, n_kinds, p = means.shape
    one, bound = np.float32(1), np.float32(_MOST_SURPRISE)
    used, residuals, precisions = np.empty((3, n_kinds, p), np.float32)
    rates = np.empty(p, np.float32)
    for block in range(len(sums)):
        n, seen = counts[block], weights[rung]
        learns = gains.max() <= threshold  # a suspected change must not inflate the variances
        for k in range(n_kinds):
            for j in range(p):
                variance, used[k, j] = variances[k, j], means[rung, k, j]
                residual = sums[block, k, j] - n[j] * used[k, j]
                residuals[k, j], precisions[k, j] = residual / variance, n[j] / variance
                surprise = min(residual * residual / max(n[j], one), bound * variance)
                rate = n[j] / min(seen[j] + n[j] + one, np.float32(_VARIANCE_ROWS))
                variances[k, j] = max(
                    variance + (learns & (seen[j] > 0)) * rate * (surprise - variance), one
                )
        overdispersion = dispersion
        for h in range(n_rungs):
            fade = np.float32(_FADES[h])
            for j in range(p):
                weights[h, j] = fade * weights[h, j] + n[j]
                rates[j] = one / max(weights[h, j], one)
            product = square = np.float32(0)
            for k in range(n_kinds):
                for j in range(p):
                    mean = means[h, k, j]
                    difference = mean - used[k, j]
                    product += residuals[k, j] * difference
                    square += precisions[k, j] * difference * difference
                    means[h, k, j] = mean + rates[j] * (sums[block, k, j] - n[j] * mean)
            gains[h] = max(gains[h] + (product - square / 2) / dispersion, 0.0)
            # For independent scores, ``square`` is the product's variance.
            if learns and h == 0 and square > 0:
                overdispersion = min(float(product**2 / square), _MOST_SURPRISE * dispersion)
        dispersion += (overdispersion - dispersion) * BLOCK_ROWS / _VARIANCE_ROWS
        dispersion = max(dispersion, 1.0)
        if gains.max() > threshold:
            return block + 1, dispersion
    return len(sums), dispersion
