"""Positions for one connected graph, from springs between repelling nodes."""

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import dijkstra

from latentgraph._utils.jit import kernel

#: The least distance between nodes, where an even spread would give each a unit square.
CLEARANCE = 0.72


def arrange(springs: csr_array, rng: np.random.Generator) -> np.ndarray:
    """Points with about unit area each and none on top of another, wider than tall."""
    n = springs.shape[0]
    if n == 2:
        return np.array([[0.0, 0.0], [1.1, 0.0]])
    # Small graphs can afford several starts; the one with the least energy has the fewest tangles.
    starts = [_scaling(springs, rng)]
    starts += [rng.normal(size=(n, 2)) for _ in range(min(8, 200 // n) if n > 4 else 0)]
    settled = []
    for start in starts:
        x, y = (start.T * np.sqrt(n / start.var(axis=0).sum())).copy()
        steps = 400 if n <= 2500 else 100
        energy = _relax(x, y, springs.indptr, springs.indices, springs.data, steps)
        settled.append((energy, np.column_stack([x, y])))
    points = min(settled, key=lambda result: round(result[0], 6))[1]
    points -= points.mean(axis=0)
    points = _principal(points)
    # Loosely attached nodes drift far out, and would leave the rest little of the page.
    radii = np.hypot(*points.T) / np.sqrt(points.var(axis=0).sum())
    outer = radii > 1.15
    points[outer] *= ((1.15 + 0.5 * np.tanh(2 * (radii[outer] - 1.15))) / radii[outer])[:, None]
    points *= np.sqrt(n / (2 * np.pi) / points.var(axis=0).sum())
    x, y = points.T.copy()
    if springs.nnz * n <= 40_000:  # in a denser picture every place lies on some edge
        first, second = np.array(triu(springs).nonzero(), dtype=np.intp)
        for _ in range(60):
            _sidestep(x, y, first, second, 0.42 * CLEARANCE / n**0.1)
            _separate(x, y, CLEARANCE)
    _separate(x, y, CLEARANCE)
    return np.column_stack([x, y])


def _principal(centered: np.ndarray) -> np.ndarray:
    """The two leading principal components, with signs that do not depend on LAPACK."""
    left, values, _ = np.linalg.svd(centered, full_matrices=False)
    points = left[:, :2] * values[:2]
    return points * np.where(np.arange(len(points)) @ points < 0, -1, 1)


def _scaling(springs: csr_array, rng: np.random.Generator) -> np.ndarray:
    """Classical scaling of the distances to a few pivots, which gets the overall shape right."""
    n = springs.shape[0]
    lengths = springs.copy()
    lengths.data = lengths.data**-0.5
    # Unsquared distances bend a chain into an arch, which uses the page better than a line.
    distances = dijkstra(lengths, indices=rng.permutation(n)[:60]).T
    distances -= distances.mean(axis=0)
    points = _principal(distances - distances.mean(axis=1, keepdims=True))
    return points + rng.normal(scale=0.02 * points.std(), size=points.shape)


@kernel
def _relax(
    x: np.ndarray,
    y: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    stiffness: np.ndarray,
    steps: int,
) -> float:
    """Move each node in turn down the energy, in ever smaller steps; return the energy.

    The energy is ``sum stiffness d^2 / 2`` over edges, ``- sum log d`` over pairs, and a pull to
    the origin that alone would spread the nodes evenly over a disc.
    """
    n = len(x)
    gravity = 0.7
    for step in range(steps):
        reach = 0.05 + 0.1 * np.sqrt(n) * (1 - step / steps) ** 2
        for i in range(n):
            xi, yi = x[i], y[i]
            fx, fy, curvature = -gravity * xi, -gravity * yi, gravity + 1.0
            for j in range(n):
                dx, dy = xi - x[j], yi - y[j]
                push = 1 / (dx * dx + dy * dy + 1e-3)
                fx += push * dx
                fy += push * dy
            for k in range(indptr[i], indptr[i + 1]):
                fx += stiffness[k] * (x[indices[k]] - xi)
                fy += stiffness[k] * (y[indices[k]] - yi)
                curvature += stiffness[k]
            move = min(1 / curvature, reach / (np.sqrt(fx * fx + fy * fy) + 1e-12))
            x[i] += move * fx
            y[i] += move * fy
    energy = 0.0
    for i in range(n):
        energy += gravity * (x[i] ** 2 + y[i] ** 2)
        for j in range(i):
            energy -= np.log((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 + 1e-3)
        for k in range(indptr[i], indptr[i + 1]):
            energy += stiffness[k] * ((x[indices[k]] - x[i]) ** 2 + (y[indices[k]] - y[i]) ** 2) / 2
    return energy


@kernel
def _separate(x: np.ndarray, y: np.ndarray, clearance: float) -> None:
    """Push apart the pairs that are closer than the clearance, until none is."""
    for _ in range(200):
        closest = clearance
        for i in range(len(x)):
            for j in range(i):
                dx, dy = x[i] - x[j], y[i] - y[j]
                if dx * dx + dy * dy < clearance * clearance:
                    distance = np.sqrt(dx * dx + dy * dy) + 1e-12
                    closest = min(closest, distance)
                    push = 0.6 * (clearance - distance) / distance
                    x[i] += push * dx
                    y[i] += push * dy
                    x[j] -= push * dx
                    y[j] -= push * dy
        if closest > 0.98 * clearance:
            return


@kernel
def _sidestep(
    x: np.ndarray, y: np.ndarray, first: np.ndarray, second: np.ndarray, clearance: float
) -> None:
    """Nudge nodes off the edges that pass them, where one edge would read as two."""
    for k in range(len(first)):
        a, b = first[k], second[k]
        for i in range(len(x)):
            ex, ey = x[b] - x[a], y[b] - y[a]
            length = np.sqrt(ex * ex + ey * ey) + 1e-12
            along = ((x[i] - x[a]) * ex + (y[i] - y[a]) * ey) / length**2
            across = ((y[i] - y[a]) * ex - (x[i] - x[a]) * ey) / length
            if 0.01 < along < 0.99 and abs(across) < clearance:
                push = 0.15 * (np.copysign(clearance, across) - across) / length
                for node, share in ((i, 1.0), (a, along - 1), (b, -along)):
                    x[node] -= share * push * ey
                    y[node] += share * push * ex
