"""What ``compare`` and ``fit --by`` print and write."""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from latentgraph.cli import results
from latentgraph.cli.console import notice, printable
from latentgraph.cli.results import SHOWN, aligned, counted
from latentgraph.fitted import Comparison
from latentgraph.io.atomic import Replacement

#: The rate at which differences are listed and marked, unless --fdr gives another.
_RATE = 0.05
#: A group's figures take seconds, so beyond this many groups none has a folder of its own.
_MOST_FOLDERS = 24
#: More groups than this, at a column each, would not fit on a line.
_MOST_SHOWN_GROUPS = 6


def describe(comparison: Comparison, fdr: float | None, as_json: bool, **extra_fields: Any) -> str:
    """The text to print: a summary of the most significant differences, or JSON with them all."""
    models, rate = comparison.models, fdr or _RATE
    differing = comparison.edges[comparison.edges["q_value"] <= rate]
    if as_json:
        facts = {
            "groups": [{"name": name} | results.as_record(m, None) for name, m in models.items()],
            "p_value": comparison.p_value,
            "fdr": rate,
            "differences": differing.to_dict("records"),
            "notices": comparison.notices,
        }
        return json.dumps(facts | extra_fields)
    sizes = [
        (str(name), counted(m.n_samples_seen_, "row"), counted(len(m.edges()), "edge"))
        for name, m in models.items()
    ]
    lines = [*aligned(sizes), "", printable(comparison.verdict(rate))]
    if differing.empty:
        return "\n".join(lines)
    # The groups' own partial correlations lie between the two names and the three test results.
    shown = differing.columns[2:-3] if len(models) <= _MOST_SHOWN_GROUPS else ["difference"]
    table = [("source", "target", *(name.removeprefix("in_") for name in shown), "q-value")]
    for row in differing.iloc[:SHOWN].to_dict("records"):
        values = (f"{row[name]:+.3f}" for name in shown)
        table.append((str(row["source"]), str(row["target"]), *values, f"{row['q_value']:.2g}"))
    return "\n".join([*lines, "", *aligned(table), *results.and_more(len(differing))])


def write(
    comparison: Comparison,
    out: Path | None,
    fdr: float | None,
    groups_file: Path | None,
    changes: Replacement,
) -> None:
    """Write the differences, and each group's own results under ``groups/``, all on one layout."""
    if out is None:
        return
    from latentgraph import plot
    from latentgraph.cli import outputs

    models = comparison.models
    variables = list(dict.fromkeys(name for m in models.values() for name in m.variables_))
    groups = outputs.node_groups(groups_file, variables)
    layout = plot.layout(*models.values())
    folders = folder_names(models) if len(models) <= _MOST_FOLDERS else {}
    outputs.clear_folder(out, changes)
    for name, folder in folders.items():
        place = out / "groups" / folder
        outputs.write_model(models[name], place, changes, fdr=None, groups=groups, layout=layout)
    if not folders:
        notice(f"With over {_MOST_FOLDERS} groups, none gets a folder; edges.csv has their edges.")
    links = {name: f"groups/{quote(folder)}/report.html" for name, folder in folders.items()}
    with changes.drafts(*(out / name for name in outputs.COMPARISON_FILES)) as drafts:
        plot.export(
            comparison, *drafts, fdr=fdr or _RATE, groups=groups, layout=layout, links=links
        )
    results.announce(out)


def folder_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """A folder name for each group, valid and distinct even on a system that ignores case."""
    folders: dict[Hashable, str] = {}
    for name in names:
        text = unicodedata.normalize("NFKC", str(name))
        stem = re.sub(r"\W+", "_", text)[:50].strip("_") or "group"
        stem += "_" * bool(re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", stem, re.I))  # Windows
        taken, folder, number = {used.casefold() for used in folders.values()}, stem, 1
        while folder.casefold() in taken:
            number += 1
            folder = f"{stem}_{number}"
        folders[name] = folder
    return folders


def report_groups(
    joint: Any,
    out: Path | None,
    fdr: float | None,
    groups_file: Path | None,
    as_json: bool,
    changes: Replacement,
) -> str:
    """Write the results of a JointGGM, and return what to print."""
    from latentgraph.io.exports import write_table

    for model in joint.models_.values():  # so that each group's report tells where it came from
        shared = ("sources", "notices", "remedies", "prepare", "na", "order", "weights")
        model.provenance.update({k: v for k, v in joint.provenance.items() if k in shared})
    comparison = joint.compare()
    notices = [*joint.provenance.get("notices", ()), *joint.notices_, *comparison.notices]
    text = describe(comparison, fdr, as_json, by=joint.provenance.get("by"), notices=notices)
    write(comparison, out, fdr, groups_file, changes)
    if out is not None:
        changes.lock(out / "model.npz")
        with changes.drafts(out / "edges.csv", out / "model.npz") as (table, checkpoint):
            write_table(joint.edges(), table)
            joint.save(checkpoint)
    return text
