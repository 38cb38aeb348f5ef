"""Tell the variables from the columns that say which row it is: dates, labels, row numbers."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from latentgraph.io import times
from latentgraph.io.records import Name, Options, Table
from latentgraph.io.text import cells

TIME, LABELS, ROW_NUMBERS, EMPTY = "dates or times", "labels", "row numbers", "empty"

#: What pandas and R call an index that had no name.
_UNNAMED = re.compile(r"unnamed: ?0(\.\d+)?|__index_level_\d+__|\.\.\.1")
_IDENTIFIER = re.compile(r"(.*[ _.-])?id|(subject|participant|respondent|patient|sample)(id)?")
_COUNTER = re.compile(r"#|index|idx|row(names?|[ _]?(id|no|num|number))?|no\.?|nr\.?|obs|seq")
_DATE = re.compile(r"(.*[ _.-])?(date|datetime|timestamp|datum)([ _.-].*)?")
_CLOCK = re.compile(
    r"(t|ts|time|zeit|epoch|unix|unixtime|elapsed|year|month|week|day|hour|seconds?|step|frame)"
    r"([ _.-]*[(\[]?(s|ms|us|ns|sec|min|h|utc|unix|stamp|epoch|time)[)\]]?)?"
)
#: A variable seldom counts up by one for this many rows.
_LONG_COUNT = 8
_DATES_JUDGED = 300


@dataclass(frozen=True)
class Role:
    """Why a column is no variable."""

    kind: str
    #: 1 for times that run forward, -1 for backward, and 0 otherwise.
    direction: int = 0
    #: How a time is written; see ``times.Part``.
    form: str = ""


def find_roles(table: Table, options: Options) -> dict[int, Role]:
    """The columns that are not variables, by position."""
    values, words = cells.to_floats(table.sample, options.na, options.decimal)
    n_numbers, n_words = (~np.isnan(values)).sum(axis=0), words.sum(axis=0)
    titles = [_title(name) for name in table.names]
    roles, filled = {}, n_numbers + n_words
    for j, title in enumerate(titles):
        if n_words[j] > n_numbers[j]:
            roles[j] = _text_role(table.sample[j].filter(words[:, j]))
        elif not n_numbers[j]:
            is_trailing = table.names[j] == j and not filled[j:].any()
            if table.names[j] == "" or (is_trailing and _is_blank(table.sample[j])):
                roles[j] = Role(EMPTY)
        elif role := _number_role(
            title, values[np.isfinite(values[:, j]), j], not filled[:j].any()
        ):
            roles[j] = role
    parts = [titles.index(part) for part in times.CALENDAR if part in titles]
    calendar = values[:, parts]
    if len(parts) > 1 and np.isfinite(calendar).all() and (calendar % 1 == 0).all():
        direction = times.direction(calendar @ 100.0 ** -np.arange(len(parts)))
        roles |= {j: Role(TIME, direction, titles[j]) for j in parts}
    return roles


def _title(name: Name) -> str:
    """A name in lower case, with ``sampleID`` as ``sample_id``."""
    return re.sub(r"(?<=[a-z])(?=I[Dd]$)", "_", str(name)).lower()


def _is_blank(column: pa.Array) -> bool:
    """Whether there is nothing at all, not even a mark for a missing value."""
    return all(isinstance(cell, str) and not cell.strip() for cell in column.to_pylist())


def _text_role(column: pa.Array) -> Role:
    texts = column[:_DATES_JUDGED].to_pylist()
    dates = [text for text in texts if cells.looks_like_date(text)]
    if len(dates) <= len(texts) / 2:
        return Role(LABELS)
    form = times.text_form(dates)
    instants = times.instants([times.Part("", form)], [pa.array(dates)], None)
    return Role(TIME, times.direction(times.as_numbers(instants)), form)


def _number_role(title: str, values: np.ndarray, is_first: bool) -> Role | None:
    if not len(values):
        return None
    compact = times.compact_form(values)
    is_named = _DATE.fullmatch(title) or (_CLOCK.fullmatch(title) and _runs_on(values))
    if is_named or (compact and len(np.unique(values)) > 3):
        return Role(TIME, times.direction(values), compact or times.epoch_form(values) or "clock")
    if _UNNAMED.fullmatch(title) or (not title and is_first):
        return Role(ROW_NUMBERS)
    if (values[:_LONG_COUNT] % 1).any() or (values % 1).any():
        return None
    steps = np.diff(values)
    if len(steps) >= _LONG_COUNT and (steps == 1).all():
        return Role(ROW_NUMBERS)
    if _COUNTER.fullmatch(title) and (steps > 0).all():
        return Role(ROW_NUMBERS)
    return Role(LABELS) if _IDENTIFIER.fullmatch(title) else None


def _runs_on(values: np.ndarray) -> bool:
    """Whether a column is a clock, and not a measured time, or T for a slow temperature."""
    steps = np.diff(values)
    return len(steps) > 2 and bool((steps >= 0).all() or (steps < 0).all()) and steps.any().item()


def find_clock(table: Table, found: dict[int, Role]) -> list[times.Part]:
    """The columns that together give each row's time, the coarsest first."""
    parts: dict[str, times.Part] = {}
    for j, role in found.items():
        if role.kind == TIME:
            parts.setdefault(role.form, times.Part(table.names[j], role.form))
    dates = [(p, table.sample[table.names.index(p.name)]) for p in parts.values() if p.is_date]
    within_day = [parts[form] for form in ("time of day",) if form in parts] or [
        parts[unit] for unit in times.CALENDAR[3:] if unit in parts
    ]
    if dates:
        date, column = dates[0]
        first = times.instants([date], [column], None).dropna()
        return [date, *within_day] if (first == first.normalize()).all() else [date]
    if "year" in parts and "month" in parts:
        return [parts[unit] for unit in times.CALENDAR[:3] if unit in parts] + within_day
    return [parts["clock"]] if "clock" in parts else within_day or list(parts.values())[:1]
