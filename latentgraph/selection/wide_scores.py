"""The z-scores of ``z_scores.py`` a tile at a time, for tables too wide for a table of them.

Every pair is scored and counted, but only the edges and each column's best candidates are kept.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel, subroutine
from latentgraph._utils.threads import side_by_side
from latentgraph.selection.tuning import TUNING
from latentgraph.selection.z_scores import BIN_WIDTH, N_BINS, gain, rows_left

_TILE = 256


class Scored(NamedTuple):
    """Pairs with ``first < second``."""

    first: np.ndarray
    second: np.ndarray
    #: The entry of the precision matrix: zero for a candidate.
    values: np.ndarray
    z: np.ndarray
    #: The root of the information.
    spreads: np.ndarray


class _Neighbourhoods(NamedTuple):
    """What conditioning on each column's strongest neighbours takes."""

    starts: np.ndarray
    members: np.ndarray
    #: Each member's variance given the others.
    variances: np.ndarray
    #: For each column in turn, the square matrix that whitens its members.
    whitener_starts: np.ndarray
    whiteners: np.ndarray


def score_all(
    correlation: np.ndarray, order: np.ndarray, n: float, dual: np.ndarray, sparse: csr_array
) -> tuple[np.ndarray, Scored]:
    """The two histograms of ``z_scores.score_pairs``, and the edges followed by the candidates.

    ``dual`` and ``sparse`` have the columns of ``correlation`` that ``order`` lists.
    """
    p, entries = len(dual), sparse.tocoo()
    lower = entries.col < entries.row
    second, first, values = entries.row[lower], entries.col[lower], entries.data[lower]
    edges = np.searchsorted(second, np.arange(p + 1)), first.astype(np.int64), values
    edge_scores, degrees = np.empty((2, len(values))), np.diff(sparse.indptr) - 1.0
    best = np.zeros((p, 3, TUNING.most_candidates))
    given = (correlation, order, float(n), dual, degrees, _neighbourhoods(dual, sparse), *edges)
    least, variances = TUNING.loosest_square**0.5, dual.diagonal().copy()
    histograms = side_by_side(
        lambda rows: _score_rows(
            *given, variances, least, rows.start, rows.stop, edge_scores, best
        ),
        p,
        _TILE,
    )
    later, place = np.nonzero(best[:, 0])
    z, spreads, earlier = best[later, :, place].T
    found = zip(
        (first, second, values, *edge_scores),
        (earlier.astype(np.int64), later, np.zeros(len(z)), z, spreads),
        strict=True,
    )
    return np.sum(histograms, axis=0), Scored(*map(np.concatenate, found))


def _neighbourhoods(dual: np.ndarray, sparse: csr_array) -> _Neighbourhoods:
    entries = sparse.tocoo()
    sizes = entries.data**2 / sparse.diagonal()[entries.col]
    strongest = np.lexsort((-sizes, entries.row == entries.col, entries.row))
    counts = np.minimum(np.diff(sparse.indptr) - 1, TUNING.most_neighbours).astype(np.int64)
    starts, whitener_starts = np.append(0, counts.cumsum()), np.append(0, (counts**2).cumsum())
    members, variances = np.empty(starts[-1], np.int64), np.empty(starts[-1])
    whiteners = np.empty(whitener_starts[-1], dual.dtype)
    for count in np.unique(counts[counts > 0]):
        nodes, span = np.flatnonzero(counts == count)[:, None], np.arange(count)
        own = entries.col[strongest[sparse.indptr[nodes] + span]]
        values, vectors = np.linalg.eigh(dual[own[:, :, None], own[:, None, :]].astype(float))
        vectors /= np.sqrt(np.maximum(values, np.finfo(dual.dtype).eps))[:, None, :]
        members[starts[nodes] + span] = own
        variances[starts[nodes] + span] = 1 / (vectors**2).sum(axis=2)
        whiteners[whitener_starts[nodes] + np.arange(count**2)] = vectors.reshape(len(own), -1)
    return _Neighbourhoods(starts, members, variances, whitener_starts, whiteners)


