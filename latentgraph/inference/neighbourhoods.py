"""Tests of a pair given the neighbours of one of its ends, rather than all other columns.

By the local Markov property, a column is independent of every non-neighbour given its neighbours.
Holding more columns fixed only costs power: given all of a hub's other neighbours, little of the
hub is left to correlate with one more.
"""

import numpy as np
from scipy.sparse import csr_array

from latentgraph.problem import Problem

#: This is added to each variance, since copies of a column make the correlations singular.
JITTER = 1e-9


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Fisher's transform ``arctanh(r)``, kept finite where r reaches or passes -1 or 1."""
    return np.arctanh(np.clip(correlations, -1 + 1e-12, 1 - 1e-12))


def neighbours_of(graph: csr_array, node: int) -> np.ndarray:
    """The columns in which this row of a sparse matrix stores an entry."""
    return graph.indices[graph.indptr[node] : graph.indptr[node + 1]]


def z_scores_given(
    correlation: np.ndarray, node: int, given: np.ndarray, information: float | np.ndarray
) -> np.ndarray:
    """Fisher's z-score of the node with each column, given the other columns of ``given``.

    ``information`` is that of a plain correlation, which is n - 3 for n complete rows.
    """
    rows = correlation[given]
    root = np.linalg.inv(np.linalg.cholesky(rows[:, given] + JITTER * np.eye(len(given))))
    whitened = root @ rows
    variances = np.maximum(1 - np.einsum("ij,ij->j", whitened, whitened), 0) + JITTER
    own, slopes = variances[node], root.T @ whitened[:, node]
    partial = (correlation[node] - whitened[:, node] @ whitened) / np.sqrt(own * variances)
    partial[given] = slopes / np.sqrt(slopes**2 + own * (root**2).sum(axis=0))
    n_fixed = np.full(len(partial), len(given))
    n_fixed[given] -= 1
    return fisher_z(partial) * np.sqrt(np.maximum(information - n_fixed, 0))


def pair_z_scores(
    problem: Problem, graph: csr_array, information: float | np.ndarray, dtype: type = float
) -> np.ndarray:
    """The mean of each pair's two z-scores, one given each end's neighbours in the ``graph``.

    The result runs over ``np.triu_indices(p, 1)``, and is zero for a pair that is not allowed.
    The mean of two standard normal scores has a variance of at most 1, whatever their correlation.
    That slack is kept, since the graph was selected on the same rows and lacks its faintest edges.
    """
    p, nodes = problem.n_features, np.arange(problem.n_features)
    scores: np.ndarray = np.zeros(p * (p - 1) // 2, dtype)
    offsets = triangle_places(nodes, 0, p)
    for node, counts in enumerate(np.broadcast_to(information, (p, p))):
        given = np.setdiff1d(neighbours_of(graph, node), node, assume_unique=True)
        half = z_scores_given(problem.correlation, node, given, counts) / 2
        if problem.sources is not None and not problem.sources[node]:
            half *= problem.sources
        scores[offsets[:node] + node] += half[:node]
        scores[offsets[node] + node + 1 : offsets[node] + p] = half[node + 1 :]
    return np.abs(scores, out=scores)


def triangle_places(first: np.ndarray, second: int | np.ndarray, p: int) -> np.ndarray:
    """Where the pairs, with ``first < second``, stand in ``np.triu_indices(p, 1)``."""
    return first.astype(np.int64) * (2 * p - first - 3) // 2 + second - 1
