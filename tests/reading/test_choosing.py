"""Choosing rows and columns: where, patterns and top."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.reading.conftest import read
from tests.reading.tables import CLEAN, DAYS, SITES, lines, read_lines

SITE = np.array(SITES)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("site=North field", SITE == "North field"),
        (["site=East", "site==South"], SITE != "North field"),
        (["site!=East", "site != South"], SITE == "North field"),
        (["site=East", "plate=1"], (SITE == "East") & (np.arange(40) % 2 == 1)),
        ("flag!=+", np.arange(40) > 2),
        ("flag=", np.arange(40) > 2),
    ],
)
@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_where(where, kept, form, small_blocks):
    table = CLEAN.assign(site=SITES, plate=[0.0, 1.0] * 20, flag=["+"] * 3 + [None] * 37)
    table.insert(0, "n", range(40))
    getattr(table, form)(stream := io.BytesIO(), index=False)
    found = read(io.BytesIO(stream.getvalue()), where=where)
    assert_array_equal(found[["a", "b", "c"]], CLEAN[kept])
    assert set(found) - {*"abc"} <= ({"flag"} if "plate=1" in where else {"plate", "flag"})


def test_a_row_that_is_left_out_may_hold_anything():
    found = [*lines(SITES, "site"), "blank,0,failed,-1"]
    assert_array_equal(read_lines(found, where="site!=blank", prepare="log"), np.log(CLEAN))


def test_where_comes_before_a_pivot():
    long = CLEAN.set_axis(DAYS).stack().rename_axis(["date", "name"]).reset_index(name="value")
    both = pd.concat([long.assign(kind="real"), long.assign(kind="test", value=0)]).sort_index()
    assert read_lines(lines(table=both), where="kind=real").equals(CLEAN)


def test_a_mistaken_condition():
    found = lines(SITES, "site")
    assert "every row meets" in read_lines(found, where="site!=east").attrs["notices"]
    for where, message in [("site=east", "no rows"), ("sit=East", "'site'"), ("a>=3", "!=VALUE")]:
        with pytest.raises(ValueError, match=message):
            read_lines(found, where=where)


def test_patterns():
    table = CLEAN.set_axis(["x [1]", "x [22]", "x*"], axis=1).assign(y=CLEAN["a"], x_note=SITES)
    found = lines(table=table)
    assert list(read_lines(found, columns="x*")) == ["x*"]
    assert list(read_lines(found, columns="y,x?*")) == ["y", "x [1]", "x [22]", "x*"]
    assert list(read_lines(found, drop="x [?]")) == ["x [22]", "x*", "y"]
    with pytest.raises(ValueError, match=r"no column 'z\*'"):
        read_lines(found, drop="z*")


@pytest.mark.parametrize("prepare", [None, "log", "diff"])
def test_top_ranks_all_rows_after_the_preparation(prepare, tmp_path, small_blocks):
    rng = np.random.default_rng(1)
    values = rng.lognormal(rng.uniform(0, 5, 12), rng.uniform(0.1, 1, 12), (90, 12))
    values[45:, 0] += 3000
    values[::7, 3] = np.nan
    table = pd.DataFrame(values).add_prefix("v")
    table[:45].to_csv(tmp_path / "one.csv", index=False)
    prepared = {None: table, "log": np.log(table), "diff": table.diff()[1:]}[prepare]
    sources = [tmp_path / "one.csv", io.StringIO(table[45:].to_csv(index=False))]
    found = read(sources, top=4, prepare=prepare, max_features=4)
    assert list(found) == [name for name in table if name in prepared.var().nlargest(4)]
    np.testing.assert_allclose(found, prepared[list(found)])


def test_genes_and_samples_of_a_transposed_table():
    genes = ["MT-CO1", "CD4", "CD4", "", "LYZ"]
    values = np.random.default_rng(2).poisson(50, (5, 6))
    table = pd.DataFrame(values, columns=["Length", "s1", "s2", "s3", "s4", "blank1"])
    found = read_lines(lines(genes, "Geneid", table), transpose=True, drop="MT-*,blank*")
    assert list(found) == ["CD4", "CD4.1", "unnamed_4", "LYZ"]
    assert_array_equal(found, values[1:, 1:5].T)
    assert "--drop Length" in found.attrs["notices"]
