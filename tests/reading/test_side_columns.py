"""Columns that travel beside the variables: covariates, labels and times."""

import io

import numpy as np
import pandas as pd
import pytest

from latentgraph import read_chunks
from latentgraph.io.reader import Reader
from latentgraph.io.records import Options

TABLE = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-30", periods=4).astype(str),
        "site": ["north", None, "None", "south"],
        "a": [1.0, 2.0, 4.0, 8.0],
        "dose": [0.0, -1.5, np.nan, 2.0],
        "b": [1.5, 1.0, 3.0, 2.0],
    }
)
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "semicolons": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


def reader(**options):
    return Reader(Options(notify=lambda _: None, **options))


@pytest.mark.parametrize("kind", WRITERS)
def test_side_columns_and_times_follow_the_rows_unprepared(kind, tmp_path):
    paths = [tmp_path / f"{k}.{kind}" for k in range(2)]
    WRITERS[kind](TABLE[:2], paths[0])
    WRITERS[kind](TABLE.iloc[2:, ::-1], paths[1])
    source = reader(side=["site", "dose"], times=True, prepare="logdiff")
    frame = pd.concat(source.read_all(paths))
    assert list(frame) == ["a", "b", "site", "dose"]
    np.testing.assert_allclose(frame["a"], np.log(2))
    assert frame["site"].tolist() == [None, "None", "south"]
    np.testing.assert_array_equal(frame["dose"], [-1.5, np.nan, 2])
    assert frame.index.tolist() == list(pd.date_range("2024-01-31", periods=3))
    assert (source.columns.side, source.columns.clock[0].name) == (["site", "dose"], "date")


def test_a_live_stream_has_them_too_and_labels_are_listed():
    text = TABLE.to_csv(index=False).encode()
    source = reader(side=["dose"], times=True, live=True)
    frame = pd.concat(source.read_live(iter([text]), "pipe"))
    assert list(frame) == ["a", "b", "dose"]
    assert frame.index[-1] == pd.Timestamp("2024-02-02")
    assert source.columns.labels == ["site"]


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
def test_read_chunks_keeps_columns_out_of_the_ranks():
    text = io.StringIO(TABLE.to_csv(index=False))
    (frame,) = read_chunks(text, keep=["dose", 1], prepare="rank")
    assert list(frame) == ["a", "b", "dose", "site"]
    assert frame["a"].sum() == pytest.approx(0)
    np.testing.assert_array_equal(frame["dose"], TABLE["dose"])


@pytest.mark.parametrize(
    ("header", "form", "step"),
    [
        ("when", "%Y-%m-%dT%H:%M:%S+02:00", "h"),
        ("when", "%d/%m/%Y", "D"),
        ("when", "%d/%m/%Y", "MS"),
        ("when", "%m/%d/%Y %I:%M %p", "5h"),
        ("when", "%b %Y", "MS"),
        ("when", "%d %m %y %H:%M", "7h"),
        ("when", "%d %m %Y", "D"),
        ("when", "%Y_%m_%d_%H-%M-%S", "7h"),
        ("when", "%Y:%m:%d %H:%M:%S", "7h"),
        ("when", "%Y%m%dT%H%M%S-0500", "7h"),
        ("when", "%Y年%m月%d日 %H:%M", "7h"),
        ("when", "%Y-%b-%d", "D"),
        ("when", "%d/%b/%Y:%H:%M:%S +0100", "7h"),
        ("when", "%H:%M %d/%m/%Y", "27h"),
        ("when", "%Y-%m-%d %H:%M:%S.%f-0400", "7h"),
        ("when", "%Y-%m-%d %I:%M %p EST", "7h"),
        ("when", "%Y-%m-%d %H:%M America/Lima", "7h"),
        ("when", "%Y-%m-%dT%H:%M+01:00[Europe/Paris]", "7h"),
        ("when", "%a %b %d %H:%M:%S CET %Y", "7h"),
        ("when", "%a %b %d %Y %H:%M:%S GMT+0100 (CET)", "7h"),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S+02:00", "7h"),
        ("when", "%Y%m", "MS"),
        ("when", "%Y%m%d", "D"),
        ("Date,Time", "%d.%m.%Y,%H.%M.%S", "7h"),
        ("Date,Time", "%Y-%m-%d,%I:%M %p", "7h"),
        ("#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", "450min"),
        ("year,month,day,hour", "%Y,%m,%d,%H", "7h"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_times_in_every_spelling(header, form, step):
    times = pd.date_range("2023-03-01", periods=14, freq=step)
    lines = [f"{header},a,b", *(f"{t:{form}},{k % 3}.5,{k % 4}.5" for k, t in enumerate(times))]
    (frame,) = reader(times=True).read(io.StringIO("\n".join(lines)))
    assert list(frame) == ["a", "b"]
    assert frame.index.tolist() == list(times)


@pytest.mark.parametrize(
    "form",
    ["%d %m %Y %H:%M", "%m %d %Y %H:%M", "%Y %m %d %H %M", "%d. %m. %Y %H.%M", "%Y%m%d %H:%M"],
)
def test_dates_with_spaces(form):
    times = pd.date_range("2023-03-01", periods=14, freq="27h")
    table = pd.DataFrame(np.random.default_rng(0).random((14, 2)), times.strftime(form), ["a", "b"])
    (frame,) = reader(times=True).read(io.StringIO(table.rename_axis("when").to_csv()))
    assert frame.index.tolist() == list(times)


@pytest.mark.filterwarnings("error")
def test_quarters_and_unreadable_dates():
    text = "when,a\n2023Q3,1.5\n2023-Q4,2.5\n2024 Q1,0.5\n2024-13-45,3.5\n,1\n"
    (frame,) = reader(times=True).read(io.StringIO(text))
    assert frame.index[:3].tolist() == list(pd.date_range("2023-07-01", periods=3, freq="QS"))
    assert frame.index[3:].isna().tolist() == [True, True]


def test_local_clock_time_is_kept_across_summer_time():
    times = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/New_York")
    text = pd.DataFrame({"a": np.arange(60) % 7 + 0.5}, times.rename("time")).to_csv()
    (frame,) = reader(times=True).read(io.StringIO(text))
    assert frame.index.tolist() == list(times.tz_localize(None))


def test_labels_that_only_resemble_a_missing_value_are_kept():
    text = "ion,a\nNa,1.5\nNA,2.5\nK,0.5\nCa,1\nMg,2\n"
    (frame,) = reader(side=["ion"]).read(io.StringIO(text))
    assert frame["ion"].tolist() == ["Na", None, "K", "Ca", "Mg"]


@pytest.mark.parametrize(
    ("start", "first"), [(0.5, 0.5), (1700000000, pd.Timestamp("2023-11-14 22:13:20"))]
)
def test_a_clock_of_numbers(start, first):
    text = "time,a\n" + "".join(f"{start + 2 * k},{k % 3}.5\n" for k in range(6))
    assert next(reader(times=True).read(io.StringIO(text))).index[0] == first
