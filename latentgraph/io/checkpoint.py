"""Checkpoints: nested records of arrays and plain values in one npz file, with no pickle.

The member ``header`` is UTF-8 JSON. It holds the format's name and version and the record, in
which each array stands as ``{"$array": name of its member}``, each tuple as ``{"$tuple": []}`` and
each sparse matrix as ``{"$sparse": [data, indices, indptr, shape]}``.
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
    """Write atomically: whatever happens, ``path`` holds the old checkpoint or the new one."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "record": _flatten(record, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with Replacement() as files, files.drafts(path) as (draft,), draft.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The record, with its ``version``. A damaged, foreign or newer file is a ValueError."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT or header["version"] < 1:
                    raise ValueError("unknown format")
                if header["version"] <= VERSION:
                    return dict(_restore(header["record"], archive), version=header["version"])
        except MemoryError:
            raise
        except Exception as error:  # damage shows up as any of a dozen kinds of error
            raise damaged(path) from error
    raise ValueError(
        f"{path} is a checkpoint of format version {header['version']}, from a newer latentgraph; "
        f"this one reads up to version {VERSION}. Upgrade latentgraph to open it."
    )


def damaged(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a latentgraph checkpoint.")


def _flatten(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"$objects": _flatten(value.tolist(), arrays)}
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, csr_array):
        return {"$sparse": _flatten([value.data, value.indices, value.indptr, value.shape], arrays)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _flatten(item, arrays) for key, item in value.items()}
        return {"$items": _flatten(list(value.items()), arrays)}
    if isinstance(value, list | tuple):
        items = [_flatten(item, arrays) for item in value]
        return {"$tuple": items} if isinstance(value, tuple) else items
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        parts = value.to_numpy(), value.index.tolist(), value.columns.tolist()
        return {"$frame": _flatten(list(parts), arrays)}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A checkpoint cannot hold {value!r}. Use text or numbers as column names.")


def _restore(value: Any, archive: Any) -> Any:
    match value:
        case {"$array": name}:
            return archive[name]
        case {"$sparse": parts}:
            *compressed, shape = _restore(parts, archive)
            matrix = csr_array(tuple(compressed), shape)
            matrix.check_format()
            return matrix
        case {"$objects": items}:
            return np.array(_restore(items, archive), dtype=object)
        case {"$tuple": items}:
            return tuple(_restore(items, archive))
        case {"$items": items}:
            return dict(_restore(items, archive))
        case {"$frame": parts}:
            from pandas import DataFrame

            return DataFrame(*_restore(parts, archive))
        case dict():
            return {key: _restore(item, archive) for key, item in value.items()}
        case list():
            return [_restore(item, archive) for item in value]
    return value
