"""Rows that are no observations, as the cells that lead them show: totals, means, remarks."""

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
#: These may be names, so they count only next to one of the above.
_DOUBTFUL = (
    r"min(imum)?|max(imum)?|count|n|s\.?d|sem?|var(iance)?|range|mode|cv|q[13]|\d+%|all|overall"
)
_END = r"\.?( ?\(.*\))? ?:?"
_SUMMARY = rf"\b({_TOTAL}|{_STATISTIC})\b|^#|:$"
_DOUBTFUL_KEY = re.compile(f"({_DOUBTFUL}){_END}", re.IGNORECASE)
#: A word is an ordinary label if it leads this share of the rows. Subtotals can be frequent.
_TOTAL_SHARE, _STATISTIC_SHARE = 0.4, 0.1
_ANYTHING = "."
_MOST_KEYS, _LONGEST_RUN = 3, 10


@dataclass(frozen=True)
class Key:
    """A column that says which row it is, and what tells its odd cells."""

    position: int
    #: Cells that match are odd, unless they also match ``usual``.
    odd: str
    usual: str | None = None
    #: An odd word that goes on for many rows is a label after all, as SUM is a ticker.
    is_label: bool = False

    def has_odd_cell(self, column: pa.Array) -> bool:
        """Quick for a column of bare dates and numbers, or of few labels."""
        text = column.buffers()[2]
        is_bare = text is None or not text.to_pybytes().translate(None, b"0123456789 :/.,+-TZ")
        if is_bare and self.odd != _ANYTHING:
            return False
        return bool(self.odd_cells(column.unique()).any())

    def odd_cells(self, column: pa.Array) -> np.ndarray:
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
    """The first few columns that are no variables. The very first stands in if it is one."""
    keys = [Key(0, f"^({_TOTAL}|{_STATISTIC}){_END}$|^#")] if 0 in variables else []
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
                keys.append(Key(j, rf"^\PN*\pL\PN*$|{_SUMMARY}"))
            is_first = False
    return keys


def is_doubtful(key: str) -> bool:
    return _DOUBTFUL_KEY.fullmatch(key.strip()) is not None


def _time_keys(j: int, column: list[str], *, leads: bool, is_main: bool) -> list[Key]:
    """Dates that are not the key may well have words among them, such as "pending"."""
    share = sum(map(cells.looks_like_date, column)) / len(column)
    if share > 0.6:
        is_key = leads and (is_main or share > 0.95)
        return [Key(j, _SUMMARY), *[Key(j, r"\pL", f"^({cells.DATE})")] * is_key]
    digits = Counter(map(len, column)).most_common(1)[0][0]
    usual = [float(cell) for cell in column if len(cell) == digits and cell.isdecimal()]
    if is_main and len(set(usual)) > 3 and times.compact_form(np.array(usual)):
        return [Key(j, _ANYTHING, f"^[0-9]{{{digits}}}$")]
    return []


def _label_keys(j: int, column: list[str], *, is_main: bool) -> list[Key]:
    shares = {f"^({_TOTAL}){_END}$": _TOTAL_SHARE}
    if is_main:
        shares[f"^({_STATISTIC}){_END}$"] = _STATISTIC_SHARE
        shares[f"^.+ (total|ergebnis){_END}$"] = _TOTAL_SHARE
    if not j:
        shares["^#"] = _TOTAL_SHARE
    texts = pa.array(column)
    rare = [
        pattern
        for pattern, share in shares.items()
        if cells.matches(texts, f"(?i){pattern}").sum() <= max(share * len(column), 3)
    ]
    return [Key(j, "|".join(rare), is_label=True)] if rare else []
