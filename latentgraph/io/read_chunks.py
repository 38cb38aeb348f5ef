"""``read_chunks``, the public way to read files, and the checks on its options."""

import codecs
import csv
import os
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from latentgraph._utils.checks import check_number
from latentgraph._utils.tables import MAX_FEATURES, is_anndata
from latentgraph.io.filtering import parse_condition
from latentgraph.io.preparing import PREPARATIONS
from latentgraph.io.ratings import spelling
from latentgraph.io.reader import Reader
from latentgraph.io.records import Name, Options
from latentgraph.io.sources import Source, source_name

_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}


def read_chunks(
    source: Source | Iterable[Source],
    *,
    chunk_size: int | None = None,
    columns: Name | Iterable[Name] | None = None,
    drop: Name | Iterable[Name] | None = None,
    keep: Name | Iterable[Name] | None = None,
    where: str | Iterable[str] | None = None,
    top: int | None = None,
    na: str | float | Iterable[str | float] | None = None,
    order: str | Iterable[str] | Iterable[Iterable[str]] | None = None,
    transpose: bool | None = False,
    long: str | Iterable[Name] | Literal[False] | None = None,
    prepare: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_features: int = MAX_FEATURES,
    dates: bool = False,
) -> Iterator[pd.DataFrame]:
    """Read tables piece by piece, in memory that does not grow with their length.

    The format is told from the content: delimited text, JSON, Parquet, npy, Matrix Market, a
    workbook, or a file of R, MATLAB, AnnData, SPSS, Stata or SAS, compressed or not. Date, label
    and identifier columns are set aside with a :class:`DataWarning`.

    Parameters
    ----------
    source : path, open file, AnnData, or a list of these
        The table, or "-" for standard input. Several are read in order, with their columns matched
        by name.
    chunk_size : int, default=None
        The rows in each chunk but the last. By default a chunk is a few megabytes.
    columns : name, position, or a list of these, default=None
        Read just these columns, in this order, even if they would be set aside. A name that no
        column has may be a pattern, in which ``*`` is any text and ``?`` any one character.
    drop : name, position, or a list of these, default=None
        Leave these columns out. Patterns are allowed, as in ``columns``.
    keep : name, position, or a list of these, default=None
        Columns that are not variables, such as covariates or a subject's label. They come last in
        each chunk and are never prepared. Text stays text, with None where it is missing.
    where : str or list of str, default=None
        Keep only the file's rows that meet conditions such as "tissue=liver" or "type!=control".
        All must hold, but of several values that are asked of one column, any will do.
    top : int, default=None
        Keep only this many variables: those with the largest variance after ``prepare``. The
        source is then read twice.
    na : str, float, or a list of these, default=None
        Further codes for a missing value, such as -200.
    order : list of str, or a list of such lists, default=None
        Score the columns that hold just these words as 1, 2, and so on. The usual scales of
        agreement, frequency, amount, and yes or no are known without it.
    transpose : bool or None, default=False
        Whether the file has a row for each variable; if so, it is held in memory. With None, it is
        transposed if its headings plainly show that.
    long : list of names or False, default=None
        Pivot a table that has a line for each reading, by its columns of time, name and value, in
        that order. By default such a table is recognised. With False it is never pivoted.
    prepare : {"log", "diff", "logdiff", "rank"}, default=None
        Take logarithms, differences of consecutive rows, both, or :func:`normal_scores`. Ranks
        need all rows in memory.
    header : int, default=None
        The line that holds the names, counting from 1, or 0 if none does. By default it is found.
    delimiter : str, default=None
        The character between cells, or "tab". A space stands for any run of blanks. By default it
        is inferred.
    decimal : {".", ","}, default=None
        The decimal mark. By default it is inferred, and a file that leaves it in doubt is refused.
    encoding : str, default=None
        The text's encoding, such as "cp1250". By default it is UTF-8 or else the likeliest one.
    sheet : str, default=None
        The sheet of a workbook; by default the visible one with the most filled cells. Likewise
        the table in a file of R or MATLAB, or the layer of AnnData.
    max_features : int, default=20000
        Refuse a table with more variables than this. A fit's memory grows with their square.
    dates : bool, default=False
        Index the chunks by the table's dates, as ``partial_fit`` needs for a ``period`` such as
        "day". ``fit`` asks for them by itself. Times with a zone are read as local times.

    Returns
    -------
    iterator of DataFrame
        Chunks of float64, with NaN for missing values. Unless ``dates`` is set, the index is the
        row's number in the whole stream. Without a header, columns are named by their position.

    Raises
    ------
    ValueError
        For what cannot be read, or could be read in two ways. It names the place and the remedy.

    Examples
    --------
    >>> import io
    >>> next(read_chunks(io.StringIO("a;b\\n1,5;2\\n2,5;n/a\\n")))
         a    b
    0  1.5  2.0
    1  2.5  NaN
    """
    check_number("chunk_size", chunk_size, at_least=1, whole=True, also=(None,))
    options = checked_options(
        columns=columns,
        drop=drop,
        side=keep,
        where=where,
        top=top,
        na=na,
        order=order,
        transpose=transpose,
        long=long,
        prepare=prepare,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        max_features=max_features,
        times=dates,
    )
    is_one = isinstance(source, str | os.PathLike) or hasattr(source, "read") or is_anndata(source)
    sources: list[Any] = [source] if is_one else _as_list(source)
    if not sources:
        raise ValueError("There are no files to read.")
    return Chunks(Reader(options), sources, chunk_size)


