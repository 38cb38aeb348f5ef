"""Pivot a long table to a row for each time: as a stream, if its lines are in time order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import check_column_limit
from latentgraph.io import times
from latentgraph.io.long_tables import (
    LEAST_ALIGNMENT,
    WAIT_TIMES,
    Long,
    alignment,
    describe_keys,
    earlier_repeats,
    group_codes,
    long_flag,
    names_alternate,
)
from latentgraph.io.records import Name, Rows, Table, sample_rows
from latentgraph.io.roles import find_clock, find_roles


def pivoted(table: Table, long: Long, known: Sequence[Name] | None) -> Table:
    """The table with a row for each time, and a variable for each pair of name and value.

    Lines in time order are pivoted as they come, and any others in memory. The ``known`` variables
    are there even if this table has no reading of them.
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
        first, batches = _concatenated([first, *batches]), iter(())
    pivot = _Pivot(table, long, first, known)
    names = [*(table.names[j] for j in long.time), *pivot.variables]
    head = pivot.to_wide(first, _row_numbers(first))[: sample_rows(len(names))]

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        for rows in pivot.rows(chain([first], batches)):
            # The columns of the time come first, so they get negative positions here.
            at = [j - len(long.time) for j in verbatim]
            found = [pa.array(rows.values[:, j]) if j >= 0 else rows.verbatim[j] for j in at]
            values = rows.values[:, np.array(keep, dtype=int) - len(long.time)]
            yield replace(rows, values=values, verbatim=found)

    # A --drop of a column of the long table has had its effect, and would now be an error.
    raw = set(map(str, table.names)) - set(map(str, names))
    drop = [name for name in table.expand_names(options.drop) if name not in raw]
    sample = [*head.verbatim, *map(pa.array, head.values.T)]
    return Table(source, names, sample, read, replace(options, drop=drop))


