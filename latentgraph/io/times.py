"""Parse the time of each row, from one column or from several, such as a date and an hour.

Times keep the local clock time that the file gives, and lose their zone: a daily cycle follows the
clock on the wall, also across a change to summer time.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph.io.records import Name
from latentgraph.io.text import cells

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}
#: The formats of dates that are written as whole numbers, by their count of digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
#: The units of Unix time, and how many of each make a second.
_UNIX_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
#: Numbers are taken for Unix times between these counts of seconds, which span 1989 to 2065.
_EARLIEST_UNIX, _LATEST_UNIX = 6e8, 3e9
#: Times still count as ordered if this share of the steps go the other way, as when clocks go back.
_STRAY_STEPS = 0.02

# The patterns below are for text in lower case.
_TIME_OF_DAY = (
    r"^(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?$"
)
_AM_PM = r"(?: ?[ap]\.?m\b\.?)?"
_TIME_IN_DATE = rf"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?{_AM_PM}"
#: Removes a zone after a time: "z", "+01:00", "est", "gmt+0100 (cet)" or "europe/paris". The Unix
#: command ``date`` puts the year after the zone.
_REMOVE_ZONE = (
    rf"((?:\d:\d\d(?::\d\d)?|\dt\d{{2,6}})(?:[.,]\d+)?{_AM_PM})"
    r" ?(?:[a-z][a-z_/]*)? ?(?:[+-]\d\d?(?::?\d\d)?)? ?(?:[a-z]+|[(\[].*)?( \d{4})?$",
    r"\1\2",
)
#: Rewrites, in order, that bring unusual separators and quarters into forms that pandas reads.
_STANDARD_SEPARATORS = (
    (r"^(\d{4})[m:](\d\d)$", r"\1-\2"),
    (r"^(\d{4}):(\d\d):", r"\1-\2-"),
    (r"^(\d{1,4})[-/._ 年]+(\d\d?)[-/._ 月]+(\d{1,4})[.日]?(?:[ _t,]+|$)", r"\1-\2-\3 "),
    (r"^(\d+-\d+-\d+ \d\d?)[-._ ](\d\d)[-._ ](\d\d)$", r"\1:\2:\3"),
    (r"^(\d+-\d+-\d+ \d\d?)[-._ h](\d\d)$", r"\1:\2"),
    (r"^(\d\d/[a-z]{3}/\d{4}):", r"\1 "),
    *((rf"^(\d{{4}})[- ]?q{k + 1}$", rf"\1-{3 * k + 1:02}") for k in range(4)),
)


@dataclass(frozen=True)
class Part:
    """A column that gives the time of a row, or a part of it."""

    name: Name
    #: How the column is written: "date", "day first", "time of day", "clock" (a bare number), a
    #: unit in CALENDAR, a format in _COMPACT, or a unit of Unix time.
    form: str

    @property
    def is_date(self) -> bool:
        """Whether the column gives a whole date by itself."""
        return self.form not in ("time of day", "clock", *CALENDAR)


def text_form(texts: Sequence[str]) -> str:
    """How these dates or times are written: "time of day", "day first" or "date".

    If both day-first and month-first are possible, the reading that puts the dates in order wins,
    and then the one whose longest step is shorter.
    """
    column = _without_zone(pa.array(texts))
    if cells.matches(column, _TIME_OF_DAY).mean() > 0.5:
        return "time of day"
    texts = [re.sub(f"^{_TIME_IN_DATE},?", "", text) for text in column.to_pylist()]
    if not (start := re.match(r"\s*\d\d?([-/._ ]) ?\d\d?[-/._ ]", texts[0])):
        return "date"
    first, second = np.array([re.findall(r"\d+", f"{t} 0 0")[:2] for t in texts], float).max(axis=0)
    if max(first, second) > 12:
        return "day first" if first > 12 else "date"

    def regularity(form: str) -> tuple[int, float]:
        times = as_numbers(_parse_dates(column, day_first=form == "day first"))
        return abs(direction(times)), -np.abs(np.diff(times)).max(initial=0)

    # In a tie the first wins. Those who put the month first write slashes or hyphens.
    return max(("date", "day first") if start[1] in "/-" else ("day first", "date"), key=regularity)


def compact_form(values: np.ndarray) -> str | None:
    """The format of numbers such as 192607 or 20240131, if each is a date from 1800 to 2100."""
    digits = len(f"{values[0]:.0f}")
    if digits not in _COMPACT or (values % 1).any():
        return None
    years = values // 10 ** (digits - 4)
    if years.min() < 1800 or years.max() > 2100:
        return None
    return None if _parse_compact(values, _COMPACT[digits]).hasnans else _COMPACT[digits]


def unix_unit(values: np.ndarray) -> str | None:
    """The unit in which all these numbers are plausible Unix times, if there is one."""
    for unit, per_second in _UNIX_UNITS.items():
        if values.min() > _EARLIEST_UNIX * per_second and values.max() < _LATEST_UNIX * per_second:
            return unit
    return None


def instants(parts: Sequence[Part], columns: Sequence[pa.Array], decimal: str | None) -> pd.Index:
    """Combine the columns of ``parts`` into each row's time.

    The result holds dates if the parts give one, and otherwise numbers. It has NaT or NaN where a
    cell cannot be read.
    """
    read = {p.form: _parse(p.form, c, decimal) for p, c in zip(parts, columns, strict=True)}
    times: pd.Index = next((read[part.form] for part in parts if part.is_date), None)
    if times is None and "year" in read:
        months = read["year"] * 100 + read.get("month", 1)
        times = _parse_compact(months * 100 + read.get("day", 1), _COMPACT[8])
    units = _SECONDS_IN | {"time of day": 1}
    seconds = [read[unit] * size for unit, size in units.items() if unit in read]
    if times is None:
        times = pd.Index(sum(seconds) if seconds else read[parts[0].form], dtype=float)
    elif seconds:
        times = times + _durations(np.sum(seconds, axis=0))
    return times.rename(parts[0].name)


def as_numbers(times: pd.Index) -> np.ndarray:
    """The times that are not missing, as numbers."""
    known = times.dropna().to_numpy()
    return known.astype(np.int64) if known.dtype.kind == "M" else known


def direction(times: np.ndarray) -> int:
    """1 if the times run forward, -1 if they run backward, and 0 if they are in no order."""
    steps = np.diff(times)
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    if forward + backward == 0 or min(forward, backward) > _STRAY_STEPS * (forward + backward):
        return 0
    return 1 if forward > backward else -1


def _parse(form: str, column: pa.Array, decimal: str | None) -> pd.Index | np.ndarray:
    """A column as dates if its form gives a date, and otherwise as numbers."""
    if form in ("date", "day first"):
        return _parse_dates(_without_zone(column), day_first=form == "day first")
    if form == "time of day":
        return _seconds_since_midnight(_without_zone(column))
    values = cells.to_floats([column], (), decimal)[0][:, 0]
    if form in _UNIX_UNITS:
        return pd.Index(np.datetime64(0, "us") + _durations(values / _UNIX_UNITS[form]))
    return _parse_compact(values, form) if form in _COMPACT.values() else values


def _without_zone(column: pa.Array) -> pa.Array:
    """The cells as trimmed text in lower case, without a time zone."""
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string())))
    has_zone = cells.matches(texts, r"\d:\d\d.*[a-z+-]|\dt\d+[z+-]").any()
    return pc.replace_substring_regex(texts, *_REMOVE_ZONE) if has_zone else texts


def _parse_dates(texts: pa.Array, *, day_first: bool) -> pd.Index:
    """Parse the output of ``_without_zone``: first as ISO 8601, and what is left in any form.

    pandas warns when it guesses a format or meets an unknown zone, and a library cannot silence a
    warning safely on threads. So it is never asked to guess one format for all cells, and it sees
    no zone. Its general parser is slow, so that gets each distinct day once, without the time.
    """
    times = _to_datetime(pc.replace_substring(texts, "t", "T").to_pandas(), "ISO8601")
    if (is_left := np.isnat(times)).any():
        rest = texts.filter(is_left).fill_null("")
        for pattern, replacement in _STANDARD_SEPARATORS:
            rest = pc.replace_substring_regex(rest, pattern, replacement)
        days = pc.utf8_trim(pc.replace_substring_regex(rest, _TIME_IN_DATE, ""), " ,")
        codes, distinct = pd.factorize(days.to_pandas())
        time_of_day = pc.extract_regex(rest, f"(?P<time>{_TIME_IN_DATE})").flatten()[0]
        seconds = _seconds_since_midnight(time_of_day.fill_null("0:00"))
        times[is_left] = _to_datetime(distinct, "mixed", day_first)[codes] + _durations(seconds)
    return pd.DatetimeIndex(times)


def _seconds_since_midnight(texts: pa.Array) -> np.ndarray:
    """Parse times of day such as "8:30", "08.30.15" or "8:30 pm". Other cells give NaN."""
    fields = pc.extract_regex(texts, _TIME_OF_DAY).flatten()
    digits = (pc.replace_substring(pc.utf8_lpad(field, 1, "0"), ",", ".") for field in fields[:3])
    hour, minute, second = (field.cast(pa.float64()).to_numpy(False) for field in digits)
    is_am, is_pm = (cells.matches(fields[3], half) for half in "ap")
    return 3600 * np.where(is_am | is_pm, hour % 12 + 12 * is_pm, hour) + 60 * minute + second


def _durations(seconds: np.ndarray) -> np.ndarray:
    """Seconds as NumPy durations, with NaT beyond the 290 years that pandas can always hold."""
    return np.where(abs(seconds) < 9e9, np.round(seconds * 1e6), np.nan).astype("timedelta64[us]")


def _parse_compact(values: np.ndarray, form: str) -> pd.Index:
    """Parse dates that are written as whole numbers."""
    texts = pa.array(np.where(abs(values) < 1e15, values, 0).astype(np.int64)).cast(pa.string())
    return pd.DatetimeIndex(_to_datetime(texts.to_pandas(), form))


def _to_datetime(texts: Iterable[str], form: str, day_first: bool = False) -> np.ndarray:
    """Parse texts in a format of ``pandas.to_datetime``, with NaT for those that do not fit."""
    times = pd.to_datetime(
        pd.Index(texts), format=form, dayfirst=day_first, utc=True, errors="coerce"
    )
    return times.tz_localize(None).astype("datetime64[us]").to_numpy(copy=True)
