"""From moments and a model's settings to the problem that solvers get, and what to warn of."""

from collections.abc import Hashable, Sequence
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np

from latentgraph._utils.linalg import is_singular
from latentgraph._utils.notices import Notice, listing
from latentgraph._utils.tables import Names, as_table, column_order
from latentgraph.moments.correlation import (
    FEWEST_SHARED_ROWS,
    autocorrelation,
    correlation,
    deviations,
    empty_columns,
    independent_share,
    pair_rows,
)
from latentgraph.moments.sums import Sums
from latentgraph.problem import Problem

AUTOCORRELATED = Notice(
    "autocorrelation",
    "Consecutive rows are autocorrelated, so they hold less evidence than their number suggests "
    "and chance edges will appear. If they are in time order, set time_series=True "
    "(--time-series). If the table is merely sorted, ignore this.",
)


def scales(sums: Sums, *, assume_centered: bool) -> np.ndarray:
    """The unit of each column on the correlation scale. A constant column keeps its own."""
    scale = deviations(sums, about_zero=assume_centered)
    return np.where(scale > 0, scale, 1.0)


def pose(
    sums: Sums,
    *,
    weights: np.ndarray | None,
    standardize: bool,
    assume_centered: bool,
    lag_one: np.ndarray | None,
) -> Problem:
    """The problem for these sums. ``lag_one`` holds the autocorrelations to allow for."""
    counts = pair_rows(sums)
    unseen = _unseen(sums)
    if lag_one is not None:
        counts = np.maximum(counts * independent_share(lag_one), np.minimum(counts, 3))
    if unseen.any():
        weights = np.where(unseen, np.inf, 1.0 if weights is None else weights)
        counts = np.where(unseen, 0.0, counts)
    typical = counts.ravel()
    if counts.size > 1:
        varying = deviations(sums, about_zero=assume_centered) > 0
        typical = counts[np.triu(np.outer(varying, varying) & (counts > 0), 1)]
    return Problem(
        correlation=correlation(sums, about_zero=assume_centered),
        n_samples=float(np.median(typical) if typical.size else max(counts.max(), 1)),
        pair_counts=counts if counts.size > 1 else None,
        weights=weights,
        units=None if standardize else scales(sums, assume_centered=assume_centered),
    )


def check_solvable(problem: Problem, alpha: float | str, names: Sequence[Hashable]) -> None:
    """Refuse to leave unpenalised a set of columns that is singular: it has no optimum."""
    weights = problem.weights
    if alpha == 0 and (weights is None or np.isfinite(weights).all()):
        if is_singular(problem.correlation):
            raise ValueError(
                "alpha=0 has no solution, because the covariance matrix is singular: there are too "
                "few rows, or some columns are combinations of others. Use alpha above 0."
            )
    elif weights is not None:
        free = np.isfinite(weights) if alpha == 0 else weights == 0
        # Dense patterns can have very many cliques; the solver reports any that this misses.
        for clique in islice(
            nx.find_cliques(nx.from_edgelist(np.argwhere(np.triu(free, 1)).tolist())), 1000
        ):
            if is_singular(problem.correlation[np.ix_(clique, clique)]):
                columns = listing(names[j] for j in sorted(clique))
                raise ValueError(
                    f"There is no solution: the edges among {columns} have no penalty, but those "
                    "columns are duplicates or combinations of each other. Give them "
                    "penalty_weights above 0."
                )


def held_out_moments(training: Sums, held_out: Sums, *, assume_centered: bool) -> np.ndarray:
    """The held-out rows' second moments, about the training mean and on the training scale."""
    spread = deviations(held_out, about_zero=assume_centered)
    moments = correlation(held_out, about_zero=assume_centered) * np.outer(spread, spread)
    if not assume_centered:
        seen = (held_out.own(held_out.weight) > 0) & (training.own(training.weight) > 0)
        shift = seen * (held_out.own(held_out.mean) - training.own(training.mean))
        moments += np.outer(shift, shift)
    # A column that was constant in training has no scale, and no edge to judge.
    scale = deviations(training, about_zero=assume_centered)
    scale = np.where(scale > 0, scale, np.inf)
    return moments / np.outer(scale, scale)


def data_notices(
    sums: Sums, names: Sequence[Hashable], *, assume_centered: bool, time_series: bool
) -> list[Notice]:
    """What a user should know about the rows before trusting the graph."""
    notices = []
    empty = empty_columns(sums)
    flat = deviations(sums, about_zero=assume_centered) == 0
    for found, code, what in (
        (empty, "empty_columns", "Columns with no values"),
        (flat & ~empty, "constant_columns", "Constant columns"),
    ):
        if found.any():
            chosen = [names[j] for j in np.flatnonzero(found).tolist()]
            text = f"{what} stay as isolated nodes: {listing(chosen, limit=20)}."
            notices.append(Notice(code, text, chosen))
    if sums.has_gaps:
        pairs = np.argwhere(np.triu(_unseen(sums) & ~np.add.outer(flat, flat), 1))
        if len(pairs):
            text = (
                "Pairs never seen together, or in fewer than three rows, can have no edge: "
                f"{listing((names[i], names[j]) for i, j in pairs)}."
            )
            notices.append(Notice("unseen_pairs", text, (names[j] for j in np.unique(pairs))))
    if time_series and not sums.steps[1].any():
        text = "time_series=True has no effect: these moments hold no consecutive rows."
        notices.append(Notice("no_consecutive_rows", text))
    if not time_series and not flat.all():
        # A quarter of the columns, well past what chance gives at this length.
        lag_one = np.quantile(autocorrelation(sums)[~flat], 0.75)
        if lag_one > 0.3 + 3 / np.sqrt(sums.totals[0] * sums.rows_per_weight):
            notices.append(AUTOCORRELATED)
    return notices


def checked_weights(given: Any, names: Names | None, p: int) -> np.ndarray | None:
    """``penalty_weights`` as a symmetric array in the data's column order."""
    if given is None:
        return None
    try:
        weights, labels = as_table(given)
        if weights.shape != (p, p):
            raise ValueError(f"Its shape must be ({p}, {p}), not {weights.shape}.")
        order = column_order(labels, p, names, p, "the model")
        if labels is not None and set(labels) == set(getattr(given, "index", ())):
            weights = weights[given.index.get_indexer(list(labels))]
    except (TypeError, ValueError) as error:
        raise ValueError(f"penalty_weights is not usable. {error}") from None
    weights = np.array(weights if order is None else weights[np.ix_(order, order)], order="C")
    np.fill_diagonal(weights, 1.0)
    for bad, what in (
        (~(weights >= 0), "zero or more"),
        (~np.isclose(weights, weights.T, rtol=1e-8, atol=0), "symmetric"),
    ):
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise ValueError(
                f"penalty_weights must be {what}, but entry ({i}, {j}) is {weights[i, j]}."
            )
    return np.maximum(weights, weights.T)


def _unseen(sums: Sums) -> np.ndarray:
    unseen = sums.has_gaps & (pair_rows(sums) < FEWEST_SHARED_ROWS)
    np.fill_diagonal(unseen, False)
    return unseen
