"""Tell the variables from the columns that say which row it is: dates, labels, row numbers."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from latentgraph.io import cells
from latentgraph.io.records import Name, Options, Table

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
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
#: A variable seldom counts up by one for this many rows.
_LONG_COUNT = 8
_DATES_JUDGED = 300


@dataclass(frozen=True)
class Role:
    """Why a column is no variable."""

    kind: str
    #: 1 for times that run forward, -1 for backward, and 0 otherwise.
    direction: int = 0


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
    parts = [titles.index(part) for part in _CALENDAR if part in titles]
    calendar = values[:, parts]
    if len(parts) > 1 and np.isfinite(calendar).all() and (calendar % 1 == 0).all():
        direction = _direction(calendar @ 100.0 ** -np.arange(len(parts)))
        roles |= dict.fromkeys(parts, Role(TIME, direction))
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
    return Role(TIME, max(map(_direction, cells.date_readings(dates)), key=abs))


def _number_role(title: str, values: np.ndarray, is_first: bool) -> Role | None:
    if _DATE.fullmatch(title) or (_CLOCK.fullmatch(title) and _runs_on(values)):
        return Role(TIME, _direction(values))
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


def _direction(times: np.ndarray) -> int:
    """Whether times run one way, but for a rare step back such as the end of summer time."""
    steps = np.diff(times)
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    if forward + backward == 0 or min(forward, backward) > 0.02 * (forward + backward):
        return 0
    return 1 if forward > backward else -1
