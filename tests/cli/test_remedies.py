"""``fit`` with no flags applies what the table calls for, and says so."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from latentgraph.diagnostics import examine
from tests.cli.conftest import fitted, refused, run, weights
from tests.preprocessing.tables import CHAIN, NAMES, chain, messy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pairs(found):
    return set(map(frozenset, weights(found["edges"])))


def dated(frame, freq="h"):
    return frame.set_axis(pd.date_range("2024-01-01", periods=len(frame), freq=freq, name="when"))


def faulty(kind):
    rng, rows = np.random.default_rng(0), chain(2000)
    if kind == "code":
        rows.loc[::15, ["a", "f"]] = -200
    elif kind == "wild":
        rows.iloc[77] = 9999
    elif kind == "skew":
        rows = np.exp(1.5 * rows)
    elif kind == "total":
        rows["total"] = rows.sum(axis=1)
    elif kind == "prices":
        rows = dated(100 * np.exp(0.01 * rows.cumsum()), "B")
    elif kind == "cycle":
        rows = dated(rows + 2 * rng.standard_normal((24, 8))[np.arange(2000) % 24])[
            rng.random(2000) < 0.9
        ]
    rows.to_csv("t.csv", index=rows.index.name is not None)
    return rows


@pytest.mark.parametrize(
    ("kind", "on", "off"),
    [
        ("code", "--missing-values -200 is on", "--missing-values none"),
        ("wild", "--robust is on", "--no-robust"),
        ("skew", "--copula is on", "--no-copula"),
        ("total", "'total' is set aside", "--keep-collinear"),
        ("prices", "--prepare logdiff is on", "--prepare none"),
        ("cycle", "--period day is on", "--period none"),
    ],
)
def test_a_remedy_is_applied_announced_and_can_be_turned_off(kind, on, off):
    rows, result = faulty(kind), run("fit", "t.csv", "--json")
    found = json.loads(result.stdout)
    assert pairs(found) == CHAIN
    (remedy,) = found["remedies"]
    assert remedy["notice"].endswith(f"{on} ({off}).")
    assert result.stderr.count(remedy["notice"]) == 1
    assert len(set(result.stderr.splitlines())) == len(result.stderr.splitlines())
    assert remedy["notice"] not in fitted("t.csv", *off.split())["notices"]
    plain = fitted("t.csv", "--plain")
    expected = lg.SparseGGM(time_series=rows.index.name is not None).fit(rows)
    assert weights(plain["edges"]) == pytest.approx(weights(expected.edges()), abs=1e-4)
    assert pairs(plain) != CHAIN and plain["remedies"] == []


@pytest.mark.parametrize(("every", "robust"), [(2000, False), (50, True)])
def test_robust_joins_the_copula_only_if_outliers_still_harm_the_ranks(every, robust):
    rows = np.exp(0.6 * chain(2000))
    rows.iloc[7::every, 2] *= 1e4
    rows.to_csv("t.csv", index=False)
    found = fitted("t.csv")
    assert (found["settings"]["copula"], found["settings"]["robust"]) == (True, robust)
    assert len(found["remedies"]) == 1 + robust and pairs(found) == CHAIN
    assert fitted("t.csv", "--no-copula")["settings"]["robust"]


def test_it_only_advises_where_it_may_not_choose_or_cannot_read_again():
    faulty("wild")
    run("fit", "t.csv", "--plain", "--state", "s.npz")
    for found in (
        fitted("t.csv", "--alpha", 0.1),
        fitted("t.csv", "--state", "s.npz"),
        fitted("-", stdin=Path("t.csv").read_text()),
    ):
        assert not found["settings"]["robust"]
        assert any("(--robust)" in notice for notice in found["notices"])
    assert "(--robust)" in run("watch", "t.csv", "--no-follow").stderr


def test_levels_without_dates_are_not_taken_for_a_series():
    chain(500).cumsum().to_csv("t.csv", index=False)
    found = fitted("t.csv")
    assert found["remedies"] == []
    assert any("--prepare diff" in notice for notice in found["notices"])


def test_remedies_carry_on_from_a_state_and_reach_the_report():
    rows = faulty("prices")
    rows[:900].to_csv("early.csv")
    rows[900:].to_csv("late.csv")
    run("fit", "early.csv", "--state", "s.npz")
    assert "conflicts with --robust" in refused("fit", "late.csv", "--state", "s.npz", "--robust")
    resumed = fitted("late.csv", "--state", "s.npz", "--out", "out")
    assert weights(resumed["edges"]) == pytest.approx(weights(fitted("t.csv")["edges"]), abs=1e-6)
    assert "So --prepare logdiff is on" in Path("out/report.html").read_text("utf-8")
    assert lg.load("s.npz").score(rows) == pytest.approx(
        lg.SparseGGM(prepare="logdiff").fit(rows).score(rows), abs=0.01
    )


def test_a_label_is_named_as_a_covariate_and_the_flag_works():
    site = np.arange(2000) % 3
    rows = chain(2000) + 2 * np.random.default_rng(0).standard_normal((3, 8))[site]
    rows.assign(site=np.array(["Oslo", "Lima", "Pune"])[site]).to_csv("t.csv", index=False)
    assert "(--covariates site)" in run("fit", "t.csv").stderr
    assert pairs(fitted("t.csv", "--covariates", "site")) == CHAIN


FLAGS = "--robust --copula --missing em --covariates site --segments subject --period 6,12 --trend "
FLAGS += "--lags 1 --weights w --prepare diff"


def messy_files():
    rows = messy(900).assign(w=np.arange(900) % 3 + 0.5)
    rows[:400].to_csv("early.csv", index=False)
    rows[400:].to_csv("late.csv", index=False)
    settings = {"robust": True, "copula": True, "missing": "em", "period": [6, 12], "trend": True}
    settings |= {"covariates": "site", "segments": "subject", "lags": 1, "prepare": "diff"}
    return lg.SparseGGM(**settings).fit(rows.drop(columns="w"), sample_weight=rows["w"])


def test_every_flag_reaches_the_model_and_is_remembered():
    expected = messy_files()
    run("watch", "early.csv", "--no-follow", "--every", 400, "--state", "s.npz", *FLAGS.split())
    found = fitted("late.csv", "--state", "s.npz", "--out", "out")
    assert found["variables"] == NAMES
    assert weights(found["edges"]) == pytest.approx(weights(expected.edges()), abs=1e-4)
    for table in (pd.DataFrame(found["lagged_edges"]), pd.read_csv("out/lagged_edges.csv")):
        pd.testing.assert_frame_equal(table, expected.lagged_edges(), atol=1e-4, check_dtype=False)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--period 1", "from 2 up"),
        ("--period day", "needs dates"),
        ("--covariates z", "no column 'z'"),
        ("--subjects a,b", "one column"),
        ("--weights a", "sample_weight"),
    ],
)
def test_a_bad_setting_is_one_line(flags, cause):
    faulty("none")
    assert cause in refused("fit", "t.csv", *flags.split())


@pytest.mark.parametrize("tied", [False, True])
def test_a_wide_table_gets_only_the_quick_remedies(tied, monkeypatch):
    monkeypatch.setattr(examine, "WIDE_SIZE", len(NAMES))
    rows = chain(2000)
    rows.iloc[77, 2] = 9999
    if tied:
        rows["a"] = rows["a"].round().clip(-2, 2)
    rows.to_csv("t.csv", index=False)
    result = run("fit", "t.csv", "--state", "m.npz")
    model = lg.load("m.npz")
    assert (model.copula, model.robust) == (not tied, False)
    assert result.stderr.count("On so many columns that is slow") == 2 * tied
    assert tied or set(map(frozenset, model.to_networkx().edges)) == CHAIN
