"""The automatic choice of graph and rank."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import latentgraph as lg
from latentgraph.selection.z_scores import ConditionalVariances
from latentgraph.simulate import bayesian_network, walk_summable
from latentgraph.solvers.pattern import Pattern
from tests.hard_inputs import HARD_INPUTS, hard_input

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
quiet = pytest.mark.filterwarnings(
    "ignore::latentgraph.SelectionWarning", "ignore::latentgraph.DataWarning"
)
both_models = pytest.mark.parametrize("model", [lg.SparseGGM, lg.LatentGGM])


def test_conditional_variances_are_regression_residuals():
    truth = walk_summable("random", 12, random_state=0)
    graph = Pattern.of(truth.sparse)
    variances = ConditionalVariances(truth.covariance, graph, graph.take(truth.sparse))
    found = variances.block(slice(0, 12), slice(0, 12))
    for j, i in nx.complete_graph(12, nx.DiGraph).edges:
        block = [i, *(k for k in truth.graph[j] if k != i)]
        expected = 1 / np.linalg.inv(truth.covariance[np.ix_(block, block)])[0, 0]
        assert found[j, i] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["chain", "grid", "random", "hub", "scale_free", "block"])
def test_clear_graphs_are_found_and_hardly_shrunk(family):
    truth = walk_summable(family, 40, random_state=1)
    rows = truth.sample(5000)
    model = lg.SparseGGM().fit(rows)
    assert lg.metrics.edge_f1(truth.graph, model.to_networkx()) >= 0.97
    # Maximum likelihood on the true graph loses half a nat for each parameter, over all rows.
    oracle = (40 + truth.graph.number_of_edges()) / 2 / 5000
    assert lg.metrics.kl_divergence(truth.precision, model.precision_) < 1.7 * oracle


def test_more_columns_than_rows():
    truth = walk_summable("chain", 150, weight_range=(1, 1), random_state=0)
    assert lg.metrics.edge_f1(truth.graph, lg.SparseGGM().fit(truth.sample(100)).precision_) > 0.9


@pytest.mark.parametrize("rank", [0, 1, 4, 10])
@pytest.mark.parametrize("kind", ["hub", "grid", "network"])
def test_rank_is_found(kind, rank):
    options = {"n_latent": rank, "random_state": 2}
    truth = (
        bayesian_network(100, **options)
        if kind == "network"
        else walk_summable(kind, 100, **options)
    )
    model = lg.LatentGGM().fit(truth.sample(3000))
    assert model.rank_ == rank
    assert lg.metrics.edge_f1(truth.graph, model.sparse_) > 0.95


@pytest.mark.parametrize("n", [10**5, 10**8])
def test_many_rows_do_not_turn_solver_error_into_edges(n):
    truth = walk_summable("chain", 30, n_latent=3, random_state=0)
    model = lg.LatentGGM().fit(lg.Moments.from_covariance(truth.covariance, n))
    assert model.rank_ == 3
    assert lg.metrics.edge_f1(truth.graph, model.sparse_) == 1


@pytest.mark.parametrize("options", [{"alpha": 0.05}, {"rank": 2}, {"mu": 0.3}])
def test_choosing_one_setting_given_the_other(options):
    truth = walk_summable("chain", 60, n_latent=2, random_state=0)
    model = lg.LatentGGM(**options).fit(truth.sample(2000))
    assert model.rank_ == 2
    assert lg.metrics.edge_recall(truth.graph, model.sparse_) == 1
    assert model.alpha_ == 0.05 or lg.metrics.edge_precision(truth.graph, model.sparse_) > 0.9


@quiet
@pytest.mark.parametrize("coefficient", [0, 0.9])
@pytest.mark.parametrize("seed", range(3))
def test_independent_columns_give_next_to_no_edges(coefficient, seed):
    rows = lfilter(
        [1], [1, -coefficient], np.random.default_rng(seed).normal(size=(5000, 50)), axis=0
    )
    assert len(lg.SparseGGM(time_series=coefficient > 0).fit(rows).edges()) <= 3


def test_a_fifth_of_the_cells_missing():
    truth = walk_summable("grid", 40, random_state=0)
    rows = truth.sample(10_000)
    rows[np.random.default_rng(0).random(rows.shape) < 0.2] = np.nan
    assert lg.metrics.edge_f1(truth.graph, lg.SparseGGM().fit(rows).precision_) > 0.95


@quiet
def test_rarely_seen_columns_get_no_chance_edges():
    rows = np.random.default_rng(0).standard_normal((5000, 20))
    rows[40:, :4] = np.nan
    assert len(lg.SparseGGM().fit(rows).edges()) <= 1


@quiet
@both_models
def test_order_units_and_constant_columns_change_nothing(model):
    rng = np.random.default_rng(0)
    rows, order = (
        walk_summable("random", 70, n_latent=1, random_state=0).sample(150),
        rng.permutation(70),
    )
    other = np.hstack([rows[::-1, order] * np.geomspace(1e-4, 1e4, 70) + 3, np.ones((150, 30))])
    expected = model().fit(rows).partial_correlation_[np.ix_(order, order)]
    found = model().fit(other).partial_correlation_[:70, :70]
    assert np.count_nonzero(expected) > 100
    assert_array_equal(found != 0, expected != 0)
    assert_allclose(found, expected, atol=1e-6)


@both_models
def test_free_and_forbidden_edges(model):
    truth = walk_summable("chain", 20, random_state=0)
    weights = np.ones((20, 20))
    weights[0, 1] = weights[1, 0] = np.inf
    weights[5, 15] = weights[15, 5] = 0
    graph = model(penalty_weights=weights).fit(truth.sample(3000)).to_networkx()
    assert graph.has_edge(5, 15)
    assert not graph.has_edge(0, 1)
    assert all(graph.has_edge(i, i + 1) for i in range(1, 19))


def test_a_heavy_weight_raises_the_bar():
    rows, weights = walk_summable("chain", 20, random_state=0).sample(500), np.ones((20, 20))
    assert lg.SparseGGM(penalty_weights=weights).fit(rows).precision_[3, 4] != 0
    weights[3, 4] = weights[4, 3] = 20
    assert lg.SparseGGM(penalty_weights=weights).fit(rows).precision_[3, 4] == 0


@quiet
@both_models
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_hard_inputs_are_certified(model, name):
    fitted = model().fit(hard_input(name))
    assert 0 <= fitted.dual_gap_ <= 1e-4
    scale = np.sqrt(fitted.precision_.diagonal())
    assert np.linalg.eigvalsh(fitted.precision_ / np.outer(scale, scale))[0] > 0
    assert fitted.edge_tests().q_value.between(0, 1).all()


def test_candidates_show_the_choice():
    model = lg.LatentGGM().fit(walk_summable("grid", 36, n_latent=2, random_state=0).sample(2000))
    table = model.candidates_
    (chosen,) = table[table.chosen].itertuples()
    assert (chosen.alpha, chosen.rank, chosen.n_edges) == (model.alpha_, 2, len(model.edges()))
    assert chosen.score == table.score.min()
    assert {1, 2, 3} <= set(table["rank"])


def test_notices():
    with pytest.warns(lg.SelectionWarning, match="empty.*below about"):
        lg.SparseGGM().fit(lg.Moments.from_covariance(np.eye(5), 100))
    with pytest.warns(lg.SelectionWarning, match="faint"):
        lg.SparseGGM().fit(walk_summable("grid", 100, random_state=0).sample(90))
    with pytest.warns(lg.SelectionWarning, match="not sparse"):
        lg.SparseGGM().fit(walk_summable("chain", 20, n_latent=3, random_state=0).sample(50_000))
    with pytest.warns(lg.SelectionWarning, match="largest that is searched"):
        lg.LatentGGM().fit(
            bayesian_network(100, n_latent=6, factor_strength=50, random_state=0).sample(24)
        )


def test_a_questionnaire_has_factors_not_cliques():
    rng = np.random.default_rng(0)
    traits = rng.standard_normal((2000, 5)) @ np.linalg.cholesky(0.75 * np.eye(5) + 0.25).T
    answers = np.repeat(traits, 5, axis=1) + rng.standard_normal((2000, 25))
    answers[:, 0] += 0.5 * answers[:, 12]
    model = lg.LatentGGM().fit(answers)
    assert model.rank_ == 5
    assert model.to_networkx().has_edge(0, 12)


def test_a_very_strong_edge_is_not_shrunk():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((1000, 6))
    rows[:, 1] = rows[:, 0] + 0.02 * rows[:, 1]
    assert lg.SparseGGM().fit(rows).precision_[1, 1] == pytest.approx(1 / 0.02**2, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_an_overwhelming_factor_leaves_the_graph_visible(seed):
    model = lg.LatentGGM().fit(hard_input("strong common factor", seed))
    assert model.rank_ == 1
    assert lg.metrics.edge_precision(nx.path_graph(40), model.sparse_) > 0.8
