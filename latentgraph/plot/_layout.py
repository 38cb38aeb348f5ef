"""The positions of the nodes: each connected component is laid out, and then they are packed."""

from collections.abc import Hashable, Mapping
from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from latentgraph._utils.notices import listing
from latentgraph.plot._disc_layout import disc_layout
from latentgraph.plot._force_layout import force_layout
from latentgraph.plot._network_arrays import Network, as_network, union_of, with_lagged_edges

#: The space between components, in the units of ``force_layout``.
_GAP = 1.1
#: Nodes are grouped by factor only while ``_weight_between_factors`` is below this. Above it the
#: edges between the discs would be a tangle, so the edges decide the layout instead.
_MAX_WEIGHT_BETWEEN_FACTORS = 0.035
#: Discs suit a component of this many nodes or more, if its mean degree is above the second number
#: and its mean degree within clusters above the third. A grid stays below both.
_FEWEST_FOR_DISCS, _DENSE_DEGREE, _DENSE_DEGREE_WITHIN = 15, 4, 2.5
#: Isolated nodes stand this far apart in a grid. Up to this many, with no others, form a ring.
_GRID_STEP, _MAX_IN_RING = 0.85, 16


def layout(graph: Any, *others: Any, random_state: int = 0) -> dict[Hashable, tuple[float, float]]:
    """Compute positions for the nodes, to pass as ``layout=`` here or as ``pos=`` to networkx.

    The variables of one factor, or of one dense community, form a disc. Strong edges pull
    harder, small components go under the large ones, and isolated nodes go in rows at the
    bottom. The same graph always gets the same layout.

    Parameters
    ----------
    graph : networkx.Graph or fitted model
        The graph to lay out.
    *others : networkx.Graph or fitted model
        Further graphs, which the layout is to suit as well.
    random_state : int, default=0
        Another seed gives another arrangement.

    Returns
    -------
    dict
        The ``(x, y)`` of each node, between -1 and 1.

    Examples
    --------
    >>> import networkx as nx
    >>> sorted(layout(nx.path_graph(3)))
    [0, 1, 2]
    """
    networks = [as_network(with_lagged_edges(each)) for each in (graph, *others)]
    network = union_of(networks) if others else networks[0]
    points = positions(network, None, random_state)
    return {node: (x, y) for node, (x, y) in zip(network.nodes, points.tolist(), strict=True)}


def positions(network: Network, given: Mapping | None, random_state: int = 0) -> np.ndarray:
    """One point for each node: from the user's layout, or else computed."""
    if given is not None:
        return _given_positions(network, given)
    rng = np.random.default_rng(random_state)
    by_factor = network.by_factor and _weight_between_factors(network) < _MAX_WEIGHT_BETWEEN_FACTORS
    network = network if by_factor else network.with_main_loadings()
    cluster = network.clusters if by_factor else network.communities
    springs = _springs(network, cluster)
    component = connected_components(springs)[1]
    if by_factor:
        component = np.where(cluster >= 0, 0, component + 1)
    sizes = np.bincount(component)
    members = [np.flatnonzero(component == k) for k in np.argsort(-sizes, kind="stable")]
    members = [nodes for nodes in members if len(nodes) > 1]
    isolated = np.flatnonzero(sizes[component] == 1)
    blocks = []
    for nodes in members:
        own, parts = springs[nodes][:, nodes], cluster[nodes]
        if (by_factor and parts[0] >= 0) or _has_dense_clusters(own, parts):
            apart = np.where(parts >= 0, parts, -1 - nodes)
            blocks.append(disc_layout(own, apart, network.hidden[nodes], rng))
        else:
            blocks.append(force_layout(own, rng))
    points = np.zeros((len(component), 2))
    if blocks:
        points[np.concatenate(members)] = _pack_components(blocks)
    if len(isolated):
        name_length = np.quantile([len(str(network.nodes[i])) for i in isolated], 0.9)
        points[isolated] = _grid_below(len(isolated), name_length, np.delete(points, isolated, 0))
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    return points / (np.abs(points).max() or 1.0)


def _weight_between_factors(network: Network) -> float:
    """The sum of the squared edges between variables of different factors, per variable."""
    edges = network.without_loadings()
    first, second = network.factor[edges.ends].T
    return float((edges.values[first != second] ** 2).sum() / (~network.hidden).sum())


def _has_dense_clusters(springs: csr_array, cluster: np.ndarray) -> bool:
    """Whether discs suit this component: it has three or more clusters, and they are dense.

    A force-directed layout shows a small graph, a tree or a grid well, but merges dense clusters.
    """
    first, second = springs.nonzero()
    n, within = len(cluster), np.count_nonzero(cluster[first] == cluster[second])
    several = n >= _FEWEST_FOR_DISCS and len(set(cluster.tolist()) - {-1}) > 2
    return bool(several and len(first) > _DENSE_DEGREE * n and within > _DENSE_DEGREE_WITHIN * n)


