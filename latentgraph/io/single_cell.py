"""The files of single-cell studies: Matrix Market with its lists of names, and AnnData."""

import io
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import issparse

from latentgraph.io import limits, sources
from latentgraph.io.binary import numbers_or_text
from latentgraph.io.in_memory import chosen_table, matrix_table
from latentgraph.io.records import Options, Table, as_damage

#: A line in a list of genes or barcodes is shorter than this.
_LONGEST_NAME_LINE = 1024


def open_matrix_market(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open a Matrix Market file, with the names of any gene and barcode files beside it.

    The cells that it does not list are zeros.
    """
    from scipy.io import mminfo, mmread

    def parsed(read: Callable[[Any], Any]) -> Any:
        # SciPy's parser can crash the process on a stream that it may seek in, or whose last line
        # is unfinished. So it gets only a way to read, and a final line end.
        stream.seek(0)
        ending = io.BytesIO(b"\n")
        with as_damage(ValueError, OverflowError):
            return read(SimpleNamespace(read=lambda size: stream.read(size) or ending.read(size)))

    if any(b"\0" in piece for piece in sources.pieces_of(stream)):  # these crash it too
        raise EOFError("it holds NUL bytes")
    n, width, n_entries, _, field, symmetry = parsed(mminfo)
    limits.check_width(width, source, options)
    if n_entries > 2 * stream.seek(0, os.SEEK_END):  # even a triangle has a byte for every two
        raise EOFError("the matrix ends early")
    limits.check_sparsity(n, width, n_entries, source)
    is_table = symmetry == "general" or (symmetry == "symmetric" and n == width)
    if field == "complex" or not (is_table and n and width):
        raise ValueError(
            f"{source} holds a {field} {symmetry} matrix of {n:,} by {width:,}, which is not a "
            "table of real numbers."
        )
    genes = _names_beside(source, ("features", "genes"), (n, width), options)
    barcodes = _names_beside(source, ("barcodes",), (n, width), options)
    heading, rows, columns = "gene", genes, barcodes
    if (genes and len(genes) != n) or (barcodes and len(barcodes) != width):
        heading, rows, columns = "barcode", barcodes, genes
    labels = {heading: pa.array(rows)} if rows else {}
    matrix = parsed(lambda text: mmread(text, spmatrix=False))
    return matrix_table(source, matrix, columns, labels, options)


def _names_beside(
    source: str, kinds: tuple[str, ...], shape: tuple[int, int], options: Options
) -> list[str]:
    """The names in a file such as ``x_genes.tsv.gz`` beside ``x_matrix.mtx.gz``, if there is one.

    Of a gene's identifier and its symbol, which follows it, the symbol is taken.
    """
    path = Path(source)
    stem = path.name.partition(".mtx")[0]
    prefixes = (stem.removesuffix("matrix"), f"{stem}.", f"{stem}_", "")
    names = map("".join, product(prefixes, kinds, (".tsv", ".txt"), ("", ".gz")))
    beside = next((path.parent / name for name in names if (path.parent / name).is_file()), None)
    if beside is None or not path.is_file():
        return []
    with ExitStack() as stack:
        stream = sources.unpack(sources.open_source(beside, stack), str(beside), stack)[1]
        lines = islice(iter(lambda: stream.readline(_LONGEST_NAME_LINE), b""), max(shape) + 2)
        rows = [line.decode(errors="replace").strip().split("\t") for line in lines if line.strip()]
    if len(rows) not in shape:
        text = f"{beside} names neither the {shape[0]:,} rows nor the {shape[1]:,} columns of"
        options.tell("unused_names", f"{text} {source}, so it is not used.")
        return []
    return [row[1] if len(row) > 1 and "genes" in kinds else row[0] for row in rows]


def open_h5ad(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open the matrix ``X`` of an AnnData file, or one of its layers, or ``raw``."""
    try:
        import h5py
        from anndata.io import read_elem
    except ImportError:
        raise ValueError(
            f"{source} is an HDF5 file. To read AnnData (.h5ad), install the extra: "
            "pip install 'latentgraph[anndata]'."
        ) from None
    packed, unpacked = stream.seek(0, os.SEEK_END), 0

    def checked(group: Any, key: str) -> Any:
        """An element, once it is known to lie within this file and to be of a plausible size."""
        nonlocal unpacked
        item = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
        if isinstance(item, h5py.Group):
            for inner in item:
                checked(item, inner)
        elif item is None or item.is_virtual or item.external:
            raise KeyError(f"{key} is missing, or is kept in another file")
        else:
            unpacked += item.nbytes
            limits.check_expansion(unpacked, packed, source)
        return item

    with h5py.File(stream) as file:
        if not all(isinstance(file.get(key), h5py.Group) for key in ("obs", "var")):
            raise ValueError(
                f"{source} is an HDF5 file, but not one of AnnData 0.7 or later. Save it as .h5ad."
            )
        with as_damage(LookupError, TypeError, RuntimeError):
            layers = {key: f"layers/{key}" for key in file.get("layers", ())}
            paths = {"X": "X", **layers, "raw": "raw/X"}
            items = {name: file[path] for name, path in paths.items() if path in file}
            shapes = {k: v.attrs.get("shape", getattr(v, "shape", ())) for k, v in items.items()}
            name = _chosen_layer(shapes, source, options)
            parts = (paths[name], "obs", "raw/var" if name == "raw" else "var")
            matrix, obs, var = (read_elem(checked(file, path)) for path in parts)
    return _annotated(source, matrix, obs, var.index, options)


def open_anndata(data: Any, source: str, options: Options) -> Table:
    """Open an AnnData object as its file would be opened."""
    data = data.to_memory() if data.isbacked else data
    layers = {"X": data.X, **data.layers, "raw": data.raw and data.raw.X}
    shapes = {name: layer.shape for name, layer in layers.items() if name and layer is not None}
    name = _chosen_layer(shapes, source, options)
    genes = (data.raw if name == "raw" else data).var_names
    return _annotated(source, layers[name], data.obs, genes, options)


def _chosen_layer(shapes: dict[str, Any], source: str, options: Options) -> str:
    """The name of the layer that ``--sheet`` asks for, or else "X", or else the largest."""
    if not shapes:
        raise ValueError(f"{source} holds no matrix.")
    return chosen_table(shapes, source, options, default="X")


def _annotated(
    source: str, matrix: Any, obs: pd.DataFrame, genes: pd.Index, options: Options
) -> Table:
    """A table of the genes. What ``obs`` says of the cells is there to filter and adjust by."""
    matrix = matrix if issparse(matrix) else np.asarray(matrix)
    labels = {"": pa.array(obs.index.astype(str).tolist(), pa.string())}
    for name, column in obs.items():
        if name not in genes:
            values = column.astype("string") if column.dtype == object else column
            found = pa.array(values.astype(object), from_pandas=True)
            labels[str(name)] = numbers_or_text(found)
    table = matrix_table(source, matrix, genes.tolist(), labels, options)
    return replace(table, n_examined=len(labels))
