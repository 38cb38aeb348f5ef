"""Dense positive definite matrices, and the thread count that suits them."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from latentgraph._jit import kernel

#: Below this size a second BLAS thread costs more to wake than it saves.
_THREADED_SIZE = 700


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def threads_for(size: int) -> AbstractContextManager[object]:
    """Run BLAS on one thread when the matrices are small."""
    if size >= _THREADED_SIZE:
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


def cholesky(matrix: np.ndarray, *, overwrite: bool = False) -> np.ndarray | None:
    """The lower Cholesky factor, or None if the symmetric matrix is not positive definite."""
    # The transpose is the same matrix in the order that LAPACK takes without a copy.
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=overwrite)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def log_det(matrix: np.ndarray, *, overwrite: bool = False) -> float:
    """The log-determinant, or -inf if the matrix is not positive definite."""
    factor = cholesky(matrix, overwrite=overwrite)
    return -np.inf if factor is None else 2 * float(np.log(factor.diagonal()).sum())


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The exactly symmetric inverse of a positive definite matrix."""
    factor = cholesky(matrix)
    if factor is None:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    result = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    mirror_upper(result)
    return result


def less_outer(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``matrix - columns @ columns.T``, exactly symmetric."""
    if not columns.shape[1]:
        return matrix
    result = blas.dsyrk(-1.0, columns, beta=1.0, c=matrix.T, lower=True).T
    mirror_upper(result)
    return result


@kernel
def mirror_upper(matrix: np.ndarray) -> None:
    """Copy the upper triangle onto the lower, in tiles that stay in cache."""
    size, tile = len(matrix), 32
    for top in range(0, size, tile):
        for left in range(0, top + 1, tile):
            for i in range(top, min(top + tile, size)):
                for j in range(left, min(left + tile, i)):
                    matrix[i, j] = matrix[j, i]
