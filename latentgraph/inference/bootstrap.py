"""Drawing the rows of a bootstrap resample, and summarising the graphs refitted to all resamples.

The intervals are Efron's percentile intervals. Time series get the circular block bootstrap.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array

from latentgraph import graph
from latentgraph.inference.centrality import MEASURES, centralities
from latentgraph.inference.sources import allowed_edges
from latentgraph.problem import Problem, Solution
from latentgraph.solvers import rotation
from latentgraph.solvers.low_rank import loadings_of

#: The shares of the rows that the case-dropping bootstrap leaves out.
DROPPED_SHARES = np.linspace(0.05, 0.75, 10)
#: A centrality is stable while this share of the subsamples correlates at least this well with the
#: full sample. Both values are those of Epskamp, Borsboom and Fried (2018).
_STABLE_SHARE, _STABLE_CORRELATION = 0.95, 0.7
#: With fewer blocks than this, the resamples are too much like each other.
_MIN_BLOCKS = 8
#: The edges' values are made dense for this many pairs at a time, which bounds the memory.
_PAIRS_AT_ONCE = 2000


class Refit(NamedTuple):
    """One fitted graph, reduced to the edges, centralities and loadings that are summarised."""

    #: The edges' positions in the flattened p x p matrix, and their partial correlations.
    pairs: np.ndarray
    values: np.ndarray
    centrality: np.ndarray
    #: The standardised loadings after an oblimin rotation.
    loadings: np.ndarray

    @classmethod
    def of(cls, problem: Problem, solution: Solution, community: np.ndarray) -> "Refit":
        """Reduce a solution. ``community`` numbers the nodes' communities, for bridge strength."""
        edges, loadings = allowed_edges(problem, solution), solution.factors
        pairs = np.ravel_multi_index(edges[:2], problem.correlation.shape)
        if solution.rank:
            loadings = loadings_of(solution.factors, solution.covariance)
            loadings = loadings / np.sqrt(solution.covariance.diagonal())[:, None]
            loadings = rotation.rotate(rotation.orthogonal_loadings(loadings), "oblimin")[0]
        partial = edges.partial_correlations(solution.diagonal)
        return cls(pairs, partial, centralities(solution, edges, community), loadings)


