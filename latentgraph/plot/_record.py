"""A graph as arrays, which is what layouts, figures and the report work on."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from latentgraph.fitted import FittedGraph, FittedLatentGraph
from latentgraph.simulate import Model

#: A factor touches every variable, so only links this strong beside its strongest are shown ...
LINK_SHARE = 0.5
#: ... and no more than this many over all factors.
MAX_LINKS = 120


@dataclass(frozen=True)
class Network:
    """Nodes in the graph's order; edges strongest first."""

    nodes: list[Hashable]
    #: Which nodes are hidden factors.
    hidden: np.ndarray
    #: Shape (edges, 2): positions in ``nodes``, the smaller first.
    ends: np.ndarray
    #: Signed strengths.
    values: np.ndarray
    #: What the strengths are; empty for a graph that has none.
    measure: str

    @property
    def is_link(self) -> np.ndarray:
        """Which edges join a factor to a variable."""
        return self.hidden[self.ends].any(axis=1)

    @property
    def strength(self) -> np.ndarray:
        """For each node, the summed size of its edges."""
        return np.bincount(self.ends.ravel(), np.abs(self.values).repeat(2), len(self.nodes))

    @property
    def captions(self) -> list[str]:
        """What the nodes are called in a picture."""
        return [
            factor_caption(node) if hidden else str(node)
            for node, hidden in zip(self.nodes, self.hidden, strict=True)
        ]

    def keep(self, which: np.ndarray | slice) -> "Network":
        """The same nodes with some of the edges."""
        return replace(self, ends=self.ends[which], values=self.values[which])

    def adjacency(self, weights: np.ndarray) -> csr_array:
        """The symmetric matrix that holds one weight for each edge."""
        rows, columns = self.ends.T.astype(np.int32)
        upper = csr_array((weights, (rows, columns)), shape=(len(self.nodes),) * 2)
        return upper + upper.T

    def with_main_links(self) -> "Network":
        """All edges between variables, and each factor's strongest links."""
        kept = ~self.is_link
        factors = np.flatnonzero(self.hidden)
        for factor in factors:
            own = np.flatnonzero((self.ends == factor).any(axis=1))
            own = own[: max(3, MAX_LINKS // len(factors))]
            size = np.abs(self.values[own])
            kept[own[size >= LINK_SHARE * size.max(initial=0)]] = True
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
    """Read a graph or a model. Directions and self-loops are dropped."""
    graph = as_graph(source, latent=latent)
    if not len(graph):
        raise ValueError("The graph has no nodes, so there is nothing to draw.")
    index = {node: i for i, node in enumerate(graph)}
    found: dict[tuple[int, int], float] = {}
    keys: set[str] = set()
    for first, second, data in graph.edges(data=True):
        value = data.get("loading", data.get("partial_correlation", data.get("weight", 1.0)))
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
    return Network(list(graph), hidden, ends[order], values[order], measure.replace("_", " "))


def merged(networks: list[Network]) -> tuple[Network, list[dict[tuple[int, int], float]]]:
    """The union of several networks, and each one's edges in the union's numbering."""
    hidden = {n: flag for net in networks for n, flag in zip(net.nodes, net.hidden, strict=True)}
    index = {node: i for i, node in enumerate(hidden)}
    sizes: dict[tuple[int, int], float] = {}
    parts = []
    for network in networks:
        ends = np.sort(np.array([index[node] for node in network.nodes])[network.ends], axis=1)
        parts.append(dict(zip(map(tuple, ends.tolist()), network.values.tolist(), strict=True)))
        # Graphs need not share a scale, and one without strengths counts as middling.
        top = np.abs(network.values).max(initial=0) * (1 if network.measure else 2)
        for pair, value in parts[-1].items():
            sizes[pair] = max(sizes.get(pair, 0.0), abs(value) / top)
    pairs = sorted(sizes, key=lambda pair: (-sizes[pair], pair))
    union = Network(
        list(hidden),
        np.array(list(hidden.values())),
        np.array(pairs, dtype=np.intp).reshape(-1, 2),
        np.array([sizes[pair] for pair in pairs]),
        "",
    )
    return union, parts
