"""Long tables, with a line for each time and name: how they are known, and how they are pivoted."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import check_column_limit
from latentgraph.io import times
from latentgraph.io.records import Name, Rows, Table, sample_rows
from latentgraph.io.roles import CLOCK, LABELS, PERSON, TIME, Roles, find_clock, find_roles, title
from latentgraph.io.text import cells

#: A row waits for its last readings until this many later times have begun.
_PATIENCE = 3
#: Times line up if the names share this much of theirs with the commonest name.
_LINED_UP = 0.3
#: A table with more columns of values than this is not pivoted unasked.
_MOST_VALUES = 8
#: A preview of this many lines may be just the first name of a file that is sorted by name.
_LONG_PREVIEW = 20_000


@dataclass(frozen=True)
class Long:
    """The positions of the columns that give a reading's time, its name and its values."""

    time: list[int]
    name: list[int]
    values: list[int]

    def spelled(self, table: Table) -> list[Name]:
        """As ``Options.long`` takes it."""
        groups = [self.time, self.name, *([j] for j in self.values)]
        return ["+".join(str(table.names[j] or j) for j in group) for group in groups]


def named_long(table: Table, wanted: Sequence[Name]) -> Long:
    known = set(map(str, table.names))
    groups = [[name] if name in known else name.split("+") for name in table.spelled_out(wanted)]
    if len(groups) < 3:
        raise ValueError("--long takes three columns or more: the time, the name and the values.")
    time, name, *values = (table.positions(group, "--long") for group in groups)
    long = Long(time, name, list(chain.from_iterable(values)))
    if len({*time, *name, *long.values}) < len(time + name + long.values):
        raise ValueError("--long names a column twice.")
    return long


def guess_long(table: Table, roles: Roles) -> Long | None:
    """The columns to pivot by. A table that may be long, but is left as it is, gets a notice."""
    candidates = _candidates(table, roles)
    wanted = sorted({j for long in candidates for j in long.time + long.name})
    preview = dict(zip(wanted, table.preview(wanted), strict=True))
    doubtful = []
    for long in candidates:
        time, name = (_codes([preview[j] for j in group]) for group in (long.time, long.name))
        n_names = name.max() + 1
        if n_names > len(name) / 2 or _repeats(time, name).mean() > 0.02:
            continue
        if n_names > 1 and _alignment(time, name) >= _LINED_UP:
            is_series = len(long.values) == 1 or table.options.live or time.max() + 1 >= n_names
            if is_series and _is_plainly_long(table, long):
                return long
            _mention(table, long)
            return None
        # One value makes no graph as it stands, and the lines further on may yet line up.
        is_timed = long.time[0] in roles.of_kind(TIME) and long.name[0] in roles.aside
        if len(long.values) == 1 and is_timed and (n_names > 1 or len(name) > _LONG_PREVIEW):
            doubtful.append(long)
    return next((long for long in doubtful if _is_plainly_long(table, long)), None)


def _mention(table: Table, long: Long) -> None:
    if not {*long.name} & {*table.positions(table.options.side, "to keep")}:
        table.options.tell(
            "long_table",
            f"{table.source} has a line for each {_by(table, long)}, and all are pooled. To give "
            f"each name its own variables, use {_flag(table, long)}.",
        )


def may_turn_out_long(table: Table, roles: Roles) -> bool:
    """Whether a live stream has shown too few of its times to tell."""
    for long in _candidates(table, roles):
        time, name = (_codes(table.preview(group)) for group in (long.time, long.name))
        is_shared = len(long.values) == 1 or time.max() + 1 < len(time)
        if is_shared and np.bincount(name).max() < _PATIENCE:
            return True
    return False


def pivoted(table: Table, long: Long, known: Sequence[Name] | None) -> Table:
    """A row for each time, and a variable for each name and value.

    Lines in time order are pivoted as they come, and any others in memory. The ``known``
    variables are there even if this table has no reading of them.
    """
    options, source = table.options, table.source
    batches: Iterator[Rows] = (
        _readings(rows, long, table) for rows in table.read(long.values, long.time + long.name)
    )
    first = next(filter(len, batches), None)
    if first is None:
        raise ValueError(f"{source} has no readings to pivot (--long).")
    if not _is_in_time_order(first) and not (options.live and known):
        if options.live:
            raise ValueError(f"{source} is a long table that is not in time order. Use fit on it.")
        first, batches = _joined([first, *batches]), iter(())
    pivot = _Pivot(table, long, first, known)
    names = [*(table.names[j] for j in long.time), *pivot.variables]
    head = pivot.spread(first, _row_of(first))[: sample_rows(len(names))]

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        for rows in pivot.rows(chain([first], batches)):
            at = [j - len(long.time) for j in verbatim]
            found = [pa.array(rows.values[:, j]) if j >= 0 else rows.verbatim[j] for j in at]
            values = rows.values[:, np.array(keep, dtype=int) - len(long.time)]
            yield replace(rows, values=values, verbatim=found)

    raw = set(map(str, table.names)) - set(map(str, names))
    drop = [name for name in table.spelled_out(options.drop) if name not in raw]
    sample = [*head.verbatim, *map(pa.array, head.values.T)]
    return Table(source, names, sample, read, replace(options, drop=drop))


