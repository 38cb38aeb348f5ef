"""The best low-rank part for a given sparse part, which has a closed form.

With ``sparse = R R'``, take the eigenpairs (g, V) of ``R' (emp_cov - diag(mu)) R`` with g > 1.
The low-rank part is ``U U'`` with ``U = R V sqrt(1 - 1/g)``, the loadings are
``F = inv(R') V sqrt(g - 1)``, and the objective falls by ``sum(g - 1 - log g)``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh, qr
from scipy.sparse import csr_array

from latentgraph._utils.linalg import cholesky
from latentgraph.solvers.elimination import compressed, is_wide_and_sparse, sparse_log_det

#: The trace penalty of a fixed rank, as a share of each variance. Without any, a factor can copy
#: a column, or two equal ones, and the likelihood has no maximum.
RANK_MU = 1e-4
#: Eigenvectors followed beyond those in use, to notice a factor that is about to enter.
_SPARE = 4
#: The number of blocks in a Krylov space, from a warm and from a random start.
_WARM_DEPTH, _COLD_DEPTH = 3, 6
#: With fewer columns, a full eigendecomposition is faster than Lanczos steps.
_LANCZOS_SIZE = 64


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenpairs (g, V) for one sparse part, largest first, and their factors."""

    sparse: np.ndarray
    values: np.ndarray
    #: ``inv(R') V``, with some columns beyond those in use.
    vectors: np.ndarray
    log_det: float

    @property
    def loadings(self) -> np.ndarray:
        """``F``, with ``covariance = inv(sparse) + F @ F.T``."""
        return self.vectors[:, : len(self.values)] * np.sqrt(self.values - 1)

    @property
    def factors(self) -> np.ndarray:
        """``U``, with ``precision = sparse - U @ U.T``."""
        return self.sparse @ (self.loadings / np.sqrt(self.values))

    @property
    def gain(self) -> float:
        """How far these factors lower the objective."""
        return float((self.values - 1 - np.log(self.values)).sum())


def best_factors(
    emp_cov: np.ndarray,
    sparse: np.ndarray,
    *,
    rank: int | None = None,
    mu: np.ndarray | None = None,
) -> np.ndarray:
    """The best ``U`` for a definite sparse part: at most ``rank`` columns, or as ``mu`` decides."""
    mu = RANK_MU * emp_cov.diagonal() if mu is None else mu
    found = spectrum(emp_cov - np.diag(mu), sparse, rank, exact=True)
    if found is None:
        raise np.linalg.LinAlgError("the sparse part is not positive definite")
    return found.factors


