"""Community detection in a weighted graph.

Louvain's method (Blondel and others, 2008) maximises modularity, whose usual resolution of 1 merges
small clusters when there are many. So the resolution is estimated along with the clusters, as that
of the planted partition that fits them best (Newman, 2016).
"""

import numpy as np

#: The resolution settles in two or three rounds.
_ROUNDS = 3
#: Louvain's method is greedy, so a small graph gets several random starts: as many as keep the
#: total number of edges within the budget.
_EDGE_BUDGET, _MOST_STARTS = 4000, 8
#: Weak edges beyond this many for each node cost time and change little.
_EDGES_PER_NODE = 10


def find_communities(n_nodes: int, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each node's community, from 0 for the largest. A node without edges is one of its own.

    ``ends`` has shape (edges, 2). Signs are ignored, since reversing a variable changes them.
    """
    weights = np.abs(values) / np.abs(values).max(initial=0)
    # Sort the nodes by strength, so that the result does not depend on the order of the columns.
    strength = np.bincount(ends.ravel(), weights.repeat(2), n_nodes)
    position = np.argsort(np.argsort(-strength.round(9), kind="stable"))
    ends = np.sort(position[ends], axis=1)
    kept = np.lexsort((*ends.T, -weights.round(9)))[: _EDGES_PER_NODE * n_nodes]
    member = _partition(n_nodes, ends[kept], weights[kept])[position]
    _, first, member, counts = np.unique(
        member, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -counts)))[member]


def _partition(n_nodes: int, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Label the nodes, by alternating Louvain's method with an update of its resolution."""
    if not len(weights):
        return np.arange(n_nodes)
    import networkx as nx

    graph = nx.empty_graph(n_nodes)
    graph.add_weighted_edges_from(zip(*ends.T.tolist(), weights.tolist(), strict=True))
    starts, resolution = int(np.clip(_EDGE_BUDGET // len(weights), 1, _MOST_STARTS)), 1.0
    partitions = np.empty((starts, n_nodes), dtype=int)
    for _ in range(_ROUNDS):
        for seed in range(starts):
            parts = nx.community.louvain_communities(graph, resolution=resolution, seed=seed)
            for number, nodes in enumerate(parts):
                partitions[seed, list(nodes)] = number
        shares = [_shares_within(member, ends, weights) for member in partitions]
        best = int(
            np.argmax([round(observed - resolution * expected, 9) for observed, expected in shares])
        )
        observed, expected = shares[best]
        if not expected < observed < 1:
            break
        # Newman's estimate is the logarithmic mean of the two edge rates, relative to chance.
        within, between = observed / expected, (1 - observed) / (1 - expected)
        resolution = (within - between) / np.log(within / between)
    return partitions[best]


def _shares_within(
    member: np.ndarray, ends: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The observed and the expected share of the edge weight that lies within communities."""
    sides = member[ends]
    totals = np.bincount(sides.ravel(), weights.repeat(2)) / (2 * weights.sum())
    return weights[sides[:, 0] == sides[:, 1]].sum() / weights.sum(), totals @ totals
