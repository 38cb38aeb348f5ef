"""How far groups share their edges, and what that does to each pair's threshold in each group.

The groups hang in a tree: all from one unseen common graph, or, when ordered, each from the one
before. A pair's partial correlation passes from parent to child in one of three ways: it is copied;
only its presence is, with a new size; or it is drawn afresh. Each child's shares of the three, and
the distribution of sizes, are fitted to all pairs' estimates by maximum likelihood, with Pearl's
(1988) message passing. A pair's weight in a group is then the z-score from which an edge is likely,
given the other groups, over that of a typical pair.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

#: Sizes of each sign. The first is faint, the second the smallest of an edge, both in standard
#: errors of all groups together. Real tables abound in faint ones, which count as no edge.
_N_SIZES, _FAINT, _SMALLEST = 6, 1.5, 3.5
_MOST_ITERATIONS = 40
#: The fit sees so many pairs for each column, up to a limit. Most of the rest are alike: no edge.
_FITTED_PER_COLUMN, _MOST_FITTED = 8, 4000
#: Messages are passed for this many pairs at a time, which bounds the memory.
_BLOCK = 20_000
#: The z-scores that are tried as thresholds.
_BARS = np.arange(0.025, 7, 0.05)
#: However sure the others are, a group's own rows must lean the same way, and can overrule them.
_LIGHTEST, _HEAVIEST = 0.05, 1.25
#: Counts added to each size, and to the three ways: groups are unrelated until they prove alike.
_SIZE_PRIOR, _WAY_PRIOR = 0.1, np.array([0.1, 0.1, 1.0])


class Messages(NamedTuple):
    """Each array has a row for each pair and a column for each size."""

    #: For each node, the likelihood of what lies at or below it.
    below: np.ndarray
    #: For each node, its distribution given all other nodes' estimates, up to a factor.
    given: np.ndarray
    #: For each node from 1 on, its parent's distribution given all but this branch.
    beside: np.ndarray
    log_likelihood: np.ndarray


@dataclass(frozen=True)
class Tree:
    """The model of sharing. Node 0 is the root, and the groups are the last nodes."""

    #: The parent of each node from 1 on. It comes before its child.
    parents: np.ndarray
    #: The values that an estimate may have, zero first, and the variance about each.
    sizes: np.ndarray
    spreads: np.ndarray
    prior: np.ndarray
    #: For each node from 1 on, the shares of pairs copied, resized and drawn afresh.
    shares: np.ndarray

    @classmethod
    def fitted(cls, estimates: np.ndarray, rows: np.ndarray, *, ordered: bool) -> "Tree":
        parents = np.arange(len(rows) - 1) if ordered else np.zeros(len(rows), int)
        error = 1 / np.sqrt(max(np.median(rows.sum(axis=0)), 1))
        largest = max(np.abs(estimates).max(), 2 * _SMALLEST * error)
        sizes = np.append(_FAINT * error, np.geomspace(_SMALLEST * error, largest, _N_SIZES - 1))
        spreads = (np.gradient(sizes) / 2) ** 2
        sizes, spreads = np.r_[0, sizes, -sizes], np.r_[0, spreads, spreads]
        prior = np.append(0.9, np.full(2 * _N_SIZES, 0.05 / _N_SIZES))
        tree = cls(parents, sizes, spreads, prior, np.ones((len(parents), 3)))
        chosen, counts = _representatives((estimates**2 * rows).sum(axis=0))
        likelihoods = tree.likelihoods(estimates[:, chosen], rows[:, chosen])
        found = minimize(
            lambda logits: tree._at(logits)._loss(likelihoods, counts),
            np.log(np.append(prior, tree.shares)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-25, 25)],
            options={"maxiter": _MOST_ITERATIONS, "gtol": 0.1},
        )
        return tree._at(found.x)

    def likelihoods(self, estimates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of each size, along a new last axis, up to a factor."""
        widening = 1 + rows[..., None] * self.spreads
        misfit = rows[..., None] * (estimates[..., None] - self.sizes) ** 2 / widening
        misfit += np.log(widening)
        return np.exp((misfit.min(axis=-1, keepdims=True) - misfit) / 2) + 1e-30

    def bars(self, estimates: np.ndarray, rows: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The z-score, of the estimate's own sign, from which an edge is likelier than none."""
        given = self._messages(self.likelihoods(estimates, rows)).given[-len(estimates) :]
        found = np.empty(estimates.shape)
        for group, count in enumerate(typical):
            for sign in (1, -1):
                table = self.likelihoods(sign * _BARS / np.sqrt(count), np.full(len(_BARS), count))
                table[:, [0, 1, 1 + _N_SIZES]] *= -1
                pairs = (estimates[group] >= 0) == (sign > 0)
                found[group, pairs] = np.count_nonzero(given[group, pairs] @ table.T < 0, axis=1)
        return np.maximum(found, 0.5) * (_BARS[1] - _BARS[0])

    def _at(self, logits: np.ndarray) -> "Tree":
        prior, shares = np.split(logits, [len(self.sizes)])
        return replace(self, prior=softmax(prior), shares=softmax(shares.reshape(-1, 3), axis=1))

    @property
    def _ways(self) -> np.ndarray:
        """For each child and way, the chance of going from the parent's size to the child's."""
        copied = np.eye(len(self.prior))
        resized = copied.copy()
        resized[1:, 1:] = _normalised(self.prior[1:])
        ways = [copied, resized, np.broadcast_to(self.prior, copied.shape)]
        return self.shares[:, :, None, None] * np.array(ways)

    def _messages(self, likelihoods: np.ndarray) -> Messages:
        steps = self._ways.sum(axis=1)
        own = np.ones((len(self.parents) + 1, *likelihoods.shape[1:]))
        own[-len(likelihoods) :] = likelihoods
        below, upward, logs = own.copy(), np.empty_like(own[1:]), np.zeros(own.shape[1])
        for link, parent in reversed(list(enumerate(self.parents))):
            upward[link] = below[link + 1] @ steps[link].T
            below[parent] *= upward[link]
            total = below[parent] @ self.prior
            below[parent] /= total[:, None]
            logs += np.log(total)
        above, beside = np.empty_like(own), np.empty_like(upward)
        above[0] = self.prior
        for link, parent in enumerate(self.parents):
            beside[link] = _normalised(above[parent] * below[parent] / upward[link])
            above[link + 1] = beside[link] @ steps[link]
        return Messages(below, above * below / own, beside, logs)

    def _loss(self, likelihoods: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, if each pair stands for ``counts`` of them, and its gradient
        in the logits: the counts that these parameters expect, less those that the data imply."""
        (below, _, beside, logs), ways = self._messages(likelihoods), self._ways
        totals = np.einsum("lpk,lpk->lp", beside @ ways.sum(axis=1), below[1:])
        moves = ways * (beside.mT @ (below[1:] * (counts / totals)[..., None]))[:, None]
        drawn = counts @ (self.prior * below[0]) + moves[:, 2].sum(axis=(0, 1)) + _SIZE_PRIOR
        resized, taken = moves[:, 1, :, 1:].sum(axis=(0, 1)), moves.sum(axis=(2, 3)) + _WAY_PRIOR
        for_prior = drawn.sum() * self.prior - drawn
        for_prior[1:] += resized.sum() * _normalised(self.prior[1:]) - resized
        for_shares = taken.sum(axis=1, keepdims=True) * self.shares - taken
        belief = _SIZE_PRIOR * np.log(self.prior).sum() + (np.log(self.shares) @ _WAY_PRIOR).sum()
        return -float(counts @ logs + belief), np.append(for_prior, for_shares)


def shared_weights(estimates: np.ndarray, rows: np.ndarray, *, ordered: bool) -> np.ndarray:
    """Multipliers of the threshold, with a row for each group and a column for each pair.

    ``estimates`` are Fisher transforms of that shape, and ``rows`` one over their variances.
    """
    tree = Tree.fitted(estimates, rows, ordered=ordered)
    typical = np.maximum(np.median(rows, axis=1), 1)
    blocks = (slice(at, at + _BLOCK) for at in range(0, estimates.shape[1], _BLOCK))
    bars = np.hstack([tree.bars(estimates[:, at], rows[:, at], typical) for at in blocks])
    weights = np.clip(bars / np.median(bars, axis=1, keepdims=True), _LIGHTEST, _HEAVIEST)
    # Selection counts chance edges as if all weights were 1, and would take those that a lighter
    # weight lets in for a sign of faint real ones. So a pair that falls short gets no help.
    return np.where(estimates**2 * rows >= bars**2, weights, np.maximum(weights, 1))


def _representatives(strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the pairs, and how many each stands for: the weaker, the more."""
    p = np.sqrt(2 * len(strength))
    count = min(int(_FITTED_PER_COLUMN * p), _MOST_FITTED)
    cuts = np.unique(np.rint(np.geomspace(2 * p, len(strength) + 2 * p, count) - 2 * p).astype(int))
    return np.argsort(-strength, kind="stable")[(cuts[1:] + cuts[:-1]) // 2], np.diff(cuts)


def _normalised(masses: np.ndarray) -> np.ndarray:
    return masses / (masses @ np.ones(masses.shape[-1]))[..., None]
