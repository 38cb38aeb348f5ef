"""Rotating loadings toward simple structure, with the defaults of R's functions.

Varimax (Kaiser, 1958) is ``stats::varimax``, promax (Hendrickson and White, 1964) is
``stats::promax``, and oblimin is ``GPArotation::oblimin``, found by gradient projection
(Jennrich, 2002).
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

_MOST_STEPS = 5000
_PROMAX_POWER = 4


def orthogonal_loadings(loadings: np.ndarray) -> np.ndarray:
    """Varimax without row weights: the largest factor first, and each mainly positive."""
    # Principal axes first, so that the rotation does not depend on the solver's own basis.
    axes, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    loadings = axes * sizes
    if loadings.shape[1] > 1:
        loadings = loadings @ _gradient_projection(loadings, "varimax")
    loadings = loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
    return loadings * np.where((loadings**3).sum(axis=0) < 0, -1, 1)


def rotate(loadings: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The pattern and the factors' correlations, from the loadings of independent factors.

    Each rotated factor takes the place and the sign of the given one that it is most like.
    """
    rank = loadings.shape[1]
    if rank < 2:
        return loadings.copy(), np.eye(rank)
    mixture = np.linalg.inv(METHODS[method](loadings))  # a row for each new factor
    given, new = linear_sum_assignment(np.abs(mixture.T), maximize=True)
    mixture = mixture[new] * np.where(mixture[new, given] < 0, -1, 1)[:, None]
    mixture /= np.linalg.norm(mixture, axis=1, keepdims=True)
    correlations = np.eye(rank) if method == "varimax" else mixture @ mixture.T
    np.fill_diagonal(correlations, 1.0)
    return loadings @ np.linalg.inv(mixture), correlations


def _gradient_projection(loadings: np.ndarray, criterion: str) -> np.ndarray:
    from statsmodels.multivariate.factor_rotation import rotate_factors

    return rotate_factors(loadings, criterion, max_tries=_MOST_STEPS)[1]


def _varimax(loadings: np.ndarray) -> np.ndarray:
    """With Kaiser's weights, which give each variable an equal say."""
    lengths = np.linalg.norm(loadings, axis=1)
    return _gradient_projection(loadings[lengths > 0] / lengths[lengths > 0, None], "varimax")


def _promax(loadings: np.ndarray) -> np.ndarray:
    turn = _varimax(loadings)
    start = loadings @ turn
    target = start * np.abs(start) ** (_PROMAX_POWER - 1)
    return turn @ np.linalg.lstsq(start, target / np.abs(target).max(axis=0), rcond=None)[0]


def _oblimin(loadings: np.ndarray) -> np.ndarray:
    """The criterion has local minima, which a start from varimax mostly avoids."""
    turn = _varimax(loadings)
    start = loadings @ turn
    return turn @ np.linalg.inv(_gradient_projection(start / np.abs(start).max(), "quartimin")).T


#: Each gives the matrix that takes loadings to the pattern, up to the scale of its columns.
METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "oblimin": _oblimin,
    "promax": _promax,
    "varimax": _varimax,
}
