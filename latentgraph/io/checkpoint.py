"""Checkpoints: nested records of arrays and plain values in one npz file, with no pickle.

The member ``header`` is UTF-8 JSON. It holds the format's name and version, and the record. In the
record, an array stands as ``{"$array": name of its member}``. Other values that JSON lacks are
tagged likewise: ``$tuple``, ``$sparse`` (data, indices, indptr, shape), ``$objects`` (an array of
objects), ``$items`` (a dict with other keys than plain text) and ``$frame`` (values, index,
columns).
"""

import json
import os
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from latentgraph.io.atomic import Replacement

FORMAT = "latentgraph checkpoint"
#: Raise this when a released record changes, and teach the estimators' ``_upgraded`` the change.
VERSION = 3


def write(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    """Write a checkpoint. Whatever happens, ``path`` holds the old one or the new one."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "record": _encode(record, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with Replacement() as files, files.drafts(path) as (draft,), draft.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a record, and add its ``version``. A damaged, foreign or newer file is a ValueError."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("unknown format")
                if header["version"] <= VERSION:
                    return dict(_decode(header["record"], archive), version=header["version"])
        except MemoryError:
            raise
        except Exception as error:  # damage shows up as any of a dozen kinds of error
            raise damaged(path) from error
    raise ValueError(
        f"{path} is a checkpoint of format version {header['version']}, from a newer latentgraph; "
        f"this one reads up to version {VERSION}. Upgrade latentgraph to open it."
    )


def damaged(path: str | os.PathLike[str]) -> ValueError:
    """The error for a file that cannot be read as a checkpoint."""
    return ValueError(f"{path} is damaged, or is not a latentgraph checkpoint.")


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """A value in the header's JSON form. Its arrays are added to ``arrays``."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"$objects": _encode(value.tolist(), arrays)}
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, csr_array):
        return {"$sparse": _encode([value.data, value.indices, value.indptr, value.shape], arrays)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$items": _encode(list(value.items()), arrays)}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return {"$tuple": items} if isinstance(value, tuple) else items
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        parts = value.to_numpy(), value.index.tolist(), value.columns.tolist()
        return {"$frame": _encode(list(parts), arrays)}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A checkpoint cannot hold {value!r}. Use text or numbers as column names.")


def _decode(value: Any, archive: Any) -> Any:
    """The inverse of ``_encode``, with the arrays read from ``archive``."""
    match value:
        case {"$array": name}:
            return archive[name]
        case {"$sparse": parts}:
            *compressed, shape = _decode(parts, archive)
            matrix = csr_array(tuple(compressed), shape)
            matrix.check_format()
            return matrix
        case {"$objects": items}:
            return np.array(_decode(items, archive), dtype=object)
        case {"$tuple": items}:
            return tuple(_decode(items, archive))
        case {"$items": items}:
            return dict(_decode(items, archive))
        case {"$frame": parts}:
            from pandas import DataFrame

            return DataFrame(*_decode(parts, archive))
        case dict():
            return {key: _decode(item, archive) for key, item in value.items()}
        case list():
            return [_decode(item, archive) for item in value]
    return value
