"""Two graphs drawn over each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from latentgraph._utils.notices import listing
from latentgraph.plot._legend import line_handle
from latentgraph.plot._network import DASHED, MAX_EDGES, open_scene, strongest
from latentgraph.plot._network_arrays import as_network, union_of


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
    union, parts = union_of([net.without_loadings() for net in both])
    pairs = list(map(tuple, union.ends.tolist()))
    first_sign, second_sign = (np.sign([part.get(pair, 0.0) for pair in pairs]) for part in parts)
    # A bare weight is a size: only partial correlations are known to carry a sign.
    flipped = (first_sign * second_sign < 0) & all(
        net.measure == "partial correlation" for net in both
    )
    drawn, notes = strongest(union, max_edges)
    scene = open_scene(ax, union, layout, groups, labels, names)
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
