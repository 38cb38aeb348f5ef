"""Counts and shares: the graph of the amounts behind them, and their diagnosis."""

import pickle
from itertools import pairwise

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.stats import multivariate_normal

import latentgraph as lg
from tests.cli.conftest import fitted, refused, run
from tests.preprocessing.test_laws import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def community(graph="chain", p=20, depth=100_000, seed=0, **options):
    graph = nx.empty_graph(p) if graph is None else graph
    amounts = lg.simulate.walk_summable(graph, p, random_state=seed)
    return lg.simulate.counts(amounts, depth, random_state=seed, **options)


def table(truth, n):
    return pd.DataFrame(truth.sample(n)).add_prefix("t")


def f1(truth, model):
    real, found = (np.triu(m, 1) != 0 for m in (truth.sparse, model.partial_correlation_))
    return 2 * (real & found).sum() / (real.sum() + found.sum())


def codes(model):
    return [notice.code for notice in model.notices_]


def test_the_simulator_draws_the_depths_and_amounts_asked_for():
    truth = community(p=10, depth=1e7, depth_spread=0.5)
    X, contrasts = truth.sample(5000), helmert(10)
    depths, ratios = np.log(X.sum(axis=1)), np.log(X) @ contrasts.T
    assert (depths.mean(), depths.std()) == pytest.approx((np.log(1e7), 0.5), abs=0.03)
    assert_allclose(ratios.mean(axis=0), contrasts @ truth.log_means, atol=0.1)
    assert_allclose(np.cov(ratios.T), contrasts @ truth.covariance @ contrasts.T, atol=0.15)
    with pytest.raises(ValueError, match="depth"):
        community(depth=0)


@pytest.mark.parametrize("name", ["SparseGGM", "LatentGGM", "OnlineSparseGGM", "OnlineLatentGGM"])
def test_every_model_finds_the_graph_of_the_amounts(name):
    truth = community()
    model = getattr(lg, name)(prepare="clr").fit(truth.sample(2000))
    assert f1(truth, model) > 0.94
    assert_allclose(model.covariance_, truth.covariance, atol=0.2 * truth.covariance.max())
    assert not model.notices_


def test_a_hidden_factor_is_still_found():
    amounts = lg.simulate.walk_summable("chain", 40, n_latent=1, random_state=0)
    X = lg.simulate.counts(amounts, 200_000, random_state=0).sample(2000)
    model = lg.LatentGGM(prepare="clr").fit(X)
    assert model.rank_ == 1 and f1(amounts, model) > 0.94


def test_a_seventh_of_zeros_leaves_most_of_the_graph():
    truth = community("random", 100, 3500, unevenness=1.5)
    X = truth.sample(1000)
    assert np.mean(X == 0) > 0.12
    assert f1(truth, lg.SparseGGM(prepare="clr").fit(X)) > 0.88


@pytest.mark.parametrize(("p", "depth", "unevenness"), [(20, 1e5, 1), (80, 1000, 2)])
def test_independent_taxa_get_few_edges_and_honest_tests(p, depth, unevenness):
    X = community(None, p, depth, unevenness=unevenness, depth_spread=1).sample(800)
    model = lg.SparseGGM(prepare="clr").fit(X)
    assert len(model.edges()) <= 2
    assert 0.01 < np.mean(model.edge_tests()["p_value"] < 0.05) < 0.09


def test_the_size_of_a_row_changes_nothing():
    X = community(depth=500).sample(400)
    model, shares = lg.SparseGGM(prepare="clr").fit(X), X / X.sum(axis=1, keepdims=True)
    assert_same(lg.SparseGGM(prepare="clr").fit(shares), model)
    assert_allclose(model.mahalanobis(shares), model.mahalanobis(X))
    assert_allclose(model.mahalanobis(X[7:8]), model.mahalanobis(X)[7])


