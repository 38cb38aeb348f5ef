"""Anderson acceleration of a fixed-point iteration."""

import numpy as np


class Anderson:
    """Extrapolates to where the last few residuals, taken as linear, would cancel."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0

    def forget(self) -> None:
        self._last, self._count = None, 0

    @property
    def extrapolated(self) -> bool:
        """Whether the last point given out was more than the map's own output."""
        return self._count > 0

    def next_input(self, output: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Where to go next, given the map's output and how far that is from its input."""
        last, self._last = self._last, (output.ravel(), residual.ravel())
        if last is None:
            self._changes = np.empty((2, self._memory, output.size))
            self._gram = np.empty((self._memory, self._memory))
            return output
        slot, used = self._count % self._memory, min(self._count + 1, self._memory)
        self._count += 1
        outputs, residuals = self._changes[:, :used]
        outputs[slot], residuals[slot] = self._last[0] - last[0], self._last[1] - last[1]
        gram = self._gram[:used, :used]
        gram[slot] = gram[:, slot] = residuals @ residuals[slot]
        ridge = (1e-10 * np.trace(gram) + 1e-300) * np.eye(used)
        mixture = np.linalg.solve(gram + ridge, residuals @ self._last[1])
        return output - (mixture @ outputs).reshape(output.shape)
