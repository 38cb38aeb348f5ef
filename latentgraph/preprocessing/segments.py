"""``segments``: where one subject or run ends and the next begins."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from latentgraph._utils.tables import refuse_cells
from latentgraph.preprocessing.chunk import Chunk, as_labels
from latentgraph.preprocessing.step import Step


@dataclass(frozen=True)
class Segments(Step):
    """Numbers the segments, so that later steps can tell which rows belong together.

    A new segment begins wherever the label in the segments' column changes.
    """

    #: The column's place among the side columns, and its name.
    place: int
    name: Hashable
    #: The label and the number of the current segment.
    label: str | None = None
    count: int = 0

    stored = ("label", "count")

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        codes, labels = as_labels(chunk.side[self.place])
        refuse_cells(codes[:, None] < 0, "no label for its segment", [self.name])
        changes = np.append(labels[codes[0]] != self.label, codes[1:] != codes[:-1])
        segments = self.count + changes.cumsum()
        after = replace(self, label=labels[codes[-1]], count=int(segments[-1]))
        return after, chunk._replace(segments=segments)
