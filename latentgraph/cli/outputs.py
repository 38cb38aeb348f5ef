"""The folder that ``--out`` writes, and the groups file that colours it."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from latentgraph._utils.notices import Notice, listing, warn
from latentgraph.cli import resampling
from latentgraph.fitted import FittedLatentGraph, between_model, lagged_table
from latentgraph.io.atomic import Replacement
from latentgraph.io.opening import text_rows

_FIGURES = ("png", "svg", "pdf")
_GRAPHS = ("graphml", "gexf", "json", *_FIGURES)
FILES = ("edges.csv", *(f"graph.{kind}" for kind in _GRAPHS), "report.html")
COMPARISON_FILES = (*(f"differences.{kind}" for kind in ("csv", *_FIGURES)), "report.html")
_BOOTSTRAP_FILES = ("centrality.csv", *(f"bootstrap.{kind}" for kind in _FIGURES))
_OPTIONAL = ("loadings.csv", "lagged_edges.csv", "between_edges.csv", *_BOOTSTRAP_FILES)
#: The results of an earlier run, which are removed unless they are written anew.
REPLACED_FILES = (*FILES, "ranked_edges.csv", *_OPTIONAL, *COMPARISON_FILES)
#: The ranking that is written has at most this many pairs, as the DREAM5 network challenge took.
_MOST_RANKED = 100_000


def write_outputs(
    model: Any,
    directory: str | PathLike,
    *,
    fdr: float | None = None,
    groups_file: str | PathLike | None = None,
    changes: Replacement | None = None,
) -> list[Path]:
    """Write ``FILES``, ranked_edges.csv, model.npz and any of ``_OPTIONAL``; return their paths.

    All are replaced or none is: now, or together with the other ``changes``.
    """
    directory = Path(directory)
    groups = node_groups(groups_file, model.variables_)
    with ExitStack() as stack:
        changes = changes or stack.enter_context(Replacement())
        clear_folder(directory, changes)
        return write_model(model, directory, changes, fdr=fdr, groups=groups)


def node_groups(groups_file: str | PathLike | None, variables: Sequence) -> Any:
    """The ``groups`` option of the pictures: those in the file, or "auto" without one."""
    return "auto" if groups_file is None else read_groups(groups_file, variables)


def clear_folder(directory: Path, changes: Replacement) -> None:
    """Make the folder, and have any earlier results in it removed unless they are written anew."""
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"Cannot write into {directory}: it is a file, not a folder.")
    directory.mkdir(parents=True, exist_ok=True)
    folders = [model.parent for model in directory.glob("groups/*/model.npz")]
    for folder in folders:
        changes.lock(folder / "model.npz")
        changes.remove(folder / "model.npz")
    for folder in (directory, *folders):
        for name in REPLACED_FILES:
            changes.remove(folder / name)


def write_model(
    model: Any, directory: Path, changes: Replacement, *, fdr: float | None, **options: Any
) -> list[Path]:
    """Draft one model's files, and return their paths.

    The ``options`` go to :func:`latentgraph.plot.export`.
    """
    from latentgraph.io.exports import write_table
    from latentgraph.plot import export

    directory.mkdir(parents=True, exist_ok=True)
    changes.lock(directory / "model.npz")  # it may be the --state of a running watch
    bootstrap = resampling.saved_bootstrap(model)
    writers: dict[tuple[str, ...], Callable[..., object]] = {
        FILES: partial(export, model, fdr=fdr, bootstrap=bootstrap, **options),
        ("ranked_edges.csv",): partial(write_table, model.ranked_edges(_MOST_RANKED)),
    }
    if isinstance(model, FittedLatentGraph):
        loadings = model.loadings_.reset_index(names="variable")
        writers["loadings.csv",] = partial(write_table, loadings)
    if model.lags:
        writers["lagged_edges.csv",] = partial(write_table, lagged_table(model, fdr))
    if (between := between_model(model)) is not None:
        writers["between_edges.csv",] = partial(export, between, fdr=fdr)
    if bootstrap is not None:
        writers[_BOOTSTRAP_FILES] = partial(export, bootstrap)
    writers["model.npz",] = model.save
    for names, write in writers.items():
        with changes.drafts(*(directory / name for name in names)) as drafts:
            write(*drafts)
    return [directory / name for names in writers for name in names]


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
