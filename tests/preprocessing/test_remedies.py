"""robust, copula, EM, weights and impute, against closed forms and known graphs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

import latentgraph as lg
from benchmarks import faults
from latentgraph.moments.correlation import autocorrelation
from tests.preprocessing.tables import CHAIN, COVARIANCE, chain, graph_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def correlations(model):
    scale = np.sqrt(model.covariance_.diagonal())
    return model.covariance_ / np.outer(scale, scale)


@pytest.mark.parametrize("fault", faults.FAULTS)
def test_each_fault_is_mended_and_the_tests_keep_their_rate(fault):
    (spoil, settings), truth, scores = faults.FAULTS[fault], faults.chain(20, 0.8), []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        model = faults.streamed(spoil(faults.gaussian(truth, 5000, rng), rng), **settings)
        scores.append((faults.f1(truth, model), faults.false_share(truth, model, 0.05)))
    f1, false_share = np.mean(scores, axis=0)
    assert f1 >= 0.95
    assert false_share <= 0.12  # three standard errors above 0.05, among 60 discoveries


@pytest.mark.parametrize("p", [2, 8])
@pytest.mark.parametrize("setting", ["robust", "copula"])
def test_gaussian_rows_keep_their_mean_and_covariance(setting, p):
    rows = 3 * chain(20_000).iloc[:, :p] + 100
    model = lg.SparseGGM(0, **{setting: True}).fit(rows)
    assert_allclose(model.covariance_, rows.cov(), rtol=0.03, atol=0.15)
    assert_allclose(model.location_, rows.mean(), atol=0.05)


@pytest.mark.parametrize("place", [0, 4500])
@pytest.mark.parametrize("value", [9999.0, 1e100])
def test_a_wild_row_has_no_say_however_wild_and_wherever(value, place):
    rows = chain(5000)
    clean = lg.SparseGGM(0, robust=True).fit(rows)
    rows.iloc[place] = value
    assert_allclose(
        lg.SparseGGM(0, robust=True).fit(rows).covariance_, clean.covariance_, atol=0.01
    )


def test_a_column_of_mostly_zeros_is_not_erased():
    rows = chain(6000)
    rows["h"] = (rows["h"] - 1.5).clip(lower=0)
    model = lg.SparseGGM(robust=True).fit(rows)
    assert model.to_networkx().has_edge("g", "h")
    assert model.covariance_[7, 7] == pytest.approx(rows["h"].var(), rel=0.3)


def test_a_lasting_change_of_level_is_learned():
    rows = chain(8000)
    rows.loc[3000:, "c"] += 50
    model = lg.SparseGGM(robust=True, halflife=300).fit(rows)
    assert model.location_[2] == pytest.approx(50, abs=0.3)
    assert graph_of(model) == graph_of(lg.SparseGGM(robust=True, halflife=300).fit(chain(8000)))


def test_yes_no_columns_give_the_tetrachoric_correlation():
    """At the medians it is the sine of Pearson's correlation times a right angle (Sheppard)."""
    rows = chain(4000)
    answers = (rows > rows.median()).astype(float)
    model = lg.SparseGGM(0, copula=True).fit(answers)
    assert_allclose(correlations(model), np.sin(np.pi / 2 * answers.corr()), atol=2e-3)
    assert_allclose(model.covariance_.diagonal(), 0.25)
    assert model.n_effective_ == pytest.approx(4000 * (2 / np.pi) ** 2, rel=0.01)


def test_continuous_columns_give_the_correlation_of_normal_scores():
    rows = np.exp(chain(3000))
    expected = ndtri(rows.rank() / 3001).corr()
    assert_allclose(correlations(lg.SparseGGM(0, copula=True).fit(rows)), expected, atol=3e-3)


def test_the_copula_survives_later_rows_unlike_the_first():
    rows = np.exp(chain(12_000).sort_values("d"))
    assert_allclose(correlations(lg.SparseGGM(0, copula=True).fit(rows)), COVARIANCE, atol=0.04)


