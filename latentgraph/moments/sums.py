"""Weighted means and centred sums of squares and products, and how two sets of them merge.

With missing values, each pair of columns has its own rows (pairwise deletion), and so its own
weight, means and sums of squares. Complete data is the case in which those arrays broadcast: there
is one weight, and one mean for each column.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg.blas import dsyrk

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import THREADED_SIZE, mirror_upper, overruns_threads
from latentgraph._utils.memory import require_memory
from latentgraph._utils.schema import Record, Schema
from latentgraph._utils.tables import LARGEST, out_of_range
from latentgraph._utils.threads import map_even_slices, map_slices

#: Rows are centred this many at a time, so that BLAS finds them in the cache.
_BLOCK_ROWS = 1024
#: A further thread pays for itself from this much work, in units of centring one value.
_WORK_PER_THREAD = 800_000
#: Centring one value takes as long as BLAS needs for this many products.
_PRODUCTS_PER_VALUE = 100
#: The provisional mean of complete rows comes from this many of them.
_ORIGIN_ROWS = 64
#: The peak number of p x p arrays on the way from incomplete rows to their correlations.
_PAIRWISE_ARRAYS = 13


@dataclass(frozen=True)
class Sums:
    """The sufficient statistics of a sequence of weighted rows.

    Entry (i, j) of the first four arrays is taken over the rows that have both columns i and j.
    """

    #: The total weight of those rows: shape (1, 1) if no value is missing, or else (p, p).
    weight: np.ndarray
    #: The mean of column i: (p, 1) or (p, p).
    mean: np.ndarray
    #: The sum of squared deviations of column i: (p, 1) or (p, p).
    squares: np.ndarray
    #: The sum of products of the two columns' deviations: (p, p).
    scatter: np.ndarray
    #: The sum of all rows' weights, and the sum of their squares: (2,).
    totals: np.ndarray
    #: For the differences between consecutive values of each column: their weighted sum of
    #: squares, their total weight, and the weight of those that are not zero: (3, p).
    steps: np.ndarray
    #: The first and the last row, which give the difference across a merge: (2, p).
    ends: np.ndarray
    #: The weights of those two rows: (2,).
    end_weights: np.ndarray
    #: Each column's minimum and maximum: (2, p).
    extremes: np.ndarray
    #: Whether old rows lose weight, as they do with a half-life.
    fades: bool = False

    @property
    def has_missing(self) -> bool:
        """Whether any value was missing, so that each pair has its own weight and means."""
        return self.weight.size > 1

    @property
    def rows_per_weight(self) -> float:
        """The factor that turns a total weight into an effective number of rows."""
        return float(self.totals[0] / self.totals[1]) if self.totals[1] else 0.0

    @property
    def n_effective(self) -> float:
        """The effective sample size of Kish (1965): ``sum(w) ** 2 / sum(w ** 2)``."""
        return float(self.totals[0] * self.rows_per_weight)

    def own(self, array: np.ndarray) -> np.ndarray:
        """The diagonal of a pairwise array: each column's value over all rows that have it."""
        p = len(self.scatter)
        if array.shape == (p, p):
            return array.diagonal()
        return array.ravel() if array.size == p else np.full(p, array.item())

    def reordered(self, order: list[int]) -> "Sums":
        """The same sums with the columns in another order."""

        def pairs(array: np.ndarray) -> np.ndarray:
            return array[np.ix_(*(order if size > 1 else [0] for size in array.shape))]

        return replace(
            self,
            weight=pairs(self.weight),
            mean=pairs(self.mean),
            squares=pairs(self.squares),
            scatter=pairs(self.scatter),
            steps=self.steps[:, order],
            ends=self.ends[:, order],
            extremes=self.extremes[:, order],
        )

    def widened(self, width: int) -> "Sums":
        """The same sums with further columns, up to ``width``, that were zero in every row."""
        old = len(self.scatter)
        if width == old:
            return self

        def padded(pairs: np.ndarray) -> np.ndarray:
            if not self.has_missing:
                return np.pad(pairs, ((0, width - old), (0, 0)))
            result = np.pad(pairs, (0, width - old))
            result[:old, old:] = pairs.diagonal()[:, None]  # a new column is never missing
            return result

        weight, more = self.weight, ((0, 0), (0, width - old))
        if self.has_missing:
            weight = padded(weight)
            weight[old:] = np.append(self.weight.diagonal(), [self.totals[0]] * (width - old))
        steps = np.pad(self.steps, more)
        steps[1, old:] = self.steps[1].max()
        return replace(
            self,
            weight=weight,
            mean=padded(self.mean),
            squares=padded(self.squares),
            scatter=np.pad(self.scatter, (0, width - old)),
            steps=steps,
            ends=np.pad(self.ends, more),
            extremes=np.pad(self.extremes, more),
        )


