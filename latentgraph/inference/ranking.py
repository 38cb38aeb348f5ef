"""A ranking of all allowed pairs, the likeliest edge first.

A pair's score adds the sizes of two partial correlations. That of the fitted graph is sharp, but
zero for most pairs. The ridge estimate, from a correlation matrix shrunk toward the identity
(Schäfer and Strimmer, 2005), orders the rest. A z-score given all other columns does worse: it is
noisy where rows are few, and a hub's many neighbours hide each other.

The pairs are scored a panel of rows at a time, so that the best few need no list of them all.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse import csr_array

from latentgraph._utils.linalg import WIDE_SIZE, inverse, safe_threads, threads_for
from latentgraph._utils.memory import require_memory
from latentgraph.inference.sources import correlation_given_factors
from latentgraph.problem import Edges, Problem, Solution

#: The ridge estimate keeps this share of each correlation. So heavy a shrinkage adjusts only for
#: the strong patterns that many columns share, which few rows can tell; the graph does the rest.
_KEPT_SHARE = 0.2
#: The rows of a panel, which only bound the memory.
_PANEL_ROWS = 128
#: A pivoted Cholesky factorisation in single precision ends at a residual variance this small.
_NEGLIGIBLE_VARIANCE = 1e-4
#: Listing and sorting all pairs takes the memory of about this many p x p arrays.
_LISTING_ARRAYS = 6


def ranked_pairs(
    problem: Problem, solution: Solution, edges: Edges, n: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends and the score of the best ``n`` allowed pairs, or of all, in falling order.

    The first end is a source. Ties keep one order, so the best ``n`` are the start of the whole.
    """
    p = problem.n_features
    sources = np.ones(p, bool) if problem.sources is None else problem.sources
    listed = min(sources.sum() * (2 * p - sources.sum()), 2 * (n or p * p))
    require_memory(_LISTING_ARRAYS * listed / p**2, p, "a ranking of so many pairs")
    found, floor = [], -1.0
    with threads_for(p):
        for rows, columns, scores in _scored_panels(problem, solution, edges, sources):
            i, j = np.nonzero(scores > floor)
            found.append((rows[i], columns[j], scores[i, j]))
            if n is not None:
                found = [_best(found, n)]
                floor = found[0][2][-1] if len(found[0][2]) == n else floor
    return _best(found, n)


def _best(
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], n: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join lists of scored pairs, and keep the ``n`` with the highest scores, in falling order."""
    first, second, scores = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(-scores, kind="stable")[:n]
    return first[order], second[order], scores[order]


def _scored_panels(
    problem: Problem, solution: Solution, edges: Edges, sources: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the scores of all pairs, a few sources at a time, with their rows and columns.

    A pair that is forbidden, or that is scored in another place, has the score -1.
    """
    sizes = np.abs(edges.partial_correlations(solution.diagonal))
    fitted = csr_array((sizes, edges[:2]), shape=problem.correlation.shape)
    fitted, order = fitted + fitted.T, np.argsort(~sources, kind="stable")
    # In the graph, its other targets can explain a source away. The regression on the sources
    # alone is free of that, so it gets as much say, by undoing its shrinkage.
    ridge_weight = 1.0 if sources.all() else 1 / _KEPT_SHARE
    for places, ridge in _ridge_panels(correlation_given_factors(problem, solution), sources):
        rows, columns = order[places], order[places.start :]
        scores = ridge_weight * ridge
        if problem.pair_counts is not None:  # a correlation of fewer rows is more often large
            counts = problem.pair_counts[np.ix_(rows, columns)]
            scores *= np.sqrt(np.minimum(counts / problem.n_samples, 1))
        scores += fitted[rows][:, columns].toarray()
        if problem.weights is not None:
            scores[np.isinf(problem.weights[np.ix_(rows, columns)])] = -1
        scores[np.tril_indices(len(rows))] = -1
        yield rows, columns, scores


def _ridge_panels(
    correlation: np.ndarray, sources: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the sizes of the ridge partial correlations, each given the other sources.

    A panel has a row for each of a slice of the sources. Its columns are the sources from the
    slice's start on, and then all targets.
    """
    k = int(sources.sum())
    own = correlation if sources.all() else correlation[np.ix_(sources, sources)]
    block, diagonal = _shrunk_inverse(own)
    panels = [slice(start, min(start + _PANEL_ROWS, k)) for start in range(0, k, _PANEL_ROWS)]
    slopes = cross = _KEPT_SHARE * correlation[np.ix_(sources, ~sources)]
    if cross.size:
        slopes = np.vstack([block(rows, slice(None)) @ cross for rows in panels])
    residual_variances = 1 - np.einsum("ij,ij->j", slopes, cross)
    for rows in panels:
        later = slice(rows.start, k)
        among = block(rows, later) / np.sqrt(np.outer(diagonal[rows], diagonal[later]))
        variances = slopes[rows] ** 2 + np.outer(diagonal[rows], residual_variances)
        yield rows, np.abs(np.hstack([among, slopes[rows] / np.sqrt(variances)]))


def _shrunk_inverse(
    correlation: np.ndarray,
) -> tuple[Callable[[slice, slice], np.ndarray], np.ndarray]:
    """The inverse of the shrunk correlation matrix: a function for its blocks, and its diagonal.

    A wide matrix has the rank of its few rows. Its pivoted Cholesky factor and Woodbury's identity
    then save the cubic work, and most of the memory.
    """
    p, ridge = len(correlation), 1 - _KEPT_SHARE
    if p < WIDE_SIZE:
        whole = inverse(_KEPT_SHARE * correlation + ridge * np.eye(p))
        return lambda rows, columns: whole[rows, columns], whole.diagonal()
    with safe_threads(p):
        factor, pivots, rank, _ = lapack.spstrf(
            correlation.T.astype(np.float32), _NEGLIGIBLE_VARIANCE, lower=True, overwrite_a=True
        )
        root = np.tril(factor[:, :rank])[np.argsort(pivots)]
        del factor
        inner = root.T @ root
        inner[np.diag_indices(rank)] += ridge / _KEPT_SHARE
        root = solve_triangular(np.linalg.cholesky(inner), root.T, lower=True, overwrite_b=True).T

    def block(rows: slice, columns: slice) -> np.ndarray:
        identity = np.arange(p)[rows, None] == np.arange(p)[columns]
        return (identity - root[rows] @ root[columns].T) / ridge

    return block, (1 - np.einsum("ij,ij->i", root, root, dtype=float)) / ridge
