import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import latentgraph as lg
from latentgraph.monitoring.neighbours import Neighbourhoods
from tests.core.reference import chain_rows
from tests.monitoring.streams import COVARIANCE, NAMES, stream, with_gaps

TRAIN, LATER = stream(2000, 0), stream(6000, 1)


def learned(rows, **settings):
    return lg.SparseGGM(**settings).partial_fit(rows)


def assert_same(first, second):
    assert_allclose(first["score"], second["score"], rtol=1e-6)
    assert first.attrs["threshold"] == pytest.approx(second.attrs["threshold"])


def test_residuals_are_those_of_the_gaussian_on_what_a_row_has():
    rows = with_gaps(stream(30, 0), 0.2).to_numpy()
    covariance = COVARIANCE + 0.5  # a factor, so that all columns are neighbours
    found = Neighbourhoods.of(np.zeros(8), covariance, np.full(8, 1e12), 1e12, 8).residuals(rows)
    for row, residuals in zip(rows, found, strict=True):
        seen = ~np.isnan(row)
        precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
        expected = precision @ row[seen] / np.sqrt(precision.diagonal())
        assert_allclose(residuals[seen], expected, atol=1e-5)
        assert np.isnan(residuals[~seen]).all()


@pytest.mark.parametrize("kind", ["SparseGGM", "LatentGGM", "OnlineSparseGGM", "OnlineLatentGGM"])
def test_a_spike_is_found_in_its_row_and_column(kind):
    rows = LATER[:200].set_axis(pd.date_range("2024-01-01", periods=200, freq="h"))
    rows.iloc[100, 3] += 100
    found = getattr(lg, kind)().fit(TRAIN[:600]).anomalies(rows[NAMES[::-1]], 0.001)
    assert list(found) == ["score", "alarm", "variable"]
    assert found.index.equals(rows.index)
    assert found["variable"].iloc[100] == "d"
    assert np.flatnonzero(found["alarm"]).tolist() == [100]


STREAMS = {
    "independent": lambda n, seed: stream(n, seed),
    "slow": lambda n, seed: stream(n, seed, 0.9),
    "gaps": lambda n, seed: with_gaps(stream(n, seed), 0.15, seed),
    "skewed": lambda n, seed: np.exp(stream(n, seed)),
    "rounded": lambda n, seed: stream(n, seed, 0.7).round(),
    "copied": lambda n, seed: stream(n, seed).assign(i=lambda X: 2 * X["a"], j=1.0),
}


@pytest.mark.parametrize("n", [1500, 12_000])
@pytest.mark.parametrize("name", STREAMS)
def test_false_alarms_are_near_the_rate(name, n):
    model, later = learned(STREAMS[name](n, 2)), STREAMS[name](8000, 3)
    assert 0.05 / 4 < model.anomalies(later, 0.05)["alarm"].mean() < 0.05 * 2
    assert model.anomalies(later, 0.005)["alarm"].mean() < 0.005 * 3


def test_gaps_on_one_side_only_raise_no_alarms():
    def twins(n, seed):
        rows = stream(n, seed)
        return rows.assign(i=rows["a"] + 1e-3 * stream(n, seed + 10)["a"])

    train, later = twins(1000, 0), twins(2000, 1)
    assert learned(with_gaps(train, 0.1)).anomalies(later)["alarm"].mean() < 0.03
    assert learned(train).anomalies(with_gaps(later, 0.1))["alarm"].mean() < 0.03


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("fault", ["stuck", "offset", "large offset", "broken"])
def test_faults_are_caught_and_blamed(fault, gaps):
    rows = LATER[:400].copy()
    offsets = {"offset": rows["d"] + 1, "large offset": rows["d"] + 4.5}
    rows["d"] = ({"stuck": 0.0, "broken": LATER["d"][-400:].values} | offsets)[fault]
    found = learned(TRAIN).anomalies(with_gaps(rows, gaps))
    assert found["alarm"].mean() > 0.7
    assert (found["variable"][found["alarm"]] == "d").mean() > 0.9


def test_a_jump_within_the_range_of_a_slow_stream_is_caught():
    rows = stream(100, 1, 0.95)
    rows.loc[50, "d"] += 1  # two residual deviations, but seven of their steps
    assert learned(stream(3000, 0, 0.95)).anomalies(rows)["alarm"][50]


def test_a_column_that_never_moved_is_blamed_when_it_does():
    rows = LATER[:50].assign(valve=[1e-6] * 49 + [2e-6])
    found = learned(TRAIN.assign(valve=1e-6)).anomalies(rows, 0.001)
    assert found["variable"][found["alarm"]].to_dict() == {49: "valve"}


