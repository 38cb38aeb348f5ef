"""Dense positive definite matrices, and the number of BLAS threads that suits them.

The OpenBLAS in NumPy's and SciPy's wheels has one thread count for the whole process, and no way
to set it for a single thread. So a limit that merely saves time is set only where the program has
no other thread to feel it, and every limit is lifted before the call that set it returns.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from latentgraph._utils.jit import kernel

#: Below this matrix size a second BLAS thread costs more to wake than it saves.
THREADED_SIZE = 700
#: From this matrix size, it pays to avoid cubic work and spare copies, even with extra code.
WIDE_SIZE = 2000
#: The names of the threads that this package starts begin with this prefix.
THREAD_PREFIX = "latentgraph"
#: In a symmetric product, and so in a Cholesky factorisation, OpenBLAS (0.3.31) packs one thread's
#: ``size / sqrt(threads)`` columns into a fixed buffer, and crashes if they overrun it. The
#: buffer holds about 11,000 with AVX-512; this leaves room for processors with deeper panels.
_COLUMNS_PER_THREAD = 7500
#: A smaller Cholesky pivot of a correlation matrix is rounding error: its square is 45 epsilons.
_SINGULAR_PIVOT = 1e-7


@cache
def _blas_libraries() -> ThreadpoolController:
    """The BLAS libraries that are loaded. The search for them is slow, and so is made once."""
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    """The number of threads that BLAS may use now: the least over its libraries."""
    return min((pool.num_threads for pool in _blas_libraries().lib_controllers), default=1)


class _OneBlasThread:
    """A limit of one BLAS thread, which several Python threads may hold at once.

    Only the first holder knows the original counts, and threadpoolctl (3.8) lets no other thread
    restore them. So the first holder waits for the others before it leaves.
    """

    def __init__(self) -> None:
        self._released = threading.Condition()
        self._holders: set[int] = set()
        self._threads_before = 1

    @property
    def available_threads(self) -> int:
        """The number of threads that BLAS has without this limit."""
        return self._threads_before if self._holders else _blas_threads()

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Limit BLAS to one thread within the context, whose value is the number that it had."""
        me, limit = threading.get_ident(), ExitStack()
        if me in self._holders:
            yield self._threads_before
            return
        with self._released:
            first, self._threads_before = not self._holders, self.available_threads
            limit.enter_context(_blas_libraries().limit(limits=1))
            self._holders.add(me)
        try:
            yield self._threads_before
        finally:
            with self._released, limit:
                try:
                    self._released.wait_for(lambda: not first or self._holders == {me})
                finally:
                    self._holders.remove(me)
                    self._released.notify_all()


_ONE_THREAD = _OneBlasThread()


def threads_for(size: int) -> AbstractContextManager[int]:
    """Run BLAS on one thread if matrices of this size are faster so, or could crash it on more.

    Small matrices get the limit only if the program has no other thread of its own. Daemon threads
    do not count, since notebooks, debuggers and progress bars keep some for their housekeeping.
    The context's value is the number of threads that the caller may use for parallel work.
    """
    if size >= THREADED_SIZE:
        return safe_threads(size)
    me = threading.current_thread()
    alone = all(
        thread is me or thread.daemon or thread.name.startswith(THREAD_PREFIX)
        for thread in threading.enumerate()
    )
    return _ONE_THREAD.hold() if alone else nullcontext(_ONE_THREAD.available_threads)


def overruns_threads(size: int) -> bool:
    """Whether a symmetric product of this size could crash BLAS if it ran on several threads."""
    needed = (size / _COLUMNS_PER_THREAD) ** 2
    return needed > 2 and needed > _blas_threads()


def safe_threads(size: int) -> AbstractContextManager[int]:
    """Run BLAS on one thread if more could crash it, whatever other threads the program has."""
    return _crash_guard(size) if overruns_threads(size) else nullcontext(1)


@contextmanager
def _crash_guard(size: int) -> Iterator[int]:
    """Limit BLAS to one thread, or raise a RuntimeError if that has no effect."""
    with _ONE_THREAD.hold() as threads:
        if _blas_threads() > 1:  # threadpoolctl (3.8) obeys only the thread that set a limit first
            raise RuntimeError(
                f"A matrix of {size:,} columns could crash BLAS on several threads, and another "
                "thread has fixed their number with threadpoolctl. Set that limit to 1, or fit "
                "in that thread."
            )
        yield threads


def cholesky(matrix: np.ndarray, *, overwrite: bool = False) -> np.ndarray | None:
    """The lower Cholesky factor, or None if the symmetric matrix is not positive definite."""
    # The transpose is the same matrix in the order that LAPACK takes without a copy.
    with safe_threads(len(matrix)):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=overwrite)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def is_singular(correlation: np.ndarray) -> bool:
    """Whether some column is a linear combination of the others, to within rounding."""
    factor = cholesky(correlation)
    return factor is None or factor.diagonal().min() < _SINGULAR_PIVOT


def log_det(matrix: np.ndarray, *, overwrite: bool = False) -> float:
    """The log-determinant, or -inf if the matrix is not positive definite."""
    factor = cholesky(matrix, overwrite=overwrite)
    return -np.inf if factor is None else 2 * float(np.log(factor.diagonal()).sum())


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The exactly symmetric inverse of a positive definite matrix."""
    factor = cholesky(matrix)
    if factor is None:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    with safe_threads(len(matrix)):
        result = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    mirror_upper(result)
    return result


def subtract_outer(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The low-rank downdate ``matrix - columns @ columns.T``, exactly symmetric."""
    if not columns.shape[1]:
        return matrix
    with safe_threads(len(matrix)):
        result = blas.dsyrk(-1.0, columns, beta=1.0, c=matrix.T, lower=True).T
    mirror_upper(result)
    return result


@kernel
def mirror_upper(matrix: np.ndarray) -> None:
    """Copy the upper triangle onto the lower, in tiles that stay in cache."""
    size, tile = len(matrix), 32  # two such tiles take 16 kB
    for top in range(0, size, tile):
        for left in range(0, top + 1, tile):
            for i in range(top, min(top + tile, size)):
                for j in range(left, min(left + tile, i)):
                    matrix[i, j] = matrix[j, i]