def test_scores_are_those_of_the_log_ratios():
    X = community(depth=1e7).sample(500)
    model, logs = lg.SparseGGM(prepare="clr").fit(X), np.log(X)
    assert_allclose(model.location_, (logs - logs.mean(axis=1)[:, None]).mean(axis=0), atol=1e-9)
    ratios = np.eye(20)[1:] - np.eye(20)[0]
    law = multivariate_normal(ratios @ model.location_, ratios @ model.covariance_ @ ratios.T)
    assert model.score(X) == pytest.approx(law.logpdf(logs @ ratios.T).mean())


def test_a_bloom_raises_an_alarm_and_depth_does_not():
    truth = community(p=12)
    model, later = lg.SparseGGM(prepare="clr").fit(truth.sample(1500)), truth.sample(1000)
    later[::2] *= 100
    later[-1, 4] *= 1000
    found = model.anomalies(later)
    assert found["alarm"].mean() < 0.03
    assert found["alarm"].iloc[-1] and found["variable"].iloc[-1] == 4


def test_gaps_are_filled_at_the_depth_of_their_rows():
    truth = community(depth_spread=2, depth=1e8)
    X = truth.sample(1000)
    gaps = np.random.default_rng(0).random(X.shape) < 0.05
    model = lg.SparseGGM(prepare="clr").fit(holed := np.where(gaps, np.nan, X))
    assert f1(truth, model) > 0.85
    assert np.std(np.log(model.impute(holed) / X)[gaps]) < np.sqrt(
        truth.covariance.diagonal().mean()
    )


