"""JSON Lines, with an object or an array on each line, and documents that hold such records."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from latentgraph.io.limits import RowlessRun
from latentgraph.io.records import Name, Options, Rows, Table, sample_rows
from latentgraph.io.text.cells import to_rows
from latentgraph.io.text.decode import LONGEST_LINE, lines_of

Record = dict[Name, Any]

#: The start of an array of records, or of an object that spans several lines.
_DOCUMENT = re.compile(rb"\s*(```\w*\s+)?(\[\s*[\[{]|\{\s*\n)")
#: The start of a one-line object that holds arrays or numbered rows, and so may be a whole table.
_ONE_LINE_TABLE = re.compile(rb'\s*\{[^\n]*?:\s*(\[|\{\s*"0")')
_DECODER = json.JSONDecoder()
#: What may stand between records: blanks, commas and Markdown fences.
_SEPARATORS = re.compile(r"(?:[\s,]++|```\w*)*+")


def is_document(head: bytes, *, live: bool) -> bool:
    """Whether text that starts so is one JSON document, and not a record on each line."""
    if _DOCUMENT.match(head):
        return True
    return not live and b"\n" not in head.strip() and _ONE_LINE_TABLE.match(head) is not None


def records_as_lines(pieces: Iterator[bytes], source: str, options: Options) -> Iterator[bytes]:
    """Convert JSON of any layout to JSON Lines. An outer array is never held whole."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    text, count, in_array, rowless = "", 0, False, RowlessRun(source)
    for piece in pieces:
        lines: list[str] = []
        text, at = text + decoder.decode(piece), 0
        while (at := _skip_separators(text, at)) < len(text):
            if text[at] == "[]"[in_array]:
                in_array, at = not in_array, at + 1
                continue
            try:
                value, end = _DECODER.raw_decode(text, at)
            except (ValueError, RecursionError):
                break  # perhaps only for want of the next piece
            is_alone = not (in_array or count or lines) and _skip_separators(text, end) == len(text)
            inner = _records_within(value) if is_alone else None
            lines += map(json.dumps, inner) if inner else [" ".join(text[at:end].splitlines())]
            at = end
        text, count = text[at:], count + len(lines)
        rowless.add(len(piece), has_row=bool(lines))
        yield "\n".join([*lines, ""]).encode(errors="surrogateescape")
        if len(text) > LONGEST_LINE:
            break
    if ((text or in_array) and options.ending() == "whole") or len(text) > LONGEST_LINE:
        raise ValueError(
            f"{source}, record {count + 1}: this is not valid JSON, is cut short, or is longer "
            f"than the limit of {LONGEST_LINE >> 20} MB."
        )


def _skip_separators(text: str, at: int) -> int:
    """The position after any blanks, commas and Markdown fences that start at ``at``."""
    gap = _SEPARATORS.match(text, at)
    return gap.end() if gap else at


def _records_within(value: Any) -> list[Any] | None:
    """The records of an object that wraps an array of them or holds columns; otherwise None."""
    parts = list(value.values()) if isinstance(value, dict) else []
    arrays = [
        part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)
    ]
    if arrays:
        return max(arrays, key=len)
    if parts and all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        parts = [list(part.values()) for part in parts] if "0" in parts[0] else []
    if parts and all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    return None


def is_json_lines(block: bytes) -> bool:
    """Whether the first lines look like JSON, and not like a header such as ``[Na],[K]``."""
    lines = [line.strip() for line in block[: 1 << 20].split(b"\n", 5)[:5] if line.strip()]
    return lines[:1] in ([b"["], [b"{"]) or any(
        line.startswith((b'{"', b'{ "', b"[{", b"[[")) or isinstance(_parse_or_none(line), list)
        for line in lines
    )


def open_json_lines(
    first: bytes, blocks: Iterator[bytes], source: str, options: Options, unit: str = "line"
) -> Table:
    """Open JSON Lines. The first block's keys are the columns, and messages count in ``unit``."""
    first_records = [record for record in map(_parse_record, lines_of(first)) if record]
    if not first_records:
        raise ValueError(f"{source} is not JSON Lines, which has one flat object on each line.")
    counts = Counter(chain.from_iterable(first_records))
    # In a live stream, a key that one early line alone has is more likely a slip than a variable.
    fewest = 2 if options.live and len(first_records) > 4 else 1
    names = [name for name, count in counts.items() if count >= fewest]
    known = set(names)

    def fault(record: Record | None) -> str | None:
        """Why a line must be rejected, if it must. A live stream only announces a new key."""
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
                options.tell(
                    "new_columns", f"{source}: the key {key!r} is new, and is ignored.", [key]
                )
        return None

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        wanted, number, rowless = [names[j] for j in keep], 0, RowlessRun(source)
        for block in chain([first], blocks):
            records, numbers = [], []
            for line in lines_of(block):
                number += 1
                if not line.strip() or line.startswith("```"):
                    continue
                if problem := fault(record := _parse_record(line)):
                    options.reject(f"{source}, {unit}", number, f": {problem}")
                elif record:
                    records.append(record)
                    numbers.append(number)
            rowless.add(len(block), block.count(b"\n"), has_row=bool(records) or options.live)
            columns = [_column(records, names[j]) for j in keep + verbatim]
            yield to_rows(columns, wanted, np.array(numbers, int), f"{source}, {unit}", options)

    def longer_sample(positions: list[int]) -> list[pa.Array]:
        return [_column(first_records, names[j]) for j in positions]

    sample = [_column(first_records[: sample_rows(len(names))], name) for name in names]
    return Table(source, names, sample, read, options, longer_sample)


def _parse_or_none(line: str | bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _parse_record(line: str) -> Record | None:
    """A line as a flat record, keyed by position if it is an array; None if it is no record."""
    value = _parse_or_none(line.strip().removesuffix(","))
    if isinstance(value, list):
        return None if {dict, list} & set(map(type, value)) else dict(enumerate(value))
    if not isinstance(value, dict):
        return None
    try:
        record = _flattened(value)
    except RecursionError:
        return None
    return {_valid_unicode(str(k)): v for k, v in record.items()} if "\\u" in line else record


def _flattened(record: dict[Any, Any]) -> Record:
    """Flatten nested objects, so that ``{"a": {"b": 1}}`` becomes ``{"a.b": 1}``."""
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
    """One key's values: as floats if they are all numbers or absent, and otherwise as text."""
    values = [record.get(name) for record in records]
    try:
        return pa.array(values, pa.float64())
    except (pa.ArrowException, OverflowError, UnicodeError):
        texts = (None if value is None else _valid_unicode(str(value)) for value in values)
        return pa.array(texts, pa.string())


def _valid_unicode(text: str) -> str:
    """Spell out any half of a surrogate pair, which JSON can hold and UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()
