"""Factors and communities can be seen in the figure."""

import networkx as nx
import numpy as np
import pytest
from matplotlib.patches import Circle

import latentgraph as lg
from latentgraph import plot
from tests.plot.samples import signed
from tests.plot.test_network import fills, names

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def survey():
    truth = lg.simulate.inventory(4, [3, 5, 6, 14], n_edges=5, random_state=0)
    return truth, truth.sample(3000)


@pytest.mark.parametrize("kind", [lg.LatentGGM, lg.SparseGGM])
def test_each_scale_has_a_colour_and_a_disc_of_its_own(survey, kind):
    truth, rows = survey
    ax = kind().fit(rows).plot()
    fill, at = fills(ax), {label.get_text(): label.xy for label in names(ax)}
    discs = [patch for patch in ax.patches if isinstance(patch, Circle)]
    seen = set()
    for item, scale in enumerate(truth.scales):
        (home,) = (d for d in discs if np.hypot(*np.subtract(at[str(item)], d.center)) < d.radius)
        assert home.get_facecolor()[:3] == fill[str(item)][:3]
        seen.add((scale, fill[str(item)]))
    assert len(seen) == len({color for _, color in seen}) == len(discs) == 4


def test_files_name_each_variables_factor(survey, tmp_path):
    model = lg.LatentGGM().fit(survey[1])
    plot.export(model, tmp_path / "graph.graphml")
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert [own for _, own in graph.nodes(data="factor")] == model.rotate().assignment.tolist()
    assert nx.get_node_attributes(graph, "community")


def test_a_strong_graph_under_broad_factors_keeps_its_shape():
    truth = lg.simulate.walk_summable("grid", 36, n_latent=2, random_state=0)
    layout = plot.layout(lg.LatentGGM(rank=2).fit(truth.sample(2000)))
    lengths = [np.hypot(*np.subtract(layout[u], layout[v])) for u, v in truth.graph.edges]
    assert np.mean(lengths) < 0.5  # a regular grid of side 2 has 0.4


def test_an_edge_bends_round_a_node_in_its_way():
    graph = nx.empty_graph("abcd")
    graph.add_edges_from(["ac", "ad"])
    ax = plot.network(graph, layout={"a": (0, 0), "b": (1, 0), "c": (2, 0), "d": (0, 1)})
    ax.figure.canvas.draw()
    straight, bent = sorted(ax.collections[0].get_segments(), key=len)
    assert straight.tolist() == [[0, 0], [0, 1]]
    assert bent[[0, -1]].tolist() == [[0, 0], [2, 0]]
    pixels = ax.transData.transform(bent) - ax.transData.transform((1, 0))
    radius = ax.collections[1].get_sizes()[0] ** 0.5 / 2 * ax.figure.dpi / 72
    assert np.hypot(*pixels.T).min() > radius


def test_weak_edges_fade_more_among_many():
    def faintest(n):
        graph = signed(nx.gnm_random_graph(n, 2 * n, seed=0))
        return plot.network(graph, labels=False).collections[0].get_colors()[:, 3].min()

    assert 0 < faintest(60) < 0.2 < 0.5 < faintest(5)
