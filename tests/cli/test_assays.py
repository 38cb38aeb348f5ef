"""Tables of genes, proteins and metabolites, as their programs write them."""

import json
import re
import shlex
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import latentgraph as lg
from tests.cli.conftest import fitted, refused, run, weights


def test_values_below_detection_keep_the_chain():
    names = [f"met{j}" for j in range(8)]
    rows = lg.simulate.walk_summable("chain", 8, random_state=0).sample(600)
    table = pd.DataFrame(np.exp(rows).round(3), columns=names)
    table = table.astype(object).mask(table < table.quantile(0.2), "<LOD")
    table.to_csv("assay.csv", index=False)
    assert set(weights(fitted("assay.csv")["edges"])) == set(pairwise(names))
    last = run("watch", "assay.csv", "--no-follow", "--prepare", "log", "--state", "s.npz")
    assert json.loads(last.stdout.splitlines()[-1])["n_edges"] == 7
    before = lg.load("s.npz").provenance["substitutes"]
    table[:30].to_csv("more.csv", index=False)
    assert fitted("more.csv", "--state", "s.npz")["n_samples"] == 630
    assert lg.load("s.npz").provenance["substitutes"] == before


def test_cells_in_columns():
    rng = np.random.default_rng(0)
    barcodes = ["".join(rng.choice([*"ACGT"], 14)) for _ in range(30)]
    table = pd.DataFrame(rng.poisson(3, (12, 30)), [f"{c}X1" for c in "ABCDEFGHIJKL"], barcodes)
    table.to_csv("cells.tsv", sep="\t", index_label=False)
    assert fitted("cells.tsv", "--plain")["variables"] == list(table.index)


@pytest.mark.parametrize("heading", ["LFQ intensity {}", "{} MaxLFQ Intensity"])
def test_protein_groups_by_the_flags_of_the_notice(heading):
    rng, proteins = np.random.default_rng(0), [f"P{k};Q{k}" for k in range(20)]
    samples = [f"{group}_{k}" for group in ("ctrl", "drug") for k in range(6)]
    table = pd.DataFrame({"Protein IDs": proteins, "Peptide counts": ["4;4", *"57" * 9, "2"]})
    table["Intensity"] = rng.integers(10**7, 10**8, 20)
    for name in [*map(heading.format, samples), *map("Peptides {}".format, samples)]:
        table[name] = rng.integers(1, 10**6, 20) * (rng.random(20) > 0.05)
    table.assign(Reverse=["+"] * 2 + [""] * 18).to_csv("groups.txt", sep="\t", index=False)
    flags = re.search(r"with (--transpose .*)\.", run("fit", "groups.txt", "--plain").stderr)[1]
    result = fitted("groups.txt", *shlex.split(flags))
    assert (result["variables"], result["n_samples"]) == (proteins[2:], 12)


def test_a_state_remembers_the_top_genes_and_the_rows():
    rng, spread = np.random.default_rng(0), np.ones((2500, 1))
    spread[[5, 700, 2400]] = 9
    for name, scale in [("a.csv", spread), ("b.csv", spread[::-1])]:
        table = pd.DataFrame(rng.normal(size=(2500, 12)) * scale).add_prefix("s")
        table = table.add_prefix("g", axis=0).assign(type=["decoy"] * 6 + ["real"] * 2494)
        table.round(2).to_csv(name, index_label="gene")
    assert "give --transpose --top 2000." in run("fit", "a.csv", "--plain").stderr
    flags = ("--state", "s.npz", "--plain")
    first = fitted("a.csv", "--transpose", "--top", 2, "--where", "type!=decoy", *flags)
    second = fitted("b.csv", *flags)
    assert first["variables"] == second["variables"] == ["g700", "g2400"]
    assert second["n_samples"] == 24
    assert "--top" in refused("fit", "b.csv", "--top", 3, *flags)


def test_where_in_a_stream_and_a_state(table):
    table.assign(kind=["real", "control"] * 1000).to_csv("mixed.csv", index=False)
    run("watch", "mixed.csv", "--no-follow", "--where", "kind!=control", "--state", "s.npz")
    np.testing.assert_allclose(lg.load("s.npz").location_, table[::2].mean())
    assert fitted("mixed.csv", "--state", "s.npz")["n_samples"] == 2000
    assert fitted("one.csv", "--state", "s.npz", "--where", "none")["n_samples"] == 2700


def test_where_in_a_table_without_a_header():
    rows = np.random.default_rng(0).normal(size=(30, 12))
    np.savetxt("bare.csv", np.c_[[1, 2] * 15, rows], delimiter=",")
    assert fitted("bare.csv", "--where", "0=2", "--plain")["variables"] == list(range(1, 13))


def test_top_follows_a_preparation_that_fit_applies():
    rng = np.random.default_rng(0)
    walks = rng.normal(0, [0.002, 0.002, 0.01, 0.01], (800, 4)).cumsum(axis=0)
    prices = pd.DataFrame(np.exp(walks) * [1000, 1000, 5, 5], columns=[*"abcd"])
    prices.set_axis(pd.date_range("2020", periods=800)).to_csv("p.csv", index_label="date")
    assert fitted("p.csv", "--top", 2, "--plain")["variables"] == ["a", "b"]
    result = fitted("p.csv", "--top", 2)
    assert (result["settings"]["prepare"], result["variables"]) == ("logdiff", ["c", "d"])
    piped = fitted("-", "--top", 2, "--prepare", "logdiff", stdin=prices.to_csv())
    assert piped["variables"] == ["c", "d"]
