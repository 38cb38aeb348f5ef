"""The clusters of a weighted graph.

Louvain's method (Blondel and others, 2008) maximises modularity, whose usual resolution of 1 merges
small clusters when there are many. So the resolution is estimated along with the clusters, as that
of the planted partition that fits them best (Newman, 2016).
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import networkx as nx

#: The resolution settles in two or three rounds.
_ROUNDS = 3
#: Louvain's method is greedy. Graphs of up to this many edges in all get several starts, at most 8.
_EDGE_BUDGET, _MOST_STARTS = 4000, 8
#: Weak edges beyond this many for each node cost time and change little.
_EDGES_PER_NODE = 10


def find_communities(n_nodes: int, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each node's community, from 0 for the largest. A node without edges is one of its own.

    ``ends`` has shape (edges, 2). Signs are ignored, since reversing a variable changes them.
    """
    sizes = np.abs(values) / np.abs(values).max(initial=0)
    # Nodes and edges in an order of their own, so that the columns' order does not matter.
    strength = np.bincount(ends.ravel(), sizes.repeat(2), n_nodes)
    place = np.argsort(np.argsort(-strength.round(9), kind="stable"))
    ends = np.sort(place[ends], axis=1)
    kept = np.lexsort((*ends.T, -sizes.round(9)))[: _EDGES_PER_NODE * n_nodes]
    member = _partition(n_nodes, ends[kept], sizes[kept])[place]
    _, first, member, counts = np.unique(
        member, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -counts)))[member]


def _partition(n_nodes: int, ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    if not len(sizes):
        return np.arange(n_nodes)
    import networkx as nx

    graph = nx.empty_graph(n_nodes)
    graph.add_weighted_edges_from(zip(*ends.T.tolist(), sizes.tolist(), strict=True))
    starts, resolution = int(np.clip(_EDGE_BUDGET // len(sizes), 1, _MOST_STARTS)), 1.0
    for _ in range(_ROUNDS):
        tried = [_louvain(graph, resolution, seed) for seed in range(starts)]
        shares = [_shares_within(member, ends, sizes) for member in tried]
        best = int(np.argmax([round(found - resolution * chance, 9) for found, chance in shares]))
        found, chance = shares[best]
        if not chance < found < 1:
            break
        within, between = found / chance, (1 - found) / (1 - chance)
        resolution = (within - between) / np.log(within / between)
    return tried[best]


def _louvain(graph: "nx.Graph", resolution: float, seed: int) -> np.ndarray:
    member = np.empty(len(graph), dtype=int)
    from networkx.algorithms.community import louvain_communities

    found = louvain_communities(graph, resolution=resolution, seed=seed)
    for number, nodes in enumerate(found):
        member[list(nodes)] = number
    return member


def _shares_within(member: np.ndarray, ends: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The share of the weight that lies within communities, and the share that chance gives."""
    sides = member[ends]
    totals = np.bincount(sides.ravel(), sizes.repeat(2)) / (2 * sizes.sum())
    return sizes[sides[:, 0] == sides[:, 1]].sum() / sizes.sum(), totals @ totals
