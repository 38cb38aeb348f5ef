"""Graphs and names that the picture tests share."""

import networkx as nx
import numpy as np

AWKWARD = [
    "</script><script>window.ran=1</script>",
    "<img src=x onerror='window.ran=1'><!--",
    "cost in $ per $\\frac{unit",
    'R&D "core" it\'s',
    "=SUM(A1:A9)",
    "+1",
    "-x",
    "@home",
    "_private",
    "Давление",
    "$data ${script}",
    "two,\nlines",
]


def signed(graph, seed=0):
    """Give each edge a partial correlation."""
    rng = np.random.default_rng(seed)
    for _, _, data in graph.edges(data=True):
        value = rng.uniform(0.05, 0.5) * rng.choice([1, 1, -1])
        data.update(partial_correlation=float(value), weight=float(abs(value)))
    return graph


def clustered(n, name="v{}"):
    """Communities of about eight nodes, loosely joined."""
    graph = nx.relaxed_caveman_graph(-(-n // 8), 8, 0.15, seed=1).subgraph(range(n)).copy()
    graph.remove_edges_from([*list(graph.edges)[::2], *nx.selfloop_edges(graph)])
    return signed(nx.relabel_nodes(graph, name.format))


def triangle():
    """Three edges of known strength, and a node without any."""
    graph = nx.empty_graph(["a", "b", "c", "alone"])
    rows = [("a", "b", 0.6), ("b", "c", -0.3), ("a", "c", 0.1)]
    graph.add_weighted_edges_from(rows, weight="partial_correlation")
    return graph
