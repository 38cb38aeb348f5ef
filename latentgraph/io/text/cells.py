"""Read cells as numbers, missing values, dates or labels, in the ways that people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph._utils.quoting import drop_flag, quoted_flag
from latentgraph._utils.tables import LARGEST
from latentgraph.io.records import Condition, Name, Options, Rows

#: The spellings of a missing value, compared without regard to case.
MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "<na>", "nat", "null", "none", "nil"),
    *("missing", "\\n", "?", ".", "..", "-", "--", "---", "\u2013", "\u2014"),
    *("...", "\u2026", ":", *("*" * count for count in range(1, 13))),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv"),
    *("1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"),
)
#: These mean a missing value among numbers, but among words they are an answer like any other.
NONE_WORDS = ("none", "nil")
#: Sodium and two given names. As labels they are told from NA, NaN and NaT by their case.
_NAMES_LIKE_MISSING = ("Na", "Nan", "Nat")
#: A message quotes at most this many characters of a cell.
_LONGEST_QUOTE = 60
_SPACES = " \u00a0\u202f\u2009"
#: The thousands separators that can go with each decimal mark.
_GROUPING = {".": f"[,'\u2019{_SPACES}]", ",": f"[.'\u2019{_SPACES}]"}
_CURRENCY = "[$€£¥₹]"
#: Rewrites, in order, that leave a bare number. A percentage becomes an exponent.
_TO_BARE_NUMBER = (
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


def _number_pattern(decimal: str) -> str:
    """The regular expression of a bare number with this decimal mark."""
    group = _GROUPING[decimal]
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    # India groups by two above the thousands: 12,34,567.
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    digits = f"(?:{whole}{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
#: Matches the start of a date or a time. Both Python and Arrow must understand the pattern.
DATE = (
    r"\d{1,4}(-\d\d?-|/\d\d?/|\.\d\d?\.|年\d\d?月)\d|\d{4}([-/m]\d\d|[- ]?q[1-4])$"
    r"|\d\d?:\d\d|\d{8}t\d|(19|20)\d{6}[ _]\d\d:?\d\d|\d\d? \d\d? \d\d \d\d?:\d\d"
    r"|[0-3]?\d(\.? |_)[0-3]?\d(\.? |_)(19|20)\d\d(\D|$)"
    r"|(19|20)\d\d(\.? |[_:])[01]?\d(\.? |[_:])[0-3]?\d(\D|$)"
    rf"|(\w+,? )?(\d\d?[-. ]*)?{_MONTH}[a-z]*[-., ]+\d|\d\d{_MONTH}\d\d"
    rf"|\d{{1,4}}[-/]{_MONTH}[-/]\d"
)
_DATE = re.compile(DATE, re.IGNORECASE)
_MISSING_SET = frozenset(MISSING)
_ROUGH_NUMBER = re.compile(
    rf"(?:[\s(+\-\u2212\uff0d.,]|{_CURRENCY})*+\d[\d.,'\u2019\uff0e\s]*+(?:[ed][+-]?\d+)?"
    rf"(?:[\s)%-]|{_CURRENCY})*+|\s*+(?:true|false|[+-]?inf)\s*+",
    re.IGNORECASE,
)
#: Cells beyond an assay's range, in lower case. Both Python and Arrow must understand these.
_LIMIT = (
    r"(l\.?o\.?[dq]\.?|[lu]lo[dq]|m?[dqr]l|ld|lq|(detection|quantification) limit|limit of \w+)"
)
_STATED_LIMIT = r"[<>≤≥]=? ?[+-]?[0-9.,]*[0-9](e[+-]?[0-9]+)? ?%?"
_BELOW = (
    rf"([<≤]=? ?|below[ _]|under ){_LIMIT}( ?\([0-9.,]+\))?"
    r"|bdl|blo?[dq]|bql|lo[dq]|lloq|oor ?<|< ?oor"
    r"|(not |non[- ]?|un)detect(ed|able)?|below (detection|range)"
)
_ABOVE = rf"([>≥]=? ?|above[ _]|over ){_LIMIT}|alo?q|aql|uloq|oor ?>|> ?oor|above range"
#: "Not detected" or "not determined". It is taken as the first only among amounts.
_NOT_DETECTED = r"n\.? ?d\.?"
_CENSORED = f"^({_STATED_LIMIT}|{_BELOW}|{_ABOVE}|{_NOT_DETECTED})$"
_CENSORED_CELL = re.compile(_CENSORED)
#: Translates full-width forms and Arabic digits. NFKC would also turn 10² into 102.
_TO_ASCII = {0xFF01 + k: 0x21 + k for k in range(94)}
_TO_ASCII |= {zero + k: 0x30 + k for zero in (0x660, 0x6F0) for k in range(10)} | {0x66B: 0x2E}
_NON_ASCII_DIGIT = "[\uff10-\uff19\uff0d\uff0a\u0660-\u0669\u06f0-\u06f9]"


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number: a quick test that tells rows of data from prose."""
    return _ROUGH_NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is not a number, a missing value, or beyond a limit of detection."""
    text = cell.strip().lower()
    return text not in _MISSING_SET and not is_number(cell) and not _CENSORED_CELL.match(text)


def states_limit(cell: str) -> bool:
    """Whether a cell is a bound such as "<0.5"."""
    return re.fullmatch(_STATED_LIMIT, cell.lower()) is not None


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type)


def _tidy(cells: pa.Array, na: Sequence[str]) -> pa.Array:
    """Cells trimmed, in lower case, without currency signs and the like, and null if missing."""
    if not pc.all(pc.string_is_ascii(cells)).as_py() and matches(cells, _NON_ASCII_DIGIT).any():
        cells = pa.array([text and text.translate(_TO_ASCII) for text in cells.to_pylist()])
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    gaps = pc.is_in(cells, pa.array([*MISSING, *(code.strip().lower() for code in na)]))
    cells = pc.if_else(gaps, None, cells)
    if matches(cells, f"[\u2212(%]|{_CURRENCY}|-$|[0-9]d[+-]|^true$|^false$").any():
        for pattern, replacement in _TO_BARE_NUMBER:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def numbers_and_words(cells: Sequence[str], na: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Two masks: of the cells that are numbers, with either decimal mark, and of the words."""
    column = pa.array(cells, pa.string())
    tidied = _tidy(column, na)
    numbers = matches(tidied, "|".join(_NUMBER.values()))
    return numbers, np.asarray(tidied.is_valid()) & ~numbers & ~_is_censored(column)


