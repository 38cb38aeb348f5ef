"""The legend under a network. It lies inside the axes, so it suits any figure layout."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D

from latentgraph.plot._groups import MARKERS, Grouping
from latentgraph.plot._style import FACTOR, MUTED, NODE_COLORS, size_in_points
from latentgraph.plot._text import Lettering

#: A handle, or several to draw side by side, and its text.
Entry = tuple[Any, str]


def line_handle(color: Any, width: float, style: Any = "solid") -> Line2D:
    """A legend handle for a kind of edge."""
    return Line2D([], [], color=color, linewidth=width, linestyle=style, solid_capstyle="butt")


def _node_handle(color: str, marker: str) -> Line2D:
    """A legend handle for a kind of node."""
    return Line2D([], [], ls="", marker=marker, ms=7, mfc=color, mec=MUTED, mew=0.5)


def group_entries(groups: Grouping, hidden: np.ndarray, lettering: Lettering) -> list[Entry]:
    """The legend entries that explain the nodes' colours and shapes."""
    entries: list[Entry] = [(_node_handle(FACTOR, "D"), "hidden factor")] if hidden.any() else []
    count = min(len(groups.names), len(NODE_COLORS) * len(MARKERS))
    dots = [_node_handle(*groups.color_and_marker(k)) for k in range(count)]
    if groups.kind == "factor":
        return [*entries, (tuple(dots[:3]), "variables by factor")]
    if groups.kind == "community":
        found = f"{len(groups.names)} communities"
        return [*entries, (tuple(dots[:3]), found)] if count > 1 else entries
    entries += zip(dots, lettering.fit(groups.names[:count]), strict=True)
    if count < len(groups.names):
        entries.append((_node_handle(*groups.color_and_marker(-1)), "other groups"))
    elif count and (groups.member[~hidden] < 0).any():
        entries.append((_node_handle(*groups.color_and_marker(-1)), "no group"))
    return entries


def add_legend(
    ax: Axes, entries: list[Entry], largest: float, lettering: Lettering
) -> tuple[Legend, float]:
    """Set the entries in as few rows as fit; return the legend and its height in points."""
    handles, texts = zip(*entries, strict=True)
    widths = lettering.extents(texts)[:, 0] + 3.7  # a handle and its padding, in font sizes
    width, height = size_in_points(ax)
    for size in np.linspace(largest, 4.5, 8).tolist():  # shrink the font until the legend fits
        columns = _most_columns(widths * size, width)
        # The height of the rows and of the border. The legend may take a fifth of the axes.
        needed = (1.6 * ceil(len(texts) / columns) + 0.6) * size
        if needed <= 0.2 * height:
            break
    legend = lettering.legend(
        ax,
        handles,
        texts,
        loc="lower center",
        ncols=columns,
        fontsize=size,
        markerscale=min(size / 7.5, 1),
        frameon=False,
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        handlelength=1.8,
        handletextpad=0.5,
        columnspacing=1.3,
        labelspacing=0.45,
        borderpad=0.2,
        borderaxespad=0,
    )
    legend.set_in_layout(False)
    return legend, needed


def _most_columns(widths: np.ndarray, room: float) -> int:
    """The most columns in which entries of these widths fit the room."""
    for rows in range(1, len(widths)):
        columns = ceil(len(widths) / rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= room:
            return columns
    return 1
