"""Proximal maps and projections, for arrays of any shape."""

from collections.abc import Callable

import numpy as np

#: Dykstra's iteration converges linearly; it stops at this relative change or this many rounds.
_DYKSTRA_TOL, _DYKSTRA_ROUNDS = 1e-10, 1000


def shrink(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """``sign(v) * max(|v| - threshold, 0)``: the prox of the l1 norm. A threshold may be inf."""
    kept = np.clip(values, -threshold, threshold)
    return np.subtract(values, kept, out=kept)


def prox_log(values: np.ndarray, weight: float) -> np.ndarray:
    """The k > 0 with ``k - 1 / (weight k) = v``: the prox of ``-log``."""
    # The two roots multiply to -1 / weight, which avoids cancellation for negative v.
    larger = (np.abs(values) + np.sqrt(values**2 + 4 / weight)) / 2
    return np.where(values > 0, larger, 1 / (weight * larger))


def l1_distance(point: np.ndarray, center: np.ndarray) -> float:
    """``sum(|point - center|)``."""
    offset = point - center
    return float(np.abs(offset, out=offset).sum())


def project_l1(offset: np.ndarray, radius: float) -> np.ndarray:
    """``argmin ||w - offset||`` over ``||w||_1 <= radius``; ``offset`` itself if it is inside."""
    sizes = np.abs(offset).ravel()
    if sizes.sum() <= radius:
        return offset
    sizes = np.sort(sizes)[::-1]
    levels = (sizes.cumsum() - radius) / np.arange(1, len(sizes) + 1)
    return shrink(offset, levels.max())


def project_nuclear(offset: np.ndarray, radius: float) -> np.ndarray:
    """``argmin ||W - offset||`` over ``||W||_* <= radius``; ``offset`` itself if it is inside."""
    left, values, right = np.linalg.svd(offset, full_matrices=False)
    return offset if values.sum() <= radius else left * project_l1(values, radius) @ right


def shrink_in_ball(
    values: np.ndarray, threshold: float | np.ndarray, center: np.ndarray, radius: float
) -> tuple[np.ndarray, bool]:
    """``argmin sum(threshold |s|) + ||s - values||^2 / 2`` over ``||s - center||_1 <= radius``.

    Also says whether the ball binds. Its multiplier slides each entry toward the centre, and no
    further, so one scalar search finds the exact solution. An infinite threshold outranks the ball.
    """
    free = shrink(values, threshold)
    if l1_distance(free, center) <= radius:
        return free, False
    moved = free != center
    side = np.sign(free[moved] - center[moved])
    start, home = side * values[moved], side * center[moved]
    weight = np.broadcast_to(threshold, values.shape)[moved]

    def slid(multiplier: float) -> np.ndarray:
        return np.maximum(shrink(start - multiplier, weight), home)

    def excess(multiplier: float) -> float:
        return float((slid(multiplier) - home).sum()) - radius

    multiplier = 2 * float((np.abs(start - home) + np.where(np.isinf(weight), 0, weight)).max())
    if excess(multiplier) < 0:
        from scipy.optimize import brentq

        multiplier = brentq(excess, 0, multiplier, xtol=1e-15 * multiplier) if excess(0) > 0 else 0
    free[moved] = side * slid(multiplier) + 0.0  # adding zero clears the sign of -0.0
    return free, True


def prox_in_nuclear_ball(
    prox: Callable[[np.ndarray], np.ndarray], values: np.ndarray, center: np.ndarray, radius: float
) -> tuple[np.ndarray, bool]:
    """``prox(values)`` under the constraint ``||L - center||_* <= radius``, and whether it binds.

    The two norms have different centres, so there is no closed form. Dykstra's iteration
    alternates between the prox and the projection.
    """
    correction = np.zeros_like(values)
    for done in range(_DYKSTRA_ROUNDS):
        point = prox(values - correction)
        offset = point + correction - center
        inside = project_nuclear(offset, radius)
        if inside is offset and not done:
            return point, False
        correction = offset - inside
        if np.linalg.norm(center + inside - point) <= _DYKSTRA_TOL * np.linalg.norm(values):
            break
    return center + inside, True
