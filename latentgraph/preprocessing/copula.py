"""``copula=True``: the correlations of the latent normal variables behind the columns.

Each column goes through an increasing map to normal scores (score_maps.py). Ties, few levels, or
rows unlike those that the map was fitted to leave the scores short of normal. Their histogram shows
how, and gives their Hermite coefficients as a function of the latent variable. Two columns with
coefficients a_k and b_k and latent correlation rho have the Pearson correlation
``sum_k a_k b_k rho^k`` (Mehler, 1866), which is solved for rho. For continuous columns this is the
nonparanormal of Liu, Lafferty and Wasserman (2009), and for ratings it estimates the polychoric
correlation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky
from latentgraph._utils.memory import require_memory
from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.score_maps import ScoreMaps

#: The histogram has this many bins for each unit of score, and ends at plus or minus this score.
_BINS_PER_UNIT, _LARGEST_SCORE = 4, 8
_BINS = 2 * _BINS_PER_UNIT * _LARGEST_SCORE
#: A bin with less than this share of the weight counts as empty.
_LEAST_MASS = 1e-9
#: The length of the Hermite series, which converges slowly for a column with jumps.
_TERMS = 101
#: Scores of at least this reliability are normal, within sampling error.
_NORMAL_RELIABILITY = 0.995
#: Even without ties, the scores of n ranks lose about 0.4 / n of their reliability. So a loss of up
#: to the first number over n, but no more than the second, also counts as normal.
_LOSS_FROM_RANKS, _MOST_LOSS = 0.6, 0.05
#: Hermite series are computed for this many columns at a time, which bounds the memory.
_BATCH = 256
#: How many p x p arrays a fit needs if some scores are not normal.
_LATENT_ARRAYS = 15
#: The series would need many more terms for a correlation nearer to 1.
_LARGEST_CORRELATION = 0.999
#: Another column all but determines a column's levels if their rounding hides this many times the
#: variance that it leaves to the latent variable. For yes/no answers that is a correlation of 0.97.
_DETERMINED = 6
#: If more than this share of the coarse columns are determined, the rest are not trusted either.
_MOST_DETERMINED = 0.2
#: Scores this skewed are those of rare values, like a yes in one row of seven or fewer.
_RARE_SKEWNESS = 2


class HermiteSeries(NamedTuple):
    """Each column's scores as a function of its latent variable."""

    #: The standardised Hermite coefficients, from the linear one on: (p, _TERMS).
    coefficients: np.ndarray
    #: The largest jump between levels, or up to the rare values, in standard deviations, times the
    #: root of one minus the reliability. It sets the size of the continuity correction.
    jumps: np.ndarray

    @property
    def reliability(self) -> np.ndarray:
        """The squared correlation between the scores and the latent variable."""
        return self.coefficients[:, 0] ** 2

    def taken_as_normal(self, which: np.ndarray) -> "HermiteSeries":
        """Return the series in which the masked columns' scores are their latent variables."""
        coefficients = np.where(which[:, None], np.eye(1, _TERMS), self.coefficients)
        return HermiteSeries(coefficients, self.jumps * ~which)


