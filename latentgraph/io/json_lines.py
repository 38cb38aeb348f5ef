"""JSON Lines: an object or an array on each line."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from latentgraph.io.records import Name, Options, Rows, Table
from latentgraph.io.text.cells import to_rows
from latentgraph.io.text.decode import lines_of

Record = dict[Name, Any]


def is_json(block: bytes) -> bool:
    """Whether the text opens as JSON does, and not as a header like ``[Na],[K]``."""
    lines = [line.strip() for line in block[: 1 << 20].split(b"\n", 5)[:5] if line.strip()]
    return lines[:1] in ([b"["], [b"{"]) or any(
        line.startswith((b'{"', b'{ "', b"[{", b"[[")) or isinstance(_decode(line), list)
        for line in lines
    )


def open_json_lines(first: bytes, blocks: Iterator[bytes], source: str, options: Options) -> Table:
    if options.transpose:
        first += b"".join(blocks)
    opening = [record for record in map(_record, lines_of(first)) if record]
    if not opening:
        raise ValueError(f"{source} is not JSON Lines, which has one flat object on each line.")
    counts = Counter(chain.from_iterable(opening))
    # In a live stream, a key that one early line alone has is more likely a slip than a variable.
    fewest = 2 if options.live and len(opening) > 4 else 1
    names = [name for name, count in counts.items() if count >= fewest]
    known = set(names)

    def fault(record: Record | None) -> str | None:
        if record is None:
            return "this is not a JSON object or array."
        if 0 in record and len(record) != len(names):
            return f"expected {len(names)} values, but found {len(record)}."
        if options.columns or record.keys() <= known:
            return None
        if known.isdisjoint(record):
            return "it has none of the keys of the earlier lines."
        for key, value in record.items():
            if key not in known and type(value) in (int, float):
                if not options.live:
                    return f"the key {key!r} is new. Give it from the start, or use --columns."
                known.add(key)
                options.notify(f"{source}: the key {key!r} is new, and is ignored.")
        return None

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        wanted, number = [names[j] for j in keep], 0
        for block in chain([first], blocks):
            records, numbers = [], []
            for line in lines_of(block):
                number += 1
                if not line.strip() or line.startswith("```"):
                    continue
                if problem := fault(record := _record(line)):
                    options.reject(f"{source}, line {number}: {problem}")
                elif record:
                    records.append(record)
                    numbers.append(number)
            columns = [_column(records, names[j]) for j in keep + verbatim]
            yield to_rows(columns, wanted, np.array(numbers), f"{source}, line", options)

    sample = opening[: options.sample_rows(len(names))]
    return Table(source, names, [_column(sample, name) for name in names], read)


def _decode(line: str | bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _record(line: str) -> Record | None:
    value = _decode(line.strip().removesuffix(","))
    if isinstance(value, list):
        return None if {dict, list} & set(map(type, value)) else dict(enumerate(value))
    return _flattened(value) if isinstance(value, dict) else None


def _flattened(record: dict[Any, Any]) -> Record:
    """``{"a": {"b": 1}}`` as ``{"a.b": 1}``."""
    if dict not in set(map(type, record.values())):
        return record
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": cell for inner, cell in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _column(records: list[Record], name: Name) -> pa.Array:
    values = [record.get(name) for record in records]
    try:
        return pa.array(values, pa.float64())
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None else str(value) for value in values], pa.string())
