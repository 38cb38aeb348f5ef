"""Convert any kind of table into an array of floats and its column names, and check both."""

import re
import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph._utils.notices import listing

Names = tuple[Hashable, ...]

#: The default limit on columns. At this width one p x p matrix takes 3.2 GB.
MAX_FEATURES = 20_000
#: Larger values would overflow when squared and summed.
LARGEST = 1e140
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def as_table(X: Any) -> tuple[np.ndarray, Names | None]:
    """A two-dimensional float64 array, with NaN for missing values, and any column names.

    The array may share memory with ``X``: never write to it.
    """
    if type(X) is np.ndarray and X.ndim == 2 and X.dtype == np.float64 and X.shape[1]:
        return X, None
    if issparse(X):
        raise TypeError("Sparse input is not supported: pass X.toarray(), in chunks if need be.")
    if (polars := sys.modules.get("polars")) and isinstance(X, polars.LazyFrame):
        X = X.collect()
    X = without_annotations(X)
    names = column_names(X)
    values = _array_values(X) if names is None else _frame_values(X, names)
    if not values.shape[1]:
        raise ValueError(
            f"The table has 0 feature(s) (shape={values.shape}) while a minimum of 1 is required."
        )
    return values, names


def is_anndata(X: Any) -> bool:
    """Whether X is an AnnData object, which has a row for each cell and a column for each gene."""
    return isinstance(X, getattr(sys.modules.get("anndata"), "AnnData", ()))


def without_annotations(X: Any) -> Any:
    """An AnnData object's matrix as a dense data frame, and any other table as it is."""
    if not is_anndata(X):
        return X
    if X.X is None:
        raise ValueError("The AnnData object has no matrix X. Pass X.to_df(layer).")
    return (X.to_memory() if X.isbacked else X).to_df()


def column_names(X: Any) -> Names | None:
    """The column names of a data frame or another table that has them; None for an array."""
    found: Any
    if is_anndata(X):
        found = X.var_names
    elif hasattr(X, "column_names"):
        index = index_columns(X.schema) if hasattr(X, "schema") else []
        found = [name for name in X.column_names if name not in index]
    elif hasattr(X, "collect_schema"):
        found = [name for name in X.collect_schema().names() if not _UNNAMED_INDEX.fullmatch(name)]
    elif hasattr(X, "columns"):
        found = X.columns
    else:
        found = X.dtype.names if isinstance(X, np.ndarray) else None
    return None if found is None else checked_names(found)


def index_columns(schema: Any) -> list[str]:
    """The columns of an Arrow schema that hold a pandas index."""
    declared = (schema.pandas_metadata or {}).get("index_columns", ())
    return [name for name in schema.names if name in declared or _UNNAMED_INDEX.fullmatch(name)]


def checked_names(found: Any) -> Names:
    """The column names as a tuple. Duplicates are refused."""
    names = tuple(found.tolist() if hasattr(found, "tolist") else found)
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"Duplicate column names: {listing(repeated)}. Rename or drop them.")
    return names


def column_order(
    names: Names | None, width: int, known: Names | None, n: int, owner: str
) -> list[int] | None:
    """The positions of a model's ``n`` ``known`` columns in a new table; None if they are in order.

    The table has ``width`` columns with these ``names``. If either side has no names, columns are
    matched by position. A mismatch raises an error, which calls the model ``owner``.
    """
    if known is None and names is not None and set(names) == set(range(n)):
        known = tuple(range(n))
    if names is None or known is None or names == known or _only_numbered(names, known):
        if width != n:
            raise ValueError(
                f"X has {width} features, but {owner} is expecting {n} features as input."
            )
        return None
    position = {name: index for index, name in enumerate(names)}
    missing = [name for name in known if name not in position]
    if missing or width != n:
        old = set(known)
        unseen = [name for name in names if name not in old]
        changes = [
            f"{kind}: {listing(found)}"
            for kind, found in [("missing", missing), ("new", unseen)]
            if found
        ]
        raise ValueError(f"The column names have changed ({'; '.join(changes)}).")
    return [position[name] for name in known]


def _only_numbered(first: Names, second: Names) -> bool:
    """Whether one table has text names, and the other only pandas' default numbers 0, 1, ..."""
    return any(
        numbered == tuple(range(len(numbered))) and all(isinstance(name, str) for name in named)
        for numbered, named in ((first, second), (second, first))
    )


