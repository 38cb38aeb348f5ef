"""Whatever the bytes, the reader gives a table or a clear error."""

import io
import os

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from latentgraph.io.reader import Reader
from latentgraph.io.records import Options
from latentgraph.io.sources import format_of

quick = settings(
    max_examples=int(os.environ.get("LATENTGRAPH_EXAMPLES", 120)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
TOKENS = [
    *("", " ", "1", "2", "-3.5", "1,3", "1e999", "1e300", "NA", "*", "\uff11", "199001", "12:30"),
    *("a", "b", "id", "time", "year", "month", "date", "gene", "Total", "yes", "no", "Never"),
    *("2024-01-01", "31/02/2024", "1 Jan 99", "#", '"', '""', '"a\n', "\\ud83d", "é", "sep=;"),
    *("\n", "\r", "\0", ",", ";", "\t", "[", "]", "{", "}", ":", "missing -99", "```"),
]
STARTS = [
    "a,b,c\n" + "1.5,2,3\n4,5.5,6\n" * 6,
    "date,sensor,value\n" + "".join(f"2024-01-0{t},{s},{t}.5\n" for t in range(1, 7) for s in "ab"),
    ",A,A,B\nid,x,y,x\n" + "".join(f"r{k},1.5,{k},3\n" for k in range(12)),
    "q\tr\tnote\n" + 'yes\tNever\t"a\nb"\nno\tOften\tc\n' * 6,
    "year month x\n" + "".join(f"2020 {k} {k % 3}.5\n" for k in range(1, 13)),
    '{"a": 1, "b": {"c": 2.5}}\n' * 12,
    "[" + '{"a": 1, "b": 2.5},\n' * 11 + '{"a": 2}]',
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "transpose": st.booleans(),
        "header": st.integers(0, 3),
        "times": st.just(True),
        "side": st.just([0]),
        "long": st.just([0, 1, 2]),
    },
)


@st.composite
def damaged(draw):
    text = draw(st.sampled_from(STARTS))
    for _ in range(draw(st.integers(0, 5))):
        start = draw(st.integers(0, len(text)))
        stop = start + draw(st.sampled_from([0, 1, 3, 1000]))
        text = text[:start] + draw(st.sampled_from(TOKENS)) + text[stop:]
    return text.encode()


GRIDS = st.integers(1, 4).flatmap(
    lambda p: st.lists(st.lists(st.sampled_from(TOKENS), min_size=p, max_size=p), max_size=12)
)
CONTENTS = st.one_of(
    damaged(),
    GRIDS.map(lambda rows: "\n".join(map(",".join, rows)).encode()),
    st.binary(max_size=60),
)


@quick
@given(data=CONTENTS, options=OPTIONS, live=st.booleans())
def test_a_table_or_a_clear_error(data, options, live):
    reader = Reader(Options(live=live, **options).silent())
    stream = io.BytesIO(data)
    pieces = iter(data.splitlines(keepends=True))
    try:
        for frame in reader.read_live(pieces, "the stream") if live else reader.read(stream):
            assert not np.isinf(frame[reader.columns.variables].to_numpy(float)).any()
    except ValueError as error:
        # NumPy's and Arrow's own errors are ValueErrors too, but do not name the file.
        assert "the stream" in str(error) or "--long" in str(error)
        assert "damaged" not in str(error) or format_of(data) != "text" or not data.isascii()
