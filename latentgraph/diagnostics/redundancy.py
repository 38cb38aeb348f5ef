"""Columns that hold too little of their own: nearly empty ones, and copies or sums of others."""

from collections.abc import Callable

import numpy as np

from latentgraph._utils.linalg import cholesky
from latentgraph._utils.notices import listing
from latentgraph.diagnostics.finding import Finding, Rows, columns_named

#: A column needs this many values besides its commonest.
_FEWEST_VALUES = 5
#: A column is a combination of others if they leave this share of its variance: a little more than
#: rounding to three figures does.
_EXACT = 1e-5
#: Past this width, only copies and multiples are looked for.
_MOST_COLUMNS = 2000


def _other_values(rows: Rows) -> np.ndarray:
    return (np.abs(rows.columns - rows.quantiles(0.5).T) > 0).sum(axis=1)


def nearly_empty(rows: Rows) -> list[Finding]:
    sparse = (rows.levels > 1) & (rows.levels <= _FEWEST_VALUES)
    if len(rows) < 3 * _FEWEST_VALUES or not sparse.any():
        return []
    sparse &= (_other_values(rows) + 1) * max(rows.n_rows / len(rows), 1) <= _FEWEST_VALUES
    if not sparse.any():
        return []
    return [
        Finding(
            "nearly_empty",
            f"{sparse.sum():,} of the columns are nearly empty, with fewer than {_FEWEST_VALUES} "
            f"values besides the commonest, so their edges rest on a row or two: "
            f"{listing(rows.named(sparse))}.",
            "Leave them out (--drop), or pool them.",
            rows.named(sparse),
        )
    ]


def collinear(
    rows: Rows, usable: np.ndarray, whole: Callable[[], np.ndarray] | None
) -> list[Finding]:
    """``whole`` gives the correlations of all rows, for a table too wide for its sample."""
    kept = np.flatnonzero((rows.levels > 1) & (rows.counts >= 0.8 * len(rows)))
    values = rows.columns if len(kept) == len(rows.names) else rows.columns[kept]
    complete = usable & ~np.isnan(values).any(axis=0)
    if len(kept) < 2 or usable.sum() < 8:
        return []
    if complete.sum() >= 1.5 * len(kept) + 8:
        standard = _standardised(values[:, complete])
        groups = _combinations(standard @ standard.T)
    elif whole is not None and rows.n_rows > 2 * len(kept) <= 2 * _MOST_COLUMNS and complete.all():
        groups = _combinations(whole()[np.ix_(kept, kept)])
    else:
        groups = _multiples(_standardised(values[:, usable]))
    if not groups:
        return []
    blamed = kept[[column for column, _ in groups]]
    names, (_, sources) = rows.named(blamed), groups[0]
    kind = "a copy or a multiple" if len(sources) == 1 else "a sum or a combination"
    more = f" The same goes for {listing(names[1:])}." if names[1:] else ""
    # Two rare columns can agree by chance, or only within the sample.
    sure = _other_values(rows.of_columns(blamed)) >= 4 * _FEWEST_VALUES
    return [
        Finding(
            "collinear",
            f"Column {names[0]!r} is {kind} of {listing(rows.named(kept[sources]), limit=8)}, "
            "which "
            f"makes false edges and hides real ones.{more}",
            f"Leave out {columns_named(names)} (--drop).",
            names,
            drop=rows.named(blamed[sure]),
        )
    ]


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each to a mean of zero and a length of one."""
    seen = ~np.isnan(values)
    if not seen.all():
        means = np.nansum(values, axis=1) / np.maximum(seen.sum(axis=1), 1)
        values = np.where(seen, values, means[:, None])
    values = values - values[:, :1]
    values -= values.mean(axis=1, keepdims=True)
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    values /= np.where(lengths > 0, lengths, 1)[:, None]
    return values


def _combinations(correlation: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each column that is best left out, with those of which it is a combination."""
    matrix = correlation.copy()
    np.fill_diagonal(matrix, 1 + 1e-9)
    if (factor := cholesky(matrix)) is None or not (
        dependent := factor.diagonal() ** 2 < _EXACT
    ).any():
        return []
    free, groups, blamed = np.flatnonzero(~dependent), [], set()
    weights = np.linalg.solve(matrix[np.ix_(free, free)], matrix[free][:, dependent])
    for column, own in zip(np.flatnonzero(dependent).tolist(), weights.T, strict=True):
        members, signs = (
            np.append(free[np.abs(own) > 0.01], column),
            np.append(own[np.abs(own) > 0.01], -1) > 0,
        )
        # A total stands alone on its side of the equation, wherever it is in the table.
        alone = [m for side in (signs, ~signs) if side.sum() == 1 for m in members[side].tolist()]
        culprit = alone[0] if len(alone) == 1 and alone[0] not in blamed else column
        blamed.add(culprit)
        groups.append((culprit, members[members != culprit]))
    return groups


def _multiples(standard: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Proportional columns project alike but for the sign, so sorting brings them together."""
    direction = np.random.default_rng(0).standard_normal(standard.shape[1])
    order = np.argsort(np.abs(standard @ direction).round(9), kind="stable")
    products = np.einsum("ij,ij->i", standard[order[1:]], standard[order[:-1]])
    pairs = np.sort([order[:-1], order[1:]], axis=0).T[products**2 > 1 - _EXACT]
    return sorted(
        {int(later): np.array([first]) for first, later in pairs}.items(), key=lambda g: g[0]
    )


def too_few_rows(n: float, p: int) -> list[Finding]:
    """Below this, chance alone gives some pair a correlation of about 0.8."""
    if p < 2 or n >= max(15, 4 * np.log(p)):
        return []
    return [
        Finding(
            "too_few_rows",
            f"An effective sample size of {n:.0f} rows is too few for {p:,} columns: chance alone "
            "makes strong edges.",
            "Get more rows, or keep only the edges that pass fdr=0.05 (--fdr).",
        )
    ]
