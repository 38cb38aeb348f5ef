"""report.html: the page, its style, its scripts and its data in one file."""

import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from latentgraph import __version__
from latentgraph.fitted import (
    Bootstrap,
    FittedGraph,
    FittedLatentGraph,
    Rotation,
    lagged_graph,
    lagged_table,
)
from latentgraph.plot._account import account
from latentgraph.plot._arrows import BOW, MAX_ARROWS
from latentgraph.plot._excerpt import Excerpt
from latentgraph.plot._groups import Grouping, discs
from latentgraph.plot._record import Network, between_variables
from latentgraph.plot._routes import bends
from latentgraph.plot._style import BETWEEN_DISCS, FACTOR, NEGATIVE, POSITIVE, fading

#: Keeps the file to a few megabytes. The page says when there were more.
MAX_EDGES = 50_000
#: Only the strongest edges are routed round nodes.
_ROUTED = 5000
#: The columns that a bootstrap adds to the table of edges.
RESAMPLED = ["frequency", "lower", "upper"]
_SCRIPTS = ("dom.js", "table.js", "network.js", "bootstrap.js", "report.js")


def page(
    network: Network,
    points: np.ndarray,
    groups: Grouping,
    table: pd.DataFrame,
    model: FittedGraph | None,
    fdr: float | None,
    bootstrap: Bootstrap | None,
    excerpt: Excerpt | None,
) -> str:
    """The report's HTML. Users' text enters only as JSON, which the scripts show as text."""
    edges = network.keep(~network.is_link)
    shown = edges.keep(slice(MAX_EDGES))
    links = network.keep(network.is_link).with_main_links()
    tests = np.empty((len(shown.values), 0))
    factors = None
    if model is not None:
        index = {node: i for i, node in enumerate(network.nodes)}
        table = table[table["source"].isin(index) & table["target"].isin(index)]
        pairs = pd.MultiIndex.from_arrays([table[end].map(index) for end in ("source", "target")])
        by_pair = table[
            ["ci_low", "ci_high", "q_value", *(RESAMPLED if bootstrap else ())]
        ].set_axis(pairs)
        tests = by_pair.reindex(pd.MultiIndex.from_arrays(shown.ends.T)).to_numpy()
        if isinstance(model, FittedLatentGraph):
            factors = _factors(model.rotate(), np.array([v in index for v in model.variables_]))
    nodes = zip(network.nodes, network.captions, network.hidden.tolist(), strict=True)
    if excerpt is None:
        told = account(model, int((~network.hidden).sum()), len(edges.values), fdr)
    else:
        told = account(model, excerpt.n_variables, excerpt.n_edges, fdr)
        told["warnings"] = [
            f"{excerpt.note} The edge table's file has them all.",
            *told["warnings"],
        ]
    data = {
        "account": told,
        "nodes": [{"name": str(n), "caption": c, "hidden": hidden} for n, c, hidden in nodes],
        "points": rounded(points),
        "member": groups.member.tolist(),
        "groups": [[name, *groups.look(k)] for k, name in enumerate(groups.names)],
        "detected": groups.kind != "group",
        "edges": _edge_rows(shown, points, tests),
        "links": _edge_rows(links, points, np.empty((len(links.values), 0))),
        "discs": [np.flatnonzero(nodes).tolist() for nodes, *_ in discs(network, points)],
        "fading": [*fading(shown.values), BETWEEN_DISCS],
        "edgeCount": len(edges.values),
        "tested": model is not None,
        "measure": network.measure or "weight",
        "factors": factors,
        "lagged": _lagged(network, model, fdr) if model is not None and model.lags else None,
        "bootstrap": bootstrap and _resampled(bootstrap),
        "colors": {"positive": POSITIVE, "negative": NEGATIVE, "factor": FACTOR},
    }
    return filled("report.html", _SCRIPTS, data)


def filled(template: str, scripts: Sequence[str], data: dict[str, Any]) -> str:
    """A page with its style, its scripts and its data."""
    folder = files("latentgraph.plot") / "page"
    return Template((folder / template).read_text("utf-8")).substitute(
        style=(folder / "report.css").read_text("utf-8"),
        script="\n".join((folder / name).read_text("utf-8") for name in scripts),
        # With no "<" left, no name can close the script element or open a comment.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        version=__version__,
    )


def _factors(rotation: Rotation, shown: np.ndarray) -> dict[str, list]:
    return {
        "loadings": rounded(rotation.loadings.to_numpy()[shown].T),
        "correlations": rounded(rotation.correlations.to_numpy()),
        "explained": rotation.explained.round(4).tolist(),
    }


def _lagged(network: Network, model: FittedGraph, fdr: float | None) -> dict[str, Any]:
    """Each lagged edge's ends, lag, coefficient and q-value, and the strongest as arrows."""
    index, table = {node: i for i, node in enumerate(network.nodes)}, lagged_table(model, fdr)
    ends = np.column_stack([table[end].map(index) for end in ("source", "target")]).astype(int)
    numbers = table[["lag", "coefficient", "q_value"]].to_numpy(float)
    arrows = [
        [index[source], index[target], round(np.sign(data["coefficient"]) * data["weight"], 4)]
        for source, target, data in between_variables(lagged_graph(model, fdr))
    ]
    rows = rows_of(ends[:MAX_EDGES], numbers[:MAX_EDGES])
    return {"rows": rows, "arrows": arrows[:MAX_EDGES], "most": MAX_ARROWS, "bow": BOW}


def _resampled(result: Bootstrap) -> dict[str, Any]:
    measures = [
        {
            "title": name.replace("_", " ").capitalize(),
            "rows": rounded(result.centrality[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()),
        }
        for name in result.stability.index
    ]
    kept = (
        None if result.factors is None else rounded(result.factors[["frequency"]].to_numpy().T)[0]
    )
    return {
        "account": [*result.account(), *result.notices],
        "level": f"{100 * result.confidence:g}%",
        "measures": measures,
        "kept": kept,
    }


def _edge_rows(edges: Network, points: np.ndarray, tests: np.ndarray) -> list[list]:
    """Each edge's ends, strength, two bends, and tests."""
    spacing = np.quantile(KDTree(points).query(points, 2)[0][:, 1].clip(max=1e9), 0.1)
    offsets = np.zeros((len(edges.values), 2))
    offsets[:_ROUTED] = bends(points, edges.ends[:_ROUTED], 0.33 * spacing)
    return rows_of(edges.ends, np.column_stack([edges.values, offsets, tests]))


def rows_of(ends: np.ndarray, numbers: np.ndarray) -> list[list]:
    return [pair + row for pair, row in zip(ends.tolist(), rounded(numbers), strict=True)]


def rounded(matrix: np.ndarray) -> list[list[float | None]]:
    return [
        [float(f"{v:.4g}") if abs(v) < np.inf else None for v in row] for row in matrix.tolist()
    ]
