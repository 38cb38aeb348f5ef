"""The groups of nodes in a picture, with the colour and the marker of each."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from latentgraph._utils.notices import listing
from latentgraph.plot._network_arrays import Network
from latentgraph.plot._style import NEUTRAL, NODE_COLORS

#: Once the colours are used up, they are used again with the next marker.
MARKERS = ("o", "s", "h", "p")


@dataclass(frozen=True)
class Grouping:
    """A partition of some of the nodes."""

    #: For each node its position in ``names``, or -1.
    member: np.ndarray
    names: list[str]
    #: Where the groups come from; "group" means that the user gave them.
    kind: Literal["community", "factor", "group"] = "group"

    @staticmethod
    def color_and_marker(group: int) -> tuple[str, str]:
        """The colour and the marker of a group."""
        shape, color = divmod(group, len(NODE_COLORS))
        return (NODE_COLORS[color], MARKERS[shape]) if 0 <= shape < len(MARKERS) else (NEUTRAL, "o")


def community_grouping(network: Network) -> Grouping:
    """Group the nodes by the communities of the graph."""
    member = network.communities
    return Grouping(member, [f"community {k + 1}" for k in range(member.max() + 1)], "community")


def grouping(network: Network, groups: Any) -> Grouping:
    """Group the nodes as the ``groups`` argument of the figures says."""
    if groups is None or groups is False:
        return Grouping(np.full(len(network.nodes), -1), [])
    if isinstance(groups, str):
        if groups != "auto":
            raise ValueError(f"groups must be 'auto', None, a mapping or a list, got {groups!r}.")
        if not network.by_factor:
            return community_grouping(network)
        names = [str(network.nodes[i]) for i in np.flatnonzero(network.hidden)]
        return Grouping(network.clusters, names, "factor")
    given = _group_of_each_node(network, groups)
    labels = [given.get(node, given.get(str(node))) for node in network.nodes]
    member, names = pd.factorize(pd.Series(labels, dtype=object))
    if not len(names):
        raise ValueError(
            f"groups names none of the nodes: it has {listing(given) or 'no entries'}, "
            f"and the nodes are {listing(network.nodes)}."
        )
    # Sorted, so that a group keeps its colour from one figure to the next.
    order = sorted(range(len(names)), key=lambda k: _natural_order(names[k]))
    rank = np.append(np.argsort(order), -1)
    return Grouping(rank[member], [str(names[k]) for k in order])


def nearest_distances(points: np.ndarray) -> np.ndarray:
    """The distance from each point to the nearest other one."""
    return KDTree(points).query(points, 2)[0][:, 1]


def discs(network: Network, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The nodes, centre and radius of a disc around each cluster; none if any would overlap."""
    cluster = network.clusters
    if cluster.max() < 1:
        return []
    # About two thirds of the spacing, which clears the nodes at the rim.
    margin = 0.68 * np.median(nearest_distances(points))
    found = []
    for number in np.unique(cluster[(cluster >= 0) & ~network.hidden]):
        nodes = cluster == number
        middle = nodes & network.hidden
        centre = points[middle if middle.any() else nodes].mean(axis=0)
        distances = np.hypot(*(points - centre).T)
        radius = distances[nodes].max() + margin
        if distances[~nodes].min() < radius + margin:
            return []
        found.append((nodes, centre, float(radius)))
    return found


def _natural_order(name: Any) -> tuple[float, list[tuple[str, int]]]:
    """A sort key that puts numbers first, by size, and "site 9" before "site 10"."""
    size = float(name) if isinstance(name, int | float | np.number) else np.inf
    parts = re.findall(r"(\D*)(\d{0,18})", str(name))
    return size, [(text, int(digits or -1)) for text, digits in parts]


def _group_of_each_node(network: Network, groups: Any) -> Mapping[Hashable, Any]:
    """Convert any form of the ``groups`` argument to a mapping from node to group."""
    variables = [n for n, hidden in zip(network.nodes, network.hidden, strict=True) if not hidden]
    if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
        groups = groups.to_dict()
    if isinstance(groups, Mapping):
        if groups and all(pd.api.types.is_list_like(value) for value in groups.values()):
            return {node: name for name, nodes in groups.items() for node in nodes}
        return groups
    labels = list(groups)
    if len(labels) != len(variables):
        raise ValueError(f"groups has {len(labels)} entries for {len(variables)} variables.")
    return dict(zip(variables, labels, strict=True))
