"""Nodes and their labels on matplotlib axes, scaled to the room that the axes have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from latentgraph.plot._groups import Grouping, discs, nearest_distances
from latentgraph.plot._labels import CROWDED, label_offsets
from latentgraph.plot._legend import Entry, add_legend, group_entries
from latentgraph.plot._network_arrays import Network
from latentgraph.plot._routes import curves, route_offsets
from latentgraph.plot._style import FACTOR, INK, MUTED, NEUTRAL, run_layout, size_in_points
from latentgraph.plot._text import Lettering

#: Beyond this many nodes only the best connected are labelled, unless the user says which.
MAX_LABELS = 600
#: The smallest legible font inside a node, in points. Above this many nodes a smaller one will do,
#: since such a figure is read by zooming in.
_LEGIBLE, _LEGIBLE_ZOOMED, _MANY_NODES = 6.5, 4.2, 100
#: The space that is kept around a node or a label, in points.
_PADDING = 4


def figure_size(n_nodes: int) -> tuple[float, float]:
    """The size in inches of a network's figure, which grows with the number of nodes."""
    side = float(np.interp(n_nodes, [5, 12, 60, 450], [4.6, 5.6, 8, 12]))
    return side, side


class Scene(Artist):
    """Draws a network's nodes, labels and legend around the edges that it is given.

    It is itself an invisible artist, drawn first, so that it can fit the view and place the
    labels again when the figure has been resized or zoomed.
    """

    zorder = -1

    def __init__(
        self,
        ax: Axes,
        network: Network,
        points: np.ndarray,
        groups: Grouping,
        labels: Any,
        legend_names: Sequence[str] = (),
    ) -> None:
        """Choose the labels and all sizes. ``legend_names`` are other texts that need a font."""
        super().__init__()
        self.ax, self.network, self.points, self.groups = ax, network, points, groups
        ax.set_axis_off()
        run_layout(ax)
        width, height = size_in_points(ax)
        self.font_size = float(np.clip(min(width, height) / 55, _LEGIBLE, 10))
        names = _label_texts(network, labels)
        order = np.lexsort((-network.strength, ~network.hidden))
        labelled = [i for i in order.tolist() if i in names]
        self.n_labels_wanted = len(labelled)
        if labels is True and len(labelled) > MAX_LABELS:
            labelled = labelled[: MAX_LABELS // 6]
        #: The nodes that get a label, the most important first.
        self.labelled = np.array(labelled, dtype=int)
        self.lettering = Lettering([*(names[i] for i in labelled), *groups.names, *legend_names])
        lines = 3 if len(points) <= 20 else 2
        self.texts = self.lettering.fit((names[i] for i in labelled), 18, lines)
        self.extents = self.lettering.extents(self.texts)
        self.span, self.discs = np.ptp(points, axis=0), discs(network, points)
        self._choose_sizes(width, height - 5 * self.font_size)
        self.segments, self.widths = np.empty((0, 2, 2)), np.empty(0)
        #: The points of all that is drawn, which the view must hold.
        self.waypoints = points
        self._view: tuple = ()
        self._limits: tuple = ()

    def _choose_sizes(self, width: float, height: float) -> None:
        """Choose the sizes of nodes, labels and edges from the spacing of the nodes.

        Names go inside their nodes if all fit legibly, and otherwise beside them.
        """
        n, variables = len(self.points), ~self.network.hidden[self.labelled]
        spacing, scale = min(width, height) / 2, 1.0
        if len(distinct := np.unique(self.points, axis=0)) > 1:
            # Points per unit of the layout, with an eighth of the axes left for margins.
            with np.errstate(divide="ignore"):
                scale = 0.88 * (np.array([width, max(height, 20)]) / self.span).min()
            spacing = scale * np.quantile(nearest_distances(distinct), 0.1)
        # The largest diameter that leaves the edges visible between the nodes.
        largest = min((0.78 if n > _MANY_NODES else 0.68) * spacing, 4.6 * self.font_size)
        # The diameter that each name needs, in font sizes.
        needed = np.hypot(self.extents[variables, 0], 0.7) + 0.35
        # A few long names get a smaller font, but not under three quarters of the usual one.
        typical = max(np.quantile(needed, 0.9), 0.75 * needed.max(), 2.4) if len(needed) else np.inf
        inner_font_size = min(largest / typical, 1.35 * self.font_size)
        legible = _LEGIBLE_ZOOMED if n > _MANY_NODES else _LEGIBLE
        inside = inner_font_size >= legible and 2 * len(needed) > n
        #: Which labels are written inside their nodes.
        self.inside = variables & inside
        if inside:
            self.diameter = min(largest, 1.1 * inner_font_size * typical)
            self.sizes = np.full(len(self.labelled), 1.1 * self.font_size)
            self.sizes[variables] = np.minimum(inner_font_size, self.diameter / needed)
        else:
            share = 0.42 if n <= CROWDED else 0.62
            self.diameter = float(np.clip(share * spacing, 2.5, 2.2 * self.font_size))
            # Labels can be placed while they cover no more than about a fifth of the picture.
            text_area = self.extents.prod(axis=1).sum() or 1
            roomy_size = np.sqrt(0.2 * width * max(height, 20) / text_area)
            size = np.clip(min(roomy_size, max(0.6 * spacing, 7)), 5.5, 1.3 * self.font_size)
            self.sizes = np.where(variables, size, max(size, self.font_size))
        diamond = max(0.55 * self.diameter, min(9, min(width, height) / 30))
        self.radii = np.where(self.network.hidden, diamond, self.diameter / 2)
        # A factor's name goes inside its diamond if it is as short as "F1".
        short_factors = ~variables & (self.extents[:, 0] < 2.2)
        self.inside |= short_factors
        fitting = 1.1 * diamond / np.maximum(self.extents[short_factors, 0], 1.4)
        self.sizes[short_factors] = np.minimum(fitting, 1.35 * self.font_size)
        #: A node's radius and a little more, in the layout's units.
        self.clearance = (0.56 * self.diameter + 1.5) / scale
        #: The width of the strongest edge.
        self.max_width = float(np.clip(0.14 * spacing, 1.8, 6.5))

    def add_edges(self, ends: np.ndarray, widths: np.ndarray, **style: Any) -> None:
        """Draw edges round the nodes in their way, the later ones on top."""
        lines = curves(self.points, ends, route_offsets(self.points, ends, self.clearance))
        self.ax.add_collection(LineCollection(lines, linewidths=widths, **style), False)
        self.segments = np.concatenate([self.segments, self.points[ends]])
        self.waypoints = np.concatenate([self.waypoints, *lines])
        self.widths = np.concatenate([self.widths, widths])

    def finish(self, entries: list[Entry], notes: list[str], legend: bool) -> Axes:
        """Add the nodes, the labels, the legend and a note on what was left out."""
        self._add_discs()
        self._add_nodes()
        self.low, self.span = self.waypoints.min(axis=0), np.ptp(self.waypoints, axis=0)
        self.labels = [self._add_label(k) for k in range(len(self.labelled))]
        self.leaders = LineCollection([], colors=MUTED, linewidths=0.5, zorder=2.5)
        self.ax.add_collection(self.leaders, autolim=False)
        self.note = self.ax.text(
            0.5, 0.003, "", transform=self.ax.transAxes, ha="center", va="bottom"
        )
        self.note.set(fontsize=0.9 * self.font_size, color=MUTED, usetex=False, in_layout=False)
        self.notes, self.legend, self.footer = notes, None, 0.0
        entries = [*entries, *group_entries(self.groups, self.network.hidden, self.lettering)]
        if legend and entries:
            self.legend, self.footer = add_legend(self.ax, entries, self.font_size, self.lettering)
        self.set_in_layout(False)
        self.ax.add_artist(self)
        self._update_view()
        return self.ax

    def _add_discs(self) -> None:
        """Shade the clusters that stand apart, in the colour that most of their nodes have."""
        for nodes, centre, radius in self.discs:
            members = self.groups.member[nodes & ~self.network.hidden]
            group = int(np.bincount(members + 1).argmax()) - 1
            has_majority = (members == group).mean() > 0.5
            color = self.groups.color_and_marker(group if has_majority else -1)[0]
            shade = {"fc": color, "alpha": 0.6 if color == NEUTRAL else 0.2, "lw": 0, "zorder": 0}
            self.ax.add_artist(Circle(tuple(centre), radius, clip_box=self.ax.bbox, **shade))
            reach = radius - self.clearance / 2  # the view leaves a node's margin anyway
            self.waypoints = np.vstack([self.waypoints, centre - reach, centre + reach])

    def _add_nodes(self) -> None:
        """Draw the nodes: the variables in the colours of their groups, and factors as diamonds."""
        looks = [self.groups.color_and_marker(group) for group in self.groups.member]
        colors, markers = np.array(looks, dtype=object).T
        colors[self.network.hidden], markers[self.network.hidden] = FACTOR, "D"
        for marker in dict.fromkeys(markers):
            which = markers == marker
            # Squares and diamonds look larger than a circle of the same width.
            shrink = {"s": 0.88, "D": 0.75}.get(marker, 1.0)
            self.ax.scatter(
                self.points[which, 0],
                self.points[which, 1],
                s=(2 * shrink * self.radii[which]) ** 2,
                c=list(colors[which]),
                marker=marker,
                edgecolors="white" if marker == "D" else "#4a5057",
                linewidths=float(np.clip(self.diameter / 36, 0.25, 0.9)),
                zorder=3,
            )

    def _add_label(self, k: int) -> Any:
        """Add the k-th label at its node; ``_place_labels`` moves it later."""
        hidden = self.network.hidden[self.labelled[k]]
        background = self.ax.figure.figure.get_facecolor()
        backing = {"boxstyle": "round,pad=0.08", "fc": background, "ec": "none", "alpha": 0.8}
        on_node = "white" if hidden else INK
        label = self.ax.annotate(
            self.texts[k],
            self.points[self.labelled[k]],
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=self.sizes[k],
            color=on_node if self.inside[k] else None,
            bbox=None if self.inside[k] else backing,
            linespacing=1.15,
            zorder=4,
            **self.lettering.style,
        )
        label.set_in_layout(False)
        return label

    def draw(self, renderer: Any) -> None:
        """Called by matplotlib before the other artists are drawn. It draws nothing itself."""
        self._update_view()

    def _update_view(self) -> None:
        """Fit the view and place the labels, unless the size and the limits are unchanged."""
        size = np.round(size_in_points(self.ax), 1)
        limits = (self.ax.get_xlim(), self.ax.get_ylim())
        if self._view == (*size, limits):
            return
        fit = not self._view or limits == self._limits  # else the user has chosen the view
        notes = self.notes
        for _ in range(2):  # a note on labels takes room, which may change the count
            frame = np.array([(0, self._write_note(notes, size[0])), size])
            if fit:
                self._fit_view(frame)
            shown = self._place_labels(frame)
            if shown == self.n_labels_wanted:
                break
            notes = [*self.notes, f"{shown:,} of {self.n_labels_wanted:,} names"]
        self._write_note(self.notes if shown == self.n_labels_wanted else notes, size[0])
        self._view = (*size, (self.ax.get_xlim(), self.ax.get_ylim()))

    def _write_note(self, notes: list[str], width: float) -> float:
        """Write what was left out under the legend, and return the height of both in points."""
        text = f"Showing {'; '.join(notes)}." if notes else ""
        if self.lettering.extents([text])[0, 0] * self.note.get_fontsize() > width:
            text = text.replace("; ", ";\n")
        self.note.set_text(text)
        height = (text.count("\n") + 1.3) * 1.2 * self.font_size if text else 0.0
        if self.legend is not None:
            self.legend.set_bbox_to_anchor((0.5, height / size_in_points(self.ax)[1]))
        return height + self.footer

    def _fit_view(self, frame: np.ndarray) -> None:
        """Set the limits so that the graph fills the frame, with margins for the outer labels."""
        least = self.radii.max() + _PADDING
        extents = (self.extents * self.sizes[:, None])[~self.inside]
        if not len(extents):
            self._set_limits(frame, np.full((2, 2), least))
            return
        label_margin = np.minimum(np.quantile(extents, 0.9, axis=0), frame[1] / 7)
        self._set_limits(frame, np.tile(least + label_margin, (2, 1)))
        self._place_labels(frame)
        points = self._in_points(self.points)
        offsets = np.array([label.get_position() for label in self.labels])[~self.inside]
        centers = points[self.labelled[~self.inside]] + offsets
        below = points.min(axis=0) - (centers - extents / 2).min(axis=0)
        above = (centers + extents / 2).max(axis=0) - points.max(axis=0)
        self._set_limits(frame, np.maximum(np.array([below, above]) + _PADDING, least))

    def _set_limits(self, frame: np.ndarray, margins: np.ndarray) -> None:
        """Set the limits so that all that is drawn fills the frame, inside these margins."""
        start, end = frame[0] + margins[0], frame[1] - margins[1]
        room = np.maximum(end - start, frame[1] / 10)
        scale = room / np.maximum(self.span, 1e-9 * self.span.max() or 1.0)
        scale = np.minimum(scale, 1.3 * scale.min())  # a little stretch fills the page
        low = self.low + self.span / 2 - (start + end) / 2 / scale
        high = low + frame[1] / scale
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        self._limits = (self.ax.get_xlim(), self.ax.get_ylim())

    def _in_points(self, data: np.ndarray) -> np.ndarray:
        """Convert data coordinates to points from the lower left corner of the axes."""
        pixels = self.ax.transData.transform(data.reshape(-1, 2)) - self.ax.bbox.p0
        return pixels * 72 / self.ax.figure.dpi

    def _place_labels(self, frame: np.ndarray) -> int:
        """Move the labels that sit beside their nodes; return how many labels show."""
        beside = np.flatnonzero(~self.inside)
        if not len(beside):
            return len(self.labels)
        points, labelled = self._in_points(self.points), self.labelled[beside]
        extents = self.extents[beside] * self.sizes[beside, None]
        segments = self._in_points(self.segments).reshape(-1, 2, 2)
        offsets = label_offsets(points, self.radii, labelled, extents, segments, self.widths, frame)
        leaders = []
        for k, node, offset, extent in zip(beside, labelled, offsets, extents, strict=True):
            self.labels[k].set(position=np.nan_to_num(offset), visible=not np.isnan(offset[0]))
            nearest = np.clip(0, offset - extent / 2, offset + extent / 2)
            side = "left" if nearest[0] > 0 else "right" if nearest[0] < 0 else "center"
            self.labels[k].set_multialignment(side)
            if np.hypot(*nearest) > self.radii[node] + _PADDING:
                tip = (points[node] + nearest) * self.ax.figure.dpi / 72 + self.ax.bbox.p0
                leaders.append([self.points[node], self.ax.transData.inverted().transform(tip)])
        self.leaders.set_segments(leaders)
        return len(self.labels) - int(np.isnan(offsets[:, 0]).sum())


def _label_texts(network: Network, labels: Any) -> dict[int, object]:
    """The text for each node that the ``labels`` argument gives a label, by position."""
    texts = network.captions
    if labels is None or isinstance(labels, bool):
        return dict(enumerate(texts)) if labels else {}
    if isinstance(labels, Mapping | pd.Series):
        return {i: labels.get(node, texts[i]) for i, node in enumerate(network.nodes)}
    labels = [labels] if isinstance(labels, str) else list(labels)
    for node in labels:
        if node not in network.index:
            raise ValueError(f"labels lists {node!r}, which is not a node. To rename, pass a dict.")
    return {network.index[node]: texts[network.index[node]] for node in labels}
