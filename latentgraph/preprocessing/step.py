"""What a preprocessing step that works row by row must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from latentgraph._utils.schema import Record
from latentgraph.preprocessing.chunk import Chunk


@dataclass(frozen=True)
class Step(ABC):
    """It is frozen, so that a refused chunk leaves no trace and a copy is free.

    The pipeline builds each step from the settings, so a checkpoint holds only the fields that
    ``stored`` names.
    """

    stored: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        """The step as it is after these rows, and the rows as they are after the step."""

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        """The step for rows that are scored and not learned, after ``n_rows`` were learned.

        Unless they are ``continuing`` the stream, it must forget the rows that it last saw.
        """
        return self

    def state(self) -> Record:
        return {name: getattr(self, name) for name in self.stored}
