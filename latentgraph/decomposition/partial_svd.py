"""The leading singular triplets of a matrix that changes a little between calls."""

from dataclasses import dataclass

import numpy as np

#: Vectors followed beyond those in use. They speed convergence, and show what comes next.
_SPARE = 8


@dataclass(frozen=True)
class Triplets:
    """``left * values @ right``, largest first."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    def product(self, values: np.ndarray) -> np.ndarray:
        """The matrix with the first few triplets, under other singular values."""
        return self.left[:, : len(values)] * values @ self.right[: len(values)]

    def basis(self, rank: int) -> np.ndarray:
        """The start for the next call."""
        return self.right[: rank + _SPARE]


def leading(
    matrix: np.ndarray, basis: np.ndarray, above: float, most: int, *, definite: bool
) -> Triplets:
    """All triplets above a threshold, up to ``most``, and some more.

    Subspace iteration from the rows of ``basis``, which is widened as needed. With ``definite``
    the matrix is symmetric, and only its positive eigenvalues count.
    """
    width, side = max(len(basis), _SPARE), min(matrix.shape)
    while side > max(3 * width, 80):
        new = np.random.default_rng(width).standard_normal((width - len(basis), matrix.shape[1]))
        basis = np.vstack([basis, new])
        if len(new):
            basis = _orthonormal(matrix @ basis.T).T @ matrix
        found = _within(matrix, _orthonormal(matrix @ basis.T))
        if found.values[-_SPARE // 2] <= above or width >= most + _SPARE:
            break
        basis, width = (
            found.right,
            min(2 * width if width > side / 50 else 4 * width, most + _SPARE),
        )
    else:
        found = Triplets(*np.linalg.svd(matrix, full_matrices=False))
    if not definite:
        return found
    positive = np.einsum("ik,ki->k", found.left, found.right) > 0
    order = np.argsort(~positive, kind="stable")
    return Triplets(found.right[order].T, (found.values * positive)[order], found.right[order])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    # A warm start leaves the columns nearly orthogonal, and their Gram matrix is then far quicker.
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if values[0] > 1e-5:
        return columns @ (vectors / np.sqrt(values) / lengths[:, None])
    return np.linalg.qr(columns)[0]


def _within(matrix: np.ndarray, span: np.ndarray) -> Triplets:
    """The best approximation whose columns lie in ``span``. It keeps all of the projection."""
    projected = span.T @ matrix
    mixture = np.linalg.eigh(projected @ projected.T)[1]
    right = mixture.T @ projected
    values = np.linalg.norm(right, axis=1)
    order = np.argsort(-values, kind="stable")
    return Triplets(
        span @ mixture[:, order], values[order], (right / (values[:, None] + 1e-300))[order]
    )
