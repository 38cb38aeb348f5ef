"""The leading singular triplets of a matrix that changes a little between calls."""

from dataclasses import dataclass

import numpy as np

#: The subspace has this many vectors beyond the rank. They speed convergence, and estimate the
#: next singular value.
_OVERSAMPLING = 8
#: A full SVD is as quick for a side up to this, or up to three times the subspace's width.
_FULL_SVD_SIDE = 80


@dataclass(frozen=True)
class Triplets:
    """Singular vectors and values, the largest first. The matrix is ``left * values @ right``."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    def product(self, values: np.ndarray) -> np.ndarray:
        """The matrix that has the leading singular vectors, with these singular values."""
        return self.left[:, : len(values)] * values @ self.right[: len(values)]

    def basis(self, rank: int) -> np.ndarray:
        """The right singular vectors from which to start the next subspace iteration."""
        return self.right[: rank + _OVERSAMPLING]


def partial_svd(
    matrix: np.ndarray, basis: np.ndarray, above: float, most: int, *, definite: bool
) -> Triplets:
    """Find the singular triplets above a threshold, up to ``most`` of them, and a few beyond.

    This is one step of subspace iteration from the rows of ``basis``, which is widened until it
    reaches below the threshold. With ``definite`` the matrix is symmetric, and its negative
    eigenvalues are returned as zeros.
    """
    width, side = max(len(basis), _OVERSAMPLING), min(matrix.shape)
    while side > max(3 * width, _FULL_SVD_SIDE):
        new = np.random.default_rng(width).standard_normal((width - len(basis), matrix.shape[1]))
        basis = np.vstack([basis, new])
        if len(new):
            basis = _orthonormal(matrix @ basis.T).T @ matrix
        found = _projected_svd(matrix, _orthonormal(matrix @ basis.T))
        if found.values[-_OVERSAMPLING // 2] <= above or width >= most + _OVERSAMPLING:
            break
        growth = 2 if width > side / 50 else 4  # a narrow subspace is cheap to widen
        basis, width = found.right, min(growth * width, most + _OVERSAMPLING)
    else:
        found = Triplets(*np.linalg.svd(matrix, full_matrices=False))
    if not definite:
        return found
    positive = np.einsum("ik,ki->k", found.left, found.right) > 0
    order = np.argsort(~positive, kind="stable")
    return Triplets(found.right[order].T, (found.values * positive)[order], found.right[order])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span."""
    # A warm start leaves the columns nearly orthogonal, and their Gram matrix is then far quicker.
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if values[0] > 1e-5:
        return columns @ (vectors / np.sqrt(values) / lengths[:, None])
    return np.linalg.qr(columns)[0]


def _projected_svd(matrix: np.ndarray, span: np.ndarray) -> Triplets:
    """The Rayleigh-Ritz step: the SVD of the matrix's projection on the columns of ``span``."""
    projected = span.T @ matrix
    mixture = np.linalg.eigh(projected @ projected.T)[1]
    right = mixture.T @ projected
    values = np.linalg.norm(right, axis=1)
    order = np.argsort(-values, kind="stable")
    return Triplets(
        span @ mixture[:, order], values[order], (right / (values[:, None] + 1e-300))[order]
    )
