"""What cannot be read, or can be read in two ways, names its place and its remedy."""

import io

import pytest

from tests.reading.conftest import read

ROWS = "1.5,2\n3,4.5\n" * 1500


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n" + ROWS + "1,oops\n" + ROWS, {}, r"t.csv, line 3002, column 'b': 'oops'.*--na"),
        ("Title\r\n\r\na,b\r\n\r\n1,2\r\n3,x\r\n5,6\r\n", {}, "line 6, column 'b'"),
        ("a,b\noops,2\n" + ROWS, {}, "line 2, column 'a'"),
        ('n,a\n"x\ny",1\nz,2\nw,1e999\n', {}, "line 5, column 'a'.*infinite"),
        ("a,b\n" + ROWS + "-inf,1\n", {}, "line 3002, column 'a'.*infinite"),
        ("a,b\n" + ROWS + "1,2,3\n", {}, "line 3002: expected 2 cells, but found 3"),
        ("a,b\n" + ROWS + "1", {}, "line 3002: expected 2 cells, but found 1"),
        ("a,b\n" + ROWS + "b,a\n1,2\n", {}, "line 3002: a second header"),
        ("a,b\n" + ROWS + "1,0\n", {"prepare": "log"}, "line 3002, column 'b': 0 has no logarithm"),
        ("a,b\n1,5,2,5\n3,1,4,7\n", {}, "2 names.*4 cells.*--delimiter"),
        ("a\tb\n1,234\t5\n987\t6\n", {}, "'1,234'.*decimals or thousands.*--decimal"),
        ("a;b\n1.234;5\n987;6\n", {}, "'1.234'.*--decimal"),
        ("a;b\n1,5;2,5\n3,5;4,5\n1.25;2\n", {}, "line 4, column 'a'.*--decimal"),
        ("1.5,oops,2.5\n1,2,3\n4,5,7\n", {}, "line 1: is this a header.*--no-header"),
        ("a,a,b\n1,2,3\n4,5,7\n", {}, "duplicate column names: 'a'"),
        ("a,b\n1,2,\n3,4,\n5,6,7\n", {}, "column 2 .* no name"),
        ("a,b\n1.5,2,3\n3.5,4,1\n", {}, "2 names.*3 cells"),
        ("1,2\n3,4,5\n6,7,9\n", {}, "line 1: expected 3 cells"),
        ("a,b\n1,2\n3,1.7e308\n", {}, "line 3, column 'b'.*too large.*--na"),
        ("a,,b\n1,2.5,3\n4,5,7\n", {}, "column 1 .* no name"),
        ("a,b\nx,y\nz,w\n", {}, "no numeric column"),
        ("a,b\n", {}, "no rows"),
        ("", {}, "no rows"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + "\x01\x02" * 50, {}, "not a table"),
        ('{"a": 1}\n{"a": \n', {}, "line 2: this is not a JSON"),
        ('{"a": 1}\n' * 200 + '{"a": 1, "b": 2}\n', {}, "line 201: the key 'b' is new"),
        ('[{"a": 1}, {"a": 2}, {"a', {}, "record 3: this is not valid JSON"),
        ('{"a": 1 "b": 2}\n', {}, "not JSON Lines"),
        ("temp,b\n1,2\n", {"columns": "tmp"}, "no column 'tmp'.*Did you mean 'temp'"),
        ("a,b,c\n1,2,3\n", {"max_features": 2}, "3 columns.*transposed"),
        ("a,b\n1,2\n", {"encoding": "klingon"}, "no encoding"),
        ("é,b\n1,2\n", {"encoding": "ascii"}, "not valid ascii"),
        ("a,b\n1,2\n", {"prepare": "sqrt"}, "prepare must be"),
        ("a,b\n1,2\n", {"chunk_size": 0}, "chunk_size"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_refusal(text, options, message, tmp_path, small_blocks):
    (tmp_path / "t.csv").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("text", "options", "first"),
    [
        ("a\tb\n1,234\t5\n987\t6\n", {"decimal": "."}, [1234, 5]),
        ("a\tb\n1,234\t5\n987\t6\n", {"decimal": ","}, [1.234, 5]),
        ("a;b\n1.234;5\n987;6\n", {"decimal": ","}, [1234, 5]),
        ("1.5,oops,2.5\n1,2,3\n4,5,7\n", {"header": 1}, [1, 2, 3]),
        ("0,1,2\n0.5,0.1,0.7\n", {"header": 0}, [0, 1, 2]),
        ("7,8\n9,9\na,b\n1,2\n", {"header": 3}, [1, 2]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [1, 2]),
    ],
)
def test_the_option_settles_it(text, options, first):
    assert read(io.StringIO(text), **options).iloc[0].tolist() == first


def test_changed_columns_are_refused_unless_chosen():
    def two():
        return [io.StringIO("a,b,c\n1,2,3\n"), io.StringIO("b,a,d\n4,5,6\n")]

    with pytest.raises(ValueError, match="missing: 'c'; new: 'd'"):
        read(two())
    assert read(two(), columns="a,b").to_numpy().tolist() == [[1, 2], [5, 4]]


def test_the_column_limit():
    text = "\n".join(",".join(f"{cell}{j}" for j in range(20_001)) for cell in ("g", "1.", "2."))
    with pytest.raises(ValueError, match=r"20,001 columns.*GB of memory. Is the table transposed"):
        read(io.StringIO(text))
