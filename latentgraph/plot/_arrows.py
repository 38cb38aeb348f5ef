"""Who leads whom: lagged edges as arrows."""

from typing import Any

import networkx as nx
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from latentgraph.plot._legend import Entry, line
from latentgraph.plot._record import between_variables
from latentgraph.plot._scene import Scene
from latentgraph.plot._style import MUTED, NEGATIVE, POSITIVE

#: More arrowheads than this cannot be told apart.
MAX_ARROWS = 120
#: Arrows bow to their right by this share of their length, so that two opposite ones stay apart.
BOW = 0.14


def is_lagged(graph: Any) -> bool:
    """Whether this is a graph that ``lagged_networkx`` gave."""
    return isinstance(graph, nx.DiGraph) and all(
        "lag" in data for *_, data in graph.edges(data=True)
    )


def draw_arrows(
    scene: Scene, lagged: nx.DiGraph, limit: int | None, max_strength: float | None
) -> tuple[list[Entry], list[str]]:
    """Draw the strongest, but no variable's own lags. Returns the legend's entries and notes."""
    index = {node: i for i, node in enumerate(scene.network.nodes)}
    arrows = between_variables(lagged)
    shown = arrows[: limit and min(limit, MAX_ARROWS)]
    if not shown:
        return [(line("none", 0), "no lagged edges")], []
    top = max_strength or shown[0][2]["weight"]
    for source, target, data in reversed(shown):
        size, ends = min(data["weight"] / top, 1), [index[source], index[target]]
        width = 0.5 + 0.6 * scene.heaviest * size
        arrow = FancyArrowPatch(
            *scene.points[ends],
            arrowstyle=f"-|>,head_length={4 + 1.5 * width},head_width={1.6 + 0.7 * width}",
            connectionstyle=f"arc3,rad={BOW}",
            color=to_rgba(POSITIVE if data["coefficient"] > 0 else NEGATIVE, 0.4 + 0.55 * size),
            linewidth=width,
            shrinkA=scene.radii[ends[0]],
            shrinkB=scene.radii[ends[1]] + 1,
            joinstyle="miter",
            zorder=2,
            in_layout=False,
        )
        scene.ax.add_artist(arrow)
    head = Line2D([], [], color=MUTED, marker=">", markersize=5)
    entries = [
        (head, "earlier to later"),
        (line(POSITIVE, 2), "raises"),
        (line(NEGATIVE, 2), "lowers"),
    ]
    cut = len(shown) < len(arrows)
    return entries, [f"the strongest {len(shown)} of {len(arrows):,} lagged edges"] * cut
