"""The tests of ``edge_tests.py`` for a wide graph without factors, in little memory."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from latentgraph._utils.threads import map_slices
from latentgraph.inference.fdr import step_up

#: The pairs that are debiased, and the p-values that are computed, at once. Both bound the memory.
_PANEL_ROWS, _BATCH = 64, 1 << 20


def debiased_pairs(
    correlation: np.ndarray, precision: csr_array, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """These pairs' partial correlations under ``2 K - K C K``.

    K is the ``precision`` and C the ``correlation``. ``first`` must be sorted.
    """
    diagonal = precision.diagonal()

    def debias(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal entries of these rows, and the entries of the pairs that start in them."""
        left = 2 * np.eye(rows.stop - rows.start, len(diagonal), rows.start)
        left -= precision[rows] @ correlation
        listed = slice(*np.searchsorted(first, [rows.start, rows.stop]))
        columns, places = np.unique(second[listed], return_inverse=True)
        entries = (precision[columns] @ left.T)[places, first[listed] - rows.start]
        return precision[rows].multiply(left).sum(axis=1), entries

    panels = map_slices(debias, len(diagonal), _PANEL_ROWS)
    debiased_diagonal, entries = map(np.concatenate, zip(*panels, strict=True))
    scale = np.sqrt(np.maximum(debiased_diagonal, diagonal / 2))
    return -entries / (scale[first] * scale[second])


def q_values_among(ascending: np.ndarray, z_scores: np.ndarray) -> np.ndarray:
    """The q-values of some absolute ``z_scores``, given those of all tests in ascending order."""
    n_tests, smallest, result = len(ascending), 1.0, np.ones(len(z_scores))
    places = np.searchsorted(ascending, z_scores)
    for start in range(0, n_tests, _BATCH):
        p_values = 2 * ndtr(-ascending[start : start + _BATCH].astype(float))
        q = np.minimum(step_up(p_values, n_tests - start, n_tests), smallest)
        in_batch = (start <= places) & (places < start + _BATCH)
        result[in_batch], smallest = q[places[in_batch] - start], q[-1]
    return result
