"""The folder that ``--out`` writes, and the groups file that colours it."""

import csv
import io
from collections.abc import Hashable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from latentgraph._utils.notices import listing, warn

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
) -> list[Path]:
    """Write ``FILES``, model.npz and a latent model's loadings.csv; return their paths."""
    from latentgraph.io.exports import write_table
    from latentgraph.plot import export

    directory = Path(directory)
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"Cannot write into {directory}: it is a file, not a folder.")
    groups = "auto" if groups_file is None else read_groups(groups_file, list(model.to_networkx()))
    written = [directory / name for name in FILES]
    export(model, *written, fdr=fdr, groups=groups)
    if hasattr(model, "loadings_"):
        written.append(directory / "loadings.csv")
        write_table(model.loadings_.reset_index(names="variable"), written[-1])
    written.append(directory / "model.npz")
    model.save(written[-1])
    return written


def read_groups(path: str | PathLike, variables: Sequence[Hashable]) -> dict[Hashable, str]:
    """Read a table whose rows give a variable and its group. A header is optional."""
    known = {str(variable).strip(): variable for variable in variables}
    groups: dict[Hashable, str] = {}
    unknown = []
    for position, (line, (name, *rest)) in enumerate(_rows(path, set(known))):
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
        warn(f"The groups file names {listing(unknown)}, not among the variables.")
    if ungrouped := [variable for variable in variables if variable not in groups]:
        warn(f"The groups file gives no group for {listing(ungrouped)}; they are drawn in grey.")
    return groups


def _rows(path: str | PathLike, names: set[str]) -> list[tuple[int, list[str]]]:
    """Numbered rows, read with the encoding and separator under which most names are known."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read the groups file {path}: {error.strerror}.") from error
    try:
        texts = [raw.decode("utf-8-sig")]
    except UnicodeDecodeError:
        texts = [raw.decode("cp1252", "replace"), *map(str, from_bytes(raw))]
    readings = []
    for text in texts:
        for separator in ",;\t| ":
            lines = io.StringIO(text, newline=None)
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            try:
                rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
            except csv.Error as error:
                raise ValueError(f"The groups file {path} is not a text table: {error}.") from error
            readings.append([(line, row) for line, row in rows if any(row)])
    return max(readings, key=lambda rows: sum(r[0] in names and len(r) > 1 for _, r in rows))
