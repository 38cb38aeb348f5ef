"""Each variable's residual given its neighbours, which is ``(K x)_i / sqrt(K_ii)`` for a sparse K.

Neighbours are found one variable at a time (Meinshausen and Bühlmann, 2006), by forward selection.
That takes no solve, so it can be repeated on every fold, and no penalty shrinks the tight relation
between two nearly collinear sensors.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph._utils.jit import kernel

#: Further neighbours would add little, and the cost grows with their square.
_MOST_NEIGHBOURS = 24
_ROWS_PER_NEIGHBOUR = 5
#: No column is taken to be known better than to this share of its variance.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Neighbourhoods:
    mean: np.ndarray
    #: For each variable, itself and then its neighbours, padded with -1: (p, size).
    members: np.ndarray
    #: The precision matrix of those members: (p, size, size).
    precisions: np.ndarray

    @classmethod
    def of(
        cls, mean: np.ndarray, covariance: np.ndarray, counts: np.ndarray, n: float, p: int
    ) -> "Neighbourhoods":
        """For the first ``p`` of some standardised columns, the others being their lags.

        ``counts`` are how many of the ``n`` rows had each column.
        """
        # Gaps make the entries contradict each other by about this much, which selection would
        # mistake for tight relations.
        doubt = np.sqrt(np.maximum(1 - counts / max(n, 1) - _RIDGE, 0) / np.maximum(counts, 1))
        if doubt.any():
            covariance = covariance + np.diag(2 * doubt * covariance.diagonal())
        most = min(_MOST_NEIGHBOURS, int(n / _ROWS_PER_NEIGHBOUR), len(mean) - 1)
        members = np.full((p, most + 1), -1)
        # The share of the variance that pays the price of the risk inflation criterion.
        least = -np.expm1(-2 * np.log(max(len(mean), 10)) / max(n, 1))
        _select(np.ascontiguousarray(covariance), least, members)
        members = np.ascontiguousarray(members[:, (members >= 0).any(axis=0)])
        rows, columns = members[:, :, None], members[:, None, :]
        blocks = covariance[rows, columns] * ((rows >= 0) & (columns >= 0))
        blocks += np.eye(members.shape[1]) * np.where(rows >= 0, _RIDGE, 1.0)
        return cls(mean, members, np.linalg.inv(blocks))

    @property
    def deviations(self) -> np.ndarray:
        """Of each variable, given all its neighbours."""
        return self.precisions[:, 0, 0] ** -0.5

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Given the neighbours that each row has, in standard deviations; NaN for a gap."""
        found = np.empty((len(rows), len(self.members)))
        _residuals(np.ascontiguousarray(rows - self.mean), self.members, self.precisions, found)
        return found

    def lacking(self, rows: np.ndarray) -> np.ndarray:
        """Whether each variable, or one of its neighbours, is missing from each row."""
        gaps = np.pad(np.isnan(rows), ((0, 0), (0, 1)))  # for the padding of the members
        members = self.members if gaps.any() else self.members[:, :1]
        return np.asarray(gaps[:, members].any(axis=2))


@kernel
def _select(covariance: np.ndarray, least: float, members: np.ndarray) -> None:
    """A Cholesky factorisation for each variable, pivoted on what explains most of it."""
    width, size = len(covariance), members.shape[1]
    factor, left, cross = np.empty((size, width)), np.empty(width), np.empty(width)
    own = np.empty(width)
    for j in range(width):
        own[j] = covariance[j, j] + _RIDGE
    for i in range(len(members)):
        members[i, 0] = i
        for j in range(width):
            left[j], cross[j] = own[j], covariance[i, j]
        for k in range(1, size):
            best, gain = -1, least * left[i]
            for j in range(width):
                if cross[j] ** 2 > gain * left[j] and j != i and left[j] > 10 * _RIDGE * own[j]:
                    best, gain = j, cross[j] ** 2 / left[j]
            if best < 0 or gain >= left[i]:
                break
            members[i, k], root, row = best, np.sqrt(left[best]), factor[k]
            for j in range(width):
                row[j] = covariance[best, j] / root
            for earlier in range(1, k):
                share = factor[earlier, best] / root
                for j in range(width):
                    row[j] -= share * factor[earlier, j]
            explained = row[i]
            for j in range(width):
                left[j] -= row[j] ** 2
                cross[j] -= explained * row[j]
            left[best] = 0.0


@kernel
def _residuals(
    rows: np.ndarray, members: np.ndarray, precisions: np.ndarray, found: np.ndarray
) -> None:
    marginal = np.empty(precisions.shape[1:])
    for t in range(len(rows)):
        for i in range(len(members)):
            size, total = 0, 0.0
            while size < members.shape[1] and members[i, size] >= 0:
                total += precisions[i, 0, size] * rows[t, members[i, size]]
                size += 1
            if not np.isnan(total) or np.isnan(rows[t, i]):
                found[t, i] = total / np.sqrt(precisions[i, 0, 0])
                continue
            for a in range(size):
                for b in range(size):
                    marginal[a, b] = precisions[i, a, b]
            for gap in range(1, size):  # integrated out, by a Schur complement
                if np.isnan(rows[t, members[i, gap]]):
                    for a in range(size):
                        share = marginal[a, gap] / marginal[gap, gap] if a != gap else 0.0
                        for b in range(size):
                            marginal[a, b] -= share * marginal[gap, b]
            total = 0.0
            for a in range(size):
                if not np.isnan(rows[t, members[i, a]]):
                    total += marginal[0, a] * rows[t, members[i, a]]
            found[t, i] = total / np.sqrt(marginal[0, 0])
