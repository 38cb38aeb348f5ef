"""A layout for a clustered graph, in which each cluster is a disc of evenly spaced nodes."""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph.plot._force_layout import CLEARANCE, force_layout

#: Up to this many nodes stand in a ring, where no edge between them meets a third.
_MAX_IN_RING = 9
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def disc_layout(
    springs: csr_array, cluster: np.ndarray, central: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Lay out each cluster as a disc, in the units of ``force_layout``.

    A ``central`` node, such as a factor, takes the middle of its disc.
    """
    cluster, n = np.unique(cluster, return_inverse=True)[1], len(cluster)
    points, radii = np.zeros((n, 2)), np.zeros(cluster.max() + 1)
    groups = [np.flatnonzero((cluster == k) & ~central) for k in range(len(radii))]
    for k, nodes in enumerate(groups):
        points[nodes] = _disc_points(len(nodes), central[cluster == k].any())
        radii[k] = np.hypot(*points[nodes].T).max(initial=0)
    membership = csr_array((np.ones(n), (np.arange(n), cluster)))
    # The gap between discs, in node spacings. A larger graph has less room to spare.
    gap = float(np.interp(n, [30, 150], [2.1, 1.7]))
    affinity = (membership.T @ springs @ membership).toarray()
    points += _disc_centres(affinity, radii + gap / 2, rng)[cluster]
    x, y = points.T.copy()
    for temperature in (0.3, 0.1):  # the second round adapts to the other discs' new order
        for nodes in (group for group in groups if len(group) > 1):
            # About twenty tries for each ordered pair, but a bounded number for each node.
            n_swaps = 20 * len(nodes) * min(len(nodes), 50)
            pairs = nodes[rng.integers(len(nodes), size=(n_swaps, 2))]
            slack = rng.exponential(temperature * springs.data.mean(), n_swaps)
            slack *= np.linspace(1, 0, n_swaps) ** 2
            _anneal(x, y, springs.indptr, springs.indices, springs.data, pairs, slack)
    return CLEARANCE * np.column_stack([x, y])


def _disc_points(count: int, hollow: bool) -> np.ndarray:
    """Points about 1 apart, in a ring or a sunflower spiral. ``hollow`` leaves the middle free."""
    place = np.arange(count)
    # Vogel's spiral gives each point the same area. A hollow one skips about three places.
    if count > _MAX_IN_RING + 3 * hollow:
        radius, angle = 0.6 * np.sqrt(place + (3.2 if hollow else 0.5)), _GOLDEN_ANGLE * place
    else:
        radius = np.full(count, max(0.5 / np.sin(np.pi / count) if count > 1 else 0, hollow))
        angle = 2 * np.pi * place / max(count, 1)
    return radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])


def _disc_centres(affinity: np.ndarray, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pack the discs into a rounded square, each near those with which it shares most edges."""
    if len(radii) == 1:
        return np.zeros((1, 2))
    np.fill_diagonal(affinity, 0)
    affinity = (affinity / np.outer(radii, radii)) ** 2
    # A faint spring between all discs keeps them connected. The total is as in ``_springs``.
    affinity = affinity / (affinity.max() or 1.0) + 1e-3 * (1 - np.eye(len(affinity)))
    centres = force_layout(csr_array(affinity * 2 * len(affinity) ** 1.3 / affinity.sum()), rng)
    centres = (centres - centres.mean(axis=0)) * 3 * np.sqrt((radii**2).mean())
    room = (radii[:, None] + radii) * (1 - np.eye(len(radii)))
    # Pull the discs together ever more gently, and after each pull push apart those that overlap.
    for squeeze in np.concatenate([np.linspace(0.05, 0, 200), np.zeros(30)]):
        reach = np.abs(centres) + radii[:, None]
        centres -= squeeze * centres * (0.15 + (reach / reach.max()) ** 4)  # the outermost hardest
        apart = centres[:, None] - centres
        distance = np.hypot(*apart.T) + 1e-9
        overlap = np.maximum(room - distance, 0) / distance
        centres += 0.5 * (apart * overlap[..., None]).sum(axis=1)
    return centres


@kernel
def _anneal(
    x: np.ndarray,
    y: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    stiffness: np.ndarray,
    pairs: np.ndarray,
    slack: np.ndarray,
) -> None:
    """Simulated annealing: swap each pair, unless its edges grow by more than its slack."""
    for step in range(len(pairs)):
        a, b, change = pairs[step, 0], pairs[step, 1], 0.0
        for i, other in ((a, b), (b, a)):
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != other:
                    after = np.sqrt((x[other] - x[j]) ** 2 + (y[other] - y[j]) ** 2)
                    before = np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)
                    change += stiffness[k] * (after - before)
        if change < slack[step]:
            x[a], x[b], y[a], y[b] = x[b], x[a], y[b], y[a]
