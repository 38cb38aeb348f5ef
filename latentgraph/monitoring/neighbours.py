"""Each variable's residual given its neighbours, which is ``(K x)_i / sqrt(K_ii)`` for a sparse K.

Neighbours are found one variable at a time (Meinshausen and Bühlmann, 2006), by forward selection.
That needs no graphical model to be solved, so it can be repeated on every fold, and no penalty
shrinks the tight relation between two nearly collinear sensors.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph.preprocessing.regression import ROWS_PER_REGRESSOR, risk_inflation_penalty

#: Further neighbours would add little, and the cost grows with their square.
_MOST_NEIGHBOURS = 24
#: This variance is added to every standardised column, so that collinear ones can be inverted.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Neighbourhoods:
    """Each variable's few best predictors, with the precision matrix of it and them."""

    mean: np.ndarray
    #: For each variable, itself and then its neighbours, padded with -1: (p, size).
    members: np.ndarray
    #: The precision matrix of those members: (p, size, size).
    precisions: np.ndarray

    @classmethod
    def of(
        cls,
        mean: np.ndarray,
        covariance: np.ndarray,
        counts: np.ndarray,
        n: float,
        p: int,
        *,
        are_ratios: bool = False,
    ) -> "Neighbourhoods":
        """Find the neighbours of the first ``p`` standardised columns. The others are their lags.

        ``counts`` are how many of the ``n`` rows had each column. If the columns ``are_ratios``,
        they add up to zero. Each may then have only half of the others for neighbours, since all of
        them would leave it no residual.
        """
        # With missing values the entries contradict each other by about this much. Selection would
        # mistake that for tight relations, so twice as much is added to the diagonal.
        error = np.sqrt(np.maximum(1 - counts / max(n, 1) - _RIDGE, 0) / np.maximum(counts, 1))
        if error.any():
            covariance = covariance + np.diag(2 * error * covariance.diagonal())
        most = min(_MOST_NEIGHBOURS, int(n / ROWS_PER_REGRESSOR), len(mean) - 1)
        most = min(most, (p - 1) // 2) if are_ratios else most
        members = np.full((p, most + 1), -1)
        least_r2 = -np.expm1(-risk_inflation_penalty(len(mean)) / max(n, 1))
        _forward_select_all(np.ascontiguousarray(covariance), least_r2, members)
        members = np.ascontiguousarray(members[:, (members >= 0).any(axis=0)])
        rows, columns = members[:, :, None], members[:, None, :]
        blocks = covariance[rows, columns] * ((rows >= 0) & (columns >= 0))
        blocks += np.eye(members.shape[1]) * np.where(rows >= 0, _RIDGE, 1.0)
        return cls(mean, members, np.linalg.inv(blocks))

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each variable, given all its neighbours."""
        return self.precisions[:, 0, 0] ** -0.5

    def residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return standardised residuals, given the neighbours that each row has; NaN if missing."""
        found = np.empty((len(rows), len(self.members)))
        _residuals(np.ascontiguousarray(rows - self.mean), self.members, self.precisions, found)
        return found

    def lacking(self, rows: np.ndarray) -> np.ndarray:
        """Say whether each variable, or one of its neighbours, is missing from each row."""
        gaps = np.pad(np.isnan(rows), ((0, 0), (0, 1)))  # for the padding of the members
        members = self.members if gaps.any() else self.members[:, :1]
        return np.asarray(gaps[:, members].any(axis=2))


@kernel
def _forward_select_all(covariance: np.ndarray, least_r2: float, members: np.ndarray) -> None:
    """Fill ``members`` by forward selection, while a column's partial R^2 is above ``least_r2``.

    This is a Cholesky factorisation for each variable, pivoted on the column that explains most of
    it. It is kept apart from `forward_selection`, which returns to Python at every step and takes
    20 times as long. Alarms need a selection for every variable, on every fold, at every renewal.
    """
    width, size = len(covariance), members.shape[1]
    factor, residual_var, cross = np.empty((size, width)), np.empty(width), np.empty(width)
    variances = np.empty(width)
    for j in range(width):
        variances[j] = covariance[j, j] + _RIDGE
    for i in range(len(members)):
        members[i, 0] = i
        for j in range(width):
            residual_var[j], cross[j] = variances[j], covariance[i, j]
        for k in range(1, size):
            best, gain = -1, least_r2 * residual_var[i]
            for j in range(width):
                # A column that the chosen ones determine has little variance but the ridge.
                if (
                    cross[j] ** 2 > gain * residual_var[j]
                    and j != i
                    and residual_var[j] > 10 * _RIDGE * variances[j]
                ):
                    best, gain = j, cross[j] ** 2 / residual_var[j]
            if best < 0 or gain >= residual_var[i]:
                break
            members[i, k], root, row = best, np.sqrt(residual_var[best]), factor[k]
            for j in range(width):
                row[j] = covariance[best, j] / root
            for earlier in range(1, k):
                share = factor[earlier, best] / root
                for j in range(width):
                    row[j] -= share * factor[earlier, j]
            explained = row[i]
            for j in range(width):
                residual_var[j] -= row[j] ** 2
                cross[j] -= explained * row[j]
            residual_var[best] = 0.0


@kernel
def _residuals(
    rows: np.ndarray, members: np.ndarray, precisions: np.ndarray, found: np.ndarray
) -> None:
    """Fill ``found`` with the standardised residuals of centred rows."""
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
            for gap in range(1, size):  # a Schur complement removes each missing neighbour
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
