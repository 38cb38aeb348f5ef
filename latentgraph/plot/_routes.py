"""Edges that bend round the nodes in their way, since an edge behind a node looks like two."""

from itertools import product

import numpy as np

from latentgraph._utils.jit import kernel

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


def route_offsets(points: np.ndarray, ends: np.ndarray, clearance: float) -> np.ndarray:
    """Each edge's two offsets: zeros, unless it would pass within ``clearance`` of another node."""
    (x, y), (first, second) = points.T.copy(), ends.T.copy()
    return _ROUTES[_cheapest_routes(x, y, first, second, clearance, _ROUTES, _COSTS)]


def curves(points: np.ndarray, ends: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
    """Each edge as a polyline along its Bezier curve. A straight edge has only its two ends."""
    t = np.linspace(0, 1, 21)[:, None]
    lines = []
    for (start, end), (early, late) in zip(points[ends], offsets, strict=True):
        run, aside = end - start, 3 * t * (1 - t) * ((1 - t) * early + t * late)
        bent = early or late
        lines.append(
            start + t * run + aside * (-run[1], run[0]) if bent else np.array([start, end])
        )
    return lines


@kernel
def _cheapest_routes(
    x: np.ndarray,
    y: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    clearance: float,
    routes: np.ndarray,
    costs: np.ndarray,
) -> np.ndarray:
    """For each edge, the index of the cheapest route, counting the nodes that it hits."""
    chosen, near = np.zeros(len(first), np.int64), np.empty((len(x), 2))
    for k in range(len(first)):
        a, b = first[k], second[k]
        ex, ey = x[b] - x[a], y[b] - y[a]
        square, count, n_obstacles = ex * ex + ey * ey + 1e-300, 0, 0
        room = clearance / np.sqrt(square)
        for i in range(len(x)):
            along = ((x[i] - x[a]) * ex + (y[i] - y[a]) * ey) / square
            across = ((y[i] - y[a]) * ex - (x[i] - x[a]) * ey) / square
            if i != a and i != b and 0 < along < 1 and abs(across) < 0.35 + room:
                near[count, 0], near[count, 1] = along, across
                count, n_obstacles = count + 1, n_obstacles + (abs(across) < room)
        least = np.inf
        for route in range(len(routes) if 0 < n_obstacles <= _MAX_OBSTACLES else 0):
            early, late, cost = routes[route, 0], routes[route, 1], costs[route]
            if abs(early) + abs(late) > _MAX_OFFSET * room:
                continue
            for i in range(count):
                if cost >= least:
                    break
                t = near[i, 0]
                aside = 3 * t * (1 - t) * ((1 - t) * early + t * late)
                slope = 3 * (1 - t) * (1 - 3 * t) * early + 3 * t * (2 - 3 * t) * late
                miss = (near[i, 1] - aside) ** 2 / (room * room * (1 + slope * slope))
                cost += 1.25 - miss if miss < 1 else 0.0
            if cost < least:
                least, chosen[k] = cost, route
    return chosen
