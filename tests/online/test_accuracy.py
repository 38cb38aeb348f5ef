"""The online models against a simulator's truth and against the exact solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import latentgraph as lg
from latentgraph.metrics import edge_f1, relative_error
from latentgraph.simulate import bayesian_network, walk_summable
from tests.core.reference import assert_valid
from tests.hard_inputs import HARD_INPUTS, hard_input

BOTH = pytest.mark.parametrize("kind", [lg.OnlineSparseGGM, lg.OnlineLatentGGM])


@pytest.mark.parametrize("family", ["chain", "grid", "random", "scale_free"])
def test_the_sparse_model_finds_the_graph_and_beats_the_batch_lasso(family):
    truth = walk_summable(family, 100, random_state=7)
    rows = truth.sample(20_000)
    model = lg.OnlineSparseGGM().fit(rows)
    batch = lg.SparseGGM(np.sqrt(np.log(100) / len(rows))).fit(rows)
    assert edge_f1(truth.graph, model.to_networkx()) >= 0.9
    errors = [relative_error(truth.precision, fit.precision_) for fit in (model, batch)]
    assert errors[0] <= errors[1]


@pytest.mark.parametrize("rank", [0, 2, 5])
@pytest.mark.parametrize("family", ["scale_free", "bayesian"])
def test_the_latent_model_finds_both_parts(family, rank):
    if family == "bayesian":
        truth = bayesian_network(100, n_latent=rank, random_state=7)
    else:
        truth = walk_summable(family, 100, n_latent=rank, random_state=7)
    model = lg.OnlineLatentGGM().fit(truth.sample(20_000))
    assert model.rank_ == rank
    assert edge_f1(truth.graph, model.to_networkx()) >= 0.9
    assert relative_error(truth.sparse, model.sparse_) <= 0.05
    assert np.linalg.norm(model.low_rank_ - truth.low_rank) <= 0.12 * np.linalg.norm(truth.low_rank)


@pytest.fixture(scope="module")
def rows():
    truth = walk_summable("random", 20, n_latent=2, random_state=0)
    return truth.sample(3000) * np.linspace(0.5, 2, 20)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("options", [{"rank": 0}, {"mu": 0.15}, {"mu": 1e6}])
def test_given_penalties_lead_to_the_exact_answer(rows, options, standardize):
    options = options | {"alpha": 0.05, "standardize": standardize, "tol": 1e-6}
    model, exact = lg.OnlineLatentGGM(**options).fit(rows), lg.LatentGGM(**options).fit(rows)
    assert model.rank_ == exact.rank_
    assert relative_error(exact.sparse_, model.sparse_) < 0.005
    assert relative_error(exact.precision_, model.precision_) < 0.005


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("alpha", ["auto", 0.02])
def test_a_fixed_rank_is_kept_and_fits_as_the_exact_model_does(rows, alpha, standardize):
    options = {"rank": 2, "standardize": standardize}
    model, exact = (kind(alpha, **options).fit(rows) for kind in (lg.OnlineLatentGGM, lg.LatentGGM))
    assert model.rank_ == 2
    # The problem is not convex, so the two need not split the precision in the same way.
    assert relative_error(exact.precision_, model.precision_) < 0.02
    assert lg.OnlineLatentGGM(alpha, rank=4).fit(rows).rank_ == 4


@pytest.mark.parametrize("max_iter", [0, 3])
@pytest.mark.parametrize("mu", [None, 0.15])
def test_an_early_stop_warns_and_its_gap_is_a_true_bound(rows, mu, max_iter):
    kinds = (lg.OnlineLatentGGM, lg.LatentGGM) if mu else (lg.OnlineSparseGGM, lg.SparseGGM)
    options = {"alpha": 0.05, "tol": 1e-9} | ({"mu": mu} if mu else {})
    with pytest.warns(ConvergenceWarning, match="duality gap.*max_iter"):
        model = kinds[0](max_iter=max_iter, **options).fit(rows[:200])
    scale = np.outer(*[rows[:200].std(axis=0)] * 2)

    def objective(fit):
        sparse, precision = getattr(fit, "sparse_", fit.precision_) * scale, fit.precision_ * scale
        misfit = np.vdot(np.corrcoef(rows[:200].T), precision) - np.linalg.slogdet(precision)[1]
        l1 = np.abs(sparse).sum() - sparse.trace()
        return misfit + 0.05 * l1 + (mu or 0) * (sparse - precision).trace()

    assert 0 < objective(model) - objective(kinds[1](**options).fit(rows[:200])) <= model.dual_gap_
    assert model.dual_gap_ < objective(model)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"step": "linear"},
        {"restart": True},
        {"radius": 50.0},
        {"rho": 3.0, "rho_x": 0.5, "tau": 2.0},
        {"tau": 1e3},
        {"epoch_growth": 1.0},
    ],
)
@BOTH
def test_other_settings_reach_the_same_optimum(kind, rows, options):
    factors = {"mu": 0.3} if kind is lg.OnlineLatentGGM else {}
    model = kind(0.1, max_iter=1000, **options, **factors).fit(rows)
    exact = lg.LatentGGM(0.1, **(factors or {"rank": 0})).fit(rows)
    assert relative_error(exact.precision_, model.precision_) < 0.01


@pytest.mark.parametrize(
    "options", [{"entry_bound": 10.0}, {"projections": "nuclear"}, {"dual_every": 4}]
)
def test_the_latent_options_reach_the_same_optimum(rows, options):
    model = lg.OnlineLatentGGM(0.1, mu=0.3, **options).fit(rows)
    assert relative_error(lg.LatentGGM(0.1, mu=0.3).fit(rows).low_rank_, model.low_rank_) < 0.02


@BOTH
def test_free_and_forbidden_edges(kind):
    weights = np.ones((8, 8))
    weights[0, 1] = weights[1, 0] = np.inf
    weights[2, 7] = weights[7, 2] = 0
    rows = walk_summable("chain", 8, random_state=0).sample(2000)
    graph = kind(penalty_weights=weights).fit(rows).to_networkx()
    assert (graph.has_edge(0, 1), graph.has_edge(2, 7), graph.has_edge(3, 4)) == (False, True, True)


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
@pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("alpha", ["auto", 0.1, 1e-3])
@pytest.mark.parametrize("name", HARD_INPUTS)
@BOTH
def test_hard_inputs_are_certified(kind, name, alpha):
    model = kind(alpha).fit(hard_input(name))
    assert_valid(model)
    assert 0 <= model.dual_gap_ <= 1e-4 * model.n_features_in_


@pytest.mark.parametrize("n", [2, 3, 5])
@BOTH
def test_a_handful_of_rows_shows_no_edge(kind, n):
    with pytest.warns(lg.SelectionWarning, match="empty"):
        model = kind().fit(np.random.default_rng(0).standard_normal((n, 30)))
    assert np.count_nonzero(model.precision_) == 30


@BOTH
def test_a_copied_column_is_one_edge(kind):
    rows = np.random.default_rng(0).standard_normal((300_000, 6))[:, [0, 0, 1, 2, 3, 4, 5]]
    graph = kind().fit(rows).to_networkx()
    assert (list(graph.edges), graph.graph["rank"]) == ([(0, 1)], 0)


@BOTH
def test_no_penalty_gives_the_inverse_covariance_if_there_is_one(kind, rows):
    with pytest.warns(lg.DataWarning, match="Constant"):
        model = kind(0, tol=1e-8).fit(np.insert(rows, 3, 1, axis=1))
    assert model.to_networkx().degree[3] == 0
    varying = np.delete(np.delete(model.precision_, 3, axis=0), 3, axis=1)
    assert_allclose(varying, np.linalg.inv(np.cov(rows.T, bias=True)), atol=1e-3)
    with pytest.raises(ValueError, match="alpha=0 has no solution"):
        kind(0).fit(rows[:, [0, 0, 1]])


@pytest.mark.filterwarnings("ignore::latentgraph.SelectionWarning")
@pytest.mark.parametrize("memory", [0, 0.9])
@BOTH
def test_independent_columns_give_next_to_nothing(kind, memory):
    rows = np.random.default_rng(0).standard_normal((5000, 50))
    for t in range(1, len(rows)):
        rows[t] += memory * rows[t - 1]
    model = kind(time_series=bool(memory)).fit(rows)
    graph = model.to_networkx()
    assert any("empty" in notice for notice in model.notices_) == (not graph.edges)
    assert graph.number_of_edges() <= 3
    assert graph.graph["rank"] == 0


@BOTH
def test_the_squared_error_falls_as_one_over_the_rows(kind):
    truth = walk_summable("random", 40, n_latent=2 * (kind is lg.OnlineLatentGGM), random_state=3)
    model, counts, errors = kind(), 4000 * 4 ** np.arange(4), []
    for count in np.diff(counts, prepend=0):
        model.partial_fit(truth.sample(count))
        errors.append(relative_error(truth.precision, model.precision_) ** 2)
    assert -1.2 < np.polyfit(np.log(counts), np.log(errors), 1)[0] < -0.8


@pytest.mark.parametrize("halflife", [None, 300])
@BOTH
def test_moments_serve_as_well_as_their_rows(kind, rows, halflife):
    if kind is lg.OnlineSparseGGM:
        rows = walk_summable("random", 20, random_state=0).sample(3000)
    merged = kind(halflife=halflife).fit(lg.Moments(halflife=halflife).update(rows))
    assert_allclose(merged.precision_, kind(halflife=halflife).fit(rows).precision_, atol=0.05)


@BOTH
def test_a_covariance_worth_a_trillion_rows_gives_the_truth(kind):
    truth = walk_summable("grid", 25, n_latent=int(kind is lg.OnlineLatentGGM), random_state=0)
    model = kind().fit(lg.Moments.from_covariance(truth.covariance, 10**12))
    assert edge_f1(truth.graph, model.to_networkx()) == 1
    assert relative_error(truth.precision, model.precision_) < 1e-3
