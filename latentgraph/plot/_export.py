"""A graph written to files, each in the format that its suffix names."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from io import BytesIO
from os import PathLike
from pathlib import Path
from threading import Lock
from typing import Any

import matplotlib
import networkx as nx
import pandas as pd
from matplotlib.figure import Figure

from latentgraph.fitted import Bootstrap, Comparison, FittedGraph, between_graph, lagged_graph
from latentgraph.io.exports import GRAPH_WRITERS, write_table
from latentgraph.plot._differences import Panels
from latentgraph.plot._excerpt import excerpt
from latentgraph.plot._groups import community_grouping, grouping
from latentgraph.plot._intervals import bootstrap_figure
from latentgraph.plot._layout import positions
from latentgraph.plot._network import draw_panels, network, panel_layout
from latentgraph.plot._network_arrays import as_graph, as_network
from latentgraph.plot._report import BOOTSTRAP_COLUMNS, report_html
from latentgraph.plot._scene import figure_size

#: Matplotlib's settings are global, so overlapping exports would restore each other's.
_RC_LOCK = Lock()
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
    """Write the report, the figure, the edge table or the graph to files.

    No display is needed.

    Parameters
    ----------
    graph : fitted model, networkx.Graph, Comparison or Bootstrap
        What to write. Only a model has intervals, q-values and a description of the fit. A
        comparison has a report, the figure of :func:`latentgraph.plot.differences` and its
        table. A bootstrap has its two charts in one figure, and the table of centralities.
    *paths : str or path
        The files, whose suffixes pick the formats: ``.html`` for the interactive report;
        ``.png``, ``.svg`` or ``.pdf`` for the network figure; ``.csv`` for the edges;
        ``.graphml``, ``.gexf`` or ``.json`` (node-link) for the graph. All get the same layout
        and groups. Past 2,000 variables the report and the figure show a part, unless a
        ``layout`` is given.
    fdr : float or None, default=None
        Keep only the edges whose q-value is at most this, so a lower value keeps fewer. For a
        comparison, mark the pairs that differ at this rate, or at 0.05 if it is None.
    groups : "auto", None, dict, pandas.Series or list, default="auto"
        What colours the nodes. ``"auto"`` is their factors, or else their communities, and
        None is nothing. A dict or Series has each node's group or each group's nodes, and a
        list has a group for each variable in order.
    layout : dict or None, default=None
        The ``(x, y)`` of each node. None computes them as :func:`latentgraph.plot.layout`
        does.
    bootstrap : Bootstrap or None, default=None
        The result of :func:`latentgraph.bootstrap` for this model. The report and the table
        gain its frequencies and intervals.
    links : dict or None, default=None
        For a comparison's report, the address of each group's own report.

    Examples
    --------
    >>> import tempfile
    >>> import networkx as nx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export(nx.path_graph(3), f"{folder}/report.html", f"{folder}/edges.csv")
    ...     sorted(file.name for file in Path(folder).iterdir())
    ['edges.csv', 'report.html']
    """
    files = [Path(path) for path in paths]
    if not files:
        raise TypeError("export needs at least one path, such as 'report.html'.")
    if isinstance(graph, Comparison):
        writers = _comparison_writers(Panels.of(graph, fdr or 0.05, layout, groups), links)
    elif isinstance(graph, Bootstrap):
        table = graph.centrality if graph.factors is None else graph.centrality.join(graph.factors)
        writers = _figure_writers(partial(bootstrap_figure, graph), table.index)
        writers[".csv"] = partial(write_table, table.reset_index(names="variable"))
    else:
        writers = _GraphExport(graph, fdr, groups, layout, bootstrap).writers()
    for file in files:
        if file.suffix.lower() not in writers:
            raise ValueError(f"Cannot write {file.name!r}: use one of {', '.join(writers)}.")
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        writers[file.suffix.lower()](file)


def _figure_writers(draw: Callable[[], Figure], names: Iterable[object]) -> _Writers:
    """The writers of the image formats. The figure is drawn once, when the first one needs it."""
    # Names stay text that can be searched and edited. Journals want Type 42 fonts, but that kind
    # cannot hold the OpenType fonts that other scripts may fall back on.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "graph"}
    settings["pdf.fonttype"] = 42 if max("".join(map(str, names)), default="") < "\u0500" else 3
    drawn = cache(draw)

    def write(file: Path) -> None:
        with _RC_LOCK, matplotlib.rc_context(settings):
            drawn().savefig(file, dpi=160, metadata=_FIGURE_METADATA[file.suffix.lower()])

    return dict.fromkeys(_FIGURE_METADATA, write)


def _comparison_writers(panels: Panels, links: Mapping | None) -> _Writers:
    """The writers of a comparison's report, figure and table."""
    names = [*panels.networks[0].captions, *panels.groups.names, *panels.titles]
    return {
        ".html": lambda file: file.write_text(panels.report_html(links), encoding="utf-8"),
        **_figure_writers(lambda: panels.draw(Figure(panels.size, layout="constrained")), names),
        ".csv": partial(write_table, panels.comparison.edges),
    }


