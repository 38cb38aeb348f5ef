import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from tests.cli.conftest import CHAIN, DATASETS, NAMES, fitted, refused, run, weights


def test_the_summary_and_nothing_written():
    before = set(os.listdir())
    result = run("fit", "all.csv")
    assert result.stdout.startswith("2,000 rows, 6 variables\n5 edges; alpha")
    assert {tuple(line.split()[:2]) for line in result.stdout.splitlines()[4:]} == CHAIN
    assert result.stderr == ""
    assert set(os.listdir()) == before


@pytest.mark.parametrize(
    ("flags", "name", "parameters"),
    [
        ("--alpha 0.1 --no-standardize", "SparseGGM", {"alpha": 0.1, "standardize": False}),
        ("--alpha cv --halflife 300", "SparseGGM", {"alpha": "cv", "halflife": 300}),
        ("--time-series", "SparseGGM", {"time_series": True}),
        ("--latent", "LatentGGM", {}),
        ("--rank 1 --alpha 0.05", "LatentGGM", {"rank": 1, "alpha": 0.05}),
        ("--mu 0.1 --alpha 0.05", "LatentGGM", {"mu": 0.1, "alpha": 0.05}),
        ("--method reason", "OnlineSparseGGM", {}),
        ("--method reason --latent", "OnlineLatentGGM", {}),
    ],
)
def test_flags_reach_the_estimator(flags, name, parameters, table):
    found, model = fitted("one.csv", "two.csv", *flags.split()), getattr(lg, name)(**parameters)
    assert weights(found["edges"]) == pytest.approx(weights(model.fit(table).edges()), abs=1e-4)
    assert (found["n_samples"], found["variables"]) == (2000, NAMES)
    assert found["rank"] == getattr(model, "rank_", 0)


def test_fdr_thins_a_dense_graph():
    assert len(fitted("all.csv", "--alpha", 0.001)["edges"]) > 10
    assert weights(fitted("all.csv", "--alpha", 0.001, "--fdr", 0.001)["edges"]).keys() == CHAIN


def test_standard_input_and_ranks(table):
    skewed = np.exp(3 * (table - 50)).to_csv(sep=";", decimal=",")
    assert weights(fitted("-", "--prepare", "rank", stdin=skewed)["edges"]).keys() == CHAIN


def test_the_weather_runs_as_it_is():
    found = fitted(DATASETS / "weather.csv")
    assert (found["n_samples"], len(found["variables"]), found["time_series"]) == (8714, 27, True)
    assert weights(found["edges"])["JFK_pressure", "LGA_pressure"] > 0.2


def test_only_ordered_dates_turn_time_series_on(table):
    dated = table.assign(day=pd.date_range("2020-01-01", periods=len(table)).strftime("%d/%m/%Y"))
    assert fitted("-", stdin=dated.to_csv())["time_series"]
    assert not fitted("-", "--no-time-series", stdin=dated.to_csv())["time_series"]
    assert not fitted("-", stdin=dated.sample(frac=1, random_state=0).to_csv())["time_series"]


def test_out_and_report():
    found = fitted(DATASETS / "sachs.csv", "--prepare", "log", "--fdr", 0.05, "--out", "out")
    assert {"graph.graphml", "graph.png", "report.html"} <= set(os.listdir("out"))
    assert weights(pd.read_csv("out/edges.csv")) == pytest.approx(weights(found["edges"]), abs=1e-5)
    assert json.loads(run("report", "out/model.npz", "--json").stdout) == found


@pytest.mark.parametrize(
    "flags", ["--prepare logdiff --halflife 500", "--method reason", "--alpha cv --drop c"]
)
def test_resuming_gives_the_unbroken_run(flags):
    run("fit", "one.csv", "--state", "s.npz", *flags.split())
    resumed, whole = fitted("two.csv", "--state", "s.npz"), fitted("all.csv", *flags.split())
    assert resumed["n_samples"] == whole["n_samples"]
    assert weights(resumed["edges"]) == pytest.approx(weights(whole["edges"]), abs=1e-3)


@pytest.mark.parametrize(
    "flags", ["--latent", "--method reason", "--halflife 9", "--prepare log", "--alpha cv"]
)
def test_a_conflict_leaves_the_checkpoint_alone(flags):
    run("fit", "one.csv", "--state", "s.npz")
    before = Path("s.npz").read_bytes()
    error = refused("fit", "two.csv", "--state", "s.npz", *flags.split())
    assert "conflicts with " + flags.split()[0] in error
    assert Path("s.npz").read_bytes() == before


def test_resuming_says_what_changed():
    run("fit", "one.csv", "--state", "s.npz")
    result = run("fit", "one.csv", "--state", "s.npz", "--alpha", 0.2)
    assert "now --alpha 0.2" in result.stderr
    assert "already has 700 rows of one.csv" in result.stderr
    assert lg.load("s.npz").alpha_ == 0.2


def test_a_checkpoint_from_python_carries_on(table):
    lg.SparseGGM(0.1).fit(table[:700]).save("s.npz")
    assert fitted("two.csv", "--state", "s.npz")["n_samples"] == 2000


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit", "Missing argument"),
        ("fit nothing.csv", "nothing.csv: No such file"),
        ("fit .", "directory"),
        ("fit all.csv --alpha -1", "--alpha"),
        ("fit all.csv --alpha nan", "--alpha"),
        ("fit all.csv --alhpa 1", "--alpha"),
        ("fit all.csv --fdr 2", "--fdr"),
        ("fit all.csv --rank 6", "rank"),
        ("fit all.csv --rank 1 --mu 1", "only one"),
        ("fit all.csv --method reason --alpha cv", "exact only"),
        ("fit all.csv --columns a", "two numeric columns"),
        ("fit all.csv --drop z", "no column 'z'"),
        ("fit all.csv --max-features 3", "transposed"),
        ("fit all.csv --out one.csv", "--out"),
        ("fit all.csv --groups one.csv", "needs --out"),
        ("fit all.csv --state no/s.npz", "folder"),
        ("fit all.csv --state one.csv", "one.csv"),
        ("fit bad.csv", "bad.csv, line 4, column 'b'"),
        ("fit short.csv", "rows"),
        ("fit empty.csv", "no rows"),
        ("fit - --scheduler x", "standard input"),
        ("report all.csv", "all.csv"),
        ("watch all.csv --prepare rank", "all rows"),
        ("watch empty.csv --no-follow", "no rows"),
        ("simulate --noise bounded", "not for --graph random"),
        ("simulate --spectral-radius 2", "spectral_radius"),
        ("simulate --out rows.xlsx", ".parquet"),
        ("simulate --out no/rows.csv", "no/rows.csv"),
    ],
)
def test_a_mistake_is_one_line(words, cause):
    Path("bad.csv").write_text("a,b\n1,2\n3,4\n5,x\n")
    Path("short.csv").write_text("a,b\n1,2\n")
    Path("empty.csv").touch()
    assert cause in refused(*words.split())


def test_names_cannot_steer_the_terminal(table):
    text = table.rename(columns={"a": "\x1b[2Ja"}).to_csv(index=False)
    assert "\\x1b[2Ja" in run("fit", "-", stdin=text).stdout
