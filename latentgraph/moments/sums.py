"""Centred sums over a run of weighted rows, and the rule by which two runs merge.

With gaps, each pair of columns has its own rows, and so its own weight, means and sums of squares.
Complete data is the case in which those broadcast: one weight, and one mean for each column.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg.blas import dsyrk

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import THREADED_SIZE, mirror_upper, threads_for
from latentgraph._utils.tables import LARGEST, out_of_range

#: Rows are centred a block at a time, so that BLAS finds them in the cache.
_BLOCK_ROWS = 1024
_CELLS_PER_THREAD = 400_000


@dataclass(frozen=True)
class Sums:
    """Entry (i, j) of each array is taken over the rows that have both column i and column j."""

    #: The weight of those rows: shape (1, 1) without gaps, else (p, p).
    weight: np.ndarray
    #: The mean of column i: (p, 1) or (p, p).
    mean: np.ndarray
    #: The squared deviations of column i: (p, 1) or (p, p).
    squares: np.ndarray
    #: The products of the two columns' deviations: (p, p).
    scatter: np.ndarray
    #: Over all rows, the weights and the squared weights: (2,).
    totals: np.ndarray
    #: For each column, over consecutive values: the squared differences, their weight, and the
    #: weight of those that are not zero: (3, p).
    steps: np.ndarray
    #: The first and the last row, for the step across a merge: (2, p).
    ends: np.ndarray

    @property
    def has_gaps(self) -> bool:
        return self.weight.size > 1

    @property
    def rows_per_weight(self) -> float:
        """Turns a weight into the number of equally weighted rows that it is worth."""
        return float(self.totals[0] / self.totals[1]) if self.totals[1] else 0.0

    def own(self, array: np.ndarray) -> np.ndarray:
        """Each column's value over all of its own rows."""
        return np.broadcast_to(array, self.scatter.shape).diagonal()

    def reordered(self, order: list[int]) -> "Sums":
        """The same sums with the columns in another order."""

        def pick(array: np.ndarray) -> np.ndarray:
            return array[np.ix_(*(order if size > 1 else [0] for size in array.shape))]

        pairs = {
            name: pick(getattr(self, name)) for name in ("weight", "mean", "squares", "scatter")
        }
        return replace(self, **pairs, steps=self.steps[:, order], ends=self.ends[:, order])


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``top / bottom``, and zero where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


def known_sums(mean: np.ndarray, covariance: np.ndarray, n: float) -> Sums:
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
    )


