import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmwrite
from scipy.sparse import coo_array
from scipy.stats import norm

import latentgraph as lg
from tests.reading.conftest import read


@pytest.fixture
def values():
    values = np.round(np.random.default_rng(0).lognormal(size=(600, 3)) + 0.01, 4)
    values[5, 1] = np.nan
    return values


@pytest.fixture
def frame(values):
    frame = pd.DataFrame(values, columns=["a", "b", "c"])
    return frame.assign(when=pd.date_range("2024-01-01", periods=len(frame), freq="h"), who="x")


def write_zstd(frame, path):
    with pa.output_stream(path, compression="zstd") as stream:
        stream.write(frame.to_csv().encode())


WRITERS = {
    "parquet": lambda frame, path: frame.set_axis(np.arange(len(frame)) ** 2).to_parquet(path),
    "jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, engine="openpyxl"),
    "zip": lambda frame, path: frame.to_csv(path, compression="zip"),
    "zst": write_zstd,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_told_by_content(kind, frame, values, tmp_path, small_blocks):
    WRITERS[kind](frame, path := tmp_path / f"table.{kind}")
    for source in (path, io.BytesIO(path.read_bytes())):
        table = read(source)
        assert list(table.columns) == ["a", "b", "c"]
        assert_array_equal(table, values)
        assert "'when' (dates or times)" in table.attrs["notices"]


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "zip", "zst"])
def test_a_file_cut_short_is_refused(kind, frame, tmp_path):
    WRITERS[kind](frame, path := tmp_path / f"table.{kind}")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"table.{kind} is damaged"):
        read(path)


@pytest.mark.parametrize(
    "form", [np.ascontiguousarray, np.asfortranarray, lambda x: x.astype(">f8")]
)
def test_npy(form, values, tmp_path, monkeypatch):
    monkeypatch.setattr("latentgraph.io.binary._BATCH_CELLS", 1)
    np.save(tmp_path / "x.npy", form(values))
    assert_array_equal(read(tmp_path / "x.npy"), values)
    assert_array_equal(read(tmp_path / "x.npy", transpose=True), values.T)


@pytest.mark.parametrize("form", [coo_array, np.asarray])
def test_matrix_market(form, tmp_path, monkeypatch):
    monkeypatch.setattr("latentgraph.io.binary._BATCH_CELLS", 1)
    counts = np.random.default_rng(0).poisson(0.5, (300, 7))
    mmwrite(path := tmp_path / "counts.mtx", form(counts))
    assert_array_equal(read(path), counts)
    assert_array_equal(read(io.BytesIO(gzip.compress(path.read_bytes())), transpose=True), counts.T)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match=r"counts\.mtx is damaged"):
        read(path)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_dates_are_local_times_across_the_start_of_summer_time(kind, frame, tmp_path):
    when = pd.date_range("2024-03-01", periods=len(frame), freq="h", tz="America/New_York")
    getattr(frame.assign(when=when), f"to_{kind}")(path := tmp_path / "t", index=False)
    assert read(path, dates=True, chunk_size=70).index.hour.tolist() == when.hour.tolist()
    assert read(path).index.tolist() == list(range(len(frame)))


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
def test_fit_asks_read_chunks_for_the_dates(frame, tmp_path):
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    direct = lg.SparseGGM(0.01, period="day").fit(frame.set_index("when")[["a", "b", "c"]])
    from_file = lg.SparseGGM(0.01, period="day").fit(lg.read_chunks(path))
    assert_allclose(from_file.precision_, direct.precision_, atol=1e-9)


def test_an_npy_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "x.npy", np.array([[{}, 1]], dtype=object))
    with pytest.raises(ValueError, match="not a table of numbers"):
        read(tmp_path / "x.npy")


