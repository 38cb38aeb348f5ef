import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression

import latentgraph as lg
from benchmarks.paper import rates
from benchmarks.regression import Case, batch_error
from latentgraph.io import checkpoint
from latentgraph.moments.sums import summarise
from latentgraph.regression.cohorts import pooled

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def problem(d, n, **options):
    truth = lg.simulate.sparse_regression(d, random_state=3, **options)
    return *truth.sample(n), truth.coef


def test_the_simulator_has_the_stated_noise_for_any_chunks():
    X, y, coef = problem(20, 20_000)
    assert np.count_nonzero(coef) == 3
    assert np.var(y - X @ coef) == pytest.approx(0.5, rel=0.05)
    chunks = lg.simulate.sparse_regression(20, random_state=3).stream(7)
    assert_allclose(np.concatenate([next(chunks)[1] for _ in range(3)]), y[:21])


@pytest.mark.parametrize(("d", "n", "s"), [(20, 100, 3), (2000, 150, 5), (1000, 6000, 50)])
def test_without_noise_the_fit_is_exact(d, n, s):
    X, y, coef = problem(d, n, n_nonzero=s, noise_variance=0)
    model = lg.OnlineLasso().fit(X, y + 5)
    assert_array_equal(model.coef_ != 0, coef != 0)
    assert lg.metrics.relative_error(coef, model.coef_) < 1e-10
    assert model.intercept_ == pytest.approx(5)


@pytest.mark.parametrize("d", [20, 1000])
def test_with_noise_it_finds_the_support_and_beats_the_batch_lasso(d):
    X, y, coef = problem(d, 6000)
    ours = lg.OnlineLasso().fit(X, y).coef_
    batch = Lasso(np.sqrt(np.log(d) / 3 / 6000)).fit(X, y).coef_
    assert_array_equal(ours != 0, coef != 0)
    assert np.linalg.norm(ours - coef) < np.linalg.norm(batch - coef)


def test_noise_alone_gives_no_coefficients():
    X, y, _ = problem(500, 3000, n_nonzero=0)
    assert not lg.OnlineLasso().fit(X, y).coef_.any()


def test_correlated_features_in_any_units():
    rng = np.random.default_rng(0)
    X, coef = lfilter([0.44], [1, -0.9], rng.standard_normal((20_000, 400))), np.zeros(400)
    coef[[3, 4, 20, 21, 22]] = [1, -1, 0.5, 0.3, -0.4]
    y, units = X @ coef + rng.standard_normal(20_000), np.geomspace(1e-4, 1e4, 400)
    found = lg.OnlineLasso().fit((X + 1000) * units, y).coef_ * units
    assert_array_equal(found != 0, coef != 0)
    assert_allclose(found, coef, atol=0.1)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_numeric_alpha_is_the_lasso(fit_intercept):
    X, y, _ = problem(30, 700)
    X = (X + X[:, :1] + 0.3) * np.linspace(0.5, 3, 30)
    ours = lg.OnlineLasso(0.02, fit_intercept=fit_intercept).fit(X, y + 1)
    theirs = Lasso(0.02, fit_intercept=fit_intercept, tol=1e-12, max_iter=10**5).fit(X, y + 1)
    assert 3 < np.count_nonzero(theirs.coef_) < 30
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)


def test_equal_and_constant_columns_do_no_harm():
    X, y, coef = problem(10, 1000)
    model = lg.OnlineLasso().fit(wide := np.hstack([X, X, np.ones((1000, 1))]), y)
    used = X[:, coef != 0]
    assert_allclose(model.predict(wide), LinearRegression().fit(used, y).predict(used), atol=1e-8)


@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.coo_array]
)
@pytest.mark.filterwarnings("ignore:.*still be finding")
def test_chunks_reads_forms_and_checkpoints_change_nothing(form, tmp_path):
    X, y, _ = problem(400, 2500, n_nonzero=20)
    model = lg.OnlineLasso()
    for start, stop in pairwise([0, 1, 100, 256, 300, 1111, 2500]):
        assert model.partial_fit(form(X[start:stop]), y[start:stop]).coef_.shape == (400,)
        model.save(tmp_path / "model")
        model = lg.load(tmp_path / "model")
    assert_allclose(model.coef_, lg.OnlineLasso().fit(X, y).coef_, atol=1e-9)


def test_memory_is_linear_in_the_features():
    assert len(pickle.dumps(lg.OnlineLasso().fit(*problem(20_000, 700)[:2]))) < 10 * 8 * 20_000


def test_the_error_falls_as_one_over_the_rows():
    counts = [500, 2000, 8000, 32_000]
    assert -1.2 < rates.slope(counts, rates.regression_errors(30, counts, 10)) < -0.8


def test_running_out_of_places_warns():
    with pytest.warns(ConvergenceWarning, match="max_active") as caught:
        model = lg.OnlineLasso(max_active=3).fit(*problem(300, 2000, n_nonzero=8)[:2])
    assert caught[0].message.args[0].code == "max_active"
    assert np.count_nonzero(model.coef_) == 3


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda X, y: (X.assign(x2=np.inf), y), "'x2' has an infinite"),
        (lambda X, y: (X.assign(x2=np.nan), y), "'x2' has a missing"),
        (lambda X, y: (X.assign(x2="a"), y), "'x2' holds text"),
        (lambda X, y: (X.rename(columns={"x2": "z"}), y), "names have changed"),
        (
            lambda X, y: (sparse.csr_array(np.where(np.eye(400, 5, -9), np.inf, 0)), y),
            "'x0'.*row 9",
        ),
        (lambda X, y: (X, np.append(y[1:], np.nan)), "'y' has a missing.*row 399"),
        (lambda X, y: (X, y[1:]), "one length"),
    ],
)
def test_a_refused_chunk_leaves_the_model_as_it_was(spoil, cause):
    X, y, _ = problem(5, 400)
    frame = pd.DataFrame(X).add_prefix("x")
    model = lg.OnlineLasso().fit(frame, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause):
        model.partial_fit(*spoil(frame, y))
    assert pickle.dumps(model) == before


