"""report.html: the page, its style, its scripts and its data in one file."""

import json
from importlib.resources import files
from string import Template

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from latentgraph import __version__
from latentgraph.fitted import FittedGraph, FittedLatentGraph, Rotation
from latentgraph.plot._account import account
from latentgraph.plot._groups import Grouping, discs
from latentgraph.plot._record import Network
from latentgraph.plot._routes import bends
from latentgraph.plot._style import BETWEEN_DISCS, FACTOR, NEGATIVE, POSITIVE, fading

#: Keeps the file to a few megabytes. The page says when there were more.
MAX_EDGES = 50_000
#: Only the strongest edges are routed round nodes.
_ROUTED = 5000
_SCRIPTS = ("dom.js", "table.js", "network.js", "report.js")


def page(
    network: Network,
    points: np.ndarray,
    groups: Grouping,
    table: pd.DataFrame,
    model: FittedGraph | None,
    fdr: float | None,
) -> str:
    """The report's HTML. Users' text enters only as JSON, which the scripts show as text."""
    edges = network.keep(~network.is_link)
    shown = edges.keep(slice(MAX_EDGES))
    links = network.keep(network.is_link).with_main_links()
    tests = np.empty((len(shown.values), 0))
    factors = None
    if model is not None:
        index = {node: i for i, node in enumerate(network.nodes)}
        pairs = pd.MultiIndex.from_arrays([table[end].map(index) for end in ("source", "target")])
        by_pair = table[["ci_low", "ci_high", "q_value"]].set_axis(pairs)
        tests = by_pair.reindex(pd.MultiIndex.from_arrays(shown.ends.T)).to_numpy()
        if isinstance(model, FittedLatentGraph):
            factors = _factors(model.rotate())
    nodes = zip(network.nodes, network.captions, network.hidden.tolist(), strict=True)
    data = {
        "account": account(model, int((~network.hidden).sum()), len(edges.values), fdr),
        "nodes": [{"name": str(n), "caption": c, "hidden": hidden} for n, c, hidden in nodes],
        "points": _rounded(points),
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
        "colors": {"positive": POSITIVE, "negative": NEGATIVE, "factor": FACTOR},
    }
    folder = files("latentgraph.plot") / "page"
    return Template((folder / "report.html").read_text("utf-8")).substitute(
        style=(folder / "report.css").read_text("utf-8"),
        script="\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS),
        # With no "<" left, no name can close the script element or open a comment.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        version=__version__,
    )


def _factors(rotation: Rotation) -> dict[str, list]:
    return {
        "loadings": _rounded(rotation.loadings.to_numpy().T),
        "correlations": _rounded(rotation.correlations.to_numpy()),
        "explained": rotation.explained.round(4).tolist(),
    }


def _edge_rows(edges: Network, points: np.ndarray, tests: np.ndarray) -> list[list]:
    """Each edge's ends, strength, two bends, and tests."""
    spacing = np.quantile(KDTree(points).query(points, 2)[0][:, 1].clip(max=1e9), 0.1)
    offsets = np.zeros((len(edges.values), 2))
    offsets[:_ROUTED] = bends(points, edges.ends[:_ROUTED], 0.33 * spacing)
    numbers = _rounded(np.column_stack([edges.values, offsets, tests]))
    return [ends + row for ends, row in zip(edges.ends.tolist(), numbers, strict=True)]


def _rounded(matrix: np.ndarray) -> list[list[float | None]]:
    return [
        [float(f"{v:.4g}") if abs(v) < np.inf else None for v in row] for row in matrix.tolist()
    ]
