"""The network figures: one graph with its loadings and lagged arrows, or two overlaid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from latentgraph._utils.notices import listing
from latentgraph.fitted import between_graph, lagged_graph
from latentgraph.plot._groups import grouping
from latentgraph.plot._layout import positions
from latentgraph.plot._legend import Entry, line_handle
from latentgraph.plot._network_arrays import (
    Network,
    arrows_of,
    as_network,
    union_of,
    with_lagged_edges,
)
from latentgraph.plot._scene import Scene, figure_size
from latentgraph.plot._style import (
    BETWEEN_DISCS,
    MUTED,
    NEGATIVE,
    POSITIVE,
    new_figure,
    opacity_scale,
)

MAX_EDGES = 5000
DASHED = (0, (3, 2))
#: More arrowheads than this cannot be told apart.
MAX_ARROWS = 120
#: Arrows bow to their right by this share of their length, so that two opposite ones stay apart.
ARROW_CURVATURE = 0.14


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
    between: nx.Graph | None = None,
) -> Axes:
    """Draw a graph: wider edges are stronger, blue is positive and orange is negative.

    Hidden factors are diamonds, each amid its own variables, with dashed lines for loadings.
    Whatever is left out for legibility is counted in a note under the legend.

    Parameters
    ----------
    graph : networkx.Graph or fitted model
        An edge's strength is its ``partial_correlation``, or else its ``weight``. The graph of
        ``lagged_networkx()`` is drawn with arrows.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure, sized for the number of nodes.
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
    legend : bool, default=True
        Whether to draw the legend.
    max_edges : int or None, default=5000
        Draw only this many edges, the strongest. Fewer are quicker and clearer, and None draws
        all.
    max_strength : float or None, default=None
        The strength that gets the widest line, so a higher one makes all lines thinner. Set it
        to put several figures on one scale. None takes the strongest edge.
    lagged : networkx.DiGraph or None, default=None
        Lagged edges to draw in a second panel, on the same layout. That needs a new figure, in
        which a model with ``lags`` gets its own by default.
    between : networkx.Graph or None, default=None
        A graph between subjects to draw in a last panel, in the same way. A model with
        ``subjects`` gets its own by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> ax = lg.plot.network(lg.SparseGGM().fit(rows), groups=['a', 'a', 'b', 'b'])
    """
    if max_strength is not None and not 0 < max_strength < np.inf:
        raise ValueError(f"max_strength must be a positive number, got {max_strength!r}.")
    if ax is not None and lagged is not None:
        raise ValueError("lagged needs a panel of its own: draw it by network(lagged, ax=...).")
    if ax is not None and between is not None:
        raise ValueError("between needs a panel of its own: draw it by network(between, ax=...).")
    whole = as_network(graph)
    lagged = lagged_graph(graph) if lagged is None and ax is None else lagged
    between = between_graph(graph) if between is None and ax is None else between
    if count := (lagged is not None) + (between is not None):
        width, height = figure_size(len(whole.nodes))
        options = layout, groups, labels, legend, max_edges, max_strength
        return draw_panels(
            new_figure((count + 1) * width, height), graph, lagged, between, *options
        )
    scene = _open_scene(ax, whole, layout, groups, labels)
    if isinstance(graph, nx.DiGraph) and all("lag" in edge[2] for edge in graph.edges.data()):
        return scene.finish(*_draw_arrows(scene, graph, max_edges, max_strength), legend)
    return scene.finish(*draw_edges(scene, whole, max_edges, max_strength), legend)


def panel_layout(
    graph: Any, lagged: nx.DiGraph | None, between: nx.Graph | None, layout: Mapping | None
) -> dict:
    """One place for each node of a graph, its lagged edges and its graph between subjects."""
    union = with_lagged_edges(graph, lagged)
    if between is not None and (layout is None or all(node in layout for node in between)):
        union = nx.compose(between, union)
    placed = as_network(union)
    return dict(zip(placed.nodes, positions(placed, layout), strict=True))


def draw_panels(
    figure: Figure,
    graph: Any,
    lagged: nx.DiGraph | None,
    between: nx.Graph | None,
    layout: Mapping | None,
    groups: Any,
    labels: Any = True,
    legend: bool = True,
    max_edges: int | None = MAX_EDGES,
    max_strength: float | None = None,
) -> Axes:
    """Draw a graph, with any lagged edges and graph between subjects beside it. Return its axes."""
    whole, places = as_network(graph), panel_layout(graph, lagged, between, layout)
    points, grouped = np.array([places[node] for node in whole.nodes]), grouping(whole, groups)
    titles = ["At the same time" if between is None else "Within subjects"]
    titles += [] if lagged is None else ["Who leads whom"]
    titles += [] if between is None else ["Between subjects"]
    axes = figure.subplots(1, len(titles), gridspec_kw={"wspace": 0.06})
    for ax in axes[1:]:  # a rule between the panels, so that they do not read as one graph
        rule = Line2D([-0.03] * 2, [0, 1], color=MUTED, linewidth=0.4, transform=ax.transAxes)
        figure.add_artist(rule).set_in_layout(False)
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
        ax.set_axis_off()
    scenes = [Scene(axes[0], whole, points, grouped, labels)]
    keys = draw_edges(scenes[0], whole, max_edges, max_strength)
    if lagged is not None:
        scenes.append(Scene(axes[1], whole, points, grouped, labels))
    if between is not None:
        means = as_network(between)
        # A layout that the user gave need not place the nodes that only this panel has.
        own = positions(means, places if all(node in places for node in between) else None)
        member = np.append(grouped.member, -1)[[whole.index.get(node, -1) for node in means.nodes]]
        scenes.append(Scene(axes[-1], means, own, replace(grouped, member=member), labels))
        last_keys = draw_edges(scenes[-1], means, max_edges, max_strength)
    view = np.vstack([part for scene in scenes for part in (scene.points, scene.waypoints)])
    for scene in scenes:
        scene.waypoints = view
    scenes[0].finish(*keys, legend)
    if lagged is not None:
        scenes[1].finish(*_draw_arrows(scenes[1], lagged, max_edges, max_strength), legend)
    if between is not None:
        scenes[-1].finish(*last_keys, legend)
    return axes[0]


def draw_edges(
    scene: Scene,
    whole: Network,
    max_edges: int | None,
    max_strength: float | None,
    all_panels: Network | None = None,
) -> tuple[list[Entry], list[str]]:
    """Draw the edges and the loadings. Return the legend's entries, and notes on omissions.

    Several panels get one scale and one legend from ``all_panels``, which has all their edges.
    """
    edges, notes = _strongest_edges(whole.without_loadings(), max_edges)
    entries: list[Entry] = [(line_handle("none", 0), "no edges")]
    if len(edges.values):
        values = (all_panels or edges).values
        opaque_at, min_opacity = opacity_scale(values)
        opaque_at = max_strength / 2 if max_strength else opaque_at
        scale = _EdgeScale(
            max_strength or abs(values).max(), opaque_at, min_opacity, scene.max_width
        )
        widths, colors = scale.line_styles(edges.values[::-1], bool(edges.measure))
        if scene.discs:  # edges between discs are long, and would dominate the picture
            first, second = whole.clusters[edges.ends[::-1]].T
            colors[first != second, 3] **= BETWEEN_DISCS
        scene.add_edges(edges.ends[::-1], widths, colors=colors, zorder=2)
        entries = _edge_entries(all_panels or edges, scale)
    loadings = whole.keep(whole.is_loading)
    main = loadings.with_main_loadings()
    if len(main.values):
        # Loadings are about a quarter as wide as edges, and paler, so that they stay behind.
        largest = abs(main.values[0])
        scale = _EdgeScale(largest, largest, 0.5, 0.25 * scene.max_width + 0.2)
        widths, colors = scale.line_styles(main.values)
        colors[:, 3] *= 0.75
        scene.add_edges(main.ends, widths, colors=colors, linestyles=[DASHED], zorder=1)
        entries.append((line_handle(MUTED, 1, DASHED), "loading"))
    if len(main.values) < len(loadings.values):
        notes.append(f"the strongest {len(main.values):,} of {len(loadings.values):,} loadings")
    return entries, notes


def _draw_arrows(
    scene: Scene, lagged: nx.DiGraph, limit: int | None, max_strength: float | None
) -> tuple[list[Entry], list[str]]:
    """Draw the strongest lagged edges, without loops. Return legend entries and notes."""
    index, arrows = scene.network.index, arrows_of(lagged)
    shown = arrows[: limit and min(limit, MAX_ARROWS)]
    if not shown:
        return [(line_handle("none", 0), "no lagged edges")], []
    top = max_strength or shown[0][2]["weight"]
    for source, target, data in reversed(shown):
        size, ends = min(data["weight"] / top, 1), [index[source], index[target]]
        width = 0.5 + 0.6 * scene.max_width * size
        arrow = FancyArrowPatch(
            *scene.points[ends],
            arrowstyle=f"-|>,head_length={4 + 1.5 * width},head_width={1.6 + 0.7 * width}",
            connectionstyle=f"arc3,rad={ARROW_CURVATURE}",
            color=to_rgba(POSITIVE if data["coefficient"] > 0 else NEGATIVE, 0.4 + 0.55 * size),
            linewidth=width,
            shrinkA=scene.radii[ends[0]],
            shrinkB=scene.radii[ends[1]] + 1,
            joinstyle="miter",
            zorder=2,
            in_layout=False,
        )
        scene.ax.add_artist(arrow)
    entries = [
        (Line2D([], [], color=MUTED, marker=">", markersize=5), "earlier to later"),
        (line_handle(POSITIVE, 2), "raises"),
        (line_handle(NEGATIVE, 2), "lowers"),
    ]
    cut = len(shown) < len(arrows)
    return entries, [f"the strongest {len(shown)} of {len(arrows):,} lagged edges"] * cut


def _open_scene(
    ax: Axes | None,
    whole: Network,
    layout: Any,
    groups: Any,
    labels: Any,
    legend_names: Sequence[str] = (),
) -> Scene:
    """Lay out and group the nodes, and start their ``Scene``: in a new figure if ``ax`` is None."""
    points, grouped = positions(whole, layout), grouping(whole, groups)
    ax = new_figure(*figure_size(len(points))).add_subplot() if ax is None else ax
    return Scene(ax, whole, points, grouped, labels, legend_names)


def _strongest_edges(edges: Network, limit: int | None) -> tuple[Network, list[str]]:
    """The edges to draw, and a note if those are not all."""
    if limit is not None and not (isinstance(limit, Integral) and limit >= 1):
        raise ValueError(f"max_edges must be a positive integer or None, got {limit!r}.")
    if limit is None or len(edges.values) <= limit:
        return edges, []
    return edges.keep(slice(limit)), [f"the strongest {limit:,} of {len(edges.values):,} edges"]


@dataclass(frozen=True)
class _EdgeScale:
    """The scale that turns the strengths of edges into line widths and colours."""

    #: The strengths from which a line has the full width, and the full opacity.
    full_width_at: float
    opaque_at: float
    #: The opacity of the faintest line, and the width of the widest.
    min_opacity: float
    max_width: float

    def line_styles(self, values: np.ndarray, signed: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The width and the RGBA colour of each edge."""
        size = np.minimum(np.abs(values) / self.full_width_at, 1)
        if not signed:
            return 0.4 * self.max_width * size, to_rgba_array([MUTED] * len(size))
        colors = to_rgba_array([NEGATIVE, POSITIVE])[(values > 0).astype(int)]
        colors[:, 3] = np.interp((values / self.opaque_at) ** 2, [0, 1], [self.min_opacity, 0.95])
        thinnest = 0.2 + 0.02 * self.max_width
        return thinnest + (self.max_width - thinnest) * size, colors


