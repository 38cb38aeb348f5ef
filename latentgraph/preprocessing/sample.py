"""A bounded random sample of the rows, for diagnostics and alarm thresholds. It is never saved.

This is weighted reservoir sampling (Efraimidis and Spirakis, 2006) of short runs of consecutive
rows, which show how each row follows from the last. A run's key is a hash of its number, and the
runs with the smallest keys are kept. So the sample does not depend on how the rows were chunked,
two samples can be merged, and forgetting can favour recent rows.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from latentgraph.moments.sums import Sums
from latentgraph.preprocessing.chunk import Chunk, joined

#: The length of a run, which is that of the longest window of the control charts.
_RUN_ROWS = 16
#: The sample holds this many values, but its number of rows stays within the two bounds.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**18, 256, 4096
#: A row counts as forgotten after this many half-lives, when its weight is under half a per cent.
REMEMBERED_HALF_LIVES = 8
#: A value is extreme if its squared z-score is beyond chance, and is also at least this share of
#: its column's sum of squares.
_CHANCE_SQUARED_Z, _SHARE_OF_SQUARES = 30, 0.01
#: Discarding rows takes a copy, so it waits for this many times the capacity, or this many pieces.
_MOST_OVERFILL, _MOST_PIECES = 3, 64

#: Maps a column and a side (0 for the lowest, 1 for the highest) to a value and its row number.
Records = dict[tuple[int, int], tuple[float, int]]


@dataclass(frozen=True)
class RowSample:
    """The sampled rows, and the extreme values that a sample would miss."""

    #: The number of variables. The rows' further columns are regressors.
    p: int
    halflife: float | None
    #: Gives different keys to parts of a stream that all number their rows from zero.
    salt: int = 0
    #: Chunks of rows in their order, with each row's key. Some rows may await discarding.
    pieces: tuple[tuple[Chunk, np.ndarray], ...] = ()
    #: Rows with a key above this are not in the sample.
    largest_key: float = np.inf
    #: How many rows the sample was drawn from.
    n_rows: int = 0
    records: Records = field(default_factory=dict)

    @cached_property
    def chunk(self) -> Chunk | None:
        """The sampled rows that are not yet forgotten, in their order. None if there are none."""
        if not self.pieces:
            return None
        rows = self._compacted().pieces[0][0]
        return rows.latest(REMEMBERED_HALF_LIVES * self.halflife) if self.halflife else rows

    def with_rows(self, chunk: Chunk, start: int) -> "RowSample":
        """The sample after these rows, the first of which has the number ``start``."""
        values, numbers = (chunk := _numbered_with_weight(chunk, start)).values, chunk.numbers
        assert numbers is not None
        if not len(values):
            return self
        runs = np.arange(numbers[0] // _RUN_ROWS, numbers[-1] // _RUN_ROWS + 1)
        sizes = np.diff(np.searchsorted(numbers, runs * _RUN_ROWS), append=len(numbers))
        keys = self._keys(runs)
        wanted = keys <= min(self.largest_key, _key_that_fills(keys, sizes, _capacity(values)))
        rows = chunk._replace(weights=None, segments=None, subjects=None)
        piece = rows.rows(np.flatnonzero(wanted.repeat(sizes))), keys[wanted].repeat(sizes[wanted])
        pieces = (piece,) if len(piece[1]) else ()
        return self.followed_by(RowSample(self.p, self.halflife, pieces=pieces, n_rows=len(values)))

    def with_records(
        self, chunk: Chunk, start: int, sums: Sums, before: Sums | None
    ) -> "RowSample":
        """The sample with the extreme values of these rows, and without forgotten ones.

        ``sums`` include the rows, and ``before`` are the sums without them. Only columns whose
        minimum or maximum in the sums is extreme need to be searched.
        """
        mean, weight, squares = (
            sums.own(a)[: self.p] for a in (sums.mean, sums.weight, sums.squares)
        )
        bound = max(_CHANCE_SQUARED_Z, _SHARE_OF_SQUARES * sums.n_effective) * squares
        extremes = sums.extremes[:, : self.p]
        is_extreme = (extremes - mean) ** 2 * weight > bound
        if before is not None and not self.halflife:  # or a forgotten extreme would hide new ones
            is_extreme &= extremes != before.extremes[:, : self.p]
        if not len(columns := np.flatnonzero(is_extreme.any(axis=0))) and not self.records:
            return self
        end = start + len(chunk.values) if chunk.numbers is None else int(chunk.numbers[-1]) + 1
        chunk = _numbered_with_weight(chunk, start)
        assert chunk.numbers is not None

        def remembered(records: Records) -> Records:
            return {
                (j, side): (value, row)
                for (j, side), (value, row) in records.items()
                if not self.halflife
                or (value - mean[j]) ** 2 * weight[j] * np.exp(self._rate * (row - end)) > bound[j]
            }

        # A deviation adds its square times the row's weight to the variance.
        root_weights = np.exp(self._rate * (chunk.numbers - end) / 2)
        found: Records = {}
        for j in columns.tolist():
            deviations = (chunk.values[:, j] - mean[j]) * root_weights
            if not np.isnan(deviations).all():
                for side, at in enumerate((np.nanargmin(deviations), np.nanargmax(deviations))):
                    found[j, side] = float(chunk.values[at, j]), int(chunk.numbers[at])
        return replace(self, records=self._merged(remembered(self.records), remembered(found)))

    def followed_by(self, other: "RowSample | None") -> "RowSample":
        """The sample of this one's rows and then the other's."""
        if other is None:
            return self
        pieces, records = self.pieces + other.pieces, self._merged(self.records, other.records)
        result = replace(self, pieces=pieces, n_rows=self.n_rows + other.n_rows, records=records)
        if not other.pieces:
            return result
        keys, capacity = np.concatenate([k for _, k in pieces]), _capacity(pieces[-1][0].values)
        if len(keys) > capacity:
            result = replace(result, largest_key=np.partition(keys, capacity - 1)[capacity - 1])
        is_overfull = len(keys) > _MOST_OVERFILL * capacity or len(pieces) > _MOST_PIECES
        return result._compacted() if is_overfull else result

    def shifted(self, count: int) -> "RowSample":
        """The same sample, renumbered for ``count`` more rows before it in the stream."""
        drop = count * self._rate
        pieces = tuple(
            (chunk._replace(numbers=chunk.numbers + count), keys - drop)
            for chunk, keys in self.pieces
            if chunk.numbers is not None
        )
        records = {key: (value, row + count) for key, (value, row) in self.records.items()}
        return replace(self, pieces=pieces, records=records, largest_key=self.largest_key - drop)

    def with_halflife(self, halflife: float | None) -> "RowSample":
        """The same rows, with the keys that they would have had under another half-life."""
        new = replace(self, halflife=halflife, largest_key=np.inf)
        if not self.pieces:
            return new
        rows, _ = self._compacted().pieces[0]
        assert rows.numbers is not None
        return replace(new, pieces=((rows, new._keys(rows.numbers // _RUN_ROWS)),))

    def _merged(self, earlier: Records, later: Records) -> Records:
        """Merge two sets of extreme values. The more extreme wins, or with forgetting the later."""
        both = () if self.halflife else earlier.keys() & later.keys()
        return earlier | later | {key: (min, max)[key[1]](earlier[key], later[key]) for key in both}

    def _compacted(self) -> "RowSample":
        """The same sample in one piece, without the rows that awaited discarding."""
        rows = joined([chunk.rows(keys <= self.largest_key) for chunk, keys in self.pieces])
        keys = np.concatenate([keys for _, keys in self.pieces])
        return replace(self, pieces=((rows, keys[keys <= self.largest_key]),))

    @property
    def _rate(self) -> float:
        """How much the logarithm of a row's weight falls with each later row."""
        return 0.0 if self.halflife is None else np.log(2) / self.halflife

    def _keys(self, runs: np.ndarray) -> np.ndarray:
        """For each run, the logarithm of an exponential random number over the run's weight."""
        mixed = runs.astype(np.uint64) + np.uint64((self.salt << 40) + 1)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix
            mixed *= np.uint64(multiplier)
            mixed ^= mixed >> np.uint64(31)
        uniform = ((mixed >> np.uint64(12)) + 0.5) / 2.0**52
        return np.log(-np.log(uniform)) - runs * (_RUN_ROWS * self._rate)


def _numbered_with_weight(chunk: Chunk, start: int) -> Chunk:
    """The rows whose weight is above zero, with their numbers in the stream."""
    if chunk.numbers is None:
        chunk = chunk._replace(numbers=np.arange(start, start + len(chunk.values)))
    return chunk if chunk.weights is None or chunk.weights.all() else chunk.rows(chunk.weights > 0)


def _capacity(values: np.ndarray) -> int:
    """How many rows of this width the sample holds."""
    return min(max(_CELLS // values.shape[1], _FEWEST_ROWS), _MOST_ROWS)


def _key_that_fills(keys: np.ndarray, sizes: np.ndarray, capacity: int) -> float:
    """The smallest key up to which runs of these keys and sizes hold ``capacity`` rows."""
    if sizes.sum() <= capacity:
        return np.inf
    order = np.argsort(keys)
    return float(keys[order[np.searchsorted(sizes[order].cumsum(), capacity)]])