def test_em_reaches_the_closed_form_of_a_monotone_pattern():
    """Regress the incomplete column on the complete one, where both are seen (Anderson, 1957)."""
    x, y = chain(3000).to_numpy()[:, :2].T
    seen = x < 0.3
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    noise = np.var(y[seen] - slope * x[seen])
    order = np.argsort(seen, kind="stable")  # the first row has a gap, so all are in one block
    model = lg.SparseGGM(0, missing="em").fit(np.c_[x, np.where(seen, y, np.nan)][order])
    assert_allclose(model.location_, [x.mean(), intercept + slope * x.mean()], atol=3e-3)
    expected = x.var() * np.outer([1, slope], [1, slope]) + np.diag([0, noise])
    assert_allclose(model.covariance_, expected, atol=5e-3)


@pytest.mark.parametrize("settings", [{"missing": "em"}, {"robust": True, "copula": True}])
def test_a_column_that_begins_late_finds_its_edges(settings):
    rows = 1000 * chain(9000) + 5000
    rows.loc[:5500, "h"] = np.nan
    model = lg.SparseGGM(**settings).fit(rows)
    assert graph_of(model) == CHAIN
    assert model.location_[7] == pytest.approx(5000, abs=60)


def test_em_lets_go_of_a_column_that_stops():
    rows = chain(6000)
    rows.loc[500:, "h"] = np.nan
    model = lg.SparseGGM(missing="em", halflife=200).fit(rows)
    assert [n.columns for n in model.notices_ if n.code == "empty_columns"] == [("h",)]
    assert graph_of(model) == CHAIN - {frozenset("gh")}


@pytest.mark.parametrize("halflife", [None, 90])
def test_any_weights_give_the_weighted_moments_and_steps_in_any_chunks(halflife):
    rng, X = np.random.default_rng(0), chain(500).to_numpy(copy=True)
    given = rng.exponential(size=500) * (rng.random(500) < 0.8)
    X[given == 0] = 1e30
    parts = zip(*(np.split(array, [1, 70, 71, 300]) for array in (X, given)), strict=True)
    moments = sum(lg.Moments(halflife=halflife).update(*part) for part in parts)
    weights = (given * 0.5 ** (np.arange(500)[::-1] / (halflife or np.inf)))[given > 0]
    X = X[given > 0]
    assert_allclose(moments.covariance, np.cov(X.T, aweights=weights, ddof=0), atol=1e-12)
    assert moments.pair_counts[0, 1] == round(weights.sum() ** 2 / (weights @ weights))
    steps = np.average(np.diff(X, axis=0) ** 2, 0, 1 / (1 / weights[1:] + 1 / weights[:-1]))
    assert_allclose(autocorrelation(moments._sums), 1 - steps / 2 / moments.covariance.diagonal())


def test_small_weights_are_not_taken_for_forgetting():
    rows = chain(2000).assign(h=np.repeat([0.0, 1.0], 1000))
    weights = np.where(np.isin(np.arange(2000), [999, 1000]), 1e-9, 0.5)
    model = lg.SparseGGM(0.1).fit(rows, sample_weight=weights)
    assert model.covariance_[7, 7] == pytest.approx(0.25, rel=1e-3)


def test_whole_weights_repeat_rows_and_their_scale_does_not_matter():
    rows, weights = chain(600), np.random.default_rng(0).integers(4, size=600)
    repeated = lg.SparseGGM(0.1).fit(rows.loc[rows.index.repeat(weights)])
    weighted = lg.SparseGGM(0.1).fit(iter([rows[:99], rows[99:]]), sample_weight=weights)
    assert_allclose(weighted.precision_, repeated.precision_, atol=1e-8)
    small, large = (lg.SparseGGM().fit(rows, sample_weight=c * weights) for c in (1e-6, 1e6))
    assert_allclose(small.precision_, large.precision_, atol=1e-8)