SUMS = Schema(
    Sums,
    *("weight", "mean", "squares", "scatter", "totals"),
    *("steps", "ends", "end_weights", "extremes", "fades"),
)


def sums_from_format_1(record: Record, *, fades: bool = False) -> Record:
    """Upgrade sums of checkpoint format 1, which had no extremes and no sample weights."""
    unknown = np.full_like(record["ends"], np.nan)
    return record | {"end_weights": np.ones(2), "extremes": unknown, "fades": fades}


def ratio(top: np.ndarray | float, bottom: np.ndarray | float) -> np.ndarray:
    """``top / bottom``, or zero where ``bottom`` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def sums_from_covariance(mean: np.ndarray, covariance: np.ndarray, n: float) -> Sums:
    """The sums of ``n`` rows of which only the mean and the covariance are known."""
    scatter = n * covariance
    return Sums(
        weight=np.full((1, 1), float(n)),
        mean=mean[:, None].copy(),
        squares=scatter.diagonal()[:, None].copy(),
        scatter=scatter,
        totals=np.full(2, float(n)),
        steps=np.zeros((3, len(mean))),
        ends=np.full((2, len(mean)), np.nan),
        end_weights=np.zeros(2),
        extremes=np.full((2, len(mean)), np.nan),
    )


def summarise(rows: np.ndarray, weights: np.ndarray) -> Sums:
    """The sums of weighted rows, in which NaN is a missing value.

    Raises OverflowError if a value is infinite or beyond ``LARGEST``.
    """
    p = rows.shape[1]
    if not weights.all():
        if out_of_range(rows):
            raise OverflowError
        rows, weights = rows[weights > 0], weights[weights > 0]
    if not len(rows):
        return sums_from_covariance(np.zeros(p), np.zeros((p, p)), 0)
    threads = (rows.size + rows.size * p // _PRODUCTS_PER_VALUE) // _WORK_PER_THREAD
    parts = map_even_slices(
        lambda at: _sums_in_one_thread(rows[at], weights[at]), len(rows), p, threads
    )
    return reduce(merge, parts)


def merge(first: Sums, second: Sums, fade: float = 1.0) -> Sums:
    """The sums of ``first``'s rows, with their weights times ``fade``, followed by ``second``'s.

    This is the pairwise update of Chan, Golub and LeVeque. For total weights a and b and a
    difference d between the means, the merged scatter is ``S_a + S_b + d d' a b / (a + b)``.
    """
    old = fade * first.weight
    weight = old + second.weight
    share = ratio(second.weight, weight)
    delta = second.mean - first.mean
    between = old * share
    scatter = np.empty_like(first.scatter)
    _merge_scatter(first.scatter, fade, second.scatter, np.sqrt(between) * delta, scatter)

    step = second.ends[0] - first.ends[1]
    across = _difference_weights(np.array([fade * first.end_weights[1], second.end_weights[0]]))[1]
    steps = fade * first.steps + second.steps
    steps += across * np.array([np.nan_to_num(step) ** 2, ~np.isnan(step), np.abs(step) > 0])
    # A side without rows has no first or last row, so the other side supplies both.
    head, head_fade = (first, fade) if first.totals[0] else (second, 1)
    tail, tail_fade = (second, 1) if second.totals[0] else (first, fade)
    lows, highs = zip(first.extremes, second.extremes, strict=True)
    return Sums(
        weight=weight,
        # Starting from the heavier side keeps its mean exact when the other side is empty.
        mean=np.where(share > 0.5, second.mean - (1 - share) * delta, first.mean + share * delta),
        squares=fade * first.squares + second.squares + between * delta**2,
        scatter=scatter,
        totals=first.totals * [fade, fade**2] + second.totals,
        steps=steps,
        ends=np.array([head.ends[0], tail.ends[1]]),
        end_weights=np.array([head.end_weights[0] * head_fade, tail.end_weights[1] * tail_fade]),
        extremes=np.array([np.fmin(*lows), np.fmax(*highs)]),
        fades=first.fades or second.fades or fade < 1,
    )


@kernel
def _merge_scatter(
    first: np.ndarray, fade: float, second: np.ndarray, delta: np.ndarray, out: np.ndarray
) -> None:
    """``out = fade * first + second + delta * delta.T``, without NumPy's p x p temporaries."""
    p, pairwise = len(out), delta.shape[1] > 1
    flat = delta.ravel()
    for i in range(p):
        for j in range(i, p):
            between = delta[i, j] * delta[j, i] if pairwise else flat[i] * flat[j]
            out[i, j] = fade * first[i, j] + second[i, j] + between
    mirror_upper(out)


