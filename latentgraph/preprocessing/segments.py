"""``segments``: where one subject or run ends and the next begins."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from latentgraph._utils.tables import refuse_cells
from latentgraph.preprocessing.chunk import Chunk, as_labels
from latentgraph.preprocessing.step import Step


@dataclass(frozen=True)
class Segments(Step):
    """Numbers the segments, so that later steps can tell which rows belong together.

    A new segment begins wherever the label in any of the segments' columns changes.
    """

    #: Those columns' names, by their places among the side columns.
    columns: dict[int, Hashable]
    #: The label and the number of the current segment.
    label: str | None = None
    count: int = 0

    stored = ("label", "count")

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        codes, labels = joint_labels(chunk, self.columns, "segment")
        changes = np.append(labels[codes[0]] != self.label, codes[1:] != codes[:-1])
        segments = self.count + changes.cumsum()
        after = replace(self, label=labels[codes[-1]], count=int(segments[-1]))
        return after, chunk._replace(segments=segments)


def joint_labels(
    chunk: Chunk, columns: dict[int, Hashable], what: str
) -> tuple[np.ndarray, list[str]]:
    """Encode side columns together: return each row's index into their joint labels, and those.

    A missing label is refused, with an error that calls the labelled thing ``what``.
    """
    codes, labels = zip(*(as_labels(chunk.side[place]) for place in columns), strict=True)
    refuse_cells(np.column_stack(codes) < 0, f"no label for its {what}", list(columns.values()))
    if len(columns) == 1:
        return codes[0], labels[0]
    joint, found = pd.MultiIndex.from_arrays(codes).factorize()
    return joint, [repr([own[k] for own, k in zip(labels, row, strict=True)]) for row in found]
