import csv
import json
import warnings
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import latentgraph as lg
from latentgraph import plot
from latentgraph.cli.outputs import read_groups, write_outputs
from tests.plot.samples import AWKWARD, signed, triangle

READERS = {
    "graphml": nx.read_graphml,
    "gexf": nx.read_gexf,
    "json": lambda path: nx.node_link_graph(json.loads(path.read_text()), edges="edges"),
}


def strengths(graph):
    return {frozenset(ends): value for *ends, value in graph.edges(data="partial_correlation")}


@pytest.mark.parametrize("suffix", READERS)
def test_graphs_read_back_with_their_names(tmp_path, suffix):
    graph = signed(nx.path_graph([*AWKWARD, "温度", "درجة", "tab\there"]))
    graph.add_node("alone", size=np.float32(2))
    plot.export(graph, tmp_path / f"g.{suffix}", groups={"alone": "<&>"})
    back = READERS[suffix](tmp_path / f"g.{suffix}")
    assert list(back) == list(graph)
    assert strengths(back) == strengths(graph)
    assert back.nodes["alone"]["group"] == "<&>"
    assert set(graph.nodes["alone"]) == {"size"}


@pytest.mark.parametrize("suffix", ["graphml", "gexf"])
def test_control_characters_are_spelled_out_in_xml(tmp_path, suffix):
    plot.export(nx.Graph([("a\x01", "a\x02")]), tmp_path / f"g.{suffix}")
    assert list(READERS[suffix](tmp_path / f"g.{suffix}")) == ["a\\x01", "a\\x02"]
    with pytest.raises(ValueError, match="one name"):
        plot.export(nx.Graph([(1, "1")]), tmp_path / f"g.{suffix}")


def test_formulas_are_defused_and_numbers_are_not(tmp_path):
    risky = ["=1+1", "+a", "-b", "@c", " =d", "\t=e", "\r=f"]
    plain = ["a-b", "x\r=1", "温度", 'say "x", y']
    graph = nx.star_graph(["hub", *risky, *plain])
    nx.set_edge_attributes(graph, -0.25, "partial_correlation")
    plot.export(graph, tmp_path / "edges.csv")
    with open(tmp_path / "edges.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["target"] for row in rows] == [f"'{name}" for name in risky] + plain
    assert {row["partial_correlation"] for row in rows} == {"-0.25"}


def test_figures_are_reproducible_and_svg_keeps_text(tmp_path):
    graph = nx.relabel_nodes(triangle(), {"a": "$x$ & <y>"})
    for suffix, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        one, other = tmp_path / f"one.{suffix}", tmp_path / f"other.{suffix}"
        plot.export(graph, one)
        plot.export(graph, other)
        assert one.read_bytes().startswith(start)
        assert one.read_bytes() == other.read_bytes()
    assert "$x$ & <y>" in ElementTree.parse(one).getroot().itertext()
    assert not pyplot.get_fignums()


def test_an_unknown_format_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match=r"'g\.dot'.*\.gexf"):
        plot.export(triangle(), tmp_path / "g.csv", tmp_path / "g.dot")
    assert not list(tmp_path.iterdir())


def test_the_output_folder_agrees_with_the_model(model, tmp_path):
    fdr = 1e-20
    written = write_outputs(model, tmp_path / "new" / "out", fdr=fdr)
    folder = written[0].parent
    assert set(folder.iterdir()) == set(written)
    expected = model.edges(fdr=fdr)
    assert 0 < len(expected) < len(model.edges())
    table = pd.read_csv(folder / "edges.csv")
    assert list(table)[:3] == ["source", "target", "partial_correlation"]
    np.testing.assert_allclose(table["partial_correlation"], expected["partial_correlation"])
    tests = model.edge_tests().set_index(["source", "target"])
    pairs = list(zip(expected["source"], expected["target"], strict=True))
    np.testing.assert_allclose(table["ci_low"], tests.loc[pairs, "ci_low"])
    graph = nx.read_graphml(folder / "graph.graphml")
    assert list(graph) == AWKWARD
    assert strengths(graph) == strengths(model.to_networkx(fdr=fdr))
    assert pd.read_csv(folder / "loadings.csv")["variable"][4] == "'=SUM(A1:A9)"
    np.testing.assert_array_equal(lg.load(folder / "model.npz").precision_, model.precision_)


def test_a_model_without_names_or_edges_is_written(tmp_path):
    model = lg.SparseGGM(alpha=0.9).fit(np.random.default_rng(0).normal(size=(50, 3)))
    write_outputs(model, tmp_path)
    assert pd.read_csv(tmp_path / "edges.csv").empty
    assert list(nx.read_gexf(tmp_path / "graph.gexf")) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("variable,group\ncafé,hot drink\n7,NA\n", "utf-8-sig"),
        ("café;hot drink\r\n\r\n7;NA", "cp1252"),
        ("café\thot drink\textra\n7\tNA\t\n", "utf-16"),
        ('café   "hot drink"\r7   NA\r', "utf-8"),
    ],
)
def test_groups_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "groups").write_bytes(text.encode(encoding))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_groups(tmp_path / "groups", ["café", 7]) == {"café": "hot drink", 7: "NA"}


def test_a_groups_file_that_half_matches_gets_notices(tmp_path):
    (tmp_path / "groups").write_text("a,x\ntypo,y\n")
    with pytest.warns(lg.DataWarning) as caught:
        assert read_groups(tmp_path / "groups", ["a", "b"]) == {"a": "x"}
    assert "'typo'" in str(caught[0].message)
    assert "'b'" in str(caught[1].message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("", "none of the variables"),
        ("-x\n@home\n", "name and then its group"),
        ("-x,1\n@home,2\n-x,3\n", "line 3: '-x' is in two groups"),
    ],
)
def test_a_bad_groups_file_is_refused_before_anything_is_written(model, tmp_path, text, message):
    if text is not None:
        (tmp_path / "groups").write_text(text)
    with pytest.raises(ValueError, match=message):
        write_outputs(model, tmp_path / "out", groups_file=tmp_path / "groups")
    assert not (tmp_path / "out").exists()
