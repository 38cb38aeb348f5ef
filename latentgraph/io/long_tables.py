"""Recognise a long table: one with a line for each reading, which gives its time and its name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, compress

import numpy as np
import pandas as pd
import pyarrow as pa

from latentgraph._utils.quoting import quoted_flag
from latentgraph.io.records import KEPT_FOR, Name, Table
from latentgraph.io.roles import CLOCK, LABELS, PERSON, TIME, Roles, find_clock, normalised
from latentgraph.io.text import cells

#: A pivoted row waits for late readings until this many later times have begun.
WAIT_TIMES = 3
#: The times of the names line up if their ``alignment`` is at least this.
LEAST_ALIGNMENT = 0.3
#: A time and a name identify a reading if at most this share of their pairs come twice.
_MOST_REPEATS = 0.02
#: Only the first few columns of labels are tried as names.
_MOST_LABELS = 4
#: A table with more columns of values than this is not pivoted unasked.
_MOST_VALUES = 8
#: A preview of this many lines may be just the first name of a file that is sorted by name.
_LONG_PREVIEW = 20_000
#: A column is taken to describe the names if it is constant over this many readings of each.
_FEWEST_CONSTANT_READINGS = 20


@dataclass(frozen=True)
class Long:
    """The positions of the columns that give a reading's time, its name and its values."""

    time: list[int]
    name: list[int]
    values: list[int]

    def spelled(self, table: Table) -> list[Name]:
        """The columns as ``Options.long`` takes them, with "+" within a time or a name."""
        groups = [self.time, self.name, *([j] for j in self.values)]
        return ["+".join(str(table.names[j] or j) for j in group) for group in groups]


def named_long(table: Table, wanted: Sequence[Name]) -> Long:
    """Find the columns that ``--long`` names."""
    known = set(map(str, table.names))
    groups = [[name] if name in known else name.split("+") for name in table.expand_names(wanted)]
    if len(groups) < 3:
        raise ValueError("--long takes three columns or more: the time, the name and the values.")
    time, name, *values = (table.positions(group, "--long") for group in groups)
    long = Long(time, name, list(chain.from_iterable(values)))
    if len({*time, *name, *long.values}) < len(time + name + long.values):
        raise ValueError("--long names a column twice.")
    return long


def guess_long(table: Table, roles: Roles) -> Long | None:
    """The columns to pivot by, if the table is clearly long.

    A table that may be long, but is better left as it is, gets a notice that gives the flag.
    """
    candidates = [long for long in _candidates(table, roles) if not _is_plainly_wide(table, long)]
    wanted = sorted({j for long in candidates for j in long.time + long.name})
    preview = dict(zip(wanted, table.preview(wanted), strict=True))
    doubtful = []
    for long in candidates:
        time, name = (group_codes([preview[j] for j in group]) for group in (long.time, long.name))
        n_names = name.max() + 1
        if n_names > len(name) / 2 or earlier_repeats(time, name).mean() > _MOST_REPEATS:
            continue
        long, varying = _without_descriptions(table, long, name)
        if n_names > 1 and alignment(time, name) >= LEAST_ALIGNMENT:
            has_enough_rows = table.options.live or time.max() + 1 >= n_names * len(long.values)
            if (has_enough_rows or len(long.values) == 1) and _may_pivot_unasked(table, long):
                return varying
            _suggest_pivot(table, varying)
            return None
        # A single column of values makes no graph unless it is pivoted, and the times further on
        # may yet line up.
        is_timed = long.time[0] in roles.of_kind(TIME) and long.name[0] in roles.aside
        if len(long.values) == 1 and is_timed and (n_names > 1 or len(name) > _LONG_PREVIEW):
            doubtful.append(long)
    return next((long for long in doubtful if _may_pivot_unasked(table, long)), None)


def _without_descriptions(table: Table, long: Long, name: np.ndarray) -> tuple[Long, Long]:
    """Return two versions of ``long``, without value columns that only describe the names.

    Such a column is constant for each name. The first version lacks only those that number the
    names, such as a series number. The second also lacks attributes, such as a sensor's height,
    which are variables if the lines are pooled.
    """
    if not 1 < len(long.values) <= 2 * _MOST_VALUES:
        return long, long
    values = cells.to_floats(table.preview(long.values), table.options.na, table.options.decimal)[0]
    if len(values) != len(name):  # the two previews passed over different bad lines
        return long, long
    by_name = pd.DataFrame(values, columns=long.values).groupby(name)
    first, constant = by_name.first(), by_name.nunique().max() <= 1
    is_numbering = constant & (first.nunique() == len(first))
    is_numbering &= (first.max() - first.min() == len(first) - 1) & (first % 1 == 0).all()
    is_attribute = constant & (len(name) >= _FEWEST_CONSTANT_READINGS * len(first))
    kept = [j for j in long.values if not is_numbering[j]] or long.values
    varying = [j for j in kept if not is_attribute[j]] or kept
    return replace(long, values=kept), replace(long, values=varying)


