"""What stands around and within a table is left out, with a notice."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from latentgraph.io.reader import Reader
from latentgraph.io.records import Options
from tests.reading.conftest import read
from tests.reading.tables import CLEAN, DAYS, SITES, VALUES, lines, read_lines

MONTHS = pd.period_range("1990-01", periods=len(CLEAN), freq="M").strftime("%Y%m")
OTHER = ["x,y,z", "1.5,2,3", "4,5.5,6"]


def inserted(found, place, *extra):
    return [*found[:place], *extra, *found[place:]]


NO_OBSERVATIONS = {
    "word among dates": inserted(lines(DAYS), 1, "Transform:,5,2,5"),
    "word among months": inserted(lines(MONTHS), 1, "tcode,5,2,5"),
    "year among months": inserted(lines(MONTHS), 13, "1990,5,2,5"),
    "word among row numbers": [*lines(range(40)), "Checksum,5,2,5"],
    "comment among dates": inserted(lines(DAYS), 5, "#2024-01-04,999,999,999"),
    "comment among labels": inserted(lines(SITES), 5, "#East,999,999,999"),
    "comment among numbers": inserted(lines(), 5, "#1.5,999,999"),
    "total and median": [*lines(SITES), "Total,800,800,800", "Median,20,20,20"],
    "statistics": [*lines(SITES), "count,40,40,40", "mean,1,1,1", "std,1,1,1", "max,3,3,3"],
    "subtotal": inserted(lines(SITES), 20, "East Total,400,400,"),
    "yearly mean": inserted(lines(DAYS), 30, "Jan 2024 mean,20,20,20"),
    "total first": inserted(lines(SITES), 1, "TOTAL,800,n/a,800"),
    "total in place of a value": [*lines(), "Sum:,800,800"],
    "total under labels at the right": [*lines(table=CLEAN.assign(k=SITES)), "8,8,8,Total"],
    "annotation": inserted(lines(DAYS), 20, "--- logger restarted, clock set ---"),
    "end marker": [*lines(SITES), "!table_end"],
    "notes": [*lines(DAYS), "", "Rows,40", "Source: Smith, J., 2020, p. 3", *["A note."] * 30],
}


@pytest.mark.parametrize("case", NO_OBSERVATIONS)
def test_rows_that_are_no_observations(case, small_blocks, monkeypatch):
    monkeypatch.setattr("latentgraph.io.text.delimited._LARGE_BLOCK", 0)
    table = read_lines(NO_OBSERVATIONS[case])
    assert_array_equal(table, VALUES)
    assert "skipped" in table.attrs["notices"]


@pytest.mark.parametrize("case", sorted(NO_OBSERVATIONS.keys() - {"statistics"}))
def test_a_live_stream_skips_them_too(case):
    notices = []
    pieces = (f"{line}\n".encode() for line in NO_OBSERVATIONS[case])
    frames = Reader(Options(live=True, notify=notices.append)).read_live(pieces, "log")
    assert_array_equal(pd.concat(frames), VALUES)
    assert "bad_line" in {notice.code for notice in notices}


@pytest.mark.parametrize(
    "labels",
    [["Max", "Min", "SD", "Ann"] * 10, ["Average", "Good"] * 20, ["#1", "#2"] * 20, ["Total"] * 40],
)
def test_labels_that_only_sound_like_them_are_rows(labels):
    assert_array_equal(read_lines(lines(labels)), VALUES)


def test_words_among_dates_that_are_no_key_lose_no_row():
    assert_array_equal(read_lines(lines(table=CLEAN.assign(paid=["pending", *DAYS[1:]]))), VALUES)


TABLES_AROUND = {
    "after": [*lines(), "", *OTHER],
    "after, under a title": [*lines(), "Yearly", "a,b,c", "1,2,3"],
    "after, of another width": [*lines(), "", "p,q", "1,2", "3,4"],
    "before": [*OTHER, "", *lines()],
    "before, with the same names": ["Yearly", "a,b,c", "1,2,3", "", "Monthly", *lines()],
    "settings before": [*(f"gain {k},{k}.5" for k in range(45)), *lines()],
    "annotations before": ["!title,s1,s2", "!count,1,1", "!tissue,x,y", "!begin", *lines(), "!end"],
    "long prose before": [*(f"## note {k}, and so on" for k in range(900)), *lines()],
}


@pytest.mark.parametrize("case", TABLES_AROUND)
def test_the_largest_table_is_read(case):
    table = read_lines(TABLES_AROUND[case])
    pd.testing.assert_frame_equal(table, CLEAN)
    assert "skipped" in table.attrs["notices"] or "second table" in table.attrs["notices"]


def test_the_flag_for_a_second_table_reads_it():
    assert "give --header 43" in read_lines(TABLES_AROUND["after"]).attrs["notices"]
    assert read_lines(TABLES_AROUND["after"], header=43).to_dict("list")["x"] == [1.5, 4]
    assert read_lines(TABLES_AROUND["before"], header=1).to_dict("list")["x"] == [1.5, 4]


def test_files_that_were_joined_with_their_titles_are_one_table():
    part = ["Station 7", "", *inserted(lines(), 1, "kg,m,s")]
    assert_array_equal(read_lines(part + part), np.vstack([VALUES, VALUES]))


def test_a_fault_after_an_empty_line_is_still_refused():
    with pytest.raises(ValueError, match="line 22: expected 3 cells"):
        read_lines(inserted(lines(), 20, "", "1,2"))


def test_prose_declares_the_code_for_a_gap():
    found = [
        "Survey 1999, wave -12",
        "Missing data are written -99.99 or -999.",
        *lines(),
        "-999,1,-99.99",
    ]
    assert_array_equal(read_lines(found), [*VALUES, [np.nan, 1, np.nan]])


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (["Price,Close,Close,Low", "Ticker,A,B,A", "Date,,,"], ["Close_A", "Close_B", "Low_A"]),
        ([",North,,South", "day,temp,wind,temp"], ["North_temp", "North_wind", "South_temp"]),
        (["day,q1,,q2", ",x,y,x"], ["q1_x", "q1_y", "q2_x"]),
        ([",2019,2020,2020", "day,gdp,gdp,cpi"], ["2019_gdp", "2020_gdp", "2020_cpi"]),
        ([",gdp,gdp,cpi", ",2019,2020,2020"], ["gdp_2019", "gdp_2020", "cpi_2020"]),
        (['day,"a\nlong name",b,c'], ["a long name", "b", "c"]),
        (["day,a,b,c", 'When?,"Why,\nthen?",How?,Who?', "{1},{2},{3},{4}"], ["a", "b", "c"]),
    ],
)
def test_header_rows_are_joined(header, names):
    table = read_lines(header + lines(DAYS)[1:])
    assert list(table) == names
    assert_array_equal(table, VALUES)


COUNTS = pd.DataFrame(VALUES.round().astype(int), columns=["33191", "112883", "9571"])


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
def test_identifiers_of_taxa_are_names(index, quoting):
    table = COUNTS.rename(lambda k: f"{1000 + 7 * k}.183")
    found = read(io.StringIO(table.to_csv(index=index, quoting=quoting)))
    pd.testing.assert_frame_equal(found, COUNTS.astype(float))


@pytest.mark.parametrize("corner", ['"",', ""])
@pytest.mark.parametrize("names", [["7", "21", "19"], ["18.05", "22.1", "19.7"]])
def test_quoted_numbers_above_bare_ones_are_names(corner, names):
    rows = [f'"{k}",{a},{b},{c}' for k, (a, b, c) in enumerate(COUNTS.to_numpy(), 1)]
    table = read_lines([corner + ",".join(f'"{name}"' for name in names), *rows])
    assert list(table) == names
    assert_array_equal(table, COUNTS)


def test_blanks_within_cells_are_no_delimiter():
    dated = [f"{day} 01 2018 00:10,{day % 3}.5" for day in range(1, 20)]
    assert read_lines(["when,a", *dated]).shape == (19, 1)
    assert read_lines(["q,r", *["1 - None,3 - Severe", "2 - Mild,1 - None"] * 9]).shape == (18, 2)


def test_a_first_variable_needs_no_second_level():
    assert list(read_lines(["age,rate,", ",x,y", *lines()[1:]])) == ["age", "rate_x", "rate_y"]


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("live", [False, True])
def test_quoted_cells_span_lines_and_blocks(place, live, small_blocks):
    notes = ["ok", 'Moved.\nRain, then "sun".\n\n1,2,3,4\nDone', "a, b", "x\n"] * 10
    table = CLEAN.copy()
    table.insert(place, "note", notes)
    text, reader = table.to_csv(index=False), Reader(Options(live=live).silent())
    pieces = (line.encode() for line in text.splitlines(keepends=True))
    frames = reader.read_live(pieces, "log") if live else reader.read(io.StringIO(text))
    assert_array_equal(pd.concat(frames), VALUES)


def test_a_line_past_the_limit_is_refused_before_its_end():
    class Endless:
        given = 0

        def read(self, size):
            self.given += size
            return b"a,b\n1,2\n" if self.given == size else b"7" * size

    with pytest.raises(ValueError, match="line 3: it is longer than the limit of 16 MB"):
        read(stream := Endless())
    assert stream.given < 30e6
