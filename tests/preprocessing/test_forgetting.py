"""``halflife="auto"``: what it forgets, what it reports, and what must leave no trace."""

import json
import pickle
from functools import cache
from itertools import pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import latentgraph as lg
from latentgraph.cli import main
from latentgraph.estimators.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

P = 16
MODELS = ["SparseGGM", "LatentGGM", "OnlineSparseGGM", "OnlineLatentGGM"]


@cache
def truth(seed, n_latent=0):
    return lg.simulate.walk_summable("random", P, n_latent=n_latent, random_state=seed)


def regimes(*lengths):
    """Rows whose graph is new after each of these lengths."""
    return np.vstack([truth(k).sample(n, random_state=k) for k, n in enumerate(lengths)])


def drifting(n, period=3000):
    """Rows whose precision matrix moves in a straight line from each graph to the next."""
    rng, blocks = np.random.default_rng(0), []
    for start in range(0, n, 100):
        k, share = start // period, start % period / period
        precision = (1 - share) * truth(k).precision + share * truth(k + 1).precision
        blocks.append(rng.multivariate_normal(np.zeros(P), np.linalg.inv(precision), 100))
    return np.vstack(blocks)


def autoregressive(rows, persistence):
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], rows, axis=0)


def auto(rows, **settings):
    return lg.SparseGGM(halflife="auto", **settings).partial_fit(rows)


def assert_changes_at(model, *rows):
    found = model.changes()["row"].tolist()
    assert len(found) == len(rows)
    assert_allclose(found, rows, atol=50)


def assert_same(model, expected):
    pd.testing.assert_frame_equal(model.changes(), expected.changes())
    assert model.n_samples_seen_ == expected.n_samples_seen_
    assert model.n_effective_ == pytest.approx(expected.n_effective_, rel=1e-6)
    assert_allclose(model.precision_, expected.precision_, atol=1e-5)


def test_a_steady_stream_forgets_nothing():
    model = auto(rows := regimes(30_000))
    assert model.changes().empty and list(model.changes()) == ["row", "time", "variables"]
    assert model.n_effective_ == 30_000
    assert_allclose(model.precision_, lg.SparseGGM().fit(rows).precision_, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [{}, {"robust": True}, {"copula": True}, {"alpha": "cv"}, {"time_series": True}],
    ids=str,
)
def test_after_a_change_the_model_is_that_of_the_rows_since(settings):
    model = auto(rows := regimes(2000, 1500, 1000), **settings)
    assert_changes_at(model, 2000, 3500)
    expected = lg.SparseGGM(**settings).fit(rows[model.changes()["row"].iloc[-1] :])
    assert_allclose(model.precision_, expected.precision_, atol=1e-6)
    assert model.n_samples_seen_ == 4500


@pytest.mark.parametrize("name", MODELS)
def test_every_model_follows_a_change_of_graph_and_rank(name):
    ranks = (2, 1) if "Latent" in name else (0, 0)
    old, new = (
        lg.simulate.walk_summable("random", 30, n_latent=rank, random_state=seed)
        for seed, rank in enumerate(ranks)
    )
    model = getattr(lg, name)(halflife="auto").fit(old.sample(5000))
    for _ in range(4):
        found = model.partial_fit(new.sample(500)).edges()
    assert_changes_at(model, 5000)
    found = set(map(frozenset, zip(found["source"], found["target"], strict=True)))
    assert len(found ^ set(map(frozenset, new.graph.edges))) <= 4
    assert getattr(model, "rank_", 0) == ranks[1]


def test_a_change_is_dated_and_its_variables_are_named():
    frame = pd.DataFrame(regimes(3000), columns=list("abcdefghijklmnop"))
    frame.index = pd.date_range("2020-01-01", periods=3000, freq="min")
    frame.iloc[1777:, 5] += 8
    (change,) = auto(frame).changes().itertuples()
    assert (change.row, change.time, change.variables[0]) == (1777, frame.index[1777], "f")


