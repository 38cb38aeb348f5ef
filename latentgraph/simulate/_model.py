"""The base class of the simulated graphical models, and the helpers that they share."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import networkx as nx
import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import safe_threads
from latentgraph.simulate._rows import Rows, generator


class Model:
    """A distribution with mean zero whose precision matrix is ``sparse - low_rank``.

    :func:`walk_summable`, :func:`bayesian_network` and :func:`inventory` make one.

    Parameters
    ----------
    sparse : ndarray of shape (p, p)
        The precision matrix of the variables given the hidden factors.
    loadings : ndarray of shape (p, rank)
        The covariance of each variable with each factor. The factors are independent, with
        variance 1.
    nodes : sequence
        The names of the variables.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    precision, covariance : ndarray of shape (p, p)
        The precision and the covariance matrix of the observed variables.
    sparse, loadings : ndarray
        The arguments, as they were given.
    low_rank : ndarray of shape (p, p)
        The part of the precision that is due to the factors. It is positive semidefinite.
    rank : int
        The number of hidden factors.
    graph : networkx.Graph
        The support of ``sparse``. Its edges carry ``partial_correlation``, ``weight`` and
        ``precision``, as those of a fitted model do.

    Examples
    --------
    >>> Model(np.eye(3), np.ones((3, 1)), 'abc', np.random.default_rng(0)).covariance[0].tolist()
    [2.0, 1.0, 1.0]
    """

    def __init__(
        self,
        sparse: np.ndarray,
        loadings: np.ndarray,
        nodes: Sequence[Hashable],
        rng: np.random.Generator,
    ) -> None:
        self.sparse, self.loadings, self.rank = sparse, loadings, loadings.shape[1]
        self.variables_, self._rows = nodes, Rows(self._draw, rng)

    def __repr__(self) -> str:
        size = f"{len(self.sparse)} variables, {self.graph.number_of_edges()} edges"
        return f"<{type(self).__name__}: {size}, {self.rank} hidden factors>"

    @cached_property
    def low_rank(self) -> np.ndarray:
        """The part of the precision that is due to the factors, by the Woodbury identity."""
        coupling = self.sparse @ self.loadings
        return _symmetric(
            coupling @ np.linalg.solve(np.eye(self.rank) + self.loadings.T @ coupling, coupling.T)
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """The precision matrix of the observed variables."""
        return self.sparse - self.low_rank

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the observed variables."""
        unique = cho_solve((self._cholesky, True), np.eye(len(self.sparse)))
        return _symmetric(unique + self.loadings @ self.loadings.T)

    @cached_property
    def graph(self) -> nx.Graph:
        """The conditional independence graph given the factors."""
        graph, scale = nx.empty_graph(self.variables_), np.sqrt(self.sparse.diagonal())
        for i, j in np.argwhere(np.triu(self.sparse != 0, 1)).tolist():
            entry = float(self.sparse[i, j])
            partial = float(-entry / (scale[i] * scale[j]))
            ends = self.variables_[i], self.variables_[j]
            graph.add_edge(*ends, partial_correlation=partial, weight=abs(partial), precision=entry)
        return graph

    def sample(self, n: int, *, random_state: Any = None) -> np.ndarray:
        """Draw rows from the model.

        Parameters
        ----------
        n : int
            The number of rows.
        random_state : int, numpy generator or None, default=None
            With None, each call continues the sequence of rows that the model's own seed fixes. A
            seed starts another sequence, and leaves that one where it was.

        Returns
        -------
        ndarray of shape (n, p)
            Independent rows.
        """
        check_number("n", n, at_least=0, whole=True)
        return self._row_sequence(random_state).take(n)

    def stream(self, chunk_size: int = 1000, *, random_state: Any = None) -> Iterator[np.ndarray]:
        """Draw the rows that :meth:`sample` would, in chunks and without end.

        Parameters
        ----------
        chunk_size : int, default=1000
            The number of rows in a chunk. It changes only where the sequence of rows is cut.
        random_state : int, numpy generator or None, default=None
            With None, each call continues the sequence of rows that the model's own seed fixes. A
            seed starts another sequence, and leaves that one where it was.

        Returns
        -------
        iterator of ndarray
            Chunks of shape (chunk_size, p).
        """
        check_number("chunk_size", chunk_size, at_least=1, whole=True)
        return map(self._row_sequence(random_state).take, repeat(chunk_size))

    def _row_sequence(self, random_state: Any) -> Rows:
        """The model's own sequence of rows, or a new one if a seed is given."""
        if random_state is None:
            return self._rows
        # Spawned, so that reusing the model's seed does not reuse the numbers that made it.
        return Rows(self._draw, generator(random_state).spawn(1)[0])

    @cached_property
    def _cholesky(self) -> np.ndarray:
        with safe_threads(len(self.sparse)):
            return cholesky(self.sparse, lower=True)

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw ``count`` independent rows. Subclasses override this to change the distribution."""
        noise = rng.standard_normal((count, len(self.sparse))).T
        unique = solve_triangular(self._cholesky, noise, "T", lower=True, check_finite=False).T
        return unique + rng.standard_normal((count, self.rank)) @ self.loadings.T


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def check_factors(n_features: int, n_latent: int, factor_strength: float) -> None:
    """Check the arguments that describe the hidden factors."""
    check_number("n_features", n_features, at_least=1, whole=True)
    check_number("n_latent", n_latent, at_least=0, at_most=n_features - 1, whole=True)
    check_number("factor_strength", factor_strength, above=0)


def spread_directions(n_features: int, n_latent: int, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal columns whose entries are of similar size, so no factor resembles an edge."""
    shape = n_features, n_latent
    return np.linalg.qr(rng.choice([-1.0, 1.0], shape) * rng.uniform(0.5, 1.5, shape))[0]


def checked_range(name: str, given: Any) -> tuple[float, float]:
    """Return the argument as a pair (smallest, largest) of positive numbers, or raise."""
    if np.shape(given) != (2,):
        raise ValueError(f"{name} must be a pair (smallest, largest), not {given!r}.")
    check_number(f"{name}[0]", given[0], above=0)
    check_number(f"{name}[1]", given[1], at_least=given[0])
    return given[0], given[1]
