"""report.html: the page, its style, its scripts and its data in one file."""

import json
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from latentgraph import __version__
from latentgraph.fitted import (
    Bootstrap,
    FittedGraph,
    FittedLatentGraph,
    Rotation,
    between_model,
    lagged_graph,
    lagged_table,
)
from latentgraph.plot._description import describe_fit
from latentgraph.plot._excerpt import Excerpt
from latentgraph.plot._groups import Grouping, discs, nearest_distances
from latentgraph.plot._network import ARROW_CURVATURE, MAX_ARROWS
from latentgraph.plot._network_arrays import Network, arrows_of
from latentgraph.plot._routes import route_offsets
from latentgraph.plot._style import BETWEEN_DISCS, FACTOR, NEGATIVE, POSITIVE, opacity_scale

#: The report holds this many edges at most, which keeps it to a few megabytes.
MAX_EDGES = 50_000
#: Only the strongest edges are routed round nodes.
_MAX_ROUTED = 5000
#: The columns that a bootstrap adds to the table of edges.
BOOTSTRAP_COLUMNS = ["frequency", "lower", "upper"]
_SCRIPTS = ("dom.js", "table.js", "network.js", "bootstrap.js", "report.js")


def report_html(
    network: Network,
    points: np.ndarray,
    groups: Grouping,
    table: pd.DataFrame,
    model: FittedGraph | None,
    fdr: float | None,
    bootstrap: Bootstrap | None,
    excerpt: Excerpt | None,
    panels: bytes,
) -> str:
    """The report's HTML. Users' text enters only as JSON, which the scripts show as text.

    ``panels`` is the PNG of the graphs within and between subjects, if the model has those.
    """
    edges = network.without_loadings()
    shown = edges.keep(slice(MAX_EDGES))
    loadings = network.keep(network.is_loading).with_main_loadings()
    tests = np.empty((len(shown.values), 0))
    factors = None
    if model is not None:
        index = network.index
        table = table[table["source"].isin(index) & table["target"].isin(index)]
        columns = ["ci_low", "ci_high", "q_value", *(BOOTSTRAP_COLUMNS if bootstrap else ())]
        by_pair = table[columns].set_axis(pd.MultiIndex.from_arrays(network.ends_of(table).T))
        tests = by_pair.reindex(pd.MultiIndex.from_arrays(shown.ends.T)).to_numpy()
        if isinstance(model, FittedLatentGraph):
            factors = _factor_data(model.rotate(), np.array([v in index for v in model.variables_]))
    nodes = zip(network.nodes, network.captions, network.hidden.tolist(), strict=True)
    if excerpt is None:
        summary = describe_fit(model, int((~network.hidden).sum()), len(edges.values), fdr)
    else:
        summary = describe_fit(model, excerpt.n_variables, excerpt.n_edges, fdr)
        note = f"{excerpt.note} The edge table's file has them all."
        summary["warnings"] = [note, *summary["warnings"]]
    data = {
        "account": summary,
        "nodes": [{"name": str(n), "caption": c, "hidden": hidden} for n, c, hidden in nodes],
        "points": json_numbers(points),
        "member": groups.member.tolist(),
        "groups": [[name, *groups.color_and_marker(k)] for k, name in enumerate(groups.names)],
        "groupsAreDetected": groups.kind != "group",
        "edges": _edge_rows(shown, points, tests),
        "loadings": _edge_rows(loadings, points, np.empty((len(loadings.values), 0))),
        "discs": [np.flatnonzero(nodes).tolist() for nodes, *_ in discs(network, points)],
        "opacity": [*opacity_scale(shown.values), BETWEEN_DISCS],
        "edgeCount": len(edges.values),
        "tested": model is not None,
        "measure": network.measure or "weight",
        "factors": factors,
        "lagged": _lagged_data(network, model, fdr) if model is not None and model.lags else None,
        "between": _between_data(model, fdr, panels),
        "bootstrap": bootstrap and _bootstrap_data(bootstrap, network),
        "colors": {"positive": POSITIVE, "negative": NEGATIVE, "factor": FACTOR},
    }
    return render_page("report.html", _SCRIPTS, data)


