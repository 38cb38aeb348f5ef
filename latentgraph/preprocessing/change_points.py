"""Find the rows at which the columns' means jump, by optimal partitioning."""

import numpy as np

from latentgraph.preprocessing.normal_scores import normal_scores

#: A batch has at least this many rows, so that an outlier cannot form one. The first and the last
#: may have fewer, since they may go on outside the rows at hand.
FEWEST_BATCH_ROWS = 5
#: The search uses at most the first number of columns, and needs the second number of rows for
#: each, so that their covariance is well estimated. A jump that many columns share will show among
#: them.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 200, 10
#: This is added to the noise's correlation matrix, lest near copies magnify their rounding errors.
_RIDGE = 0.02


def whitened(rows: np.ndarray) -> np.ndarray:
    """Return normal scores, transformed so that their noise is uncorrelated, with unit variance.

    The noise's covariance is half that of successive differences, which few jumps hardly change.
    """
    varying = np.flatnonzero(np.fmax.reduce(rows) > np.fmin.reduce(rows))
    count = min(len(varying), _MOST_COLUMNS, len(rows) // _ROWS_PER_COLUMN)
    if not count:
        return rows[:, :0]
    picks = varying[np.linspace(0, len(varying) - 1, count).astype(int)]
    scores = np.nan_to_num(normal_scores(rows[:, picks]))
    differences = np.diff(scores, axis=0)
    noise = differences.T @ differences / (2 * len(differences))
    root = np.linalg.cholesky(noise + _RIDGE * np.diag(noise.diagonal()))
    return np.linalg.solve(root, (scores - scores.mean(axis=0)).T).T


def jump_penalty(n: int, p: int) -> float:
    """Return the penalty for one jump in the means of n whitened rows of p columns.

    A false jump lowers the sum of squares by a chi-squared variable with p degrees of freedom,
    which exceeds this penalty with a probability below 1 / n (the Laurent-Massart bound).
    """
    return float(p + 2 * np.sqrt(p * np.log(n)) + 2 * np.log(n))


def batch_numbers(white: np.ndarray) -> np.ndarray:
    """Number the batches of whitened rows from 0, and return each row's number.

    The batches minimise the sum of squares about their means, plus a penalty for each jump.
    """
    n, p = white.shape
    sums = np.vstack([np.zeros(p), white.cumsum(axis=0)])
    norms, lengths = (sums**2).sum(axis=1), np.arange(n, 0, -1.0)
    # For the first t rows: the least cost, and the row at which their last batch then starts.
    cost, start, penalty = np.zeros(n + 1), np.zeros(n + 1, int), jump_penalty(n, p)
    for t in range(1, n + 1):
        k = t if t == n else max(t - FEWEST_BATCH_ROWS, 0) + 1
        explained = (norms[t] + norms[:k] - 2 * (sums[:k] @ sums[t])) / lengths[n - t :][:k]
        start[t] = best = (cost[:k] - explained).argmin()
        cost[t] = cost[best] - explained[best] + penalty
    is_first, t = np.zeros(n, bool), n
    while t := start[t]:
        is_first[t] = True
    return is_first.cumsum()