def disguised(name, rows):
    t = np.arange(len(rows))[:, None]
    sites = np.array(["north", "south"])[t[:, 0] // 70 % 2]
    return {
        "prepare": lambda: (np.exp(rows.cumsum() / 100), {"prepare": "logdiff"}),
        "lags": lambda: (rows.ewm(alpha=0.05, adjust=False).mean(), {"lags": 1}),
        "copula": lambda: (np.exp(2 * rows), {"copula": True}),
        "period": lambda: (rows + 9 * np.sin(2 * np.pi * t / 7 + np.arange(8)), {"period": 7}),
        "trend": lambda: (rows + t * np.arange(8) / 50, {"trend": True}),
        "covariates": lambda: (
            (rows + 20 * (sites == "north")[:, None] * np.cos(range(8))).assign(site=sites),
            {"covariates": "site"},
        ),
        "segments": lambda: (
            (rows.cumsum() + 500 * (t // 70)).assign(site=sites),
            {"segments": "site", "prepare": "diff"},
        ),
        "missing_values": lambda: (with_gaps(rows, 0.05).fillna(-999), {"missing_values": -999}),
        "robust": lambda: (
            rows.mask(with_gaps(rows, 0.02).isna() & (t < 2000), 1e4),
            {"robust": True},
        ),
    }[name]()


@pytest.mark.parametrize(
    "name",
    "prepare lags copula period trend covariates segments missing_values robust".split(),  # noqa: SIM905
)
def test_the_settings_see_through_what_they_adjust_for(name):
    rows = stream(2600, 4)
    rows.loc[2500:, "d"] += 1.5
    rows, settings = disguised(name, rows)
    found = learned(rows[:2000], **settings).anomalies(rows[2000:])
    assert found["alarm"][:500].mean() <= 0.03
    assert found["alarm"][500:].mean() > 0.8
    assert found["variable"][500:].mode()[0] == "d"


def test_neither_chunks_nor_earlier_calls_leave_a_trace():
    model = lg.SparseGGM(halflife=800)
    for start in range(0, 6000, 37):
        model.partial_fit(LATER[start : start + 37])
        if start % 1850 == 74:
            model.anomalies(TRAIN[:5])
    assert_same(model.anomalies(TRAIN), learned(LATER, halflife=800).anomalies(TRAIN))


def test_dask_gives_the_same_threshold():
    rows, later = TRAIN.to_numpy(), LATER[:300].to_numpy()
    spread = learned(da.from_array(rows, chunks=(450, 8)))
    assert_same(spread.anomalies(later), learned(rows).anomalies(later))


def test_checkpoints_and_copies_keep_the_threshold_and_no_rows(tmp_path):
    model, later = learned(TRAIN), LATER[:300]
    model.save(tmp_path / "model.npz")
    assert TRAIN.iloc[1000, 3].tobytes() not in (tmp_path / "model.npz").read_bytes()
    assert TRAIN.iloc[1000, 3].tobytes() not in pickle.dumps(model)
    for twin in (lg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_same(twin.anomalies(later), model.anomalies(later))
        before = twin.anomalies(later).attrs
        assert twin.partial_fit(LATER[:100]).anomalies(later).attrs == before
        assert twin.partial_fit(LATER[100:3000]).anomalies(later).attrs != before


def test_a_model_without_rows_says_that_it_falls_back_on_theory():
    model = learned(lg.Moments.from_covariance(COVARIANCE, 10_000, NAMES))
    with pytest.warns(lg.DataWarning, match="theory") as caught:
        assert 0.002 < model.anomalies(LATER, 0.01)["alarm"].mean() < 0.015
    assert caught[0].message.args[0].code == "theoretical_threshold"

    old = lg.load(Path(__file__).parents[1] / "core/checkpoints/v1/SparseGGM.npz")
    rows = chain_rows(900, 12, factors=1)
    with pytest.warns(lg.DataWarning, match="theory"):
        old.anomalies(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        old.partial_fit(rows[333:]).anomalies(rows)


def test_rows_with_nothing_to_judge():
    model = learned(TRAIN)
    assert model.anomalies(LATER[:0]).shape == (0, 3)
    assert model.anomalies(LATER[:1] * np.nan).values.tolist() == [[0, False, None]]


def test_bad_input_is_refused():
    with pytest.raises(NotFittedError):
        lg.SparseGGM().anomalies(LATER)
    with pytest.raises(ValueError, match="rate"):
        learned(TRAIN).anomalies(LATER, 0)
    with pytest.raises(ValueError, match="'c'"):
        learned(TRAIN).anomalies(LATER.assign(c=np.inf))
