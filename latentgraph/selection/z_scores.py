"""The evidence for each pair's edge, given the rest of a fitted graph, as a z-score.

An edge's value and its gradient ``emp_cov - covariance`` give its unpenalised estimate in one
Newton step. That needs the edge's Fisher information after every other edge is refitted, which is
close to ``var(i | j's other neighbours) * var(j | i's other neighbours)``. The approximation is
exact for distant pairs and for a complete graph, and it costs only about one sweep.

The pairs are scored a tile at a time, so a caller that keeps few of them needs no p x p array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph._utils.threads import map_slices
from latentgraph.selection.threshold import BIN_WIDTH, N_BINS
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.pattern import Pattern

#: The smallest penalty. It keeps a duplicated column's edge finite.
LEAST_PENALTY = 1e-5
#: The side of a tile, whose arrays then fit the second-level cache.
_TILE = 256
#: The floor under a conditional variance, which is zero for a duplicated column.
_MIN_VARIANCE = 1e-12
#: The floor in single precision, which cannot resolve that.
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
#: Below this, two terms of the series replace log(1 + x) and exp(x), which are slow.
_SERIES_BELOW = 0.03
#: Fills a tile from the diagonal up. It is large, so that those places take the fast series.
_UNSCORED_FREEDOM = 1e9


class ScoredPairs(NamedTuple):
    """A list of pairs, with ``first < second``, and the statistics of each."""

    first: np.ndarray
    second: np.ndarray
    #: The pair's entry in the precision matrix, which is zero if it has no edge.
    values: np.ndarray
    #: The absolute value of its z-score.
    z: np.ndarray
    #: The root of the Fisher information about that entry in one row of data.
    root_information: np.ndarray
    #: The degrees of freedom of its test.
    freedom: np.ndarray

    def subset(self, kept: np.ndarray) -> "ScoredPairs":
        places = kept.nonzero()[0]
        return ScoredPairs(*[field[places] for field in self])


class Tile(NamedTuple):
    """The same statistics for a block of the pairs below the diagonal that have no edge."""

    rows: slice
    columns: slice
    #: It is -1 for an edge, for a forbidden pair, and from the diagonal up.
    z: np.ndarray
    root_information: np.ndarray
    freedom: np.ndarray


def score_pairs(
    emp_cov_rows: Callable[[slice], np.ndarray],
    covariance: np.ndarray,
    sparse: np.ndarray | csr_array,
    counts: np.ndarray,
    weights: np.ndarray,
    keep: Callable[[Tile], object],
) -> tuple[np.ndarray, ScoredPairs]:
    """Score every pair at the fit ``sparse``, whose inverse is about ``covariance``.

    Parameters
    ----------
    emp_cov_rows : callable
        Gives these rows of the empirical covariance, at least up to the diagonal.
    counts, weights : ndarray of shape (p, p) or (1, p)
        Each pair's effective sample size, and the multiplier of its threshold.
    keep : callable
        Receives each tile. Tiles of different rows may arrive on different threads.

    Returns
    -------
    histograms : ndarray of shape (2, N_BINS)
        Of z over weight, for the pairs without an edge and with one. Unpenalised and forbidden
        pairs are in neither.
    edges : ScoredPairs
        The pairs that have an edge and are not forbidden.
    """
    graph = Pattern.of(sparse)
    values, degrees = graph.take(sparse), graph.degrees.astype(float)
    variances = ConditionalVariances(covariance, graph, values)
    rows_of_data = counts, counts.diagonal().copy()
    fit = covariance, graph.starts, graph.columns, values, degrees, *rows_of_data, weights
    edge_scores = np.full((3, len(values)), -1.0)

    def score_rows(rows: slice) -> np.ndarray:
        emp_cov, histograms = (
            np.ascontiguousarray(emp_cov_rows(rows)),
            np.zeros((2, N_BINS), np.int64),
        )
        for left in range(0, rows.stop, _TILE):
            columns = slice(left, min(left + _TILE, rows.stop))
            along = variances.block(rows, columns)
            across = along if columns == rows else variances.block(columns, rows)
            scores = np.empty((3, len(along), len(across)), np.float32)
            corner = rows.start, left
            _score_tile(emp_cov, *fit, along, across, *corner, scores, edge_scores, histograms)
            keep(Tile(rows, columns, *scores))
        return histograms

    p = graph.size
    parts = map_slices(score_rows, p, _TILE) if p > _TILE else [score_rows(slice(0, p))]
    entries = ScoredPairs(graph.columns, graph.rows, values, *edge_scores)
    return sum(parts[1:], parts[0]), entries.subset(entries.z >= 0)


def admission_penalty(
    threshold: float | np.ndarray, root_information: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """The l1 penalty under which a pair gets an edge just when its z-score passes ``threshold``."""
    gains = np.divide(np.square(threshold), freedom, dtype=float)
    return _penalties_for_gains(gains, root_information.astype(np.float32, copy=False))


def mcp_penalty(pairs: ScoredPairs, threshold: np.ndarray) -> np.ndarray:
    """The slope of the minimax concave penalty (Zhang, 2010) at each pair's current value.

    It is the admission penalty for an absent edge, and falls to zero as the edge grows.
    """
    size = np.sqrt(pairs.freedom) * np.abs(pairs.values) * pairs.root_information
    lowered = np.maximum(threshold - np.minimum(size, pairs.z) / TUNING.mcp_gamma, 0.0)
    return admission_penalty(lowered, pairs.root_information, pairs.freedom)


def final_edge_penalty(edges: ScoredPairs, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The light l1 penalty that each chosen edge keeps. It takes at most half of an edge's size."""
    # A correlation's standard error has the factor 1 - r^2, which is exp(-z^2 / n).
    error = edges.root_information * np.exp(-(edges.z**2) / counts) / np.sqrt(counts)
    shrinkage = np.minimum(TUNING.shrinkage * weights / edges.z, edges.z / 2)
    return np.maximum(error * shrinkage, LEAST_PENALTY)


