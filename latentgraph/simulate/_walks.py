"""Walk-summable models on a given graph, and the test of walk-summability."""

from collections.abc import Callable
from itertools import combinations
from math import isqrt
from typing import Any

import networkx as nx
import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from latentgraph._utils.checks import check_flag, check_number
from latentgraph.simulate._model import Model, check_factors, checked_range, spread_directions
from latentgraph.simulate._rows import generator

_STAR_SIZE, _CLIQUE_SIZE = 10, 5


def _grid(p: int, seed: int) -> list[tuple[int, int]]:
    """The edges of a nearly square lattice."""
    width = isqrt(p - 1) + 1
    across = [(i - 1, i) for i in range(p) if i % width]
    return across + [(i - width, i) for i in range(width, p)]


def _blocks(p: int, seed: int) -> list[tuple[int, int]]:
    """The edges of disjoint cliques."""
    groups = (range(first, min(first + _CLIQUE_SIZE, p)) for first in range(0, p, _CLIQUE_SIZE))
    return [pair for group in groups for pair in combinations(group, 2)]


#: For each family of graphs, the edges for a number of nodes and a seed.
_FAMILIES: dict[str, Callable[[int, int], Any]] = {
    "chain": lambda p, seed: nx.path_graph(p).edges,
    "grid": _grid,
    "random": lambda p, seed: nx.gnm_random_graph(p, min(3 * p // 2, p * p // 4), seed).edges,
    "hub": lambda p, seed: [(i - i % _STAR_SIZE, i) for i in range(p) if i % _STAR_SIZE],
    "scale_free": lambda p, seed: nx.barabasi_albert_graph(p, 1, seed).edges if p > 1 else [],
    "block": _blocks,
}


def walk_summable(
    graph: str | nx.Graph = "random",
    n_features: int | None = None,
    *,
    spectral_radius: float = 0.9,
    attractive: bool = False,
    weight_range: tuple[float, float] = (0.5, 1.0),
    n_latent: int = 0,
    factor_strength: float = 0.25,
    random_state: Any = None,
) -> Model:
    """Simulate a walk-summable Gaussian model on a given graph, with optional hidden factors.

    Parameters
    ----------
    graph : str or networkx graph, default="random"
        ``"chain"``; ``"grid"``; ``"random"`` (three neighbours on average); ``"hub"`` (stars
        of ten nodes); ``"scale_free"`` (a tree grown by preferential attachment); or
        ``"block"`` (cliques of five). A networkx graph's nodes become the columns, in order.
    n_features : int or None, default=None
        The number of observed variables. It is needed unless ``graph`` is a networkx graph.
    spectral_radius : float, default=0.9
        The spectral radius of the absolute partial correlations, between 0 and 1. A larger one
        gives stronger edges.
    attractive : bool, default=False
        Make every partial correlation positive. Otherwise their signs are random.
    weight_range : (float, float), default=(0.5, 1.0)
        The edges' sizes are uniform in this range before they are scaled to the spectral
        radius. A wider range mixes faint edges with strong ones.
    n_latent : int, default=0
        The number of hidden factors. Each affects every variable.
    factor_strength : float, default=0.25
        About the variance that one factor adds to a variable, relative to the variable's own.
        More exactly, ``sparse @ covariance`` has ``n_latent`` eigenvalues of ``1 +
        factor_strength * p``, and the rest are 1.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the model and its rows.

    Returns
    -------
    Model
        The true model, from which rows can be drawn.

    Examples
    --------
    >>> truth = walk_summable("grid", 9, n_latent=1, random_state=0)
    >>> truth
    <Model: 9 variables, 12 edges, 1 hidden factors>
    >>> truth.sample(100).shape
    (100, 9)
    """
    given = isinstance(graph, nx.Graph)
    if not given and not (isinstance(graph, str) and graph in _FAMILIES):
        names = ", ".join(map(repr, _FAMILIES))
        raise ValueError(f"graph must be one of {names} or a networkx graph, not {graph!r}.")
    if given and n_features not in (None, len(graph)):
        raise ValueError(f"n_features is {n_features}, but the graph has {len(graph)} nodes.")
    p: Any = len(graph) if given else n_features
    check_factors(p, n_latent, factor_strength)
    check_number("spectral_radius", spectral_radius, above=0)
    if spectral_radius >= 1:
        raise ValueError(f"spectral_radius must be below 1, not {spectral_radius!r}.")
    check_flag("attractive", attractive)
    smallest, largest = checked_range("weight_range", weight_range)
    rng = generator(random_state)

    nodes = list(range(p))
    if isinstance(graph, str):
        pairs = _FAMILIES[graph](int(p), int(rng.integers(2**31)))
    else:
        nodes = nodes if set(graph) == set(nodes) else list(graph)
        place = {node: index for index, node in enumerate(nodes)}
        pairs = {tuple(sorted((place[u], place[v]))) for u, v in graph.edges() if u != v}
    rows, columns = np.array(sorted(pairs), dtype=int).reshape(-1, 2).T
    sizes = rng.uniform(smallest, largest, len(rows))
    signs = np.where(attractive, 1.0, rng.choice([-1.0, 1.0], len(rows)))
    sparse = np.zeros((p, p))
    sparse[rows, columns] = sparse[columns, rows] = sizes
    if len(rows):
        sizes *= spectral_radius / _largest_eigenvalue(sparse)
    sparse[rows, columns] = sparse[columns, rows] = -signs * sizes
    np.fill_diagonal(sparse, 1.0)

    loadings = np.empty((p, 0))
    if n_latent:
        couplings = spread_directions(p, n_latent, rng)
        response = np.linalg.solve(sparse, couplings)
        whitening = np.linalg.inv(np.linalg.cholesky(couplings.T @ response)).T
        loadings = np.sqrt(factor_strength * p) * response @ whitening
    return Model(sparse, loadings, nodes, rng)


def walk_radius(precision: Any) -> float:
    """Compute the spectral radius of the matrix of absolute partial correlations.

    Parameters
    ----------
    precision : array of shape (p, p)
        A symmetric matrix with a positive diagonal.

    Returns
    -------
    float
        The radius, which is below 1 for a walk-summable model.

    Examples
    --------
    >>> round(walk_radius([[1, -0.5], [-0.5, 1]]), 6)
    0.5
    """
    precision = np.asarray(precision, dtype=float)
    if precision.ndim != 2 or not 0 < len(precision) == precision.shape[1]:
        raise ValueError(f"precision must be a square matrix, but its shape is {precision.shape}.")
    if not (np.isfinite(precision).all() and (precision.diagonal() > 0).all()):
        raise ValueError("precision must be finite, with a positive diagonal.")
    scale = np.sqrt(precision.diagonal())
    partial = precision / np.outer(scale, scale)
    if not np.allclose(partial, partial.T, atol=1e-6):
        raise ValueError("precision must be symmetric.")
    np.fill_diagonal(partial, 0.0)
    return _largest_eigenvalue(np.abs(partial)) if partial.any() else 0.0


def is_walk_summable(precision: Any) -> bool:
    """Test whether a precision matrix is walk-summable.

    Each covariance is then an absolutely convergent sum over walks in the graph, and the
    matrix stays positive definite whichever signs its edges are given.

    Parameters
    ----------
    precision : array of shape (p, p)
        A symmetric matrix with a positive diagonal.

    Returns
    -------
    bool
        Whether :func:`walk_radius` is below 1.

    References
    ----------
    Malioutov, Johnson and Willsky (2006), "Walk-sums and belief propagation in Gaussian
    graphical models".

    Examples
    --------
    >>> is_walk_summable([[1, 0.6, 0.6], [0.6, 1, 0.6], [0.6, 0.6, 1]])
    False
    """
    return walk_radius(precision) < 1


def _largest_eigenvalue(matrix: np.ndarray) -> float:
    """The Perron root of a symmetric nonnegative matrix, by Lanczos if the matrix is large."""
    p = len(matrix)
    if p <= 500:
        return float(eigh(matrix, eigvals_only=True, driver="ev")[-1])
    return float(eigsh(csr_array(matrix), k=1, which="LA", v0=np.ones(p), ncv=64)[0][0])