def _springs(network: Network, cluster: np.ndarray) -> csr_array:
    """The stiffness of each edge: higher for strong edges, and for those within a cluster.

    The total depends only on the number of nodes, so a dense graph does not collapse.
    """
    weights = np.abs(network.values)
    is_loading = network.is_loading
    # Loadings pull about a third as hard as edges. Even the weakest edge keeps a tenth of the pull.
    for kind, share, floor in ((~is_loading, 1.0, 0.1), (is_loading, 0.35, 0.0)):
        if kind.any():
            relative = weights[kind] / np.quantile(weights[kind], 0.9)
            weights[kind] = share * np.clip(relative, floor, 1)
    between_clusters = (cluster[network.ends[:, 0]] != cluster[network.ends[:, 1]]) & ~is_loading
    # The larger the graph, the more its picture depends on communities standing apart.
    weights[between_clusters] *= min(0.5, 4 / np.sqrt(len(network.nodes)))
    springs = network.adjacency(weights)
    joined = np.count_nonzero(network.strength)
    # The repulsion grows faster than the number of nodes, so the total stiffness must too.
    return springs * (2.0 * joined**1.3 / springs.sum()) if joined else springs


def _pack_components(blocks: list[np.ndarray]) -> np.ndarray:
    """Put the components' points in centred rows (shelf packing), of the most compact width."""
    sizes = np.array([np.ptp(block, axis=0) + _GAP for block in blocks])
    narrowest = max(sizes[:, 0].max(), 0.8 * np.sqrt(sizes.prod(axis=1).sum()))
    trials = []
    for width in narrowest * np.linspace(1.001, 2, 12):
        shelves: list[list[int]] = [[]]
        for k, size in enumerate(sizes):
            taken = sizes[shelves[-1]]
            # A block starts a new shelf if it does not fit, or is under a third as tall.
            if taken[:, 0].sum() + size[0] > width or taken[:, 1].max(initial=0) > 3 * size[1] + 3:
                shelves.append([])
            shelves[-1].append(k)
        centers, depth = np.empty_like(sizes), 0.0
        for shelf in shelves:
            widths, height = sizes[shelf, 0], sizes[shelf, 1].max()
            centers[shelf, 0] = widths.cumsum() - widths / 2 - widths.sum() / 2
            centers[shelf, 1] = -depth - height / 2
            depth += height
        trials.append((max(1.2 * depth, *(sizes[shelf, 0].sum() for shelf in shelves)), centers))
    centers = min(trials, key=lambda trial: trial[0])[1]
    return np.concatenate(
        [b - (b.max(axis=0) + b.min(axis=0)) / 2 + c for b, c in zip(blocks, centers, strict=True)]
    )


def _grid_below(count: int, name_length: float, above: np.ndarray) -> np.ndarray:
    """Places for isolated nodes: a grid under the others, or a ring if they are few and alone.

    The columns stand far enough apart for names of this length.
    """
    index = np.arange(count)
    if not len(above) and count <= _MAX_IN_RING:
        angles = 2 * np.pi * index / count
        return np.column_stack([np.sin(angles), np.cos(angles)])
    # A name of up to six letters fits its node. A longer one adds up to a unit of room.
    step = _GRID_STEP + (name_length > 6) * min(name_length / 24, 1)
    width = np.ptp(above[:, 0]) if len(above) else 0.0
    width = max(width, np.sqrt(_GRID_STEP * step * (count + len(above))))
    rows = ceil(count / (int(width / step) + 1))
    columns = ceil(count / rows)
    row, column = np.divmod(index, columns)
    grid = np.column_stack([(column - (columns - 1) / 2) * step, -_GRID_STEP * row])
    if len(above):
        grid += [(above[:, 0].min() + above[:, 0].max()) / 2, above[:, 1].min() - _GAP]
    return grid


def _given_positions(network: Network, given: Mapping) -> np.ndarray:
    """Check the user's layout, and place any hidden factors that it lacks."""
    if not isinstance(given, Mapping):
        raise TypeError(f"layout must map each node to its (x, y), got {type(given).__name__}.")
    known = np.array([node in given for node in network.nodes])
    if (absent := np.flatnonzero(~known & ~network.hidden)).size:
        raise ValueError(f"layout has no position for {listing(network.nodes[i] for i in absent)}.")
    points = np.zeros((len(known), 2))
    for i in np.flatnonzero(known):
        point = np.asarray(given[network.nodes[i]], dtype=float)
        if point.shape != (2,) or not np.isfinite(point).all():
            raise ValueError(f"layout puts {network.nodes[i]!r} at {point}, which is no (x, y).")
        points[i] = point
    if not known.all():  # a layout made without the factors: they go in a row above it
        low, high = points[known].min(axis=0), points[known].max(axis=0)
        span = (high - low).max() or 1.0
        across = np.linspace(-0.5, 0.5, (~known).sum() + 2)[1:-1] * span
        points[~known, 0] = (low[0] + high[0]) / 2 + across
        points[~known, 1] = high[1] + span / min(np.sqrt(len(known)), 8)
    return points