class ConditionalVariances:
    """The variance of each column given another column's strongest neighbours in a graph."""

    def __init__(self, covariance: np.ndarray, graph: Pattern, values: np.ndarray) -> None:
        entries = (graph.rows != graph.columns).nonzero()[0]
        sizes = degrees = graph.degrees
        if degrees.max() > TUNING.max_neighbours:
            strength = values**2 / values[graph.diagonal][graph.columns]
            entries = entries[np.lexsort((-strength[entries], graph.rows[entries]))]
            sizes = np.minimum(degrees, TUNING.max_neighbours)
        areas = sizes * sizes
        starts, ends = degrees.cumsum() - degrees, areas.cumsum()
        whiteners, own = np.zeros(ends[-1], covariance.dtype), np.zeros(len(entries))
        members = graph.columns[entries]
        self._neighbourhoods = covariance, starts, sizes, members, own, ends - areas, whiteners
        self._variances = covariance.diagonal().copy()
        floor = _MIN_VARIANCE if covariance.itemsize == 8 else _SINGLE_EPSILON
        _whiten_neighbourhoods(*self._neighbourhoods, floor)

    def block(self, nodes: slice, columns: slice) -> np.ndarray:
        """``var(column | the node's neighbours other than that column)``, a row for each node."""
        # The margin keeps the rows from sharing cache sets when the block is read transposed.
        shape = nodes.stop - nodes.start, columns.stop - columns.start + 16
        out = np.empty(shape, np.float32)
        _condition(*self._neighbourhoods, self._variances[columns], nodes.start, columns.start, out)
        return out


