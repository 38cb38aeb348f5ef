import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from latentgraph import plot
from tests.plot.samples import clustered, triangle


def points(layout, nodes=None):
    return np.array([layout[node] for node in nodes or layout])


def test_layout_is_the_same_in_another_process():
    code = (
        "from latentgraph import plot; from tests.plot.samples import clustered;"
        "print(plot.layout(clustered(30)))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    other = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert other.strip() == str(plot.layout(clustered(30)))
    assert plot.layout(clustered(30), random_state=1) != plot.layout(clustered(30))


def test_the_order_of_edges_does_not_matter():
    graph = clustered(30)
    other = nx.empty_graph(list(graph))
    other.add_edges_from((v, u, data) for u, v, data in reversed(list(graph.edges(data=True))))
    assert plot.layout(other) == plot.layout(graph)


@pytest.mark.parametrize(
    "graph",
    [
        nx.star_graph(60),
        nx.complete_graph(30),
        nx.path_graph(3),
        nx.path_graph(150),
        clustered(300),
    ],
    ids=["star", "complete", "three", "chain", "clustered"],
)
def test_nodes_keep_their_distance(graph):
    placed = points(plot.layout(graph))
    assert np.abs(placed).max() == pytest.approx(1)
    assert pdist(placed).min() > 0.3 * 2 / np.sqrt(len(graph))


def test_joined_nodes_are_close():
    graph = clustered(200)
    layout = plot.layout(graph)
    lengths = [np.hypot(*np.subtract(layout[u], layout[v])) for u, v in graph.edges]
    assert np.mean(lengths) < 0.3 * pdist(points(layout)).mean()


def test_components_do_not_overlap_and_isolated_nodes_form_a_row_below():
    parts = [nx.cycle_graph(30), nx.star_graph(5), nx.path_graph(2), nx.empty_graph(4)]
    graph = nx.disjoint_union_all(parts)
    layout = plot.layout(graph)
    blocks = [points(layout, nodes) for nodes in nx.connected_components(graph)]
    for k, one in enumerate(blocks):
        for other in blocks[:k]:
            assert ((one.min(0) > other.max(0)) | (other.min(0) > one.max(0))).any()
    x, y = np.concatenate(blocks[3:]).T
    assert np.ptp(y) == 0
    assert y[0] < np.concatenate(blocks[:3])[:, 1].min()
    np.testing.assert_allclose(np.diff(x), x[1] - x[0])


def test_a_layout_can_be_passed_on():
    graph = triangle()
    layout = plot.layout(graph)
    for ax in (plot.network(graph), plot.network(nx.empty_graph(list(graph)), layout=layout)):
        assert {label.get_text(): tuple(label.xy) for label in ax.texts[:4]} == layout
    assert set(plot.layout(graph, nx.Graph([("a", "new")]))) == {*graph, "new"}


def test_a_layout_without_the_factors_puts_them_above(model):
    layout = plot.layout(model.to_networkx())
    labels = {label.get_text(): label for label in plot.network(model, layout=layout).texts}
    assert labels["F1"].xy[1] > points(layout)[:, 1].max()
