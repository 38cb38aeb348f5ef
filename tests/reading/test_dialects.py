"""Tables are written in many dialects, by code that shares nothing with the reader."""

import bz2
import csv
import gzip
import io
import lzma
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.reading.conftest import read

DATASETS = Path(__file__).parents[2] / "datasets"
NAMES = ["temp", "Größe", "p44/42", "wind speed", "a,b", "x;y", 'say "hi"', "né", "=sum", "CO(GT)"]
GAPS = ["", "NA", "n/a", "NaN", "null", "#N/A", "?", "-", "None", "#DIV/0!"]


def written(seed):
    """The bytes of a table in a random dialect, its names and its values."""
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    n, p = pick.choice([4, 12, 70]), pick.randint(2, 6)
    values = np.round(rng.normal(size=(n, p)) * 10.0 ** rng.integers(0, 7, p), 2)
    values[1:, 1:][rng.random((n - 1, p - 1)) < pick.choice([0, 0.15])] = np.nan
    delimiter = pick.choice([",", ";", "\t", "|", " "])
    decimal = pick.choice(".,") if delimiter != "," else "."
    group = pick.choice(["", "", "'", "\u00a0", "." if decimal == "," else ","])
    quote_all, has_header = pick.random() < 0.2, pick.random() < 0.8
    gap = pick.choice(GAPS[delimiter == " " :])

    def number(x):
        return gap if np.isnan(x) else f"{x:,.2f}".translate({44: group, 46: decimal})

    def cell(text):
        quoted = quote_all or delimiter in text or '"' in text
        text = '"' + text.replace('"', '""') + '"' if quoted else text
        return f"{text:>18}" if delimiter == " " else text

    names = pick.sample([name for name in NAMES if delimiter != " " or '"' not in name], p)
    rows = [names, *([number(x) for x in row] for row in values)]
    extra = pick.choice([None, "date", "label", "index" if has_header else None])
    if extra:
        days = pd.date_range("2024-01-28", periods=n)
        side = {
            "date": [
                "when",
                *days.strftime(pick.choice(["%Y-%m-%d %H:%M", "%d.%m.%Y", "%m/%d/%y"])),
            ],
            "label": ["who", *(f"{pick.choice(['Ann', 'Bo, jr', 'C 3'])}" for _ in range(n))],
            "index": ["" if delimiter != " " else "index", *map(str, range(n))],
        }[extra]
        rows = [[first, *row] for first, row in zip(side, rows, strict=True)]
    ending = pick.choice(["", "", delimiter, delimiter * 2])
    glue = delimiter + " " * (delimiter in ",;" and pick.random() < 0.2)
    lines = [glue.join(map(cell, row)) + ending for row in rows[not has_header :]]
    for _ in range(pick.choice([0, 2])):
        lines.insert(pick.randint(1, len(lines)), pick.choice(["", "  ", delimiter * p]))
    if has_header and pick.random() < 0.3:
        lines = [
            pick.choice(["Results of the survey", "Run 7, 2024", "# made by hand"]),
            "",
            *lines,
        ]
    end = pick.choice(["\n", "\r\n", "\r"])
    text = end.join(lines) + pick.choice(["", end, end * 3])
    data = text.encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    data = pick.choice([bytes, bytes, gzip.compress, bz2.compress, lzma.compress])(data)
    return data, names if has_header else [j + bool(extra) for j in range(p)], values


@pytest.mark.parametrize("seed", range(150))
def test_any_dialect_reads_back(seed, small_blocks):
    data, names, values = written(seed)
    table = read(io.BytesIO(data))
    assert list(table.columns) == names
    assert_array_equal(table, values)


