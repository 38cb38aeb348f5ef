"""Choose a table's variables, and find the same ones in every later table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import check_column_limit
from latentgraph.io import roles
from latentgraph.io.records import Name, Options, Table
from latentgraph.io.text import cells
from latentgraph.io.times import Part


@dataclass(frozen=True)
class Columns:
    """What the first table settles for all that follow."""

    variables: list[Name]
    #: All names of the first table, in its order.
    everything: list[Name]
    #: 1 if a date column runs forward, -1 if backward, and 0 without such a column.
    direction: int = 0
    #: The names of ``Options.side``, and those of them that hold text. Left empty, the reader
    #: finds them in the next table, as it does the clock.
    side: list[Name] = field(default_factory=list)
    text_side: list[Name] = field(default_factory=list)
    #: The columns that were set aside as labels.
    labels: list[Name] = field(default_factory=list)
    #: The columns that give the time.
    clock: list[Part] = field(default_factory=list)

    @property
    def time(self) -> Name | None:
        """The column of dates or times, or the first of several that make them up."""
        return self.clock[0].name if self.clock else None


def choose_columns(table: Table, options: Options) -> Columns:
    """The variables. What is set aside gets a notice."""
    found = roles.find_roles(table, options)
    dropped = set(_positions(options.drop, table, "--drop"))
    labels = [
        table.names[j]
        for j, role in found.items()
        if role.kind == roles.LABELS and j not in dropped
    ]
    dropped |= set(_positions(options.side, table, "to keep"))
    if options.columns:
        keep = [j for j in _positions(options.columns, table, "--columns") if j not in dropped]
    else:
        keep = [j for j in range(len(table.names)) if j not in dropped and j not in found]
        _announce({j: role for j, role in found.items() if j not in dropped}, table, options)
    if not keep:
        hint = "If each variable is a row, transpose it (--transpose); else check --delimiter."
        raise ValueError(f"{table.source} has no numeric column to read. {hint}")
    check_column_limit(len(keep), options.max_features)
    variables = [table.names[j] for j in keep]
    if "" in variables:
        raise ValueError(
            f"{table.source}: column {keep[variables.index('')]} (counting from 0) has numbers but "
            "no name. Name it, leave it out (--drop), or give the header's line (--header)."
        )
    _refuse_duplicates(variables, table.source)
    direction = max((role.direction for role in found.values()), key=abs, default=0)
    columns = Columns(variables, table.names, direction, clock=roles.find_clock(table, found))
    columns = completed(columns, table, options)
    return replace(columns, labels=[name for name in labels if name not in columns.side])


def completed(columns: Columns, table: Table, options: Options) -> Columns:
    """The columns with the side columns and the clock that the options call for."""
    if options.times and not columns.clock:
        columns = replace(columns, clock=roles.find_clock(table, roles.find_roles(table, options)))
    if columns.side or not options.side:
        return columns
    side = _positions(options.side, table, "to keep")
    words = cells.to_floats([table.sample[j] for j in side], options.na, options.decimal)[1]
    names = [table.names[j] for j in side]
    text = [name for name, is_text in zip(names, words.any(axis=0), strict=True) if is_text]
    variables = [name for name in columns.variables if name not in names]
    return replace(columns, variables=variables, side=names, text_side=text)


def match_columns(table: Table, columns: Columns, options: Options) -> dict[Name, int]:
    """Where the known columns stand in a table."""
    names, known = table.names, columns.variables + columns.side
    if _is_numbered(names) != _is_numbered(columns.everything):
        names = next((n for n in (columns.everything, known) if len(n) == len(names)), names)
        if names is not table.names:
            options.notify(
                f"{table.source}: for want of names, its columns are matched by position."
            )
    wanted = set(known)
    _refuse_duplicates([name for name in names if name in wanted], table.source)
    position = {name: j for j, name in enumerate(names)}
    missing = [name for name in known if name not in position]
    old = {*columns.everything, *columns.side}
    new = [] if options.columns else [name for name in names if name not in old]
    if new:
        found = roles.find_roles(table, options)
        _announce(
            {position[n]: found[position[n]] for n in new if position[n] in found}, table, options
        )
        new = [name for name in new if position[name] not in found]
    if missing or new:
        changes = (f"{k}: {listing(v)}" for k, v in [("missing", missing), ("new", new)] if v)
        raise ValueError(
            f"{table.source}: the columns differ from the earlier ones ({'; '.join(changes)}). "
            "Choose those that all files have (--columns)."
        )
    return position


def _is_numbered(names: list[Name]) -> bool:
    return isinstance(names[0], int)


def _positions(wanted: Sequence[Name], table: Table, flag: str) -> list[int]:
    """Each item is a name, a comma-separated list of names, or failing that a position."""
    position: dict[str, list[int]] = {}
    for j, name in enumerate(table.names):
        position.setdefault(str(name), []).append(j)
    found = []
    for item in map(str, wanted):
        for name in [item] if item in position else map(str.strip, item.split(",")):
            if name in position:
                found += position[name]
            elif name.isdecimal() and int(name) < len(table.names):
                found.append(int(name))
            else:
                near = get_close_matches(name, position, n=1)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(table.names)}."
                raise ValueError(f"{table.source} has no column {name!r} ({flag}). {hint}")
    return list(dict.fromkeys(found))


def _refuse_duplicates(names: list[Name], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{source} has duplicate column names: {listing(repeated)}. Rename them, or leave "
            "them out (--drop)."
        )


def _announce(found: dict[int, roles.Role], table: Table, options: Options) -> None:
    groups: dict[str, list[Name]] = {}
    for j, role in found.items():
        if role.kind != roles.EMPTY or table.names[j] != "":
            groups.setdefault(role.kind, []).append(table.names[j] if table.names[j] != "" else j)
    if groups:
        parts = "; ".join(f"{listing(names)} ({kind})" for kind, names in groups.items())
        plural = "s" * (sum(map(len, groups.values())) > 1)
        options.notify(f"{table.source}: set aside the column{plural} {parts}.")
