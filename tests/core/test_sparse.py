import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.sparse import csr_array
from sklearn.covariance import GraphicalLasso
from sklearn.exceptions import ConvergenceWarning

import latentgraph as lg
from latentgraph.solvers.duality_gap import certify
from latentgraph.solvers.elimination import sparse_log_det
from latentgraph.solvers.exact import block_ascent
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from tests.core.reference import assert_valid, chain_rows, objective, optimality_violation
from tests.hard_inputs import HARD_INPUTS, hard_input

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::latentgraph.DataWarning",
    "ignore::latentgraph.SelectionWarning",
)


@pytest.mark.parametrize("alpha", [0.02, 0.2, 0.9])
def test_agrees_with_scikit_learn(alpha):
    X = chain_rows(300, 20) * np.linspace(0.5, 2, 20)
    ours = lg.SparseGGM(alpha, standardize=False).fit(X)
    theirs = GraphicalLasso(alpha=alpha, tol=1e-9, enet_tol=1e-11, max_iter=500).fit(X)
    assert 0 < len(ours.edges()) < 190
    assert_allclose(ours.precision_, theirs.precision_, atol=2e-4)
    assert ours.score(X) == pytest.approx(theirs.score(X), abs=1e-3)
    assert_allclose(ours.mahalanobis(X), theirs.mahalanobis(X), rtol=1e-3)


@given(st.integers(0, 10_000), st.integers(2, 40), st.integers(4, 80), st.floats(0.01, 0.6))
def test_weighted_solutions_meet_the_optimality_conditions(seed, p, n, alpha):
    cov = np.corrcoef(chain_rows(n, p, seed, factors=1).T)
    weights = np.random.default_rng(seed).choice([0.3, 1, 2, np.inf], (p, p))
    weights[0, 1] = 0
    weights = np.triu(weights) + np.triu(weights, 1).T
    model = lg.SparseGGM(alpha, penalty_weights=weights, tol=1e-9)
    precision = model.fit(lg.Moments.from_covariance(cov, n)).precision_
    assert optimality_violation(cov, alpha * weights, precision) < 1e-5
    assert precision[0, 1] != 0
    assert not np.triu(precision, 1)[np.isinf(weights)].any()


@given(st.integers(0, 10_000), st.floats(0.02, 0.5), st.integers(1, 4))
def test_the_gap_bounds_the_distance_to_the_optimum(seed, alpha, sweeps):
    cov = np.corrcoef(chain_rows(25, 15, seed, factors=2).T)
    best = graphical_lasso(cov, alpha, tol=1e-10).sparse
    assert optimality_violation(cov, alpha, best) < 1e-5
    rough = graphical_lasso(cov, alpha, tol=1e-10, max_iter=sweeps)
    for sparse, gap in [
        (rough.sparse, rough.dual_gap),
        (np.eye(15), certify(cov, alpha, np.eye(15))[1]),
    ]:
        distance = objective(cov, alpha, sparse) - objective(cov, alpha, best)
        assert distance - 1e-10 <= gap < np.inf