def test_json_keys_are_matched_by_name():
    text = '{"a": 1, "s": {"b": 2}}\n\n{"s": {"b": "4.5"}, "a": 3}\n{"a": 8}\n'
    table = read(io.StringIO(text))
    assert list(table.columns) == ["a", "s.b"]
    assert_array_equal(table, [[1, 2], [3, 4.5], [8, np.nan]])


def test_sheets(frame, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"u": [1, 5], "v": [2, 3]}).to_excel(book, sheet_name="small", index=False)
        frame[:20].to_excel(book, sheet_name="data")
    assert "'data'" in read(path).attrs["notices"]
    assert read(path, sheet="small").to_dict("list") == {"u": [1, 5], "v": [2, 3]}
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read(path, sheet="x")


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1\n")
        archive.writestr("b.csv", "a\n1\n")
    with pytest.raises(ValueError, match="Unpack"):
        read(tmp_path / "two.zip")


def test_files_are_matched_by_name(frame, values, tmp_path):
    frame[:100].to_csv(tmp_path / "1.csv")
    frame[:0].to_csv(tmp_path / "2.csv")
    frame[100:][["c", "who", "a", "b"]].to_parquet(tmp_path / "3.parquet")
    assert_array_equal(read(sorted(tmp_path.iterdir())), values)


@pytest.mark.parametrize(
    ("prepare", "expected"),
    [
        ("log", np.log),
        ("diff", lambda x: x[1:] - x[:-1]),
        ("logdiff", lambda x: np.log(x[1:] / x[:-1])),
        ("rank", lambda x: norm.ppf((d := pd.DataFrame(x)).rank() / (d.count() + 1))),
    ],
)
def test_preparations_span_blocks_and_files(prepare, expected, frame, values, small_blocks):
    parts = [io.StringIO(part.to_csv()) for part in (frame[:250], frame[250:251], frame[251:])]
    assert_allclose(read(parts, prepare=prepare), expected(values), atol=1e-12)


def test_chunk_size(frame, values, small_blocks):
    chunks = list(
        lg.read_chunks(io.StringIO(frame[["a", "b", "c"]].to_csv(index=False)), chunk_size=70)
    )
    assert [len(chunk) for chunk in chunks] == [70] * 8 + [40]
    assert list(pd.concat(chunks).index) == list(range(600))
    assert_array_equal(pd.concat(chunks), values)


def test_a_long_stream_is_read_lazily(small_blocks):
    stream = io.BytesIO(b"a,b\n" + b"1.5,2\n3,4.5\n" * 100_000)
    next(lg.read_chunks(stream))
    assert stream.tell() < 50_000


def test_transpose(frame, values, small_blocks):
    table = read(
        io.StringIO(frame.set_index("when")[["a", "b", "c"]].T.to_csv()), transpose=True, drop="b"
    )
    assert list(table.columns) == ["a", "c"]
    assert_array_equal(table, values[:, [0, 2]])


def test_columns_drop_and_na():
    text = 'id,a,"b,c",d\n1,-200,2,bad\n2,3,-200.0,5\n3,4,1,6\n'
    table = read(io.StringIO(text), columns=["d,id", "b,c"], na=[-200, "BAD"])
    assert list(table.columns) == ["d", "id", "b,c"]
    assert_array_equal(table, [[np.nan, 1, 2], [5, 2, np.nan], [6, 3, 1]])
    assert list(read(io.StringIO(text), drop=["d", 1]).columns) == ["b,c"]


@pytest.mark.parametrize(
    "options",
    [
        {"orient": "records"},
        {"orient": "records", "indent": 2},
        {"orient": "columns"},
        {"indent": 1},
    ],
)
def test_json_documents(options, frame, values, small_blocks):
    text = frame[:60].to_json(date_format="iso", **options)
    assert_array_equal(read(io.StringIO(text)), values[:60])