class _Pivot:
    """Spreads readings, whose ``verbatim`` columns are the name, the time, and the time's parts."""

    def __init__(self, table: Table, long: Long, first: Rows, known: Sequence[Name] | None) -> None:
        self.table, self.long, self.options = table, long, table.options
        self._prefixes = [f"{table.names[j]}_" * (len(long.values) > 1) for j in long.values]
        names, counts = first.verbatim[0].value_counts().flatten()
        # Among names that recur, one that comes once is a slip.
        names = names.filter(np.asarray(counts) > (np.median(counts) > 2 * _PATIENCE)).to_pylist()
        if known is None:
            self._check(first, len(names))
        found = [prefix + name for prefix in self._prefixes for name in names]
        self.variables = pd.Index(list(dict.fromkeys([*(known or ()), *found])))
        self._told: set[str | None] = set()
        self._in_memory = not _is_in_time_order(first) and not self.options.live

    def rows(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        waiting: Rows | None = None
        for batch in batches:
            waiting = batch if waiting is None else _joined([waiting, batch])
            row = _row_of(waiting)
            counts = np.bincount(row) * len(self._prefixes)
            is_open = (counts < len(self.variables)) & (np.arange(len(counts))[::-1] < _PATIENCE)
            ready = row < (
                is_open.argmax() if is_open.any() and not self._in_memory else len(counts)
            )
            yield self.spread(waiting[ready], row[ready])
            waiting = waiting[~ready]
        if waiting and self.options.ending() == "paused":
            text = f"{waiting.where} {waiting.numbers[0]}: the readings from here on are held back"
            self.options.tell("unfinished_line", f"{text} until their times are complete.")
        elif waiting:
            yield self.spread(waiting, _row_of(waiting))

    def spread(self, readings: Rows, row: np.ndarray) -> Rows:
        """Each row has the line and the time of its first reading."""
        names = readings.verbatim[0].dictionary_encode()
        distinct, starts = names.dictionary.to_pylist(), np.unique(row, return_index=True)[1]
        values = np.full((len(starts), len(self.variables) + 1), np.nan)
        for prefix, column in zip(self._prefixes, readings.values.T, strict=True):
            places = self.variables.get_indexer([prefix + name for name in distinct])
            values[row, places[np.asarray(names.indices)]] = column
        self._remark(readings, [distinct[k] for k in np.flatnonzero(places < 0)])
        if self._in_memory:
            order = self._chronology([part.take(starts) for part in readings.verbatim[2:]])
            starts, values = starts[order], values[order]
        parts = [part.take(starts) for part in readings.verbatim[2:]]
        return replace(
            readings, values=values[:, :-1], numbers=readings.numbers[starts], verbatim=parts
        )

    def _chronology(self, parts: list[pa.Array]) -> np.ndarray:
        names = [self.table.names[j] for j in self.long.time]
        table = replace(self.table, names=names, sample=parts, look_further=None)
        clock = find_clock(table, find_roles(table)) or [times.Part(names[0], "clock")]
        instants = times.instants(clock, [parts[names.index(p.name)] for p in clock], None)
        return np.arange(len(instants)) if instants.hasnans else np.argsort(instants, kind="stable")

    def _check(self, first: Rows, n_names: int) -> None:
        table, long = self.table, self.long
        check_column_limit(n_names * len(long.values), self.options.max_features)
        if n_names > 1 and _alignment(*(_codes([first.verbatim[k]]) for k in (1, 0))) < _LINED_UP:
            raise _unaligned(table, long)
        used = {*long.time, *long.name, *long.values}
        unused = [name for j, name in enumerate(table.names) if j not in used and name != ""]
        self.options.tell(
            "pivoted",
            f"{table.source} has a line for each {_by(table, long)}, so it is pivoted to a row for "
            f"each time{f', without {listing(unused)}' if unused else ''} ({_flag(table, long)}; "
            "--no-long reads it as it stands).",
        )

    def _remark(self, readings: Rows, unknown: list[str]) -> None:
        if new := [name for name in unknown if name not in self._told]:
            text = f"{self.table.source}: left out {listing(new)}, whose readings are rare or late."
            self.options.tell("new_columns", text, new)
            self._told.update(new)
        if None not in self._told and len(readings):
            repeats = _repeats(*(_codes([readings.verbatim[k]]) for k in (1, 0))) > 0
            if repeats.any():
                self._told.add(None)
                self.options.tell(
                    "repeated_reading",
                    f"{readings.where} {readings.numbers[repeats][0]}: this time and name come "
                    "twice. Each such reading goes into a further row.",
                )


def _candidates(table: Table, roles: Roles) -> list[Long]:
    """The ways in which the table might be long, the likeliest first."""
    dropped = {*map(str, table.spelled_out(table.options.drop))}
    free = [j for j, name in enumerate(table.names) if str(name) not in dropped]
    labels = [j for j in roles.of_kind(LABELS) if j in free][:4]
    values = [j for j in free if j not in roles.aside]
    clock = [table.names.index(part.name) for part in find_clock(table, roles)]
    if not clock:  # a clock that starts again for each name was not known as one
        clock = [j for j in values if CLOCK.fullmatch(title(table.names[j]))][:1]
        values = [j for j in values if j not in clock]
    if roles.scales or not values:
        return []
    names = [list(some) for count in (1, 2) for some in combinations(labels, count)]
    found = [Long(clock, name, values) for name in names if clock]
    if len(values) == 2 and clock and not labels and _is_whole(table.sample[values[0]]):
        found.append(Long(clock, values[:1], values[1:]))
    if len(values) == 1 and not clock:
        found += [Long([a], [b], values) for a, b in combinations(labels, 2)]
    return found


def _is_whole(column: pa.Array) -> bool:
    return bool(cells.matches(column.cast(pa.string()), r"^\s*\d+\s*$").all())


def _is_plainly_long(table: Table, long: Long) -> bool:
    """Not if the names are people with many answers, or the user picks columns as they stand."""
    options = table.options
    picked = set(table.spelled_out([*options.columns, *options.side]))
    if picked & set(map(str, table.names)) or any(name.isdecimal() for name in picked):
        return False
    are_people = any(PERSON.fullmatch(title(table.names[j])) for j in long.name)
    return len(long.values) == 1 or (len(long.values) <= _MOST_VALUES and not are_people)


def _readings(rows: Rows, long: Long, table: Table) -> Rows:
    texts = [pc.utf8_trim_whitespace(c.cast(pa.string())).fill_null("") for c in rows.verbatim]
    time, name = texts[: len(long.time)], texts[len(long.time) :]
    verbatim = [pc.binary_join_element_wise(*group, "_") for group in (name, time)]
    is_blank = np.column_stack([np.asarray(pc.equal(column, "")) for column in verbatim])
    return replace(rows, verbatim=verbatim + time).screened(
        is_blank,
        [table.names[long.name[0]], table.names[long.time[0]]],
        lambda *_: "a reading needs both a time and a name.",
        table.options,
    )


def _joined(batches: list[Rows]) -> Rows:
    return replace(
        batches[-1],
        values=np.concatenate([rows.values for rows in batches]),
        numbers=np.concatenate([rows.numbers for rows in batches]),
        verbatim=[pa.concat_arrays(c) for c in zip(*(b.verbatim for b in batches), strict=True)],
    )


def _codes(columns: list[pa.Array]) -> np.ndarray:
    """A number for each combination of cells, from 0 in the order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        encoded = column.dictionary_encode(null_encoding="encode")
        codes = pd.factorize(codes * len(encoded.dictionary) + np.asarray(encoded.indices))[0]
    return codes


def _repeats(time: np.ndarray, name: np.ndarray) -> np.ndarray:
    """How often each reading's time and name have come before."""
    pairs = pd.Series(time * len(name) + name)
    return np.zeros_like(time) if pairs.is_unique else pairs.groupby(pairs).cumcount().to_numpy()


def _row_of(readings: Rows) -> np.ndarray:
    """The row that each reading goes into. An hour that comes twice makes rows of its own."""
    name, time = (_codes([column]) for column in readings.verbatim[:2])
    return pd.factorize(_repeats(time, name) * len(time) + time)[0]


def _is_in_time_order(readings: Rows) -> bool:
    row = _row_of(readings)
    is_late = np.maximum.accumulate(row) - row > _PATIENCE
    takes_turns = np.diff(_codes(list(readings.verbatim[:1])), prepend=0) != 0
    return bool(takes_turns.mean() > 0.2 and is_late.mean() < 0.01)


def _alignment(time: np.ndarray, name: np.ndarray) -> float:
    commonest = name == np.bincount(name).argmax()
    return float(np.isin(time[~commonest], time[commonest]).mean())


def _by(table: Table, long: Long) -> str:
    return " and ".join(map(repr, long.spelled(table)[:2]))


def _flag(table: Table, long: Long) -> str:
    return f"--long {shlex.quote(','.join(map(str, long.spelled(table))))}"


def _unaligned(table: Table, long: Long) -> ValueError:
    return ValueError(
        f"{table.source} has a line for each {_by(table, long)}, but the times of the readings do "
        "not line up, so they make no rows. Round or resample the times to a common grid first."
    )
