"""The network figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from latentgraph.fitted import lagged_graph
from latentgraph.plot._arrows import draw_arrows, is_lagged
from latentgraph.plot._groups import grouping
from latentgraph.plot._layout import positions
from latentgraph.plot._legend import Entry, line
from latentgraph.plot._record import Network, as_network, with_lagged_edges
from latentgraph.plot._scene import Scene, figure_size
from latentgraph.plot._style import BETWEEN_DISCS, MUTED, NEGATIVE, POSITIVE, fading, new_figure

MAX_EDGES = 5000
DASHED = (0, (3, 2))


def network(
    graph: Any,
    *,
    ax: Axes | None = None,
    layout: Mapping | None = None,
    groups: Any = "auto",
    labels: Any = True,
    legend: bool = True,
    max_edges: int | None = MAX_EDGES,
    max_strength: float | None = None,
    lagged: nx.DiGraph | None = None,
) -> Axes:
    """Draw a graph: wider edges are stronger, blue is positive and orange negative.

    Hidden factors are diamonds, each amid its own variables, with dashed links for loadings.
    Whatever is left out for legibility is counted in a note under the legend.

    Parameters
    ----------
    graph : networkx.Graph or fitted model
        An edge's strength is its ``partial_correlation``, or else its ``weight``. The graph of
        ``lagged_networkx()`` is drawn with arrows.
    ax : matplotlib.axes.Axes, optional
        By default a new figure, sized for the number of nodes.
    layout : dict, optional
        Each node's ``(x, y)``. The default is ``layout(graph)``.
    groups : "auto", None, dict, pandas.Series or list
        What colours the nodes: their factors or else communities, nothing, each node's group,
        each group's nodes, or one group for each variable in order.
    labels : bool, list or dict
        All names, none, only those of the listed nodes, or other text for some nodes.
    legend : bool
        Whether to draw the key.
    max_edges : int or None
        Draw no more than this many, the strongest.
    max_strength : float, optional
        The strength that gets the widest line. Set it to put several figures on one scale.
    lagged : networkx.DiGraph, optional
        Lagged edges to draw in a second panel, on the same layout. That needs a new figure, in
        which a model with ``lags`` gets its own by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if max_strength is not None and not 0 < max_strength < np.inf:
        raise ValueError(f"max_strength must be a positive number, got {max_strength!r}.")
    if ax is not None and lagged is not None:
        raise ValueError("lagged needs a panel of its own: draw it by network(lagged, ax=...).")
    whole = as_network(graph)
    lagged = lagged_graph(graph) if lagged is None and ax is None else lagged
    if lagged is not None:
        width, height = figure_size(len(whole.nodes))
        options = layout, groups, labels, legend, max_edges, max_strength
        return with_lags(new_figure(2 * width, height), graph, lagged, *options)
    scene = open_scene(ax, whole, layout, groups, labels)
    if is_lagged(graph):
        return scene.finish(*draw_arrows(scene, graph, max_edges, max_strength), legend)
    return scene.finish(*draw_edges(scene, whole, max_edges, max_strength), legend)


def with_lags(
    figure: Figure,
    graph: Any,
    lagged: nx.DiGraph,
    layout: Mapping | None,
    groups: Any,
    labels: Any = True,
    legend: bool = True,
    max_edges: int | None = MAX_EDGES,
    max_strength: float | None = None,
) -> Axes:
    """The same-time graph, and beside it the arrows. Returns the first panel."""
    whole, (left, right) = as_network(graph), figure.subplots(1, 2)
    points = positions(as_network(with_lagged_edges(graph, lagged)), layout)
    for ax, title in ((left, "At the same time"), (right, "Who leads whom")):
        ax.set_title(title)
        ax.set_axis_off()
    scenes = [Scene(ax, whole, points, grouping(whole, groups), labels, ()) for ax in (left, right)]
    keys = draw_edges(scenes[0], whole, max_edges, max_strength)
    scenes[1].waypoints = scenes[0].waypoints  # one view for both
    scenes[0].finish(*keys, legend)
    scenes[1].finish(*draw_arrows(scenes[1], lagged, max_edges, max_strength), legend)
    return left


