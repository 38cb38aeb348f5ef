"""Simulators for the squared loss: sparse regression, and matrices with independent noise."""

from collections.abc import Iterator
from itertools import repeat
from math import ceil, log
from typing import Any

import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph.simulate._rows import generator


class SparseRegression:
    """The linear model ``y = X @ coef + noise``, with inputs uniform on [-1, 1].

    :func:`sparse_regression` makes one.

    Parameters
    ----------
    coef : ndarray of shape (n_features,)
        The true coefficients.
    noise_variance : float
        The variance of the Gaussian noise in y.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    coef, noise_variance
        The arguments, as they were given.

    Examples
    --------
    >>> X, y = SparseRegression(np.array([1.0, 0.0]), 0, np.random.default_rng(0)).sample(5)
    >>> np.array_equal(y, X[:, 0])
    True
    """

    def __init__(self, coef: np.ndarray, noise_variance: float, rng: np.random.Generator) -> None:
        self.coef, self.noise_variance = coef, noise_variance
        self._inputs, self._noise = rng.spawn(2)

    def sample(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw the next rows.

        Parameters
        ----------
        n : int
            The number of rows.

        Returns
        -------
        X : ndarray of shape (n, n_features)
            The inputs.
        y : ndarray of shape (n,)
            The responses.
        """
        check_number("n", n, at_least=0, whole=True)
        X, used = self._inputs.uniform(-1, 1, (n, len(self.coef))), np.flatnonzero(self.coef)
        noise = np.sqrt(self.noise_variance) * self._noise.standard_normal(n)
        return X, X[:, used] @ self.coef[used] + noise

    def stream(self, chunk_size: int = 1000) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draw the rows that :meth:`sample` would, in chunks and without end.

        Parameters
        ----------
        chunk_size : int, default=1000
            The number of rows in a chunk. It changes only where the sequence of rows is cut.

        Returns
        -------
        iterator of tuple
            The ``(X, y)`` of each chunk.
        """
        check_number("chunk_size", chunk_size, at_least=1, whole=True)
        return map(self.sample, repeat(chunk_size))


class NoisyMatrices:
    """A source of matrices, each of which is ``sparse + low_rank + noise``.

    :func:`noisy_matrices` makes one.

    Parameters
    ----------
    sparse : ndarray of shape (rows, columns)
        The true sparse part.
    low_rank : ndarray of shape (rows, columns)
        The true low-rank part.
    rank : int
        The rank of ``low_rank``.
    noise_variance : float
        The variance of the Gaussian noise in each entry of each matrix.
    rng : numpy.random.Generator
        The source of the noise.

    Attributes
    ----------
    sparse, low_rank, rank, noise_variance
        The arguments, as they were given.

    Examples
    --------
    >>> noisy_matrices((6, 4), random_state=0).sample(3).shape
    (3, 6, 4)
    """

    def __init__(
        self,
        sparse: np.ndarray,
        low_rank: np.ndarray,
        rank: int,
        noise_variance: float,
        rng: np.random.Generator,
    ) -> None:
        self.sparse, self.low_rank, self.rank = sparse, low_rank, rank
        self.noise_variance, self._rng = noise_variance, rng

    def sample(self, n: int) -> np.ndarray:
        """Draw the next matrices.

        Parameters
        ----------
        n : int
            The number of matrices.

        Returns
        -------
        ndarray of shape (n, rows, columns)
            A stack of matrices, each with noise of its own.
        """
        check_number("n", n, at_least=0, whole=True)
        stack = self._rng.normal(0, np.sqrt(self.noise_variance), (n, *self.sparse.shape))
        stack += self.sparse + self.low_rank
        return stack

    def stream(self, chunk_size: int = 1) -> Iterator[np.ndarray]:
        """Draw the matrices that :meth:`sample` would, in stacks and without end.

        Parameters
        ----------
        chunk_size : int, default=1
            The number of matrices in a stack. It changes only where the sequence is cut.

        Returns
        -------
        iterator of ndarray
            Stacks of shape (chunk_size, rows, columns).
        """
        check_number("chunk_size", chunk_size, at_least=1, whole=True)
        return map(self.sample, repeat(chunk_size))


def sparse_regression(
    n_features: int,
    *,
    n_nonzero: int | None = None,
    noise_variance: float = 0.5,
    random_state: Any = None,
) -> SparseRegression:
    """Simulate a linear model that has a few coefficients of 1 or -1, and the rest 0.

    Parameters
    ----------
    n_features : int
        The number of inputs, which are independent and uniform on [-1, 1].
    n_nonzero : int or None, default=None
        The number of nonzero coefficients. None means ``ceil(log(n_features))``.
    noise_variance : float, default=0.5
        The variance of the Gaussian noise in y. With more, the coefficients need more rows.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the model and its rows.

    Returns
    -------
    SparseRegression
        The true model, from which rows can be drawn.

    Examples
    --------
    >>> int(np.count_nonzero(sparse_regression(100, n_nonzero=3).coef))
    3
    """
    check_number("n_features", n_features, at_least=1, whole=True)
    check_number("n_nonzero", n_nonzero, at_least=0, at_most=n_features, whole=True, also=(None,))
    check_number("noise_variance", noise_variance, at_least=0)
    rng = generator(random_state)
    count = max(ceil(log(n_features)), 1) if n_nonzero is None else n_nonzero
    return SparseRegression(_spikes(n_features, count, rng), noise_variance, rng)


def noisy_matrices(
    shape: int | tuple[int, int],
    *,
    rank: int | None = None,
    n_spikes: int | None = None,
    noise_variance: float = 0.01,
    random_state: Any = None,
) -> NoisyMatrices:
    """Simulate noisy observations of a sparse matrix plus a low-rank one.

    The sparse part has entries (spikes) of 1 or -1, and the low-rank part singular values of
    1.

    Parameters
    ----------
    shape : int or (int, int)
        The shape of the matrices. One number gives square ones.
    rank : int or None, default=None
        The rank of the low-rank part. None means a twentieth of the shorter side.
    n_spikes : int or None, default=None
        The number of nonzero entries in the sparse part. None means a quarter of the shorter
        side.
    noise_variance : float, default=0.01
        The variance of the Gaussian noise in each entry of each matrix. With more, the two
        parts need more matrices.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the model and its matrices.

    Returns
    -------
    NoisyMatrices
        The true model, from which matrices can be drawn.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(noisy_matrices(20, rank=2).low_rank))
    2
    """
    rows, columns = shape if isinstance(shape, tuple | list) else (shape, shape)
    for side in (rows, columns):
        check_number("shape", side, at_least=1, whole=True)
    shorter = min(rows, columns)
    rank = ceil(shorter / 20) if rank is None else rank
    n_spikes = ceil(shorter / 4) if n_spikes is None else n_spikes
    check_number("rank", rank, at_least=0, at_most=shorter, whole=True)
    check_number("n_spikes", n_spikes, at_least=0, at_most=rows * columns, whole=True)
    check_number("noise_variance", noise_variance, at_least=0)
    rng = generator(random_state)
    left, right = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in (rows, columns))
    sparse = _spikes(rows * columns, n_spikes, rng).reshape(rows, columns)
    return NoisyMatrices(sparse, left @ right.T, rank, noise_variance, rng)


def _spikes(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """A vector of zeros, but for ``count`` random entries of 1 or -1."""
    values = np.zeros(size)
    values[rng.choice(size, count, replace=False)] = rng.choice([-1.0, 1.0], count)
    return values