class Chunks(Generator[pd.DataFrame, None, None]):
    """The generator that ``read_chunks`` returns. A model that needs dates can ask it for them."""

    def __init__(self, reader: Reader, sources: list[Source], chunk_size: int | None) -> None:
        self._reader = reader
        self._frames = _indexed(_in_chunks_of(self._read(sources), chunk_size), sources)

    def _read(self, sources: list[Source]) -> Iterator[pd.DataFrame]:
        with self._reader.choosing_top(sources):
            yield from self._reader.read_all(sources)

    def index_by_dates(self) -> None:
        """Read as with ``dates=True``. This has an effect only before the first chunk."""
        if self._reader.columns is None:
            self._reader.options = replace(self._reader.options, times=True)

    def send(self, value: None) -> pd.DataFrame:
        return self._frames.send(value)

    def throw(self, *error: Any) -> pd.DataFrame:
        return self._frames.throw(*error)


def checked_options(**given: Any) -> Options:
    """Check a user's keywords and turn them into ``Options``. None means the default."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() & {"columns", "drop", "side"}:
        given[name] = _as_list(given[name])
    given["na"] = [str(code) for code in _as_list(given.get("na", ()))]
    given["where"] = list(map(parse_condition, _as_list(given.get("where", ()))))
    given["order"] = _orders(given.get("order", ()))
    if given.get("long"):
        given["long"] = _as_list(given["long"])
    if "delimiter" in given:
        given["delimiter"] = _DELIMITER_NAMES.get(given["delimiter"], given["delimiter"])
    options = Options(**given)
    if options.prepare not in (None, *PREPARATIONS):
        raise ValueError(f"prepare must be one of {PREPARATIONS}, not {options.prepare!r}.")
    if options.long and options.transpose:
        raise ValueError("A table is either long (--long) or transposed (--transpose), not both.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {options.decimal!r}.")
    if options.delimiter is not None and (
        len(options.delimiter) != 1 or options.delimiter in '"\r\n'
    ):
        raise ValueError(f"delimiter must be one character or 'tab', not {options.delimiter!r}.")
    check_number("header", options.header, at_least=0, whole=True, also=(None,))
    check_number("top", options.top, at_least=1, whole=True, also=(None,))
    check_number("max_features", options.max_features, at_least=1, whole=True)
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding called {options.encoding!r}.") from None
    return options


def no_rows(sources: Iterable[Source]) -> ValueError:
    """The error for sources that held no data."""
    return ValueError(f"There are no rows of data in {', '.join(map(source_name, sources))}.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _orders(given: Any) -> list[list[str]]:
    """Turn a comma-separated string, a list of words or several such lists into lists of words."""
    is_text = isinstance(given, str)
    items = list(csv.reader([" ".join(given.splitlines())])) if is_text else _as_list(given)
    is_one = any(isinstance(item, str) for item in items)
    orders = [[str(word) for word in _as_list(order)] for order in ([items] if is_one else items)]
    for words in orders:
        if len(words) < 2 or len(set(map(spelling, words))) < len(words):
            raise ValueError(f"An order (--order) needs two or more different words, not {words}.")
    return orders


def _in_chunks_of(frames: Iterator[pd.DataFrame], size: int | None) -> Iterator[pd.DataFrame]:
    """Regroup frames to ``size`` rows each, but for the last. With None they stay as they are."""
    if size is None:
        yield from frames
        return
    waiting, count = [], 0
    for frame in frames:
        waiting.append(frame)
        count += len(frame)
        if count >= size:
            joined, ready = pd.concat(waiting), count - count % size
            yield from (joined.iloc[start : start + size] for start in range(0, ready, size))
            waiting, count = [joined.iloc[ready:]], count - ready
    if count:
        yield pd.concat(waiting)


def _indexed(
    frames: Iterator[pd.DataFrame], sources: list[Source]
) -> Generator[pd.DataFrame, None, None]:
    """Number the rows through all frames, unless they have dates. Refuse a source with no rows."""
    count = 0
    for frame in frames:
        if not isinstance(frame.index, pd.DatetimeIndex):
            frame.index = pd.RangeIndex(count, count + len(frame))
        count += len(frame)
        yield frame
    if not count:
        raise no_rows(sources)
