"""No setting may hide a gross fault, whatever the kind of column, or add false alarms."""

import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from latentgraph.estimators.monitor import Monitor
from tests.monitoring.streams import stream, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")

SETTINGS = [
    {},
    {"copula": True},
    {"robust": True},
    {"missing": "em", "missing_values": -999},
    {"prepare": "diff"},
    {"prepare": "logdiff"},
    {"lags": 2},
    {"trend": True},
    {"trend": "steps"},
    {"trend": "steps", "copula": True},
    {"period": 7},
    {"covariates": "site"},
    {"copula": True, "robust": True, "prepare": "diff"},
    {"copula": True, "lags": 1, "trend": True, "period": 7, "covariates": "site"},
]
#: What each column reads during its fault.
FAULTS = {"slow": 500, "ordinal": 7, "binary": 50, "constant": 2, "skewed": 5000}


def pump(n, seed, settings):
    drift = 0 if settings.get("trend") == "steps" else 0.97  # to steps, a drift is a new batch
    rows, slow = stream(n, seed, 0.3), stream(n, seed + 1, drift)
    columns = {
        "slow": 70 + slow["a"],
        "ordinal": (32 + 0.6 * rows["a"]).round(),
        "binary": 1.0 + (rows["b"] > 0.5),
        "constant": 1.0,
        "skewed": np.exp(rows["c"] / 2),
        "other": 230 + with_gaps(rows, 0.05)["d"],
        "site": np.arange(n) // 10 % 2,
    }
    return pd.DataFrame(columns).drop(columns=[] if "covariates" in settings else "site")


@pytest.mark.parametrize("settings", SETTINGS, ids=lambda settings: " ".join(settings))
def test_a_lasting_fault_and_a_spike_are_seen_throughout(settings):
    rows = pump(1400, 0, settings)
    model, later = lg.SparseGGM(**settings).partial_fit(rows[:1000]), rows[1000:]
    assert model.anomalies(later, 0.01)["alarm"].mean() < 0.03
    for name, value in FAULTS.items():
        faulty, touched = later.copy(), [*range(100, 200), 300]
        faulty.iloc[touched, faulty.columns.get_loc(name)] = value
        found = model.anomalies(faulty, 0.001).iloc[touched]
        assert found["alarm"].all(), name
        assert (found["variable"] == name).mean() > 0.95, name


@pytest.mark.parametrize("settings", SETTINGS[1::2], ids=lambda settings: " ".join(settings))
def test_a_live_stream_does_not_learn_a_lasting_fault(settings):
    rows = pump(900, 2, settings)
    rows.loc[600:799, "ordinal"] = 7
    monitor = Monitor(lg.SparseGGM(**settings).partial_fit(rows[:500]), 1e-4, None, None)
    events, at = [], 500
    while len(part := rows[at : at + monitor.rows_to_go]):
        events += monitor.take(part, None, lambda k, at=at: {"row": at + k})
        at += len(part)
    start, end = (event["row"] for event in events if event["variables"][0] == "ordinal")
    assert start == 600
    assert 800 <= end <= 818


@pytest.mark.parametrize("settings", [{"prepare": "diff"}, {"lags": 1}])
def test_a_random_walk_may_wander_but_not_leap(settings):
    walks = stream(3500, 0).cumsum()
    model = lg.SparseGGM(**settings).partial_fit(walks[:1500])
    assert model.anomalies(walks[1500:], 0.01)["alarm"].mean() < 0.03
    walks.loc[1600:, "d"] += 2000
    assert model.anomalies(walks[1500:1900], 0.01)["alarm"][100:].all()


def test_a_missing_covariate_raises_no_alarm_on_the_levels():
    load = 10 * stream(1500, 1)["a"]
    rows = stream(1500, 0).add(load, axis=0).assign(load=load)
    model = lg.SparseGGM(lags=1, covariates="load").partial_fit(rows[:1000])
    rows.loc[::5, "load"] = np.nan
    assert model.anomalies(rows[1000:], 0.01)["alarm"].mean() < 0.03


@pytest.mark.parametrize("settings", [{"prepare": "diff"}, {"prepare": "diff", "copula": True}])
def test_checkpoints_keep_the_levels(settings, tmp_path):
    model, later = lg.SparseGGM(**settings).partial_fit(stream(600, 0)), stream(100, 1) + 30
    model.save(tmp_path / "model.npz")
    found = lg.load(tmp_path / "model.npz").anomalies(later)
    assert found["alarm"].all()
    pd.testing.assert_frame_equal(found, model.anomalies(later))


@pytest.mark.filterwarnings("error")
def test_too_few_rows_for_the_rate_get_a_notice():
    model = lg.SparseGGM().partial_fit(stream(400, 0))
    model.anomalies(stream(5, 1), 0.01)
    with pytest.warns(lg.DataWarning, match="400 rows learned from are too few .* of 0.001"):
        model.anomalies(stream(5, 1), 0.001)
    with pytest.warns(lg.DataWarning, match=r"worth about \d\d independent"):
        lg.SparseGGM().partial_fit(stream(400, 0, 0.9)).anomalies(stream(5, 1), 0.01)