@kernel
def _whiten_neighbourhoods(
    covariance: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    own_precisions: np.ndarray,
    offsets: np.ndarray,
    whiteners: np.ndarray,
    floor: float,
) -> None:
    """Invert the Cholesky factor of each node's neighbours' covariance, by Gram-Schmidt.

    A node has ``sizes`` neighbours, from ``starts`` on in ``members``. Its inverse factor goes to
    ``whiteners`` at ``offsets``, and the diagonal of the inverse covariance to ``own_precisions``.
    """
    row = np.empty(len(sizes))
    for node in range(len(sizes)):
        size, start, offset = sizes[node], starts[node], offsets[node]
        for a in range(size):
            k = members[start + a]
            variance = np.float64(covariance[k, k])
            for c in range(a + 1):
                row[c] = c == a
            for b in range(a):
                projection = 0.0
                for c in range(b + 1):
                    projection += (
                        whiteners[offset + b * size + c] * covariance[k, members[start + c]]
                    )
                for c in range(b + 1):
                    row[c] -= projection * whiteners[offset + b * size + c]
                variance -= projection * projection
            for c in range(a + 1):
                whiteners[offset + a * size + c] = value = row[c] / np.sqrt(max(variance, floor))
                own_precisions[start + c] += value * value


@kernel
def _condition(
    covariance: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    own_precisions: np.ndarray,
    offsets: np.ndarray,
    whiteners: np.ndarray,
    variances: np.ndarray,
    top: int,
    left: int,
    out: np.ndarray,
) -> None:
    """Fill a block of conditional variances: nodes from ``top`` on, columns from ``left`` on."""
    width = len(variances)
    whitened, result = np.zeros(width, variances.dtype), np.empty(width, variances.dtype)
    for r in range(len(out)):
        size, start, offset = sizes[top + r], starts[top + r], offsets[top + r]
        for j in range(width):
            result[j] = variances[j]
        for a in range(size):
            for b in range(a + 1):
                weight, row = (
                    whiteners[offset + a * size + b],
                    covariance[members[start + b], left:],
                )
                if b < a:
                    for j in range(width):
                        whitened[j] += weight * row[j]
                else:  # the last term also takes the square off, and clears the sum
                    for j in range(width):
                        total, whitened[j] = whitened[j] + weight * row[j], 0
                        result[j] -= total * total
        for a in range(start, start + size):  # a neighbour is conditioned on the others only
            if left <= members[a] < left + width:
                result[members[a] - left] = 1 / own_precisions[a]
        for j in range(width):
            out[r, j] = result[j]


