"""Rotating loadings toward simple structure, with the defaults of R's functions.

Varimax (Kaiser, 1958) is ``stats::varimax``, promax (Hendrickson and White, 1964) is
``stats::promax``, and oblimin is ``GPArotation::oblimin``, with the gradient of
Jennrich (2002). statsmodels has these too, but takes seconds for a few hundred variables.
"""

from collections.abc import Callable

import numpy as np

#: The most steps of a rotation, and the relative gain in its criterion at which it stops.
_MAX_STEPS, _TOL = 2000, 1e-12
#: The power of the loadings that gives promax its target, as in R.
_PROMAX_POWER = 4


def orthogonal_loadings(loadings: np.ndarray) -> np.ndarray:
    """Rotate by varimax without normalisation; largest factor first, each mainly positive."""
    # Principal axes first, so that the rotation does not depend on the solver's own basis.
    axes, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    loadings = axes * sizes
    if loadings.shape[1] > 1:
        loadings = loadings @ _plain_varimax(loadings, _TOL)
    loadings = loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
    return loadings * np.where((loadings**3).sum(axis=0) < 0, -1, 1)


def rotate(loadings: np.ndarray, method: str, tol: float = _TOL) -> tuple[np.ndarray, np.ndarray]:
    """Rotate the loadings of independent factors; return the pattern and the factor correlations.

    Each rotated factor takes the place and the sign of the given one that it is most like.
    """
    from scipy.optimize import linear_sum_assignment

    rank = loadings.shape[1]
    if rank < 2:
        return loadings.copy(), np.eye(rank)
    weights = np.linalg.inv(METHODS[method](loadings, tol))  # a row for each new factor
    given, new = linear_sum_assignment(np.abs(weights.T), maximize=True)
    weights = weights[new] * np.where(weights[new, given] < 0, -1, 1)[:, None]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    correlations = np.eye(rank) if method == "varimax" else weights @ weights.T
    np.fill_diagonal(correlations, 1.0)
    return loadings @ np.linalg.inv(weights), correlations


def _plain_varimax(loadings: np.ndarray, tol: float) -> np.ndarray:
    """The varimax rotation matrix. Each step takes the rotation nearest to the gradient."""
    rotation, criterion = np.eye(loadings.shape[1]), 0.0
    for _ in range(_MAX_STEPS):
        rotated = loadings @ rotation
        squares = rotated**2
        left, sizes, right = np.linalg.svd(
            loadings.T @ (rotated * (squares - squares.mean(axis=0)))
        )
        rotation, before, criterion = left @ right, criterion, sizes.sum()
        if criterion <= before * (1 + tol):
            break
    return rotation


def _varimax(loadings: np.ndarray, tol: float) -> np.ndarray:
    """The varimax rotation matrix with Kaiser normalisation, which weighs all variables alike."""
    lengths = np.linalg.norm(loadings, axis=1)
    return _plain_varimax(loadings[lengths > 0] / lengths[lengths > 0, None], tol)


def _promax(loadings: np.ndarray, tol: float) -> np.ndarray:
    """The promax transformation: a least-squares fit to a power of the varimax loadings."""
    rotation = _varimax(loadings, tol)
    start = loadings @ rotation
    target = start * np.abs(start) ** (_PROMAX_POWER - 1)
    return rotation @ np.linalg.lstsq(start, target / np.abs(target).max(axis=0), rcond=None)[0]


def _oblimin(loadings: np.ndarray, tol: float) -> np.ndarray:
    """The direct oblimin (quartimin) transformation. A varimax start avoids most local minima."""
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

    options = {"maxiter": _MAX_STEPS, "ftol": tol, "gtol": 1e-7}
    found = minimize(criterion, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return np.linalg.inv(found.x.reshape(start.shape)).T


#: Each gives the matrix that takes loadings to the pattern, up to the scale of its columns.
METHODS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "oblimin": _oblimin,
    "promax": _promax,
    "varimax": _varimax,
}
