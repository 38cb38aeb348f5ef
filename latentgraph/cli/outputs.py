"""The folder that ``--out`` writes, and the groups file that colours it."""

from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from latentgraph._utils.notices import Notice, listing, warn
from latentgraph.fitted import FittedLatentGraph, lagged_table
from latentgraph.io.atomic import Replacement
from latentgraph.io.opening import text_rows

FILES = (
    "edges.csv",
    "graph.graphml",
    "graph.gexf",
    "graph.json",
    "graph.png",
    "graph.svg",
    "graph.pdf",
    "report.html",
)


def write_outputs(
    model: Any,
    directory: str | PathLike,
    *,
    fdr: float | None = None,
    groups_file: str | PathLike | None = None,
    changes: Replacement | None = None,
) -> list[Path]:
    """Write ``FILES``, model.npz and any loadings.csv or lagged_edges.csv; return their paths.

    All are replaced or none is: now, or together with the other ``changes``.
    """
    from latentgraph.io.exports import write_table
    from latentgraph.plot import export

    directory = Path(directory)
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"Cannot write into {directory}: it is a file, not a folder.")
    groups = "auto" if groups_file is None else read_groups(groups_file, list(model.to_networkx()))
    directory.mkdir(parents=True, exist_ok=True)
    written = [directory / name for name in FILES]
    with ExitStack() as stack:
        changes = changes or stack.enter_context(Replacement())
        with changes.drafts(*written) as drafts:
            export(model, *drafts, fdr=fdr, groups=groups)
        if isinstance(model, FittedLatentGraph):
            written.append(directory / "loadings.csv")
            with changes.drafts(written[-1]) as (draft,):
                write_table(model.loadings_.reset_index(names="variable"), draft)
        else:
            changes.remove(directory / "loadings.csv")
        if model.lags:
            written.append(directory / "lagged_edges.csv")
            with changes.drafts(written[-1]) as (draft,):
                write_table(lagged_table(model, fdr), draft)
        else:
            changes.remove(directory / "lagged_edges.csv")
        written.append(directory / "model.npz")
        with changes.drafts(written[-1]) as (draft,):
            model.save(draft)
    return written


def read_groups(path: str | PathLike, variables: Sequence[Hashable]) -> dict[Hashable, str]:
    """Read a table whose rows give a variable and its group. A header is optional."""
    known = {str(variable).strip(): variable for variable in variables}
    groups: dict[Hashable, str] = {}
    unknown = []
    try:
        rows = text_rows(path, known.keys())
    except OSError as error:
        raise ValueError(f"Cannot read the groups file {path}: {error.strerror}.") from error
    for position, (line, (name, *rest)) in enumerate(rows.items()):
        if name not in known:
            unknown += [name] if position else []  # the first may be the header
        elif rest and rest[0] and groups.setdefault(known[name], rest[0]) != rest[0]:
            raise ValueError(
                f"{path}, line {line}: {name!r} is in two groups, "
                f"{groups[known[name]]!r} and {rest[0]!r}."
            )
    if not groups:
        raise ValueError(
            f"The groups file {path} gives a group to none of the variables ({listing(known, 3)}). "
            "Each row needs a variable's name and then its group, such as 'temperature,weather'."
        )
    if unknown:
        text = f"The groups file names {listing(unknown)}, not among the variables."
        warn(Notice("unknown_in_groups", text, unknown))
    if ungrouped := [variable for variable in variables if variable not in groups]:
        text = f"The groups file gives no group for {listing(ungrouped)}; they are drawn in grey."
        warn(Notice("ungrouped", text, ungrouped))
    return groups
