"""A graph as arrays, which the layouts, the figures and the report work on."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from latentgraph.communities import find_communities
from latentgraph.fitted import FittedGraph, FittedLatentGraph, lagged_graph
from latentgraph.simulate import Model

#: A factor loads on every variable, so a loading is drawn only from this share of its largest.
_MIN_LOADING_SHARE = 0.5
#: The most loadings that are drawn for their size, over all factors.
_MAX_LOADINGS = 120
#: Up to this many nodes, each variable's loading on its own factor is drawn too.
_MAX_NODES_FOR_OWN_LOADINGS = 200
#: An edge's strength is the first of these attributes that it has.
_STRENGTHS = ("pattern", "loading", "partial_correlation", "weight")


@dataclass(frozen=True)
class Network:
    """A graph's nodes in their own order, and its edges from the strongest to the weakest."""

    nodes: list[Hashable]
    #: Which nodes are hidden factors.
    hidden: np.ndarray
    #: Shape (edges, 2): positions in ``nodes``, the smaller first.
    ends: np.ndarray
    #: Signed strengths.
    values: np.ndarray
    #: What the strengths measure, such as "partial correlation"; empty for an unweighted graph.
    measure: str
    #: The position of each node's own factor, or -1. A factor is its own.
    factor: np.ndarray

    @cached_property
    def index(self) -> dict[Hashable, int]:
        """The position of each node."""
        return {node: i for i, node in enumerate(self.nodes)}

    def ends_of(self, pairs: pd.DataFrame) -> np.ndarray:
        """The positions of a table's ``source`` and ``target``, with shape (pairs, 2)."""
        ends = [[self.index[node] for node in pairs[end]] for end in ("source", "target")]
        return np.array(ends, dtype=np.intp).T

    def pairs(self) -> list[frozenset[Hashable]]:
        """The two nodes of each edge."""
        return [frozenset((self.nodes[i], self.nodes[j])) for i, j in self.ends.tolist()]

    def without_loadings(self) -> "Network":
        """The same nodes, with only the edges between variables."""
        return self.keep(~self.is_loading)

    @property
    def is_loading(self) -> np.ndarray:
        """Which edges are loadings, in that they join a factor to a variable."""
        return self.hidden[self.ends].any(axis=1)

    @property
    def strength(self) -> np.ndarray:
        """For each node, the summed size of its edges."""
        return np.bincount(self.ends.ravel(), np.abs(self.values).repeat(2), len(self.nodes))

    @property
    def captions(self) -> list[str]:
        """The name of each node in a picture."""
        return [factor_caption(n) if self.hidden[i] else str(n) for i, n in enumerate(self.nodes)]

    @property
    def by_factor(self) -> bool:
        """Whether the variables are assigned to more than one factor."""
        return len(set(self.factor[~self.hidden].tolist()) - {-1}) > 1

    @cached_property
    def communities(self) -> np.ndarray:
        """The communities of the variables, numbered from the largest; -1 for a node alone."""
        edges = self.without_loadings()
        member = find_communities(len(self.nodes), edges.ends, edges.values)
        return np.where(np.bincount(member)[member] > 1, member, -1)

    @property
    def clusters(self) -> np.ndarray:
        """The cluster that places and colours each node: its factor from 0, or its community."""
        if not self.by_factor:
            return self.communities
        return np.append(self.hidden.cumsum() - 1, -1)[self.factor]

    def keep(self, which: np.ndarray | slice) -> "Network":
        """The same nodes with some of the edges."""
        return replace(self, ends=self.ends[which], values=self.values[which])

    def adjacency(self, weights: np.ndarray) -> csr_array:
        """The symmetric matrix that holds one weight for each edge."""
        rows, columns = self.ends.T.astype(np.int32)
        upper = csr_array((weights, (rows, columns)), shape=(len(self.nodes),) * 2)
        return upper + upper.T

    def with_main_loadings(self) -> "Network":
        """All edges between variables, and only the largest loadings of each factor."""
        show_own = self.by_factor and len(self.nodes) <= _MAX_NODES_FOR_OWN_LOADINGS
        is_own_loading = (self.factor[self.ends] == self.ends[:, ::-1]).any(axis=1)
        kept = ~self.is_loading | (is_own_loading & show_own)
        factors = np.flatnonzero(self.hidden)
        for factor in factors:
            own = np.flatnonzero((self.ends == factor).any(axis=1))
            own = own[: max(3, _MAX_LOADINGS // len(factors))]
            size = np.abs(self.values[own])
            kept[own[size >= _MIN_LOADING_SHARE * size.max(initial=0)]] = True
        return self.keep(kept)


def factor_caption(name: Hashable) -> str:
    """``F1`` for ``factor_1``, which fits inside a marker."""
    return re.sub(r"^(hidden_)*factor_(?=\d+$)", "F", str(name))


def as_graph(source: Any, *, latent: bool = False, fdr: float | None = None) -> nx.Graph:
    """The graph of a fitted model or of a simulator; a graph is passed through."""
    if isinstance(source, FittedGraph):
        return source.to_networkx(fdr=fdr, latent=latent and isinstance(source, FittedLatentGraph))
    graph = source.graph if isinstance(source, Model) else source
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"Expected a fitted graphical model or a networkx graph, got {type(source).__name__}. "
            "For a matrix of edge weights, pass networkx.from_numpy_array(matrix)."
        )
    if fdr is not None:
        raise ValueError("fdr needs a fitted model: a graph holds no edge tests.")
    return graph


def as_network(source: Any, *, latent: bool = True) -> Network:
    """Convert a graph or a model to a ``Network``, without directions and self-loops.

    With ``latent``, a model's hidden factors are nodes too.
    """
    graph = as_graph(source, latent=latent)
    if not len(graph):
        raise ValueError("The graph has no nodes, so there is nothing to draw.")
    index = {node: i for i, node in enumerate(graph)}
    found: dict[tuple[int, int], float] = {}
    keys: set[str] = set()
    for first, second, data in graph.edges(data=True):
        value = next((data[key] for key in _STRENGTHS if key in data), 1.0)
        if not abs(value) < np.inf:
            raise ValueError(f"The edge from {first!r} to {second!r} has the strength {value}.")
        keys.update(data)
        i, j = sorted((index[first], index[second]))
        if i != j and abs(value) > abs(found.get((i, j), 0.0)):
            found[i, j] = value
    ends = np.array(list(found), dtype=np.intp).reshape(-1, 2)
    values = np.array(list(found.values()), dtype=float)
    order = np.lexsort((ends[:, 1], ends[:, 0], -np.abs(values)))
    measure = next((key for key in ("partial_correlation", "weight") if key in keys), "")
    hidden = np.array([bool(flag) for _, flag in graph.nodes(data="latent")])
    factors = {node: i for node, i in index.items() if hidden[i]}
    own = [
        factors.get(n if n in factors else str(own), -1) for n, own in graph.nodes(data="factor")
    ]
    measure = measure.replace("_", " ")
    return Network(list(graph), hidden, ends[order], values[order], measure, np.array(own))


def union_of(networks: list[Network]) -> Network:
    """The union of several networks. An edge has its largest size, relative to its own graph's."""
    graph = nx.MultiGraph()
    for network in networks:
        nodes, sizes = network.nodes, np.abs(network.values)
        for node, is_hidden, factor in zip(nodes, network.hidden, network.factor, strict=True):
            graph.add_node(node, latent=is_hidden)
            if factor >= 0:
                graph.nodes[node].setdefault("factor", nodes[factor])
        sizes /= sizes.max(initial=0) * (1 if network.measure else 2)  # unweighted edges count half
        for (i, j), size in zip(network.ends.tolist(), sizes.tolist(), strict=True):
            graph.add_edge(nodes[i], nodes[j], weight=size)
    return replace(as_network(graph), measure="")


def arrows_of(lagged: nx.DiGraph) -> list[tuple[Any, Any, dict[str, Any]]]:
    """The lagged edges other than loops, the strongest first."""
    arrows = [edge for edge in lagged.edges(data=True) if edge[0] != edge[1]]
    return sorted(arrows, key=lambda edge: -edge[2]["weight"])


def with_lagged_edges(source: Any, lagged: nx.DiGraph | None = None) -> nx.Graph:
    """Add lagged edges (by default the model's own) as undirected ones, so a layout suits both."""
    graph = as_graph(source, latent=True)
    if (lagged := lagged_graph(source) if lagged is None else lagged) is None:
        return graph
    both = nx.Graph(graph)
    for first, second, data in arrows_of(lagged):
        if not both.has_edge(first, second):
            both.add_edge(first, second, weight=data["weight"])
    return both
