"""How far groups share their edges, and what that does to each pair's threshold in each group.

This is empirical Bayes with a hidden Markov tree. Every group is a child of one unobserved common
graph or, when the groups are ordered, of the group before it. A pair's hidden state is its partial
correlation, on a grid of effect sizes. It passes from parent to child in one of three ways: it is
copied; only its presence is copied, with a new size; or it is drawn afresh from the prior. Each
child's probabilities of the three ways, and the prior, are fitted to all pairs' estimates by
penalised maximum likelihood, with Pearl's (1988) belief propagation.

A pair's threshold in a group is then the z-score from which an edge is more probable than none,
given the other groups. Its penalty weight is that threshold over the median pair's.

Throughout, ``estimates`` are Fisher transforms with a row for each group and a column for each
pair, and ``information`` is one over their variances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

#: The grid has this many effect sizes of each sign. The first is negligible and counts as no edge,
#: since real tables have many such. The second is the smallest edge. Both are in standard errors
#: of all groups pooled.
_N_SIZES, _NEGLIGIBLE, _SMALLEST_EDGE = 6, 1.5, 3.5
_NO_EDGE_STATES = [0, 1, 1 + _N_SIZES]
#: The fit need only be rough: its gradient is in numbers of pairs. The bounds on the logits keep
#: every probability above zero.
_FIT_OPTIONS, _LOGIT_BOUNDS = {"maxiter": 40, "gtol": 0.1}, (-25, 25)
#: The fit uses this many pairs per column, up to a limit. Nearly all the others are no edges.
_FITTED_PER_COLUMN, _MAX_FITTED = 8, 4000
#: Messages are passed for this many pairs at a time, which bounds the memory.
_PAIRS_AT_ONCE = 20_000
#: The z-scores that are tried as thresholds.
_Z_GRID = np.arange(0.025, 7, 0.05)
#: The weights are bounded, so that a group's own rows must support an edge, and can overrule the
#: other groups.
_MIN_WEIGHT, _MAX_WEIGHT = 0.05, 1.25
#: Dirichlet pseudo-counts for each effect size, and for the three ways. The third way has the most,
#: so groups are taken to be unrelated until they prove alike.
_SIZE_PSEUDOCOUNT, _WAY_PSEUDOCOUNTS = 0.1, np.array([0.1, 0.1, 1.0])


class Messages(NamedTuple):
    """The results of belief propagation. The first three have the shape (node, pair, state)."""

    #: The likelihood of the estimates at and below each node, up to a factor.
    subtree: np.ndarray
    #: Each node's distribution given the estimates of all other nodes, up to a factor.
    given_others: np.ndarray
    #: For each node but the root, its parent's distribution given everything outside its subtree.
    parent_belief: np.ndarray
    #: The log-likelihood of each pair, up to a constant.
    log_likelihood: np.ndarray


@dataclass(frozen=True)
class Tree:
    """The hidden Markov tree. Node 0 is the root, and the groups are the last nodes."""

    #: The parent of each node but the root. A parent comes before its children.
    parents: np.ndarray
    #: Each state's effect size (zero, the positive ones, the negative ones), the variance of true
    #: effects about that size, and its prior probability.
    sizes: np.ndarray
    variances: np.ndarray
    prior: np.ndarray
    #: For each node but the root, the shares of pairs that are copied, resized and drawn afresh.
    shares: np.ndarray

    @classmethod
    def fitted(cls, estimates: np.ndarray, information: np.ndarray, *, ordered: bool) -> "Tree":
        """Fit the prior and the shares by L-BFGS, from equal shares and 10% of nonzero effects."""
        parents = np.arange(len(estimates) - 1) if ordered else np.zeros(len(estimates), int)
        error = 1 / np.sqrt(max(np.median(information.sum(axis=0)), 1))
        smallest = _SMALLEST_EDGE * error
        edge_sizes = np.geomspace(smallest, max(abs(estimates).max(), 2 * smallest), _N_SIZES - 1)
        sizes = np.append(_NEGLIGIBLE * error, edge_sizes)
        variances = (np.gradient(sizes) / 2) ** 2  # so that neighbouring states overlap
        sizes, variances = np.r_[0, sizes, -sizes], np.r_[0, variances, variances]
        prior = np.append(0.9, np.full(2 * _N_SIZES, 0.05 / _N_SIZES))
        tree = cls(parents, sizes, variances, prior, np.ones((len(parents), 3)))
        sample, counts = _stratified_pairs((estimates**2 * information).sum(axis=0))
        likelihoods = tree.likelihoods(estimates[:, sample], information[:, sample])
        optimum = minimize(
            lambda logits: tree._with_logits(logits)._loss_and_gradient(likelihoods, counts),
            np.log(np.append(prior, tree.shares)),
            jac=True,
            method="L-BFGS-B",
            bounds=[_LOGIT_BOUNDS],
            options=_FIT_OPTIONS,
        )
        return tree._with_logits(optimum.x)

    def likelihoods(self, estimates: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The normal likelihood of each state, along a new last axis, up to a factor."""
        inflation = 1 + information[..., None] * self.variances
        deviance = information[..., None] * (estimates[..., None] - self.sizes) ** 2 / inflation
        deviance += np.log(inflation)
        # Belief propagation divides by the likelihoods, so none may underflow to zero.
        return np.exp((deviance.min(axis=-1, keepdims=True) - deviance) / 2) + 1e-30

    def thresholds(
        self, estimates: np.ndarray, information: np.ndarray, typical: np.ndarray
    ) -> np.ndarray:
        """The z-score, of each estimate's own sign, from which an edge is more probable than none.

        It depends on the other groups' estimates, and on the group's ``typical`` information.
        """
        messages = self._propagate(self.likelihoods(estimates, information))
        beliefs, n_below = messages.given_others[-len(estimates) :], np.empty(estimates.shape)
        for group, count in enumerate(typical):
            for sign in (1, -1):
                on_grid = self.likelihoods(sign * _Z_GRID / np.sqrt(count), np.array([count]))
                on_grid[:, _NO_EDGE_STATES] *= -1  # the product below is P(edge) - P(no edge)
                pairs = (estimates[group] >= 0) == (sign > 0)
                n_below[group, pairs] = (beliefs[group, pairs] @ on_grid.T < 0).sum(axis=1)
        return np.maximum(n_below, 0.5) * (_Z_GRID[1] - _Z_GRID[0])

    def _with_logits(self, logits: np.ndarray) -> "Tree":
        """The tree whose prior, and then whose shares, are the softmax of these logits."""
        prior, shares = np.split(logits, [len(self.sizes)])
        return replace(self, prior=softmax(prior), shares=softmax(shares.reshape(-1, 3), axis=1))

    @property
    def _transitions(self) -> np.ndarray:
        """Transition probabilities, of shape (child, way, parent's state, child's state)."""
        copied = np.eye(len(self.prior))
        resized = copied.copy()
        resized[1:, 1:] = _normalised(self.prior[1:])
        ways = [copied, resized, np.broadcast_to(self.prior, copied.shape)]
        return self.shares[:, :, None, None] * np.array(ways)

    def _propagate(self, likelihoods: np.ndarray) -> Messages:
        """Pass messages from the leaves up to the root, and then down again."""
        transitions = self._transitions.sum(axis=1)
        own = np.ones((len(self.parents) + 1, *likelihoods.shape[1:]))
        own[-len(likelihoods) :] = likelihoods
        subtree, upward, log_likelihood = own.copy(), np.empty_like(own[1:]), np.zeros(own.shape[1])
        for link, parent in reversed(list(enumerate(self.parents))):
            upward[link] = subtree[link + 1] @ transitions[link].T
            subtree[parent] *= upward[link]
            total = subtree[parent] @ self.prior
            subtree[parent] /= total[:, None]
            log_likelihood += np.log(total)
        downward, parent_belief = np.empty_like(own), np.empty_like(upward)
        downward[0] = self.prior
        for link, parent in enumerate(self.parents):
            parent_belief[link] = _normalised(downward[parent] * subtree[parent] / upward[link])
            downward[link + 1] = parent_belief[link] @ transitions[link]
        return Messages(subtree, downward * subtree / own, parent_belief, log_likelihood)

    def _loss_and_gradient(
        self, likelihoods: np.ndarray, counts: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The negative log posterior, where each pair stands for ``counts`` pairs.

        By Fisher's identity, its gradient in the logits is the counts that the parameters predict,
        less the posterior expected counts.
        """
        (subtree, _, parent_belief, logs), ways = self._propagate(likelihoods), self._transitions
        totals = np.einsum("lpk,lpk->lp", parent_belief @ ways.sum(axis=1), subtree[1:])
        # The expected number of pairs that make each transition.
        moves = ways * (parent_belief.mT @ (subtree[1:] * (counts / totals)[..., None]))[:, None]
        at_root = counts @ (self.prior * subtree[0])
        drawn = at_root + moves[:, 2].sum(axis=(0, 1)) + _SIZE_PSEUDOCOUNT
        resized = moves[:, 1, :, 1:].sum(axis=(0, 1))
        by_way = moves.sum(axis=(2, 3)) + _WAY_PSEUDOCOUNTS
        prior_gradient = drawn.sum() * self.prior - drawn
        prior_gradient[1:] += resized.sum() * _normalised(self.prior[1:]) - resized
        shares_gradient = by_way.sum(axis=1, keepdims=True) * self.shares - by_way
        log_prior = _SIZE_PSEUDOCOUNT * np.log(self.prior).sum()
        log_prior += (np.log(self.shares) @ _WAY_PSEUDOCOUNTS).sum()
        return -float(counts @ logs + log_prior), np.append(prior_gradient, shares_gradient)


def shared_weights(estimates: np.ndarray, information: np.ndarray, *, ordered: bool) -> np.ndarray:
    """Each pair's penalty weight in each group: low where the other groups make an edge likely."""
    tree = Tree.fitted(estimates, information, ordered=ordered)
    typical = np.maximum(np.median(information, axis=1), 1)
    parts = (slice(at, at + _PAIRS_AT_ONCE) for at in range(0, estimates.shape[1], _PAIRS_AT_ONCE))
    z = np.hstack([tree.thresholds(estimates[:, at], information[:, at], typical) for at in parts])
    weights = np.clip(z / np.median(z, axis=1, keepdims=True), _MIN_WEIGHT, _MAX_WEIGHT)
    # Selection predicts the number of false edges as if all weights were 1. It would mistake those
    # that low weights let in for weak true ones. So a pair below its threshold gets no low weight.
    return np.where(estimates**2 * information >= z**2, weights, np.maximum(weights, 1))


def _stratified_pairs(chi_squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sample of the pairs, and the number of pairs that each stands for.

    The pairs are ranked by ``chi_squared``, and cut into strata that grow geometrically, so that
    the strongest stand only for themselves. Each stratum is represented by its median.
    """
    p = np.sqrt(2 * len(chi_squared))
    count = min(int(_FITTED_PER_COLUMN * p), _MAX_FITTED)
    cuts = np.unique(np.rint(np.geomspace(2 * p, len(chi_squared) + 2 * p, count) - 2 * p))
    cuts = cuts.astype(int)
    return np.argsort(-chi_squared, kind="stable")[(cuts[1:] + cuts[:-1]) // 2], np.diff(cuts)


def _normalised(masses: np.ndarray) -> np.ndarray:
    """Scale masses to sum to 1 along the last axis. A product is faster there than ``sum``."""
    return masses / (masses @ np.ones(masses.shape[-1]))[..., None]
