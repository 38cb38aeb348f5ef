"""Proximal maps and projections, for arrays of any shape."""

from collections.abc import Callable

import numpy as np

#: Dykstra's iteration converges linearly; it stops at this relative change or this many rounds.
_DYKSTRA_TOL, _DYKSTRA_ROUNDS = 1e-10, 1000


def shrink(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Soft thresholding, ``sign(v) * max(|v| - threshold, 0)``. A threshold may be inf."""
    kept = np.clip(values, -threshold, threshold)
    return np.subtract(values, kept, out=kept)


def prox_log(values: np.ndarray, weight: float) -> np.ndarray:
    """The proximal map of ``-log(k) / weight``: the k > 0 with ``k - 1 / (weight k) = v``."""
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

    Also returns whether the constraint binds. Its Lagrange multiplier moves each entry toward the
    centre, and no further, so one scalar search finds the exact solution. An entry with an infinite
    threshold is zero even if that violates the constraint.
    """
    free = shrink(values, threshold)
    if l1_distance(free, center) <= radius:
        return free, False
    moved = free != center
    direction = np.sign(free[moved] - center[moved])
    start, at_center = direction * values[moved], direction * center[moved]
    weight = np.broadcast_to(threshold, values.shape)[moved]

    def entries_at(multiplier: float) -> np.ndarray:
        return np.maximum(shrink(start - multiplier, weight), at_center)

    def excess(multiplier: float) -> float:
        return float((entries_at(multiplier) - at_center).sum()) - radius

    multiplier = 2 * float(
        (np.abs(start - at_center) + np.where(np.isinf(weight), 0, weight)).max()
    )
    if excess(multiplier) < 0:
        from scipy.optimize import brentq

        multiplier = brentq(excess, 0, multiplier, xtol=1e-15 * multiplier) if excess(0) > 0 else 0
    free[moved] = direction * entries_at(multiplier) + 0.0  # adding zero clears the sign of -0.0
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