def _difference_weights(weights: np.ndarray) -> np.ndarray:
    """The weight of each row's difference from the row before it, which is 0 for the first row.

    It is the harmonic mean of the two rows' weights, so a row of zero weight affects no difference.
    """
    earlier, later = weights[:-1], weights[1:]
    return np.append(0.0, 2 * earlier * ratio(later, earlier + later))


def _sums_in_one_thread(rows: np.ndarray, weights: np.ndarray) -> Sums:
    """Try the fast route for complete rows, and fall back on pairwise deletion."""
    with np.errstate(all="ignore"):
        if (sums := _complete_sums(rows, weights)) is not None:
            return sums
    if out_of_range(rows):
        raise OverflowError
    require_memory(_PAIRWISE_ARRAYS, rows.shape[1], "pairwise deletion of its missing values")
    blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(rows), _BLOCK_ROWS))
    return reduce(merge, (_pairwise_sums(rows[block], weights[block]) for block in blocks))


def _complete_sums(rows: np.ndarray, weights: np.ndarray) -> Sums | None:
    """The sums of complete rows in one pass, or None if a value is missing or out of range."""
    n, p = rows.shape
    # Deviations are taken from a provisional mean, so that nothing cancels. It is computed as an
    # offset from the heaviest row, which makes it exact for a constant column.
    end = n - int(weights[::-1].argmax())
    near, origin = slice(max(end - _ORIGIN_ROWS, 0), end), rows[end - 1]
    # A matrix product would wake NumPy's BLAS threads, which then take a core from SciPy's below.
    origin = origin + np.einsum("r,rj", weights[near], rows[near] - origin) / weights[near].sum()
    step_weights, by_column = _difference_weights(weights), rows.strides[0] < rows.strides[1]
    space, scatter = np.empty(min(n, _BLOCK_ROWS) * p), np.zeros((p, p))
    column_sums, extremes = np.zeros((3, p)), rows[[0, 0]].copy(order="C")
    for start in range(0, n, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, n - start)
        block = space[: count * p].reshape((p, count) if by_column else (count, p))
        if by_column:
            _center_columns(rows.T, start, origin, weights, step_weights, block, column_sums)
            # Along a column, NumPy vectorises the minimum and maximum, and a kernel does not.
            np.minimum(extremes[0], rows[start : start + count].min(axis=0), out=extremes[0])
            np.maximum(extremes[1], rows[start : start + count].max(axis=0), out=extremes[1])
        else:
            _center_rows(rows, start, origin, weights, step_weights, block, column_sums, extremes)
        if not (np.isfinite(column_sums[0]).all() and np.abs(extremes).max() <= LARGEST):
            return None
        _add_products(block.T if by_column else block, scatter)
    total = weights.sum()
    offset = column_sums[0] / total
    dsyrk(-total, offset[:, None], beta=1.0, c=scatter.T, lower=True, overwrite_c=True)
    mirror_upper(scatter)
    return Sums(
        weight=np.full((1, 1), total),
        mean=(origin + offset)[:, None],
        squares=np.maximum(scatter.diagonal(), 0)[:, None],
        scatter=scatter,
        totals=np.array([total, np.square(weights).sum()]),
        steps=np.array([column_sums[1], np.full(p, step_weights.sum()), column_sums[2]]),
        ends=rows[[0, -1]],
        end_weights=weights[[0, -1]],
        extremes=extremes,
    )