def test_rewired_variables_are_named():
    rows = lg.simulate.walk_summable("chain", 40, random_state=0).sample(4000)
    rows[2000:, [10, 30]] = rows[2000:, [30, 10]]
    assert_changes_at(model := auto(rows), 2000)
    assert {10, 30} <= set(model.changes()["variables"][0]) <= {*range(8, 13), *range(28, 33)}


def test_changes_in_a_few_variables_are_each_dated():
    rows = lg.simulate.walk_summable("grid", 36, random_state=0).sample(8000)
    for k, swapped in enumerate(([7, 10, 25, 28], [8, 16, 19, 27], [9, 13, 22, 26]), start=1):
        rows[2000 * k :, swapped] = rows[2000 * k :, swapped[::-1]]
    assert_changes_at(auto(rows), 2000, 4000, 6000)


def test_edges_among_independent_variables_are_a_change():
    linked = lg.simulate.walk_summable("chain", 40, random_state=0).sample(2000)
    independent = np.random.default_rng(0).standard_normal((4000, 40))
    assert_changes_at(auto(np.vstack([independent, linked / linked.std(axis=0)])), 4000)


def test_a_drift_is_followed_but_not_listed():
    model = auto(rows := drifting(6000))
    errors = [
        np.abs(m.covariance_ - truth(2).covariance).mean()
        for m in (model, lg.SparseGGM().fit(rows))
    ]
    assert model.changes().empty and model.n_effective_ < 3000 and errors[0] < 0.7 * errors[1]


def test_memory_grows_again_once_a_drift_ends():
    model = auto(drifting(6000)).partial_fit(truth(2).sample(40_000, random_state=1))
    assert model.n_effective_ > 15_000


def with_wild_rows(rows, rng):
    return rows * np.where(np.arange(len(rows)) % 1999, 1, 1e6)[:, None]


def with_gaps(rows, rng):
    rows = np.where(rng.random(rows.shape) < 0.1, np.nan, rows)
    rows[5000:8000, :3] = np.nan
    return rows


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows, rng: autoregressive(rows, 0.95),
        lambda rows, rng: autoregressive(autoregressive(rows, 0.9), 0.9),
        lambda rows, rng: autoregressive(rows, 0.98) + rng.standard_normal(rows.shape),
        lambda rows, rng: rows / np.sqrt(rng.chisquare(2, (len(rows), 1))),
        lambda rows, rng: np.exp(rows),
        lambda rows, rng: np.column_stack([rows, rows[:, 0], 0 * rows[:, 0], rows[:, 1] > 2]),
        with_wild_rows,
        with_gaps,
    ],
    ids=["AR(1)", "smooth", "slow", "heavy tails", "skew", "odd columns", "wild rows", "gaps"],
)
def test_what_is_no_change(spoil):
    assert auto(spoil(regimes(30_000), np.random.default_rng(0))).changes().empty


@pytest.mark.parametrize("setting", ["period", "trend", "covariates", "steps", "lags", "subjects"])
def test_what_a_setting_explains_is_no_change_but_a_new_graph_is(setting):
    rows, clock = regimes(5000, 1500), np.arange(6500)[:, None]
    levels = 5 * np.random.default_rng(0).standard_normal((10, P))[clock[:, 0] // 700]
    rows, settings = {
        "period": (rows + 5 * np.sin(2 * np.pi * clock / 1500), {"period": 1500}),
        "trend": (rows + clock / 100, {"trend": True}),
        "covariates": (rows + levels, {"covariates": "site"}),
        "steps": (rows + levels, {"trend": "steps"}),
        "lags": (autoregressive(rows, 0.8), {"lags": 1}),
        "subjects": (rows + levels, {"subjects": "site"}),
    }[setting]
    frame = pd.DataFrame(rows).add_prefix("x")
    if "site" in settings.values():
        frame["site"] = [f"site {k}" for k in clock[:, 0] // 700]
    assert_changes_at(model := auto(frame, **settings), 5000)
    assert np.isfinite(model.score(frame[-100:]))


@cache
def eventful():
    """A drift, and then a sudden change."""
    return np.vstack([drifting(4500), truth(7).sample(700, random_state=0) + 1])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("SparseGGM", {"time_series": True, "alpha": "cv"}),
        ("SparseGGM", {"robust": True, "copula": True, "period": 7}),
        ("OnlineSparseGGM", {}),
    ],
)
def test_chunks_reads_and_checkpoints_change_nothing(name, settings, tmp_path):
    rows, make = eventful(), getattr(lg, name)
    weights = 1.0 * (np.arange(len(rows)) % 11 > 0)
    model, halflives = make(halflife="auto", **settings), set()
    cuts = [0, 1, 95, 97, 700, 2999, 4400, *range(4550, 4700), 5200]
    for start, stop in pairwise(cuts):
        table = rows[start:stop].copy()
        model.partial_fit(table, sample_weight=weights[start:stop])
        table[:] = 0  # a caller may reuse its buffer
        halflives.add(model._pipeline.settings.halflife)
        if stop in (95, 700, 4400, 4570, 4690):
            before = model.precision_
            model.save(tmp_path / "model")
            model = lg.load(tmp_path / "model")
            assert_allclose(model.precision_, before, atol=1e-9)
    assert_changes_at(model, 4500)
    assert len(halflives) > 1
    assert_same(model, make(halflife="auto", **settings).fit(rows, sample_weight=weights))


