"""Which rows each resample has, and what the refitted graphs say together.

The intervals are Efron's percentiles. The case-dropping coefficient is that of Epskamp, Borsboom
and Fried (2018), and blocks are circular, with the length of Politis and White (2004).
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array

from latentgraph import graph
from latentgraph.inference.centrality import MEASURES, centralities
from latentgraph.problem import Solution
from latentgraph.solvers import rotation
from latentgraph.solvers.low_rank import loadings_of

#: The shares of the rows that are dropped.
DROPPED = np.linspace(0.05, 0.75, 10)
#: Centralities are stable while this share of the subsamples correlates this well with the whole.
_CERTAINTY, _CORRELATION = 0.95, 0.7
#: With fewer blocks than this, resamples are too much like each other.
_FEWEST_BLOCKS = 8


class Refit(NamedTuple):
    """What is kept of one graph."""

    #: The edges' places in the flattened matrix, and their partial correlations.
    pairs: np.ndarray
    values: np.ndarray
    centrality: np.ndarray
    #: The standardised loadings, rotated by oblimin.
    pattern: np.ndarray

    @classmethod
    def of(cls, solution: Solution, member: np.ndarray) -> "Refit":
        partial = np.triu(graph.partial_correlation(solution.sparse), 1).ravel()
        pairs, pattern = np.flatnonzero(partial), solution.factors
        if solution.rank:
            loadings = loadings_of(solution.factors, solution.covariance)
            loadings = loadings / np.sqrt(solution.covariance.diagonal())[:, None]
            pattern = rotation.rotate(rotation.orthogonal_loadings(loadings), "oblimin")[0]
        return cls(pairs, partial[pairs], centralities(solution, member), pattern)


def block_length(autocorrelations: np.ndarray, n: int) -> int:
    """For products of the more persistent columns. ``autocorrelations`` is (lags, p).

    Shared volatility leaves no trace in them, so a block has at least the cube root of the rows.
    """
    products = np.maximum(autocorrelations**2 - 4 / n, 0)  # less what chance gives
    reach = 2 * np.arange(1, len(products) + 1) @ products / (1 + 2 * products.sum(axis=0))
    length = np.cbrt(n * max(1.5 * np.quantile(reach, 0.75) ** 2, 1))
    return int(max(min(np.ceil(length), n // _FEWEST_BLOCKS), 1))


def drawn_rows(rng: np.random.Generator, n: int, block: int, dropped: float) -> np.ndarray:
    """A resample of the rows; or with some ``dropped``, the rest, which for a series is one run."""
    if not dropped:
        starts = rng.integers(n, size=-(-n // block))
        return (starts[:, None] + np.arange(block)).ravel()[:n] % n
    kept = round(n * (1 - dropped))
    return np.sort(
        rng.permutation(n)[:kept] if block == 1 else (rng.integers(n) + np.arange(kept)) % n
    )


def edge_table(
    names: Sequence[Hashable], whole: Refit, refits: list[Refit], tails: list[float]
) -> pd.DataFrame:
    fits = [whole, *refits]
    pairs, columns = np.unique(np.concatenate([fit.pairs for fit in fits]), return_inverse=True)
    rows = np.repeat(np.arange(len(fits)), [len(fit.pairs) for fit in fits])
    values = np.concatenate([fit.values for fit in fits])
    matrix = csc_array((values, (rows, columns)), shape=(len(fits), len(pairs)))
    found = np.empty((4, len(pairs)))
    for at in range(0, len(pairs), 2000):  # most pairs of a wide table are seldom chosen
        block = matrix[:, at : at + 2000].toarray()
        chosen, interval = (block[1:] != 0).mean(axis=0), np.quantile(block[1:], tails, axis=0)
        found[:, at : at + 2000] = block[0], chosen, *interval
    named = dict(zip(("partial_correlation", "frequency", "lower", "upper"), found, strict=True))
    table = graph.pair_table(names, *np.divmod(pairs, len(names)), **named)
    return table.iloc[np.lexsort((-found[1], -np.abs(found[0])))].reset_index(drop=True)


def centrality_table(
    index: pd.Index, whole: Refit, refits: list[Refit], tails: list[float]
) -> pd.DataFrame:
    lower, upper = np.quantile([fit.centrality for fit in refits], tails, axis=0)
    parts = {"": whole.centrality, "_lower": lower, "_upper": upper}
    return pd.DataFrame(
        {name + end: part[:, k] for k, name in enumerate(MEASURES) for end, part in parts.items()},
        index,
    )


def stability(whole: Refit, subsamples: list[list[Refit | None]]) -> pd.Series:
    """``subsamples`` has a list for each of ``DROPPED``, with None where there was no fit."""
    reference = _unit_columns(whole.centrality)

    def agrees(fit: Refit | None) -> np.ndarray:
        own = 0 if fit is None else _unit_columns(fit.centrality)
        return (own * reference).sum(axis=0) >= _CORRELATION

    holds = [np.mean(list(map(agrees, fits)), axis=0) >= _CERTAINTY for fits in subsamples]
    largest = np.append(0, DROPPED)[np.cumprod(holds, axis=0).sum(axis=0)]
    return pd.Series(np.where(reference.any(axis=0), largest, np.nan), MEASURES, name="stability")


def kept_factors(pattern: np.ndarray, refits: list[Refit]) -> np.ndarray:
    """How often each variable loads most on the factor that is matched with its own."""
    kept = np.zeros(len(pattern))
    for fit in refits:
        if fit.pattern.size and pattern.size:
            own, theirs = linear_sum_assignment(np.abs(pattern.T @ fit.pattern), maximize=True)
            matched = np.full(fit.pattern.shape[1], -1)
            matched[theirs] = own
            same = matched[np.abs(fit.pattern).argmax(axis=1)] == np.abs(pattern).argmax(axis=1)
            kept += same & fit.pattern.any(axis=1)
    return np.where(pattern.any(axis=1), kept / len(refits), np.nan)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 1e-9, norms, np.inf)
