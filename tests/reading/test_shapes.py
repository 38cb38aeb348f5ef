"""Long tables, tables with a row for each variable, and covariance matrices."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from latentgraph.io.matrices import read_matrix
from latentgraph.io.reader import Reader
from latentgraph.io.records import Options
from tests.cli.conftest import run
from tests.reading.conftest import read
from tests.reading.tables import CLEAN, DAYS, SITES, VALUES, lines, read_lines

BY_NAME = CLEAN.assign(day=DAYS).melt("day", var_name="sensor")
BY_TIME = BY_NAME.sort_values(["day", "sensor"])


def read_frame(table, **options):
    return read(io.StringIO(table.to_csv(index=False)), **options)


LONG = {
    "by time": BY_TIME,
    "by name": BY_NAME,
    "shuffled": BY_NAME.sample(frac=1, random_state=0),
    "value first, with a unit": BY_TIME.assign(unit="kg").iloc[:, ::-1],
    "with an empty column and a series number": BY_NAME.assign(
        note="", series=np.arange(120) // 40
    ),
    "with a code, a height and the export's date": BY_TIME.assign(
        height=[2.5, 2.5, 10] * 40, sensor_id=[17, 4, 90] * 40, start=DAYS[0]
    ).iloc[:, ::-1],
    "steps by name": BY_NAME.assign(day=np.tile(np.arange(40), 3)).rename(columns={"day": "step"}),
    "respondents": BY_TIME.assign(day="r" + BY_TIME["day"].str.replace("-", "")),
}


@pytest.mark.parametrize("case", LONG)
def test_a_long_table_is_pivoted(case):
    table = read_frame(LONG[case])
    assert_array_equal(table[["a", "b", "c"]], VALUES)
    assert table.shape == VALUES.shape
    assert "pivoted" in table.attrs["notices"]


@pytest.mark.parametrize("case", ["by time", "by name", "shuffled"])
def test_also_when_it_is_longer_than_a_block(case, small_blocks, monkeypatch):
    monkeypatch.setattr("latentgraph.io.long_tables._LONG_PREVIEW", 20)
    assert_array_equal(read_frame(LONG[case])[["a", "b", "c"]], VALUES)


@pytest.mark.parametrize("kind", ["parquet", "jsonl"])
def test_in_any_format(kind, tmp_path):
    path = tmp_path / "long"
    BY_TIME.to_parquet(path) if kind == "parquet" else BY_TIME.to_json(
        path, lines=True, orient="records"
    )
    assert_array_equal(read(path), VALUES)


def test_several_values_and_names_and_the_flags():
    prices = BY_TIME.assign(volume=2 * BY_TIME["value"])
    table = read_frame(prices)
    assert list(table)[::3] == ["value_a", "volume_a"]
    assert_array_equal(table, np.hstack([VALUES, 2 * VALUES]))
    assert_array_equal(read_frame(prices, long="day,sensor,volume"), 2 * VALUES)
    assert list(read_frame(prices, drop="volume,b")) == ["a", "c"]
    assert read_frame(prices, long=False).shape == (120, 2)
    sites = pd.concat([BY_TIME.assign(site=site) for site in "NS"])
    assert list(read_frame(sites))[::3] == ["a_N", "a_S"]


def test_people_with_several_answers_are_pooled_with_a_notice():
    diary = BY_TIME.assign(mood=BY_TIME["value"] % 1).rename(columns={"sensor": "subject"})
    table = read_frame(diary)
    assert table.shape == (120, 2)
    assert "--long day,subject,value,mood" in table.attrs["notices"]
    assert read_frame(diary, long="day,subject,value,mood").shape == (40, 6)


def test_a_table_with_dates_and_labels_is_not_long():
    assert_array_equal(read_lines(lines(DAYS, table=CLEAN.assign(site=SITES))), VALUES)
    counts = pd.DataFrame({"day": DAYS, "count": np.arange(40) % 3, "a": CLEAN["a"]})
    assert list(read_frame(counts)) == ["count", "a"]


def test_times_that_do_not_line_up_are_refused():
    times = pd.date_range("2024-01-01", periods=len(BY_TIME), freq="7s")
    for options in ({}, {"long": "day,sensor,value"}):
        with pytest.raises(ValueError, match="do not line up"):
            read_frame(BY_TIME.assign(day=times), **options)


def test_a_live_stream_of_many_sensors_with_late_and_lost_readings():
    values = np.random.default_rng(1).normal(size=(12, 25)).round(3)
    readings = [f"{DAYS[t]},s{j},{x}\n" for (t, j), x in np.ndenumerate(values)]
    readings.insert(160, readings.pop(130))
    del readings[203]
    values[8, 3] = np.nan
    pieces = (line.encode() for line in ["day,sensor,value\n", *readings])
    frames = Reader(Options(live=True).silent()).read_live(pieces, "log")
    assert_array_equal(pd.concat(frames), values)


def test_a_later_file_may_lack_a_name():
    parts = [BY_TIME[:60], BY_TIME[60:].query("sensor != 'b'")]
    expected = VALUES.copy()
    expected[20:, 1] = np.nan
    assert_array_equal(read([io.StringIO(part.to_csv(index=False)) for part in parts]), expected)


def test_an_hour_that_comes_twice_gives_two_rows():
    twice = pd.concat([BY_TIME[:30], BY_TIME[27:]])
    assert_array_equal(
        read_frame(twice, long="day,sensor,value"), VALUES[[*range(10), *range(9, 40)]]
    )


def turned(corner, columns, values=VALUES):
    return pd.DataFrame(
        values.T, pd.Index(list("abcdefghij")[: values.shape[1]], name=corner), columns
    )


@pytest.mark.parametrize("corner", ["ID_REF", "#OTU ID", "gene"])
def test_a_table_that_says_it_has_variables_in_rows(corner):
    text = turned(corner, [f"S{k}" for k in range(40)]).to_csv(sep="\t")
    for transpose in (None, True):
        pd.testing.assert_frame_equal(read(io.StringIO(text), transpose=transpose), CLEAN)
    assert list(read(io.StringIO(text), transpose=None, columns="c,a")) == ["c", "a"]
    assert "--transpose" in read(io.StringIO(text)).attrs["notices"]


def test_names_that_sound_like_totals_are_pivoted_too():
    tickers = pd.concat(
        [BY_NAME[:40].assign(sensor=name) for name in [*"ABCDEFGHIJ", "MAX", "SUM"]]
    )
    assert list(read_frame(tickers.iloc[:, [1, 0, 2]]))[-2:] == ["MAX", "SUM"]


def test_a_triangle_whose_rows_end_early():
    matrix = read_matrix(io.StringIO(",a,b,c\na,1\nb,.5,1\nc,.2,.3,1\n"), Options().silent())
    assert matrix["a"].tolist() == [1, 0.5, 0.2]


def test_weaker_signs_name_the_flag():
    scaled = np.random.default_rng(0).lognormal(0, 0.2, (12, 10)) * 3.0 ** np.arange(10)
    for table in (
        turned("", DAYS),
        turned("gene_id", list("ABCD"), VALUES[:4]),
        turned("", list("ABCDEFGHIJKL"), scaled),
    ):
        assert "--transpose" in read(io.StringIO(table.to_csv()), transpose=None).attrs["notices"]
    assert (
        "--transpose"
        not in read(io.StringIO(turned("", list("ABCDEFGHIJKL"), scaled).T.to_csv())).attrs[
            "notices"
        ]
    )


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,1,.5,.25\nb,.5,1,-.1\nc,.25,-.1,1\n",
        "a,b,c\n1,.5,.25\n.5,1,-.1\n.25,-.1,1\n",
        "variable,a,b,c\na,1,,\nb,.5,1,\nc,.25,-.1,1\nMean,3,4,5\nSD,1,2,3\n",
        ",a,b,c\na,-,.5,.25\nb,,-,-.1\nc,,,-\n",
    ],
)
def test_a_matrix_gets_one_notice_and_can_be_read(text):
    assert run("fit", "-", stdin=text).stderr.count("--covariance N") == 1
    matrix = read_matrix(io.StringIO(text), Options().silent())
    assert matrix.to_dict("list") == {
        "a": [1, 0.5, 0.25],
        "b": [0.5, 1, -0.1],
        "c": [0.25, -0.1, 1],
    }
