"""Two graphs laid over each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from latentgraph._utils.notices import listing
from latentgraph.plot._legend import line
from latentgraph.plot._network import DASHED, MAX_EDGES, open_scene, strongest
from latentgraph.plot._record import as_network, merged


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

    The legend counts each kind. Directions and hidden factors are ignored.

    Parameters
    ----------
    first, second : networkx.Graph or fitted model
        For example an estimate and the truth, or before and after.
    names : pair of str
        What the legend calls them.
    ax, layout, groups, labels, legend, max_edges
        As in `network`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"names must be a pair, one for each graph, got {names!r}.")
    both = [as_network(graph, latent=False) for graph in (first, second)]
    if set(both[0].nodes).isdisjoint(both[1].nodes):
        raise ValueError(
            f"The graphs share no node: one has {listing(both[0].nodes, 3)}, and the other "
            f"{listing(both[1].nodes, 3)}. networkx.relabel_nodes renames them."
        )
    union, parts = merged([net.keep(~net.is_link) for net in both])
    pairs = list(map(tuple, union.ends.tolist()))
    one, other = (np.sign([part.get(pair, 0.0) for pair in pairs]) for part in parts)
    # A bare weight is a size: only partial correlations are known to carry a sign.
    flipped = (one * other < 0) & all(net.measure == "partial correlation" for net in both)
    drawn, notes = strongest(union, max_edges)
    scene = open_scene(ax, union, layout, groups, labels, names)
    called = scene.lettering.fit(names)
    kinds = [
        ("in both", (one * other != 0) & ~flipped, "#3a4047", "solid"),
        (f"only in {called[0]}", other == 0, "#009e73", "solid"),
        (f"only in {called[1]}", one == 0, "#aa3377", DASHED),
    ]
    if flipped.any():
        kinds.append(("sign differs", flipped, "#e69f00", (0, (1, 1))))
    entries = []
    for text, which, color, style in kinds:
        edges = drawn.keep(which[: len(drawn.values)])
        widths = scene.heaviest * (0.1 + 0.45 * edges.values) + 0.2
        colors = [to_rgba(color, 0.5 + 0.5 * size**0.5) for size in edges.values]
        depth = 2 if text == "in both" else 1.5
        scene.add_edges(edges.ends, widths, colors=colors, linestyles=[style], zorder=depth)
        entries.append((line(color, 2, style), f"{text} ({which.sum():,})"))
    return scene.finish(entries, notes, legend)