def _decimal_votes(tidied: pa.Array) -> tuple[int, int]:
    """How many cells are numbers only with a decimal point, and only with a decimal comma."""
    point, comma = (matches(tidied, _NUMBER[decimal]) for decimal in ".,")
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def decimal_mark(
    columns: Sequence[pa.Array], delimiter: str, source: str, na: Sequence[str]
) -> str | None:
    """The decimal mark of columns of text, or None while no cell shows one.

    Raises ValueError if the only marks could be thousands separators as well.
    """
    tidied = _tidy(pa.concat_arrays(columns), na)
    points, commas = _decimal_votes(tidied)
    if points or commas or delimiter == ",":
        return "," if commas > points else "."
    # Any number with a mark now looks like 1.234 or 1,234. The mark is a decimal one if that is
    # usual with this delimiter, or if it is a point in columns that have no bare whole numbers.
    shape = (len(columns), -1)
    for mark in ".,":
        marked = matches(tidied, f"^[+-]?[0-9]+[{mark}][0-9]{{3}}$")
        if not marked.any():
            continue
        bare = matches(tidied, "^[+-]?[1-9][0-9]*$")
        mixed = marked.reshape(shape).any(axis=1) & bare.reshape(shape).any(axis=1)
        if mark != ("," if delimiter == ";" else ".") and (mixed.any() or mark == ","):
            raise ValueError(
                f"{source}: in {tidied.filter(marked)[0].as_py()!r}, {mark!r} may mark decimals or "
                "thousands. Give the decimal mark (--decimal)."
            )
        return mark
    return None