def test_dask_gives_the_single_process_answer():
    spread = da.from_array(eventful(), chunks=(900, P))
    assert_same(auto(spread), auto(eventful()))
    online = lg.OnlineSparseGGM(halflife="auto").fit(spread)
    assert_allclose(online.precision_, auto(eventful()).precision_, atol=0.1)


def test_the_state_does_not_grow_with_the_rows():
    short, long = (len(pickle.dumps(auto(regimes(n)))) for n in (5000, 50_000))
    assert long < 1.5 * short


def test_rows_that_an_alarm_withholds_are_counted_and_end_in_one_change():
    frame, model = pd.DataFrame(regimes(4000)), auto(regimes(1500))
    frame.iloc[2000:, :4] += 10
    monitor, at = Monitor(model, 1e-3, 200, None), 1500
    while at < len(frame):
        monitor.take(frame[at : (at := at + monitor.rows_to_go)], None, lambda at: {})
    assert_changes_at(model, 2200)
    assert not monitor.is_withholding


def test_a_bootstrap_draws_from_the_rows_since_the_change():
    edges = lg.bootstrap(
        lg.SparseGGM(halflife="auto"), regimes(3000, 1500), 10, random_state=0
    ).edges
    stable = edges[edges["frequency"] > 0.8]
    assert len(stable) > 15
    assert all(map(truth(1).graph.has_edge, stable["source"], stable["target"]))


def test_each_group_chooses_its_own_memory():
    rows, labels = np.vstack([regimes(2000), regimes(1000, 1000)]), np.repeat(["a", "b"], 2000)
    models = lg.JointGGM(halflife="auto").fit(rows, labels).models_
    assert_changes_at(models["a"])
    assert_changes_at(models["b"], 1000)


def test_refusals():
    rows = regimes(200)
    with pytest.raises(ValueError, match='halflife="auto" looks for changes'):
        lg.SparseGGM().fit(rows).changes()
    with pytest.raises(ValueError, match='halflife="auto" needs rows'):
        auto(lg.Moments().update(rows))
    with pytest.raises(ValueError, match="halflife cannot change"):
        auto(rows).set_params(halflife=None).partial_fit(rows)
    with pytest.raises(ValueError, match=r"halflife.*auto"):
        lg.SparseGGM(halflife="adaptive").fit(rows)


def test_fit_prints_the_changes(tmp_path):
    frame = pd.DataFrame(regimes(1500, 700)).add_prefix("x")
    frame.index = pd.date_range("2020-01-01", periods=len(frame), name="date")
    frame.to_csv(table := tmp_path / "table.csv")
    command = ["fit", str(table), "--halflife", "auto"]
    (change,) = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)["changes"]
    assert abs(change["row"] - 1500) < 50
    assert change["time"] == frame.index[change["row"]].isoformat()
    assert f"row {change['row']:,}" in CliRunner().invoke(main, command).stdout
