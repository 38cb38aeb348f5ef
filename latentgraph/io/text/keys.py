"""Recognise rows that are no observations, such as totals and means, by their key columns."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph.io import times
from latentgraph.io.text import cells

_TOTAL = "(grand |sub-? ?)?total(s|e|es)?|totaal|sum|summe|(ins)?gesamt|итого|всего|合计|总计|合計"
_STATISTIC = (
    r"averages?|avg|means?|median|std|st\.? ?dev|std\.? dev(iation)?|standard (deviation|error)"
    "|mittelwert|durchschnitt|moyenne|promedio|среднее|平均"
)
#: These may also be ordinary labels, so they mark a summary only next to a total or a statistic.
_AMBIGUOUS = (
    r"min(imum)?|max(imum)?|count|n|s\.?d|sem?|var(iance)?|range|mode|cv|q[13]|\d+%|all|overall"
)
#: What may follow such a word, as in "Total (kg):".
_SUFFIX = r"\.?( ?\(.*\))? ?:?"
_SUMMARY = rf"\b({_TOTAL}|{_STATISTIC})\b|^#|:$"
_AMBIGUOUS_LABEL = re.compile(f"({_AMBIGUOUS}){_SUFFIX}", re.IGNORECASE)
#: A word is an ordinary label if it leads this share of the rows. Subtotals can be frequent.
_TOTAL_SHARE, _STATISTIC_SHARE = 0.4, 0.1
_ANYTHING = "."
#: Only the first few columns that are not variables are searched.
_MOST_KEYS = 3
#: A word that leads more consecutive rows than this is a label, as SUM is a ticker.
_LONGEST_RUN = 10
#: A column holds dates if this share of its cells look like one, and nothing else from this share.
_MOSTLY_DATES, _ONLY_DATES = 0.6, 0.95


@dataclass(frozen=True)
class Key:
    """A column that says which row it is, with the pattern of its cells in summary rows."""

    position: int
    #: A cell that matches ``odd`` marks a summary row, unless it also matches ``usual``.
    odd: str
    usual: str | None = None
    #: Whether the column holds labels, in which a long run of one word is no summary.
    is_label: bool = False

    def has_summary_cell(self, column: pa.Array) -> bool:
        """Whether any cell marks a summary row. This is quick for bare dates or few labels."""
        text = column.buffers()[2]
        is_bare = text is None or not text.to_pybytes().translate(None, b"0123456789 :/.,+-TZ")
        if is_bare and self.odd != _ANYTHING:
            return False
        return bool(self.summary_cells(column.unique()).any())

    def summary_cells(self, column: pa.Array) -> np.ndarray:
        """A mask of the cells that mark a summary row."""
        column = pc.utf8_trim_whitespace(column)
        found = cells.matches(column, f"(?i){self.odd}")
        if self.usual and found.any():
            found = found & ~cells.matches(column, f"(?i){self.usual}")
        if found.any():
            found = found & ~np.asarray(pc.is_in(pc.utf8_lower(column), pa.array(cells.MISSING)))
        if self.is_label and found.any():
            lengths = np.diff(pc.run_end_encode(column).run_ends, prepend=0)
            found = found & np.repeat(lengths <= _LONGEST_RUN, lengths)
        return found


def find_keys(rows: list[list[str]], numeric: np.ndarray, variables: set[int]) -> list[Key]:
    """The keys of a table, judged from its first ``rows``.

    The main key is the first column that is not a variable, if it stands before the variables or is
    the only such column. A variable in the very first column is a key too, since "Total" may stand
    there in place of a number.
    """
    keys = [Key(0, f"^({_TOTAL}|{_STATISTIC}){_SUFFIX}$|^#")] if 0 in variables else []
    others = [j for j in range(len(numeric)) if j not in variables][:_MOST_KEYS]
    first_variable, is_first = min(variables, default=len(numeric)), True
    for j in others:
        if column := [row[j].strip() for row in rows if row[j].strip()]:
            leads = j < first_variable
            is_main = is_first and (leads or len(others) == 1)
            if found := _time_keys(j, column, leads=leads, is_main=is_main):
                keys += found
            elif not numeric[j]:
                keys += _label_keys(j, column, is_main=is_main)
            elif is_main and leads:
                # Among row numbers, any word without a digit is odd.
                keys.append(Key(j, rf"^\PN*\pL\PN*$|{_SUMMARY}"))
            is_first = False
    return keys


def is_ambiguous(key: str) -> bool:
    """Whether a cell, such as "min" or "count", could name a summary as well as an observation."""
    return _AMBIGUOUS_LABEL.fullmatch(key.strip()) is not None


def _time_keys(j: int, column: list[str], *, leads: bool, is_main: bool) -> list[Key]:
    """The keys for a column of dates, or none if it holds something else.

    Any word among the dates that lead the rows marks a summary. Other dates may well have words
    such as "pending" among them. Among compact dates, such as 202401, a number of another length
    marks a summary too.
    """
    share = sum(map(cells.looks_like_date, column)) / len(column)
    if share > _MOSTLY_DATES:
        is_key = leads and (is_main or share > _ONLY_DATES)
        return [Key(j, _SUMMARY), *[Key(j, r"\pL", f"^({cells.DATE})")] * is_key]
    digits = Counter(map(len, column)).most_common(1)[0][0]
    usual = [float(cell) for cell in column if len(cell) == digits and cell.isdecimal()]
    if is_main and len(set(usual)) > 3 and times.compact_form(np.array(usual)):
        return [Key(j, _ANYTHING, f"^[0-9]{{{digits}}}$")]
    return []


def _label_keys(j: int, column: list[str], *, is_main: bool) -> list[Key]:
    """The key for a column of labels, if any word for a summary is too rare to be a label."""
    shares = {f"^({_TOTAL}){_SUFFIX}$": _TOTAL_SHARE}
    if is_main:
        shares[f"^({_STATISTIC}){_SUFFIX}$"] = _STATISTIC_SHARE
        shares[f"^.+ (total|ergebnis){_SUFFIX}$"] = _TOTAL_SHARE
    if not j:
        shares["^#"] = _TOTAL_SHARE
    texts = pa.array(column)
    rare = [
        pattern
        for pattern, share in shares.items()
        if cells.matches(texts, f"(?i){pattern}").sum() <= max(share * len(column), 3)
    ]
    return [Key(j, "|".join(rare), is_label=True)] if rare else []