def test_a_json_array_is_read_lazily_and_may_be_wrapped(small_blocks):
    stream = io.BytesIO(b"[" + b'{"a": 1.5}, {"a": 3},' * 100_000 + b'{"a": 2}]')
    next(lg.read_chunks(stream))
    assert stream.tell() < 50_000
    assert read(io.StringIO('{"data": [{"a": 1}, {"a": 5}], "n": 2}'))["a"].tolist() == [1, 5]


@pytest.mark.parametrize(
    ("kind", "code", "options"),
    [
        ("sav", -9.0, {"missing_ranges": {"b": [{"lo": -9, "hi": -1}]}}),
        ("sav", -9.0, {"missing_ranges": {"b": [-9]}, "compress": True}),
        ("dta", "a", {"missing_user_values": {"b": ["a"]}}),
        ("dta", np.nan, {"version": 10}),
        ("xport", np.nan, {}),
        ("sas7bdat", np.nan, {}),
    ],
)
def test_statistical_packages(kind, code, options, frame, values, tmp_path, monkeypatch):
    monkeypatch.setattr("latentgraph.io.binary._BATCH_CELLS", 1)
    table = pd.concat([frame] * 4, ignore_index=True)
    table["b"] = [code if np.isnan(x) else x for x in table["b"]]
    getattr(pyreadstat, f"write_{kind}")(table, path := tmp_path / "table", **options)
    assert_allclose(read(path), np.vstack([values] * 4), rtol=1e-14)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
        if name == "stray":
            sheet["XFD1048576"] = "x"
    book.save(path)
    return path


def test_the_decimal_mark_touches_only_text_cells(tmp_path):
    path = workbook(tmp_path / "t.xlsx", s=[["a", "b"], [5.091, "1.234,5"], [8.591, "2,25"]])
    assert read(path, decimal=",").to_dict("list") == {"a": [5.091, 8.591], "b": [1234.5, 2.25]}


def test_the_fullest_visible_sheet_is_read(tmp_path):
    data, wide = [["a", "b"], [1, 5], [2, 3]], [["x"], *[[None]] * 9, [None] * 9 + [1]]
    path = workbook(tmp_path / "t.xlsx", sparse=wide, stray=[["u"]], hidden=data * 3, data=data)
    assert read(path).to_dict("list") == {"a": [1, 2], "b": [5, 3]}
    with pytest.raises(ValueError, match="'stray' extends over 1,048,576 rows and 16,384 columns"):
        read(path, sheet="stray")


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npy_fields_in_unicode(tmp_path):
    np.save(tmp_path / "x.npy", np.array([(1.5, 2), (3, 7)], [("温度", float), ("é", float)]))
    assert list(read(tmp_path / "x.npy")) == ["温度", "é"]


def test_json_lines_with_a_list_in_them_are_no_document():
    text = '{"tags": [{"k": 7}], "a": 1}\n{"tags": [], "a": 5}\n'
    assert read(io.StringIO(text)).to_dict("list") == {"a": [1, 5]}
    assert read(io.StringIO('{"a": [1, 5], "b": [2, 3]}')).shape == (2, 2)


def test_an_ods_sheet_has_the_same_limit(tmp_path):
    def write(last_row):
        cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
        rows = [cell(1.5) + cell(5), cell(2) + cell(3), last_row.format(cell(7))]
        gap = '<table:table-row table:number-rows-repeated="999999"><table:table-cell/>'
        body = [f"<table:table-row>{row}" for row in rows]
        content = (
            '<office:document-content xmlns:office="o" xmlns:table="t"><table:table table:name="s">'
            + "</table:table-row>".join([*body[:2], gap, body[2], ""])
            + "</table:table></office:document-content>"
        )
        with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr("content.xml", content)
        return tmp_path / "t.ods"

    blanks = '<table:table-cell table:number-columns-repeated="9999"/>'
    assert_array_equal(read(write(blanks)), [[1.5, 5], [2, 3]])
    with pytest.raises(ValueError, match="1,000,002 rows and 10,000 columns"):
        read(write(blanks + "{}"))