@subroutine
def _condition(
    dual: np.ndarray,
    near: _Neighbourhoods,
    node: int,
    variances: np.ndarray,
    left: int,
    right: int,
    whitened: np.ndarray,
    out: np.ndarray,
) -> None:
    """The variances of the columns from ``left`` to ``right``, given the node's other members."""
    span = slice(near.starts[node], near.starts[node + 1])
    members, own = near.members[span], near.variances[span]
    whitener = near.whiteners[near.whitener_starts[node] :]
    count, width, whole = len(members), right - left, variances[left:right]
    for i in range(width):
        out[i] = whole[i]
    for a in range(count):
        for i in range(width):
            whitened[i] = 0.0
        for b in range(count):
            weight, row = whitener[b * count + a], dual[members[b], left:right]
            for i in range(width):
                whitened[i] += weight * row[i]
        for i in range(width):
            out[i] -= whitened[i] * whitened[i]
    for a in range(count):
        if left <= members[a] < right:
            out[members[a] - left] = own[a]


@subroutine
def _keep(best: np.ndarray, z: float, spread: float, column: int) -> float:
    """Put a pair in place of a row's weakest candidate. Returns the score to beat from now on."""
    weakest = 0
    for k in range(best.shape[1]):
        if best[0, k] < best[0, weakest]:
            weakest = k
    best[0, weakest], best[1, weakest], best[2, weakest] = z, spread, column
    for k in range(best.shape[1]):
        z = min(z, best[0, k])
    return z


@kernel
def _score_rows(
    correlation: np.ndarray,
    order: np.ndarray,
    n: float,
    dual: np.ndarray,
    degrees: np.ndarray,
    near: _Neighbourhoods,
    edge_starts: np.ndarray,
    edge_columns: np.ndarray,
    edge_values: np.ndarray,
    variances: np.ndarray,
    least: float,
    top: int,
    bottom: int,
    edge_scores: np.ndarray,
    best: np.ndarray,
) -> np.ndarray:
    """Score these rows' pairs with earlier columns, and return their histograms.

    ``edge_scores`` gets the edges' z-scores and spreads. ``best`` gets those of each row's highest
    absent pairs from ``least`` up, and their columns.
    """
    height, histograms = bottom - top, np.zeros((2, N_BINS))
    misfits = np.empty((height, bottom), np.float32)
    bars, cursor = np.empty(height), np.empty(height, np.int64)
    for r in range(height):
        seen, fitted = correlation[order[top + r]], dual[top + r]
        for j in range(top + r):
            misfits[r, j] = seen[np.uint64(order[j])] - fitted[j]
        bars[r], cursor[r] = least, edge_starts[top + r]
    across = np.empty((_TILE, _TILE + 16), dual.dtype)
    along, whitened = np.empty(_TILE, dual.dtype), np.empty(_TILE, dual.dtype)
    spreads, scores = np.empty(_TILE), np.empty(_TILE)
    for left in range(0, bottom, _TILE):
        for j in range(left, min(left + _TILE, bottom)):
            _condition(dual, near, j, variances, top, bottom, whitened, across[j - left])
        for r in range(height):
            i = top + r
            right = min(left + _TILE, i)
            _condition(dual, near, i, variances, left, right, whitened, along)
            misfit, degree = misfits[r, left:right], degrees[left:right]
            for j in range(right - left):
                spreads[j] = across[j, r]
            for j in range(right - left):
                spreads[j] = np.sqrt(max(spreads[j], 1e-12) * max(along[j], 1e-12))
                scores[j] = misfit[j] / spreads[j]
            for j in range(right - left):
                scores[j] = gain(scores[j], 0.0)
            for j in range(right - left):
                scores[j] = np.sqrt(scores[j] * rows_left(n, 0.0, 1.0, degrees[i] + degree[j]))
            while cursor[r] < edge_starts[i + 1] and edge_columns[cursor[r]] < right:
                e, j = cursor[r], edge_columns[cursor[r]] - left
                gained = gain(misfit[j] / spreads[j], -edge_values[e] * spreads[j])
                z = np.sqrt(gained * rows_left(n, 0.0, 1.0, degrees[i] + degree[j] - 2))
                edge_scores[0, e], edge_scores[1, e], scores[j] = z, spreads[j], -1.0
                histograms[1, int(min(z / BIN_WIDTH, N_BINS - 1))] += 1
                cursor[r] += 1
            for j in range(right - left):
                if scores[j] >= 0:
                    histograms[0, np.uint64(min(scores[j] * (1 / BIN_WIDTH), N_BINS - 1))] += 1
                if scores[j] > bars[r]:
                    bars[r] = max(_keep(best[i], scores[j], spreads[j], left + j), least)
    return histograms
