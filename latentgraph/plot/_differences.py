"""Groups side by side on one layout, with the edges that differ marked: a figure and a page."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from latentgraph._utils.checks import check_number
from latentgraph.fitted import Comparison
from latentgraph.plot._description import counted, without_folders
from latentgraph.plot._groups import Grouping, grouping
from latentgraph.plot._layout import positions
from latentgraph.plot._legend import line_handle
from latentgraph.plot._network import MAX_EDGES, draw_edges
from latentgraph.plot._network_arrays import Network, as_network, union_of
from latentgraph.plot._report import MAX_EDGES as MAX_LISTED
from latentgraph.plot._report import json_edges, json_numbers, render_page
from latentgraph.plot._scene import Scene, figure_size
from latentgraph.plot._style import MARK, NEGATIVE, POSITIVE, new_figure
from latentgraph.plot._text import Lettering

#: More panels than this are too small to read, and more marks hide the graph.
_MAX_PANELS, _MAX_MARKS = 12, 30


def differences(
    comparison: Comparison,
    *,
    fdr: float = 0.05,
    layout: Mapping | None = None,
    groups: Any = "auto",
    labels: Any = True,
) -> Figure:
    """Draw each group's graph on one layout and one scale, with the pairs that differ marked.

    That one graph has an edge and another lacks it may be chance, so only the pairs that the
    test finds to differ are marked.

    Parameters
    ----------
    comparison : Comparison
        The result of :func:`latentgraph.compare_graphs` or of ``JointGGM.compare``.
    fdr : float, default=0.05
        Mark the pairs whose q-value is at most this, so a higher value marks more.
    layout : dict or None, default=None
        The ``(x, y)`` of each node. None computes them as :func:`latentgraph.plot.layout`
        does.
    groups : "auto", None, dict, pandas.Series or list, default="auto"
        What colours the nodes. ``"auto"`` is their factors, or else their communities, and
        None is nothing. A dict or Series has each node's group or each group's nodes, and a
        list has a group for each variable in order.
    labels : bool, list or dict, default=True
        Which names to write: all or none, only those of the listed nodes, or all with other
        text for the nodes in a dict.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, with a panel for each group.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> halves = [lg.SparseGGM().fit(half) for half in (rows[:250], rows[250:])]
    >>> figure = lg.plot.differences(lg.compare_graphs(*halves))
    """
    panels = Panels.of(comparison, fdr, layout, groups)
    return panels.draw(new_figure(*panels.size), labels)


@dataclass(frozen=True)
class Panels:
    """A comparison's graphs on one layout, which its figure and its report share.

    Every network has all the nodes, in the same order.
    """

    comparison: Comparison
    fdr: float
    networks: list[Network]
    points: np.ndarray
    groups: Grouping

    @classmethod
    def of(cls, comparison: Comparison, fdr: float, layout: Any, groups: Any) -> "Panels":
        """Check the arguments, and lay out the union of the groups' graphs."""
        if not isinstance(comparison, Comparison):
            kind = type(comparison).__name__
            raise TypeError(f"Expected the result of compare_graphs or compare(), got {kind}.")
        check_number("fdr", fdr, above=0, at_most=1)
        graphs = [model.to_networkx() for model in comparison.models.values()]
        nodes = list(dict.fromkeys(node for graph in graphs for node in graph))
        networks = []
        for graph in graphs:
            whole = nx.empty_graph(nodes)
            whole.add_edges_from(graph.edges(data=True))
            networks.append(as_network(whole))
        union = union_of(networks)
        return cls(comparison, fdr, networks, positions(union, layout), grouping(union, groups))

    @cached_property
    def differing(self) -> pd.DataFrame:
        """The pairs that differ at the false discovery rate, the most significant first."""
        return self.comparison.edges[self.comparison.edges["q_value"] <= self.fdr]

    @property
    def titles(self) -> list[str]:
        """The name of each group."""
        return [str(name) for name in self.comparison.models]

    @property
    def size(self) -> tuple[float, float]:
        """The width and height of the figure, in inches."""
        rows, columns = self._grid
        side = figure_size(len(self.points))[0] * (0.85 if columns < 3 else 0.7)
        return side * columns, (side + 0.3) * rows + 0.3

    def draw(self, figure: Figure, labels: Any = True) -> Figure:
        """Draw a panel for each group in an empty figure."""
        count, lettering = len(self.networks), Lettering(self.titles)
        axes = [figure.add_subplot(*self._grid, k + 1) for k in range(min(count, _MAX_PANELS))]
        models = self.comparison.models.values()
        for ax, title, model in zip(axes, lettering.fit(self.titles, 36), models, strict=False):
            ax.set_title(f"{title} ({counted(model.n_samples_seen_, 'row')})", **lettering.style)
            ax.set_axis_off()
        rest = f"\nthe first {len(axes)} of {count:,} groups" * (count > len(axes))
        figure.supxlabel(self.comparison.verdict(self.fdr) + rest, fontsize=9)
        marks = np.sort(self.networks[0].ends_of(self.differing), axis=1)[:_MAX_MARKS]
        for ax, network in zip(axes, self.networks, strict=False):
            scene = Scene(ax, network, self.points, self.groups, labels)
            entries, notes = draw_edges(scene, network, MAX_EDGES, None, self._all_edges)
            if len(marks):
                widths = np.full(len(marks), scene.max_width + 2.5)
                scene.add_edges(marks, widths, colors=MARK, zorder=0.5)
                entries.append((line_handle(MARK, 6), "differs"))
            if len(marks) < len(self.differing):
                notes.append(f"the surest {len(marks)} of {len(self.differing):,} differences")
            scene.finish(entries, notes, True)
        return figure

    def report_html(self, links: Mapping | None = None) -> str:
        """The report's HTML. ``links`` has the address of each group's own report, if any."""
        models, table = self.comparison.models, self.comparison.edges
        listed = table.iloc[: MAX_LISTED // len(models)]
        numbers = listed.drop(columns=["source", "target", "p_value"]).to_numpy()
        panels = [
            {
                "name": str(name),
                "size": [counted(model.n_samples_seen_, "row"), counted(len(net.ends), "edge")],
                "link": (links or {}).get(name),
                "edges": json_edges(net.ends[:MAX_EDGES], net.values[:MAX_EDGES, None]),
                "notices": without_folders(
                    model, [*model.provenance.get("notices", ()), *model.notices_]
                ),
            }
            for (name, model), net in zip(models.items(), self.networks, strict=True)
        ]
        data = {
            "verdict": self.comparison.verdict(self.fdr),
            "warnings": list(self.comparison.notices),
            "nodes": self.networks[0].captions,
            "fills": [self.groups.color_and_marker(group)[0] for group in self.groups.member],
            "points": json_numbers(self.points),
            "panels": panels,
            "pairs": json_edges(np.sort(self.networks[0].ends_of(listed), axis=1), numbers),
            "differing": min(len(self.differing), len(listed)),
            "mostMarks": _MAX_MARKS,
            "strongest": float(np.abs(self._all_edges.values).max(initial=0)) or 1.0,
            "colors": {"positive": POSITIVE, "negative": NEGATIVE, "mark": MARK},
        }
        return render_page("differences.html", ("dom.js", "table.js", "differences.js"), data)

    @property
    def _grid(self) -> tuple[int, int]:
        """The numbers of rows and columns of panels."""
        count = min(len(self.networks), _MAX_PANELS)
        rows = 1 if count <= 3 else 2 if count <= 8 else 3
        return rows, ceil(count / rows)

    @cached_property
    def _all_edges(self) -> Network:
        """The edges of all groups in one network, which gives the panels a common scale."""
        fullest = max(self.networks, key=lambda network: len(network.values))
        ends, values = zip(*((net.ends, net.values) for net in self.networks), strict=True)
        return replace(fullest, ends=np.vstack(ends), values=np.concatenate(values))
