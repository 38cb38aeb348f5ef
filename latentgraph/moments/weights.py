"""The check of ``sample_weight``."""

from typing import Any

import numpy as np

#: With larger weights, the weighted squares of the largest values would overflow.
_LARGEST_WEIGHT = 1e20


def checked_sample_weight(given: Any, n_rows: int) -> np.ndarray | None:
    """Return a finite, non-negative weight for each row. A single number applies to all rows."""
    if given is None:
        return None
    try:
        weights = np.array(np.asarray(given), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}.") from None
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have one weight for each of the {n_rows} rows, but its shape is "
            f"{weights.shape}."
        )
    if (bad := ~((weights >= 0) & (weights <= _LARGEST_WEIGHT))).any():
        row = int(bad.argmax())
        raise ValueError(
            f"sample_weight must be from 0 to {_LARGEST_WEIGHT:g}, but is {weights[row]} at row "
            f"{row} (counting from 0)."
        )
    return weights
