"""A runaway input is refused before the work is done. The limits are lowered to keep this quick."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.reading.conftest import read

TABLE = b"a,b\n" + b"1.5,2\n3,4.5\n" * 20


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    monkeypatch.setattr("latentgraph.io.sources.PIECE_BYTES", 1 << 12)
    monkeypatch.setattr("latentgraph.io.limits.MOST_BYTES_WITHOUT_ROW", 1 << 16)
    monkeypatch.setattr("latentgraph.io.limits.MOST_LINES_WITHOUT_ROW", 1 << 13)
    monkeypatch.setattr("latentgraph.io.limits.MOST_COLUMNS", 1000)


def zipped(data, **more):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"table": data, **more}.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (b"", b"\n"),
        (b"", b"# a comment\n"),
        (TABLE, b"\r\n"),
        (TABLE, b",\n"),
        (TABLE, b"# a comment\n"),
        (TABLE, b"a,b\n"),
        (TABLE, b"some lines of prose\n"),
        (b'{"a": 1}\n' * 40, b"\n"),
        (b'{"a": 1}\n' * 40, b"{}\n"),
        (b'[{"a": 1},', b" "),
    ],
    ids=lambda value: str(value[:12]),
)
def test_text_without_rows_is_refused_long_before_its_end(start, filler):
    stream = io.BytesIO(start + filler * (2_000_000 // len(filler)))
    with pytest.raises(ValueError, match="without a row of data"):
        read(stream)
    assert stream.tell() < 300_000


def test_gaps_that_rows_interrupt_are_read():
    text = TABLE + (b"\n" * 4000 + b"7.5,8\n" * 1000) * 4
    assert len(read(io.BytesIO(gzip.compress(text)))) == 4040


def test_rows_may_start_as_comments_do():
    assert len(read(io.BytesIO(b"colour,a,b\n" + b"#f00,1.5,2\n#0f0,3,4.5\n" * 6000))) == 12_000


@pytest.mark.parametrize("pack", [gzip.compress, zipped, lambda data: zipped(data, mimetype="")])
def test_a_binary_format_may_not_expand_without_bound(pack):
    with pytest.raises(ValueError, match="unpacks to over 200 times its size"):
        read(io.BytesIO(pack(b"PAR1" + bytes(1 << 22))))


def test_a_large_parquet_file_in_gzip_is_read(monkeypatch):
    monkeypatch.setattr("latentgraph.io.sources._SPOOL_BYTES", 1 << 12)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["a", "b"])
    assert_array_equal(read(io.BytesIO(gzip.compress(table.to_parquet()))), table)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_layers_of_compression(pack):
    data = pack(pack(pack(pack(TABLE))))
    assert len(read(io.BytesIO(data))) == 40
    with pytest.raises(ValueError, match="compressed more than 4 times"):
        read(io.BytesIO(pack(data)))


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_wide_table_is_transposed_up_to_the_limit(delimiter, monkeypatch):
    def text(width):
        rows = np.random.default_rng(0).normal(size=(3, width))
        return io.StringIO(pd.DataFrame(rows).add_prefix("s").to_csv(index=False, sep=delimiter))

    assert read(text(1000), transpose=True, max_features=10).shape == (1000, 3)
    monkeypatch.delattr("latentgraph.io.text.delimited.find_layout")  # it must not come to that
    with pytest.raises(ValueError, match="1,001 columns, and no more than 1,000 are read"):
        read(text(1001), transpose=True, max_features=10)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((2, 10**9), {}, "1,000,000,000 columns, past the limit"),
        ((2, 10**9), {"transpose": True}, "1,000,000,000 columns, and no more than"),
        ((10**12, 2), {}, "the array ends early"),
    ],
)
def test_an_npy_header_is_checked_first(shape, options, message):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    with pytest.raises(ValueError, match=message):
        read(io.BytesIO(stream.getvalue()), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n5 1000000000 1\n1 1 2.5\n", "1,000,000,000 columns"),
        ("coordinate real general\n1000000000000 5 1\n1 1 2.5\n", "too sparse"),
        ("coordinate real general\n5 5 1000000000000\n1 1 2.5\n", "ends early"),
        # These would crash SciPy's parser.
        ("array real symmetric\n2 90\n" + "1\n" * 999, "not a table"),
        ("array real general\n0 2\n1\n", "not a table"),
        ("array real general\n1 2\n1\n2\x005\n", "NUL bytes"),
    ],
    ids=lambda value: value[:40],
)
def test_a_matrix_market_file_is_checked_first(text, message):
    with pytest.raises(ValueError, match=message):
        read(io.StringIO(f"%%MatrixMarket matrix {text}"))


def test_a_duration_that_is_out_of_range_is_refused_by_its_row(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b"], [1.5, 2], [1e15, 3], [2.5, 7]]:
        book.active.append(row)
    book.active["A3"].number_format = "[h]:mm:ss"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"t\.xlsx, row 3 .*duration"):
        read(tmp_path / "t.xlsx")
