"""Poses the solvers' problem from the adjusted statistics, and checks that it is sound."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from latentgraph._utils.linalg import is_singular
from latentgraph._utils.notices import Notice, listing
from latentgraph._utils.tables import Names, as_table, column_order
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.chunk import Columns
from latentgraph.preprocessing.log_ratios import FEWEST_PARTS, LogRatios
from latentgraph.preprocessing.panel import Panel
from latentgraph.preprocessing.settings import several
from latentgraph.problem import Problem

#: A dense pattern can have very many cliques. The solver reports a singular one beyond these.
_MOST_CLIQUES = 1000
#: The copula's bias deserves a notice once it exceeds this many standard errors.
_NOTABLE_BIAS = 2
#: Below this lag-1 autocorrelation, the unknown later lags are taken to do no harm.
_NOTABLE_AUTOCORRELATION = 0.3
#: A correlation needs this many rows beyond the number of regressors.
_FEWEST_RESIDUAL_ROWS = 3
#: A part that is counted in a smaller share of the rows than this gets a notice.
_RARE_SHARE = 0.1
#: A notice names up to this many isolated columns.
_MOST_NAMED = 20


def pose_problem(
    adjusted: Adjusted, *, weights: np.ndarray | None, sources: np.ndarray | None, standardize: bool
) -> Problem:
    """The solvers' input. A pair that was never observed together is forbidden an edge."""
    counts = adjusted.counts()
    if adjusted.unseen.any():
        weights = np.where(adjusted.unseen, np.inf, 1.0 if weights is None else weights)
    return Problem(
        correlation=adjusted.correlation(),
        n_samples=adjusted.typical_count(counts),
        pair_counts=counts if counts.size > 1 else None,
        weights=weights,
        units=None if standardize else adjusted.scale,
        sources=sources,
    )


def check_solvable(problem: Problem, alpha: float | str, names: Sequence[Hashable]) -> None:
    """Raise a ValueError if a singular set of columns has no penalty, so there is no optimum."""
    weights = problem.weights
    if alpha == 0 and (weights is None or np.isfinite(weights).all()):
        if is_singular(problem.correlation):
            raise ValueError(
                "alpha=0 has no solution, because the covariance matrix is singular: there are too "
                "few rows, or some columns are combinations of others. Use alpha above 0."
            )
    elif weights is not None:
        import networkx as nx

        free = np.isfinite(weights) if alpha == 0 else weights == 0
        unpenalised = nx.from_edgelist(np.argwhere(np.triu(free, 1)).tolist())
        for clique in islice(nx.find_cliques(unpenalised), _MOST_CLIQUES):
            if is_singular(problem.correlation[np.ix_(clique, clique)]):
                columns = listing(names[j] for j in sorted(clique))
                raise ValueError(
                    f"There is no solution: the edges among {columns} have no penalty, but those "
                    "columns are duplicates or combinations of each other. Give them "
                    "penalty_weights above 0."
                )


def data_notices(adjusted: Adjusted, names: Sequence[Hashable]) -> list[Notice]:
    """The notices that need only the sums: isolated columns, unseen pairs and unknown lags."""
    notices = []
    empty, flat = adjusted.empty, adjusted.deviations[: adjusted.p] == 0
    explained = ~adjusted.varies & ~flat & ~empty
    if adjusted.log_ratios is not None:
        notices += _log_ratio_notices(adjusted.log_ratios, adjusted.varies)
    if isinstance(adjusted, Panel):
        notices += _panel_notices(adjusted, names)
        empty, flat = empty & adjusted.is_node, flat & adjusted.is_node
    for found, code, what in (
        (empty, "empty_columns", "Columns with no values"),
        (flat & ~empty, "constant_columns", "Constant columns"),
        (explained, "explained_columns", "Columns that the regressors explain in full"),
    ):
        if found.any():
            chosen = [names[j] for j in np.flatnonzero(found).tolist()]
            text = f"{what} stay as isolated nodes: {listing(chosen, _MOST_NAMED)}."
            notices.append(Notice(code, text, chosen))
    if adjusted.unseen.any():
        pairs = np.argwhere(np.triu(adjusted.unseen & np.outer(adjusted.varies, adjusted.varies)))
        if len(pairs):
            text = (
                "Pairs never seen together, or in fewer than three rows, can have no edge: "
                f"{listing((names[i], names[j]) for i, j in pairs)}."
            )
            notices.append(Notice("unseen_pairs", text, (names[j] for j in np.unique(pairs))))
    if (rough := adjusted.copula_bias * np.sqrt(adjusted.sums.n_effective) > _NOTABLE_BIAS).any():
        chosen = [names[j] for j in np.flatnonzero(rough).tolist()]
        text = (
            f"The regressors shift columns of few levels so far that their edges are rough: "
            f"{listing(chosen)}. If the shifts are between groups, fit each group by itself."
        )
        notices.append(Notice("shifted_levels", text, chosen))
    if not adjusted.time_series:
        return notices
    if not adjusted.sums.steps[1].any():
        text = "time_series=True has no effect: these moments hold no consecutive rows."
        notices.append(Notice("no_consecutive_rows", text))
    elif adjusted.knows_only_lag_1 and adjusted.autocorrelations.max() > _NOTABLE_AUTOCORRELATION:
        text = (
            "Only the lag of one row is known of these rows, so cycles and long memory may make "
            "false edges. Set time_series=True before the rows arrive, on any Moments too."
        )
        notices.append(Notice("one_lag", text))
    return notices