@kernel
def _center_rows(
    rows: np.ndarray,
    start: int,
    origin: np.ndarray,
    weights: np.ndarray,
    step_weights: np.ndarray,
    block: np.ndarray,
    column_sums: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Fill ``block`` with ``sqrt(weight) * (row - origin)`` for the rows from ``start`` on.

    The same pass updates ``extremes``, and adds to the three ``column_sums``: the weighted
    deviations, the weighted squared differences, and the weight of the non-zero differences.
    """
    totals, steps, changes = column_sums[0], column_sums[1], column_sums[2]
    lows, highs = extremes[0], extremes[1]
    for r in range(len(block)):
        at, before = start + r, max(start + r - 1, 0)
        weight, step = weights[at], step_weights[at]
        root = np.sqrt(weight)
        for j in range(rows.shape[1]):
            value = rows[at, j]
            block[r, j] = root * (value - origin[j])
            totals[j] += weight * (value - origin[j])
            steps[j] += step * (value - rows[before, j]) ** 2
            changes[j] += step if value != rows[before, j] else 0.0
            # Without the zero these compile to conditional stores, which double the time.
            lows[j] = 0.0 + (value if value < lows[j] else lows[j])
            highs[j] = 0.0 + (value if value > highs[j] else highs[j])


@kernel
def _center_columns(
    columns: np.ndarray,
    start: int,
    origin: np.ndarray,
    weights: np.ndarray,
    step_weights: np.ndarray,
    block: np.ndarray,
    column_sums: np.ndarray,
) -> None:
    """``_center_rows``, less the extremes, for a table stored by column as data frames are."""
    count = block.shape[1]
    weight, step = weights[start : start + count], step_weights[start : start + count]
    root = np.empty(count)
    for r in range(count):  # an array expression is slow to compile
        root[r] = np.sqrt(weight[r])
    for j in range(len(columns)):
        values, center = columns[j, start : start + count], origin[j]
        first = values[0] - columns[j, max(start - 1, 0)]
        total, steps, changes = 0.0, step[0] * first**2, step[0] if first != 0 else 0.0
        for r in range(count):
            block[j, r] = root[r] * (values[r] - center)
            total += weight[r] * (values[r] - center)
        for r in range(count - 1):
            steps += step[r + 1] * (values[r + 1] - values[r]) ** 2
            changes += step[r + 1] if values[r + 1] != values[r] else 0.0
        column_sums[0, j] += total
        column_sums[1, j] += steps
        column_sums[2, j] += changes


def _add_products(block: np.ndarray, scatter: np.ndarray) -> None:
    """Add ``block.T @ block`` to ``scatter``. Only its upper triangle is valid afterwards."""

    def add_panel(part: slice) -> None:
        scatter[part, part.start :] += block[:, part].T @ block[:, part.start :]

    p = len(scatter)
    if p < THREADED_SIZE:  # NumPy lets other threads run meanwhile, while SciPy adds in place
        scatter += block.T @ block
    elif overruns_threads(p):
        map_slices(add_panel, p)
    else:
        by_column = block.flags.f_contiguous
        stored = block if by_column else block.T
        dsyrk(1.0, stored, 1.0, scatter.T, trans=by_column, lower=True, overwrite_c=True)


def _pairwise_sums(rows: np.ndarray, weights: np.ndarray) -> Sums:
    """The sums of rows with missing values, each pair of columns over the rows that have both."""
    seen = ~np.isnan(rows)
    # As an offset from a column's heaviest value, its mean is exact if the column is constant.
    heaviest = len(rows) - 1 - (seen * weights[:, None])[::-1].argmax(axis=0)
    anchor = np.nan_to_num(rows[heaviest, np.arange(rows.shape[1])])
    origin = anchor + ratio(weights @ np.where(seen, rows - anchor, 0), weights @ seen)
    root = np.sqrt(weights)[:, None]
    deviations = np.where(seen, rows - origin, 0)
    present, weighted = root * seen, root * deviations
    weight, sums = present.T @ present, weighted.T @ present
    offset = ratio(sums, weight)
    scatter = weighted.T @ weighted - offset * sums.T
    mirror_upper(scatter)
    step, known = np.diff(deviations, axis=0), seen[1:] & seen[:-1]
    return Sums(
        weight=weight,
        mean=origin[:, None] + offset,
        squares=np.maximum((weighted * deviations).T @ present - offset * sums, 0),
        scatter=scatter,
        totals=np.array([weights.sum(), np.square(weights).sum()]),
        steps=_difference_weights(weights)[1:] @ (known * np.array([step**2, known, step != 0])),
        ends=rows[[0, -1]],
        end_weights=weights[[0, -1]],
        extremes=np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)]),
    )
