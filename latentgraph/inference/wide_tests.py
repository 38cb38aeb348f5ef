"""The step of ``edge_tests.py`` for a wide graph without factors, a panel of rows at a time."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from latentgraph._utils.threads import side_by_side

_PANEL_ROWS = 64
#: p-values are worked out this many at a time.
_BATCH = 1 << 20


def stepped_pairs(
    correlation: np.ndarray,
    sparse: csr_array,
    tested: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The partial correlations of ``2 K - K C K`` for some pairs, which are listed row by row.

    Also their sizes for all pairs, in single precision and ascending. Pairs with a column that is
    not ``tested`` are left out of those, and have an estimate of zero.
    """
    p, diagonal = len(correlation), sparse.diagonal()
    own = side_by_side(
        lambda rows: sparse[rows].multiply(sparse[rows] @ correlation).sum(axis=1), p, _PANEL_ROWS
    )
    unit = tested / np.sqrt(np.maximum(2 * diagonal - np.concatenate(own), diagonal / 2))
    starts = np.append(0, (tested * (tested.sum() - tested.cumsum())).cumsum())
    estimates, sizes = np.empty(len(first)), np.empty(starts[-1], np.float32)

    def step(rows: slice) -> None:
        later = slice(rows.start, p)
        partial = (sparse[later] @ (sparse[rows] @ correlation).T).T
        partial -= 2 * sparse[rows, later].toarray()
        partial *= np.outer(unit[rows], unit[later])
        listed = slice(*np.searchsorted(first, [rows.start, rows.stop]))
        estimates[listed] = partial[first[listed] - rows.start, second[listed] - rows.start]
        pairs = np.triu(np.outer(tested[rows], tested[later]), 1)
        sizes[starts[rows.start] : starts[rows.stop]] = np.abs(partial[pairs])

    side_by_side(step, p, _PANEL_ROWS)
    sizes.sort()
    return estimates, sizes


def q_values_among(sizes: np.ndarray, estimates: np.ndarray, freedom: float) -> np.ndarray:
    """Benjamini and Hochberg's for some of the partial correlations whose sizes are given."""
    count, least, found = len(sizes), 1.0, np.ones(len(estimates))
    places = np.searchsorted(sizes, np.abs(estimates).astype(np.float32))
    for start in range(0, count, _BATCH):
        batch = np.minimum(sizes[start : start + _BATCH].astype(float), 1 - 1e-12)
        p_values = 2 * ndtr(-np.arctanh(batch) * np.sqrt(freedom))
        rates = p_values * count / (count - start - np.arange(len(batch)))
        rates = np.minimum(np.minimum.accumulate(rates), least)
        here = (start <= places) & (places < start + _BATCH)
        found[here], least = rates[places[here] - start], rates[-1]
    return found
