"""live.html, and the successive states of a stream's graph as the data that it draws."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment

from latentgraph.fitted import FittedGraph
from latentgraph.plot._excerpt import excerpt
from latentgraph.plot._groups import Grouping, grouping
from latentgraph.plot._layout import positions
from latentgraph.plot._network_arrays import Network, as_graph, as_network
from latentgraph.plot._report import json_edges, json_numbers, render_page
from latentgraph.plot._style import FACTOR, NEGATIVE, NODE_COLORS, POSITIVE, opacity_scale

#: The page is sent this many edges at most, which is as many as it draws.
_MAX_EDGES = 5000
#: A new layout is computed once this share of the edges differs from those of the last one.
_STALE_SHARE = 0.05
_SCRIPTS = ("dom.js", "network.js", "timeline.js", "live.js")

Pair = tuple[Hashable, Hashable]


def live_html() -> str:
    """The page. It holds no data, but loads them again and again from the files beside it."""
    colors = {"positive": POSITIVE, "negative": NEGATIVE, "factor": FACTOR}
    return render_page("live.html", _SCRIPTS, colors)


class LiveGraph:
    """Describes one state of a graph after another, with the same number for the same factor.

    ``groups`` is the option of :func:`latentgraph.plot.export`. With "auto" the nodes are coloured
    by factor only, since communities would change their colours at every update.
    """

    def __init__(self, groups: Any) -> None:
        self.groups = groups
        self._strengths: dict[Pair, float] = {}
        #: The last loadings of each factor that there has been, as rows of unit length.
        self._factors: np.ndarray | None = None
        #: Each node's place in the last layout that had it, and the edges that it was made for.
        self._places: dict[tuple[bool, str], list] = {}
        self._placed_edges: set[Pair] = set()

    def update(self, model: FittedGraph, edges: Collection[Pair]) -> None:
        """Take the model's variables and factors, joined by these ``edges``."""
        graph = self._with_edges(as_graph(model, latent=True), edges)
        network = whole = as_network(graph)
        numbers, signs = self._match_factors(whole)
        if part := excerpt(graph, whole):
            network = as_network(part.graph)
        p = int((~network.hidden).sum())  # the factors come after the variables
        captions = [*network.captions[:p], *(f"F{number + 1}" for number in numbers)]
        self._keys = list(zip(network.hidden.tolist(), captions, strict=True))
        self._network, self._node_looks = network, self._looks(network, numbers)
        between = network.without_loadings().keep(slice(_MAX_EDGES))
        loadings = network.keep(network.is_loading).with_main_loadings()
        signed = loadings.values * signs[loadings.ends[:, 1] - p]
        self._data = {
            "edges": json_edges(between.ends, between.values[:, None]),
            "loadings": json_edges(loadings.ends, signed[:, None]),
            "opacity": [*opacity_scale(between.values), 1],
            "variableCount": len(model.variables_),
            "edgeCount": len(edges),
            "note": part.note if part else "",
        }

    @property
    def lacks_places(self) -> bool:
        """Whether some node has never been laid out."""
        return not self._places.keys() >= set(self._keys)

    @property
    def has_stale_layout(self) -> bool:
        """Whether the edges differ much from those of the last layout."""
        changed = self._placed_edges.symmetric_difference(self._strengths)
        return len(changed) > _STALE_SHARE * len(self._strengths)

    def lay_out(self) -> None:
        """Compute the places that the page takes when it is opened or told to rearrange."""
        points = json_numbers(positions(self._network, None))
        self._places |= dict(zip(self._keys, points, strict=True))
        self._placed_edges = set(self._strengths)

    def data(self) -> dict[str, Any]:
        """The page's data on the graph, once every node has a place."""
        looks = zip(self._keys, self._node_looks, strict=True)
        nodes = [[*key, self._places[key], *look] for key, look in looks]
        return self._data | {"nodes": nodes, "layoutEdgeCount": len(self._placed_edges)}

    def _with_edges(self, graph: nx.Graph, edges: Collection[Pair]) -> nx.Graph:
        """Give the graph these edges. One that the model has dropped keeps its last strength."""
        present = {(a, b): data["partial_correlation"] for a, b, data in graph.edges(data=True)}
        known = self._strengths | present
        self._strengths = {pair: known[pair] for pair in edges if pair in known}
        hidden: Mapping = nx.get_node_attributes(graph, "latent")
        graph.remove_edges_from(pair for pair in present if not hidden.get(pair[1]))
        graph.add_edges_from((*e, {"partial_correlation": r}) for e, r in self._strengths.items())
        return graph

    def _match_factors(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """The number and the sign that make each factor most like an earlier one.

        A rotation orders and signs its factors anew at each fit. They are matched to the earlier
        ones by Tucker's congruence, the cosine between their loadings.
        """
        factors = network.adjacency(network.values)[network.hidden][:, ~network.hidden].toarray()
        factors /= np.linalg.norm(factors, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        earlier = factors if self._factors is None else self._factors
        earlier = np.pad(earlier, ((0, max(len(factors) - len(earlier), 0)), (0, 0)))
        congruence = factors @ earlier.T
        own, numbers = linear_sum_assignment(np.abs(congruence), maximize=True)
        signs = np.where(congruence[own, numbers] < 0, -1, 1)
        earlier[numbers] = factors * signs[:, None]
        self._factors = earlier
        return numbers, signs

    def _looks(self, network: Network, numbers: np.ndarray) -> list[tuple[str, str, str]]:
        """Each node's group, colour and marker."""
        if self.groups != "auto" and any(node in self.groups for node in network.nodes):
            groups = grouping(network, self.groups)
        elif network.by_factor:
            names = [f"F{k + 1}" for k in range(numbers.max() + 1)]
            groups = Grouping(np.append(numbers, -1)[network.clusters], names)
        else:
            return [("", NODE_COLORS[0], "o")] * len(network.nodes)
        return [([*groups.names, ""][k], *groups.color_and_marker(k)) for k in groups.member]
