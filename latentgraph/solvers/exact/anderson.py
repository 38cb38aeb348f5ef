"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

#: Successive residuals are nearly collinear, so their least-squares problem gets a slight ridge.
_RIDGE = 1e-10


class Anderson:
    """Anderson (1965) acceleration, from the last ``memory`` steps of a fixed-point iteration.

    The next input combines the last outputs, with the weights that make the same combination of
    their residuals smallest.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0

    def forget(self) -> None:
        """Drop the past steps, as is needed when the map has changed."""
        self._last, self._count = None, 0

    @property
    def extrapolated(self) -> bool:
        """Whether the last point returned was an extrapolation, and not the map's own output."""
        return self._count > 0

    def next_input(self, output: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The next point to try, given the map's output and that output minus its input."""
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
        ridge = (_RIDGE * np.trace(gram) + 1e-300) * np.eye(used)
        weights = np.linalg.solve(gram + ridge, residuals @ self._last[1])
        return output - (weights @ outputs).reshape(output.shape)
