"""``--sources``, and the ranking that ``--out`` writes."""

from pathlib import Path

import pandas as pd
import pytest

from tests.cli.conftest import fitted, refused, run, weights

AROUND_B_AND_F = {("b", "a"), ("b", "c"), ("f", "e")}


@pytest.mark.parametrize(
    "words", ["b,f", "b --sources f --method reason", "list.txt", "list.txt --latent"]
)
def test_sources_are_names_or_a_file_and_the_state_keeps_them(words):
    Path("list.txt").write_bytes(b'\xef\xbb\xbfb\r\n\r\n"f"\r\n')
    run("fit", "one.csv", "--state", "s.npz", "--sources", *words.split())
    assert weights(fitted("two.csv", "--state", "s.npz")["edges"]).keys() == AROUND_B_AND_F


def test_sources_go_with_a_covariance_matrix(table):
    table.cov().to_csv("cov.csv")
    found = fitted("cov.csv", "--covariance", 2000, "--sources", "b,f")
    assert weights(found["edges"]).keys() == AROUND_B_AND_F


def test_a_file_may_name_others_and_a_remedy_may_drop_a_source(table):
    table.assign(copy=table["b"]).to_csv("copied.csv", index=False)
    Path("list.txt").write_text("b\ncopy\nf\nunmeasured\n")
    found = fitted("copied.csv", "--sources", "list.txt")
    assert weights(found["edges"]).keys() == AROUND_B_AND_F
    assert sum("'unmeasured', not among" in notice for notice in found["notices"]) == 1


def test_bad_sources_are_refused():
    Path("others.txt").write_text("x\ny\n")
    assert "no variable or file 'x'" in refused("fit", "all.csv", "--sources", "a,x")
    assert "names none of" in refused("fit", "all.csv", "--sources", "others.txt")
    assert "cannot read" in refused("fit", "all.csv", "--sources", ".")


def test_out_writes_the_best_of_the_ranking_with_names_as_text(table, monkeypatch):
    monkeypatch.setattr("latentgraph.cli.outputs.FILES", ("edges.csv",))
    monkeypatch.setattr("latentgraph.cli.outputs._MOST_RANKED", 4)
    table.rename(columns={"b": "=1+1"}).to_csv("named.csv", index=False)
    run("fit", "named.csv", "--sources", "=1+1", "--out", "out", "--bootstrap", 4)
    ranking = pd.read_csv("out/ranked_edges.csv")
    assert ranking["source"].tolist() == ["'=1+1"] * 4
    assert set(ranking["target"][:2]) == {"a", "c"}
    assert pd.read_csv("out/edges.csv")["frequency"].tolist() == [1, 1]
