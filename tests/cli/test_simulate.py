import networkx as nx
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import latentgraph as lg
from tests.cli.conftest import fitted, run, weights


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
