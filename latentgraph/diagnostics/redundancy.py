"""Find too little information: nearly empty columns, copies or sums of others, too few rows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from latentgraph._utils.linalg import cholesky
from latentgraph._utils.notices import listing
from latentgraph._utils.quoting import drop_flag
from latentgraph.diagnostics.finding import Finding, columns_named
from latentgraph.diagnostics.sample import Sample

#: A column is nearly empty unless it has this many values besides its commonest.
_FEWEST_VALUES = 5
#: Dependencies are looked for among the columns that have values in this share of the rows.
_LEAST_COVER = 0.8
#: In fewer rows than this, columns can be dependent by chance.
_SPARE_ROWS = 8
#: A column is a combination of others if they leave this share of its variance: a little more than
#: rounding to three figures does.
_EXACT = 1e-5
#: In a table wider than this, only copies and multiples are looked for.
_MOST_COLUMNS = 2000
#: A total that was rounded coarsely may differ from the sum of its parts by this share of its
#: variance, provided that the rounding accounts for the difference.
_ROUNDED = 0.02
#: A column is a part of a total if its regression coefficient has this t statistic.
_PART_T = 5
#: Added to the diagonal of a correlation matrix, so that a singular one has a Cholesky factor.
_RIDGE = 1e-9

#: A column that is best left out, and the columns of which it is a linear combination.
_Dependency = tuple[int, np.ndarray]


def _n_besides_commonest(sample: Sample) -> np.ndarray:
    """How many values differ from the median, the commonest value of a near-constant column."""
    return (np.abs(sample.about_median) > 0).sum(axis=1)


def nearly_empty(sample: Sample) -> list[Finding]:
    """Find the columns that are constant but for a few rows of the whole table."""
    is_sparse = (sample.n_levels > 1) & (sample.n_levels <= _FEWEST_VALUES)
    if len(sample) < 3 * _FEWEST_VALUES or not is_sparse.any():
        return []
    rows_per_sampled = max(sample.n_rows / len(sample), 1)
    is_sparse &= (_n_besides_commonest(sample) + 1) * rows_per_sampled <= _FEWEST_VALUES
    names = sample.named(is_sparse)
    cause = (
        f"{len(names):,} of the columns are nearly empty, with fewer than {_FEWEST_VALUES} values "
        f"besides the commonest, so their edges rest on a row or two: {listing(names)}."
    )
    advice = f"Leave them out ({drop_flag(names)}), or pool them."
    return [Finding("nearly_empty", cause, advice, names)] if names else []


def collinear(
    raw: Sample,
    sample: Sample,
    usable: np.ndarray,
    full_correlation: Callable[[], np.ndarray] | None,
) -> list[Finding]:
    """Find the columns that are copies, multiples or sums of others.

    Totals are looked for in the ``raw`` values, whose rounding is known. Exact dependencies are
    then looked for in the ``usable`` ones of the adjusted ``sample``. For a table that is too wide
    for its sample, ``full_correlation`` gives the correlations of all rows.
    """
    kept = np.flatnonzero((sample.n_levels > 1) & (sample.counts >= _LEAST_COVER * len(sample)))
    if len(kept) < 2 or usable.sum() < _SPARE_ROWS:
        return []
    dependencies = []
    # Each total is taken out before the next is looked for, since totals may share their parts.
    while total := _first_rounded_total(raw, kept):
        dependencies.append(total)
        kept = kept[kept != total[0]]
    values = sample.columns if len(kept) == len(sample.names) else sample.columns[kept]
    complete = usable & ~np.isnan(values).any(axis=0)
    if _is_long_enough(complete.sum(), len(kept)):
        standard = _standardised(values[:, complete])
        exact = _combinations(standard @ standard.T)
    elif (
        full_correlation is not None
        and sample.n_rows > 2 * len(kept) <= 2 * _MOST_COLUMNS
        and complete.all()
    ):
        exact = _combinations(full_correlation()[np.ix_(kept, kept)])
    else:
        exact = _multiples(_standardised(values[:, usable]))
    dependencies += [(kept[column], kept[sources]) for column, sources in exact]
    if not dependencies:
        return []
    redundant = np.array([column for column, _ in dependencies])
    names, (_, sources) = sample.named(redundant), dependencies[0]
    kind = "a copy or a multiple" if len(sources) == 1 else "a sum or a combination"
    more = f" The same goes for {listing(names[1:])}." if names[1:] else ""
    # Two columns that seldom vary can agree by chance, so they are named but not dropped.
    is_certain = _n_besides_commonest(sample.of_columns(redundant)) >= 4 * _FEWEST_VALUES
    cause = (
        f"Column {names[0]!r} is {kind} of {listing(sample.named(sources), limit=8)}, "
        f"which makes false edges and hides real ones.{more}"
    )
    advice = f"Leave out {columns_named(names)} ({drop_flag(names)})."
    return [Finding("collinear", cause, advice, names, drop=sample.named(redundant[is_certain]))]


def _is_long_enough(n: int, p: int) -> bool:
    """Whether n rows of p independent columns would be clearly of full rank."""
    return n >= 1.5 * p + _SPARE_ROWS


def _first_rounded_total(sample: Sample, kept: np.ndarray) -> _Dependency | None:
    """The first ``kept`` column that combines two or more others up to rounding, and those.

    Row j of the inverse Cholesky factor of the correlations holds the coefficients of column j's
    regression on the columns before it, divided by the residual's standard deviation.
    """
    values = sample.columns[kept]
    values = values[:, ~np.isnan(values).any(axis=0)]
    p, n = values.shape
    if not _is_long_enough(n, p):
        return None
    standard = _standardised(values)
    factor = cholesky(_with_ridge(standard @ standard.T))
    if factor is None or not (is_close := factor.diagonal() ** 2 < _ROUNDED).any():
        return None
    inverse = solve_triangular(factor, np.eye(p), lower=True)
    for j in np.flatnonzero(is_close):
        errors = np.sqrt((inverse[:j, :j] ** 2).sum(axis=0) / (n - j))
        members = np.append(np.flatnonzero(np.abs(inverse[j, :j]) > _PART_T * errors), j)
        if len(members) > 2:
            total = members[_lone_term(inverse[j, members] > 0)]
            parts = members[members != total]
            if _is_total(values[total], values[parts], sample.spread[kept[total]]):
                return int(kept[total]), kept[parts]
    return None


def _is_total(total: np.ndarray, parts: np.ndarray, spread: float) -> bool:
    """Whether a column is a combination of the parts, but for the rounding of them all.

    Rounding to a step q adds a variance of q² / 12 (Sheppard's correction). Unless the fit is all
    but exact, it must also be a plain sum, difference or mean. It is measured against the total's
    robust ``spread``, since one wild row makes any fit look close.
    """
    design = (parts - parts.mean(axis=1, keepdims=True)).T
    weights = np.linalg.lstsq(design, total - total.mean())[0]
    variance = np.var(total - design @ weights)
    steps = np.array([_rounding_step(part) for part in parts])
    rounding = (_rounding_step(total) ** 2 + weights**2 @ steps**2) / 12
    is_plain = any(np.allclose(np.abs(weights) * k, 1, atol=0.1) for k in (1, len(parts)))
    return bool(variance <= min(2 * rounding, (_ROUNDED if is_plain else _EXACT) * spread**2))


def _rounding_step(values: np.ndarray) -> float:
    """The last decimal place of the values, such as 0.01, and at least their single precision."""
    precision = np.finfo(np.float32).eps * np.abs(values).max()
    steps = (10.0**-d for d in range(7) if np.abs(values - values.round(d)).max() <= precision)
    return max(next(steps, 0.0), precision)


def _lone_term(is_positive: np.ndarray) -> int:
    """The term that stands alone on its side of a linear equation, as a total does; or the last."""
    alone = [side.argmax() for side in (is_positive, ~is_positive) if side.sum() == 1]
    return int(alone[0]) if len(alone) == 1 else -1


def _with_ridge(correlation: np.ndarray) -> np.ndarray:
    """A copy of a correlation matrix with ``_RIDGE`` added to its diagonal."""
    matrix = correlation.copy()
    np.fill_diagonal(matrix, 1 + _RIDGE)
    return matrix


def _standardised(values: np.ndarray) -> np.ndarray:
    """Centre each variable, which is a row here, and scale it to a length of one. NaN becomes 0."""
    seen = ~np.isnan(values)
    if not seen.all():
        means = np.nansum(values, axis=1) / np.maximum(seen.sum(axis=1), 1)
        values = np.where(seen, values, means[:, None])
    values = values - values[:, :1]  # so that a constant column becomes exactly zero
    values -= values.mean(axis=1, keepdims=True)
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    values /= np.where(lengths > 0, lengths, 1)[:, None]
    return values


def _combinations(correlation: np.ndarray) -> list[_Dependency]:
    """Find the exact linear dependencies among columns, from their correlation matrix.

    The squared diagonal of the Cholesky factor is the share of each column's variance that the
    columns before it leave unexplained.
    """
    matrix = _with_ridge(correlation)
    factor = cholesky(matrix)
    if factor is None or not (dependent := factor.diagonal() ** 2 < _EXACT).any():
        return []
    free, dependencies, redundant = np.flatnonzero(~dependent), [], set()
    weights = np.linalg.solve(matrix[np.ix_(free, free)], matrix[free][:, dependent])
    for column, own in zip(np.flatnonzero(dependent).tolist(), weights.T, strict=True):
        matters = np.abs(own) > 0.01  # of a standard deviation
        members = np.append(free[matters], column)
        total = int(members[_lone_term(np.append(own[matters], -1) > 0)])
        left_out = column if total in redundant else total
        redundant.add(left_out)
        dependencies.append((left_out, members[members != left_out]))
    return dependencies


def _multiples(standard: np.ndarray) -> list[_Dependency]:
    """Find the columns that are proportional to an earlier one, without comparing all pairs.

    Proportional columns have the same projection on a random direction, but for its sign. So
    sorting by that projection makes them neighbours.
    """
    direction = np.random.default_rng(0).standard_normal(standard.shape[1])
    order = np.argsort(np.abs(standard @ direction).round(9), kind="stable")
    products = np.einsum("ij,ij->i", standard[order[1:]], standard[order[:-1]])
    pairs = np.sort([order[:-1], order[1:]], axis=0).T[products**2 > 1 - _EXACT]
    return sorted({int(later): np.array([first]) for first, later in pairs}.items())


def too_few_rows(n: float, p: int) -> list[Finding]:
    """Find a sample so small that chance alone gives some pair a correlation of about 0.8."""
    if p < 2 or n >= max(15, 4 * np.log(p)):
        return []
    cause = (
        f"An effective sample size of {n:.0f} rows is too few for {p:,} columns: chance alone "
        "makes strong edges."
    )
    advice = "Get more rows, or keep only the edges that pass fdr=0.05 (--fdr)."
    return [Finding("too_few_rows", cause, advice)]
