"""``fit --by``, ``fit --bootstrap`` and ``compare``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import latentgraph as lg
from latentgraph.cli.differences import folder_names
from tests.cli.conftest import CHAIN, NAMES, fitted, refused, run, weights


@pytest.fixture
def grouped(table):
    """Two interleaved groups. In the second, the edge from a to b has the other sign."""
    frame = table.assign(site=["../up", "=1+1"] * 1000)
    frame.loc[1::2, "a"] = 100 - frame["a"]
    frame.to_csv("grouped.csv", index=False)
    return frame


def compared(*words):
    return json.loads(run("compare", "--json", *words).stdout)


def pairs(result):
    return [(row["source"], row["target"]) for row in result["differences"]]


def test_by_gives_each_groups_graph_and_the_difference_in_safe_files(grouped):
    result = fitted("grouped.csv", "--by", "site", "--out", "out")
    joint = lg.JointGGM().fit(grouped[NAMES], grouped["site"])
    for group, (name, model) in zip(result["groups"], joint.models_.items(), strict=True):
        assert group["name"] == name
        assert weights(group["edges"]) == pytest.approx(weights(model.edges()))
    assert pairs(result) == [("a", "b")]
    assert sorted(path.name for path in Path("out/groups").iterdir()) == ["1_1", "up"]
    assert set(pd.read_csv("out/edges.csv")["group"]) == {"../up", "'=1+1"}
    assert lg.load("out/groups/up/model.npz").n_samples_seen_ == 1000
    assert json.loads(run("report", "out/model.npz", "--json").stdout) == result
    assert "1 of 15 pairs differs" in run("report", "out/model.npz").stdout
    run("fit", "all.csv", "--out", "out")
    assert not [*Path("out").glob("differences.*"), *Path("out").glob("groups/*/*")]


def test_folder_names_stay_apart_everywhere():
    names = ["a/b", "a\\b", "A B", "..", "", "CON", "nul.txt", "x" * 300, "x" * 301, "Ж", "ж", 1]
    assert list(folder_names(names).values()) == [
        *("a_b", "a_b_2", "A_B_3", "group", "group_2", "CON_", "nul_txt"),
        *("x" * 50, "x" * 50 + "_2", "Ж", "ж_2", "1"),
    ]


def test_one_groups_remedy_is_applied_to_all_and_shifts_between_groups_call_for_none(grouped):
    grouped.loc[::2, NAMES] += 1000
    grouped.to_csv("grouped.csv", index=False)
    assert fitted("grouped.csv", "--by", "site")["notices"] == []
    grouped.loc[5, "c"] = 4321.5
    grouped.to_csv("grouped.csv", index=False)
    for group in fitted("grouped.csv", "--by", "site")["groups"]:
        assert group["settings"]["robust"]
        assert set(weights(group["edges"])) == CHAIN


def test_differences_are_taken_within_each_group_and_a_state_carries_on(grouped):
    levels = grouped[NAMES].sub(50).groupby(grouped["site"]).cumsum().assign(site=[2, 1] * 1000)
    levels[:900].to_csv("early.csv", index=False)
    levels[900:].to_csv("late.csv", index=False)
    run("fit", "early.csv", "--by", "site", "--ordered", "--prepare", "diff", "--state", "state")
    result = fitted("late.csv", "--state", "state")
    assert [(group["name"], group["n_samples"]) for group in result["groups"]] == [
        (1, 999),
        (2, 999),
    ]
    assert pairs(result) == [("a", "b")]
    assert "--by site, not --by a" in refused("fit", "late.csv", "--state", "state", "--by", "a")
    assert "several groups" in refused("compare", "state", "all.csv")


def test_missing_labels_and_small_groups_are_named(grouped):
    grouped.loc[:6, "site"] = [None] * 4 + ["tiny"] * 3
    grouped.to_csv("grouped.csv", index=False)
    said = run("fit", "grouped.csv", "--by", "site").stderr
    assert "no label in 'site' are in no group: 4 are left out" in said
    assert "fewer than 10 rows have no graph: 'tiny'" in said


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit grouped.csv --by place", "'place'"),
        ("fit all.csv --by a", "identifiers, or measurements"),
        ("fit grouped.csv --by site --latent", "rules out --latent"),
        ("fit grouped.csv --by site --alpha 0.1", "rules out --alpha 0.1"),
        ("fit grouped.csv --by site --covariates site", "constant in each group"),
        ("fit grouped.csv --by site --bootstrap 10", "for one graph"),
        ("fit grouped.csv --ordered", "needs --by"),
        ("fit all.csv --bootstrap 10 --covariance 50", "needs the rows themselves"),
        ("compare all.csv ./all.csv", "both all.csv"),
    ],
)
def test_what_makes_no_sense_is_refused(grouped, words, message):
    assert message in refused(*words.split())


def test_compare_takes_tables_and_checkpoints_alike(table):
    table[700:].assign(a=100 - table["a"])[NAMES[::-1]].to_csv("two.csv", index=False)
    for name in ("one", "two"):
        run("fit", f"{name}.csv", "--prepare", "log", "--state", name)
    tables = compared("one.csv", "two.csv", "--prepare", "log")
    assert pairs(tables) == [("a", "b")]
    for words in (("one", "two"), ("one", "two.csv"), ("one.csv", "two")):
        result = compared(*words)
        assert np.log(result["p_value"]) == pytest.approx(np.log(tables["p_value"]))
        assert result["notices"] == []
    assert "--robust does not apply" in refused("compare", "one", "two.csv", "--robust")


def test_compare_gives_both_tables_the_remedy_of_either(table):
    table.loc[1500, "c"] = 4321.5
    table[700:].to_csv("two.csv", index=False)
    result = run("compare", "one.csv", "two.csv", "--json")
    assert result.stderr.count("--robust is on") == 1
    assert [group["settings"]["robust"] for group in json.loads(result.stdout)["groups"]] == [
        True
    ] * 2
    assert json.loads(result.stdout)["p_value"] > 0.05
    assert json.loads(result.stdout)["notices"] == []
    (notice,) = compared("one.csv", "two.csv", "--plain")["notices"]
    assert "'c'" in notice
    assert "as with outliers" in notice


def test_the_bootstrap_is_that_of_the_mended_model_and_is_kept_for_report(table):
    table.loc[9, "c"] = 4321.5
    table.to_csv("wild.csv", index=False)
    result = fitted("wild.csv", "--bootstrap", 10, "--seed", 3, "--out", "out", "--state", "state")
    expected = lg.bootstrap(lg.SparseGGM(robust=True), table, 10, random_state=3)
    assert_frame_equal(pd.DataFrame(result["bootstrap"]["edges"]), expected.edges)
    written = pd.read_csv("out/centrality.csv", index_col="variable")
    assert_frame_equal(written, expected.centrality, check_names=False)
    assert pd.read_csv("out/edges.csv")["frequency"].tolist() == [1.0] * 5
    assert json.loads(run("report", "out/model.npz", "--json").stdout) == result
    assert "5 of 5 edges are in at least 90% of 10 resamples." in run("report", "state").stdout
    assert "keeps none" in refused("fit", "one.csv", "--state", "state", "--bootstrap", 10)
    assert "bootstrap" not in fitted("one.csv", "--state", "state")


def test_an_empty_column_of_groups_is_named(table):
    table.assign(site=None).to_csv("sites.csv", index=False)
    assert "column 'site' is empty in all 2,000 rows" in refused("fit", "sites.csv", "--by", "site")
