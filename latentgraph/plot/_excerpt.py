"""The part of a graph that is shown when the whole has too many nodes to read."""

import heapq
from dataclasses import dataclass

import networkx as nx
import numpy as np

from latentgraph.plot._network_arrays import Network

#: Of a graph with more than MOST_VARIABLES, only _SHOWN are drawn, so that all can be named.
MOST_VARIABLES, _SHOWN = 2000, 150


@dataclass(frozen=True)
class Excerpt:
    """A part of a large graph, with a note that says how it was chosen."""

    graph: nx.Graph
    #: The numbers of variables and edges in the whole graph.
    n_variables: int
    n_edges: int
    note: str


def excerpt(graph: nx.Graph, whole: Network) -> Excerpt | None:
    """Any hidden factors and the surroundings of the strongest variable; None for a small graph."""
    n_variables, edges = int((~whole.hidden).sum()), whole.without_loadings()
    if n_variables <= MOST_VARIABLES:
        return None
    chosen, kept = _strongest_neighbourhood(edges), whole.hidden.copy()
    kept[chosen] = True
    part = nx.Graph(**graph.graph)
    part.add_nodes_from((whole.nodes[i], graph.nodes[whole.nodes[i]]) for i in np.flatnonzero(kept))
    part.add_edges_from(edge for edge in graph.edges(part, data=True) if edge[1] in part)
    note = (
        f"Only a part is shown: {len(chosen)} of {n_variables:,} variables and "
        f"{kept[edges.ends].all(axis=1).sum():,} of {len(edges.values):,} edges, found by "
        "following the strongest edges from the best connected variables."
    )
    return Excerpt(part, n_variables, len(edges.values), note)


def _strongest_neighbourhood(edges: Network) -> list[int]:
    """Choose nodes by Prim's algorithm, which always follows the strongest edge that leads out.

    It starts at the strongest node, and again at the next whenever a component is used up.
    """
    sizes = edges.adjacency(np.abs(edges.values))
    chosen: dict[int, None] = {}
    for seed in np.argsort(-edges.strength, kind="stable").tolist():
        frontier = [] if edges.hidden[seed] else [(0.0, seed)]
        while frontier and len(chosen) < _SHOWN:
            if (node := heapq.heappop(frontier)[1]) not in chosen:
                chosen[node], own = None, slice(*sizes.indptr[node : node + 2])
                for entry in zip(-sizes.data[own], sizes.indices[own].tolist(), strict=True):
                    heapq.heappush(frontier, entry)
    return list(chosen)
