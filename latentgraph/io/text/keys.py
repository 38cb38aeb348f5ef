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
_DOUBTFUL_KEY = re.compile(f"({_DOUBTFUL}){_END}", re.IGNORECASE)
#: A word is an ordinary label if it leads this share of the rows. Subtotals can be frequent.
_LABEL_SHARES = {_TOTAL: 0.4, _STATISTIC: 0.1}
_MOST_KEYS = 3


@dataclass(frozen=True)
class Key:
    """A leading column, and what tells its odd cells."""

    position: int
    #: Cells that match are odd, unless they also match ``usual``.
    odd: str
    usual: str | None = None

    def odd_cells(self, column: pa.Array) -> np.ndarray:
        column = pc.utf8_trim_whitespace(column)
        found = cells.matches(column, f"(?i){self.odd}")
        if self.usual and found.any():
            found = found & ~cells.matches(column, f"(?i){self.usual}")
        if found.any():
            found = found & ~np.asarray(pc.is_in(pc.utf8_lower(column), pa.array(cells.MISSING)))
        return found


def find_keys(rows: list[list[str]], numeric: np.ndarray, variables: set[int]) -> list[Key]:
    """The columns before the first variable, or that one itself if it comes first."""
    keys: list[Key] = []
    for j in range(min(len(numeric), _MOST_KEYS)):
        column = [row[j].strip() for row in rows if row[j].strip()]
        if j in variables:
            return keys or [Key(j, f"^({_TOTAL}|{_STATISTIC}){_END}$|^#")]
        if column:
            keys += _keys(j, column, bool(numeric[j]), is_first=not keys)
    return keys


def is_doubtful(key: str) -> bool:
    return _DOUBTFUL_KEY.fullmatch(key.strip()) is not None


def _keys(j: int, column: list[str], is_numeric: bool, *, is_first: bool) -> list[Key]:
    summary = rf"\b({_TOTAL}|{_STATISTIC})\b"
    if is_first and sum(map(cells.looks_like_date, column)) > 0.6 * len(column):
        return [Key(j, r"\pL", f"^({cells.DATE})"), Key(j, f"{summary}|^#")]
    if is_first and is_numeric:
        digits = Counter(map(len, column)).most_common(1)[0][0]
        usual = [float(cell) for cell in column if len(cell) == digits and cell.isdecimal()]
        if len(set(usual)) > 3 and times.compact_form(np.array(usual)):
            return [Key(j, ".", f"^[0-9]{{{digits}}}$")]
        return [Key(j, rf"^\PN*\pL\PN*$|{summary}|^#")]
    words = [_TOTAL, _STATISTIC] if is_first else [_TOTAL]
    patterns = {f"^({word}){_END}$": _LABEL_SHARES[word] for word in words}
    patterns |= {"^#": 0.4, f"^.+ (total|ergebnis){_END}$": 0.4} if is_first else {}
    texts = pa.array(column)
    rare = [
        pattern
        for pattern, share in patterns.items()
        if cells.matches(texts, f"(?i){pattern}").sum() <= max(share * len(column), 3)
    ]
    return [Key(j, "|".join(rare))] if rare else []
