"""A bounded sample of the rows, for diagnostics. It is never saved.

Rows are drawn in short runs, which show how each follows from the last. A run's key is a hash of
its number, and the runs with the least keys are kept (Efraimidis and Spirakis, 2006). So the
sample does not depend on the chunks, two samples merge, and forgetting favours recent rows.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from latentgraph.preprocessing.chunk import Chunk, joined

_RUN_ROWS = 16
#: The sample has this many cells, within these numbers of rows.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**18, 256, 4096


@dataclass(frozen=True)
class RowSample:
    #: The number of variables. The rows' further columns are regressors.
    p: int
    halflife: float | None
    #: Sets apart the keys of parts that all number their rows from zero.
    salt: int = 0
    #: In order, with their numbers, and each row's key.
    chunk: Chunk | None = None
    keys: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: How many rows the sample was drawn from.
    n_rows: int = 0
    #: Values far beyond all others, which a sample would miss: (column, side) -> (value, row).
    records: dict[tuple[int, int], tuple[float, int]] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return len(self.keys) == self.n_rows

    def with_rows(self, chunk: Chunk, start: int, suspects: np.ndarray) -> "RowSample":
        """``start`` is the first row's number, and ``suspects`` are columns to search in full."""
        if chunk.numbers is None:
            chunk = chunk._replace(numbers=np.arange(start, start + len(chunk.values)))
        if chunk.weights is not None and not chunk.weights.all():
            chunk = chunk.rows(chunk.weights > 0)
        values, numbers = chunk.values, chunk.numbers
        assert numbers is not None
        if not len(values):
            return self
        records = {}
        for j in suspects.tolist():
            if not np.isnan(column := values[:, j]).all():
                for side, at in enumerate((np.nanargmin(column), np.nanargmax(column))):
                    records[j, side] = float(column[at]), int(numbers[at])
        runs = numbers // _RUN_ROWS
        keys = self._keys(np.arange(runs[0], runs[-1] + 1))[runs - runs[0]]
        bare = Chunk(values, None, numbers, chunk.times, None, chunk.side)
        return self.followed_by(
            replace(self, chunk=bare, keys=keys, n_rows=len(keys), records=records)
        )

    def followed_by(self, other: "RowSample | None") -> "RowSample":
        if other is None or other.chunk is None:
            return self
        records = dict(self.records)
        for (j, side), found in other.records.items():
            records[j, side] = (min, max)[side](records.get((j, side), found), found)
        result = replace(self, n_rows=self.n_rows + other.n_rows, records=records)
        keys = np.concatenate([self.keys, other.keys])
        room = int(np.clip(_CELLS // other.chunk.values.shape[1], _FEWEST_ROWS, _MOST_ROWS))
        kept = keys <= (np.partition(keys, room - 1)[room - 1] if len(keys) > room else np.inf)
        old, new = kept[: len(self.keys)], kept[len(self.keys) :]
        if not new.any():
            return result
        parts = [] if self.chunk is None else [self.chunk.rows(old)]
        return replace(result, chunk=joined([*parts, other.chunk.rows(new)]), keys=keys[kept])

    def shifted(self, count: int) -> "RowSample":
        """The same rows, with this many more before them."""
        if self.chunk is None or self.chunk.numbers is None:
            return self
        return replace(
            self,
            chunk=self.chunk._replace(numbers=self.chunk.numbers + count),
            keys=self.keys - count * self._decay,
            records={key: (value, row + count) for key, (value, row) in self.records.items()},
        )

    @property
    def _decay(self) -> float:
        return 0.0 if self.halflife is None else np.log(2) / self.halflife

    def _keys(self, runs: np.ndarray) -> np.ndarray:
        mixed = runs.astype(np.uint64) + np.uint64((self.salt << 40) + 1)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix
            mixed *= np.uint64(multiplier)
            mixed ^= mixed >> np.uint64(31)
        uniform = ((mixed >> np.uint64(12)) + 0.5) / 2.0**52
        return np.log(-np.log(uniform)) - runs * (_RUN_ROWS * self._decay)
