"""A force-directed layout of one connected graph: edges are springs, and nodes repel."""

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import pdist

from latentgraph._utils.jit import kernel

#: The least distance between nodes, where an even spread would give each a unit square.
CLEARANCE = 0.72
#: The stiffness of the pull toward the origin.
_GRAVITY = 0.7
#: Added to squared distances, so that nodes at one place repel each other with a finite force.
_SOFTENING = 1e-3
#: Nodes beyond this multiple of the root-mean-square radius are drawn in toward the rest.
_OUTER_RADIUS = 1.15
#: The number of nodes whose graph distances give the starting layout.
_N_PIVOTS = 60
#: The steps of descent, each of which takes time n², and the fewer ones above this many nodes.
_STEPS, _FEWER_STEPS, _MANY_NODES = 400, 100, 2500
#: Nodes are moved off edges, in this many rounds, while nodes times edges are at most this many.
#: In a denser picture every place lies on some edge.
_CLEARING_ROUNDS, _MAX_NODE_EDGE_PAIRS = 60, 20_000


def force_layout(springs: csr_array, rng: np.random.Generator) -> np.ndarray:
    """Lay out a connected graph, given the stiffness of its edges.

    The points have about unit area each, keep ``CLEARANCE`` apart, and spread most along x.
    """
    n = springs.shape[0]
    if n == 2:
        return np.array([[0.0, 0.0], [1.1, 0.0]])
    # Small graphs can afford several starts; the one with the least energy has the fewest tangles.
    starts = [_pivot_mds(springs, rng)]
    starts += [rng.normal(size=(n, 2)) for _ in range(min(8, 200 // n) if n > 4 else 0)]
    settled = []
    for start in starts:
        x, y = (start.T * np.sqrt(n / start.var(axis=0).sum())).copy()
        steps = _STEPS if n <= _MANY_NODES else _FEWER_STEPS
        _minimise_energy(x, y, springs.indptr, springs.indices, springs.data, steps)
        settled.append(np.column_stack([x, y]))
    points = min(settled, key=lambda own: _energy(own, springs)) if settled[1:] else settled[0]
    points = _principal_components(points - points.mean(axis=0))
    # Loosely attached nodes drift far out, and would leave the rest little of the page.
    radii = np.hypot(*points.T) / np.sqrt(points.var(axis=0).sum())
    outer = radii > _OUTER_RADIUS
    drawn_in = _OUTER_RADIUS + 0.5 * np.tanh(2 * (radii[outer] - _OUTER_RADIUS))
    points[outer] *= (drawn_in / radii[outer])[:, None]
    points *= np.sqrt(n / (2 * np.pi) / points.var(axis=0).sum())
    x, y = points.T.copy()
    first, second = np.array(triu(springs).nonzero(), dtype=np.intp)
    if n * len(first) <= _MAX_NODE_EDGE_PAIRS:
        for _ in range(_CLEARING_ROUNDS):
            _move_off_edges(x, y, first, second, 0.42 * CLEARANCE / n**0.1)
            _separate_nodes(x, y, CLEARANCE)
    _separate_nodes(x, y, CLEARANCE)
    return np.column_stack([x, y])


def _principal_components(centered: np.ndarray) -> np.ndarray:
    """The two leading principal components, with signs that do not depend on LAPACK."""
    left, values, _ = np.linalg.svd(centered, full_matrices=False)
    points = left[:, :2] * values[:2]
    return points * np.where(np.arange(len(points)) @ points < 0, -1, 1)


def _pivot_mds(springs: csr_array, rng: np.random.Generator) -> np.ndarray:
    """Pivot MDS: classical scaling of the graph distances to a few nodes, for the overall shape."""
    n = springs.shape[0]
    lengths = springs.copy()
    lengths.data = lengths.data**-0.5
    # Unsquared distances bend a chain into an arch, which uses the page better than a line.
    distances = dijkstra(lengths, indices=rng.permutation(n)[:_N_PIVOTS]).T
    distances -= distances.mean(axis=0)
    points = _principal_components(distances - distances.mean(axis=1, keepdims=True))
    return points + rng.normal(scale=0.02 * points.std(), size=points.shape)


def _energy(points: np.ndarray, springs: csr_array) -> float:
    """The energy of a layout, rounded so that equally good layouts tie on every machine.

    For distances d, it is ``sum(stiffness * d**2)`` over the edges, ``-sum(log d**2)`` over all
    pairs, and a pull to the origin that alone would spread the nodes evenly over a disc.
    """
    squares = pdist(points, "sqeuclidean")
    stretch = springs.toarray()[np.triu_indices(len(points), 1)] @ squares
    return round(stretch - np.log(squares + _SOFTENING).sum() + _GRAVITY * (points**2).sum(), 6)


@kernel
def _minimise_energy(
    x: np.ndarray,
    y: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    stiffness: np.ndarray,
    steps: int,
) -> None:
    """Move each node in turn down the gradient of ``_energy``, in ever smaller steps."""
    n = len(x)
    for step in range(steps):
        max_move = 0.05 + 0.1 * np.sqrt(n) * (1 - step / steps) ** 2
        for i in range(n):
            xi, yi = x[i], y[i]
            fx, fy, curvature = -_GRAVITY * xi, -_GRAVITY * yi, _GRAVITY + 1.0
            for j in range(n):
                dx, dy = xi - x[j], yi - y[j]
                push = 1 / (dx * dx + dy * dy + _SOFTENING)
                fx += push * dx
                fy += push * dy
            for k in range(indptr[i], indptr[i + 1]):
                fx += stiffness[k] * (x[indices[k]] - xi)
                fy += stiffness[k] * (y[indices[k]] - yi)
                curvature += stiffness[k]
            move = min(1 / curvature, max_move / (np.sqrt(fx * fx + fy * fy) + 1e-12))
            x[i] += move * fx
            y[i] += move * fy


@kernel
def _separate_nodes(x: np.ndarray, y: np.ndarray, clearance: float) -> None:
    """Push apart the pairs that are closer than the clearance, until none is by more than 2%."""
    for _ in range(200):  # a few sweeps suffice, but a jammed layout must end too
        closest = clearance
        for i in range(len(x)):
            for j in range(i):
                dx, dy = x[i] - x[j], y[i] - y[j]
                if dx * dx + dy * dy < clearance * clearance:
                    distance = np.sqrt(dx * dx + dy * dy) + 1e-12
                    closest = min(closest, distance)
                    # Each moves over half of the way, since its other neighbours push back.
                    push = 0.6 * (clearance - distance) / distance
                    x[i] += push * dx
                    y[i] += push * dy
                    x[j] -= push * dx
                    y[j] -= push * dy
        if closest > 0.98 * clearance:
            return


@kernel
def _move_off_edges(
    x: np.ndarray, y: np.ndarray, first: np.ndarray, second: np.ndarray, clearance: float
) -> None:
    """Move nodes away from the edges that pass them, since such an edge would look like two."""
    for k in range(len(first)):
        a, b = first[k], second[k]
        for i in range(len(x)):
            ex, ey = x[b] - x[a], y[b] - y[a]
            length = np.sqrt(ex * ex + ey * ey) + 1e-12
            along = ((x[i] - x[a]) * ex + (y[i] - y[a]) * ey) / length**2
            across = ((y[i] - y[a]) * ex - (x[i] - x[a]) * ey) / length
            if 0.01 < along < 0.99 and abs(across) < clearance:
                # A gentle push, which the rounds repeat. The edge's ends give way too.
                push = 0.15 * (np.copysign(clearance, across) - across) / length
                for node, share in ((i, 1.0), (a, along - 1), (b, -along)):
                    x[node] -= share * push * ey
                    y[node] += share * push * ex
