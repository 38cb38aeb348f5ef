"""The statistics in which ``halflife="auto"`` looks for change: a few for each variable.

Rows first become innovations: regressors and autocorrelation are taken out, and outliers are
bounded. Each variable is then regressed on a few neighbours. The scores (the derivatives of that
regression's log-likelihood by its intercept, its variance and its coefficients) have about unit
variance, and their means move when the level, the edges or the factors do. The regressions need not
be right, since scores are only compared with earlier scores.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import safe_threads
from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.robust import medians

#: A variable is regressed on at most this many others.
_MOST_NEIGHBOURS = 4
#: Innovations and residuals are winsorised at this many standard deviations.
_LIMIT = 4.0
#: The filters to choose from, as pairs of an AR(1) coefficient ("persistence") and a Kalman gain.
#: The first always forecasts the centre, and the last the previous value.
_FORECASTS = np.array([(0, 0), *product((0.3, 0.6, 0.8, 0.9, 0.97, 1), (0.1, 0.3, 0.6, 1))])
#: A variable is ignored until it has this many values from which to tell its scale.
_FEWEST_VALUES = 24
#: The forecasts start from the median of this many rows, one of which may be an outlier.
_FIRST_ROWS = 5
#: A residual counts as having at least this share of its variable's variance.
_LEAST_VARIANCE = 0.01


class Scores(NamedTuple):
    """Score statistics, summed over each of several consecutive blocks of rows.

    Each variable has a score for its intercept, one for its variance, and one for each neighbour.
    """

    #: Each block's sums: (blocks, 2 + neighbours, p).
    sums: np.ndarray
    #: How many of a block's rows had the variable and all its neighbours: (blocks, p).
    counts: np.ndarray


@dataclass(frozen=True)
class Innovations:
    """Turns rows into their standardised, winsorised errors of forecast.

    Regressors are taken out by the recursive residuals of Brown, Durbin and Evans (1975), which
    stay valid where a trend or a new label must be extrapolated. The forecast is the steady-state
    Kalman filter of an AR(1) series that is observed with noise.
    """

    #: Each variable's median and robust standard deviation before the regression: (2, p).
    units: np.ndarray
    #: Each variable's persistence and gain, and the standard deviation of its errors: (3, p).
    filters: np.ndarray
    #: ``[R, Q'Y]``, for the QR factorisation of the regressors so far and the variables Y.
    triangle: np.ndarray | None = None
    #: The forecast of the next row.
    forecast: np.ndarray | None = None

    @classmethod
    def of(cls, rows: np.ndarray, regressors: np.ndarray, *, differences: bool) -> Self:
        """Choose each variable's forecast filter from a grid, by the least absolute error.

        With ``differences`` the forecast is always the last value.
        """
        center = np.nan_to_num(medians(rows))
        unfitted = cls(np.array([center, _spread(rows - center)]), np.empty(0))
        residuals = np.subtract(*unfitted._residuals(rows, regressors)[1:])
        spread, ones = _spread(residuals), np.ones(len(center))
        start = _first_level(residuals)
        candidates = _FORECASTS[-1:] if differences else _FORECASTS
        errors, out = np.zeros((len(candidates), len(center))), np.empty(rows.shape, np.float32)
        for (persistence, gain), total in zip(candidates, errors, strict=True):
            filters = np.array([persistence * ones, gain * ones, spread])
            _filter(residuals, 0 * ones, filters, persistence * start, out)
            total += np.abs(out, out=out).sum(axis=0, where=out == out)
        # A filter must beat the constant forecast by BIC's penalty for one parameter.
        counts = np.maximum((residuals == residuals).sum(axis=0), 1)
        best = np.vstack([errors[:1], errors[1:] * counts ** (0.5 / counts)]).argmin(axis=0)
        deviation = np.sqrt(np.pi / 2) * errors[best, np.arange(len(best))] / counts
        scale = spread * np.where(deviation > 0, deviation, 1)
        scale[counts < _FEWEST_VALUES] = np.nan
        return replace(unfitted, filters=np.vstack([candidates[best].T, scale]))

    def ignores_values_in(self, rows: np.ndarray) -> bool:
        """Whether a variable that had too few values for a scale has enough in these rows."""
        ignored = rows[:, np.isnan(self.filters[2])]
        return bool(((ignored == ignored).sum(axis=0) >= _FEWEST_VALUES).any())

    def apply(self, rows: np.ndarray, regressors: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the state after these rows, and their innovations."""
        triangle, residuals, center = self._residuals(rows, regressors)
        if self.forecast is None:
            forecast = self.filters[0] * _first_level(residuals[:_FIRST_ROWS] - center)
        else:
            forecast = self.forecast.copy()
        out = np.empty(rows.shape, np.float32)
        _filter(residuals, center, self.filters, forecast, out)
        _equalise_rows(out)
        return type(self)(self.units, self.filters, triangle, forecast), out

    def _residuals(
        self, rows: np.ndarray, regressors: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """Return the updated ``triangle``, the rows' recursive residuals, and their centre.

        Without regressors the rows are returned as they are, with the medians as their centre.
        """
        if not regressors.shape[1]:
            return None, np.require(rows, requirements=["C", "W"]), self.units[0]
        residuals = np.subtract(rows, self.units[0], order="C")
        p, q = rows.shape[1], regressors.shape[1] + 1
        triangle = np.zeros((q, q + p))
        if (old := self.triangle) is not None:  # new labels may have brought more regressors
            triangle[: len(old), : len(old)], triangle[: len(old), q:] = old[:, :-p], old[:, -p:]
        design = np.ascontiguousarray(np.column_stack([np.ones(len(rows)), regressors]))
        _to_recursive_residuals(residuals, design, triangle, _LIMIT * self.units[1])
        return triangle, residuals, np.zeros(p)


@dataclass(frozen=True)
class Neighbourhoods:
    """Each variable's regression on the few others that explain it best."""

    #: The neighbours' positions, with -1 for none, and their coefficients: (p, neighbours).
    neighbours: np.ndarray
    coefficients: np.ndarray
    #: The standard deviations of the residuals.
    deviations: np.ndarray
    #: The innovations' correlations, and the number of rows behind each variable's.
    correlation: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, innovations: np.ndarray) -> Self:
        """Regress each variable on significant neighbours, found by orthogonal matching pursuit."""
        matrix, counts = _correlations(innovations)
        p, own = len(matrix), np.arange(len(matrix))
        neighbours, coefficients = np.full((p, _MOST_NEIGHBOURS), -1), np.zeros((p, 0))
        left, variances = matrix.copy(), np.ones(p)
        # A score needs all its variables, so missing values allow fewer neighbours.
        seen = counts / max(counts.max(), 1)
        complete = seen.copy()
        for k in range(_MOST_NEIGHBOURS):
            left[own, own] = 0
            best = np.abs(left).argmax(axis=1)
            deviance = counts * left[own, best] ** 2 / variances
            complete *= seen[best]
            joins = (deviance > 2 * np.log(p) + 4) & ((complete > 0.5) | (k == 0))
            neighbours[:, k] = np.where(joins, best, -1)
            chosen, used = neighbours[:, : k + 1], neighbours[:, : k + 1] >= 0
            gram = matrix[chosen[:, :, None], chosen[:, None]] * used[:, :, None] * used[:, None]
            cross = matrix[own[:, None], chosen] * used
            ridge = _LEAST_VARIANCE**2 * np.eye(k + 1)
            coefficients = np.linalg.solve(gram + ridge, cross[..., None])[..., 0]
            variances = np.maximum(1 - (coefficients * cross).sum(axis=1), _LEAST_VARIANCE)
            left = matrix.copy()
            for column, coefficient in zip(chosen.T, coefficients.T, strict=True):
                left -= coefficient[:, None].astype(np.float32) * matrix[column]
        return cls(neighbours, coefficients, np.sqrt(variances), matrix, counts)

    def scores(self, innovations: np.ndarray, block_rows: int) -> Scores:
        """Sum the scores of each whole block of rows."""
        n_blocks, p = len(innovations) // block_rows, innovations.shape[1]
        sums = np.empty((n_blocks, 2 + _MOST_NEIGHBOURS, p), np.float32)
        found = Scores(sums, np.empty((n_blocks, p), np.float32))
        model = self.neighbours, self.coefficients, self.deviations
        _sum_scores(innovations, block_rows, *model, *found)
        return found

    def is_outdated_by(self, innovations: np.ndarray) -> bool:
        """Whether any pair's correlation in these rows differs beyond chance from the fitted one.

        This finds new edges between variables that are not neighbours, which move no score.
        """
        matrix, counts = _correlations(innovations)
        variances = (1 / np.maximum(counts, 1) + 1 / np.maximum(self.counts, 1)).astype(np.float32)
        matrix -= self.correlation
        largest = (np.square(matrix, out=matrix) / np.maximum.outer(variances, variances)).max()
        return bool(largest > 4 * np.log(len(matrix)) + 8)  # Bonferroni, at about 0.001