def _suggest_pivot(table: Table, long: Long) -> None:
    """Give a notice of the flag that would pivot the table, unless its names are side columns."""
    if not {*long.name} & {*table.positions(table.options.side, KEPT_FOR)}:
        table.options.tell(
            "long_table",
            f"{table.source} has a line for each {describe_keys(table, long)}, and all are "
            f"pooled. To give each name its own variables, use {long_flag(table, long)}.",
        )


def may_turn_out_long(table: Table, roles: Roles) -> bool:
    """Whether a live stream has shown too few of its times to tell if it is long."""
    for long in _candidates(table, roles):
        time, name = (group_codes(table.preview(group)) for group in (long.time, long.name))
        is_shared = len(long.values) == 1 or time.max() + 1 < len(time)
        if is_shared and np.bincount(name).max() < WAIT_TIMES:
            return True
    return False


def _candidates(table: Table, roles: Roles) -> list[Long]:
    """The ways in which the table might be long, the likeliest first."""
    dropped = {*map(str, table.expand_names(table.options.drop))}
    free = [j for j, name in enumerate(table.names) if str(name) not in dropped]
    labels = [j for j in roles.of_kind(LABELS) if j in free][:_MOST_LABELS]
    # Words make better names than codes.
    labels.sort(key=lambda j: _holds_whole_numbers(table.sample[j]))
    unused = {*roles.aside, *_empty_columns(table, roles)}
    values = [j for j in free if j not in unused]
    clock = [table.names.index(part.name) for part in find_clock(table, roles)]
    if not clock:  # a clock that starts again for each name has been taken for a variable
        clock = [j for j in values if CLOCK.fullmatch(normalised(table.names[j]))][:1]
        values = [j for j in values if j not in clock]
    if roles.scales or not values:
        return []
    names = [list(some) for count in (1, 2) for some in combinations(labels, count)]
    found = [Long(clock, name, values) for name in names if clock]
    # The names may be numbers, and the "time" may be a label such as a respondent.
    if len(values) == 2 and clock and not labels and _holds_whole_numbers(table.sample[values[0]]):
        found.append(Long(clock, values[:1], values[1:]))
    if len(values) == 1 and not clock:
        found += [Long([a], [b], values) for a, b in combinations(labels, 2)]
    return found


def _empty_columns(table: Table, roles: Roles) -> list[int]:
    """The columns that have no value as far as the preview goes."""
    columns = table.preview(roles.without_values)
    values = cells.to_floats(columns, table.options.na, table.options.decimal)[0]
    return list(compress(roles.without_values, np.isnan(values).all(axis=0)))


def _holds_whole_numbers(column: pa.Array) -> bool:
    return bool(cells.matches(column.cast(pa.string()), r"^\s*\d+\s*$").all())


def _is_plainly_wide(table: Table, long: Long) -> bool:
    """Whether the first lines are rows already: of several values, and each at its own time.

    Their names must alternate too, since a long table that is sorted by name also starts so.
    """
    time, name = (group_codes([table.sample[j] for j in group]) for group in (long.time, long.name))
    return len(long.values) > 1 and time.max() + 1 == len(time) and names_alternate(name)


def names_alternate(name: np.ndarray) -> bool:
    """Whether the name changes often from line to line, as it does not in a file sorted by name."""
    return bool(np.count_nonzero(np.diff(name)) > len(name) / 5)


def _may_pivot_unasked(table: Table, long: Long) -> bool:
    """Whether a long table may be pivoted without ``--long``.

    It may not if the user refers to its columns as they stand, or if it has very many values, or if
    the names are people with several answers each, who are usually meant to be pooled.
    """
    if table.has_any([*table.options.columns, *table.options.side]):
        return False
    are_people = any(PERSON.fullmatch(normalised(table.names[j])) for j in long.name)
    return len(long.values) == 1 or (len(long.values) <= _MOST_VALUES and not are_people)


def group_codes(columns: list[pa.Array]) -> np.ndarray:
    """Number the distinct rows of some columns from 0, in the order of their first appearance."""
    found = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        encoded = column.dictionary_encode(null_encoding="encode")
        found = pd.factorize(found * len(encoded.dictionary) + np.asarray(encoded.indices))[0]
    return found


def earlier_repeats(time: np.ndarray, name: np.ndarray) -> np.ndarray:
    """For each reading, how many earlier ones have the same time and name."""
    pairs = pd.Series(time * len(name) + name)
    return np.zeros_like(time) if pairs.is_unique else pairs.groupby(pairs).cumcount().to_numpy()


def alignment(time: np.ndarray, name: np.ndarray) -> float:
    """The share of the other names' readings that come at a time of the commonest name."""
    commonest = name == np.bincount(name).argmax()
    return float(np.isin(time[~commonest], time[commonest]).mean())


def describe_keys(table: Table, long: Long) -> str:
    """The columns of the time and of the name, as a message words them."""
    return " and ".join(map(repr, long.spelled(table)[:2]))


def long_flag(table: Table, long: Long) -> str:
    """The ``--long`` flag. It gives a column by position if its name holds a separator."""
    names = [j if {*",+"} & {*str(name)} else name for j, name in enumerate(table.names)]
    return quoted_flag("--long", *long.spelled(replace(table, names=names)))