def to_floats(
    columns: Sequence[pa.Array], na: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Columns of numbers or text as one array, and a mask of the cells that are not numbers.

    Without ``decimal`` the majority decides, which is good enough to judge a column's role.
    """
    shape = (len(columns[0]) if columns else 0, len(columns))
    values, words = np.empty(shape, order="F"), np.zeros(shape, bool, order="F")
    if not values.size:
        return values, words
    texts = [j for j, column in enumerate(columns) if is_text(column)]
    for j, column in enumerate(columns):
        if not is_text(column):
            is_double = pa.types.is_float64(column.type)
            floats = column if is_double else column.cast("double", safe=False)
            values[:, j] = floats.to_numpy(zero_copy_only=False)
    if texts:  # parsed together, since each regular expression is compiled anew for each call
        cells = _tidy(pa.concat_arrays([columns[j] for j in texts]), na)
        if decimal is None:
            points, commas = _decimal_votes(cells)
            decimal = "," if commas > points else "."
        numbers = matches(cells, _NUMBER[decimal])
        bare = pc.replace_substring_regex(pc.if_else(numbers, cells, None), _GROUPING[decimal], "")
        floats = pc.replace_substring(bare, ",", ".").cast(pa.float64())
        values[:, texts] = floats.to_numpy(zero_copy_only=False).reshape(len(texts), -1).T
        words[:, texts] = (np.asarray(cells.is_valid()) & ~numbers).reshape(len(texts), -1).T
    return blank_codes(values, na), words


def _is_censored(cells: pa.Array) -> np.ndarray:
    """A mask of the cells that are beyond a limit of detection, such as "<LOD" or "<0.5"."""
    return matches(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), _CENSORED)


def censored_columns(
    columns: Sequence[pa.Array], values: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """A mask of the columns whose only ``words`` are measurements beyond a limit of detection.

    Some such column must also have numbers, since "<50" and ">50" alone are labels.
    """
    found = np.zeros(len(columns), bool)
    if len(worded := np.flatnonzero(words.any(axis=0))):
        is_censored = _is_censored(pa.concat_arrays([columns[j] for j in worded.tolist()]))
        found[worded] = (words[:, worded] <= is_censored.reshape(len(worded), -1).T).all(axis=0)
    return found & (found & ~np.isnan(values).all(axis=0)).any()


def _read_censored(
    columns: Sequence[pa.Array], values: np.ndarray, words: np.ndarray, decimal: str
) -> tuple[np.ndarray, list[str]]:
    """Write the censored cells into ``values``, and return their mask and their spellings.

    "<0.5" is half its limit, and ">100" its limit. One that states none is left as an infinity.
    """
    worded = np.flatnonzero(words.any(axis=0))
    censored = np.zeros_like(words)
    if not len(worded):
        return censored, []
    column, row = np.nonzero(words[:, worded].T)
    texts = pa.concat_arrays([columns[j] for j in worded.tolist()])
    texts = texts.filter(words[:, worded].T.ravel())
    column, texts = worded[column], pc.utf8_trim_whitespace(texts)
    lower = pc.utf8_lower(texts)
    bare = pc.replace_substring_regex(lower, "^[<>≤≥]=?", "")
    found = to_floats([bare], (), decimal)[0][:, 0]
    found[matches(lower, "^[<≤]") & (found > 0)] /= 2
    found[~matches(lower, f"^({_STATED_LIMIT})$") | (np.abs(found) > LARGEST)] = np.nan
    is_amount = ~np.asarray((values < 0).any(axis=0))[column]
    found[matches(lower, f"^({_NOT_DETECTED})$") & is_amount] = -np.inf
    found[matches(lower, f"^({_BELOW})$")] = -np.inf
    found[matches(lower, f"^({_ABOVE})$")] = np.inf
    values[row, column], censored[row, column] = found, ~np.isnan(found)
    return censored, texts.filter(~np.isnan(found)).unique().to_pylist()


def meet_conditions(
    columns: Sequence[pa.Array], conditions: Sequence[Condition], decimal: str | None
) -> np.ndarray:
    """A mask of the rows that meet the conditions, each of which tests one of the last columns.

    A row must have one of the values that are asked of a column, and none that is ruled out.
    Numbers are compared as numbers, and an empty value stands for any missing one.
    """
    kept, wanted = np.ones(len(columns[-1]), bool), dict[str, np.ndarray]()
    for column, condition in zip(columns[-len(conditions) :], conditions, strict=True):
        texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
        has_value = np.array(pc.equal(texts, condition.value).fill_null(False))
        if not condition.value:
            has_value |= np.equal(to_labels(column, ()), np.array(None))
        elif is_number(condition.value):
            number = to_floats([pa.array([condition.value])], (), None)[0][0, 0]
            has_value |= to_floats([column], (), decimal)[0][:, 0] == number
        if condition.is_equal:
            wanted[condition.column] = has_value | wanted.get(condition.column, False)
        else:
            kept &= ~has_value
    return np.logical_and.reduce([kept, *wanted.values()])


def blank_codes(values: np.ndarray, na: Sequence[str]) -> np.ndarray:
    """Turn the numbers that stand for missing values into NaN, in place."""
    for code in na:
        try:
            number = float(code.replace(",", "."))
        except ValueError:
            continue
        with np.errstate(over="ignore"):  # binary files may hold it in single precision
            for stored in {number, float(np.float32(number))}:
                values[values == stored] = np.nan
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

    Columns beyond the ``names`` are handed on verbatim. With ``options.where``, the last of them
    are those that it tests, and no cell is rejected in a row that it will leave out.
    """
    columns, verbatim = columns[: len(names)], columns[len(names) :]
    if not columns:
        return Rows(np.empty((len(numbers), 0)), numbers, where, verbatim, decimal)
    values, words = to_floats(columns, options.na, decimal)
    censored, spellings = _read_censored(columns, values, words, decimal)

    def fault(row: int, column: int) -> str:
        cell = str(columns[column][row].as_py()).strip()
        advice = f"If it stands for a missing value, say so ({na_flag(cell)})."
        if np.isfinite(values[row, column]):
            return f"{cell!r} is too large to square. {advice}"
        if not words[row, column]:
            return f"{cell!r} is an infinite value. {advice}"
        if numbers_and_words([cell], ())[0][0]:
            return (
                f"{cell!r} is not a number with the decimal mark {decimal!r}. Correct it, or give "
                "the right mark (--decimal)."
            )
        return text_fault(cell, names[column])

    bad = (words | (values > LARGEST) | (values < -LARGEST)) & ~censored
    if options.where and verbatim and bad.any():
        bad &= meet_conditions(verbatim, options.where, decimal)[:, np.newaxis]
    rows = Rows(values, numbers, where, verbatim, decimal, spellings)
    return rows.without_bad_rows(bad, names, fault, options)


def text_fault(cell: str, column: Name) -> str:
    """The error message for a word in a column of numbers."""
    return (
        f"{cell[:_LONGEST_QUOTE]!r} is text, not a number. Correct it, declare it missing "
        f"({na_flag(cell)}), or leave the column out ({drop_flag([column])})."
    )


def na_flag(cell: str) -> str:
    """The flag that declares this cell missing, or the bare flag if the cell is a long text."""
    return quoted_flag("--na", cell) if len(cell) <= _LONGEST_QUOTE else "--na"


def looks_like_date(cell: str) -> bool:
    """Whether a cell starts like a date or a time of day."""
    return _DATE.match(cell.strip()) is not None


def to_labels(column: pa.Array, na: Sequence[str]) -> np.ndarray:
    """Cells as trimmed text, and None where one is missing. "None" and "nil" are labels here."""
    texts = pc.utf8_trim_whitespace(column.cast(pa.string()))
    lower = pc.utf8_lower(texts)
    is_usual = pc.is_in(lower, pa.array(set(MISSING) - set(NONE_WORDS)))
    is_usual = pc.and_not(is_usual, pc.is_in(texts, pa.array(_NAMES_LIKE_MISSING)))
    declared = pa.array([code.strip().lower() for code in na], pa.string())
    gaps = pc.or_(is_usual, pc.is_in(lower, declared))
    return pc.if_else(gaps, None, texts).to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """A mask of the cells in which a regular expression finds a match. Nulls have none."""
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))