def loadings_of(factors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The loadings ``F`` with ``covariance = inv(sparse) + F @ F.T``."""
    projected = covariance @ factors
    root = np.linalg.cholesky(np.eye(factors.shape[1]) + factors.T @ projected)
    return np.linalg.solve(root, projected.T).T


def factors_of(sparse: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The ``U`` with ``sparse - U @ U.T = inv(inv(sparse) + loadings @ loadings.T)``."""
    return loadings_of(loadings, sparse)  # the same identity, with the two inverses swapped


def spectrum(
    shifted_cov: np.ndarray,
    sparse: np.ndarray,
    rank: int | None,
    guess: np.ndarray | None = None,
    *,
    exact: bool = False,
) -> Spectrum | None:
    """The eigenpairs above 1, at most ``rank``; None if ``sparse`` is not positive definite.

    ``shifted_cov`` is ``emp_cov - diag(mu)``. Unless ``exact``, a large problem takes only a few
    Lanczos steps from ``guess``, the vectors of a similar sparse part. The factors are then not
    quite the best, but they are valid and ``gain`` is theirs.
    """
    p = len(sparse)
    if rank is not None and not exact and is_wide_and_sparse(sparse):
        width = max(rank + _SPARE, 0 if guess is None else guess.shape[1])
        if 2 * width * _COLD_DEPTH <= p:  # or the Krylov space could run out of directions
            return _wide_spectrum(shifted_cov, sparse, rank, guess)
    root = cholesky(sparse)
    if root is None:
        return None
    width = (rank or 2 * _SPARE) + _SPARE
    if guess is not None:
        width = max(guess.shape[1], (rank or 0) + _SPARE)

    def whitened(block: np.ndarray) -> np.ndarray:
        block = blas.dgemm(1.0, shifted_cov.T, blas.dtrmm(1.0, root, block, lower=True))
        return blas.dtrmm(1.0, root, block, lower=True, trans_a=True, overwrite_b=True)

    while True:
        depth = _WARM_DEPTH if guess is not None and guess.shape[1] == width else _COLD_DEPTH
        if exact or p < _LANCZOS_SIZE or 2 * width * depth > p:
            values, vectors = _dense_eigenpairs(shifted_cov, root, rank)
            break
        start = np.random.default_rng(0).standard_normal((p, width))
        if guess is not None:
            start[:, : guess.shape[1]] = blas.dtrmm(1.0, root, guess, lower=True, trans_a=True)
        values, vectors = _block_lanczos(whitened, start, depth)
        if rank is not None or values[width - 1] <= 1:
            break
        width *= 2
    used = min(int(np.count_nonzero(values > 1)), p if rank is None else rank)
    kept = (used if rank is None else rank) + _SPARE
    vectors = blas.dtrsm(1.0, root, vectors[:, :kept], lower=True, trans_a=True)
    return Spectrum(sparse, values[:used], vectors, 2 * float(np.log(root.diagonal()).sum()))


def _wide_spectrum(
    shifted_cov: np.ndarray, sparse: np.ndarray, rank: int, guess: np.ndarray | None
) -> Spectrum | None:
    """``spectrum`` without a dense Cholesky factor, by working in the inner product ``sparse``."""
    matrix, (p, width) = compressed(sparse), (len(sparse), rank + _SPARE)
    if (log_det := sparse_log_det(matrix)) == -np.inf:
        return None
    known = np.empty((p, 0)) if guess is None else guess
    fresh = np.random.default_rng(0).standard_normal((p, max(width - known.shape[1], 0)))
    values, vectors = _block_lanczos(
        lambda block: blas.dgemm(1.0, shifted_cov.T, matrix @ block),
        np.hstack([known, fresh]),
        _COLD_DEPTH if fresh.size else _WARM_DEPTH,
        matrix,
    )
    return Spectrum(sparse, values[:rank][values[:rank] > 1], vectors[:, :width], log_det)


def _dense_eigenpairs(
    shifted_cov: np.ndarray, root: np.ndarray, rank: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of ``root.T @ shifted_cov @ root`` from LAPACK, largest first."""
    p = len(root)
    half = blas.dtrmm(1.0, root, shifted_cov.T, lower=True, trans_a=True)
    whole = blas.dtrmm(1.0, root, half, side=1, lower=True, overwrite_b=True)
    subset = None if rank is None or 8 * (rank + _SPARE) > p else (p - rank - _SPARE, p - 1)
    driver = "evd" if subset is None else "evr"
    values, vectors = eigh(whole, subset_by_index=subset, driver=driver, check_finite=False)
    return values[::-1], vectors[:, ::-1]


def _block_lanczos(
    operator: Callable[[np.ndarray], np.ndarray],
    block: np.ndarray,
    depth: int,
    metric: csr_array | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values, largest first, and Ritz vectors from ``depth`` blocks of a Krylov space.

    ``operator`` must be symmetric in the inner product ``metric``, which by default is Euclidean.
    Unlike subspace iteration, block Lanczos is not drawn to large negative eigenvalues.
    """

    def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return blas.dgemm(1.0, left, right if metric is None else metric @ right, trans_a=True)

    p, width = block.shape
    basis, images = np.empty((2, width * depth, p)).transpose(0, 2, 1)
    for start in range(0, width * depth, width):
        known = basis[:, :start]
        # Orthogonalise twice, since near convergence one pass leaves little but rounding error.
        for _ in range(2 if start else 1):
            if start:
                block = block - blas.dgemm(1.0, known, inner(known, block))
            block = qr(block, mode="economic", check_finite=False)[0]
        if metric is not None:
            block = blas.dtrsm(1.0, np.linalg.cholesky(inner(block, block)).T, block, side=1)
        basis[:, start : start + width] = block
        images[:, start : start + width] = block = operator(block)
    values, weights = eigh(inner(basis, images), driver="evd", check_finite=False)
    return values[::-1], blas.dgemm(1.0, basis, weights[:, ::-1])