def draw_edges(
    scene: Scene,
    whole: Network,
    max_edges: int | None,
    max_strength: float | None,
    among: Network | None = None,
) -> tuple[list[Entry], list[str]]:
    """Draw the edges and the factors' links. Returns the legend's entries, and any notes.

    Several panels get one scale and one legend from ``among``, which has the edges of them all.
    """
    edges, notes = strongest(whole.keep(~whole.is_link), max_edges)
    entries: list[Entry] = [(line("none", 0), "no edges")]
    if len(edges.values):
        pen = _Pen.for_edges(among or edges, scene.heaviest, max_strength)
        widths, colors = pen.strokes(edges.values[::-1], bool(edges.measure))
        if scene.discs:  # edges between discs are long, and would lay down most of the ink
            first, second = whole.clusters[edges.ends[::-1]].T
            colors[first != second, 3] **= BETWEEN_DISCS
        scene.add_edges(edges.ends[::-1], widths, colors=colors, zorder=2)
        entries = _edge_entries(among or edges, pen)
    links = whole.keep(whole.is_link)
    main = links.with_main_links()
    if len(main.values):
        pen = _Pen(abs(main.values[0]), abs(main.values[0]), 0.5, 0.25 * scene.heaviest + 0.2)
        widths, colors = pen.strokes(main.values)
        colors[:, 3] *= 0.75
        scene.add_edges(main.ends, widths, colors=colors, linestyles=[DASHED], zorder=1)
        entries.append((line(MUTED, 1, DASHED), "loading"))
    if len(main.values) < len(links.values):
        notes.append(f"the strongest {len(main.values):,} of {len(links.values):,} loadings")
    return entries, notes


def open_scene(
    ax: Axes | None,
    whole: Network,
    layout: Any,
    groups: Any,
    labels: Any,
    words: Sequence[str] = (),
) -> Scene:
    """Interpret the options that all network figures share; ``words`` will be in the legend."""
    points, grouped = positions(whole, layout), grouping(whole, groups)
    ax = new_figure(*figure_size(len(points))).add_subplot() if ax is None else ax
    return Scene(ax, whole, points, grouped, labels, words)


def strongest(edges: Network, limit: int | None) -> tuple[Network, list[str]]:
    """The edges to draw, and a note if those are not all."""
    if limit is not None and not (isinstance(limit, Integral) and limit >= 1):
        raise ValueError(f"max_edges must be a positive integer or None, got {limit!r}.")
    if limit is None or len(edges.values) <= limit:
        return edges, []
    return edges.keep(slice(limit)), [f"the strongest {limit:,} of {len(edges.values):,} edges"]


@dataclass(frozen=True)
class _Pen:
    """Turns strengths into widths and colours."""

    #: The strengths that get the widest line, and a solid one.
    widest: float
    solid: float
    #: The opacity of the faintest line, and the width of the widest.
    faintest: float
    heaviest: float

    @classmethod
    def for_edges(cls, edges: Network, heaviest: float, max_strength: float | None) -> "_Pen":
        solid, faintest = fading(edges.values)
        if max_strength:
            return cls(max_strength, max_strength / 2, faintest, heaviest)
        return cls(np.abs(edges.values).max(), solid, faintest, heaviest)

    def strokes(self, values: np.ndarray, signed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        size = np.minimum(np.abs(values) / self.widest, 1)
        if not signed:
            return 0.4 * self.heaviest * size, to_rgba_array([MUTED] * len(size))
        colors = to_rgba_array([NEGATIVE, POSITIVE])[(values > 0).astype(int)]
        colors[:, 3] = np.interp((values / self.solid) ** 2, [0, 1], [self.faintest, 0.95])
        thinnest = 0.2 + 0.02 * self.heaviest
        return thinnest + (self.heaviest - thinnest) * size, colors


def _edge_entries(edges: Network, pen: _Pen) -> list[Entry]:
    """Sample strokes at round values, for the signs that occur."""
    if not edges.measure:
        return []
    power = 10 ** np.floor(np.log10(pen.widest))
    large = np.floor(pen.widest / power + 1e-9) * power
    small = float(f"{large / 4:.1g}")
    values = [large, small] if edges.values.max() > 0 else []
    values += [-small, -large] if edges.values.min() < 0 else []
    widths, colors = pen.strokes(np.array(values))
    texts = [f"{value:+g}".replace("-", "\N{MINUS SIGN}") for value in values]
    texts[0] = f"{edges.measure} {texts[0]}"
    return list(zip(map(line, colors, widths), texts, strict=True))
