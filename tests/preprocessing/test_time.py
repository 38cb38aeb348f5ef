"""Memory, regressors, lags and segments, against least squares and known graphs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from benchmarks import faults, series
from tests.preprocessing.tables import CHAIN, NAMES, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def residual_covariance(rows, regressors):
    design = np.column_stack([np.ones(len(rows)), regressors]).astype(float)
    return np.cov((rows - design @ np.linalg.lstsq(design, rows)[0]).T, ddof=0)


@pytest.mark.parametrize("halflife", [None, 700])
def test_autocorrelations_are_those_of_the_whole_series_however_it_is_cut(halflife):
    rng = np.random.default_rng(0)
    X = series.cyclic(2500, 3, rng) + 1e4
    X[1000:][rng.random((1500, 3)) < 0.1] = np.nan
    given = rng.exponential(size=2500)
    parts = zip(*(np.split(array, [3, 60, 61, 190, 1500]) for array in (X, given)), strict=True)
    moments = sum(lg.Moments(halflife=halflife, time_series=True).update(*part) for part in parts)
    weights = given * 0.5 ** (np.arange(2500)[::-1] / (halflife or np.inf))
    y = np.nan_to_num(np.sqrt(weights)[:, None] * (X - moments.mean))
    expected = [(y[k:] * y[:-k]).sum(axis=0) / (y * y).sum(axis=0) for k in range(1, 129)]
    assert_allclose(moments._lagged.autocorrelations(2500), expected, atol=1e-9)


@pytest.mark.parametrize("kind", series.INDEPENDENT)
def test_independent_series_get_hardly_an_edge(kind):
    make, settings = series.INDEPENDENT[kind]
    rows = make(3000, 40, np.random.default_rng(0))
    assert len(faults.streamed(rows).edges()) > 8
    assert len(faults.streamed(rows, **settings).edges()) <= 2


def test_moments_without_lags_say_so():
    rows = series.smoothed(2000, 5, np.random.default_rng(0))
    plain, whole = (lg.Moments(time_series=kept).update(rows) for kept in (False, True))
    assert "one_lag" in [n.code for n in lg.SparseGGM(time_series=True).fit(plain).notices_]
    expected = lg.SparseGGM(time_series=True).fit(rows).n_effective_
    assert lg.SparseGGM(time_series=True).fit(whole).n_effective_ == pytest.approx(expected)


@pytest.mark.parametrize("extra", [{}, {"time_series": True, "robust": True, "copula": True}])
@pytest.mark.parametrize("kind", series.CONFOUNDERS)
def test_each_confounder_is_taken_out_and_costs_few_rows(kind, extra):
    (spoil, settings), truth, rng = (
        series.CONFOUNDERS[kind],
        faults.chain(12, 0.7),
        np.random.default_rng(0),
    )
    model = faults.streamed(spoil(faults.gaussian(truth, 5000, rng), rng), **settings, **extra)
    assert faults.f1(truth, model) >= 0.95
    assert model.n_effective_ > 3800


def test_the_graph_is_that_of_the_least_squares_residuals():
    rng, rows = np.random.default_rng(0), chain(600)
    side = pd.DataFrame(
        {
            "label": np.repeat(["x", None, "y", "late"], 150),
            "code": rng.integers(3, size=600),
            "age": rng.integers(18, 90, size=600),
            "dose": rng.standard_normal(600),
        }
    )
    rows += (side["code"] == 1).to_numpy()[:, None] + 0.05 * side[["age"]].to_numpy()
    table, t = rows.join(side), np.arange(600)
    model = lg.SparseGGM(0, covariates=list(side), period=7, trend=True, lags=2)
    model.fit(table[start : start + 50] for start in range(0, 600, 50))
    dummies = pd.get_dummies(side[["label", "code"]].assign(day=t % 7).astype("category"))
    trend = np.polynomial.legendre.legvander(t / 300 - 1, 5)
    regressors = np.column_stack(
        [dummies, side[["age", "dose"]], trend, rows.shift(1), rows.shift(2)]
    )
    expected = residual_covariance(rows.to_numpy()[2:], regressors[2:])
    assert_allclose(model.covariance_, expected, atol=1e-6)
    assert model.mahalanobis(table)[2:].mean() == pytest.approx(8)
    with pytest.raises(ValueError, match=r"'label' has labels.*not seen.*'new'"):
        model.score(table.assign(label="new"))


def test_covariates_may_be_given_by_position():
    rows = chain(300).to_numpy()
    model = lg.SparseGGM(0, covariates=[0, -1]).fit(rows)
    assert list(model.to_networkx()) == [1, 2, 3, 4, 5, 6]
    assert_allclose(model.covariance_, residual_covariance(rows[:, 1:7], rows[:, [0, 7]]))


def test_a_period_of_the_calendar_goes_by_the_dates_despite_holes():
    rng, rows = np.random.default_rng(0), chain(2000)
    rows.index = pd.date_range("2024-01-01", periods=2000, freq="h", tz="Europe/Paris")
    rows = (rows + 2 * rng.standard_normal((24, 8))[rows.index.hour])[rng.random(2000) < 0.8]
    expected = residual_covariance(rows.to_numpy(), pd.get_dummies(rows.index.hour))
    assert_allclose(lg.SparseGGM(0, period="day").fit(rows).covariance_, expected, atol=1e-5)


def test_no_lag_or_difference_crosses_a_segment():
    subject = np.arange(900) // 30
    levels = np.exp(0.1 * chain(900).groupby(subject).cumsum() + 3 * (subject[:, None] % 3))
    table, changes = levels.assign(who=subject % 3), np.log(levels).groupby(subject).diff()
    model = lg.SparseGGM(0, prepare="logdiff", segments="who").fit(table)
    assert model.n_samples_seen_ == 870
    assert_allclose(model.covariance_, changes.cov(ddof=1) * 869 / 870)
    earlier = changes.groupby(subject).shift()
    kept = earlier.notna().all(axis=1)
    model.set_params(lags=1).fit(table)
    assert_allclose(model.covariance_, residual_covariance(changes[kept].to_numpy(), earlier[kept]))


@pytest.mark.parametrize("prepare", ["log", "diff", "logdiff"])
def test_the_reader_and_the_model_prepare_alike(prepare, tmp_path):
    np.exp(chain(200)).to_csv(tmp_path / "rows.csv", index=False)
    read = lg.SparseGGM().fit(lg.read_chunks(tmp_path / "rows.csv", prepare=prepare))
    own = lg.SparseGGM(prepare=prepare).fit(lg.read_chunks(tmp_path / "rows.csv", chunk_size=7))
    assert own.n_samples_seen_ == read.n_samples_seen_
    assert_allclose(own.precision_, read.precision_, atol=1e-8)


@pytest.mark.parametrize(("n", "p", "lags", "least"), [(5000, 30, 2, 0.97), (300, 100, 3, 0.9)])
def test_lagged_edges_of_a_sparse_var_even_with_as_many_lags_as_rows(n, p, lags, least):
    rng, truth = np.random.default_rng(0), faults.chain(p, 0.5)
    rows, coefficients = series.sparse_var(faults.gaussian(truth, n, rng), lags, rng)
    units = np.geomspace(0.01, 100, p)
    model = lg.SparseGGM(lags=lags).fit(rows * units)
    edges = model.lagged_edges()
    assert list(edges) == ["source", "target", "lag", "coefficient", "q_value"]
    f1, false_share = series.lagged_scores(coefficients, edges)
    assert f1 >= least and false_share <= 0.05 and faults.f1(truth, model) >= 0.95
    true = coefficients[edges["lag"] - 1, edges["source"], edges["target"]]
    found = edges["coefficient"] * units[edges["source"]] / units[edges["target"]]
    assert np.median(np.abs(found - true)) < 1.2 / np.sqrt(n)
    graph = model.lagged_networkx()
    assert graph.is_directed() and list(graph) == list(range(p))
    assert set(graph.edges) == set(zip(edges["source"], edges["target"], strict=True))


def test_wandering_levels_do_not_lead_each_other_even_with_missing_values():
    rows = chain(3000).cumsum()
    model = lg.SparseGGM(lags=1).fit(rows.mask(np.random.default_rng(0).random(rows.shape) < 0.1))
    assert graph_of(model) == CHAIN
    assert model.lagged_edges().eval("source == target").all()
    with pytest.raises(ValueError, match="lags=1"):
        lg.SparseGGM().fit(rows).lagged_edges()


def test_rows_are_scored_at_their_own_place_in_time():
    t = np.arange(2300)[:, None]
    rows = chain(2300) + 3 * np.sin(2 * np.pi * t / 24 + np.arange(8)) + t / 200
    model = lg.SparseGGM(period=24, trend=True).fit(rows[:2003])
    for known in (rows[:500], rows[1500:2003], rows[2003:]):
        assert model.mahalanobis(known).mean() == pytest.approx(8, rel=0.12)


@pytest.mark.parametrize("settings", [{"lags": 1}, {"prepare": "diff"}])
def test_impute_follows_a_wandering_level(settings):
    rows = chain(2000).cumsum()
    gappy = rows.assign(c=rows["c"].mask(np.isin(rows.index % 20, [5, 6, 7])))
    errors = (lg.SparseGGM(**settings).fit(gappy).impute(gappy) - rows)[gappy["c"].isna()]
    # Given its neighbours' steps, a step has the variance 0.51 / 1.49, and two pass on average.
    assert (errors["c"] ** 2).mean() < 1.3 * 2 * 0.51 / 1.49


def test_factor_scores_leave_out_the_covariates():
    rng = np.random.default_rng(0)
    factor, site = rng.standard_normal(2000), rng.integers(2, size=2000)
    rows = pd.DataFrame(
        rng.standard_normal((2000, 8)) + (factor + 5 * site)[:, None], columns=NAMES
    )
    scores = lg.LatentGGM(rank=1, covariates="site").fit_transform(rows.assign(site=site))
    assert np.corrcoef(scores[:, 0], factor)[0, 1] == pytest.approx(np.sqrt(8 / 9), abs=0.02)


def test_fit_finds_the_dates_of_a_file_for_a_calendar_period(tmp_path):
    frame = chain(400).set_axis(pd.date_range("2024-01-01", periods=400, freq="h", name="time"))
    frame.to_csv(tmp_path / "hours.csv")
    from_file = lg.SparseGGM(0.05, period="day").fit(lg.read_chunks(tmp_path / "hours.csv"))
    direct = lg.SparseGGM(0.05, period="day").fit(frame)
    assert_allclose(from_file.precision_, direct.precision_, atol=1e-9)
