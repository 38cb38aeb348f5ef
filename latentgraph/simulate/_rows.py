"""A sequence of random rows that does not depend on how it is cut up."""

from collections.abc import Callable
from typing import Any

import numpy as np

#: Rows are always made this many at a time, since BLAS rounds differently for other shapes.
_BLOCK = 256


def generator(random_state: Any) -> np.random.Generator:
    """Make a new generator, which later draws from the caller's own do not disturb."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    elif isinstance(random_state, np.random.Generator):
        random_state = random_state.integers(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a whole number of at least 0 or a NumPy generator, not "
            f"{random_state!r}."
        ) from None


class Rows:
    """A sequence of rows that ``draw(rng, count)`` makes in blocks of a fixed size."""

    def __init__(
        self, draw: Callable[[np.random.Generator, int], np.ndarray], rng: np.random.Generator
    ) -> None:
        self._draw, self._rng = draw, rng
        self._spare: np.ndarray | None = None

    def take(self, count: int) -> np.ndarray:
        """Return the next ``count`` rows."""
        spare = self._draw(self._rng, _BLOCK) if self._spare is None else self._spare
        rows, filled = np.empty((count, *spare.shape[1:])), 0
        while filled < count:
            if not len(spare):
                spare = self._draw(self._rng, _BLOCK)
            part, spare = spare[: count - filled], spare[count - filled :]
            rows[filled : filled + len(part)] = part
            filled += len(part)
        self._spare = spare
        return rows
