"""Questionnaires: scales of a few items each, that measure correlated factors."""

from typing import Any

import numpy as np

from latentgraph._utils.checks import check_number
from latentgraph.simulate._model import Model, checked_range
from latentgraph.simulate._rows import generator

#: The factors' correlations vary as if each loaded on this many second-order factors.
_DOMAINS = 3
#: Direct edges are scaled down if their spectral radius would pass this.
_LARGEST_RADIUS = 0.9


class Inventory(Model):
    """A :class:`Model` of questionnaire items, each with unit variance.

    :func:`inventory` makes one.

    Parameters
    ----------
    sparse : ndarray of shape (p, p)
        The precision matrix of the items given the factors.
    scales : ndarray of shape (p,)
        The number of each item's own factor, from 0.
    pattern : ndarray of shape (p, rank)
        The regressions of the items on the correlated factors.
    correlations : ndarray of shape (rank, rank)
        The correlations of those factors. ``loadings`` is ``pattern`` times a square root of
        this.
    rng : numpy.random.Generator
        The source of the rows.

    Attributes
    ----------
    scales, pattern, correlations
        The arguments, as they were given.

    Examples
    --------
    >>> inventory(2, 3, random_state=0).pattern.shape
    (6, 2)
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
    """Simulate a questionnaire whose scales measure correlated factors.

    The items are continuous; :func:`ratings` cuts them into levels.

    Parameters
    ----------
    n_factors : int, default=5
        The number of factors, each of which has a scale of items.
    n_items : int or sequence of int, default=5
        The number of items in every scale, or in each.
    loading_range : (float, float), default=(0.5, 0.8)
        An item's correlation with its own factor is uniform in this range, which must end
        below 1. Higher values make the factors easier to find.
    correlation : float, default=0.3
        The mean correlation of two factors, from 0 to 0.95. A higher one makes them harder to
        tell apart.
    unevenness : float, default=0.25
        How much those correlations vary, from 0 (not at all) to 0.95. Their standard deviation
        is about ``0.58 * unevenness * (1 - correlation)``.
    cross_loading : float, default=0.0
        Each item also loads on one other factor, by up to this share of its own loading.
    reversed_share : float, default=0.25
        The probability that an item is reverse-keyed, and so has a negative loading.
    n_edges : int, default=0
        The number of direct edges, between random pairs of items.
    edge_range : (float, float), default=(0.2, 0.4)
        The range of the sizes of their partial correlations, whose signs are random. They are
        scaled down if the graph would not be walk-summable.
    random_state : int, numpy generator or None, default=None
        A seed that fixes both the model and its rows.

    Returns
    -------
    Inventory
        The true model, from which rows can be drawn.

    Examples
    --------
    >>> truth = inventory(3, [3, 4, 3], n_edges=2, random_state=0)
    >>> truth
    <Inventory: 10 variables, 2 edges, 3 hidden factors>
    >>> truth.scales.tolist()
    [0, 0, 0, 1, 1, 1, 1, 2, 2, 2]
    """
    scales = _item_factors(n_factors, n_items)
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

    sparse = _random_precision(p, n_edges, edge_range, rng)
    scale = np.sqrt(np.linalg.inv(sparse).diagonal() / (1 - common**2))
    return Inventory(sparse * np.outer(scale, scale), scales, pattern, correlations, rng)


def _item_factors(n_factors: int, n_items: Any) -> np.ndarray:
    """The number of each item's factor."""
    check_number("n_factors", n_factors, at_least=1, whole=True)
    counts = list(n_items) if np.ndim(n_items) else [n_items] * n_factors
    if len(counts) != n_factors:
        raise ValueError(f"n_items has {len(counts)} entries for {n_factors} factors.")
    for count in counts:
        check_number("n_items", count, at_least=2, whole=True)
    return np.repeat(np.arange(n_factors), counts)


def _random_precision(
    p: int, count: int, sizes: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """A walk-summable precision matrix with a unit diagonal and ``count`` random edges."""
    pairs = np.array(np.triu_indices(p, 1))
    first, second = pairs[:, rng.choice(pairs.shape[1], count, replace=False)]
    partial = np.zeros((p, p))
    partial[first, second] = rng.uniform(*sizes, count) * rng.choice([-1, 1], count)
    partial += partial.T
    radius = np.linalg.eigvalsh(np.abs(partial))[-1]
    return np.eye(p) - partial / max(radius / _LARGEST_RADIUS, 1.0)