def _edge_entries(edges: Network, scale: _EdgeScale) -> list[Entry]:
    """Legend entries that show a strong and a weak edge, for each sign that occurs."""
    if not edges.measure:
        return []
    power = 10 ** np.floor(np.log10(scale.full_width_at))
    large = np.floor(scale.full_width_at / power + 1e-9) * power
    small = float(f"{large / 4:.1g}")
    values = [large, small] if edges.values.max() > 0 else []
    values += [-small, -large] if edges.values.min() < 0 else []
    widths, colors = scale.line_styles(np.array(values))
    texts = [f"{value:+g}".replace("-", "\N{MINUS SIGN}") for value in values]
    texts[0] = f"{edges.measure} {texts[0]}"
    return list(zip(map(line_handle, colors, widths), texts, strict=True))


def compare(
    first: Any,
    second: Any,
    *,
    names: tuple[str, str] = ("first", "second"),
    ax: Axes | None = None,
    layout: Mapping | None = None,
    groups: Any = None,
    labels: Any = True,
    legend: bool = True,
    max_edges: int | None = MAX_EDGES,
) -> Axes:
    """Draw two graphs on one layout, with each edge marked by which of them has it.

    The legend counts each kind of edge. Directions and hidden factors are ignored.

    Parameters
    ----------
    first : networkx.Graph or fitted model
        One graph, such as an estimate.
    second : networkx.Graph or fitted model
        The other graph, such as the truth.
    names : pair of str, default=("first", "second")
        What the legend calls the two graphs.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.
    layout : dict or None, default=None
        The ``(x, y)`` of each node. None computes them as :func:`latentgraph.plot.layout`
        does.
    groups : "auto", None, dict, pandas.Series or list, default=None
        What colours the nodes. ``"auto"`` is their factors, or else their communities, and
        None is nothing. A dict or Series has each node's group or each group's nodes, and a
        list has a group for each variable in order.
    labels : bool, list or dict, default=True
        Which names to write: all or none, only those of the listed nodes, or all with other
        text for the nodes in a dict.
    legend : bool, default=True
        Whether to draw the legend.
    max_edges : int or None, default=5000
        Draw only this many edges, the strongest. Fewer are quicker and clearer, and None draws
        all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> import networkx as nx
    >>> ax = compare(nx.path_graph(4), nx.cycle_graph(4), names=("path", "cycle"))
    """
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"names must be a pair, one for each graph, got {names!r}.")
    both = [as_network(graph, latent=False) for graph in (first, second)]
    if set(both[0].nodes).isdisjoint(both[1].nodes):
        raise ValueError(
            f"The graphs share no node: one has {listing(both[0].nodes, 3)}, and the other "
            f"{listing(both[1].nodes, 3)}. networkx.relabel_nodes renames them."
        )
    union = union_of([net.without_loadings() for net in both])
    values = [dict(zip(net.pairs(), net.values, strict=True)) for net in both]
    first_sign, second_sign = np.sign([[own.get(p, 0.0) for p in union.pairs()] for own in values])
    # A bare weight is a size: only partial correlations are known to carry a sign.
    signed = all(net.measure == "partial correlation" for net in both)
    flipped = (first_sign * second_sign < 0) & signed
    drawn, notes = _strongest_edges(union, max_edges)
    scene = _open_scene(ax, union, layout, groups, labels, names)
    short_names = scene.lettering.fit(names)
    kinds = [
        ("in both", (first_sign * second_sign != 0) & ~flipped, "#3a4047", "solid"),
        (f"only in {short_names[0]}", second_sign == 0, "#009e73", "solid"),
        (f"only in {short_names[1]}", first_sign == 0, "#aa3377", DASHED),
    ]
    if flipped.any():
        kinds.append(("sign differs", flipped, "#e69f00", (0, (1, 1))))
    entries = []
    for text, which, color, style in kinds:
        edges = drawn.keep(which[: len(drawn.values)])
        widths = scene.max_width * (0.1 + 0.45 * edges.values) + 0.2
        colors = [to_rgba(color, 0.5 + 0.5 * size**0.5) for size in edges.values]
        depth = 2 if text == "in both" else 1.5
        scene.add_edges(edges.ends, widths, colors=colors, linestyles=[style], zorder=depth)
        entries.append((line_handle(color, 2, style), f"{text} ({which.sum():,})"))
    return scene.finish(entries, notes, legend)
