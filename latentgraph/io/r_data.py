"""R's .rds and .RData files. ``rdata`` parses them into plain records, and nothing is evaluated."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csc_array

from latentgraph.io import limits
from latentgraph.io.binary import columns_table
from latentgraph.io.in_memory import chosen_table, matrix_table
from latentgraph.io.ratings import MOST_WORDS, spelling
from latentgraph.io.records import Options, Table
from latentgraph.io.text.cells import is_word

_NUMBERS = ("REAL", "INT", "LGL")
#: What ``rdata``, or a look into its records, raises for a damaged file.
_DAMAGE = (AssertionError, AttributeError, LookupError, RecursionError, TypeError, OverflowError)

#: A table's name within its file, its shape, and the function that opens it.
_Found = tuple[str, tuple[int, ...], Callable[[str, Options], Table]]
#: A column of a data frame, with its name.
_Column = tuple[str, pa.Array]


def open_r_data(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a data frame or a matrix, which may lie within lists and S4 objects."""
    try:
        tables = _tables(_parsed(stream.read(), source), "")
        found = {name: (shape, opener) for name, shape, opener in tables}
        if not found:
            raise ValueError(f"{source} holds no data frame and no matrix of numbers.")
        name = chosen_table({name: shape for name, (shape, _) in found.items()}, source, options)
        return found[name][1](source, options)
    except _DAMAGE as error:
        raise EOFError(repr(error)) from None
    except ValueError as error:  # the refusals here name the source, and those of libraries do not
        raise error if str(error).startswith(source) else EOFError(error) from None


def _parsed(data: bytes, source: str) -> Any:
    """The record of a file's one object, or of the list of its named objects."""
    from rdata import parser

    n_expanded = 0

    def limited(expand: Callable[[Any], Any], state: Any) -> Any:
        """Expand a sequence such as ``1:1e9``, which R stores in a few bytes."""
        nonlocal n_expanded
        n_expanded += 8 * abs(int(state.value[0]))
        limits.check_expansion(n_expanded, len(data), source)
        return expand(state)

    expanders = {
        name: partial(limited, expand) if name.startswith(b"compact") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    try:
        parsed = parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)
    except NotImplementedError as error:
        raise ValueError(
            f"{source} holds an R object that cannot be read ({error}). In R, save the table alone "
            "with saveRDS."
        ) from None
    return parsed.object


def _tables(record: Any, name: str) -> Iterator[_Found]:
    """Yield the tables in an object, named as R would reach them, such as ``study$counts``."""
    kind, attributes = record.info.type.name, _pairs(record.attributes)
    classes, shape = _texts(attributes.get("class")), _shape(attributes.get("dim"))
    if kind in _NUMBERS and len(shape) == 2 and "factor" not in classes:
        matrix = _floats(record).reshape(shape, order="F")
        yield name, shape, partial(_matrix, matrix, attributes.get("dimnames"))
    elif "dgCMatrix" in classes:
        parts, shape = [attributes[slot].value for slot in "xip"], _shape(attributes["Dim"])
        sparse = csc_array(tuple(parts), shape=shape)
        yield name, shape, partial(_matrix, sparse, attributes["Dimnames"])
    elif kind == "VEC":
        names = _texts(attributes.get("names")) or [""] * len(record.value)
        items = list(zip(names, record.value, strict=True))
        lengths = {len(x.value) if _is_vector(x) else 0 for x in record.value}
        if "data.frame" in classes or (all(names) and len(lengths) == 1 and min(lengths) > 1):
            if columns := [column for item in items for column in _columns(*item)]:
                shape = (len(columns[0][1]), len(columns))
                yield name, shape, partial(_frame, record, columns)
            return
        for k, (key, item) in enumerate(items):
            yield from _tables(item, f"{name}${key or k + 1}".removeprefix("$"))
    elif kind in ("LIST", "S4"):
        for key, item in (_pairs(record) or attributes).items():
            yield from _tables(item, f"{name}${key}".removeprefix("$"))


def _matrix(matrix: Any, dimnames: Any, source: str, options: Options) -> Table:
    """A matrix as a table, with its row names as the index."""
    rows, columns = map(_texts, dimnames.value) if dimnames else ([], [])
    return matrix_table(source, matrix, columns, {"": pa.array(rows)} if rows else {}, options)


