"""Numbers, gaps and dates, as people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph._utils.tables import LARGEST
from latentgraph.io.records import Name, Options, Rows

#: Compared without regard to case.
MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "<na>", "nat", "null", "none", "nil"),
    *("missing", "\\n", "?", ".", "..", "-", "--", "---", "\u2013", "\u2014"),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv"),
    *("1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"),
)
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = {".": f"[,'\u2019{_SPACES}]", ",": f"[.'\u2019{_SPACES}]"}
_CURRENCY = "[$€£¥₹]"
#: Rewrites, in order, that leave a bare number. A percentage becomes an exponent.
_ORNAMENTS = (
    ("\u2212", "-"),
    (rf"^\(({_CURRENCY}?[0-9][0-9.,]*)\)$", r"-\1"),
    (rf"^([+-]?){_CURRENCY}[{_SPACES}]?", r"\1"),
    (rf"[{_SPACES}]?{_CURRENCY}$", ""),
    (rf"([0-9])[{_SPACES}]?%$", r"\1e-2"),
    ("^([0-9][0-9.,]*)-$", r"-\1"),
    ("([0-9])d([+-][0-9]+)$", r"\1e\2"),  # Fortran's exponent
    ("^true$", "1"),
    ("^false$", "0"),
)


def _pattern(decimal: str) -> str:
    group = _GROUPING[decimal]
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    digits = f"(?:{whole}{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)$"


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}[-/]\d\d$|\d{4}-?Q[1-4]$|\d\d?:\d\d|\d{8}T\d"
    r"|(\w+,? )?(\d\d?[-. ]*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d",
    re.IGNORECASE,
)


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type)


def tidy(cells: pa.Array, na: Sequence[str]) -> pa.Array:
    """Cells trimmed, in lower case and without ornaments; null where a value is missing."""
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    gaps = pc.is_in(cells, pa.array([*MISSING, *(code.strip().lower() for code in na)]))
    cells = pc.if_else(gaps, None, cells)
    if _matches(cells, f"[\u2212(%]|{_CURRENCY}|-$|[0-9]d[+-]|^true$|^false$").any():
        for pattern, replacement in _ORNAMENTS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def kinds(cells: Sequence[str], na: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers, with either decimal mark, and which are words."""
    tidied = tidy(pa.array(cells, pa.string()), na)
    numbers = _matches(tidied, "|".join(_NUMBER.values()))
    return numbers, np.asarray(tidied.is_valid()) & ~numbers


def decimal_votes(tidied: pa.Array) -> tuple[int, int]:
    """How many cells are numbers only with a decimal point, and only with a decimal comma."""
    point, comma = (_matches(tidied, _NUMBER[decimal]) for decimal in ".,")
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def to_floats(
    columns: Sequence[pa.Array], na: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Columns of numbers or text as one array, and a mask of the cells that are not numbers.

    Without ``decimal`` the majority decides, which is good enough to judge a column's role.
    """
    shape = (len(columns[0]), len(columns))
    values, words = np.empty(shape, order="F"), np.zeros(shape, bool, order="F")
    if not values.size:
        return values, words
    texts = [j for j, column in enumerate(columns) if is_text(column)]
    for j, column in enumerate(columns):
        if not is_text(column):
            floats = (
                column if pa.types.is_float64(column.type) else column.cast("double", safe=False)
            )
            values[:, j] = floats.to_numpy(zero_copy_only=False)
    if texts:  # parsed together, since each regular expression is compiled anew for each call
        cells = tidy(pa.concat_arrays([columns[j] for j in texts]), na)
        if decimal is None:
            points, commas = decimal_votes(cells)
            decimal = "," if commas > points else "."
        numbers = _matches(cells, _NUMBER[decimal])
        bare = pc.replace_substring_regex(pc.if_else(numbers, cells, None), _GROUPING[decimal], "")
        floats = pc.replace_substring(bare, ",", ".").cast(pa.float64())
        values[:, texts] = floats.to_numpy(zero_copy_only=False).reshape(len(texts), -1).T
        words[:, texts] = (np.asarray(cells.is_valid()) & ~numbers).reshape(len(texts), -1).T
    return blank_codes(values, na), words


def blank_codes(values: np.ndarray, na: Sequence[str]) -> np.ndarray:
    """Turn the numbers that stand for a gap into NaN, in place."""
    for code in _numeric_codes(na):
        values[values == code] = np.nan
    return values


def to_rows(
    columns: Sequence[pa.Array],
    names: Sequence[Name],
    numbers: np.ndarray,
    where: str,
    options: Options,
    decimal: str = ".",
) -> Rows:
    """The columns as finite numbers and gaps. Any other cell is rejected, with its place.

    Columns beyond the ``names`` are handed on verbatim.
    """
    columns, verbatim = columns[: len(names)], columns[len(names) :]
    values, words = to_floats(columns, options.na, decimal)

    def fault(row: int, column: int) -> str:
        cell = str(columns[column][row].as_py()).strip()
        if np.isfinite(values[row, column]):
            return f"{cell!r} is too large to square. If it stands for a gap, say so (--na={cell})."
        if not words[row, column]:
            return f"{cell!r} is an infinite value. If it stands for a gap, say so (--na={cell})."
        if kinds([cell], ())[0][0]:
            return (
                f"{cell!r} is not a number with the decimal mark {decimal!r}. Correct it, or give "
                "the right mark (--decimal)."
            )
        return (
            f"{cell[:60]!r} is text, not a number. Correct it, declare it missing (--na), or "
            "leave the column out (--drop)."
        )

    bad = words | (values > LARGEST) | (values < -LARGEST)
    return Rows(values, numbers, where, verbatim, decimal).screened(bad, names, fault, options)


def looks_like_date(cell: str) -> bool:
    return _DATE.match(cell.strip()) is not None


def to_labels(column: pa.Array, na: Sequence[str]) -> np.ndarray:
    """Cells as trimmed text, and None where one is missing. "None" and "nil" are labels here."""
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
    codes = {*MISSING, *(code.strip().lower() for code in na)} - {"none", "nil"}
    gaps = pc.is_in(pc.utf8_lower(texts), pa.array(codes))
    return pc.if_else(gaps, None, texts).to_numpy(zero_copy_only=False)


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def _numeric_codes(na: Sequence[str]) -> set[float]:
    codes = set()
    for code in na:
        try:
            value = float(code.replace(",", "."))
        except ValueError:
            continue
        with np.errstate(over="ignore"):  # binary files may hold it in single precision
            codes |= {value, float(np.float32(value))}
    return codes
