import networkx as nx
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import latentgraph as lg
from tests.cli.conftest import fitted, refused, run, weights


@pytest.mark.parametrize("name", ["rows.csv", "rows.tsv", "rows.csv.gz", "rows.parquet"])
def test_the_rows_are_the_simulators(name):
    run("simulate", "--graph", "grid", "-p", 9, "-n", 50, "--latent", 1, "--seed", 3, "--out", name)
    model = lg.simulate.walk_summable("grid", 9, n_latent=1, random_state=3)
    assert_array_equal(pd.concat(lg.read_chunks(name)), model.sample(50))


def test_fit_finds_the_true_graph():
    words = "simulate --graph chain -p 8 -n 5000 --seed 0 --truth truth.csv"
    found = fitted("-", stdin=run(*words.split()).stdout)
    assert weights(found["edges"]) == pytest.approx(weights(pd.read_csv("truth.csv")), abs=0.06)


def test_a_bayesian_network_has_its_moral_graph():
    run("simulate", "--graph", "bayesian_network", "--seed", 1, "--truth", "truth.graphml")
    moral = nx.moral_graph(lg.simulate.bayesian_network(20, random_state=1).dag)
    written = nx.read_graphml("truth.graphml")
    assert nx.utils.edges_equal(written.edges, [(f"x{a}", f"x{b}") for a, b in moral.edges])


@pytest.mark.parametrize("share", [0.25, 1])
def test_the_graph_changes_where_the_truth_says(share):
    words = "simulate --graph chain -p 8 -n 10000 --seed 0 --change-every 4000 --truth truth.csv"
    run(*words.split(), "--change-share", share, "--out", "rows.csv")
    rows, truth = pd.read_csv("rows.csv"), pd.read_csv("truth.csv")
    graphs = {start: weights(edges) for start, edges in truth.groupby("from_row")}
    assert (len(rows), list(graphs)) == (10000, [0, 4000, 8000])
    assert graphs[0].keys() != graphs[4000].keys() != graphs[8000].keys()
    for start, graph in graphs.items():
        found = lg.SparseGGM().fit(rows[start : start + 4000]).edges()
        assert weights(found) == pytest.approx(graph, abs=0.08)


@pytest.mark.parametrize(
    "words", ["--change-share 0.5", "--change-every 5 --endless --truth truth.csv"]
)
def test_a_change_that_cannot_be_made_or_recorded_is_refused(words):
    assert "--change-every" in refused("simulate", *words.split())