@dataclass(frozen=True)
class Margins:
    """The marginal distribution of each column, as weighted sums of 1, a value and its square."""

    #: The sums of the scores in each bin: (p, _BINS, 3).
    histogram: np.ndarray
    #: A value near each column's median. It is subtracted first, so that nothing cancels later.
    origin: np.ndarray
    #: The sums of the raw values: (3, p).
    raw: np.ndarray

    @classmethod
    def empty(cls, maps: ScoreMaps) -> "Margins":
        """Return the margins of no rows, with each column's origin near its median."""
        p = len(maps.knots)
        median = maps.knots[np.arange(p), np.abs(maps.scores).argmin(axis=1)]
        return cls(np.zeros((p, _BINS, 3)), median, np.zeros((3, p)))

    def with_rows(
        self, raw: np.ndarray, scores: np.ndarray, weights: np.ndarray, fade: float
    ) -> "Margins":
        """Add rows, after multiplying the earlier weights by ``fade``. NaN scores are skipped."""
        histogram, sums = fade * self.histogram, fade * self.raw
        _add_to_margins(np.ascontiguousarray(raw), scores, weights, self.origin, histogram, sums)
        return Margins(histogram, self.origin, sums)

    def followed_by(self, later: "Margins", fade: float) -> "Margins":
        """Merge with the margins of later rows, after multiplying these weights by ``fade``."""
        histogram = fade * self.histogram + later.histogram
        return Margins(histogram, self.origin, fade * self.raw + later.raw)

    def rescaled(self, maps: ScoreMaps, intercept: np.ndarray, slope: np.ndarray) -> "Margins":
        """Return the margins for new maps, which turn a score s into ``intercept + slope * s``."""
        result = Margins.empty(maps)
        sums = _linear_image(self.histogram.T, intercept, slope)
        bins = ((ratio(sums[1], sums[0]) + _LARGEST_SCORE) * _BINS_PER_UNIT).clip(0, _BINS - 1)
        np.add.at(result.histogram, (np.arange(len(slope))[:, None], bins.T.astype(int)), sums.T)
        return replace(result, raw=_linear_image(self.raw, self.origin - result.origin, 1.0))

    def of_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of each raw column."""
        mean, deviation = _mean_and_deviation(*self.raw)
        return self.origin + mean, deviation

    def of_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of each column's scores."""
        return _mean_and_deviation(*self.histogram.sum(axis=1).T)

    def hermite_series(self, conditional: np.ndarray, least: float, n: float) -> HermiteSeries:
        """Return the series that the histograms of ``n`` effective rows imply.

        A column counts as normal if it nearly is, if its map is ``conditional`` on regressors, or
        if its reliability is under ``least``.
        """
        batches = np.split(self.histogram, range(_BATCH, len(self.histogram), _BATCH))
        terms, jumps = map(np.concatenate, zip(*map(_expand, batches), strict=True))
        most = min(_NORMAL_RELIABILITY, 1 - min(_LOSS_FROM_RANKS / max(n, 1), _MOST_LOSS))
        reliability, is_constant = terms[:, 0] ** 2, self.of_scores()[1] == 0
        is_normal = conditional | is_constant | (reliability > most) | (reliability < least)
        jumps *= np.sqrt(np.maximum(1 - reliability, 0))
        return HermiteSeries(np.ascontiguousarray(terms), jumps).taken_as_normal(is_normal)


MARGINS = Schema(Margins, "histogram", "origin", "raw")