def check_column_limit(p: int, limit: int) -> None:
    """Refuse a width whose p x p matrices may not fit in memory, before making one."""
    if p > limit:
        lean = " A plain sparse fit needs only a third of that memory." if p >= WIDE_SIZE else ""
        gigabytes = 8 * 8 * p * p / 1e9  # a typical fit holds eight matrices of 8-byte floats
        raise ValueError(
            f"The table has {p:,} columns, past the limit of {limit:,}: a fit would need about "
            f"{gigabytes:,.3g} GB of memory. Is the table transposed? Each row should be "
            "one observation (--transpose). If it is right, keep the most variable columns "
            "(--top 2000), or raise max_features (--max-features)." + lean
        )


def out_of_range(rows: np.ndarray, *, gaps: bool = True) -> bool:
    """Whether any value is infinite or beyond ``LARGEST``, or NaN unless ``gaps`` is true."""
    return _any_beyond(rows.ravel(order="K"), LARGEST, gaps)


@kernel
def _any_beyond(values: np.ndarray, limit: float, gaps: bool) -> bool:
    count = 0  # a loop with no early exit can be vectorised
    for i in range(len(values)):
        count += abs(values[i]) > limit if gaps else not abs(values[i]) <= limit
    return count > 0


def refuse_unusable(
    rows: np.ndarray, names: Names | None, *, gaps: bool = False, first_row: int = 0
) -> None:
    """Raise an error that names a cell which is ``out_of_range``, if there is one."""
    if out_of_range(rows, gaps=gaps):
        refuse_cells(np.isinf(rows), "an infinite value (inf)", names, first_row)
        refuse_cells(np.abs(rows) > LARGEST, f"a value beyond {LARGEST:g}", names, first_row)
        refuse_cells(np.isnan(rows), "a missing value (NaN)", names, first_row)


def refuse_cells(
    bad: np.ndarray, what: str, names: Sequence[Hashable] | None, first_row: int = 0
) -> None:
    """Raise an error that names the first cell marked as bad, if any is."""
    if bad.any():
        row, column = (int(index) for index in np.argwhere(bad)[0])
        name = column if names is None else names[column]
        raise ValueError(f"Column {name!r} has {what} at row {first_row + row} (counting from 0).")


def _array_values(X: Any) -> np.ndarray:
    """The floats of a table without column names: an array, a masked array or a list of rows."""
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise ValueError("The rows are not all of one length.") from error
    if values.ndim != 2:
        raise ValueError(
            f"Expected a 2D table of rows and columns, got {values.ndim}D input of type "
            f"{type(X).__name__}. Reshape your data: a single row x is x.reshape(1, -1). "
            "To read a file, use latentgraph.read_chunks."
        )
    if values.dtype.kind in "fiub" or not values.shape[1]:
        return values.astype(float, copy=False)
    return np.column_stack([_column_values(column, j) for j, column in enumerate(values.T)])


def _frame_values(X: Any, names: Names) -> np.ndarray:
    """The floats of the named columns of a data frame or a structured array."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(X, pandas.DataFrame):
        values = X.to_numpy()
        if values.dtype.kind in "fiub":
            return values.astype(float, copy=False)
        columns = (column for _, column in X.items())
    else:
        columns = (X[name] for name in names)
    values = np.empty((len(X), len(names)), order="F")
    for j, column in enumerate(columns):
        values[:, j] = _column_values(np.asarray(column), names[j])
    return values


def _column_values(column: np.ndarray, name: Hashable) -> np.ndarray:
    """One column as floats, or an error that names the first cell which is not a number."""
    if column.dtype.kind in "fiub":
        return column.astype(float, copy=False)
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported (column {name!r}).")
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {name!r} holds dates or times, not numbers. Drop it first.")
    from pandas import isna

    values, gaps = np.full(len(column), np.nan), isna(column)
    for row, cell in enumerate(column.tolist()):
        try:
            if not gaps[row]:
                values[row] = float(cell)
        except ValueError:
            raise ValueError(
                f"Column {name!r} holds text, not numbers: {cell!r} at row {row} (counting from 0)."
            ) from None
        except TypeError as error:
            kind = ValueError if hasattr(cell, "isoformat") else TypeError
            raise kind(f"Column {name!r} has {cell!r} at row {row}: {error}.") from None
    return values
