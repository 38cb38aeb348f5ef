"""Rotating loadings toward simple structure, with the defaults of R's functions.

Varimax (Kaiser, 1958) is ``stats::varimax``, promax (Hendrickson and White, 1964) is
``stats::promax``, and oblimin is ``GPArotation::oblimin``, with the gradient of
Jennrich (2002). statsmodels has these too, but takes seconds for a few hundred variables.
"""

from collections.abc import Callable

import numpy as np

_MOST_STEPS, _TOL = 2000, 1e-12
_PROMAX_POWER = 4


def orthogonal_loadings(loadings: np.ndarray) -> np.ndarray:
    """Varimax without row weights: the largest factor first, and each mainly positive."""
    # Principal axes first, so that the rotation does not depend on the solver's own basis.
    axes, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    loadings = axes * sizes
    if loadings.shape[1] > 1:
        loadings = loadings @ _plain_varimax(loadings, _TOL)
    loadings = loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
    return loadings * np.where((loadings**3).sum(axis=0) < 0, -1, 1)


def rotate(loadings: np.ndarray, method: str, tol: float = _TOL) -> tuple[np.ndarray, np.ndarray]:
    """The pattern and the factors' correlations, from the loadings of independent factors.

    Each rotated factor takes the place and the sign of the given one that it is most like.
    """
    from scipy.optimize import linear_sum_assignment

    rank = loadings.shape[1]
    if rank < 2:
        return loadings.copy(), np.eye(rank)
    mixture = np.linalg.inv(METHODS[method](loadings, tol))  # a row for each new factor
    given, new = linear_sum_assignment(np.abs(mixture.T), maximize=True)
    mixture = mixture[new] * np.where(mixture[new, given] < 0, -1, 1)[:, None]
    mixture /= np.linalg.norm(mixture, axis=1, keepdims=True)
    correlations = np.eye(rank) if method == "varimax" else mixture @ mixture.T
    np.fill_diagonal(correlations, 1.0)
    return loadings @ np.linalg.inv(mixture), correlations


def _plain_varimax(loadings: np.ndarray, tol: float) -> np.ndarray:
    """Each step takes the rotation nearest to the criterion's gradient."""
    turn, reached = np.eye(loadings.shape[1]), 0.0
    for _ in range(_MOST_STEPS):
        turned = loadings @ turn
        squares = turned**2
        left, sizes, right = np.linalg.svd(loadings.T @ (turned * (squares - squares.mean(axis=0))))
        turn, before, reached = left @ right, reached, sizes.sum()
        if reached <= before * (1 + tol):
            break
    return turn


def _varimax(loadings: np.ndarray, tol: float) -> np.ndarray:
    """With Kaiser's weights, which give each variable an equal say."""
    lengths = np.linalg.norm(loadings, axis=1)
    return _plain_varimax(loadings[lengths > 0] / lengths[lengths > 0, None], tol)


def _promax(loadings: np.ndarray, tol: float) -> np.ndarray:
    turn = _varimax(loadings, tol)
    start = loadings @ turn
    target = start * np.abs(start) ** (_PROMAX_POWER - 1)
    return turn @ np.linalg.lstsq(start, target / np.abs(target).max(axis=0), rcond=None)[0]


def _oblimin(loadings: np.ndarray, tol: float) -> np.ndarray:
    """The criterion has local minima, which a start from varimax mostly avoids."""
    start, scaled = _varimax(loadings, tol), loadings / np.abs(loadings).max()

    def criterion(flat: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.linalg.norm(flat.reshape(start.shape), axis=0)
        axes = flat.reshape(start.shape) / lengths
        inverse = np.linalg.inv(axes)
        pattern = scaled @ inverse.T
        others = (pattern**2).sum(axis=1, keepdims=True) - pattern**2
        gradient = -(pattern.T @ (pattern * others) @ inverse).T
        along_sphere = (gradient - axes * (axes * gradient).sum(axis=0)) / lengths
        return (pattern**2 * others).sum() / 4, along_sphere.ravel()

    from scipy.optimize import minimize

    options = {"maxiter": _MOST_STEPS, "ftol": tol, "gtol": 1e-7}
    found = minimize(criterion, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return np.linalg.inv(found.x.reshape(start.shape)).T


#: Each gives the matrix that takes loadings to the pattern, up to the scale of its columns.
METHODS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "oblimin": _oblimin,
    "promax": _promax,
    "varimax": _varimax,
}