@pytest.mark.parametrize("alpha", ["auto", "cv", 0.1, 1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("name", HARD_INPUTS)
def test_hard_inputs_are_certified(name, standardize, alpha):
    model = lg.SparseGGM(alpha, standardize=standardize).fit(hard_input(name))
    assert model.dual_gap_ <= 1e-4
    assert np.array_equal(model.precision_, model.precision_.T)
    np.linalg.cholesky(model.precision_)


def test_no_penalty_gives_the_inverse_or_a_reason():
    X = chain_rows(100, 8)
    assert_allclose(
        lg.SparseGGM(0).fit(X).precision_, np.linalg.inv(np.cov(X.T, ddof=0)), atol=1e-6
    )
    with pytest.raises(ValueError, match="singular"):
        lg.SparseGGM(0).fit(X[:5])


def test_running_out_of_sweeps_warns_with_the_gap():
    with pytest.warns(ConvergenceWarning, match="duality gap is") as caught:
        model = lg.SparseGGM(0.01, max_iter=1).fit(hard_input("ten rows"))
    assert f"{model.dual_gap_:.3g}" in str(caught[0].message)
    assert model.dual_gap_ > 1e-4
    assert_valid(model)


def test_a_warm_start_saves_sweeps_and_changes_nothing():
    X = chain_rows(2000, 40, factors=2)
    warm = lg.SparseGGM(0.05).fit(X[:1990]).partial_fit(X[1990:])
    cold = lg.SparseGGM(0.05).fit(X)
    assert warm.n_iter_ < cold.n_iter_
    assert_allclose(warm.precision_, cold.precision_, atol=1e-3)


def test_weights_in_a_data_frame_are_matched_by_name():
    frame = pd.DataFrame(chain_rows(500, 3), columns=list("abc"))
    weights = pd.DataFrame(1.0, index=list("bca"), columns=list("cab"))
    weights.loc["a", "b"] = weights.loc["b", "a"] = np.inf
    graph = lg.SparseGGM(0.05, penalty_weights=weights).fit(frame).to_networkx()
    assert not graph.has_edge("a", "b")
    assert graph.has_edge("b", "c")


def test_a_known_zero_mean_uses_raw_second_moments():
    X = chain_rows(100, 4) + 1
    model = lg.SparseGGM(0, assume_centered=True).fit(X)
    assert_allclose(model.covariance_, X.T @ X / 100, atol=1e-6)
    assert_array_equal(model.location_, 0)


def test_a_pair_never_seen_together_is_reported_and_has_no_edge():
    frame = pd.DataFrame(chain_rows(2000, 4), columns=list("abcd"))
    frame.loc[:999, "a"] = frame.loc[1000:, "c"] = np.nan
    with pytest.warns(lg.DataWarning, match=r"never seen together.*\('a', 'c'\)"):
        model = lg.SparseGGM().fit(frame)
    assert sorted(model.to_networkx().edges) == [("a", "b"), ("b", "c"), ("c", "d")]


def test_autocorrelation_sets_the_effective_row_count():
    X = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((20_000, 6)), axis=0)
    model = lg.SparseGGM(0.1, time_series=True).fit(X)
    assert model.n_effective_ == pytest.approx(20_000 * 0.36 / 1.64, rel=0.05)
    with pytest.warns(lg.DataWarning, match="time_series=True") as caught:
        assert lg.SparseGGM(0.1).fit(X).partial_fit(X).n_effective_ == 40_000
    assert len(caught) == 1


@pytest.mark.parametrize("seed", range(4))
def test_duplicates_with_different_neighbours_allowed_are_certified(seed):
    allowed = np.triu(np.random.default_rng(seed).random((25, 25)) < 0.15) | np.eye(
        25, k=20, dtype=bool
    )
    weights = np.where(allowed | allowed.T | np.eye(25, dtype=bool), 1, np.inf)
    model = lg.SparseGGM(1e-5, penalty_weights=weights).fit(hard_input("duplicates", seed))
    assert model.dual_gap_ <= 1e-4
    assert_valid(model)


@given(st.integers(0, 10_000), st.floats(0.5, 6))
def test_the_sparse_log_determinant_is_the_dense_one(seed, diagonal):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.standard_normal((40, 40)) * (rng.random((40, 40)) < 0.08), 1)
    matrix = upper + upper.T + diagonal * np.eye(40)
    values = np.linalg.eigvalsh(matrix)
    expected = np.log(values).sum() if values[0] > 0 else -np.inf
    assert sparse_log_det(csr_array(matrix)) == pytest.approx(expected)


def test_strongly_dependent_columns_need_fewer_sweeps_with_overshoot(monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((200, 150))
    for j in range(1, 150):
        rows[:, j] = 0.95 * rows[:, j - 1] + 0.3 * rows[:, j]
    cov = np.corrcoef(rows.T)
    relaxed = graphical_lasso(cov, 0.2, tol=1e-8)
    assert optimality_violation(cov, 0.2, relaxed.sparse) < 1e-4
    monkeypatch.setattr(block_ascent, "_MAX_OVERSHOOT", 0.0)
    assert relaxed.n_iter < 0.7 * graphical_lasso(cov, 0.2, tol=1e-8).n_iter
