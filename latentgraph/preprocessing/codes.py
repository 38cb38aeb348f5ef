"""``missing_values``: numbers that stand for a missing value."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from latentgraph.preprocessing.chunk import Chunk, Columns
from latentgraph.preprocessing.step import Step


@dataclass(frozen=True)
class MissingValues(Step):
    """Replaces the codes by NaN."""

    #: For each code, a mask of the variables in which it means a missing value.
    codes: dict[float, np.ndarray]

    @classmethod
    def of(cls, pairs: Iterable[tuple[Hashable, float]], columns: Columns) -> Self:
        """Build the step from pairs of a column (or None for all columns) and a code."""
        codes: dict[float, np.ndarray] = {}
        for column, code in pairs:
            where = codes.setdefault(code, np.zeros(columns.width, bool))
            where[slice(None) if column is None else columns.find(column, "missing_values")] = True
        return cls({code: where[columns.positions] for code, where in codes.items()})

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        values = chunk.values
        for code, columns in self.codes.items():
            values = np.where((values == code) & columns, np.nan, values)
        return self, chunk._replace(values=values)
