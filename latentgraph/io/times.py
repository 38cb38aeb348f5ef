"""When each row was observed, from however many columns say so."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from latentgraph.io.records import Name
from latentgraph.io.text import cells

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIME_OF_DAY = r"^(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?$"
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
#: Dates as whole numbers, by their count of digits.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
#: Counts of these units since 1970 are recognised from 1989 to 2065.
_EPOCHS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_INSTANT = "datetime64[us]"


@dataclass(frozen=True)
class Part:
    """A column's share in the time."""

    name: Name
    #: "date", "day first", "time of day", "clock", or one of CALENDAR, _COMPACT or _EPOCHS.
    form: str

    @property
    def is_date(self) -> bool:
        return self.form not in ("time of day", "clock", *CALENDAR)


def text_form(texts: Sequence[str]) -> str:
    """How dates are written. Of two readings, the one that is whole, in order and even wins."""
    if 2 * sum(bool(re.match(_TIME_OF_DAY, text.strip().lower())) for text in texts) > len(texts):
        return "time of day"
    if not re.search(r"^\s*\d\d?[-/.]\d\d?[-/.]", texts[0]):
        return "date"
    leading = np.array([re.findall(r"\d+", f"{text} 0 0")[:2] for text in texts], float).max(axis=0)
    if leading.max() > 12:
        return "day first" if leading[0] > 12 else "date"

    def merit(form: str) -> tuple[int, float]:
        times = as_numbers(_dates(pa.array(texts), form))
        return abs(direction(times)), -np.abs(np.diff(times)).max(initial=0)

    return max(("day first", "date") if "." in texts[0][:3] else ("date", "day first"), key=merit)


def compact_form(values: np.ndarray) -> str | None:
    """The format of numbers such as 192607 or 20240131, if every one is such a date."""
    digits = len(f"{values[0]:.0f}")
    if digits not in _COMPACT or (values % 1).any():
        return None
    years = values // 10 ** (digits - 4)
    if years.min() < 1800 or years.max() > 2100:
        return None
    return None if _compact(values, _COMPACT[digits]).hasnans else _COMPACT[digits]


def epoch_form(values: np.ndarray) -> str | None:
    low, high = values.min(), values.max()
    return next((unit for unit, n in _EPOCHS.items() if 6e8 * n < low and high < 3e9 * n), None)


def instants(parts: Sequence[Part], columns: Sequence[pa.Array], decimal: str | None) -> pd.Index:
    """Dates, or numbers for a bare clock; NaT or NaN where a cell cannot be read."""
    read = {p.form: _read(p.form, c, decimal) for p, c in zip(parts, columns, strict=True)}
    times: pd.Index = next((read[part.form] for part in parts if part.is_date), None)
    if times is None and "year" in read:
        months = read["year"] * 100 + read.get("month", 1)
        times = _compact(months * 100 + read.get("day", 1), _COMPACT[8])
    seconds = [read[unit] * size for unit, size in _SECONDS.items() if unit in read]
    seconds += [read["time of day"]] if "time of day" in read else []
    if times is None:
        times = pd.Index(sum(seconds) if seconds else read[parts[0].form], dtype=float)
    elif seconds:
        times = (times + pd.to_timedelta(sum(seconds), unit="s")).astype(_INSTANT)
    return times.rename(parts[0].name)


def as_numbers(times: pd.Index) -> np.ndarray:
    """The times that are known, on one scale."""
    known = times.dropna().to_numpy()
    return known.astype(np.int64) if known.dtype.kind == "M" else known


def direction(times: np.ndarray) -> int:
    """Whether times run one way, but for a rare step back such as the end of summer time."""
    steps = np.diff(times)
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    if forward + backward == 0 or min(forward, backward) > 0.02 * (forward + backward):
        return 0
    return 1 if forward > backward else -1


def _read(form: str, column: pa.Array, decimal: str | None) -> pd.Index | np.ndarray:
    if form in ("date", "day first"):
        return _dates(pc.utf8_trim_whitespace(column.cast(pa.string())), form)
    if form == "time of day":
        fields = column.cast(pa.string()).to_pandas().str.strip().str.lower()
        hour, minute, second, half = fields.str.extract(_TIME_OF_DAY).T.to_numpy(object)
        second = pd.Series(second).fillna("0").str.replace(",", ".").to_numpy(float)
        hour = hour.astype(float)
        hour = np.where(pd.isna(half), hour, hour % 12 + 12 * (half == "p"))
        return 3600 * hour + 60 * minute.astype(float) + second
    values = cells.to_floats([column], (), decimal)[0][:, 0]
    if form in _EPOCHS:
        seconds = values / _EPOCHS[form]
        return pd.Index(
            np.where(abs(seconds) < 9e9, (seconds * 1e6).round(), np.nan).astype(_INSTANT)
        )
    return _compact(values, form) if form in _COMPACT.values() else values


def _compact(values: np.ndarray, form: str) -> pd.Index:
    texts = pa.array(np.where(abs(values) < 1e15, values, 0).astype(np.int64)).cast(pa.string())
    return _parsed(texts.to_pandas(), form)


def _dates(texts: pa.Array, form: str) -> pd.Index:
    """Local times, without their zone: a daily cycle follows the clock on the wall."""
    zone = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
    texts = pc.replace_substring_regex(texts, zone, r"\1")
    texts = pc.replace_substring_regex(texts, r"^(\d{4})[Mm:](\d\d)$", r"\1-\2")
    codes, distinct = pd.factorize(texts.to_pandas(), use_na_sentinel=False)
    first = next((text for text in distinct if isinstance(text, str) and text[:1].isalnum()), "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on formats and zones that it guesses
        day_first = form == "day first"
        guess = guess_datetime_format(first, dayfirst=day_first)
        times = _parsed(distinct, guess or "ISO8601").to_numpy(copy=True)
        if (left := np.isnat(times)).any():
            times[left] = _parsed(distinct[left], "mixed", day_first)
    return pd.DatetimeIndex(times[codes])


def _parsed(texts: Sequence[str], form: str, day_first: bool = False) -> pd.Index:
    times = pd.to_datetime(
        pd.Index(texts), format=form, dayfirst=day_first, utc=True, errors="coerce"
    )
    return times.tz_localize(None).astype(_INSTANT)
