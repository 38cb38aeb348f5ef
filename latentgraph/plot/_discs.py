"""Positions for a graph of clusters: each a disc of evenly spaced nodes, clear of the rest."""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph.plot._forces import CLEARANCE, arrange

#: Up to this many nodes stand in a ring, where no edge between them meets a third.
_RING = 9
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def arrange_discs(
    springs: csr_array, cluster: np.ndarray, central: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Points in the units of ``arrange``. A ``central`` node takes the middle of its disc."""
    cluster, n = np.unique(cluster, return_inverse=True)[1], len(cluster)
    points, radii = np.zeros((n, 2)), np.zeros(cluster.max() + 1)
    groups = [np.flatnonzero((cluster == k) & ~central) for k in range(len(radii))]
    for k, nodes in enumerate(groups):
        points[nodes] = _seats(len(nodes), central[cluster == k].any())
        radii[k] = np.hypot(*points[nodes].T).max(initial=0)
    belongs = csr_array((np.ones(n), (np.arange(n), cluster)))
    gap = float(np.interp(n, [30, 150], [2.1, 1.7]))
    points += _centres((belongs.T @ springs @ belongs).toarray(), radii + gap / 2, rng)[cluster]
    x, y = points.T.copy()
    for heat in (0.3, 0.1):  # the second round knows where the other discs' nodes are
        for nodes in groups:
            if len(nodes) > 1:
                pairs = nodes[
                    rng.integers(len(nodes), size=(min(len(nodes), 50) * 20 * len(nodes), 2))
                ]
                slack = rng.exponential(heat * springs.data.mean(), len(pairs))
                slack *= np.linspace(1, 0, len(pairs)) ** 2
                _swap(x, y, springs.indptr, springs.indices, springs.data, pairs, slack)
    return CLEARANCE * np.column_stack([x, y])


def _seats(count: int, around: bool) -> np.ndarray:
    """Points about 1 apart: a ring, or a sunflower's seeds. ``around`` spares the middle."""
    place = np.arange(count)
    if count > _RING + 3 * around:
        radius, angle = 0.6 * np.sqrt(place + (3.2 if around else 0.5)), _GOLDEN_ANGLE * place
    else:
        radius = np.full(count, max(0.5 / np.sin(np.pi / count) if count > 1 else 0, around))
        angle = 2 * np.pi * place / max(count, 1)
    return radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])


def _centres(ties: np.ndarray, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pack the discs into a rounded square, each near those that it has most ties with."""
    if len(radii) == 1:
        return np.zeros((1, 2))
    np.fill_diagonal(ties, 0)
    ties = (ties / np.outer(radii, radii)) ** 2
    ties = ties / (ties.max() or 1.0) + 1e-3 * (1 - np.eye(len(ties)))
    centres = arrange(csr_array(ties * 2 * len(ties) ** 1.3 / ties.sum()), rng)
    centres = (centres - centres.mean(axis=0)) * 3 * np.sqrt((radii**2).mean())
    room = (radii[:, None] + radii) * (1 - np.eye(len(radii)))
    for squeeze in np.concatenate([np.linspace(0.05, 0, 200), np.zeros(30)]):
        reach = (np.abs(centres) + radii[:, None]) / (np.abs(centres) + radii[:, None]).max()
        centres -= squeeze * centres * (0.15 + reach**4)
        apart = centres[:, None] - centres
        distance = np.hypot(*apart.T) + 1e-9
        centres += 0.5 * (apart * (np.maximum(room - distance, 0) / distance)[..., None]).sum(
            axis=1
        )
    return centres


@kernel
def _swap(
    x: np.ndarray,
    y: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    stiffness: np.ndarray,
    pairs: np.ndarray,
    slack: np.ndarray,
) -> None:
    """Anneal: each pair changes seats unless that lengthens its edges by more than its slack."""
    for step in range(len(pairs)):
        a, b, change = pairs[step, 0], pairs[step, 1], 0.0
        for i, other in ((a, b), (b, a)):
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j != other:
                    after = np.sqrt((x[other] - x[j]) ** 2 + (y[other] - y[j]) ** 2)
                    change += stiffness[k] * (
                        after - np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)
                    )
        if change < slack[step]:
            x[a], x[b], y[a], y[b] = x[b], x[a], y[b], y[a]
