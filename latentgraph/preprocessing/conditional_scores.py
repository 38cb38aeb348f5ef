"""The increasing map that makes a column normal given the regressors.

Shifts between batches make a column's own distribution a mixture, and its plain normal scores would
bend what is straight. So the map is fitted by maximum likelihood, as that of Box and Cox (1964) is,
but among piecewise linear maps. With residual variance 1 the problem is convex in their rises.
"""

import numpy as np

from latentgraph.moments.sums import ratio

#: The lags' coefficients and the map are fitted in turn, so often.
_TURNS = 4


class Regressors:
    """Those that all columns share."""

    def __init__(self, values: np.ndarray) -> None:
        seen = ~np.isnan(values)
        values = np.where(seen, values - ratio(np.nansum(values, axis=0), seen.sum(axis=0)), 0)
        values = np.column_stack(
            [np.ones(len(values)), ratio(values, np.abs(values).max(axis=0, initial=0))]
        )
        axes, sizes, _ = np.linalg.svd(values, full_matrices=False)
        self._axes = axes[:, sizes > 1e-7 * sizes.max(initial=0)]

    def residuals(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of columns that are known in these rows alone."""
        axes = self._axes[rows]
        return columns - axes @ np.linalg.lstsq(axes.T @ axes, axes.T @ columns, rcond=1e-10)[0]


def conditional_scores(
    series: np.ndarray, knots: np.ndarray, scores: np.ndarray, given: Regressors
) -> np.ndarray:
    """New scores for the knots. ``series`` holds the column and then its own lags."""
    # Rows past the knots stay at their ends, so that outliers have no say.
    rows = ~np.isnan(series).any(axis=1)
    if rows.sum() < 2 * len(knots):
        return scores
    ramps = np.clip((series[rows, :, None] - knots[:-1]) / np.diff(knots), 0, 1)
    counts = np.maximum(np.histogram(series[rows, 0], knots)[0], 1)
    left = given.residuals(ramps.reshape(len(ramps), -1), rows).reshape(ramps.shape)
    rises = np.diff(scores)
    for _ in range(_TURNS if series.shape[1] > 1 else 1):
        mapped = left @ rises
        effects = np.linalg.lstsq(mapped[:, 1:], mapped[:, 0])[0]
        innovations = np.einsum("ijk,j->ik", left, np.append(1, -effects))
        rises = _likeliest(innovations.T @ innovations, counts, rises)
    mapped = ramps[:, 0] @ rises
    return (np.append(0, rises.cumsum()) - mapped.mean()) / (mapped.std() or 1.0)


def _likeliest(gram: np.ndarray, counts: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Minimise ``rises @ gram @ rises / 2 - counts @ log(rises)``, by damped Newton steps."""
    gram = gram + 1e-9 * np.diag(counts)  # for a column that the regressors explain in full
    rises = rises * np.sqrt(counts.sum() / (rises @ gram @ rises))
    for _ in range(100):
        gradient = gram @ rises - counts / rises
        step = np.linalg.solve(gram + np.diag(counts / rises**2), gradient)
        rises = rises - step / max(1, 2 * (step / rises).max())
        if gradient @ step < 1e-12:
            break
    return rises
