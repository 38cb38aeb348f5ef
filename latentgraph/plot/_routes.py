"""Edges that bend round the nodes in their way, since an edge behind a node looks like two."""

from itertools import product

import numpy as np

#: A route is a cubic Bezier curve, whose two control points stand this far to the left of the
#: straight edge's thirds, in edge lengths. An arch costs less than an S-curve, and a slight
#: bend less than a wide one.
_OFFSETS = (0, 0.04, 0.08, 0.13, 0.19, 0.26, 0.34, 0.44)
_ROUTES = np.array(list(product(sorted({*_OFFSETS, *np.negative(_OFFSETS)}), repeat=2)))
_COSTS = (_ROUTES**2).sum(axis=1) + 2 * np.diff(_ROUTES)[:, 0] ** 2
_ROUTES, _COSTS = _ROUTES[np.argsort(_COSTS, kind="stable")], np.sort(_COSTS)
#: An edge that passes over more nodes than this stays straight, since no route would be clear.
_MAX_OBSTACLES = 12
#: The limit on the sum of the two offsets, in clearances, so that long edges do not swing wide.
_MAX_OFFSET = 12
#: No route strays further than this from the straight edge, in edge lengths.
_WIDEST_BEND = 0.35
#: Passing over a node's centre costs this much, and grazing its clearance costs 1 less. Even that
#: is more than most bends cost.
_HIT_COST = 1.25


def route_offsets(points: np.ndarray, ends: np.ndarray, clearance: float) -> np.ndarray:
    """Each edge's two offsets: zeros, unless it would pass within ``clearance`` of another node."""
    places, offsets = points[:, 0] + 1j * points[:, 1], np.zeros((len(ends), 2))
    for k, (start, end) in enumerate(ends.tolist()):
        if not (run := places[end] - places[start]):
            continue
        # This division lays the edge along the real axis, from 0 to 1.
        others, room = (places - places[start]) / run, clearance / abs(run)
        others[end] = 1  # exactly, so that it is no obstacle
        beside = others[(others.real > 0) & (others.real < 1)]
        if 0 < np.count_nonzero(np.abs(beside.imag) < room) <= _MAX_OBSTACLES:
            offsets[k] = _cheapest_route(beside[np.abs(beside.imag) < _WIDEST_BEND + room], room)
    return offsets


def curves(points: np.ndarray, ends: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
    """Each edge as a polyline along its Bezier curve. A straight edge has only its two ends."""
    t, lines = np.linspace(0, 1, 21), list(points[ends])
    for k in np.flatnonzero(offsets.any(axis=1)):
        start, (dx, dy) = lines[k][0], lines[k][1] - lines[k][0]
        lines[k] = start + np.outer(t, (dx, dy)) + np.outer(offsets[k] @ _bernstein(t), (-dy, dx))
    return lines


def _bernstein(t: np.ndarray) -> np.ndarray:
    """The weights of the two control points, at the shares ``t`` of the way along an edge."""
    return 3 * t * (1 - t) * np.array([1 - t, t])


def _cheapest_route(nodes: np.ndarray, room: float) -> np.ndarray:
    """The route from 0 to 1 that costs least, for its bend and for the ``nodes`` that it hits.

    The nodes are complex numbers, and a route hits those that lie within ``room`` of it.
    """
    allowed, t = np.abs(_ROUTES).sum(axis=1) <= _MAX_OFFSET * room, nodes.real
    routes = _ROUTES[allowed]
    slopes = routes @ (3 * np.array([(1 - t) * (1 - 3 * t), t * (2 - 3 * t)]))
    misses = (nodes.imag - routes @ _bernstein(t)) ** 2 / (room**2 * (1 + slopes**2))
    return routes[(_COSTS[allowed] + (_HIT_COST - misses).sum(axis=1, where=misses < 1)).argmin()]