def block_length(autocorrelations: np.ndarray, n: int) -> int:
    """Politis and White's (2004) length of a circular block, ``(3 n (G / g)^2 / 2)^(1/3)``.

    Here ``G = sum |k| r_k`` and ``g = sum r_k`` run over the lags k of a product of two columns,
    whose ``r_k`` is about the square of the columns' own ``autocorrelations``, of shape (lags, p).
    The upper quartile of ``G / g`` is used, to suit the more persistent columns. Shared volatility
    does not show in autocorrelations, so a block has at least ``n^(1/3)`` rows.
    """
    products = np.maximum(autocorrelations**2 - 4 / n, 0)  # less two standard errors, squared
    ratios = 2 * np.arange(1, len(products) + 1) @ products / (1 + 2 * products.sum(axis=0))
    length = np.cbrt(n * max(1.5 * np.quantile(ratios, 0.75) ** 2, 1))
    return int(max(min(np.ceil(length), n // _MIN_BLOCKS), 1))


def draw_rows(rng: np.random.Generator, n: int, block: int, dropped: float) -> np.ndarray:
    """The indices of a resample of ``n`` rows, drawn with replacement in circular blocks.

    If a share is ``dropped``, they are those of a subsample without replacement instead. For a
    time series, whose ``block`` is above 1, that is one stretch of consecutive rows.
    """
    if not dropped:
        starts = rng.integers(n, size=-(-n // block))
        return (starts[:, None] + np.arange(block)).ravel()[:n] % n
    kept = round(n * (1 - dropped))
    return np.sort(
        rng.permutation(n)[:kept] if block == 1 else (rng.integers(n) + np.arange(kept)) % n
    )


def edge_table(
    names: Sequence[Hashable],
    sources: np.ndarray | None,
    original: Refit,
    refits: list[Refit],
    quantiles: list[float],
) -> pd.DataFrame:
    """The estimate, selection frequency and interval of each pair that any fit joins."""
    fits = [original, *refits]
    pairs, columns = np.unique(np.concatenate([fit.pairs for fit in fits]), return_inverse=True)
    rows = np.repeat(np.arange(len(fits)), [len(fit.pairs) for fit in fits])
    values = np.concatenate([fit.values for fit in fits])
    matrix = csc_array((values, (rows, columns)), shape=(len(fits), len(pairs)))
    summary = np.empty((4, len(pairs)))
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        estimate, resampled = np.vsplit(matrix[:, part].toarray(), [1])
        frequency = (resampled != 0).mean(axis=0)
        summary[:, part] = *estimate, frequency, *np.quantile(resampled, quantiles, axis=0)
    named = dict(zip(("partial_correlation", "frequency", "lower", "upper"), summary, strict=True))
    table = graph.pair_table(names, *np.divmod(pairs, len(names)), sources, **named)
    return table.iloc[np.lexsort((-summary[1], -np.abs(summary[0])))].reset_index(drop=True)


def centrality_table(
    index: pd.Index, original: Refit, refits: list[Refit], quantiles: list[float]
) -> pd.DataFrame:
    """Each node's centralities in the original fit, with their percentile intervals."""
    lower, upper = np.quantile([fit.centrality for fit in refits], quantiles, axis=0)
    parts = {"": original.centrality, "_lower": lower, "_upper": upper}
    return pd.DataFrame(
        {name + end: part[:, k] for k, name in enumerate(MEASURES) for end, part in parts.items()},
        index,
    )


def stability(original: Refit, subsamples: list[list[Refit | None]]) -> pd.Series:
    """The correlation stability coefficient of Epskamp, Borsboom and Fried (2018).

    For each centrality, it is the largest share of the rows that can be dropped while the nodes'
    values stay close to the original ones; NaN if all nodes have the same value. ``subsamples``
    has a list of fits for each of ``DROPPED_SHARES``, with None for a fit that failed.
    """
    reference = _centred_unit_columns(original.centrality)

    def agrees(fit: Refit | None) -> np.ndarray:
        """Whether each of a fit's centralities correlates well enough with the original one."""
        own = 0 if fit is None else _centred_unit_columns(fit.centrality)
        return (own * reference).sum(axis=0) >= _STABLE_CORRELATION

    stable = [np.mean(list(map(agrees, fits)), axis=0) >= _STABLE_SHARE for fits in subsamples]
    largest = np.append(0, DROPPED_SHARES)[np.cumprod(stable, axis=0).sum(axis=0)]
    return pd.Series(np.where(reference.any(axis=0), largest, np.nan), MEASURES, name="stability")


def assignment_frequencies(loadings: np.ndarray, refits: list[Refit]) -> np.ndarray:
    """How often each variable has its largest loading on the same factor as in ``loadings``.

    A resample's factors are first matched to the original ones, by the Hungarian method.
    """
    counts = np.zeros(len(loadings))
    for refitted in (fit.loadings for fit in refits):
        if refitted.size and loadings.size:
            own, theirs = linear_sum_assignment(np.abs(loadings.T @ refitted), maximize=True)
            matched = np.full(refitted.shape[1], -1)
            matched[theirs] = own
            same = matched[np.abs(refitted).argmax(axis=1)] == np.abs(loadings).argmax(axis=1)
            counts += same & refitted.any(axis=1)
    return np.where(loadings.any(axis=1), counts / len(refits), np.nan)


def _centred_unit_columns(values: np.ndarray) -> np.ndarray:
    """Centre the columns and scale them to a length of one, or to zero if they are constant."""
    centred = values - values.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 1e-9, norms, np.inf)