def render_page(template: str, scripts: Sequence[str], data: dict[str, Any]) -> str:
    """Fill an HTML template with the style sheet, the scripts, and the data as JSON."""
    folder = files("latentgraph.plot") / "page"
    return Template((folder / template).read_text("utf-8")).substitute(
        style=(folder / "report.css").read_text("utf-8"),
        script="\n".join((folder / name).read_text("utf-8") for name in scripts),
        # With no "<" left, no name can close the script element or open a comment.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        version=__version__,
    )


def _factor_data(rotation: Rotation, shown: np.ndarray) -> dict[str, list]:
    """The report's data on the rotated factors, for the variables that are ``shown``."""
    return {
        "loadings": json_numbers(rotation.loadings.to_numpy()[shown].T),
        "correlations": json_numbers(rotation.correlations.to_numpy()),
        "explained": rotation.explained.round(4).tolist(),
    }


def _lagged_data(network: Network, model: FittedGraph, fdr: float | None) -> dict[str, Any]:
    """The report's data on lagged edges: the rows of their table, and the arrows to draw."""
    index, table = network.index, lagged_table(model, fdr)
    numbers = table[["lag", "coefficient", "q_value"]].to_numpy(float)
    arrows = [
        [index[source], index[target], round(np.sign(data["coefficient"]) * data["weight"], 4)]
        for source, target, data in arrows_of(lagged_graph(model, fdr))
    ]
    rows = json_edges(network.ends_of(table[:MAX_EDGES]), numbers[:MAX_EDGES])
    return {"rows": rows, "arrows": arrows[:MAX_EDGES], "most": MAX_ARROWS, "bow": ARROW_CURVATURE}


def _between_data(model: FittedGraph | None, fdr: float | None, panels: bytes) -> dict | None:
    """The report's data on the graph between subjects, if there is one."""
    if (between := between_model(model)) is None:
        return None
    table = between.edges(fdr=fdr)[["source", "target", "partial_correlation"]][:MAX_EDGES]
    return {
        "picture": f"data:image/png;base64,{b64encode(panels).decode()}",
        "subjects": between.n_samples_seen_,
        "rows": [[str(a), str(b), round(value, 4)] for a, b, value in table.to_numpy()],
        "notices": between.notices_,
    }


def _bootstrap_data(result: Bootstrap, network: Network) -> dict[str, Any]:
    """The report's data on a bootstrap: its summary, and the centralities with their intervals."""
    measures, shown = [], [variable in network.index for variable in result.centrality.index]
    for name in result.stability.index:
        rows = result.centrality[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()[shown]
        measures.append({"title": name.replace("_", " ").capitalize(), "rows": json_numbers(rows)})
    factors = None if result.factors is None else result.factors[shown]
    return {
        "account": [*result.account(), *result.notices],
        "level": f"{100 * result.confidence:g}%",
        "measures": measures,
        "kept": None if factors is None else json_numbers(factors[["frequency"]].to_numpy().T)[0],
    }


def _edge_rows(edges: Network, points: np.ndarray, tests: np.ndarray) -> list[list]:
    """A row for each edge: its ends, its strength, the two offsets of its curve, and its tests."""
    spacing = np.quantile(nearest_distances(points).clip(max=1e9), 0.1)
    offsets = np.zeros((len(edges.values), 2))
    offsets[:_MAX_ROUTED] = route_offsets(points, edges.ends[:_MAX_ROUTED], 0.33 * spacing)
    return json_edges(edges.ends, np.column_stack([edges.values, offsets, tests]))


def json_edges(ends: np.ndarray, numbers: np.ndarray) -> list[list]:
    """A list for each edge, of its two ends and then its rounded numbers."""
    return [pair + row for pair, row in zip(ends.tolist(), json_numbers(numbers), strict=True)]


def json_numbers(matrix: np.ndarray) -> list[list[float | None]]:
    """A matrix as lists for JSON: four significant digits, and None for what is not finite."""
    return [
        [float(f"{v:.4g}") if abs(v) < np.inf else None for v in row] for row in matrix.tolist()
    ]