class _Pivot:
    """Turns batches of readings, as ``_readings`` gives them, into wide rows."""

    def __init__(self, table: Table, long: Long, first: Rows, known: Sequence[Name] | None) -> None:
        self.table, self.long, self.options = table, long, table.options
        self._prefixes = [f"{table.names[j]}_" * (len(long.values) > 1) for j in long.values]
        names, counts = first.verbatim[0].value_counts().flatten()
        # If the names usually recur, one that comes only once is a typing error.
        names = names.filter(np.asarray(counts) > (np.median(counts) > 2 * WAIT_TIMES)).to_pylist()
        if known is None:
            self._check_and_announce(first, len(names))
        found = [prefix + name for prefix in self._prefixes for name in names]
        self.variables = pd.Index(list(dict.fromkeys([*(known or ()), *found])))
        self._reported_names: set[str] = set()
        self._reported_repeat = False
        self._in_memory = not _is_in_time_order(first) and not self.options.live

    def rows(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        """Yield the wide rows, and hold back the latest ones while they may still get readings."""
        waiting: Rows | None = None
        for batch in batches:
            waiting = batch if waiting is None else _concatenated([waiting, batch])
            row = _row_numbers(waiting)
            counts = np.bincount(row) * len(self._prefixes)
            is_recent = np.arange(len(counts))[::-1] < WAIT_TIMES
            is_incomplete = is_recent & (counts < len(self.variables))
            must_wait = is_incomplete.any() and not self._in_memory
            ready = row < (is_incomplete.argmax() if must_wait else len(counts))
            yield self.to_wide(waiting[ready], row[ready])
            waiting = waiting[~ready]
        if waiting and self.options.ending() == "paused":
            text = f"{waiting.where} {waiting.numbers[0]}: the readings from here on are held back"
            self.options.tell("unfinished_line", f"{text} until their times are complete.")
        elif waiting:
            yield self.to_wide(waiting, _row_numbers(waiting))

    def to_wide(self, readings: Rows, row: np.ndarray) -> Rows:
        """Put each reading into its ``row``, which gets the line and time of its first reading."""
        names = readings.verbatim[0].dictionary_encode()
        distinct, starts = names.dictionary.to_pylist(), np.unique(row, return_index=True)[1]
        # A spare last column takes the readings of unknown names, whose place is -1.
        values = np.full((len(starts), len(self.variables) + 1), np.nan)
        for prefix, column in zip(self._prefixes, readings.values.T, strict=True):
            places = self.variables.get_indexer([prefix + name for name in distinct])
            values[row, places[np.asarray(names.indices)]] = column
        self._report_strays(readings, [distinct[k] for k in np.flatnonzero(places < 0)])
        if self._in_memory:
            order = self._time_order([part.take(starts) for part in readings.verbatim[2:]])
            starts, values = starts[order], values[order]
        parts = [part.take(starts) for part in readings.verbatim[2:]]
        numbers = readings.numbers[starts]
        return replace(readings, values=values[:, :-1], numbers=numbers, verbatim=parts)

    def _time_order(self, parts: list[pa.Array]) -> np.ndarray:
        """The order that sorts rows by their time, or their own order if a time is unreadable."""
        names = [self.table.names[j] for j in self.long.time]
        table = replace(self.table, names=names, sample=parts, longer_sample=None)
        clock = find_clock(table, find_roles(table)) or [times.Part(names[0], "clock")]
        instants = times.instants(clock, [parts[names.index(p.name)] for p in clock], None)
        return np.arange(len(instants)) if instants.hasnans else np.argsort(instants, kind="stable")

    def _check_and_announce(self, first: Rows, n_names: int) -> None:
        """Refuse too many variables or times that do not line up, and announce the pivot."""
        table, long = self.table, self.long
        check_column_limit(n_names * len(long.values), self.options.max_features)
        if n_names > 1 and alignment(*_time_and_name(first)) < LEAST_ALIGNMENT:
            raise ValueError(
                f"{table.source} has a line for each {describe_keys(table, long)}, but the times "
                "of the readings do not line up, so they make no rows. Round or resample the times "
                "to a common grid first."
            )
        used = {*long.time, *long.name, *long.values}
        unused = [name for j, name in enumerate(table.names) if j not in used and name != ""]
        without = f", without {listing(unused)}" if unused else ""
        undo = "; --no-long pools the lines" if len(long.values) > 1 else ""
        self.options.tell(
            "pivoted",
            f"{table.source} has a line for each {describe_keys(table, long)}, so it is pivoted "
            f"to a row for each time{without} ({long_flag(table, long)}{undo}).",
        )

    def _report_strays(self, readings: Rows, unknown: list[str]) -> None:
        """Report each unknown name once, and the first time and name that come twice."""
        if new := [name for name in unknown if name not in self._reported_names]:
            text = f"{self.table.source}: left out {listing(new)}, whose readings are rare or late."
            self.options.tell("new_columns", text, new)
            self._reported_names.update(new)
        if not self._reported_repeat and len(readings):
            twice = earlier_repeats(*_time_and_name(readings)) > 0
            if twice.any():
                self._reported_repeat = True
                self.options.tell(
                    "repeated_reading",
                    f"{readings.where} {readings.numbers[twice][0]}: this time and name come "
                    "twice. Each such reading goes into a further row.",
                )


def _readings(rows: Rows, long: Long, table: Table) -> Rows:
    """Turn lines of a long table into readings, which the pivot takes.

    Their verbatim columns are the name, the time, and then the time's parts. A name or time of
    several columns is joined by underscores. A line without one is rejected.
    """
    texts = [pc.utf8_trim_whitespace(c.cast(pa.string())).fill_null("") for c in rows.verbatim]
    time, name = texts[: len(long.time)], texts[len(long.time) :]
    verbatim = [pc.binary_join_element_wise(*group, "_") for group in (name, time)]
    is_blank = np.column_stack([np.asarray(pc.equal(column, "")) for column in verbatim])
    return replace(rows, verbatim=verbatim + time).without_bad_rows(
        is_blank,
        [table.names[long.name[0]], table.names[long.time[0]]],
        lambda *_: "a reading needs both a time and a name.",
        table.options,
    )


def _concatenated(batches: list[Rows]) -> Rows:
    """Join batches of rows into one."""
    return replace(
        batches[-1],
        values=np.concatenate([rows.values for rows in batches]),
        numbers=np.concatenate([rows.numbers for rows in batches]),
        verbatim=[pa.concat_arrays(c) for c in zip(*(b.verbatim for b in batches), strict=True)],
    )


def _time_and_name(readings: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's time and name, as codes."""
    return group_codes([readings.verbatim[1]]), group_codes([readings.verbatim[0]])


def _row_numbers(readings: Rows) -> np.ndarray:
    """The row of each reading. A time that comes again, as when clocks go back, gets a new row."""
    time, name = _time_and_name(readings)
    return pd.factorize(earlier_repeats(time, name) * len(time) + time)[0]


def _is_in_time_order(readings: Rows) -> bool:
    """Whether the names alternate, and 99% of the readings come before their row is closed."""
    row = _row_numbers(readings)
    is_late = np.maximum.accumulate(row) - row > WAIT_TIMES
    return names_alternate(group_codes([readings.verbatim[0]])) and bool(is_late.mean() < 0.01)