def _log_ratio_notices(step: LogRatios, varies: np.ndarray) -> list[Notice]:
    """The notices on rows of zeros, on parts that are seldom counted, and on too few parts."""
    notices = []
    if step.n_empty:
        text = (
            f"Rows that hold only zeros have no log-ratios, and count as missing: {step.n_empty:,}."
        )
        notices.append(Notice("empty_rows", text))
    if rare := [
        step.names[j] for j in np.flatnonzero(varies & (step.nonzero_shares < _RARE_SHARE))
    ]:
        text = (
            f"{len(rare):,} of the columns are zero in over {1 - _RARE_SHARE:.0%} of the rows, so "
            f"their edges rest on few counts: {listing(rare)}. Leave them out, or pool them."
        )
        notices.append(Notice("rare_parts", text, rare))
    if varies.sum() < FEWEST_PARTS:
        text = (
            f"The log-ratios of only {varies.sum()} columns fit several graphs equally well, so "
            f"edges may be missed or misplaced. Use {FEWEST_PARTS} or more parts of the whole."
        )
        notices.append(Notice("few_parts", text))
    return notices


def _panel_notices(panel: Panel, names: Sequence[Hashable]) -> list[Notice]:
    """The notices on columns that are no nodes within subjects, and on lags that stay biased."""
    notices, subjects = [], panel.subjects
    for found, code, what in (
        (subjects.is_trait, "traits", "are constant within subjects belong to the between graph"),
        (subjects.is_counter, "counters", "count the occasions are no nodes"),
    ):
        if chosen := [names[j] for j in np.flatnonzero(found).tolist()]:
            text = f"Columns that {what}: {listing(chosen, _MOST_NAMED)}."
            notices.append(Notice(code, text, chosen))
    if not panel.is_settled:
        text = (
            "The subjects have too few rows for series so persistent or so nearly collinear, so "
            "the bias of the lags could not be corrected in full, and they are rough. Use more "
            "subjects or more waves."
        )
        notices.append(Notice("short_panel", text))
    return notices


def check_regressors(adjusted: Adjusted) -> None:
    """Raise a NotFittedError if lags, weights or regressors leave too few rows for a graph."""
    settings, n = adjusted.summary.settings, adjusted.sums.n_effective
    if not n and settings.subjects is not None:
        raise NotFittedError(
            f"Too few rows: no subject in {settings.subjects!r} has {settings.look_back + 2} rows "
            "that count, which a graph within subjects needs."
        )
    if not n:
        cause = f"has {settings.lags} before it in its segment" if settings.lags else ""
        raise NotFittedError(f"Too few rows: none {cause or 'has a sample_weight above zero'}.")
    # The levels of batches have a column for each variable, but span only as many as the batches.
    first = adjusted.p * (adjusted.summary.copies + settings.has_steps)
    count = int(np.count_nonzero(adjusted.deviations[first:]))
    if count and n < count + _FEWEST_RESIDUAL_ROWS:
        raise NotFittedError(
            f"Too few rows: covariates, trend and period make {count:,} regressors, which needs "
            f"more rows than the {n:,.0f} that there are. Use fewer regressors, or more rows."
        )


def checked_sources(given: Any, columns: Columns) -> np.ndarray | None:
    """``sources`` as a mask over the variables, or None if every variable is a source."""
    if given is None:
        return None
    if isinstance(given, Iterator) or not several(given):
        raise ValueError(f"sources must list one column or more, or be None; got {given!r}.")
    marked, places = np.zeros(columns.width, bool), {n: j for j, n in enumerate(columns.labels)}
    for name in several(given):
        if isinstance(name, bool | np.bool_) or not isinstance(name, Hashable):
            raise ValueError(f"sources takes columns' names or positions, not {name!r}.")
        place = places[name] if name in places else columns.find(name, "sources")
        if place in columns.side:
            raise ValueError(f"sources: column {name!r} is adjusted for, so it has no edges.")
        marked[place] = True
    marked = marked[columns.positions]
    return None if marked.all() else marked


def checked_penalty_weights(given: Any, names: Names | None, p: int) -> np.ndarray | None:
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
