"""Debiased partial correlations for a wide graph without factors, with no new p x p matrix.

The estimator is that of ``edge_tests.py``, computed for a panel of rows at a time.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from latentgraph._utils.threads import map_slices
from latentgraph.inference.fdr import step_up
from latentgraph.problem import Problem

#: The rows of a panel, and the p-values that are computed at once. Both only bound the memory.
_PANEL_ROWS, _BATCH = 64, 1 << 20


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Fisher's transform ``arctanh(r)``, kept finite where r reaches or passes -1 or 1."""
    return np.arctanh(np.clip(correlations, -1 + 1e-12, 1 - 1e-12))


def debiased_pairs(
    problem: Problem,
    precision: csr_array,
    tested: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The partial correlations of ``2 K - K C K``, for the precision K and the correlation C.

    Returns those of the pairs ``(first, second)``, which must be sorted by ``first``, and the
    absolute values for all allowed pairs, as float32 in ascending order. A pair with a column that
    is not ``tested`` is zero in the first result, and left out of the second.
    """
    p, correlation, diagonal = problem.n_features, problem.correlation, precision.diagonal()

    def counted(rows: slice) -> np.ndarray:
        """Which pairs of these rows, with the columns from the first of them on, are tests."""
        own, later = np.arange(p)[rows, None], np.arange(rows.start, p)
        return tested[own] & tested[later] & (own < later) & problem.allows(own, later)

    def diagonal_of_kck(rows: slice) -> np.ndarray:
        return precision[rows].multiply(precision[rows] @ correlation).sum(axis=1)

    debiased_diagonal = 2 * diagonal - np.concatenate(map_slices(diagonal_of_kck, p, _PANEL_ROWS))
    scale = tested / np.sqrt(np.maximum(debiased_diagonal, diagonal / 2))
    # Row i's pairs with the tested columns after it start at this place in ``magnitudes``.
    n_pairs = map_slices(lambda rows: np.count_nonzero(counted(rows), axis=1), p, _PANEL_ROWS)
    starts = np.append(0, np.concatenate(n_pairs).cumsum())
    estimates, magnitudes = np.empty(len(first)), np.empty(starts[-1], np.float32)

    def fill_panel(rows: slice) -> None:
        later = slice(rows.start, p)
        partial = (precision[later] @ (precision[rows] @ correlation).T).T
        partial -= 2 * precision[rows, later].toarray()
        partial *= np.outer(scale[rows], scale[later])
        listed = slice(*np.searchsorted(first, [rows.start, rows.stop]))
        estimates[listed] = partial[first[listed] - rows.start, second[listed] - rows.start]
        magnitudes[starts[rows.start] : starts[rows.stop]] = np.abs(partial[counted(rows)])

    map_slices(fill_panel, p, _PANEL_ROWS)
    magnitudes.sort()
    return estimates, magnitudes


def q_values_among(magnitudes: np.ndarray, estimates: np.ndarray, information: float) -> np.ndarray:
    """The q-values of some ``estimates``, among all pairs with these ascending ``magnitudes``.

    ``information`` is one over the variance of each pair's Fisher transform.
    """
    n_tests, smallest, result = len(magnitudes), 1.0, np.ones(len(estimates))
    places = np.searchsorted(magnitudes, np.abs(estimates).astype(np.float32))
    for start in range(0, n_tests, _BATCH):
        z = fisher_z(magnitudes[start : start + _BATCH].astype(float)) * np.sqrt(information)
        q = np.minimum(step_up(2 * ndtr(-z), n_tests - start, n_tests), smallest)
        in_batch = (start <= places) & (places < start + _BATCH)
        result[in_batch], smallest = q[places[in_batch] - start], q[-1]
    return result
