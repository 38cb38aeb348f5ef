"""A graph written to files, each in the format that its suffix names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib
import networkx as nx
import pandas as pd
from matplotlib.figure import Figure

from latentgraph.fitted import Bootstrap, Comparison, FittedGraph, lagged_graph
from latentgraph.io.exports import GRAPH_WRITERS, write_table
from latentgraph.plot._differences import Panels
from latentgraph.plot._excerpt import excerpt
from latentgraph.plot._groups import community_grouping, grouping
from latentgraph.plot._intervals import overview
from latentgraph.plot._layout import positions
from latentgraph.plot._network import network, with_lags
from latentgraph.plot._record import as_graph, as_network, with_lagged_edges
from latentgraph.plot._report import RESAMPLED, page
from latentgraph.plot._scene import figure_size

# Without dates the same graph gives the same bytes.
_FIGURE_METADATA: dict[str, dict] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}
_Writers = dict[str, Callable[[Path], object]]
_TESTS = ["ci_low", "ci_high", "p_value", "q_value"]


def export(
    graph: Any,
    *paths: str | PathLike,
    fdr: float | None = None,
    groups: Any = "auto",
    layout: Mapping | None = None,
    bootstrap: Bootstrap | None = None,
    links: Mapping | None = None,
) -> None:
    """Write the report, the figure, the edge table or the graph. No display is needed.

    Parameters
    ----------
    graph : fitted model, networkx.Graph, comparison or bootstrap
        Only a model has intervals, q-values and an account of the fit to write. A comparison has
        a report, the figure of `differences` and its table. A bootstrap has its two charts in one
        figure, and the table of centralities.
    *paths : str or path
        The suffix picks the format: ``.html`` for the interactive report; ``.png``, ``.svg`` or
        ``.pdf`` for the network figure; ``.csv`` for the edges; ``.graphml``, ``.gexf`` or
        ``.json`` (node-link) for the graph. All get the same layout and groups. Past 2,000
        variables the report and the figure show a part, unless a ``layout`` is given.
    fdr : float, optional
        Keep only the edges whose q-value is at most this. For a comparison, mark those that differ
        at this rate (default 0.05).
    groups, layout
        As in `network`.
    bootstrap : the result of ``bootstrap``, optional
        Of this model. The report and the table gain its frequencies and intervals.
    links : dict, optional
        For a comparison's report, the address of each group's own.
    """
    files = [Path(path) for path in paths]
    if not files:
        raise TypeError("export needs at least one path, such as 'report.html'.")
    if isinstance(graph, Comparison):
        writers = _for_comparison(Panels.of(graph, fdr or 0.05, layout, groups), links)
    elif isinstance(graph, Bootstrap):
        table = (
            graph.centrality.join(graph.factors) if graph.factors is not None else graph.centrality
        )
        writers = _for_figure(partial(overview, graph), table.index)
        writers[".csv"] = partial(write_table, table.reset_index(names="variable"))
    else:
        writers = _Subject(graph, fdr, groups, layout, bootstrap).writers()
    for file in files:
        if file.suffix.lower() not in writers:
            raise ValueError(f"Cannot write {file.name!r}: use one of {', '.join(writers)}.")
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        writers[file.suffix.lower()](file)


def _for_figure(draw: Callable[[], Figure], names: Iterable[object]) -> _Writers:
    # Names stay text that can be searched and edited. Journals want Type 42 fonts, but that kind
    # cannot hold the OpenType fonts that other scripts may fall back on.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "graph"}
    settings["pdf.fonttype"] = 42 if max("".join(map(str, names)), default="") < "\u0500" else 3
    drawn = cache(draw)

    def write(file: Path) -> None:
        with matplotlib.rc_context(settings):
            drawn().savefig(file, dpi=160, metadata=_FIGURE_METADATA[file.suffix.lower()])

    return dict.fromkeys(_FIGURE_METADATA, write)


def _for_comparison(panels: Panels, links: Mapping | None) -> _Writers:
    names = [*panels.networks[0].captions, *panels.groups.names, *panels.titles]
    return {
        ".html": lambda file: file.write_text(panels.page(links), encoding="utf-8"),
        **_for_figure(lambda: panels.draw(Figure(panels.size, layout="constrained")), names),
        ".csv": partial(write_table, panels.comparison.edges),
    }


class _Subject:
    """What one graph's formats share, each part worked out once and only if needed."""

    def __init__(
        self,
        source: Any,
        fdr: float | None,
        groups: Any,
        layout: Mapping | None,
        bootstrap: Bootstrap | None,
    ) -> None:
        self.model = source if isinstance(source, FittedGraph) else None
        if bootstrap is not None and (
            self.model is None or list(bootstrap.centrality.index) != list(self.model.variables_)
        ):
            raise ValueError("bootstrap must be of the model that is exported, with its variables.")
        self.fdr, self.groups, self.bootstrap = fdr, groups, bootstrap
        self.drawn, self.lagged = as_graph(source, latent=True, fdr=fdr), lagged_graph(source, fdr)
        self.graph = self.drawn
        self.whole = self.network = as_network(self.drawn)
        self.whole_grouping = self.grouping = grouping(self.whole, groups)
        plain = layout is None and bootstrap is None and self.lagged is None
        self.excerpt = excerpt(self.graph, self.whole) if plain else None
        if self.excerpt is not None:
            self._narrow_to(self.excerpt.graph)
        placed = self.network
        if self.lagged is not None:
            placed = as_network(with_lagged_edges(self.drawn, self.lagged))
        self.points = positions(placed, layout)

    def _narrow_to(self, part: nx.Graph) -> None:
        """Draw this part, with the groups that its nodes have in the whole."""
        self.drawn, self.network, whole = part, as_network(part), self.whole_grouping
        if whole.kind != "factor":
            members = zip(self.whole.nodes, whole.member, strict=True)
            self.groups = {n: whole.names[k] for n, k in members if k >= 0 and n in part} or None
        self.grouping = replace(grouping(self.network, self.groups), kind=whole.kind)

    def writers(self) -> _Writers:
        return {
            ".html": self._write_page,
            **_for_figure(self._figure, [*self.network.captions, *self.grouping.names]),
            ".csv": lambda file: write_table(self.edges, file),
            **dict.fromkeys(GRAPH_WRITERS, self._write_graph),
        }

    def _write_page(self, file: Path) -> None:
        about = self.model, self.fdr, self.bootstrap, self.excerpt
        text = page(self.network, self.points, self.grouping, self.edges, *about)
        file.write_text(text, encoding="utf-8")

    def _write_graph(self, file: Path) -> None:
        GRAPH_WRITERS[file.suffix.lower()](self.annotated, file)

    def _figure(self) -> Figure:
        width, height = figure_size(len(self.points))
        layout = dict(zip(self.network.nodes, self.points, strict=True))
        if self.lagged is not None:
            figure = Figure((2 * width, height), layout="constrained")
            with_lags(figure, self.drawn, self.lagged, layout, self.groups)
            return figure
        figure = Figure((width, height))
        ax = figure.add_axes((0.015, 0.015, 0.97, 0.93 if self.excerpt else 0.97))
        if self.excerpt:
            figure.suptitle(self.excerpt.note, y=0.99, fontsize=10, wrap=True)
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
        tests = self.model.edge_tests(edges_only=True)[["source", "target", *_TESTS]]
        if self.bootstrap is not None:
            tests = tests.merge(self.bootstrap.edges[["source", "target", *RESAMPLED]], how="left")
        return self.model.edges(fdr=self.fdr).merge(tests, how="left", on=["source", "target"])

    @cached_property
    def annotated(self) -> nx.Graph:
        """The whole graph with groups, and with positions if all of it is drawn.

        A model's is that of its variables alone.
        """
        graph = self.graph.copy() if self.model is None else as_graph(self.model, fdr=self.fdr)
        groupings = [self.whole_grouping]
        if self.whole_grouping.kind == "factor":
            groupings.append(community_grouping(self.whole))
        places = (self.points * 40 * len(self.points) ** 0.5).round(1).tolist()
        for i, node in enumerate(self.whole.nodes):
            if node in graph:
                place = {} if self.excerpt else dict(zip("xy", places[i], strict=True))
                labels = {g.kind: g.names[g.member[i]] for g in groupings if g.member[i] >= 0}
                graph.nodes[node].update(place | labels | graph.nodes[node])
        return graph