@pytest.mark.parametrize("name", ["sachs", "fmri", "weather"])
@pytest.mark.parametrize(
    "dialect",
    [
        {"index": False},
        {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16", "na_rep": "NA", "index_label": False},
    ],
)
def test_the_data_sets_as_pandas_saves_them(name, dialect, tmp_path):
    table = pd.read_csv(DATASETS / f"{name}.csv", nrows=300)
    table.to_csv(tmp_path / "t.csv", **dialect)
    found, expected = read(tmp_path / "t.csv"), table.select_dtypes("number")
    assert list(found.columns) == list(expected.columns)
    assert_allclose(found, expected, rtol=1e-14)


A_B = {"a": [1.5, 2.5, 4], "b": [3, 7, 5]}


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("sep=;\na;b\n1.5;3\n2.5;7\n4;5\n", ""),
        ("a,b\nkg,m/s\n1.5,3\n2.5,7\n4,5\n", "skipped line 2"),
        ("a,b\n-,-\n1.5,3\n2.5,7\n4,5\n", "skipped line 2"),
        ("day time a b\n" + "2024-01-01 06:00 %s\n" * 3 % ("1.5 3", "2.5 7", "4 5"), "times"),
        ("a b\n1.5D+00 3\n25D-01 7\n4 5\n", ""),
        ("Left,\na,b\n1.5,3\n2.5,7\n4,5\n", "skipped line 1"),
        ("Report\nRows:,3\n\na,b\n1.5,3\n2.5,7\n4,5\n", "skipped lines 1, 2"),
        ("k,a,b\nx,1.5,3\ny,2.5,7\nz,4,5\nTotal,8,15\n\n", "totals"),
        ("a,b\n1.5,3\n2.5,7\n4,5\n\nSource: our own survey\n", "notes"),
        ("a,b\n1.5,3\na,b\n2.5,7\n# a pause\n4,5\n", "repeat of the header"),
        ("```csv\na,b\n1.5,3\n2.5,7\n4,5\n```\n", ""),
        ("| a | b |\n|---|---|\n| 1.5 | 3 |\n| 2.5 | 7 |\n| 4 | 5 |\n", ""),
        ("# a b\n1.5e0 3\n2.5 7\n4 5\n", ""),
        ('"a" "b"\n"r1" 1.5 3\n"r2" 2.5 7\n"r9" 4 5\n', "labels"),
        ("city      a    b\nNew York  1.5  3\nRome      2.5  7\nSan Jose  4    5\n", "labels"),
        ('a,b,note\n1.5,3,"two\nlines"\n2.5,7,5" pipe\n4,5,x\n', "labels"),
        ('a,b,note\n1.5,3,"never closed\n2.5,7,x\n4,5,"y\n', "labels"),
        ("a,b\n150%,$3\n250 %,7 €\n400%,+5\n", ""),
        (",a,b\n17,1.5,3\n4,2.5,7\n90,4,5\n", "row numbers"),
        ("Unnamed: 0,sampleID,a,b\n0,17,1.5,3\n1,4,2.5,7\n2,90,4,5\n", "'sampleID' (labels)"),
        ("year,month,a,b\n2020,12,1.5,3\n2021,1,2.5,7\n2021,2,4,5\n", "dates or times"),
        ("date,a,b\n20240131,1.5,3\n20240201,2.5,7\n20240205,4,5\n", "dates or times"),
    ],
)
def test_what_surrounds_a_table(text, notice):
    table = read(io.StringIO(text))
    assert table.to_dict("list") == A_B
    assert notice in table.attrs["notices"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1,2\n0.5,0.1,0.7\n0.2,0.9,0.3\n", ["0", "1", "2"]),
        (",0,1\n0,5,1\n1,2,9\n", ["0", "1"]),
        ("site,2019,2020,2021\nA,5.5,1.1,7.2\nB,2.1,9.3,3.4\n", ["2019", "2020", "2021"]),
        ("site,2019,2020,2021\nA,5,1,7\nB,2,9,3\n", ["2019", "2020", "2021"]),
        ("3,1,2\n5,1,7\n2,9,3\n", [0, 1, 2]),
    ],
)
def test_numbers_as_names(text, names):
    assert list(read(io.StringIO(text)).columns) == names


def test_a_measured_time_is_a_variable_and_a_clock_is_not():
    rows = "\n".join(f"{t},{x}" for t, x in zip([0.1, 0.2, 0.3, 0.4, 0.5], "31415", strict=True))
    assert list(read(io.StringIO("time,x\n" + rows)).columns) == ["x"]
    assert list(read(io.StringIO("x,time\n" + rows)).columns) == ["x", "time"]


def test_signs_and_truth_values():
    table = read(io.StringIO("a,b\n(1.5),TRUE\n\u22122,false\n3-,0\n"))
    assert table.to_dict("list") == {"a": [-1.5, -2, -3], "b": [1, 0, 0]}


def test_a_decimal_comma_that_shows_only_late(small_blocks):
    table = read(io.StringIO("a;b\n" + "1;5\n7;2\n" * 600 + "2,5;1\n"))
    assert table["a"].iloc[-1] == 2.5


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["температура", "давление", "влажность"]), ("cp1252", ["é", "ü", "°C"])],
)
def test_code_pages(encoding, names):
    table = read(io.BytesIO(f"{','.join(names)}\n1,2,3\n4,5,7\n".encode(encoding)))
    assert list(table.columns) == names
    assert "--encoding" in table.attrs["notices"]


def test_a_sensor_that_starts_late_is_kept_without_a_header():
    table = read(io.StringIO("1.5,2,NA\n3,4.5,NA\n" * 600 + "1,2,7\n"))
    assert table.iloc[-1].tolist() == [1, 2, 7]


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1250", "teplota,čas,zátěž,vítr,počet"),
        ("cp1250", "ciśnienie,wilgotność,prędkość"),
        ("cp1252", "température,humidité,durée"),
        ("cp1252", "Größe,Höhe,µg/m³"),
        ("cp1252", "año,presión,dirección"),
        ("cp1254", "sıcaklık,basınç,yağış"),  # noqa: RUF001
        ("cp1253", "θερμοκρασία,πίεση,υγρασία"),
        ("cp1255", "טמפרטורה,לחות,מחיר"),
        ("cp1256", "الحرارة,الضغط,السعر"),
        ("cp874", "อุณหภูมิ,ความดัน,ราคา"),
        ("gbk", "温度,价格,负荷,风速"),
        ("cp950", "溫度,價格,風速"),
        ("cp932", "気温,湿度,データ"),
        ("cp949", "온도,습도,가격,풍속"),
        ("mac_roman", "Größe,Höhe,Stärke"),
    ],
)
def test_the_code_page_is_told_from_the_names(encoding, header):
    names = header.split(",")
    text = "\n".join([header, ",".join(["1.5"] * len(names))])
    assert list(read(io.BytesIO(text.encode(encoding)))) == names


def test_a_toss_up_names_the_other_code_pages():
    table = read(io.BytesIO("počet,b\n1.5,2\n".encode("cp1250")))
    assert "could also be cp1250 ('počet')" in table.attrs["notices"]


def test_a_very_long_quoted_cell_leaves_the_csv_module_as_it_was():
    limit = csv.field_size_limit()
    note = 'x, "y" ' * (limit // 7 + 1) + "z"
    text = pd.DataFrame({"a": [1.5, 3], "note": [note, "short"], "b": [2, 7]}).to_csv(index=False)
    table = read(io.StringIO(text), keep="note")
    assert table.to_dict("list") == {"a": [1.5, 3], "b": [2, 7], "note": [note, "short"]}
    assert csv.field_size_limit() == limit
