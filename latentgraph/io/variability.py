"""Find the most variable columns of a stream, for ``--top``."""

from collections.abc import Iterable

import numpy as np


def most_variable(batches: Iterable[np.ndarray], count: int) -> list[int]:
    """The positions, in order, of the ``count`` columns with the largest sample variances.

    Missing values are passed over, and the first of equal columns wins. The batches' sums of
    squares are merged about their means (Chan's formula), so that a large mean costs no precision.
    """
    n = mean = squares = np.zeros(1)
    for values in batches:
        added = (~np.isnan(values)).sum(axis=0)
        batch_mean = np.nansum(values, axis=0) / np.maximum(added, 1)
        shift, share = batch_mean - mean, added / np.maximum(n + added, 1)
        squares = squares + np.nansum((values - batch_mean) ** 2, axis=0) + shift**2 * n * share
        n, mean = n + added, mean + shift * share
    return sorted(np.argsort(-squares / np.maximum(n - 1, 1), kind="stable")[:count].tolist())
