"""Questionnaires: scales of a few items each, that measure correlated factors."""

from typing import Any

import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph.simulate._model import Model, checked_range
from latentgraph.simulate._rows import generator

#: Factors correlate unevenly by way of this many broad domains.
_DOMAINS = 3
#: Direct edges are scaled down if their spectral radius would pass this.
_LARGEST_RADIUS = 0.9


class Inventory(Model):
    """A :class:`Model` of items with unit variance. Made by :func:`inventory`.

    Attributes
    ----------
    scales : ndarray of shape (p,)
        The number of each item's own factor, from 0.
    pattern : ndarray of shape (p, rank)
        The items' regressions on the correlated factors.
    correlations : ndarray of shape (rank, rank)
        Of those factors. ``loadings`` is ``pattern`` times a square root of this.
    """

    def __init__(
        self,
        sparse: np.ndarray,
        scales: np.ndarray,
        pattern: np.ndarray,
        correlations: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        loadings = pattern @ np.linalg.cholesky(correlations)
        super().__init__(sparse, loadings, list(range(len(sparse))), rng)
        self.scales, self.pattern, self.correlations = scales, pattern, correlations


def inventory(
    n_factors: int = 5,
    n_items: Any = 5,
    *,
    loading_range: tuple[float, float] = (0.5, 0.8),
    correlation: float = 0.3,
    unevenness: float = 0.25,
    cross_loading: float = 0.0,
    reversed_share: float = 0.25,
    n_edges: int = 0,
    edge_range: tuple[float, float] = (0.2, 0.4),
    random_state: Any = None,
) -> Inventory:
    """A questionnaire whose scales measure correlated factors. See also :func:`ratings`.

    Parameters
    ----------
    n_factors : int
    n_items : int, or a sequence of ``n_factors`` of them
        The number of items in each scale.
    loading_range : (float, float)
        An item's correlation with its own factor is uniform in this range, which ends below 1.
    correlation : float
        The mean correlation of two factors, from 0 to 0.95.
    unevenness : float
        From 0, for equal correlations, to 0.95. Their standard deviation is about
        ``0.58 * unevenness * (1 - correlation)``.
    cross_loading : float
        Each item also loads on one other factor, by up to this share of its own loading.
    reversed_share : float
        The chance that an item is worded the other way round.
    n_edges : int
        The number of direct edges, between random pairs of items.
    edge_range : (float, float)
        The sizes of their partial correlations, whose signs are random. They are scaled down if
        the graph would not be walk-summable.
    random_state : int or numpy generator, optional
        Fixes both the model and its rows.

    Returns
    -------
    Inventory

    Examples
    --------
    >>> truth = inventory(3, [3, 4, 3], n_edges=2, random_state=0)
    >>> truth
    <Inventory: 10 variables, 2 edges, 3 hidden factors>
    >>> truth.scales.tolist()
    [0, 0, 0, 1, 1, 1, 1, 2, 2, 2]
    """
    scales = _scales(n_factors, n_items)
    p = len(scales)
    low, high = checked_range("loading_range", loading_range)
    if high >= 1:
        raise ValueError(f"loading_range must end below 1, not at {high!r}.")
    check_number("correlation", correlation, at_least=0, at_most=0.95)
    check_number("unevenness", unevenness, at_least=0, at_most=0.95)
    check_number("cross_loading", cross_loading, at_least=0, at_most=1)
    check_number("reversed_share", reversed_share, at_least=0, at_most=1)
    check_number("n_edges", n_edges, at_least=0, at_most=p * (p - 1) // 2, whole=True)
    edge_range = checked_range("edge_range", edge_range)
    rng = generator(random_state)

    domains = rng.standard_normal((n_factors, _DOMAINS))
    domains /= np.linalg.norm(domains, axis=1, keepdims=True)
    correlations = correlation + (1 - correlation) * unevenness * domains @ domains.T
    np.fill_diagonal(correlations, 1.0)

    pattern, items = np.zeros((p, n_factors)), np.arange(p)
    others = (scales + rng.integers(1, max(n_factors, 2), p)) % n_factors
    pattern[items, others] = rng.uniform(-cross_loading, cross_loading, p)
    pattern[items, scales] = 1.0
    common = rng.uniform(low, high, p) * np.where(rng.random(p) < reversed_share, -1, 1)
    pattern *= (common / np.sqrt((pattern @ correlations * pattern).sum(axis=1)))[:, None]

    sparse = _direct_edges(p, n_edges, edge_range, rng)
    scale = np.sqrt(np.linalg.inv(sparse).diagonal() / (1 - common**2))
    return Inventory(sparse * np.outer(scale, scale), scales, pattern, correlations, rng)


def _scales(n_factors: int, n_items: Any) -> np.ndarray:
    check_number("n_factors", n_factors, at_least=1, whole=True)
    counts = list(n_items) if np.ndim(n_items) else [n_items] * n_factors
    if len(counts) != n_factors:
        raise ValueError(f"n_items has {len(counts)} entries for {n_factors} factors.")
    for count in counts:
        check_number("n_items", count, at_least=2, whole=True)
    return np.repeat(np.arange(n_factors), counts)


def _direct_edges(
    p: int, count: int, sizes: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """A precision matrix with a unit diagonal."""
    pairs = np.array(np.triu_indices(p, 1))
    first, second = pairs[:, rng.choice(pairs.shape[1], count, replace=False)]
    partial = np.zeros((p, p))
    partial[first, second] = rng.uniform(*sizes, count) * rng.choice([-1, 1], count)
    partial += partial.T
    radius = np.linalg.eigvalsh(np.abs(partial))[-1]
    return np.eye(p) - partial / max(radius / _LARGEST_RADIUS, 1.0)
