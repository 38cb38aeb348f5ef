"""The evidence for each pair's edge, given the rest of a fitted graph, as a z-score.

An edge's size and its gradient ``emp_cov - covariance`` give its unpenalised estimate in one Newton
step. That needs the edge's information after every other edge is refitted, which is close to
``var(i | j's other neighbours) * var(j | i's other neighbours)``. This is exact for distant pairs
and for a complete graph, and unlike the inverse Fisher matrix it costs about one sweep.

One p x p ``table`` holds the results: z-scores above the diagonal, and the root of the information
below. ``counts`` and ``weights`` have one row for each column, or a single row for all.
"""

import numpy as np

from latentgraph._utils.jit import small_kernel, subroutine

#: z-scores are counted in bins of this width. The last bin has all that lie beyond.
BIN_WIDTH, N_BINS = 0.025, 481
#: The least penalty. It keeps a duplicated column's edge finite.
LEAST_PENALTY = 1e-5


@small_kernel
def conditional_variances(
    covariance: np.ndarray, sparse: np.ndarray, out: np.ndarray, most_neighbours: int
) -> np.ndarray:
    """Fill ``out[j, i]`` with var(i | j's neighbours other than i). Returns the degrees."""
    p = len(sparse)
    degrees, members, sizes = np.empty(p), np.empty(p, np.int64), np.empty(p)
    rows, left, column = np.empty((most_neighbours, p)), np.empty(p), np.empty(most_neighbours)
    variances = np.empty(p)
    for i in range(p):
        variances[i] = covariance[i, i]
    for j in range(p):
        count = 0
        for i in range(p):
            if sparse[j, i] != 0.0 and i != j:
                members[count], sizes[count] = i, -(sparse[j, i] ** 2) / sparse[i, i]
                count += 1
        degrees[j] = count
        if count > most_neighbours:
            for a in range(most_neighbours):  # a selection sort: np.argsort is slow to compile
                best = a
                for b in range(a + 1, count):
                    best = b if sizes[b] < sizes[best] else best
                members[a], members[best] = members[best], members[a]
                sizes[a], sizes[best] = sizes[best], sizes[a]
            count = most_neighbours
        for i in range(p):
            left[i] = variances[i]
        for a in range(count):  # the first columns of a Cholesky factor, pivoted on the members
            k = members[a]
            for i in range(p):
                rows[a, i] = covariance[k, i]
            for b in range(a):
                share = rows[b, k]
                for i in range(p):
                    rows[a, i] -= share * rows[b, i]
            pivot = np.sqrt(max(left[k], 1e-12))
            for i in range(p):
                rows[a, i] *= 1.0 / pivot
                left[i] -= rows[a, i] ** 2
            rows[a, k] = pivot
        for a in range(count):  # a member's own: from the diagonal of the members' inverse
            total = 0.0
            for b in range(a, count):
                value = 1.0 if a == b else 0.0
                for c in range(a, b):
                    value -= rows[c, members[b]] * column[c]
                column[b] = value / rows[b, members[b]]
                total += column[b] ** 2
            left[members[a]] = 1.0 / total
        for i in range(p):
            out[j, i] = left[i] if left[i] > 1e-12 else 1e-12
    return degrees


@subroutine
def rows_left(count: float, unshared: float, spread: float, others: float) -> float:
    """The rows left for testing a pair, after the mean and the two ends' ``others`` edges."""
    freedom = max(count - 2.5 - 0.5 * others, 0.25 * (count - 2))
    if unshared > 0:
        # Correlations from different rows have errors that conditioning does not cancel.
        freedom /= 1 + unshared * max(1 / spread - 1, 0.0)
    return max(freedom, 1e-9)


@subroutine
def _unshared(counts: np.ndarray, i: int) -> np.ndarray:
    """For each pair with column i, the share of their rows that only one of the two has."""
    shares = np.empty(counts.shape[1])
    for j in range(len(shares)):
        shares[j] = (
            0.0 if len(counts) == 1 else 1 - counts[i, j] / np.sqrt(counts[i, i] * counts[j, j])
        )
    return shares


@subroutine
def gain(misfit: float, size: float) -> float:
    """``-log(1 - r^2)``, for an edge of this size that leaves this much correlation unfitted."""
    if size != 0.0:  # r / (1 - r^2), for a correlation of r
        misfit += 2 * size / (1 + np.sqrt(1 + 4 * size**2))
    share = misfit * misfit
    if share < 0.03:
        return share * (1 + share / 2)
    return -np.log(1 - (share if share < 1 - 1e-12 else 1 - 1e-12))


