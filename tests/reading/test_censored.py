"""Cells beyond a limit of detection are low or high values."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from latentgraph.io.reader import Reader
from latentgraph.io.records import Options
from tests.reading.conftest import read
from tests.reading.tables import DAYS, lines, read_lines

AMOUNTS = pd.DataFrame(np.random.default_rng(0).lognormal(size=(40, 3)).round(3), columns=[*"abc"])
LOW = AMOUNTS < 0.5


def censored(word, mask=LOW, table=AMOUNTS):
    return table.astype(object).mask(mask, word)


@pytest.mark.parametrize(
    "word", ["<LOD", "< LOQ", "<LOD (0.5)", "BDL", "n.d.", "ND", "Not detected"]
)
def test_a_word_for_below_detection_is_half_the_least_value(word):
    table = read_lines(lines(table=censored(word)))
    assert_array_equal(table, AMOUNTS.mask(LOW, AMOUNTS[~LOW].min() / 2, axis=1))
    assert table.attrs["notices"].count("limit of detection") == 1
    assert_array_equal(read_lines(lines(table=censored(word)), na=word), AMOUNTS[~LOW])


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_a_stated_limit(style):
    text = censored("<0.5").mask(AMOUNTS > 3, "> 3").to_csv(index=False, sep=style.get("sep", ","))
    table = read(io.StringIO(text.replace(".", style.get("decimal", "."))))
    assert_array_equal(table, AMOUNTS.mask(LOW, 0.25).clip(upper=3))


def test_above_the_range_is_the_greatest_value():
    table = read_lines(lines(table=censored(">ULOQ", AMOUNTS > 3)))
    assert_array_equal(table, AMOUNTS.clip(upper=AMOUNTS[AMOUNTS <= 3].max(), axis=1))


def test_rows_and_columns_that_are_mostly_censored_are_kept():
    mask = AMOUNTS < [0.5, 0.5, 2]
    mask.iloc[[0, -1]] = True
    table = read_lines(lines(DAYS, "date", censored("< LOD", mask)))
    assert_array_equal(table < AMOUNTS[~mask].min(), mask)


def test_a_logarithm_is_low_but_no_outlier():
    logs = (np.log(AMOUNTS) + 25).round(3)
    gap = logs[~LOW].min() - read_lines(lines(table=censored("<LOD", table=logs))).min()
    assert gap.between(0.1, 1).all()


def test_each_variable_of_a_reshaped_table_has_its_own_limit():
    table = censored("<LOD", table=AMOUNTS * [1, 10, 1000]).set_axis(DAYS).rename_axis("date")
    wide = read(io.StringIO(table.to_csv()))
    assert_array_equal(read(io.StringIO(table.T.to_csv()), transpose=True), wide)
    assert_array_equal(
        read(io.StringIO(table.stack().rename_axis(["date", "x"]).rename("v").to_csv())), wide
    )


def test_a_stream_keeps_them_below_all_that_it_has_seen():
    rows = [*lines(table=AMOUNTS + 1), "<LOD,1,1", "0.01,1,1", "<LOD,1,1"]
    pieces = (f"{row}\n".encode() for row in rows)
    table = pd.concat(Reader(Options(live=True).silent()).read_live(pieces, "log"))
    assert list(table["a"][-3:]) == [(AMOUNTS["a"].min() + 1) / 2, 0.01, 0.005]


def test_what_only_looks_censored():
    labels = AMOUNTS.assign(age=["<50", ">50"] * 20, state=["ND", "SD"] * 20)
    assert list(read_lines(lines(table=labels))) == ["a", "b", "c"]
    with pytest.raises(ValueError, match=r"'n\.d\.' is text"):  # not determined, among changes
        read_lines(lines(table=censored("n.d.", table=AMOUNTS - 1)))