@kernel
def _score_tile(
    emp_cov: np.ndarray,
    covariance: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    degrees: np.ndarray,
    counts: np.ndarray,
    own_counts: np.ndarray,
    weights: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    top: int,
    left: int,
    scores: np.ndarray,
    edge_scores: np.ndarray,
    histograms: np.ndarray,
) -> None:
    """Fill ``scores`` with the three arrays of a ``Tile``, and count its pairs in ``histograms``.

    The sparse part comes as compressed rows, and its edges' statistics go to ``edge_scores``.
    ``along`` and ``across`` are the tile's conditional variances, and those of its mirror image.
    """
    width, dtype, last_bin = len(across), covariance.dtype, np.float32(N_BINS - 1)
    z, root, freedom = np.empty(width, dtype), np.empty(width, dtype), np.empty(width, dtype)
    square, bins, floor = np.empty(width), np.empty(width, np.int32), dtype.type(_MIN_VARIANCE)
    for r in range(len(along)):
        # The work is split into short loops from 0, because most of those then vectorise.
        i = top + r
        size, degree, variance = min(width, i - left), degrees[left:], along[r]
        count, weight = counts[i % len(counts), left:], weights[i % len(weights), left:]
        observed, fitted, own_degree = emp_cov[r, left:], covariance[i, left:], degrees[i]
        for j in range(size):
            root[j] = across[j, r]
        for j in range(size):
            root[j] = np.sqrt(max(root[j], floor) * max(variance[j], floor))
        for j in range(size):  # the squared partial correlation that the fit leaves
            square[j] = ((observed[j] - fitted[j]) / root[j]) ** 2
        for j in range(size):
            freedom[j] = _degrees_of_freedom(count[j], own_degree + degree[j])
        for e in range(starts[i], starts[i + 1]):  # an edge adds the part that it has fitted
            j = columns[e] - left
            if 0 <= j < size:
                edge = -values[e] * root[j]  # this is r / (1 - r^2), for a correlation of r
                fitted_part = 2 * edge / (1 + np.sqrt(1 + 4 * edge * edge))
                square[j] = ((observed[j] - fitted[j]) / root[j] + fitted_part) ** 2
                freedom[j] = _degrees_of_freedom(count[j], own_degree + degree[j] - 2)
        for j in range(size if len(counts) > 1 else 0):
            # Correlations from different rows have errors that conditioning does not cancel.
            unshared = 1 - count[j] / np.sqrt(own_counts[i] * own_counts[left + j])
            if unshared > 0:
                freedom[j] /= 1 + unshared * max(1 / root[j] - 1, 0.0)
        n_large = 0
        for j in range(size):  # z^2 is the likelihood ratio statistic, -freedom * log(1 - r^2)
            z[j] = square[j] * (1 + square[j] / 2)
            n_large += square[j] >= _SERIES_BELOW
        for j in range(size if n_large else 0):
            if square[j] >= _SERIES_BELOW:
                z[j] = -np.log(max(1 - square[j], _MIN_VARIANCE))
        for j in range(size):  # unpenalised and forbidden pairs get no bin
            score = np.sqrt(z[j] * freedom[j])
            place = score / np.float32(weight[j] * BIN_WIDTH)
            place = place if place < last_bin else last_bin  # also for NaN
            bins[j] = np.int32(place) if (weight[j] > 0) & (weight[j] < np.inf) else -1
            z[j] = score if weight[j] < np.inf else np.float32(-1)
        for j in range(size, width):
            z[j], root[j], freedom[j] = -1, 1, _UNSCORED_FREEDOM
        for j in range(width):
            scores[0, r, j], scores[1, r, j], scores[2, r, j] = z[j], root[j], freedom[j]
        for e in range(starts[i], starts[i + 1]):  # move the edges out of the tile
            j = columns[e] - left
            if 0 <= j < size:
                edge_scores[0, e], edge_scores[1, e] = scores[0, r, j], scores[1, r, j]
                edge_scores[2, e] = freedom[j]
                histograms[1, bins[j]] += bins[j] >= 0
                scores[0, r, j], bins[j] = -1, -1
        for j in range(size):
            if bins[j] >= 0:
                histograms[0, np.uint32(bins[j])] += 1


@kernel
def _degrees_of_freedom(count: float, other_edges: float) -> float:
    """The rows left to test a pair, after the means and its two ends' other edges are fitted.

    However many edges those are, about a quarter of the rows is left.
    """
    return max(max(count - 2.5 - 0.5 * other_edges, 0.25 * (count - 2)), 1e-9)


@kernel
def write_admission_penalties(
    z: np.ndarray,
    root_information: np.ndarray,
    freedom: np.ndarray,
    top: int,
    left: int,
    threshold: float,
    weights: np.ndarray,
    penalty: np.ndarray,
) -> int:
    """Store ``admission_penalty`` for a tile's scored pairs, and count those that should enter."""
    entering = 0
    for r in range(len(z)):
        i = top + r
        size, weight = max(min(z.shape[1], i - left), 0), weights[i % len(weights), left:]
        gains = np.empty(size)
        for j in range(size):
            gains[j] = (threshold * weight[j]) ** 2 / freedom[r, j]
            entering += z[r, j] >= np.float32(threshold * weight[j])
        values = _penalties_for_gains(gains, root_information[r])
        for j in range(size):
            if z[r, j] >= 0:
                penalty[i, left + j] = penalty[left + j, i] = values[j]
    return entering


@kernel
def _penalties_for_gains(gains: np.ndarray, root_information: np.ndarray) -> np.ndarray:
    """For each gain ``-log(1 - r^2)``, the gradient that a partial correlation of r would give."""
    result = np.empty(len(gains))
    for e in range(len(gains)):
        result[e] = gains[e] * (1 - gains[e] / 2)
    for e in range(len(gains)):
        if gains[e] >= _SERIES_BELOW:
            result[e] = 1 - np.exp(-gains[e])
    for e in range(len(gains)):
        result[e] = max(root_information[e] * np.sqrt(result[e]), LEAST_PENALTY)
    return result