@subroutine
def fading_penalty(
    z: float, spread: float, entry: float, freedom: float, bar: float, fade: float
) -> float:
    """The l1 penalty that admits a pair's edge at the z-score ``bar``, and fades as it grows."""
    if entry != 0.0:
        bar = max(bar - min(np.sqrt(freedom) * abs(entry) * spread, z) / fade, 0.0)
    gained = bar**2 / freedom  # correlation_at, by its series where that saves an exp
    share = gained * (1 - gained / 2) if gained < 0.03 else 1 - np.exp(-gained)
    return max(spread * np.sqrt(share), LEAST_PENALTY)


@subroutine
def light_penalty(z: float, spread: float, count: float, shrinkage: float) -> float:
    """The penalty that a chosen edge keeps."""
    # A correlation's standard error has the factor 1 - r^2.
    error = spread * np.exp(-z * z / count) / np.sqrt(count)
    return max(error * min(shrinkage / z, z / 2), LEAST_PENALTY)


@small_kernel
def score_pairs(
    emp_cov: np.ndarray,
    covariance: np.ndarray,
    sparse: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    table: np.ndarray,
) -> np.ndarray:
    """Turn the conditional variances in ``table`` into the sizes of z-scores.

    Returns two histograms of z over weight: for the pairs without an edge, and with one. Free and
    forbidden pairs are in neither.
    """
    p, histograms = len(sparse), np.zeros((2, N_BINS))
    spreads, scores = np.empty(p), np.empty(p)
    for i in range(p):
        # Short loops over slices that start at 0 vectorise, which makes this three times as fast.
        rest, size = slice(i + 1, p), p - i - 1
        count, weight = counts[i % len(counts), rest], weights[i % len(weights), rest]
        above, below, edge = table[i, rest], table[rest, i], sparse[i, rest]
        seen, fitted, degree = emp_cov[i, rest], covariance[i, rest], degrees[rest]
        unshared = _unshared(counts, i)[rest]
        for j in range(size):
            spreads[j] = below[j]
        for j in range(size):
            spreads[j] = np.sqrt(above[j] * spreads[j])
            scores[j] = (seen[j] - fitted[j]) / spreads[j]
        for j in range(size):
            scores[j], below[j] = gain(scores[j], -edge[j] * spreads[j]), spreads[j]
        for j in range(size):
            others = degrees[i] + degree[j] - 2 * (edge[j] != 0.0)
            scores[j] = np.sqrt(scores[j] * rows_left(count[j], unshared[j], spreads[j], others))
            above[j] = scores[j]
            scores[j] = scores[j] / weight[j] / BIN_WIDTH
        for j in range(size):
            if 0 < weight[j] < np.inf:
                histograms[int(edge[j] != 0.0), int(min(scores[j], N_BINS - 1))] += 1
    return histograms


@small_kernel
def reweight(
    table: np.ndarray,
    sparse: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    threshold: float,
    fade: float,
    penalty: np.ndarray,
) -> int:
    """Set the l1 penalties that admit an edge at ``threshold``, and fade out as it grows.

    Returns how many pairs are on the wrong side of the threshold.
    """
    p, misplaced = len(table), 0
    for i in range(p):
        count, weight, unshared = (
            counts[i % len(counts)],
            weights[i % len(weights)],
            _unshared(counts, i),
        )
        for j in range(i + 1, p):
            z, spread, present = table[i, j], np.float64(table[j, i]), int(sparse[i, j] != 0.0)
            bar = threshold * weight[j]
            if bar == np.inf:
                continue
            others = degrees[i] + degrees[j] - 2 * present
            freedom = rows_left(count[j], unshared[j], spread, others)
            misplaced += present != (z >= bar)
            value = fading_penalty(np.float64(z), spread, sparse[i, j], freedom, bar, fade)
            penalty[i, j] = penalty[j, i] = value
    return misplaced


@small_kernel
def settle(
    table: np.ndarray,
    sparse: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    threshold: float,
    shrinkage: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of each edge that reaches ``threshold``, and the light penalty that it keeps."""
    p, room, size = len(table), 0, 0
    for i in range(p):
        for j in range(i + 1, p):
            room += sparse[i, j] != 0.0
    rows, columns, penalties = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    for i in range(p):
        for j in range(i + 1, p):
            z, weight = table[i, j], weights[i % len(weights), j]
            if sparse[i, j] != 0.0 and weight > 0 and z >= threshold * weight:
                count = counts[i % len(counts), j]
                rows[size], columns[size] = i, j
                penalties[size] = light_penalty(z, table[j, i], count, shrinkage * weight)
                size += 1
    return rows[:size], columns[:size], penalties[:size]
