"""A graph written to files, each in the format that its suffix names."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib
import networkx as nx
import pandas as pd
from matplotlib.figure import Figure

from latentgraph.fitted import FittedGraph
from latentgraph.io.exports import GRAPH_WRITERS, write_table
from latentgraph.plot._groups import community_grouping, grouping
from latentgraph.plot._layout import positions
from latentgraph.plot._network import network
from latentgraph.plot._record import as_graph, as_network
from latentgraph.plot._report import page
from latentgraph.plot._scene import figure_size

# Without dates the same graph gives the same bytes.
_FIGURE_METADATA: dict[str, dict] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}
_SUFFIXES = (".html", *_FIGURE_METADATA, ".csv", *GRAPH_WRITERS)
_TESTS = ["ci_low", "ci_high", "p_value", "q_value"]


def export(
    graph: Any,
    *paths: str | PathLike,
    fdr: float | None = None,
    groups: Any = "auto",
    layout: Mapping | None = None,
) -> None:
    """Write the report, the figure, the edge table or the graph. No display is needed.

    Parameters
    ----------
    graph : fitted model or networkx.Graph
        Only a model has intervals, q-values and an account of the fit to write.
    *paths : str or path
        The suffix picks the format: ``.html`` for the interactive report; ``.png``, ``.svg`` or
        ``.pdf`` for the network figure; ``.csv`` for the edges; ``.graphml``, ``.gexf`` or
        ``.json`` (node-link) for the graph. All get the same layout and groups.
    fdr : float, optional
        Keep only the edges whose q-value is at most this.
    groups, layout
        As in `network`.
    """
    files = [Path(path) for path in paths]
    if not files:
        raise TypeError("export needs at least one path, such as 'report.html'.")
    for file in files:
        if file.suffix.lower() not in _SUFFIXES:
            raise ValueError(f"Cannot write {file.name!r}: use one of {', '.join(_SUFFIXES)}.")
    subject = _Subject(graph, fdr, groups, layout)
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        subject.write(file)


class _Subject:
    """What the formats share, each part worked out once and only if needed."""

    def __init__(self, source: Any, fdr: float | None, groups: Any, layout: Mapping | None) -> None:
        self.model = source if isinstance(source, FittedGraph) else None
        self.fdr, self.groups = fdr, groups
        self.drawn = as_graph(source, latent=True, fdr=fdr)
        self.network = as_network(self.drawn)
        self.grouping = grouping(self.network, groups)
        self.points = positions(self.network, layout)

    def write(self, file: Path) -> None:
        suffix = file.suffix.lower()
        if suffix == ".csv":
            write_table(self.edges, file)
        elif suffix == ".html":
            text = page(self.network, self.points, self.grouping, self.edges, self.model, self.fdr)
            file.write_text(text, encoding="utf-8")
        elif suffix in GRAPH_WRITERS:
            GRAPH_WRITERS[suffix](self.annotated, file)
        else:
            # Names stay text that can be searched and edited. Journals want Type 42 fonts, but
            # that kind cannot hold the OpenType fonts that other scripts may fall back on.
            names = "".join([*self.network.captions, *self.grouping.names])
            settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "graph"}
            settings["pdf.fonttype"] = 42 if max(names, default="") < "\u0500" else 3
            with matplotlib.rc_context(settings):
                self.figure.savefig(file, dpi=160, metadata=_FIGURE_METADATA[suffix])

    @cached_property
    def figure(self) -> Figure:
        figure = Figure(figsize=figure_size(len(self.points)))
        layout = dict(zip(self.network.nodes, self.points, strict=True))
        ax = figure.add_axes((0.015, 0.015, 0.97, 0.97))
        network(self.drawn, ax=ax, layout=layout, groups=self.groups)
        return figure

    @cached_property
    def edges(self) -> pd.DataFrame:
        """The edges, strongest first, with a model's tests."""
        if self.model is None:
            table = nx.to_pandas_edgelist(self.drawn)
            strength = next((c for c in ("partial_correlation", "weight") if c in table), None)
            if strength is None:
                return table
            columns = ["source", "target", strength]
            table = table[columns + sorted(set(table) - set(columns), key=str)]
            return table.sort_values(strength, key=abs, ascending=False, kind="stable")
        tests = self.model.edge_tests()[["source", "target", *_TESTS]]
        return self.model.edges(fdr=self.fdr).merge(tests, how="left", on=["source", "target"])

    @cached_property
    def annotated(self) -> nx.Graph:
        """The graph with positions and groups. A model's is that of its variables alone."""
        graph = self.drawn.copy() if self.model is None else as_graph(self.model, fdr=self.fdr)
        groupings = [self.grouping]
        if self.grouping.kind == "factor":
            groupings.append(community_grouping(self.network))
        places = (self.points * 40 * len(self.points) ** 0.5).round(1).tolist()
        for i, (node, (x, y)) in enumerate(zip(self.network.nodes, places, strict=True)):
            if node in graph:
                labels = {g.kind: g.names[g.member[i]] for g in groupings if g.member[i] >= 0}
                graph.nodes[node].update({"x": x, "y": y} | labels | graph.nodes[node])
        return graph
