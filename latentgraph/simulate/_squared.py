"""The paper's two experiments: sparse regression, and matrices with independent noise."""

from collections.abc import Iterator
from itertools import repeat
from math import ceil, log
from typing import Any

import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph.simulate._rows import generator


class SparseRegression:
    """``y = X @ coef + noise``. Made by :func:`sparse_regression`.

    Attributes
    ----------
    coef : ndarray of shape (n_features,)
    noise_variance : float
    """

    def __init__(self, coef: np.ndarray, noise_variance: float, rng: np.random.Generator) -> None:
        self.coef, self.noise_variance = coef, noise_variance
        self._inputs, self._noise = rng.spawn(2)

    def sample(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The next ``n`` rows, as ``(X, y)``."""
        check_number("n", n, at_least=0, whole=True)
        X, used = self._inputs.uniform(-1, 1, (n, len(self.coef))), np.flatnonzero(self.coef)
        noise = np.sqrt(self.noise_variance) * self._noise.standard_normal(n)
        return X, X[:, used] @ self.coef[used] + noise

    def stream(self, chunk_size: int = 1000) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows that :meth:`sample` would give, in chunks and without end."""
        check_number("chunk_size", chunk_size, at_least=1, whole=True)
        return map(self.sample, repeat(chunk_size))


class NoisyMatrices:
    """Each observation is ``sparse + low_rank + noise``. Made by :func:`noisy_matrices`.

    Attributes
    ----------
    sparse, low_rank : ndarray
    rank : int
    noise_variance : float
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
        """The next ``n`` matrices, as a stack of shape (n, rows, columns)."""
        check_number("n", n, at_least=0, whole=True)
        stack = self._rng.normal(0, np.sqrt(self.noise_variance), (n, *self.sparse.shape))
        stack += self.sparse + self.low_rank
        return stack

    def stream(self, chunk_size: int = 1) -> Iterator[np.ndarray]:
        """The matrices that :meth:`sample` would give, in stacks and without end."""
        check_number("chunk_size", chunk_size, at_least=1, whole=True)
        return map(self.sample, repeat(chunk_size))


def sparse_regression(
    n_features: int,
    *,
    n_nonzero: int | None = None,
    noise_variance: float = 0.5,
    random_state: Any = None,
) -> SparseRegression:
    """A linear model with inputs uniform on [-1, 1], a few coefficients of 1 or -1, and noise.

    Parameters
    ----------
    n_features : int
    n_nonzero : int, optional
        By default ``ceil(log(n_features))``.
    noise_variance : float
        Of the Gaussian noise in y.
    random_state : int or numpy generator, optional
        Fixes both the model and its rows.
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
    """The independent noise model: spikes of 1 or -1, plus a matrix with singular values of 1.

    Parameters
    ----------
    shape : int or (int, int)
        One number gives square matrices.
    rank, n_spikes : int, optional
        By default a twentieth and a quarter of the shorter side.
    noise_variance : float
        Of the Gaussian noise in each entry of each matrix.
    random_state : int or numpy generator, optional
        Fixes both the model and its matrices.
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
    values = np.zeros(size)
    values[rng.choice(size, count, replace=False)] = rng.choice([-1.0, 1.0], count)
    return values
