"""MATLAB's .mat files, of versions 5 to 7. SciPy reads their arrays, and runs nothing."""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
from scipy.sparse import issparse

from latentgraph.io import limits
from latentgraph.io.in_memory import chosen_table, matrix_table
from latentgraph.io.records import Options, Table, as_damage

#: The length of the file's header, and the type of an element that is compressed.
_HEADER_BYTES, _COMPRESSED = 128, 15
#: A compressed element is measured in pieces of this size, each of which unpacks to 16 MB at most.
_PIECE_BYTES = 1 << 14


def open_matlab(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a matrix. A list of texts beside it that has a fitting length names its columns."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    if stream.read(10) == b"MATLAB 7.3":
        raise ValueError(
            f"{source} is in MATLAB's format 7.3, which is not read. Save it with save(..., '-v7')."
        )
    size = _checked_size(stream, source)
    with as_damage(MatReadError, LookupError, TypeError, ValueError, ArithmeticError, NameError):
        n_cells = sum(math.prod(shape) for _, shape, kind in whosmat(stream) if kind != "sparse")
        if n_cells > size:
            raise EOFError("an array ends early")
        contents = loadmat(stream, simplify_cells=True, spmatrix=False)
    found = {name: rest for name, *rest in _matrices(contents, "")}
    if not found:
        raise ValueError(
            f"{source} holds no matrix of numbers. Only MATLAB can read its own table objects: "
            "save one with writetable."
        )
    name = chosen_table({name: found[name][0].shape for name in found}, source, options)
    matrix, names, rows = found[name]
    return matrix_table(source, matrix, names, {"": pa.array(rows)} if rows else {}, options)


def _matrices(fields: dict[str, Any], path: str) -> Iterator[tuple[str, Any, Any, Any]]:
    """Yield the name, values, column names and row names of each matrix in a file or a struct.

    Vectors of one length, as ``save('f.mat', 'x', 'y')`` writes them, count as one more matrix.
    """
    fields = {key: value for key, value in fields.items() if not key.startswith("__")}
    texts = [list(value) for value in fields.values() if _is_texts(value)]
    vectors: dict[int, dict[str, np.ndarray]] = {}

    def names(count: int) -> list[str]:
        fitting = [some for some in texts if len(some) == count]
        return [str(text) for text in fitting[0]] if len(fitting) == 1 else []

    for key, value in fields.items():
        name = f"{path}.{key}".removeprefix(".")
        if isinstance(value, dict):
            yield from _matrices(value, name)
        elif issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub"):
            if value.ndim == 2 and value.dtype.kind != "c" and min(value.shape):
                yield name, value, names(value.shape[1]), names(value.shape[0])
            elif value.ndim == 1 and len(value):
                vectors.setdefault(len(value), {})[key] = value
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            items = value if isinstance(value, list) else value.ravel(order="F")
            yield from _matrices({str(k + 1): item for k, item in enumerate(items)}, name)
    columns = max(vectors.values(), key=len, default={})
    if len(columns) > 1:
        yield path or "vectors", np.column_stack(list(columns.values())), list(columns), []


def _is_texts(value: Any) -> bool:
    """Whether a value is a cell array of strings, or a character matrix."""
    is_list = isinstance(value, np.ndarray) and value.ndim == 1
    return is_list and all(isinstance(item, str) for item in value)


def _checked_size(stream: IO[bytes], source: str) -> int:
    """The file's size with its elements unpacked. One that grows implausibly is refused."""
    size = packed = stream.seek(0, os.SEEK_END)
    stream.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    while len(head := stream.read(tag.size)) == tag.size:
        kind, length = tag.unpack(head)
        end, unpacker = stream.tell() + length, zlib.decompressobj()
        if end > packed:
            raise EOFError("an array ends early")
        while kind == _COMPRESSED and stream.tell() < end:
            size += len(unpacker.decompress(stream.read(min(_PIECE_BYTES, end - stream.tell()))))
            limits.check_expansion(size, packed, source)
        stream.seek(end)
    stream.seek(0)
    return size
