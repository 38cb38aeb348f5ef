"""The flags that say what kind of table a file holds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from tests.cli.conftest import CHAIN, NAMES, fitted, refused, run, weights


def test_a_correlation_matrix_gives_the_graph_of_its_rows(table):
    table.corr().to_csv("matrix.csv")
    found = fitted("matrix.csv", "--covariance", 2000, "--alpha", 0.1)
    assert found["n_samples"] == 2000
    assert weights(found["edges"]) == pytest.approx(
        weights(lg.SparseGGM(0.1).fit(table).edges()), abs=1e-4
    )
    assert fitted("matrix.csv", "--covariance", 2000, "--drop", "c")["variables"] == list("abdef")
    assert "is square" in refused("fit", "all.csv", "--covariance", 2000)
    assert "no rows to prepare" in refused(
        "fit", "matrix.csv", "--covariance", 9, "--prepare", "log"
    )


def test_variables_in_rows_are_turned_unless_forbidden(table):
    table[:600].rename(index="S{}".format).T.to_csv("genes.csv", index_label="gene")
    assert weights(fitted("genes.csv")["edges"]).keys() == CHAIN
    assert fitted("genes.csv", "--no-transpose", "--alpha", 1)["n_samples"] == 6


def test_a_state_remembers_how_to_pivot(table):
    long = table.melt(ignore_index=False).sort_index(kind="stable").rename_axis("batch")
    long[:600].to_csv("one.csv")
    long[600:].to_csv("two.csv")
    run("fit", "one.csv", "--long", "batch,variable,value", "--state", "s.npz")
    assert fitted("two.csv", "--state", "s.npz")["variables"] == NAMES
    assert_allclose(lg.load("s.npz").location_, table.mean())


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
def test_a_state_remembers_its_scores(table):
    size = np.digitize(table["a"], [49.5, 50.5])
    often = np.digitize(table["b"], [49.5, 50.5])
    often[700:] = np.maximum(often[700:], 1)
    worded = pd.DataFrame(
        {
            "size": np.array(["S", "M", "L"])[size],
            "q": np.array(["never", "often", "always"])[often],
        }
    )
    worded[:700].to_csv("one.csv", index=False)
    worded[700:].to_csv("two.csv", index=False)
    run("fit", "one.csv", "--order", "S,M,L", "--state", "s.npz")
    run("fit", "two.csv", "--state", "s.npz")
    assert_allclose(lg.load("s.npz").location_, [size.mean() + 1, often.mean() + 1])
