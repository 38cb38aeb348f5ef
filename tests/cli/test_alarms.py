import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from tests.cli.conftest import refused, run
from tests.monitoring.streams import stream

WATCH = ["watch", "log.csv", "--no-follow", "--state", "s.npz", "--alarms", 0.0001]


def faulty(start=600, end=800):
    rows = stream(1200, 0)
    rows.loc[start : end - 1, "d"] += 20
    return rows


def alarms(*words):
    events = map(json.loads, run(*WATCH, *words).stdout.splitlines())
    return [event for event in events if "alarm" in event]


def test_a_fault_is_announced_once_and_not_learned():
    rows = faulty().set_axis(pd.date_range("2024-01-01", periods=1200, freq="min"))
    rows.to_csv("log.csv", index_label="time")
    start, end = alarms()
    assert (start["alarm"], start["row"], start["time"]) == ("start", 600, "2024-01-01T10:00:00")
    assert end["alarm"] == "end"
    assert 800 <= end["row"] == 600 + end["rows"] < 816
    assert end["time"] == rows.index[end["row"]].isoformat()
    assert start["variables"][0] == end["variables"][0] == "d"
    normal = rows.drop(rows.index[600 : end["row"] + 15])
    assert lg.load("s.npz").n_samples_seen_ == len(normal)
    assert_allclose(lg.load("s.npz").location_, normal.mean())


def test_neither_the_looks_nor_a_restart_within_an_alarm_change_anything():
    rows = faulty()
    rows.to_csv("log.csv", index=False)
    whole, model = alarms(), lg.load("s.npz")
    Path("s.npz").unlink()
    assert alarms("--every", 333) == whole
    Path("s.npz").unlink()
    rows[:700].to_csv("log.csv", index=False)
    (start,) = alarms()
    assert alarms() == []
    rows[700:].to_csv("log.csv", index=False, header=False, mode="a")
    (end,) = alarms()
    assert start == whole[0]
    assert (end["alarm"], end["row"]) == ("end", whole[1]["row"])
    assert_allclose(lg.load("s.npz").location_, model.location_)


def test_differences_and_cycles_run_on_through_an_alarm():
    cycle = 5 * np.sin(2 * np.pi * np.arange(1200)[:, None] / 7 + np.arange(8))
    rows = (faulty() + cycle).cumsum()
    # The fault moves the level for good, so only a state that has no levels sees it end.
    rows[:50].to_csv("log.csv", index=False)
    run(*WATCH[:-2], "--prepare", "diff", "--period", 7)
    rows[50:].to_csv("log.csv", index=False, header=False, mode="a")
    start, end = alarms("--prepare", "diff", "--period", 7)
    assert start["row"] == 600
    assert 800 <= end["row"] < 816
    assert_allclose(lg.load("s.npz").covariance_.diagonal(), 1, atol=0.2)


def test_a_lasting_change_is_learned_only_once_it_is_accepted():
    rows = faulty(end=1200)
    rows[:800].to_csv("log.csv", index=False)
    assert [event["alarm"] for event in alarms("--halflife", 100)] == ["start"]
    assert lg.load("s.npz").n_samples_seen_ == 600
    rows[800:].to_csv("log.csv", index=False, header=False, mode="a")
    (end,) = alarms("--accept-after", 250)
    assert (end["row"], end["rows"], end["accepted"]) == (850, 250, True)
    assert lg.load("s.npz").n_samples_seen_ == 950


def test_false_alarms_do_not_feed_on_themselves():
    stream(6000, 1).to_csv("log.csv", index=False)
    events = alarms("--alarms", 0.01, "--halflife", 200, "--every", 6000)
    assert 0 < sum(event["row"] > 3000 for event in events[::2]) <= 0.01 * 3000
    assert lg.load("s.npz").n_samples_seen_ > 0.97 * 6000


def test_a_new_label_is_learned_and_raises_no_alarm():
    rows = stream(900, 0).assign(site=["north"] * 510 + ["south"] * 390)
    rows.loc[510:, "d"] += 20
    rows.to_csv("log.csv", index=False)
    assert alarms("--covariates", "site") == []


@pytest.mark.parametrize(
    "words",
    [["--alarms", 0], ["--alarms", 1], ["--accept-after", 5], ["--alarms", 0.1, "--halflife", 5]],
)
def test_bad_flags_are_refused(words):
    assert "alarms" in refused("watch", "all.csv", "--no-follow", *words).lower()


@pytest.mark.parametrize("prepare", ["diff", "logdiff"])
def test_a_lasting_shift_stays_in_alarm_under_differences_and_a_restart(prepare):
    rows = faulty() + 50
    rows[:700].to_csv("log.csv", index=False)
    (start,) = alarms("--prepare", prepare)
    rows[700:].to_csv("log.csv", index=False, header=False, mode="a")
    (end,) = alarms("--prepare", prepare)
    assert (start["row"], start["variables"][0]) == (600, "d")
    assert 800 <= end["row"] < 832


def test_a_line_without_a_logarithm_is_skipped_when_the_model_takes_them():
    rows = stream(300, 0).cumsum() + 500
    rows.loc[200, "d"] = 0
    rows.to_csv("log.csv", index=False)
    assert "skipped log.csv, line 202" in run(*WATCH, "--prepare", "logdiff").stderr
    assert_allclose(lg.load("s.npz").location_, np.log(rows.drop(200)).diff().mean(), atol=1e-12)


def test_a_state_of_the_readers_differences_carries_on_with_a_notice():
    rows = stream(900, 0).cumsum()
    rows[:500].to_csv("log.csv", index=False)
    run("fit", "log.csv", "--prepare", "diff", "--state", "s.npz")
    rows[500:].to_csv("log.csv", index=False, header=False, mode="a")
    assert "only at its start and end" in run(*WATCH, "--prepare", "diff").stderr
    assert lg.load("s.npz").prepare is None
    assert_allclose(lg.load("s.npz").location_, rows.diff().mean(), atol=1e-12)
