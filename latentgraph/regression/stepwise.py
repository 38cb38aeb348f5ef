"""Adding and dropping the features of a least-squares fit, from second moments.

The moments are on the correlation scale, with the target last.
"""

import numpy as np
from scipy.special import fdtrc

#: A residual variance below this is rounding error in the moments.
ROUNDING = 1e-13


def forward(
    moments: np.ndarray, n: float, kept: np.ndarray, threshold: float, room: float
) -> np.ndarray:
    """``kept``, and after it, best first, the features whose t^2 passes the threshold."""
    others = np.setdiff1d(np.arange(len(moments)), kept)
    link = moments[np.ix_(kept, others)]
    explained = link.T @ np.linalg.lstsq(moments[np.ix_(kept, kept)], link, rcond=1e-12)[0]
    rest, chosen = moments[np.ix_(others, others)] - explained, list(kept)
    while len(others) > 1 and len(chosen) < min(room, n / 2 - 1):
        spread = rest.diagonal()[:-1]
        gain = rest[-1, :-1] ** 2 / np.where(spread > 1e-10, spread, np.inf)
        best = int(gain.argmax())
        noise = max(rest[-1, -1] - gain[best], 0) / (n - len(chosen) - 2)
        if not gain[best] > threshold * noise + ROUNDING:
            break
        chosen.append(others[best])
        rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
    return np.array(chosen, dtype=np.int64)


def jointly_significant(moments: np.ndarray, n: float, kept: np.ndarray) -> bool:
    """Whether the other features together explain more than chance would: an F-test at 1e-4."""

    def residual(members: np.ndarray) -> float:
        cross = moments[-1, members]
        fit = np.linalg.lstsq(moments[np.ix_(members, members)], cross, rcond=1e-12)[0]
        return max(float(moments[-1, -1] - cross @ fit), 100 * ROUNDING)

    size = len(moments) - 1
    extra, spare = size - len(kept), n - size - 1
    if extra < 1 or spare < 1:
        return False
    before, after = residual(kept), residual(np.arange(size))
    return bool(fdtrc(extra, spare, max(before - after, 0) / extra / (after / spare)) < 1e-4)


def backward(moments: np.ndarray, n: float, kept: np.ndarray, cost: float) -> np.ndarray:
    """Drop the weakest feature again and again; return the best set at ``cost`` a feature."""

    def inverted(members: np.ndarray) -> np.ndarray:
        # The ridge lets equal columns in; each then looks useless beside its twin, and one goes.
        return np.linalg.inv(moments[np.ix_(members, members)] + 1e-12 * np.eye(len(members)))

    inverse, best, best_score = inverted(kept), kept, np.inf
    while True:
        values = inverse @ moments[-1, kept]
        residual = max(moments[-1, -1] - values @ moments[-1, kept], 0) + 100 * ROUNDING
        score = n * np.log(residual) + cost * len(kept) * n / max(n - len(kept), 1)
        if score <= best_score:
            best, best_score = kept, score
        if not len(kept):
            return best
        weakest = np.argmin(values**2 / inverse.diagonal())
        others = np.arange(len(kept)) != weakest
        kept, column, pivot = kept[others], inverse[others, weakest], inverse[weakest, weakest]
        if pivot > 1e6:  # a downdate would lose every digit
            inverse = inverted(kept)
        else:
            inverse = inverse[np.ix_(others, others)] - np.outer(column, column) / pivot
