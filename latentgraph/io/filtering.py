"""Keep only the rows that meet the conditions of ``--where``."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph._utils.quoting import quoted_flag
from latentgraph.io.records import Condition, Rows, Table
from latentgraph.io.roles import COUNTERS, IDENTIFIERS, ROW_NUMBERS, find_roles
from latentgraph.io.text import cells

#: If fewer of the first rows are kept, the columns' roles are judged from all of the first rows.
_FEWEST_SAMPLE_ROWS = 10


def parse_condition(text: str) -> Condition:
    """Parse ``COLUMN=VALUE`` or ``COLUMN!=VALUE``. The first equals sign ends the column's name."""
    match = re.fullmatch(r"(.+?)(!=|==?)(.*)", text, re.DOTALL) if isinstance(text, str) else None
    if not match or match[1].endswith(("<", ">")):
        raise ValueError(f"where (--where) takes COLUMN=VALUE or COLUMN!=VALUE, not {text!r}.")
    return Condition(match[1].strip(), match[3].strip(), is_equal=match[2] != "!=")


def filtered(table: Table) -> Table:
    """The table without the rows that fail ``options.where``, nor the columns left constant."""
    options, conditions = table.options, table.options.where
    if not conditions:
        return table
    tested = [_position(table, condition) for condition in conditions]

    def kept_part(columns: list[pa.Array]) -> list[pa.Array]:
        """Filter some columns, after which come the tested ones."""
        kept = pa.array(cells.meet_conditions(columns, conditions, options.decimal))
        return [column.filter(kept) for column in columns[: -len(tested)]]

    def longer_sample(positions: list[int]) -> list[pa.Array]:
        distinct = list({*positions, *tested})
        found = dict(zip(distinct, table.preview(distinct), strict=True))
        return kept_part([found[j] for j in positions + tested])

    def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
        n_read = n_kept = 0
        for rows in table.read(keep, verbatim + tested):
            kept = rows[cells.meet_conditions(rows.verbatim, conditions, rows.decimal)]
            n_read, n_kept = n_read + len(rows), n_kept + len(kept)
            yield replace(kept, verbatim=kept.verbatim[: len(verbatim)])
        if n_kept in (0, n_read) and not options.live:
            _announce_no_choice(table, tested, "every" if n_kept else "no")

    # Row numbers are known by their even steps, which the filter breaks.
    counting = find_roles(table).of_kind(ROW_NUMBERS, IDENTIFIERS, COUNTERS)
    wanted = [j for j, condition in zip(tested, conditions, strict=True) if condition.is_equal]
    constant = [j for j in wanted if wanted.count(j) == 1]
    sample = kept_part(table.sample + [table.sample[j] for j in tested])
    result = replace(table, read=read, matrix=None)
    if len(sample[0]) >= _FEWEST_SAMPLE_ROWS:
        constant += [j for j in tested if len(sample[j].unique()) == 1]
        result = replace(result, sample=sample, longer_sample=longer_sample)
    if isinstance(table.names[0], int):  # to drop a position would drop it after a transposition
        counting, constant = counting + constant, []
    drop = [*options.drop, *(table.names[j] for j in constant)]
    index = [*table.index, *(table.names[j] for j in counting)]
    return replace(result, options=replace(options, drop=drop), index=index)


def _position(table: Table, condition: Condition) -> int:
    """The position of the one column that a condition tests."""
    first, *others = table.positions([condition.column], "--where")
    if others:
        raise ValueError(f"{table.source}: {condition.column!r} (--where) is several columns.")
    return first


def _announce_no_choice(table: Table, tested: list[int], how_many: str) -> None:
    """Say that every row or no row was kept, which is what a misspelt value does."""
    flags = " ".join(quoted_flag("--where", condition) for condition in table.options.where)
    values = "; ".join(
        f"{table.names[j]!r} has {listing(table.sample[j].unique().to_pylist())}"
        for j in dict.fromkeys(tested)
    )
    text = f"{table.source}: {how_many} row meets {flags}. In the first rows, {values}."
    table.options.tell("where", text)
