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
    LINED_UP,
    PATIENCE,
    Long,
    alignment,
    codes,
    flag_of,
    keys_of,
    repeats,
    take_turns,
)
from latentgraph.io.records import Name, Rows, Table, sample_rows
from latentgraph.io.roles import find_clock, find_roles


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
        names = names.filter(np.asarray(counts) > (np.median(counts) > 2 * PATIENCE)).to_pylist()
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
            is_open = (counts < len(self.variables)) & (np.arange(len(counts))[::-1] < PATIENCE)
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
        if n_names > 1 and alignment(*(codes([first.verbatim[k]]) for k in (1, 0))) < LINED_UP:
            raise _unaligned(table, long)
        used = {*long.time, *long.name, *long.values}
        unused = [name for j, name in enumerate(table.names) if j not in used and name != ""]
        without = f", without {listing(unused)}" if unused else ""
        undo = "; --no-long pools the lines" if len(long.values) > 1 else ""
        self.options.tell(
            "pivoted",
            f"{table.source} has a line for each {keys_of(table, long)}, so it is pivoted to a row "
            f"for each time{without} ({flag_of(table, long)}{undo}).",
        )

    def _remark(self, readings: Rows, unknown: list[str]) -> None:
        if new := [name for name in unknown if name not in self._told]:
            text = f"{self.table.source}: left out {listing(new)}, whose readings are rare or late."
            self.options.tell("new_columns", text, new)
            self._told.update(new)
        if None not in self._told and len(readings):
            twice = repeats(*(codes([readings.verbatim[k]]) for k in (1, 0))) > 0
            if twice.any():
                self._told.add(None)
                self.options.tell(
                    "repeated_reading",
                    f"{readings.where} {readings.numbers[twice][0]}: this time and name come "
                    "twice. Each such reading goes into a further row.",
                )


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


def _row_of(readings: Rows) -> np.ndarray:
    """The row that each reading goes into. An hour that comes twice makes rows of its own."""
    name, time = (codes([column]) for column in readings.verbatim[:2])
    return pd.factorize(repeats(time, name) * len(time) + time)[0]


def _is_in_time_order(readings: Rows) -> bool:
    row = _row_of(readings)
    is_late = np.maximum.accumulate(row) - row > PATIENCE
    return take_turns(codes([readings.verbatim[0]])) and bool(is_late.mean() < 0.01)


def _unaligned(table: Table, long: Long) -> ValueError:
    return ValueError(
        f"{table.source} has a line for each {keys_of(table, long)}, but the times of the readings "
        "do not line up, so they make no rows. Round or resample the times to a common grid first."
    )
