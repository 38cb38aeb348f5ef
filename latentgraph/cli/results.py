"""What ``fit`` and ``report`` print and write."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from latentgraph.cli import resampling
from latentgraph.cli.console import notice, printable
from latentgraph.cli.job import kind_of
from latentgraph.fitted import Rotation, between_model, lagged_table
from latentgraph.graph import edge_records
from latentgraph.preprocessing import settings

#: A summary lists this many edges, variables of each factor, and lagged edges.
SHOWN, _SHOWN_VARIABLES, _SHOWN_LAGGED = 15, 6, 3
#: The effective sample size is shown when it is under this share of the rows.
_NOTABLE_SHARE = 0.95


def solve(model: Any) -> None:
    """Bring the result up to date, with a progress bar that is not saved with the model."""
    verbose, model.verbose = model.verbose, True
    try:
        _ = model.notices_
    finally:
        model.verbose = verbose


def announce(out: Path) -> None:
    """Say where the results were written."""
    notice(f"The results are in {out}; open {out / 'report.html'}.")


def describe(model: Any, fdr: float | None, as_json: bool) -> str:
    """The text to print: a summary with the strongest edges, or one JSON object with them all."""
    record = as_record(model, fdr)
    return json.dumps(record) if as_json else "\n".join(_summary(record, model, kind_of(model)[1]))


def as_record(model: Any, fdr: float | None) -> dict[str, Any]:
    """A model's results as the object that ``--json`` prints."""
    method, latent = kind_of(model)
    record = {
        "n_samples": model.n_samples_seen_,
        "n_effective": float(model.n_effective_),
        "variables": list(model.variables_),
        "method": method,
        "alpha": model.alpha_,
        "rank": int(model.rank_) if latent else 0,
        "time_series": bool(model.time_series),
        "fdr": fdr,
        "dual_gap": model.dual_gap_,
        "settings": {name: getattr(model, name) for name in settings.NAMES},
        "remedies": model.provenance.get("remedies", []),
        "edges": edge_records(model.edges(fdr=fdr)),
        "notices": [*model.provenance.get("notices", ()), *model.notices_],
    }
    if model.lags:
        record["lagged_edges"] = lagged_table(model, fdr).to_dict("records")
    if model.halflife == "auto":
        record["changes"] = [
            {"row": row, "time": None if pd.isna(time) else time.isoformat(), "variables": [*names]}
            for row, time, names in model.changes().itertuples(index=False)
        ]
    if model.subjects is not None:
        record["variables"] = list(model.to_networkx())
    if (between := between_model(model)) is not None:
        record["between"] = {
            "n_subjects": between.n_samples_seen_,
            "variables": list(between.variables_),
            "edges": edge_records(between.edges(fdr=fdr)),
            "notices": between.notices_,
        }
    if latent:
        record["loadings"] = model.loadings_.to_dict("list")
        record["rotation"] = _rotation_record(model.rotate())
    if bootstrap := resampling.saved_bootstrap(model):
        record["bootstrap"] = resampling.bootstrap_record(bootstrap)
    return record


def _summary(record: dict[str, Any], model: Any, latent: bool) -> list[str]:
    """The lines of the summary: sizes, lagged edges, factors, the bootstrap, and the top edges."""
    edges, n = record["edges"], record["n_samples"]
    size = f"{counted(n, 'row')}, {counted(len(record['variables']), 'variable')}"
    if record["n_effective"] < _NOTABLE_SHARE * n:
        size += f" (effective sample size {record['n_effective']:,.0f})"
    found = counted(len(edges), "edge")
    if model.subjects is not None:
        found += " within subjects"
    if record["fdr"] is not None:
        found += f" at a false discovery rate of {record['fdr']:g}"
    if latent:
        found += f", {counted(record['rank'], 'hidden factor')}"
    rule = f" ({model.alpha})" if isinstance(model.alpha, str) else ""
    lines = [size, f"{found}; alpha {model.alpha_:.3g}{rule}, duality gap {model.dual_gap_:.1g}"]
    if changes := record.get("changes"):
        last, count = changes[-1], counted(len(changes), "sudden change")
        where = f"row {last['row']:,}" + (f" ({last['time']})" if last["time"] else "")
        names = ", ".join(map(str, last["variables"]))
        lines.append(printable(f"{count}; the graph is that since {where}, when {names} changed"))
    if lagged := [e for e in record.get("lagged_edges", ()) if e["source"] != e["target"]]:
        arrows = [f"{e['source']} -> {e['target']} (lag {e['lag']})" for e in lagged]
        shown = ", ".join(arrows[:_SHOWN_LAGGED] + ["..."] * (len(arrows) > _SHOWN_LAGGED))
        lines.append(printable(f"{counted(len(lagged), 'lagged edge')} between variables: {shown}"))
    if between := record.get("between"):
        pairs = [f"{edge['source']} - {edge['target']}" for edge in between["edges"]]
        shown = ", ".join(pairs[:_SHOWN_LAGGED] + ["..."] * (len(pairs) > _SHOWN_LAGGED))
        found = f"{counted(len(pairs), 'edge')} between {between['n_subjects']:,} subjects"
        lines.append(printable(f"{found}: {shown}" if pairs else found))
    if latent and record["rank"]:
        lines += ["", *_factor_lines(model.rotate())]
    if bootstrap := resampling.saved_bootstrap(model):
        lines += ["", *bootstrap.account()]
    if not edges:
        return lines
    table = [["source", "target", "partial correlation"]] + [
        [str(a), str(b), f"{value:+.3f}"] for a, b, value in map(dict.values, edges[:SHOWN])
    ]
    if bootstrap:
        found = bootstrap.edges.set_index(["source", "target"])
        table[0] += ["95% interval", "chosen in"]
        for row, edge in zip(table[1:], edges, strict=False):
            own = found.loc[edge["source"], edge["target"]]
            # Rounded down, so that 100% means every resample.
            row += [f"{own.lower:+.3f} to {own.upper:+.3f}", f"{int(100 * own.frequency + 1e-9)}%"]
    return [*lines, "", *aligned(table), *and_more(len(edges))]


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """A table of text as lines with aligned columns."""
    rows = [list(map(printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def and_more(count: int) -> list[str]:
    """The closing line of a list of ``count`` edges, if not all of them were shown."""
    return [f"... and {count - SHOWN:,} more (--out or --json gives them all)"] * (count > SHOWN)


def _rotation_record(rotation: Rotation) -> dict[str, Any]:
    return {
        "loadings": rotation.loadings.to_dict("list"),
        "correlations": rotation.correlations.to_dict("list"),
        "assignment": [own if isinstance(own, str) else None for own in rotation.assignment],
    }


def _factor_lines(rotation: Rotation) -> list[str]:
    """A line for each factor, with its share of the variance and its top loadings.

    The variables shown are those assigned to the factor or, if it has none, the highest-loading of
    all.
    """
    width = max(map(len, rotation.loadings.columns))
    lines = [f"{'factor':{width}}  variance  top variables, with their loadings"]
    for factor, share in rotation.explained.items():
        own = (rotation.assignment == factor).to_numpy()
        column = rotation.loadings[factor]
        top = (column[own] if own.any() else column).sort_values(key=abs, ascending=False)
        shown = top.iloc[:_SHOWN_VARIABLES]
        text = ", ".join(f"{printable(str(name))} {value:+.2f}" for name, value in shown.items())
        rest = f" and {own.sum() - len(shown):,} more" if own.sum() > len(shown) else ""
        lines.append(f"{factor:{width}}  {share:8.1%}  {text}{rest}")
    return lines


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"