INNOVATIONS = Schema(Innovations, "units", "filters", "triangle", "forecast")
NEIGHBOURHOODS = Schema(
    Neighbourhoods, "neighbours", "coefficients", "deviations", "correlation", "counts"
)


def _spread(deviations: np.ndarray) -> np.ndarray:
    """A robust standard deviation of each column about zero. A constant column gets a tiny one."""
    sizes = np.abs(deviations)
    return np.fmax(1.5 * medians(np.where(sizes > 0, sizes, np.nan)), 1e-100)


def _first_level(residuals: np.ndarray) -> np.ndarray:
    """Each column's median over the first few rows, from which its forecast starts."""
    return np.nan_to_num(medians(residuals[:_FIRST_ROWS]))


def _correlations(innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations after mean imputation, and each column's count of observed values."""
    rows, counts = innovations, np.full(innovations.shape[1], len(innovations))
    if np.isnan(totals := rows.sum(axis=0)).any():
        seen = rows == rows
        counts, rows = seen.sum(axis=0), np.where(seen, rows, 0)
        rows -= seen * ratio(rows.sum(axis=0), counts).astype(np.float32)
    else:
        rows = rows - totals / len(rows)
    with safe_threads(rows.shape[1]):
        matrix = rows.T @ rows
    inverse = ratio(1, np.sqrt(matrix.diagonal())).astype(np.float32)
    matrix *= inverse
    matrix *= inverse[:, None]
    return matrix, counts


@kernel
def _to_recursive_residuals(
    rows: np.ndarray, design: np.ndarray, triangle: np.ndarray, limits: np.ndarray
) -> None:
    """Replace each row by its recursive residuals, and update the QR factor ``triangle`` with it.

    The update is by Givens rotations. In it, a missing value is replaced by its prediction, and a
    residual is winsorised at ``limits``.
    """
    p, q = rows.shape[1], design.shape[1]
    cosines, sines, work = np.empty(q), np.empty(q), np.empty(p)
    for t in range(len(rows)):
        row, regressors, shrinkage = rows[t], design[t], 1.0
        if np.isnan(regressors.sum()):
            row[:] = np.nan
            continue
        work[:] = 0.0  # the residuals that a row of zeros would have
        for k in range(q):
            length = np.hypot(triangle[k, k], regressors[k])
            cosine = cosines[k] = triangle[k, k] / length if length else 1.0
            sine = sines[k] = regressors[k] / length if length else 0.0
            shrinkage *= cosine
            for j in range(k, q):
                old = triangle[k, j]
                triangle[k, j] = cosine * old + sine * regressors[j]
                regressors[j] = cosine * regressors[j] - sine * old
            for j in range(p):
                work[j] = cosine * work[j] - sine * triangle[k, q + j]
        for j in range(p):
            value, residual = row[j], shrinkage * row[j] + work[j]
            if shrinkage and not abs(residual) <= limits[j]:
                bounded = 0.0 if np.isnan(value) else np.sign(residual) * limits[j]
                value = (bounded - work[j]) / shrinkage
            row[j], work[j] = residual if shrinkage else np.nan, 0.0 if np.isnan(value) else value
        for k in range(q):
            for j in range(p):
                old = triangle[k, q + j]
                triangle[k, q + j] = cosines[k] * old + sines[k] * work[j]
                work[j] = cosines[k] * work[j] - sines[k] * old


@kernel
def _filter(
    rows: np.ndarray, center: np.ndarray, filters: np.ndarray, forecast: np.ndarray, out: np.ndarray
) -> None:
    """Run the Kalman filters, and write the standardised, winsorised forecast errors to ``out``.

    ``forecast`` is updated in place, and ends as the forecast of the next row.
    """
    p = len(center)
    persistence, gain, inverse = filters[0], np.empty(p), np.empty(p)
    for j in range(p):
        gain[j], inverse[j] = filters[1, j] * filters[2, j], 1 / filters[2, j]
    for t in range(len(rows)):
        for j in range(p):
            error = (rows[t, j] - center[j] - forecast[j]) * inverse[j]
            error = _LIMIT if error > _LIMIT else error
            out[t, j] = -_LIMIT if error < -_LIMIT else error
        for j in range(p):
            correction = gain[j] * out[t, j]
            correction = correction if correction == correction else 0.0
            forecast[j] = persistence[j] * (forecast[j] + correction)


@kernel
def _equalise_rows(rows: np.ndarray) -> None:
    """Scale each row to about a unit mean square, which removes a volatility that all share."""
    zero, one = np.float32(0), np.float32(1)
    for t in range(len(rows)):
        squares = count = one
        for j in range(rows.shape[1]):
            square = rows[t, j] * rows[t, j]
            squares += square if square == square else zero
            count += one if square == square else zero
        factor = np.sqrt(count / squares)
        for j in range(rows.shape[1]):
            rows[t, j] *= factor


@kernel
def _sum_scores(
    rows: np.ndarray,
    size: int,
    neighbours: np.ndarray,
    coefficients: np.ndarray,
    deviations: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill in the fields of `Scores`, for blocks of ``size`` rows. Single precision is enough."""
    p, zero, one, limit = rows.shape[1], np.float32(0), np.float32(1), np.float32(_LIMIT)
    columns = np.zeros((p + 1, size), np.float32)
    for block in range(len(sums)):
        part = rows[block * size : (block + 1) * size]
        for j in range(p):
            for t in range(size):
                columns[j, t] = part[t, j]
        for j in range(p):
            # The four neighbours are spelled out, so that the loops over rows vectorise. The
            # position -1 is a column of zeros.
            a, b, c, d = neighbours[j, 0], neighbours[j, 1], neighbours[j, 2], neighbours[j, 3]
            a, b, c, d = (
                np.uint32(a if a >= 0 else p),
                np.uint32(b if b >= 0 else p),
                np.uint32(c if c >= 0 else p),
                np.uint32(d if d >= 0 else p),
            )
            wa, wb = np.float32(coefficients[j, 0]), np.float32(coefficients[j, 1])
            wc, wd = np.float32(coefficients[j, 2]), np.float32(coefficients[j, 3])
            inverse = np.float32(1 / deviations[j])
            count = level = square = sa = sb = sc = sd = zero
            for t in range(size):
                xa, xb, xc, xd = columns[a, t], columns[b, t], columns[c, t], columns[d, t]
                error = (columns[j, t] - wa * xa - wb * xb - wc * xc - wd * xd) * inverse
                known = error == error
                error = limit if error > limit else error
                error = -limit if error < -limit else error
                count += one if known else zero
                level += error if known else zero
                square += error * error if known else zero
                sa += error * xa if known else zero
                sb += error * xb if known else zero
                sc += error * xc if known else zero
                sd += error * xd if known else zero
            counts[block, j], sums[block, 0, j] = count, level
            sums[block, 1, j] = (square - count) * np.sqrt(0.5)
            sums[block, 2, j], sums[block, 3, j] = sa, sb
            sums[block, 4, j], sums[block, 5, j] = sc, sd