def test_subjects_have_a_graph_within_and_between_them():
    within, between = community(p=15), community("hub", 15, 1e7)
    X = within.sample(3000) * np.repeat(between.sample(600), 5, axis=0)
    model = lg.SparseGGM(prepare="clr", subjects=15).fit(np.c_[X, np.arange(3000) // 5])
    assert f1(within, model) > 0.9
    assert len(model.between_.edges()) < 30  # of 105, all of which a singular covariance would join
    assert not model.between_.notices_


@pytest.mark.parametrize(
    "settings",
    [{}, {"halflife": 300, "lags": 1}, {"halflife": "auto"}, {"robust": True}, {"alpha": "cv"}],
    ids=str,
)
def test_chunks_checkpoints_and_dask_change_nothing(settings, tmp_path):
    frame, weights = table(community(p=12, depth=300), 900), np.arange(900) % 5
    frame.iloc[1], frame.iloc[50:60, 3] = 0, np.nan
    expected = lg.SparseGGM(prepare="clr", **settings).fit(frame, sample_weight=weights)
    model = lg.SparseGGM(prepare="clr", **settings)
    for start, stop in pairwise([0, 1, 2, 40, 300]):
        model.partial_fit(frame[start:stop], sample_weight=weights[start:stop])
    model.save(tmp_path / "model")
    for copy in (lg.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.score(frame) == pytest.approx(model.score(frame))
        copy.partial_fit(dd.from_pandas(frame[300:], npartitions=3), sample_weight=weights[300:])
        assert_same(copy, expected)
        assert "empty_rows" in codes(copy)


def test_a_negative_value_is_refused_and_changes_nothing():
    frame = table(community(), 100)
    model = lg.SparseGGM(prepare="clr").partial_fit(frame)
    before, frame.iloc[7, 3] = pickle.dumps(model), -1
    with pytest.raises(ValueError, match=r"'t3' has a negative value.* row 107"):
        model.partial_fit(frame)
    assert pickle.dumps(model) == before


def test_empty_rows_and_absent_rare_or_few_taxa_get_notices():
    frame = table(community(), 500).assign(absent=0, rare=np.arange(500) % 50 == 9)
    model = lg.SparseGGM(prepare="clr").fit(frame)
    assert codes(model) == ["rare_parts", "constant_columns"]
    assert [notice.columns for notice in model.notices_] == [("rare",), ("absent",)]
    padded = lg.SparseGGM(prepare="clr").fit(pd.concat([0 * frame[:3], frame]))
    assert_allclose(padded.partial_correlation_, model.partial_correlation_, atol=1e-5)
    assert padded.notices_[0].endswith("count as missing: 3.")
    for p in (1, 2, 6):
        assert "few_parts" in codes(lg.SparseGGM(prepare="clr").fit(frame.iloc[:, :p]))


def test_depths_and_constant_sums_are_recognised():
    X = community("random", 30, 5000).sample(300)
    even = community("random", 30, 5000, depth_spread=0).sample(300)
    percentages = (100 * X / X.sum(axis=1, keepdims=True)).round(2)
    for rows, code in ((X, "unequal_depth"), (even, "constant_sum"), (percentages, "constant_sum")):
        diagnosis = lg.diagnose(rows)
        assert [notice.code for notice in diagnosis.notices] == [code]
        assert diagnosis.settings == {"prepare": "clr"}
    with_total = lg.diagnose(np.c_[X, X.sum(axis=1)]).notices
    assert [(n.code, n.columns) for n in with_total] == [
        ("unequal_depth", ()),
        ("collinear", (30,)),
    ]


def test_ratings_rankings_and_events_are_left_alone():
    rng, scale = np.random.default_rng(0), lg.simulate.inventory(1, 20, random_state=0)
    linked = lg.simulate.walk_summable("random", 30, attractive=True, random_state=0).sample(300)
    traffic = np.exp(np.sin(np.arange(300) / 5))[:, None] * rng.uniform(20, 500, 15)
    for rows in (
        lg.simulate.ratings(scale, 5, random_state=0).sample(300),
        lg.simulate.ratings(scale, 100, random_state=0).sample(300),
        rng.random((300, 20)).argsort(axis=1),
        rng.poisson(rng.uniform(2, 60, 20), (300, 20)),
        rng.poisson(30 * np.exp(linked / 2)),
        rng.poisson(traffic),
    ):
        assert lg.diagnose(rows).settings.get("prepare") != "clr"


def test_fit_takes_log_ratios_of_shares_and_carries_on(tmp_path):
    frame, path, state = table(community(None), 300), tmp_path / "a.csv", tmp_path / "model.npz"
    frame.div(frame.sum(axis=1), axis=0).to_csv(path, index=False, float_format="%.6g")
    assert "--prepare clr is on" in run("fit", path, "--state", state).stderr
    table(community(None), 600)[300:].to_csv(path, index=False)
    assert len(fitted(path, "--state", state)["edges"]) <= 2
    model = lg.load(state)
    assert (model.prepare, model.n_samples_seen_, model.variables_) == ("clr", 600, tuple(frame))
    frame.iloc[5, 2] = -3
    frame.to_csv(path, index=False)
    for flags in ((), ("--top", 12)):
        error = refused("fit", path, "--prepare", "clr", *flags)
        assert "line 7" in error and "-3 is negative" in error
    assert "line 7" in run("watch", path, "--state", state, "--no-follow").stderr
    assert lg.load(state).n_samples_seen_ == 899


@pytest.mark.parametrize("flags", [(), ("--prepare", "clr")])
def test_top_ranks_the_log_ratios_of_all_columns(flags, tmp_path):
    rng, truth = np.random.default_rng(0), lg.simulate.walk_summable("chain", 15, random_state=0)
    logs = np.c_[truth.sample(800), 2 + 0.3 * rng.standard_normal((800, 60))]
    reads = pd.DataFrame(rng.poisson(500 * np.exp(logs + rng.standard_normal((800, 1)))))
    reads.add_prefix("t").to_csv(tmp_path / "a.csv", index=False)
    run("fit", tmp_path / "a.csv", "--top", 15, "--state", tmp_path / "model.npz", *flags)
    model = lg.load(tmp_path / "model.npz")
    assert model.variables_ == tuple(f"t{j}" for j in range(15))
    assert f1(truth, model) > 0.9
