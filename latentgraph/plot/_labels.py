"""Places for labels beside their nodes, clear of other labels, of nodes and of heavy edges."""

import numpy as np

_SIDES = np.array([(1, 0), (-1, 0), (0, -1), (0, 1), (1, 1), (-1, 1), (1, -1), (-1, -1)], float)
_CELL = 3.0


def place(
    points: np.ndarray,
    radii: np.ndarray,
    owners: np.ndarray,
    extents: np.ndarray,
    segments: np.ndarray,
    widths: np.ndarray,
    frame: np.ndarray,
) -> np.ndarray:
    """The offset of each label's centre from its node, or NaN where there is no room.

    Everything is in points. ``owners`` are the labelled nodes, most important first, and
    ``frame`` holds the lower left and the upper right corner of the space.
    """
    ink = _summed_ink(segments, widths, frame)
    directions = _SIDES / np.hypot(*_SIDES.T)[:, None]
    rings = np.array([1.5, 7.0, 15.0] if len(points) <= 150 else [1.0])
    halves = extents / 2
    offsets = np.concatenate(
        [
            directions * (radii[owners] + ring)[:, None, None] + _SIDES * halves[:, None]
            for ring in rings
        ],
        axis=1,
    )
    centers = points[owners, None] + offsets
    costs = np.tile(
        np.repeat(rings, len(_SIDES)) + np.tile(0.1 * np.arange(8), len(rings)), (len(owners), 1)
    )
    for k, owner in enumerate(owners):
        low, high = centers[k] - halves[k], centers[k] + halves[k]
        near = np.hypot(*(points - points[owner]).T) < extents[k].sum() + 2 * radii.max() + 30
        near[owner] = False
        apart = np.maximum(np.abs(centers[k, :, None] - points[near]) - halves[k], 0)
        gap = (np.hypot(apart[..., 0], apart[..., 1]) - radii[near]).min(axis=1, initial=99)
        # A label that is about as near to another node as to its own could belong to either.
        costs[k] += 3 * np.maximum(7 - gap, 0) + 60 * _mean_ink(ink, low, high, frame)
        outside = (low < frame[0]).any(axis=1) | (high > frame[1]).any(axis=1)
        # In a crowd the hubs have no free side, and their names matter more than a covered dot.
        may_cover = len(points) > 150 and k < 25
        costs[k, outside | ((gap < 0.5) & (not may_cover))] = np.inf

    order = np.arange(len(owners))
    best = _greedy(centers, halves, costs, order)
    chosen = best
    for _ in range(12 if len(points) <= 150 else 0):  # those left out get first pick next time
        if (best >= 0).all():
            break
        order = order[np.argsort(chosen[order] >= 0, kind="stable")]
        chosen = _greedy(centers, halves, costs, order)
        best = max(best, chosen, key=lambda choice: np.count_nonzero(choice >= 0))
    return np.where(best[:, None] >= 0, offsets[np.arange(len(owners)), best], np.nan)


def _greedy(
    centers: np.ndarray, halves: np.ndarray, costs: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Give each label in turn its cheapest free place, or -1."""
    chosen = np.full(len(order), -1)
    for k in order:
        placed = np.flatnonzero(chosen >= 0)
        apart = np.abs(centers[k, :, None] - centers[placed, chosen[placed]])
        taken = (apart < halves[k] + halves[placed] + (2.5, 0.5)).all(axis=2).any(axis=1)
        cost = np.where(taken, np.inf, costs[k])
        if np.isfinite(cost.min()):
            chosen[k] = cost.argmin()
    return chosen


def _summed_ink(segments: np.ndarray, widths: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """A summed-area table of the share of each cell that edges cover."""
    along = np.linspace(0, 1, 40)[:, None, None]
    run = segments[:, 1] - segments[:, 0]
    samples = (segments[:, 0] + along * run).reshape(-1, 2)
    area = np.tile(widths**1.5 * np.hypot(*run.T) / len(along), len(along))
    bins = [np.arange(low, max(high, low) + 2 * _CELL, _CELL) for low, high in frame.T]
    ink = np.histogram2d(samples[:, 0], samples[:, 1], bins, weights=area / _CELL**2)[0]
    return np.pad(ink.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))


def _mean_ink(ink: np.ndarray, low: np.ndarray, high: np.ndarray, frame: np.ndarray) -> np.ndarray:
    last = np.array(ink.shape) - 1
    x0, y0 = np.clip(np.round((low - frame[0]) / _CELL), 0, last).astype(int).T
    x1, y1 = np.clip(np.round((high - frame[0]) / _CELL), 0, last).astype(int).T
    total = ink[x1, y1] - ink[x0, y1] - ink[x1, y0] + ink[x0, y0]
    return np.minimum(total / np.maximum((x1 - x0) * (y1 - y0), 1), 1.0)