def test_impute_gives_the_conditional_mean_in_the_table_that_it_got():
    rows = 2 * chain(500) + 7
    model, gappy = lg.SparseGGM(missing_values=-200).fit(rows), rows[:3].copy()
    gappy.iloc[1, [2, 3]] = np.nan, -200
    seen, mean, cov = [0, 1, 4, 5, 6, 7], model.location_, model.covariance_
    pull = np.linalg.solve(cov[np.ix_(seen, seen)], rows.iloc[1, seen] - mean[seen])
    expected = rows[:3].copy()
    expected.iloc[1, [2, 3]] = mean[2:4] + cov[2:4, seen] @ pull
    pd.testing.assert_frame_equal(model.impute(gappy.iloc[:, ::-1]), expected.iloc[:, ::-1])
    assert_allclose(model.impute(pl.from_pandas(gappy)).to_numpy(), expected)
    assert_allclose(model.impute(gappy.to_numpy()), expected)
    assert gappy.isna().to_numpy().sum() == 1


@pytest.mark.parametrize("settings", [{"copula": True}, {"prepare": "log"}])
def test_impute_comes_back_through_a_transformation(settings):
    """Given its neighbours, the end of the chain is lognormal with a known mean."""
    latent = chain(4000)
    gappy = np.exp(latent).assign(a=np.exp(latent["a"]).mask(latent.index % 4 == 0))
    filled = lg.SparseGGM(**settings).fit(gappy).impute(gappy)
    expected = np.exp(0.7 * latent["b"] + 0.51 / 2)[::4]
    assert np.median(np.abs(filled["a"][::4] / expected - 1)) < 0.05
    assert_array_equal(filled[1::4], gappy[1::4])


def test_a_robust_model_does_not_impute_from_a_wild_cell():
    rows = chain(3000)
    model, row = lg.SparseGGM(robust=True).fit(rows), np.zeros((1, 8))
    row[0, :2] = np.nan, 1000
    assert_allclose(model.impute(row)[0, :2], [0, 1000], atol=0.1)
    assert model.mahalanobis(row)[0] > 1e5


@pytest.mark.parametrize(
    "settings",
    [
        {"prepare": "diff", "copula": True},
        {"prepare": "diff", "copula": True, "robust": True},
        {"prepare": "diff", "copula": True, "lags": 1},
        {"prepare": "diff", "robust": True},
        {"prepare": "logdiff", "copula": True},
    ],
    ids=str,
)
def test_rounding_does_not_split_the_ties_among_differences(settings):
    """Differences of whole numbers are exact, so they give the right result for all other units."""
    steps = chain(4500).round()
    steps["h"] = 1 + steps["h"] * (steps["h"].abs() > 1)  # a meter that mostly rises by one
    is_log = settings["prepare"] == "logdiff"
    # For logarithms, readings that stay among a few values, so that their ratios tie.
    whole = steps + 10 if is_log else steps.cumsum()
    expected = lg.SparseGGM(0, **settings).fit(whole)
    offsets = [] if is_log else [whole / 10 + 273.15, whole / 1.8 - 1e6]
    for readings in [whole / 10, whole * np.pi, whole * 1e-7, *offsets]:
        model = lg.SparseGGM(0, **settings).fit(readings)
        assert_allclose(model.partial_correlation_, expected.partial_correlation_, atol=1e-6)
        assert model.n_effective_ == pytest.approx(expected.n_effective_)


def test_close_values_on_a_large_offset_are_not_taken_for_ties():
    ratings = chain(2000).round()
    ratings.loc[0] = -1e9
    plain, offset = (lg.SparseGGM(0, copula=True).fit(ratings + c) for c in (0, 1e9))
    assert_allclose(offset.partial_correlation_, plain.partial_correlation_, atol=1e-9)