def _frame(record: Any, columns: list[_Column], source: str, options: Options) -> Table:
    """A data frame as a table. The levels of each ordered factor become a rating scale."""
    orders = [list(order) for order in options.order]
    for attributes in (_pairs(item.attributes) for item in record.value):
        levels = [level for level in _texts(attributes.get("levels")) if level]
        is_scale = 1 < len(set(map(spelling, levels))) == len(levels) <= MOST_WORDS
        if is_scale and "ordered" in _texts(attributes.get("class")) and any(map(is_word, levels)):
            orders += [levels] * (levels not in orders)
    row_names = _texts(_pairs(record.attributes).get("row.names"))
    index = [("", pa.array(row_names))] if row_names else []
    table = columns_table(source, index + columns, replace(options, order=orders))
    return replace(table, index=[""] * len(index))


def _columns(name: str, record: Any) -> Iterator[_Column]:
    """Yield a data frame's column, or each column of a matrix that stands in for one."""
    kind, attributes = record.info.type.name, _pairs(record.attributes)
    classes, shape = _texts(attributes.get("class")), _shape(attributes.get("dim"))
    if kind == "STR":
        yield name, pa.array(_texts(record), pa.string())
    elif "data.frame" in classes:
        for key, item in zip(_texts(attributes["names"]), record.value, strict=True):
            yield from _columns(f"{name}.{key}", item)
    elif kind not in _NUMBERS:
        yield name, pa.array([f"<{kind.lower()}>"] * len(record.value), pa.string())
    elif "factor" in classes:
        codes = pa.array(_floats(record) - 1, from_pandas=True).cast(pa.int64())
        yield name, pa.array(_texts(attributes["levels"]), pa.string()).take(codes)
    elif "Date" in classes or "POSIXct" in classes:
        seconds = _floats(record) * (86_400 if "Date" in classes else 1)
        zone = next(iter(_texts(attributes.get("tzone"))), "") or None
        microseconds = pa.array(np.round(seconds * 1e6), from_pandas=True).cast(pa.int64())
        yield name, microseconds.cast(pa.timestamp("us", zone))
    elif "integer64" in classes:  # the bits of each double are those of a whole number
        whole = record.value.view(np.int64)
        yield name, pa.array(whole, mask=whole == np.iinfo(np.int64).min)
    elif len(shape) == 2 and shape[1] > 1:
        keys = _texts(attributes["dimnames"].value[1]) if "dimnames" in attributes else []
        for k, column in enumerate(_floats(record).reshape(shape[::-1])):
            yield f"{name}.{keys[k] if keys else k + 1}", pa.array(column, from_pandas=True)
    else:
        yield name, pa.array(_floats(record), from_pandas=True)


def _pairs(record: Any) -> dict[str, Any]:
    """The items of a linked list by their tags, which is how R stores attributes."""
    found = {}
    while record is not None and record.info.type.name == "LIST":
        item, rest = record.value
        if record.tag is not None:
            found[_text((record.tag.referenced_object or record.tag).value)] = item
        record = rest
    return found


def _is_vector(record: Any) -> bool:
    """Whether an object is a vector of numbers or strings, and not a matrix."""
    return record.info.type.name in (*_NUMBERS, "STR") and "dim" not in _pairs(record.attributes)


def _shape(record: Any) -> tuple[int, ...]:
    """The dimensions that a ``dim`` attribute gives, or none if it is absent."""
    return () if record is None else tuple(map(int, record.value))


def _floats(record: Any) -> np.ndarray:
    """A vector's numbers, with NaN for NA, whose own bits would make arithmetic warn."""
    values = np.ma.filled(record.value.astype(float), np.nan)
    return np.where(pd.isna(values), np.nan, values)


def _texts(record: Any) -> list[Any]:
    """The strings of a character vector, with None for NA. Anything else has no strings."""
    is_text = record is not None and record.info.type.name == "STR"
    return list(map(_text, record.value)) if is_text else []


def _text(record: Any) -> Any:
    """One string, or None for NA. R's strings are in UTF-8, or else in Latin-1."""
    try:
        return None if record.value is None else record.value.decode()
    except UnicodeDecodeError:
        return record.value.decode("latin-1")
