"""Choose a table's variables, and find the same ones in every later table."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import check_column_limit
from latentgraph.io.ratings import RatingScale, spelling
from latentgraph.io.records import KEPT_FOR, Name, Table, sample_rows, split_names
from latentgraph.io.roles import EMPTY, LABELS, Role, Roles, find_clock, find_roles, order_flag
from latentgraph.io.text import cells
from latentgraph.io.times import Part


@dataclass(frozen=True)
class Columns:
    """The use of each column, which the first table settles for all that follow."""

    variables: list[Name]
    #: The names of all columns of the first table, in its order.
    everything: list[Name]
    #: 1 if a date column runs forward, -1 if backward, and 0 without such a column.
    direction: int = 0
    #: The side columns (see ``Options.side``), and those of them that hold text. If these or the
    #: clock are left empty, ``completed`` finds them in the next table.
    side: list[Name] = field(default_factory=list)
    text_side: list[Name] = field(default_factory=list)
    #: The columns that were set aside as labels.
    labels: list[Name] = field(default_factory=list)
    #: The columns that give the time.
    clock: list[Part] = field(default_factory=list)
    #: The rating scales of the variables that are answered in words.
    scales: list[RatingScale] = field(default_factory=list)
    #: If the table was pivoted, its columns as ``Options.long`` takes them.
    long: list[Name] = field(default_factory=list)


def choose_columns(table: Table, roles: Roles) -> Columns:
    """Choose the variables of the first table, and announce what is set aside or scored."""
    options = table.options
    unwanted = {*table.positions(options.drop, "--drop"), *table.positions(options.side, KEPT_FOR)}
    aside = {j: role for j, role in roles.aside.items() if j not in unwanted}
    if options.columns:
        keep = [j for j in table.positions(options.columns, "--columns") if j not in unwanted]
        # A column that would be set aside is read only if it is named, and not for a pattern.
        named = {*split_names(options.columns, {*map(str, table.names)})}
        chosen = {j: aside[j] for j in keep if j in aside}
        passed = {j: chosen[j] for j in chosen if not {str(table.names[j]), str(j)} & named}
        keep = [j for j in keep if j not in passed]
        _announce_set_aside(passed, table)
        for j, role in chosen.items():
            if j not in passed and "--order" in role.advice:  # its words have no known order
                raise ValueError(f"{table.source}: {table.names[j]!r} is text. {role.advice}")
    else:
        keep = [j for j in range(len(table.names)) if j not in unwanted and j not in aside]
        _announce_set_aside(aside, table)
    _check_variables(table, keep, aside)
    _announce_none_as_missing(table, roles, keep)
    variables = [table.names[j] for j in keep]
    return Columns(
        variables,
        table.names,
        direction=max((role.direction for role in roles.aside.values()), key=abs, default=0),
        labels=[table.names[j] for j in roles.of_kind(LABELS) if j in aside and j not in keep],
        clock=find_clock(table, roles),
        scales=_scales_of(variables, roles, table),
    )


def completed(columns: Columns, table: Table) -> Columns:
    """Fill in the side columns and the clock, if the options ask for them and they are lacking."""
    options = table.options
    if options.times and not columns.clock:
        columns = replace(columns, clock=find_clock(table, find_roles(table)))
    if columns.side or not options.side:
        return columns
    side, length = table.positions(options.side, KEPT_FOR), sample_rows(1)
    sample = [table.sample[j][:length] for j in side]
    values, is_word = cells.to_floats(sample, options.na, options.decimal)
    names = [table.names[j] for j in side]
    is_text = is_word.any(axis=0) & ~cells.censored_columns(sample, values, is_word)
    text = [names[k] for k in np.flatnonzero(is_text)]
    variables = [name for name in columns.variables if name not in names]
    return replace(columns, variables=variables, side=names, text_side=text)


def match_columns(table: Table, columns: Columns) -> dict[Name, int]:
    """The position of each column in a later table, by its name.

    A table that lacks a known column is refused. So is one with a new variable, except in a live
    stream, which leaves it out with a notice.
    """
    names, known, options = table.names, columns.variables + columns.side, table.options
    if _has_no_header(names) != _has_no_header(columns.everything):
        names = next((n for n in (columns.everything, known) if len(n) == len(names)), names)
        if names is not table.names:
            text = f"{table.source}: for want of names, its columns are matched by position."
            options.tell("matched_by_position", text)
    wanted = set(known)
    _refuse_duplicates([name for name in names if name in wanted], table.source)
    position = {name: j for j, name in enumerate(names)}
    missing = [name for name in known if name not in position]
    old = {*columns.everything, *columns.side}
    new = [] if options.columns or options.top else [name for name in names if name not in old]
    if new:
        aside, places = find_roles(table).aside, [position[name] for name in new]
        _announce_set_aside({j: aside[j] for j in places if j in aside}, table)
        new = [name for name in new if position[name] not in aside]
    if missing or (new and (not options.live or _has_no_header(names))):
        changes = (f"{k}: {listing(v)}" for k, v in [("missing", missing), ("new", new)] if v)
        raise ValueError(
            f"{table.source}: the columns differ from the earlier ones ({'; '.join(changes)}). "
            "Give it the same names, or start afresh with those that all files have (--columns)."
        )
    if new:
        options.tell("new_columns", f"{table.source}: left out the new {listing(new)}.", new)
    return position


def _has_no_header(names: list[Name]) -> bool:
    """Whether these names are the positions that stand in for a header."""
    return isinstance(names[0], int)


def _check_variables(table: Table, keep: list[int], aside: dict[int, Role]) -> None:
    """Refuse a choice of variables that is empty, too large, or has a blank or repeated name."""
    if not keep:
        hint = "If each variable is a row, transpose it (--transpose); else check --delimiter."
        raise ValueError(
            f"{table.source} has no numeric column to read. {_joined_advice(aside) or hint}"
        )
    check_column_limit(min(len(keep), table.options.top or len(keep)), table.options.max_features)
    variables = [table.names[j] for j in keep]
    if "" in variables:
        raise ValueError(
            f"{table.source}: column {keep[variables.index('')]} (counting from 0) has numbers but "
            "no name. Name it, leave it out (--drop), or give the header's line (--header)."
        )
    _refuse_duplicates(variables, table.source)


def _refuse_duplicates(names: list[Name], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{source} has duplicate column names: {listing(repeated)}. Rename them, or leave "
            "them out (--drop)."
        )


def _scales_of(variables: list[Name], roles: Roles, table: Table) -> list[RatingScale]:
    """The rating scales of the chosen variables. Each gets a notice, as does an unused order."""
    wanted = set(variables)
    scales = [replace(s, columns=[n for n in s.columns if n in wanted]) for s in roles.scales]
    scales = [scale for scale in scales if scale.columns]
    for scale in scales:
        text = f"{table.source}: scored the words of {listing(scale.columns)}: {scale.legend}"
        table.options.tell("scored_words", f"{text} (see --order).", scale.columns)
    for order in table.options.order:
        if not any(list(scale.scores) == list(map(spelling, order)) for scale in roles.scales):
            text = f"{table.source} has no column of just the words {listing(order, 12)} (--order)."
            table.options.tell("unused_order", text)
    return scales


def _announce_set_aside(aside: dict[int, Role], table: Table) -> None:
    """List the columns that are set aside, but not an unnamed one that is empty or an index."""
    groups: dict[str, list[Name]] = {}
    for j, role in aside.items():
        if table.names[j] != "" or (role.kind != EMPTY and "" not in table.index):
            groups.setdefault(role.kind, []).append(table.names[j] if table.names[j] != "" else j)
    if names := [name for some in groups.values() for name in some]:
        parts = "; ".join(f"{listing(some, 12)} ({kind})" for kind, some in groups.items())
        text = f"{table.source}: set aside the column{'s' * (len(names) > 1)} {parts}."
        table.options.tell("set_aside", f"{text} {_joined_advice(aside)}".strip(), names)


def _announce_none_as_missing(table: Table, roles: Roles, keep: list[int]) -> None:
    """Say so if "None" is read as missing among small counts, where it may well mean zero."""
    orders = {j: words for j, words in roles.counts_with_none.items() if j in keep}
    words = max(orders.values(), key=len, default=[])
    if words and words[0].lower() not in map(str.lower, table.options.na):
        names = [table.names[j] for j in orders]
        table.options.tell(
            "none_as_missing",
            f"{table.source}: {words[0]!r} is read as a missing value in {listing(names)}. If it "
            f"is the lowest answer, say so ({order_flag(words)}).",
            names,
        )


def _joined_advice(aside: dict[int, Role]) -> str:
    """Join the advice on how to make variables of the columns that were set aside.

    It covers up to ten columns that may hold numbers, and gives one example of ``--order``.
    """
    distinct = list(dict.fromkeys(role.advice for role in aside.values() if role.advice))
    orders = [advice for advice in distinct if "--order" in advice]
    longest = sorted(orders, key=lambda advice: -advice.count(","))[:1]
    return " ".join([advice for advice in distinct if advice not in orders][:10] + longest)
