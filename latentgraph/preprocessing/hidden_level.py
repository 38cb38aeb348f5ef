"""The covariance of log amounts, from that of their log-ratios, by EM on the moments alone.

Log-ratios lack the level that all parts share, so their covariance G is singular, and its inverse
joins every pair. Let b be the direction of that level, K the amounts' precision matrix, and
``u = K b``. Given the log-ratios z, the level has the mean ``-u'z / u'b`` and the variance
``1 / u'b``, which completes G (the E step). The M step finds u by regressing each part on its
neighbours. It is the graph's sparsity that identifies the level.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph.preprocessing.regression import ROUNDING, stepwise

#: Neighbours are first chosen as if there were this many rows, and then twice as many each time.
#: So strong edges settle the level before the false ones that a wrong level makes can enter.
_FIRST_ROWS = 30
#: Those false edges shrink as 1 / p, so many parts can start from this multiple of p² rows.
_ROWS_PER_PAIR = 0.1
#: The number of EM steps on each choice of neighbours.
_STEPS = 10
#: Edges change the completed correlations by about 1 / p. No neighbours are selected if p exceeds
#: this multiple of sqrt(n), for that change is then a small part of the sampling error.
_WIDE = 10
#: ``u'b`` is kept above this share of its value for independent parts. Separate regressions need
#: not make up a positive definite K, and do not when a factor moves all parts alike.
_LEAST_PRECISION = 0.02


@dataclass(frozen=True)
class HiddenLevel:
    """The common level that log-ratios lack, as a latent variable.

    ``direction`` is b, the level's effect on each part. ``weights`` is ``u = K b``, by which the
    level is predicted from the log-ratios.
    """

    direction: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, direction: np.ndarray, n: float) -> "HiddenLevel":
        """Estimate the weights by EM, from the covariance of ``n`` rows of log-ratios.

        ``direction`` is zero for a constant part, which is left out.
        """
        level, parts = cls(direction, direction), np.flatnonzero(direction)
        if len(parts) < 2:
            return cls(0 * direction, 0 * direction)
        members = parts[:, None]
        first = max(_FIRST_ROWS, min(_ROWS_PER_PAIR * len(parts) ** 2, n / 2))
        stages = [] if len(parts) > _WIDE * np.sqrt(n) else _doubling(first, n)
        for rows in [0, *stages]:
            if rows:
                members = _neighbourhoods(level.completed(covariance), parts, rows)
            for _ in range(_STEPS):
                level = level._improved(covariance, members)
        return level

    def completed(self, covariance: np.ndarray) -> np.ndarray:
        """The log amounts' expected second moments, given those of the log-ratios."""
        index = np.arange(len(covariance))
        return self._entries(covariance, index[:, None], index)

    def _entries(self, covariance: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Selected entries of the completed covariance.

        That is ``P G P' + b b' / u'b``, where G is ``covariance`` and ``P = I - b u' / u'b``.
        """
        b, precision = self.direction, self.weights @ self.direction or 1.0
        with_level = covariance @ self.weights / precision
        shift = b * (self.weights @ with_level + 1) / (2 * precision) - with_level
        return covariance[rows, columns] + (b[rows] * shift[columns] + shift[rows] * b[columns])

    def _improved(self, covariance: np.ndarray, members: np.ndarray) -> "HiddenLevel":
        """Take one EM step, unless it would bring ``u'b`` too near to zero.

        Each row of ``members`` lists a part and then its neighbours. That part's row of K is the
        first row of the inverse of their completed covariance.
        """
        b, is_member, identity = self.direction, members >= 0, np.eye(members.shape[1])
        blocks = self._entries(covariance, members[:, :, None], members[:, None, :])
        blocks = np.where(is_member[:, :, None] & is_member[:, None, :], blocks, identity)
        own = np.linalg.solve(blocks + ROUNDING * identity, (b[members] * is_member)[:, :, None])
        parts, weights = members[:, 0], np.zeros(len(b))
        weights[parts] = own[:, 0, 0]
        if weights @ b < _LEAST_PRECISION * (b[parts] ** 2 / blocks[:, 0, 0]).sum():
            return self
        return HiddenLevel(b, weights)


def _doubling(first: float, last: float) -> list[float]:
    """The sequence ``first``, ``2 * first``, ``4 * first``, ..., which ends with ``last``."""
    return [first, *_doubling(2 * first, last)] if first < last else [last]


def _neighbourhoods(covariance: np.ndarray, parts: np.ndarray, n: float) -> np.ndarray:
    """For each part, itself and then its neighbours by stepwise selection, padded with -1."""
    index = np.arange(len(covariance))
    found = [
        [j, *stepwise(covariance, covariance[j], covariance.item(j, j), n, index != j)]
        for j in parts
    ]
    size = max(map(len, found))
    return np.array([own + [-1] * (size - len(own)) for own in found])
