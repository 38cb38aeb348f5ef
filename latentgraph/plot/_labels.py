"""Places for labels beside their nodes, clear of other labels, of nodes and of heavy edges."""

import numpy as np

#: The directions from a node in which its label may lie, the preferred ones first.
_SIDES = np.array([(1, 0), (-1, 0), (0, -1), (0, 1), (1, 1), (-1, 1), (1, -1), (-1, -1)], float)
#: The side, in points, of the cells on which the area that edges cover is counted.
_CELL = 3.0
#: With more nodes than this, labels stay next to their nodes and are placed in one pass.
CROWDED = 150
#: In such a crowd this many hubs may cover another node, since their names matter more.
_HUBS = 25
#: A place costs its distance from its node, in points. It costs the first number more for each
#: point by which it is nearer than the second to another node, to which it could seem to belong.
_NEARNESS_COST, _CLEAR_GAP = 3, 7
#: The further cost of a place that edges cover completely.
_COVER_COST = 60


def label_offsets(
    points: np.ndarray,
    radii: np.ndarray,
    labelled: np.ndarray,
    extents: np.ndarray,
    segments: np.ndarray,
    widths: np.ndarray,
    frame: np.ndarray,
) -> np.ndarray:
    """The offset of each label's centre from its node, or NaN where there is no room.

    Everything is in points. ``labelled`` has the nodes' positions, most important first, and
    ``frame`` holds the lower left and the upper right corner of the space.
    """
    cover = _cover_table(segments, widths, frame)
    directions = _SIDES / np.hypot(*_SIDES.T)[:, None]
    distances = np.array([1.5, 7.0, 15.0] if len(points) <= CROWDED else [1.0])
    halves = extents / 2
    reach = radii[labelled, None, None, None] + distances[:, None, None]
    offsets = (directions * reach + _SIDES * halves[:, None, None]).reshape(len(labelled), -1, 2)
    centers = points[labelled, None] + offsets
    # A little cost for each later side breaks ties.
    costs = np.tile((distances[:, None] + 0.1 * np.arange(len(_SIDES))).ravel(), (len(labelled), 1))
    for k, node in enumerate(labelled):
        low, high = centers[k] - halves[k], centers[k] + halves[k]
        near = np.hypot(*(points - points[node]).T) < extents[k].sum() + 2 * radii.max() + 30
        near[node] = False
        apart = np.maximum(np.abs(centers[k, :, None] - points[near]) - halves[k], 0)
        gap = (np.hypot(apart[..., 0], apart[..., 1]) - radii[near]).min(axis=1, initial=99)
        covered = _covered_share(cover, low, high, frame)
        costs[k] += _NEARNESS_COST * np.maximum(_CLEAR_GAP - gap, 0) + _COVER_COST * covered
        outside = (low < frame[0]).any(axis=1) | (high > frame[1]).any(axis=1)
        may_cover = len(points) > CROWDED and k < _HUBS
        costs[k, outside | ((gap < 0.5) & (not may_cover))] = np.inf

    order = np.arange(len(labelled))
    best = chosen = _place_greedily(centers, halves, costs, order)
    for _ in range(12 if len(points) <= CROWDED else 0):  # unplaced labels go first next time
        if (best >= 0).all():
            break
        order = order[np.argsort(chosen[order] >= 0, kind="stable")]
        chosen = _place_greedily(centers, halves, costs, order)
        best = max(best, chosen, key=lambda choice: np.count_nonzero(choice >= 0))
    return np.where(best[:, None] >= 0, offsets[np.arange(len(labelled)), best], np.nan)


def _place_greedily(
    centers: np.ndarray, halves: np.ndarray, costs: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Choose for each label in turn its cheapest place that no other overlaps; -1 if none."""
    chosen = np.full(len(order), -1)
    for k in order:
        placed = np.flatnonzero(chosen >= 0)
        apart = np.abs(centers[k, :, None] - centers[placed, chosen[placed]])
        taken = (apart < halves[k] + halves[placed] + (2.5, 0.5)).all(axis=2).any(axis=1)
        cost = np.where(taken, np.inf, costs[k])
        if np.isfinite(cost.min()):
            chosen[k] = cost.argmin()
    return chosen


def _cover_table(segments: np.ndarray, widths: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """A summed-area table of the share of each cell that edges cover."""
    along = np.linspace(0, 1, 40)[:, None, None]
    run = segments[:, 1] - segments[:, 0]
    samples = (segments[:, 0] + along * run).reshape(-1, 2)
    # The power makes a wide edge count for more than its area.
    area = np.tile(widths**1.5 * np.hypot(*run.T) / len(along), len(along))
    bins = [np.arange(low, max(high, low) + 2 * _CELL, _CELL) for low, high in frame.T]
    cover = np.histogram2d(samples[:, 0], samples[:, 1], bins, weights=area / _CELL**2)[0]
    return np.pad(cover.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))


def _covered_share(
    sums: np.ndarray, low: np.ndarray, high: np.ndarray, frame: np.ndarray
) -> np.ndarray:
    """The share of each box, from corner ``low`` to corner ``high``, that edges cover."""
    last = np.array(sums.shape) - 1
    x0, y0 = np.clip(np.round((low - frame[0]) / _CELL), 0, last).astype(int).T
    x1, y1 = np.clip(np.round((high - frame[0]) / _CELL), 0, last).astype(int).T
    total = sums[x1, y1] - sums[x0, y1] - sums[x1, y0] + sums[x0, y0]
    return np.minimum(total / np.maximum((x1 - x0) * (y1 - y0), 1), 1.0)
