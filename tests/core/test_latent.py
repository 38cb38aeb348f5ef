import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning

import latentgraph as lg
from latentgraph.solvers.exact.latent import latent_lasso
from tests.core.reference import assert_valid, chain_rows, objective, optimality_violation
from tests.hard_inputs import HARD_INPUTS, hard_input

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::latentgraph.DataWarning",
    "ignore::latentgraph.SelectionWarning",
)


@pytest.mark.parametrize(("n", "alpha", "mu"), [(300, 0.1, 0.3), (6, 0.02, 0.05)])
def test_the_convex_solution_agrees_with_cvxpy(n, alpha, mu):
    X = chain_rows(n, 10, factors=2)
    cov = np.cov(X.T, ddof=0)
    sparse, low_rank = cp.Variable((10, 10), symmetric=True), cp.Variable((10, 10), PSD=True)
    loss = cp.trace(cov @ (sparse - low_rank)) - cp.log_det(sparse - low_rank)
    penalties = alpha * cp.sum(cp.abs(cp.multiply(1 - np.eye(10), sparse))) + mu * cp.trace(
        low_rank
    )
    optimum = cp.Problem(cp.Minimize(loss + penalties)).solve(solver="CLARABEL")
    model = lg.LatentGGM(alpha, mu=mu, standardize=False, tol=1e-8).fit(X)
    assert model.rank_ > 0
    assert len(model.edges()) > 0
    assert objective(cov, alpha, model.sparse_, model.low_rank_, mu) == pytest.approx(
        optimum, abs=1e-5
    )
    assert_allclose(model.low_rank_, low_rank.value, atol=5e-3 * np.abs(low_rank.value).max())


@pytest.mark.parametrize("p", [15, 200])
def test_the_convex_solution_meets_the_optimality_conditions(p):
    cov, mu = np.corrcoef(chain_rows(1000, p, factors=3).T), p / 200
    model = lg.LatentGGM(0.04, mu=mu, tol=1e-8).fit(lg.Moments.from_covariance(cov, 1000))
    assert model.rank_ >= 3
    assert optimality_violation(cov, 0.04, model.sparse_, model.low_rank_) < 1e-4
    multiplier = model.covariance_ - cov + mu * np.eye(p)
    assert np.linalg.eigvalsh(multiplier)[0] > -1e-4
    assert np.abs(multiplier @ model.low_rank_).max() < 1e-4


@given(st.integers(0, 10_000), st.floats(0.02, 0.3), st.floats(0.05, 1), st.integers(1, 4))
def test_the_gap_bounds_the_distance_to_the_optimum(seed, alpha, mu, rounds):
    cov = np.corrcoef(chain_rows(30, 10, seed, factors=2).T)

    def solve(**options):
        found = latent_lasso(cov, alpha, mu=np.full(10, mu), tol=1e-8, **options)
        return objective(cov, alpha, found.sparse, found.factors @ found.factors.T, mu), found

    (rough_value, rough), (best_value, best) = solve(max_iter=rounds), solve()
    assert best.converged
    assert rough_value - best_value - 1e-10 <= rough.dual_gap < np.inf


@pytest.mark.parametrize("options", [{"mu": 1e6}, {"rank": 0}])
def test_no_factors_gives_the_sparse_model(options):
    X = chain_rows(300, 15, factors=1)
    model = lg.LatentGGM(0.1, **options).fit(X)
    assert model.rank_ == 0
    assert model.transform(X).shape == (300, 0)
    assert_allclose(model.precision_, lg.SparseGGM(0.1).fit(X).precision_, atol=1e-3)


def test_no_edges_gives_factor_analysis():
    X = lg.simulate.bayesian_network(12, n_latent=2, max_parents=0, random_state=0).sample(1000)
    ours = lg.LatentGGM(10.0, rank=2, tol=1e-8).fit(X)
    theirs = FactorAnalysis(2, tol=1e-6, max_iter=20_000, svd_method="lapack").fit(X)
    assert_allclose(ours.covariance_, theirs.get_covariance(), atol=5e-3)
    assert_allclose(
        ours.transform(X) @ ours.loadings_.T, theirs.transform(X) @ theirs.components_, atol=2e-2
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 0.1, "rank": 2}, {"alpha": 0.1, "mu": 0.5}, {"alpha": 1e-4, "mu": 1e-3}],
    ids=str,
)
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_hard_inputs_are_certified(name, options):
    model = lg.LatentGGM(**options).fit(hard_input(name))
    assert model.dual_gap_ <= 1e-4
    assert_valid(model)
    assert np.array_equal(model.precision_, model.sparse_ - model.low_rank_)
    assert np.linalg.matrix_rank(model.low_rank_) == model.rank_


@pytest.mark.parametrize("options", [{"mu": 0.1}, {"rank": 2}])
def test_running_out_of_rounds_warns(options):
    with pytest.warns(ConvergenceWarning, match="duality gap is"):
        model = lg.LatentGGM(0.02, max_iter=1, **options).fit(hard_input("random walks"))
    assert_valid(model)


def test_loadings_are_labelled_readable_and_stable():
    rng = np.random.default_rng(0)
    truth = np.kron([[2.0, 0], [0, 1]], np.ones((6, 1)))
    hidden = rng.standard_normal((5000, 2))
    frame = pd.DataFrame(hidden @ truth.T + rng.standard_normal((5000, 12))).add_prefix("x")
    model = lg.LatentGGM(0.1, rank=2).fit(frame)
    assert list(model.loadings_.index) == list(frame)
    assert_allclose(model.loadings_, truth, atol=0.08)
    common = model.loadings_ @ model.loadings_.T
    assert_allclose(np.linalg.inv(model.sparse_) + common, model.covariance_, atol=1e-10)
    backward = lg.LatentGGM(0.1, rank=2).fit(frame.iloc[::-1, ::-1])
    assert_allclose(backward.loadings_.loc[list(frame)], model.loadings_, atol=1e-3)
    assert np.corrcoef(model.transform(frame).T, hidden.T).diagonal(2).min() > 0.9


def test_factor_nodes_carry_the_joint_partial_correlations():
    frame = pd.DataFrame(chain_rows(500, 6, factors=1), columns=["factor_1", *"abcde"])
    model = lg.LatentGGM(0.05, rank=1).fit(frame)
    loadings = model.loadings_.to_numpy()
    joint = np.linalg.inv(np.block([[model.covariance_, loadings], [loadings.T, np.eye(1)]]))
    graph = model.to_networkx(latent=True)
    (factor,) = (node for node, latent in graph.nodes(data="latent") if latent)
    assert len(graph) == 7
    found = [graph.edges[name, factor]["partial_correlation"] for name in frame]
    assert_allclose(found, -joint[6, :6] / np.sqrt(joint[6, 6] * joint.diagonal()[:6]))


@pytest.mark.parametrize(("n", "p", "largest"), [(100, 5, 4), (5, 20, 3)])
def test_an_impossible_rank_is_refused_with_the_largest_possible(n, p, largest):
    with pytest.raises(ValueError, match=f"largest possible rank is {largest}"):
        lg.LatentGGM(0.1, rank=10).fit(chain_rows(n, p))
    assert lg.LatentGGM(0.1, rank=largest).fit(chain_rows(n, p)).rank_ <= largest


@pytest.mark.parametrize("n", [50, 500, 5000])
def test_one_factor_on_identical_columns_is_certified(n):
    model = lg.LatentGGM(rank=1).fit(np.tile(np.random.default_rng(0).normal(size=(n, 1)), 4))
    assert model.dual_gap_ <= 1e-4
    assert_valid(model)
