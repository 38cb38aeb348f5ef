"""The short cut gives exactly what Python's float does, or gives up."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from latentgraph.io.text.plain import parse_plain
from tests.reading.conftest import read


def parse(text, width, keep=None, delimiter=",", decimal="."):
    keep = list(range(width)) if keep is None else keep
    parsed = parse_plain(text.encode(), text.count("\n"), width, keep, [], delimiter, decimal)
    return parsed and parsed[0]


@pytest.mark.parametrize(
    ("form", "decades"),
    [("{!r}", 70), ("{:.18e}", 70), ("{:.4E}", 70), ("{:.6f}", 9), ("{:.0f}", 17)],
)
def test_every_bit_agrees_with_python(form, decades):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=30_000) * 10.0 ** rng.integers(-decades, decades, 30_000)
    cells = [form.format(number) for number in numbers.tolist()]
    cells += ["0e50", "5.", ".5", "9007199254740993", "9007199254740995", "9999999999999999999"]
    assert_array_equal(parse("\n".join(cells) + "\n", 1)[:, 0], list(map(float, cells)))


def test_gaps_labels_and_order():
    values = parse('"a;b";1,5;;x\nc;-2;7;\n', 4, [2, 1], ";", ",")
    assert_array_equal(values, [[np.nan, 1.5], [7, -2]])


@pytest.mark.parametrize(
    "line",
    [
        *(
            "x,1",
            "x,1,2,3",
            "",
            "x,,",
            "x,1,NA",
            "x,-,1",
            "x,.,1",
            "x,1e,1",
            "x,1e+,1",
            "x,1.2.3,1",
        ),
        *(
            "x,1 ,2",
            "x,1e999,2",
            "x,1e99999999999999999999,2",
            "x,18446744073709551617,2",
            '"x,1,2',
        ),
    ],
)
def test_it_gives_up_on_anything_else(line):
    assert parse(f"x,1,2\n{line}\nx,3,4\n", 3, [1, 2]) is None


def test_the_reader_takes_the_short_cut_and_still_finds_the_line(small_blocks, monkeypatch):
    monkeypatch.setattr("latentgraph.io.text.delimited._LARGE_BLOCK", 0)
    text = "a,b\n" + "1.5,-200\n3,4.5\n" * 600
    assert_array_equal(read(io.StringIO(text), na=-200), [[1.5, np.nan], [3, 4.5]] * 600)
    with pytest.raises(ValueError, match="line 1202, column 'b'"):
        read(io.StringIO(text + "1,x\n"))
