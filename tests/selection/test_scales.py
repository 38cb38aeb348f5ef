"""Small, correlated factors: their number, their items, and what is not one."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import latentgraph as lg
from latentgraph.cli import main
from latentgraph.simulate import inventory, ratings, walk_summable

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def untidy(seed=0):
    """Five scales under a response style and many faint causes, so that no model is exact."""
    rng, truth = np.random.default_rng(seed), inventory(5, 6, random_state=seed)
    minor = np.column_stack([np.full(30, 0.2), rng.normal(scale=0.08, size=(30, 15))])
    return truth, truth.sample(3000) + rng.standard_normal((3000, 16)) @ minor.T


def codes(model):
    return [notice.code for notice in model.notices_]


@pytest.mark.parametrize(("n_factors", "n_items"), [(3, 3), (4, 10), (12, 4), (30, 3)])
def test_many_small_factors_are_found_with_their_items(n_factors, n_items):
    truth = inventory(n_factors, n_items, random_state=0)
    model = lg.LatentGGM().fit(ratings(truth, random_state=0).sample(3000))
    assert model.rank_ == n_factors
    assert adjusted_rand_score(truth.scales, model.rotate().assignment) == 1
    assert "close_ranks" not in codes(model)


@pytest.mark.parametrize("rank", ["auto", 15])
def test_direct_edges_are_not_taken_for_factors(rank):
    truth = inventory(15, 5, loading_range=(0.4, 0.8), n_edges=25, random_state=0)
    model = lg.LatentGGM(rank=rank).fit(truth.sample(4000))
    assert adjusted_rand_score(truth.scales, model.rotate().assignment) == 1
    assert lg.metrics.edge_f1(truth.graph, model.sparse_) > 0.85


@pytest.mark.parametrize("attractive", [False, True])
@pytest.mark.parametrize(
    "graph", ["block", "hub", nx.ring_of_cliques(8, 5)], ids=["block", "hub", "ring"]
)
def test_cliques_and_hubs_are_not_factors(graph, attractive):
    truth = walk_summable(graph, 40, attractive=attractive, random_state=0)
    assert [lg.LatentGGM().fit(truth.sample(n)).rank_ for n in (500, 3000)] == [0, 0]


@pytest.mark.parametrize("attractive", [False, True])
def test_tight_cliques_under_a_common_factor_stay_cliques(attractive):
    tight = {"spectral_radius": 0.95, "weight_range": (0.8, 1), "attractive": attractive}
    truth = walk_summable("block", 60, n_latent=1, random_state=0, **tight)
    assert lg.LatentGGM().fit(truth.sample(1000)).rank_ == 1


@pytest.mark.parametrize("seed", range(6))
def test_a_small_graph_that_is_measured_with_noise_has_no_factors(seed):
    rng = np.random.default_rng(seed)
    chain = 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))
    rows = rng.multivariate_normal(np.zeros(6), chain + 0.4 * np.eye(6), 400)
    model = lg.LatentGGM().fit(rows)
    assert model.rank_ == 0
    assert lg.metrics.edge_recall(nx.path_graph(6), model.sparse_) == 1


def test_one_factor_is_taken_on_six_columns_and_named_as_a_rival_on_four():
    six, four = (lg.LatentGGM().fit(inventory(1, p, random_state=0).sample(2000)) for p in (6, 4))
    assert (six.rank_, four.rank_) == (1, 0)
    assert any("0 was chosen, but rank 1 fits" in notice for notice in four.notices_)


@pytest.mark.parametrize("rank", ["auto", 1])
def test_copies_of_one_column_are_fitted(rank):
    rows = np.random.default_rng(0).standard_normal((30, 12))[:, [0] * 5]
    model = lg.LatentGGM(rank=rank).fit(rows)
    assert_allclose(model.covariance_, rows[:, 0].var(), rtol=0.05)


def test_large_uncorrelated_groups_are_factors():
    truth = inventory(8, 8, correlation=0, random_state=0)
    assert lg.LatentGGM().fit(truth.sample(2000)).rank_ == 8


def test_an_inexact_model_keeps_its_rank_and_names_its_rivals():
    truth, rows = untidy()
    models = [lg.LatentGGM().fit(np.delete(rows, slice(k, None, 10), axis=0)) for k in range(4)]
    assert [model.rank_ for model in models] == [5] * 4
    assert adjusted_rand_score(truth.scales, models[0].rotate().assignment) == 1
    (notice,) = (notice for notice in models[0].notices_ if notice.code == "close_ranks")
    assert "5 was chosen, but rank" in notice
    assert "6" in notice
    table = models[0].candidates_
    assert table.score[table.chosen].item() == table.score.min()


def test_held_loadings_get_the_best_sparse_part_on_its_edges():
    _, rows = untidy()
    rows[:, 0] += 0.5 * rows[:, 20]
    model = lg.LatentGGM(rank=5).fit(rows)
    left = np.cov(rows.T, bias=True) - model.loadings_.to_numpy() @ model.loadings_.to_numpy().T
    error = np.linalg.inv(model.sparse_) - left
    assert model.to_networkx().has_edge(0, 20)
    assert_allclose(error.diagonal(), 0, atol=1e-3)
    assert np.abs(error[model.sparse_ != 0]).max() < 1 / np.sqrt(3000)


def test_the_summary_lists_each_factor_with_its_variables(tmp_path):
    truth = inventory(3, 4, random_state=0)
    names = [f"{'abc'[scale]}{k}" for k, scale in enumerate(truth.scales)]
    pd.DataFrame(truth.sample(2000), columns=names).to_csv(tmp_path / "items.csv", index=False)
    command = ["fit", str(tmp_path / "items.csv"), "--latent"]
    lines = CliRunner().invoke(main, command).stdout.splitlines()
    listed = [line.split()[2::2] for line in lines if line.startswith("factor_")]
    assert sorted(map(sorted, listed)) == [sorted(names[k : k + 4]) for k in (0, 4, 8)]
    rotation = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)["rotation"]
    assert adjusted_rand_score(truth.scales, rotation["assignment"]) == 1