class _GraphExport:
    """One graph to export, with the layout, groups and tables that its formats share."""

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
        self.graph, self.between = self.drawn, between_graph(source, fdr)
        #: The graph has a panel, and so have any lagged edges and any graph between subjects.
        self.n_panels = 1 + (self.lagged is not None) + (self.between is not None)
        self.whole = self.network = as_network(self.drawn)
        self.whole_grouping = self.grouping = grouping(self.whole, groups)
        may_be_cut = layout is None and bootstrap is None and self.n_panels == 1
        self.excerpt = excerpt(self.graph, self.whole) if may_be_cut else None
        if self.excerpt is not None:
            self._narrow_to(self.excerpt.graph)
        if self.n_panels > 1:
            layout = panel_layout(self.drawn, self.lagged, self.between, layout)
        self.layout, self.points = layout, positions(self.network, layout)

    def _narrow_to(self, part: nx.Graph) -> None:
        """Draw this part, with the groups that its nodes have in the whole."""
        self.drawn, self.network, whole = part, as_network(part), self.whole_grouping
        if whole.kind != "factor":
            members = zip(self.whole.nodes, whole.member, strict=True)
            self.groups = {n: whole.names[k] for n, k in members if k >= 0 and n in part} or None
        self.grouping = replace(grouping(self.network, self.groups), kind=whole.kind)

    def writers(self) -> _Writers:
        """The function that writes each format, by suffix."""
        return {
            ".html": self._write_page,
            **_figure_writers(self._figure, [*self.network.captions, *self.grouping.names]),
            ".csv": lambda file: write_table(self.edges, file),
            **dict.fromkeys(GRAPH_WRITERS, self._write_graph),
        }

    def _write_page(self, file: Path) -> None:
        picture = BytesIO()
        if self.between is not None:
            self._figure().savefig(picture, format="png", dpi=110)
        about = self.model, self.fdr, self.bootstrap, self.excerpt, picture.getvalue()
        text = report_html(self.network, self.points, self.grouping, self.edges, *about)
        file.write_text(text, encoding="utf-8")

    def _write_graph(self, file: Path) -> None:
        GRAPH_WRITERS[file.suffix.lower()](self.annotated, file)

    def _figure(self) -> Figure:
        width, height = figure_size(len(self.points))
        if self.n_panels > 1:
            figure = Figure((self.n_panels * width, height), layout="constrained")
            draw_panels(figure, self.drawn, self.lagged, self.between, self.layout, self.groups)
            return figure
        layout = dict(zip(self.network.nodes, self.points, strict=True))
        figure = Figure((width, height))
        ax = figure.add_axes((0.015, 0.015, 0.97, 0.93 if self.excerpt else 0.97))
        if self.excerpt:
            figure.suptitle(self.excerpt.note, y=0.99, fontsize=10, wrap=True)
        network(self.drawn, ax=ax, layout=layout, groups=self.groups)
        return figure

    @cached_property
    def edges(self) -> pd.DataFrame:
        """The table of edges, the strongest first, with their tests if there is a model."""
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
            resampled = self.bootstrap.edges[["source", "target", *BOOTSTRAP_COLUMNS]]
            tests = tests.merge(resampled, how="left")
        return self.model.edges(fdr=self.fdr).merge(tests, how="left", on=["source", "target"])

    @cached_property
    def annotated(self) -> nx.Graph:
        """The whole graph with each node's group, and its position if the whole is drawn.

        The graph of a model has only its variables, and no hidden factors.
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
