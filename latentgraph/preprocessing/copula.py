"""``copula=True``: the correlations of the Gaussian variables of which the columns are images.

Each column goes through an increasing map to normal scores, which the first block of rows fixes.
Whatever shape the scores then have (ties, few levels, or rows unlike the first ones) shows in their
histogram, which gives their Hermite coefficients a_k as a function of the latent variable. Two
columns' Pearson correlation is ``sum_k a_k b_k rho^k`` (Mehler, 1866), and is solved for rho. For
continuous columns this is the nonparanormal of Liu, Lafferty and Wasserman (2009), and for ratings
it estimates the polychoric correlation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from latentgraph._utils.jit import kernel
from latentgraph._utils.memory import require_memory
from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.conditional_scores import Regressors, conditional_scores
from latentgraph.preprocessing.ties import with_ties_restored

_KNOTS = 32
#: Past the last knot a score grows as ``log(1 + growth * distance) / growth``. With this growth a
#: wild value counts for little more than the largest ordinary one.
_TAMING = 4.0
#: For a robust fit the knots end at this score, which a few outliers do not move, and the tails go
#: on as the centre suggests. Outliers then stay far out, where they can be found.
_CENTRE = 2.0
#: Given regressors, later rows may lie anywhere, so the tails go on in the same way.
_CONDITIONAL_REACH = 2.5
#: The histogram's bins for each unit of score, and the score at which it ends.
_FINENESS, _REACH = 4, 8
_BINS = 2 * _FINENESS * _REACH
_TERMS = 101
#: A column whose scores hold this share of the latent variance is Gaussian, within sampling error.
#: Even without ties, n ranks lose about 0.4 / n of it, so few rows may lose this much over n.
_GAUSSIAN, _RANKS_LOSS = 0.995, 0.6
#: The columns whose shapes are worked out together, which bounds the memory.
_BATCH = 256
#: The p x p arrays of a fit in which some scores are not Gaussian.
_LATENT_ARRAYS = 15
_LARGEST_CORRELATION = 0.999


@dataclass(frozen=True)
class NormalScores:
    """A piecewise linear map for each column. A column with fewer knots repeats its last."""

    knots: np.ndarray
    scores: np.ndarray
    #: Below and above the knots, the values for each unit of score, and the growth: (p, 2, 2).
    tails: np.ndarray
    #: The columns whose scores are normal given the regressors, and so need not be by themselves.
    conditional: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, p: int, copies: int, *, robust: bool, spacing: int = 1
    ) -> "NormalScores":
        """From rows of ``copies`` of the variables, the later ones lagged, and other regressors."""
        maps, others = [], rows[:, p * copies :]
        series = with_ties_restored(rows[:, : p * copies])
        given = Regressors(others) if rows.shape[1] > p else None
        for j, column in enumerate(np.sort(series[:, :p], axis=0).T):
            ordered = column[~np.isnan(column)]
            if given is not None and _is_continuous(ordered):
                knots, scores = _knots(ordered, _CONDITIONAL_REACH, spacing)
                scores = conditional_scores(series[:, j::p], knots, scores, given)
                maps.append((*_padded(knots, scores), _tails(knots, scores), True))
            else:
                maps.append((*_marginal_map(ordered, robust), False))
        return cls(*(np.array(part) for part in zip(*maps, strict=True)))

    def apply(self, rows: np.ndarray, copies: int = 1) -> np.ndarray:
        """Rows with their first columns mapped, which are so many ``copies`` of the variables."""
        result = np.array(rows, order="C")
        for copy in range(copies):
            _to_scores(result, copy * len(self.knots), self.knots, self._lines, self.tails)
        return result

    def invert(self, scores: np.ndarray, column: int) -> np.ndarray:
        """One column's values for these scores, within the range of the knots."""
        return np.interp(scores, self.scores[column], self.knots[column])

    def line_to(self, other: "NormalScores", rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the intercepts and slopes that turn these maps' scores into the ``other``'s.

        The lines match the mean and the variance of the two scores over the given rows.
        """
        (mean, deviation), (new_mean, new_deviation) = (
            _mean_and_deviation(*np.nansum([~np.isnan(scores), scores, scores**2], axis=1))
            for scores in (self._bounded_scores(rows), other._bounded_scores(rows))
        )
        slope = np.where(deviation * new_deviation > 0, ratio(new_deviation, deviation), 1.0)
        return new_mean - slope * mean, slope

    def _bounded_scores(self, rows: np.ndarray) -> np.ndarray:
        """Return the variables' scores, cut off so that a few outliers cannot dominate a sum."""
        return self.apply(rows[:, : len(self.knots)]).clip(-_REACH, _REACH)

    @cached_property
    def _lines(self) -> np.ndarray:
        slopes = ratio(np.diff(self.scores, append=0), np.diff(self.knots, append=-np.inf))
        return np.stack([self.scores, slopes], axis=2)


def _is_continuous(ordered: np.ndarray) -> bool:
    """Whether there are values enough for every knot, and none takes a twentieth of the rows."""
    step = len(ordered) // 20
    return len(ordered) >= 4 * _KNOTS and bool((ordered[step:] > ordered[:-step]).all())


def _padded(knots: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.minimum(np.arange(_KNOTS), len(knots) - 1)
    return knots[places], scores[places]


def _marginal_map(ordered: np.ndarray, robust: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(ordered)
    if not n:
        return np.zeros(_KNOTS), np.zeros(_KNOTS), np.array([[1.0, _TAMING]] * 2)
    knots, scores = _knots(ordered, -ndtri(0.5 / n))
    span = scores[-1] - scores[0]
    slope = (knots[-1] - knots[0]) / span if span else abs(knots[0]) or 1.0
    if robust and len((central := _knots(ordered, _CENTRE))[0]) > _KNOTS / 4:
        return *_padded(*central), _tails(*central)
    return *_padded(knots, scores), np.array([(slope, _TAMING)] * 2)


def _knots(ordered: np.ndarray, reach: float, spacing: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Values at evenly spaced scores, and the scores of their mean ranks."""
    places = ndtr(np.linspace(-reach, reach, _KNOTS)) * len(ordered)
    places = places.astype(int) // spacing * spacing + spacing // 2
    knots = np.unique(ordered[np.minimum(places, len(ordered) - 1)])
    ranks = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right") + 1) / 2
    return knots, ndtri(ranks / (len(ordered) + 1))


def _tails(knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.array([_upper_tail(-knots[::-1], -scores[::-1]), _upper_tail(knots, scores)])


def _upper_tail(knots: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """The upper tail of a lognormal that fits the upper knots; of a normal if they show no skew."""
    step = min((scores[-1] - scores[0]) / 2, 1.0)
    inner, outer = np.diff(np.interp(scores[-1] - step * np.array([2, 1, 0]), scores, knots))
    growth = max(np.log(outer / inner), 1e-6)
    return outer * growth / -np.expm1(-growth) / step, growth / step


@kernel
def _to_scores(
    rows: np.ndarray, first: int, knots: np.ndarray, lines: np.ndarray, tails: np.ndarray
) -> None:
    for j in range(len(knots)):
        own, line = knots[j], lines[j]
        for i in range(len(rows)):
            value, at = rows[i, first + j], 0
            for half in (16, 8, 4, 2, 1):  # a search among _KNOTS without a branch
                at += half * (value >= own[at + half])
            score = line[at, 0] + line[at, 1] * (value - own[at])
            if value < own[0] or value > own[_KNOTS - 1]:
                side = int(value > own[0])
                slope, growth = tails[j, side, 0], tails[j, side, 1]
                beyond = np.log1p(growth * abs(value - own[at]) / slope) / growth
                score = line[at, 0] + (beyond if side else -beyond)
            rows[i, first + j] = score


class Shapes(NamedTuple):
    """Each column's scores as a function of its latent variable."""

    #: The standardised Hermite coefficients, from the first: (p, _TERMS).
    coefficients: np.ndarray
    #: The largest jump between neighbouring levels, in standard deviations, times how coarse the
    #: column is as a whole.
    jumps: np.ndarray

    @property
    def reliability(self) -> np.ndarray:
        """The share of the scores' variance that is linear in the latent variable."""
        return self.coefficients[:, 0] ** 2


@dataclass(frozen=True)
class Margins:
    """Weighted sums of 1, a value and its square: of the scores by bin, and of the raw columns."""

    histogram: np.ndarray
    origin: np.ndarray
    raw: np.ndarray

    @classmethod
    def empty(cls, scores: NormalScores) -> "Margins":
        p = len(scores.knots)
        middle = scores.knots[np.arange(p), np.abs(scores.scores).argmin(axis=1)]
        return cls(np.zeros((p, _BINS, 3)), middle, np.zeros((3, p)))

    def extended(
        self, raw: np.ndarray, scores: np.ndarray, weights: np.ndarray, fade: float
    ) -> "Margins":
        """With more rows. A cell whose score is NaN is passed over."""
        histogram, sums = fade * self.histogram, fade * self.raw
        _tally(np.ascontiguousarray(raw), scores, weights, self.origin, histogram, sums)
        return Margins(histogram, self.origin, sums)

    def followed_by(self, later: "Margins", fade: float) -> "Margins":
        return Margins(
            fade * self.histogram + later.histogram, self.origin, fade * self.raw + later.raw
        )

    def rescaled(self, scores: NormalScores, intercept: np.ndarray, slope: np.ndarray) -> "Margins":
        """Return the margins for new maps, which turn a score s into ``intercept + slope * s``."""
        result = Margins.empty(scores)
        sums = _linear_image(np.moveaxis(self.histogram, 2, 0), intercept[:, None], slope[:, None])
        bins = ((ratio(sums[1], sums[0]) + _REACH) * _FINENESS).clip(0, _BINS - 1).astype(int)
        np.add.at(result.histogram, (np.arange(len(bins))[:, None], bins), np.moveaxis(sums, 0, 2))
        return replace(result, raw=_linear_image(self.raw, self.origin - result.origin, 1.0))

    def of_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each raw column."""
        mean, deviation = _mean_and_deviation(*self.raw)
        return self.origin + mean, deviation

    def of_scores(self) -> tuple[np.ndarray, np.ndarray]:
        return _mean_and_deviation(*self.histogram.sum(axis=1).T)

    def shapes(self, conditional: np.ndarray, least: float, n: float) -> Shapes:
        """Within a bin, the score is taken to be linear in the latent variable.

        The ``conditional`` columns, and those of a reliability under ``least``, count as Gaussian.
        """
        most = min(_GAUSSIAN, 1 - _RANKS_LOSS / max(n, 12))
        batches = (slice(at, at + _BATCH) for at in range(0, len(conditional), _BATCH))
        parts = [
            replace(self, histogram=self.histogram[some])._shapes(conditional[some], least, most)
            for some in batches
        ]
        return Shapes(*map(np.concatenate, zip(*parts, strict=True)))

    def _shapes(self, conditional: np.ndarray, least: float, most: float) -> Shapes:
        weight = self.histogram[..., 0]
        mass = ratio(weight, weight.sum(axis=1, keepdims=True))
        mean, spread = _mean_and_deviation(*np.moveaxis(self.histogram, 2, 0))
        center, scale = self.of_scores()
        mean, spread = ratio(mean - center[:, None], scale[:, None]), ratio(spread, scale[:, None])
        cuts = np.clip(ndtri(np.clip(np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0))), 0, 1)), -7, 7)
        integrals = _hermite_integrals(cuts) * (mass > 1e-9)
        latent_mean = ratio(integrals[1], integrals[0])
        latent_variance = ratio(np.sqrt(2) * integrals[2], integrals[0]) + 1 - latent_mean**2
        slope = spread / np.sqrt(np.maximum(latent_variance, 1e-8))
        # z h_k = sqrt(k + 1) h_(k+1) + sqrt(k) h_(k-1)
        k = np.arange(1, _TERMS + 1)[:, None, None]
        times_z = np.sqrt(k + 1) * integrals[2:] + np.sqrt(k) * integrals[:-2]
        terms = ((mean - slope * latent_mean) * integrals[1:-1] + slope * times_z).sum(axis=2).T
        # What the series lacks goes into its last term, so that equal columns correlate fully.
        terms[:, -1] = np.sqrt(np.maximum(1 - (terms[:, :-1] ** 2).sum(axis=1), 0))
        gaussian = (terms[:, 0] ** 2 > most) | (terms[:, 0] ** 2 < least) | (scale == 0)
        gaussian |= conditional
        terms[gaussian] = np.eye(1, _TERMS)
        levels = np.maximum.accumulate(np.where(mass > 1e-9, mean, -np.inf), axis=1)
        with np.errstate(invalid="ignore"):
            jumps = np.nan_to_num(np.diff(levels), posinf=0).max(axis=1)
        return Shapes(
            np.ascontiguousarray(terms), jumps * np.sqrt(np.maximum(1 - terms[:, 0] ** 2, 0))
        )


SCORES = Schema(NormalScores, "knots", "scores", "tails", "conditional")
MARGINS = Schema(Margins, "histogram", "origin", "raw")


def _mean_and_deviation(
    weight: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mean, square = ratio(total, weight), ratio(squares, weight)
    variance = square - mean**2
    return mean, np.sqrt(variance * (variance > 1e-13 * square))


def _linear_image(sums: np.ndarray, intercept: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
    """From the sums of 1, x and x^2, return those of 1, y and y^2 for y = intercept + slope x."""
    weight, total, squares = sums
    new_total = intercept * weight + slope * total
    return np.array(
        [weight, new_total, intercept * (new_total + slope * total) + slope**2 * squares]
    )


def _hermite_integrals(cuts: np.ndarray) -> np.ndarray:
    """From cut to cut, the integrals of the normal density times h_0 to h_(_TERMS + 1)."""
    integrals = [np.diff(ndtr(cuts))]
    before, current = np.zeros_like(cuts), np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, _TERMS + 2):
        integrals.append((current[:, :-1] - current[:, 1:]) / np.sqrt(k))
        before, current = current, (cuts * current - np.sqrt(k - 1) * before) / np.sqrt(k)
    return np.array(integrals)


@kernel
def _tally(
    raw: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    histogram: np.ndarray,
    sums: np.ndarray,
) -> None:
    for j in range(len(origin)):
        bins, count, total, squares = histogram[j], 0.0, 0.0, 0.0
        for i in range(len(raw)):
            score, weight, value = scores[i, j], weights[i], raw[i, j] - origin[j]
            if score == score:
                at = int(min(max((score + _REACH) * _FINENESS, 0.0), _BINS - 1.0))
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
    pearson: np.ndarray, shapes: Shapes, copies: int, counts: np.ndarray
) -> np.ndarray:
    """Entry by entry, so it may be indefinite. Columns past the ``copies`` enter linearly."""
    require_memory(_LATENT_ARRAYS, len(pearson), "a copula of columns with ties")
    rest = len(pearson) - copies * len(shapes.jumps)
    terms = np.vstack([*[shapes.coefficients] * copies, np.tile(np.eye(1, _TERMS), (rest, 1))])
    jumps = np.concatenate([*[shapes.jumps] * copies, np.zeros(rest)])
    # A continuity correction, lest two rare levels that never meet get a correlation of -1.
    correction = 0.5 * np.outer(jumps, jumps) / np.maximum(counts, 1)
    latent = np.sign(pearson) * np.maximum(np.abs(pearson) - correction, 0)
    _solve_mehler(latent, terms)
    return latent


@kernel
def _solve_mehler(matrix: np.ndarray, terms: np.ndarray) -> None:
    """Newton's method within a bracket, in place."""
    for i in range(len(matrix)):
        matrix[i, i] = 1.0
        for j in range(i):
            target, high = matrix[i, j], _LARGEST_CORRELATION
            rho, low = target / (terms[i, 0] * terms[j, 0]), -high
            if terms[i, 0] < 1 or terms[j, 0] < 1:
                rho = min(max(rho, low), high)
                for _ in range(60):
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