def summarise(rows: np.ndarray, weights: np.ndarray) -> Sums:
    """The sums of the rows. Raises OverflowError if a value is infinite or beyond ``LARGEST``."""
    p = rows.shape[1]
    if not len(rows):
        return known_sums(np.zeros(p), np.zeros((p, p)), 0)
    with threads_for(p) as threads:
        # BLAS threads gain little on narrow tables, but runs of rows can be summed side by side.
        runs = min(threads, rows.size // _CELLS_PER_THREAD)
        if runs < 2:
            return _summarise_run(rows, weights)
        with ThreadPoolExecutor(runs) as pool:
            pieces = np.array_split(rows, runs), np.array_split(weights, runs)
            return reduce(merge, pool.map(_summarise_run, *pieces))


def _summarise_run(rows: np.ndarray, weights: np.ndarray) -> Sums:
    with np.errstate(all="ignore"):
        sums = _complete(rows, weights)
    if sums is not None:
        return sums
    if out_of_range(rows):
        raise OverflowError
    sums = _pairwise(rows[:_BLOCK_ROWS], weights[:_BLOCK_ROWS])
    for start in range(_BLOCK_ROWS, len(rows), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        sums = merge(sums, _pairwise(rows[block], weights[block]))
    return sums


def merge(first: Sums, second: Sums, fade: float = 1.0) -> Sums:
    """The sums of ``first``'s rows, their weights times ``fade``, followed by ``second``'s."""
    old = fade * first.weight
    weight = old + second.weight
    share = ratio(second.weight, weight)
    delta = second.mean - first.mean
    between = old * share
    squares = fade * first.squares + second.squares + between * delta**2
    scatter = np.empty_like(first.scatter)
    _merge_scatter(first.scatter, fade, second.scatter, np.sqrt(between) * delta, scatter)

    steps = fade * first.steps + second.steps
    step = second.ends[0] - first.ends[1]
    if second.totals[0]:
        # The step takes the weight of second's first row, whose weights are a geometric series.
        decay = 1 - (1 - fade) / second.totals[0]
        first_row = fade / decay if decay > 0 else 0.0
        steps += first_row * np.array([np.nan_to_num(step) ** 2, ~np.isnan(step), np.abs(step) > 0])
    return Sums(
        weight=weight,
        # Starting from the heavier side keeps its mean exact when the other side is empty.
        mean=np.where(share > 0.5, second.mean - (1 - share) * delta, first.mean + share * delta),
        squares=squares,
        scatter=scatter,
        totals=first.totals * [fade, fade**2] + second.totals,
        steps=steps,
        ends=np.array([first.ends[0], second.ends[1]]),
    )


@kernel
def _merge_scatter(
    first: np.ndarray, fade: float, second: np.ndarray, delta: np.ndarray, out: np.ndarray
) -> None:
    p, pairwise = len(out), delta.shape[1] > 1
    flat = delta.ravel()
    for i in range(p):
        for j in range(i, p):
            between = delta[i, j] * delta[j, i] if pairwise else flat[i] * flat[j]
            out[i, j] = fade * first[i, j] + second[i, j] + between
    mirror_upper(out)


@kernel
def _center_rows(
    rows: np.ndarray,
    start: int,
    origin: np.ndarray,
    weights: np.ndarray,
    block: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Fill ``block`` with weighted deviations, and tally their sums, steps and changes."""
    for r in range(len(block)):
        at, before = start + r, max(start + r - 1, 0)
        weight = weights[at]
        root = np.sqrt(weight)
        for j in range(rows.shape[1]):
            value = rows[at, j]
            block[r, j] = root * (value - origin[j])
            tallies[0, j] += weight * (value - origin[j])
            tallies[1, j] += weight * (value - rows[before, j]) ** 2
            tallies[2, j] += weight if value != rows[before, j] else 0.0


@kernel
def _center_columns(
    columns: np.ndarray,
    start: int,
    origin: np.ndarray,
    weights: np.ndarray,
    block: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """``_center_rows`` for a table stored by column, as data frames are."""
    count = block.shape[1]
    weight = weights[start : start + count]
    root = np.sqrt(weight)
    for j in range(len(columns)):
        values, center = columns[j, start : start + count], origin[j]
        first = values[0] - columns[j, max(start - 1, 0)]
        total, steps, changes = 0.0, weight[0] * first**2, weight[0] if first != 0 else 0.0
        for r in range(count):
            block[j, r] = root[r] * (values[r] - center)
            total += weight[r] * (values[r] - center)
        for r in range(count - 1):
            steps += weight[r + 1] * (values[r + 1] - values[r]) ** 2
            changes += weight[r + 1] if values[r + 1] != values[r] else 0.0
        tallies[0, j] += total
        tallies[1, j] += steps
        tallies[2, j] += changes


def _complete(rows: np.ndarray, weights: np.ndarray) -> Sums | None:
    """The sums of rows without gaps, or None on meeting a gap or a value out of range."""
    n, p = rows.shape
    # Near the mean, so that nothing cancels, and exactly the value of a constant column.
    origin = rows[-1] + (rows[-64:] - rows[-1]).mean(axis=0)
    by_column = rows.strides[0] < rows.strides[1]
    space, tallies = np.empty(min(n, _BLOCK_ROWS) * p), np.zeros((3, p))
    scatter = np.zeros((p, p))
    for start in range(0, n, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, n - start)
        block = space[: count * p].reshape((p, count) if by_column else (count, p))
        if by_column:
            _center_columns(rows.T, start, origin, weights, block, tallies)
        else:
            _center_rows(rows, start, origin, weights, block, tallies)
        if not tallies[1].max() + np.abs(origin).max() ** 2 < LARGEST**2:
            return None
        if p < THREADED_SIZE:  # NumPy lets other threads run meanwhile; SciPy adds in place
            scatter += block @ block.T if by_column else block.T @ block
        else:
            dsyrk(1.0, block.T, 1.0, scatter.T, trans=by_column, lower=True, overwrite_c=True)
    total = weights.sum()
    offset = tallies[0] / total if total else tallies[0]
    dsyrk(-total, offset[:, None], beta=1.0, c=scatter.T, lower=True, overwrite_c=True)
    mirror_upper(scatter)
    return Sums(
        weight=np.full((1, 1), total),
        mean=(origin + offset)[:, None],
        squares=np.maximum(scatter.diagonal(), 0)[:, None],
        scatter=scatter,
        totals=np.array([total, np.square(weights).sum()]),
        steps=np.array([tallies[1], np.full(p, total - weights[0]), tallies[2]]),
        ends=rows[[0, -1]],
    )


def _pairwise(rows: np.ndarray, weights: np.ndarray) -> Sums:
    seen = ~np.isnan(rows)
    last_seen = len(rows) - 1 - seen[::-1].argmax(axis=0)
    anchor = np.nan_to_num(rows[last_seen, np.arange(rows.shape[1])])
    origin = anchor + ratio(weights @ np.where(seen, rows - anchor, 0), weights @ seen)
    root = np.sqrt(weights)[:, None]
    deviations = np.where(seen, rows - origin, 0)
    present, weighted = root * seen, root * deviations
    weight, sums = present.T @ present, weighted.T @ present
    offset = ratio(sums, weight)
    scatter = weighted.T @ weighted - offset * sums.T
    mirror_upper(scatter)
    step, stepped = np.diff(deviations, axis=0), seen[1:] & seen[:-1]
    return Sums(
        weight=weight,
        mean=origin[:, None] + offset,
        squares=np.maximum((weighted * deviations).T @ present - offset * sums, 0),
        scatter=scatter,
        totals=np.array([weights.sum(), np.square(weights).sum()]),
        steps=weights[1:] @ (stepped * np.array([step**2, stepped, step != 0])),
        ends=rows[[0, -1]],
    )
