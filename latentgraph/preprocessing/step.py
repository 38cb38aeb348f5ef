"""The interface of a preprocessing step that works row by row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from latentgraph._utils.schema import Record
from latentgraph.preprocessing.chunk import Chunk


@dataclass(frozen=True)
class Step(ABC):
    """A transformation of rows, together with what it remembers of earlier ones.

    A step is immutable, so a refused chunk cannot change it. The pipeline builds each step from
    the settings, so a checkpoint holds only the fields that ``stored`` names.
    """

    stored: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        """The step as it is after these rows, and the rows as they are after the step."""

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        """The step for rows that are scored and not learned, after ``n_rows`` were learned.

        Unless the rows are ``continuing`` the stream, the step must forget those that it last saw.
        """
        return self

    def state(self) -> Record:
        """The record for a checkpoint."""
        return {name: getattr(self, name) for name in self.stored}