def line_between(old: ScoreMaps, new: ScoreMaps, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each column the intercept and slope that turn ``old`` scores into ``new`` ones.

    The line matches their means and variances over the given rows. Scores are cut off where the
    histogram ends, so that a few outliers cannot decide it.
    """

    def moments(maps: ScoreMaps) -> tuple[np.ndarray, np.ndarray]:
        scores = maps.apply(rows[:, : len(maps.knots)]).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        powers = (~np.isnan(scores), scores, scores**2)
        return _mean_and_deviation(*(np.nansum(power, axis=0) for power in powers))

    (mean, deviation), (new_mean, new_deviation) = moments(old), moments(new)
    slope = np.where(deviation * new_deviation > 0, ratio(new_deviation, deviation), 1.0)
    return new_mean - slope * mean, slope


def _mean_and_deviation(
    weight: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mean and a standard deviation, which is zero if it is only rounding error."""
    mean, square = ratio(total, weight), ratio(squares, weight)
    variance = square - mean**2
    return mean, np.sqrt(variance * (variance > 1e-13 * square))


def _linear_image(sums: np.ndarray, a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """From the sums of 1, x and x^2, return those of 1, y and y^2 for ``y = a + b x``."""
    weight, total, squares = sums
    return np.array(
        [weight, a * weight + b * total, a * (a * weight + 2 * b * total) + b**2 * squares]
    )


def _expand(histogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hermite coefficients of standardised scores, and the size of their jumps.

    The bins' cumulative shares cut the latent variable into intervals. Within an interval the score
    is taken to be linear in the latent variable, with the bin's own mean and variance.
    """
    mass = ratio(histogram[..., 0], histogram[..., 0].sum(axis=1, keepdims=True))
    mean, deviation = _mean_and_deviation(*np.moveaxis(histogram, 2, 0))
    center, scale = _mean_and_deviation(*histogram.sum(axis=1).T[..., None])
    mean, deviation = ratio(mean - center, scale), ratio(deviation, scale)
    # The outer cuts must be finite, and the normal law has next to no mass past 7.
    cuts = ndtri(np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0))).clip(0, 1)).clip(-7, 7)
    integrals = _hermite_integrals(cuts) * (mass > _LEAST_MASS)
    latent_mean = ratio(integrals[1], integrals[0])
    latent_variance = ratio(np.sqrt(2) * integrals[2], integrals[0]) + 1 - latent_mean**2
    slope = deviation / np.sqrt(np.maximum(latent_variance, 1e-8))
    # By the recurrence z h_k = sqrt(k + 1) h_(k+1) + sqrt(k) h_(k-1).
    k = np.arange(1, _TERMS + 1)[:, None, None]
    times_z = np.sqrt(k + 1) * integrals[2:] + np.sqrt(k) * integrals[:-2]
    terms = ((mean - slope * latent_mean) * integrals[1:-1] + slope * times_z).sum(axis=2).T
    # The last term takes the variance that the series lacks, so that equal columns correlate fully.
    terms[:, -1] = np.sqrt(np.maximum(1 - (terms[:, :-1] ** 2).sum(axis=1), 0))
    levels = np.fmax.accumulate(np.where(mass > _LEAST_MASS, mean, np.nan), axis=1)
    # Rare values can climb in many small steps. Their skewness is about the whole climb.
    skewness = np.abs((mass * mean**3).sum(axis=1))
    climbs = np.where(skewness > _RARE_SKEWNESS, skewness, 0)
    return terms, np.maximum(np.nan_to_num(np.diff(levels)).max(axis=1), climbs)


def _hermite_integrals(cuts: np.ndarray) -> np.ndarray:
    """Integrate the normal density times h_k from cut to cut, for k from 0 to ``_TERMS + 1``.

    The h_k are the orthonormal Hermite polynomials.
    """
    integrals = [np.diff(ndtr(cuts))]
    before, current = np.zeros_like(cuts), np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, _TERMS + 2):
        integrals.append((current[:, :-1] - current[:, 1:]) / np.sqrt(k))
        before, current = current, (cuts * current - np.sqrt(k - 1) * before) / np.sqrt(k)
    return np.array(integrals)


@kernel
def _add_to_margins(
    raw: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    histogram: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add weighted rows to the scores' ``histogram`` and the raw values' ``sums``, in place."""
    for j in range(len(origin)):
        bins, count, total, squares = histogram[j], 0.0, 0.0, 0.0
        for i in range(len(raw)):
            score, weight, value = scores[i, j], weights[i], raw[i, j] - origin[j]
            if not np.isnan(score):
                at = int(min(max((score + _LARGEST_SCORE) * _BINS_PER_UNIT, 0.0), _BINS - 1.0))
                bins[at, 0] += weight
                bins[at, 1] += weight * score
                bins[at, 2] += weight * score * score
                count += weight
                total += weight * value
                squares += weight * value * value
        sums[0, j] += count
        sums[1, j] += total
        sums[2, j] += squares


def latent_correlation(
    pearson: np.ndarray, series: HermiteSeries, copies: int, counts: np.ndarray
) -> np.ndarray:
    """Return the latent correlations for the scores' Pearson correlations from ``counts`` rows.

    The first columns are ``copies`` of the variables, and any further ones count as normal. Each
    entry is solved by itself, so the result may be indefinite.
    """
    require_memory(_LATENT_ARRAYS, len(pearson), "a copula of columns with ties")
    rest = len(pearson) - copies * len(series.jumps)
    terms = np.vstack([*[series.coefficients] * copies, np.tile(np.eye(1, _TERMS), (rest, 1))])
    jumps = np.concatenate([*[series.jumps] * copies, np.zeros(rest)])
    # A continuity correction of half a row, or two rare levels that never meet would give -1.
    # Where rare levels avoid each other, Mehler's curve is flat and one row moves rho far. The
    # correction then grows with that curvature, to about Agresti and Coull's (1998) two rows.
    curvature = terms[:, 1] / terms[:, 0]
    rows = np.maximum(-np.sign(pearson) * np.outer(curvature, curvature), 0.5)
    correction = rows * np.outer(jumps, jumps) / np.maximum(counts, 1)
    latent = np.sign(pearson) * np.maximum(np.abs(pearson) - correction, 0)
    _solve_mehler(latent, terms)
    return latent


def without_latent_normal(
    pearson: np.ndarray, series: HermiteSeries, counts: np.ndarray
) -> np.ndarray:
    """Return a mask of the coarse columns whose latent correlations would invent edges.

    Those correlations are estimated pair by pair, so their errors do not cancel in a nearly
    singular matrix, as those of Pearson's do. That arises in two ways.

    - Another column all but determines the levels, as when a question is skipped after a "no".
    - The other latent correlations are indefinite beyond their sampling error, as when a category
      is a logical function of others. That refutes the model, and no coarse column is trusted.

    Rounding adds to a correlation the variance ``(1 / (r_i r_j) - 1) / n``, for reliabilities r.
    By Wigner's semicircle law, the eigenvalues of such errors reach twice the root of a row's sum.
    """
    is_coarse = series.reliability < 1
    latent = latent_correlation(pearson, series, 1, counts)
    unexplained = 1 - ((latent - np.eye(len(latent))) ** 2).max(axis=1)
    is_determined = is_coarse & (1 - series.reliability > _DETERMINED * unexplained)
    variances = (1 / np.outer(series.reliability, series.reliability) - 1) / np.maximum(counts, 1)
    latent[np.diag_indices_from(latent)] += 2 * np.sqrt(variances.sum(axis=1))
    is_refuted = cholesky(latent[np.ix_(~is_determined, ~is_determined)]) is None
    is_common = is_determined.sum() > _MOST_DETERMINED * is_coarse.sum()
    return is_coarse if is_refuted or is_common else is_determined


@kernel
def _solve_mehler(matrix: np.ndarray, terms: np.ndarray) -> None:
    """Solve Mehler's formula for each entry in place, by Newton's method with bisection."""
    for i in range(len(matrix)):
        matrix[i, i] = 1.0
        for j in range(i):
            target, high = matrix[i, j], _LARGEST_CORRELATION
            rho, low = target / (terms[i, 0] * terms[j, 0]), -high
            if terms[i, 0] < 1 or terms[j, 0] < 1:
                rho = min(max(rho, low), high)
                for _ in range(60):  # bisection alone would reach the tolerance in 41
                    value, slope, power = 0.0, 0.0, 1.0
                    for k in range(_TERMS):
                        slope += (k + 1) * terms[i, k] * terms[j, k] * power
                        power *= rho
                        value += terms[i, k] * terms[j, k] * power
                        if abs(power) < 1e-13:
                            break
                    low, high = (rho, high) if value < target else (low, rho)
                    step = (target - value) / slope
                    if abs(step) < 1e-12 or high - low < 1e-12:
                        break
                    rho = rho + step if low < rho + step < high else (low + high) / 2
            matrix[i, j] = matrix[j, i] = rho
