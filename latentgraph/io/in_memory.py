"""Make a ``Table`` of a dense or sparse matrix, and choose among the tables of a file."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, issparse

from latentgraph._utils.notices import listing
from latentgraph._utils.quoting import quoted_flag
from latentgraph._utils.tables import LARGEST
from latentgraph.io import limits
from latentgraph.io.records import Name, Options, Rows, Table, as_damage, sample_rows
from latentgraph.io.text import cells

#: A batch of a matrix has about this many cells.
_BATCH_CELLS = 1 << 21
#: In a wider matrix, every column is taken as a variable without a look at its name or values.
_MOST_EXAMINED = 2000


def matrix_table(
    source: str,
    matrix: Any,
    names: Sequence[object],
    labels: Mapping[str, pa.Array],
    options: Options,
    *,
    is_checked: bool = False,
) -> Table:
    """A table of the ``labels``, which describe the rows, followed by the matrix's columns.

    Without ``names`` the columns are numbered. Unless the matrix ``is_checked`` already, a row with
    an infinite value is refused when read.
    """
    (n, width), offset = matrix.shape, len(labels)
    limits.check_width(width, source, options)
    if issparse(matrix):
        limits.check_sparsity(n, width, matrix.nnz, source)
        if matrix.format != "coo":
            with as_damage(ValueError):  # SciPy trusts the indices, and a wrong one can crash it
                matrix.check_format()
        matrix = csr_array(matrix)
    headings: list[Name] = [*labels, *(_distinct_names(names, source, options) or range(width))]
    if len(headings) != offset + width or any(len(column) != n for column in labels.values()):
        raise EOFError("its names do not fit its matrix")
    described, where = list(labels.values()), f"{source}, row"

    def block(start: int, count: int, positions: Any = slice(None)) -> np.ndarray:
        part = matrix[start : start + count][:, positions]
        return np.array(part.toarray() if issparse(part) else part, dtype=float)

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        size, kept = max(_BATCH_CELLS // max(width, 1), 1), np.array(keep, dtype=int) - offset

        def columns(positions: list[int], start: int) -> list[pa.Array]:
            own = iter(block(start, size, [j - offset for j in positions if j >= offset]).T)
            return [
                described[j][start : start + size] if j < offset else pa.array(next(own))
                for j in positions
            ]

        for start in range(0, n, size):
            numbers = 1 + np.arange(start, min(start + size, n))
            if (kept >= 0).all():
                values = cells.blank_codes(block(start, size, kept), options.na)
                if is_checked or not (np.abs(values) > LARGEST).any():
                    yield Rows(values, numbers, where, columns(verbatim, start))
                    continue
            found = columns(keep + verbatim, start)
            yield cells.to_rows(found, [headings[j] for j in keep], numbers, where, options)

    length = sample_rows(width)
    sample = [column[:length] for column in described]
    sample += map(pa.array, np.ascontiguousarray(block(0, length).T))

    def longer_sample(positions: list[int]) -> list[pa.Array]:
        columns = described if max(positions) < offset else sample
        return [columns[j] for j in positions]

    table = Table(source, headings, sample, read, options, longer_sample)
    n_examined = offset if width > _MOST_EXAMINED else None
    return replace(table, index=list(labels), matrix=matrix, n_examined=n_examined)


def _distinct_names(names: Sequence[object], source: str, options: Options) -> list[Name]:
    """Make the names of genes or the like distinct, with a notice if any has to change.

    A repeat gets a suffix as from R's ``make.unique``, and a blank is named by its position.
    """
    texts = [str(name).strip() if name is not None else "" for name in names]
    taken, repeats = set(texts), Counter[str]()
    found: list[Name] = []
    for k, text in enumerate(texts):
        name = text = text or f"unnamed_{k + 1}"
        while repeats[text] and name in taken:
            name = f"{text}.{repeats[text]}"
            repeats[text] += name in taken
        repeats[text] = repeats[text] or 1
        taken.add(name)
        found.append(name)
    if changed := [name for name, text in zip(found, texts, strict=True) if name != text]:
        text = f"{source}: some names repeat or are blank, so they become {listing(changed)}."
        options.tell("renamed", text, changed)
    return found


def chosen_table(
    shapes: Mapping[str, tuple[int, ...]], source: str, options: Options, default: str = ""
) -> str:
    """The name of the table that ``--sheet`` asks for, or else the default, or the largest."""
    sizes = ", ".join(f"{name!r} ({n:,} by {p:,})" for name, (n, p) in list(shapes.items())[:20])
    sizes += f" and {len(shapes) - 20:,} more" * (len(shapes) > 20)
    if options.sheet is not None and list(shapes) != [""]:
        if options.sheet not in shapes:
            raise ValueError(f"{source} has no table {options.sheet!r} (--sheet), only {sizes}.")
        return options.sheet
    name, *others = sorted(shapes, key=lambda name: (name != default, -math.prod(shapes[name])))
    if others:
        options.tell(
            "sheet",
            f"{source} holds the tables {sizes}, of which {name!r} is read. To choose another, "
            f"name it ({quoted_flag('--sheet', others[0])}).",
        )
    return name