def test_many_features_are_found_in_time_and_until_then_it_warns():
    X, y, coef = problem(1000, 8000, n_nonzero=100)
    with pytest.warns(ConvergenceWarning, match="still be finding features"):
        model = lg.OnlineLasso(max_held=0).fit(X[:1200], y[:1200])
    assert_array_equal(model.partial_fit(X[1200:], y[1200:]).coef_ != 0, coef != 0)


def test_rows_sorted_by_level_get_a_warning():
    levels, rng = np.repeat(np.arange(400), 20), np.random.default_rng(0)
    X = sparse.csr_array((np.ones(8000), (np.arange(8000), levels)))
    y = 3 * (levels % 10 == 0) + rng.normal(size=8000)
    with pytest.warns(ConvergenceWarning, match="random order") as caught:
        lg.OnlineLasso(max_held=0).fit(X, y)
    assert caught[0].message.args[0].code == "still_searching"
    # While they are held, their order is no matter.
    assert_array_equal(lg.OnlineLasso().fit(X, y).coef_ != 0, np.arange(400) % 10 == 0)


@pytest.mark.parametrize(
    "case",
    [
        Case(5000, 50, 1000),
        Case(5000, 100, 3000),
        Case(200, 30, 120),
        Case(1000, 100, 500),
        Case(1000, 20, 400, design="1 factor"),
        Case(1000, 20, 400, design="chain"),
        Case(2000, 30, 2000, 0.1, "words"),
        Case(1000, 40, 500, sizes="3 tenfold"),
    ],
    ids=str,
)
def test_on_few_rows_it_is_close_to_knowing_the_support(case):
    X, y, coef = case.sample(7)
    used = np.flatnonzero(coef)
    known = LinearRegression().fit(sparse.csc_array(X[:, used]).toarray(), y).coef_
    error = np.linalg.norm(lg.OnlineLasso().fit(X, y).coef_ - coef)
    assert error < 1.5 * np.linalg.norm(known - coef[used])


def test_weak_features_behind_a_few_strong_ones_are_found_or_it_warns():
    """On these rows the mean score of the features left out looks like chance."""
    X, y, coef = Case(20_000, 100, 1500, sizes="3 tenfold").sample(100)
    assert_array_equal(lg.OnlineLasso().fit(X, y).coef_ != 0, coef != 0)
    with pytest.warns(ConvergenceWarning, match="max_held"):
        lg.OnlineLasso(max_held=640 * 20_000).fit(X, y)


def test_long_after_the_rows_have_gone_it_keeps_up_with_the_batch_lasso():
    X, y, coef = Case(600, 100, 12_000, sizes="1/k").sample(7)
    model = lg.OnlineLasso(max_held=300_000).fit(X, y)
    assert lg.metrics.relative_error(coef, model.coef_) < 1.5 * batch_error(X, y, coef)
    assert len(pickle.dumps(model)) < X.nbytes / 20


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_numeric_alpha_is_the_lasso_on_a_wide_table_that_is_held(fit_intercept):
    X, y, _ = problem(1000, 300, n_nonzero=20)
    X = (X + 0.3) * np.linspace(0.5, 3, 1000)
    ours = lg.OnlineLasso(0.1, fit_intercept=fit_intercept).fit(X, y + 1)
    theirs = Lasso(0.1, fit_intercept=fit_intercept, tol=1e-12, max_iter=10**5).fit(X, y + 1)
    assert np.count_nonzero(theirs.coef_) > 32
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_rows_go_at_max_held_whatever_the_chunks(form, tmp_path):
    warnings.filterwarnings("ignore", ".*still be finding")
    X, _, coef = Case(1000, 100, 4000).sample(7)
    X[np.abs(X) < 0.8] = 0
    y = X @ coef + np.random.default_rng(0).normal(size=4000)
    last = int(np.argmax(np.count_nonzero(X, axis=1).cumsum() >= 200_000)) + 1
    model = lg.OnlineLasso(max_held=200_000)
    for start, stop in pairwise([0, 255, 300, last - 1, last, last + 1, 900, 2500, 4000]):
        assert model.partial_fit(form(X[start:stop]), y[start:stop]).coef_.shape == (1000,)
        model.save(tmp_path / "model")
        assert (checkpoint.read(tmp_path / "model")["state"]["held"] is None) == (stop >= last)
        model = lg.load(tmp_path / "model")
    assert_allclose(model.coef_, lg.OnlineLasso(max_held=200_000).fit(X, y).coef_, atol=1e-9)


def test_late_features_get_the_moments_that_their_regression_implies():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 4)) * [1, 100, 0.01, 5] + 7
    old, late = table[:, [0, 1, 3]], table[200:, 2]
    data = pooled(
        (summarise(old, np.ones(300)), summarise(table[200:], np.ones(100))), centered=True
    )
    line = LinearRegression().fit(old[200:], late)
    table[:, 2], rest = line.predict(old), np.var(late - line.predict(old[200:]))
    expected = np.cov(table.T, bias=True) + np.diag([0, 0, rest, 0])
    assert_allclose(data.moments * np.outer(data.scale, data.scale), expected, rtol=1e-6)
    assert_allclose(data.mean, table.mean(axis=0))
