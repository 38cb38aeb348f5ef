"""What ``fit`` and ``report`` print and write."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from latentgraph.cli import resampling
from latentgraph.cli.console import notice, printable
from latentgraph.cli.job import kind_of
from latentgraph.fitted import Rotation, lagged_table
from latentgraph.graph import edge_records
from latentgraph.preprocessing import settings

SHOWN, _SHOWN_VARIABLES = 15, 6


def solve(model: Any) -> None:
    """Bring the result up to date, with a progress bar that is not saved with the model."""
    verbose, model.verbose = model.verbose, True
    try:
        _ = model.notices_
    finally:
        model.verbose = verbose


def announce(out: Path) -> None:
    notice(f"The results are in {out}; open {out / 'report.html'}.")


def describe(model: Any, fdr: float | None, as_json: bool) -> str:
    """A summary with the strongest edges, or one JSON object with them all."""
    facts = record(model, fdr)
    return json.dumps(facts) if as_json else "\n".join(_summary(facts, model, kind_of(model)[1]))


def record(model: Any, fdr: float | None) -> dict[str, Any]:
    method, latent = kind_of(model)
    facts = {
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
        facts["lagged_edges"] = lagged_table(model, fdr).to_dict("records")
    if latent:
        facts["loadings"] = model.loadings_.to_dict("list")
        facts["rotation"] = _rotation_record(model.rotate())
    if bootstrap := resampling.saved(model):
        facts["bootstrap"] = resampling.facts(bootstrap)
    return facts


def _summary(facts: dict[str, Any], model: Any, latent: bool) -> list[str]:
    edges, n = facts["edges"], facts["n_samples"]
    size = f"{counted(n, 'row')}, {counted(len(facts['variables']), 'variable')}"
    if facts["n_effective"] < 0.95 * n:
        size += f" (effective sample size {facts['n_effective']:,.0f})"
    found = counted(len(edges), "edge")
    if facts["fdr"] is not None:
        found += f" at a false discovery rate of {facts['fdr']:g}"
    if latent:
        found += f", {counted(facts['rank'], 'hidden factor')}"
    rule = f" ({model.alpha})" if isinstance(model.alpha, str) else ""
    lines = [
        size,
        f"{found}; alpha {facts['alpha']:.3g}{rule}, duality gap {facts['dual_gap']:.1g}",
    ]
    if lagged := [
        edge for edge in facts.get("lagged_edges", ()) if edge["source"] != edge["target"]
    ]:
        arrows = (
            f"{edge['source']} -> {edge['target']} (lag {edge['lag']})" for edge in lagged[:3]
        )
        lines.append(
            printable(
                f"{counted(len(lagged), 'lagged edge')} between variables: {', '.join(arrows)}"
            )
            + ", ..." * (len(lagged) > 3)
        )
    if latent and facts["rank"]:
        lines += ["", *_factor_lines(model.rotate())]
    if bootstrap := resampling.saved(model):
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
            row += [f"{own.lower:+.3f} to {own.upper:+.3f}", f"{int(100 * own.frequency + 1e-9)}%"]
    return [*lines, "", *aligned(table), *and_more(len(edges))]


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    rows = [list(map(printable, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def and_more(count: int) -> list[str]:
    return [f"... and {count - SHOWN:,} more (--out or --json gives them all)"] * (count > SHOWN)


def _rotation_record(rotation: Rotation) -> dict[str, Any]:
    return {
        "loadings": rotation.loadings.to_dict("list"),
        "correlations": rotation.correlations.to_dict("list"),
        "assignment": [own if isinstance(own, str) else None for own in rotation.assignment],
    }


def _factor_lines(rotation: Rotation) -> list[str]:
    """Each factor with its own variables, strongest first; or those nearest, if it has none."""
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
    return f"{number:,} {noun}{'s' * (number != 1)}"
