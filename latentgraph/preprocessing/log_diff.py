"""``prepare``: logarithms and differences. The readers use these steps too."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from latentgraph._utils.tables import Names, refuse_cells
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.lags import LookBackStep
from latentgraph.preprocessing.step import Step

LOGARITHMS, DIFFERENCES = ("log", "logdiff"), ("diff", "logdiff")


@dataclass(frozen=True)
class Logarithm(Step):
    """Takes natural logarithms. ``names`` are the variables', for the error message."""

    names: Names

    @staticmethod
    def refuses(values: np.ndarray) -> np.ndarray:
        """Return a mask of the values that have no logarithm."""
        return values <= 0

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        what = "a value of zero or less, which has no logarithm,"
        refuse_cells(self.refuses(chunk.values), what, self.names)
        return self, chunk._replace(values=np.log(chunk.values))


@dataclass(frozen=True)
class Difference(LookBackStep):
    """Subtracts from each row the one before it. The first row of each segment is dropped."""

    depth: int = 1

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        after, (before,), whole = self.look_back(chunk)
        chunk = chunk._replace(values=chunk.values - before, readings=chunk.values)
        return after, chunk if whole.all() else chunk.rows(whole)
