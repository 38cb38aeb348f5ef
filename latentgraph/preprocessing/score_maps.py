"""The copula's increasing maps from each column's values to normal scores.

A map is piecewise linear between up to 32 quantiles, its knots. At a distance d past the last knot,
the score is higher by ``log(1 + growth * d / scale) / growth``, as in the tail of a lognormal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.conditional_scores import Regressors, conditional_scores
from latentgraph.preprocessing.ties import with_ties_restored

_KNOTS = 32
#: With this growth in the tails, an outlier scores little more than the largest ordinary value.
_WINSORISING_GROWTH = 4.0
#: For a robust fit the knots end at this score, which a few outliers cannot move, and the tails are
#: extrapolated from the centre. Outliers then keep large scores, by which they can be found.
_LAST_ROBUST_SCORE = 2.0
#: With regressors, later rows may lie anywhere, so the tails are extrapolated from this score on.
_LAST_CONDITIONAL_SCORE = 2.5


@dataclass(frozen=True)
class ScoreMaps:
    """A map for each column. A column with fewer knots than the most repeats its last one."""

    knots: np.ndarray
    scores: np.ndarray
    #: The scale and the growth of the lower tail, and then of the upper one: (p, 2, 2).
    tails: np.ndarray
    #: Whether each map makes the column normal given the regressors, and not by itself.
    conditional: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, p: int, copies: int, *, robust: bool, spacing: int = 1
    ) -> "ScoreMaps":
        """Fit the maps of ``p`` variables.

        A row holds ``copies`` of the variables, the later ones lagged, and then any other
        regressors. The knots of a conditional map are at least ``spacing`` ranks apart.
        """
        maps, series = [], with_ties_restored(rows[:, : p * copies])
        regressors = Regressors(rows[:, p * copies :]) if rows.shape[1] > p else None
        for j, column in enumerate(np.sort(series[:, :p], axis=0).T):
            ordered = column[~np.isnan(column)]
            if regressors is not None and _is_continuous(ordered):
                knots, scores = _knots(ordered, _LAST_CONDITIONAL_SCORE, spacing)
                scores = conditional_scores(series[:, j::p], knots, scores, regressors)
                maps.append((*_padded(knots, scores), _tails(knots, scores), True))
            else:
                maps.append((*_marginal_map(ordered, robust), False))
        return cls(*(np.array(part) for part in zip(*maps, strict=True)))

    def apply(self, rows: np.ndarray, copies: int = 1) -> np.ndarray:
        """Return the rows with scores in place of their first ``copies`` of the variables."""
        result = np.array(rows, order="C")
        for copy in range(copies):
            _to_scores(result, copy * len(self.knots), self.knots, self._segments, self.tails)
        return result

    def invert(self, scores: np.ndarray, column: int) -> np.ndarray:
        """Return one column's values for these scores, within the range of its knots."""
        return np.interp(scores, self.scores[column], self.knots[column])

    @cached_property
    def _segments(self) -> np.ndarray:
        """The score at each knot, and the slope from there to the next: (p, _KNOTS, 2)."""
        slopes = ratio(np.diff(self.scores, append=0), np.diff(self.knots, append=-np.inf))
        return np.stack([self.scores, slopes], axis=2)


SCORE_MAPS = Schema(ScoreMaps, "knots", "scores", "tails", "conditional")


def _is_continuous(ordered: np.ndarray) -> bool:
    """Say whether there are four values a knot, and no value fills a twentieth of the rows."""
    step = len(ordered) // 20
    return len(ordered) >= 4 * _KNOTS and bool((ordered[step:] > ordered[:-step]).all())


def _padded(knots: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Extend the knots and their scores to the length ``_KNOTS``, by repeating the last."""
    places = np.minimum(np.arange(_KNOTS), len(knots) - 1)
    return knots[places], scores[places]


def _marginal_map(ordered: np.ndarray, robust: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the knots, scores and tails that make a column's sorted values normal."""
    if not len(ordered):
        ordered = np.zeros(1)
    # A column of few levels has no centre from which a tail could be extrapolated.
    if robust and len((central := _knots(ordered, _LAST_ROBUST_SCORE))[0]) > _KNOTS / 4:
        return *_padded(*central), _tails(*central)
    knots, scores = _knots(ordered, -ndtri(0.5 / len(ordered)))
    span = scores[-1] - scores[0]
    scale = (knots[-1] - knots[0]) / span if span else abs(knots[0]) or 1.0
    return *_padded(knots, scores), np.array([(scale, _WINSORISING_GROWTH)] * 2)


def _knots(ordered: np.ndarray, last: float, spacing: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct quantiles at evenly spaced scores up to ``last``, and their own scores.

    A knot's own score is the normal quantile of its mean rank, which allows for ties.
    """
    places = (ndtr(np.linspace(-last, last, _KNOTS)) * len(ordered)).astype(int)
    places = np.minimum(places // spacing * spacing + spacing // 2, len(ordered) - 1)
    knots = np.unique(ordered[places])
    ranks = (ordered.searchsorted(knots) + ordered.searchsorted(knots, "right") + 1) / 2
    return knots, ndtri(ranks / (len(ordered) + 1))


def _tails(knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the scale and growth of the lower tail, and then of the upper one: (2, 2)."""
    return np.array([_upper_tail(-knots[::-1], -scores[::-1]), _upper_tail(knots, scores)])


def _upper_tail(knots: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """Return the scale and growth of a lognormal tail through the last two units of score.

    If the knots show no skew to the right, the growth is all but zero, which is a normal tail.
    """
    step = min((scores[-1] - scores[0]) / 2, 1.0)
    inner, outer = np.diff(np.interp(scores[-1] - step * np.array([2, 1, 0]), scores, knots))
    growth = max(np.log(outer / inner), 1e-6)
    return outer * growth / -np.expm1(-growth) / step, growth / step


@kernel
def _to_scores(
    rows: np.ndarray, first: int, knots: np.ndarray, segments: np.ndarray, tails: np.ndarray
) -> None:
    """Replace the values by their scores in place, in the columns from ``first`` on."""
    for j in range(len(knots)):
        own, segment = knots[j], segments[j]
        for i in range(len(rows)):
            value, at = rows[i, first + j], 0
            for half in (16, 8, 4, 2, 1):  # a binary search among _KNOTS, without a branch
                at += half * (value >= own[at + half])
            score = segment[at, 0] + segment[at, 1] * (value - own[at])
            if value < own[0] or value > own[_KNOTS - 1]:
                side = int(value > own[0])
                scale, growth = tails[j, side, 0], tails[j, side, 1]
                beyond = np.log1p(growth * abs(value - own[at]) / scale) / growth
                score = segment[at, 0] + (beyond if side else -beyond)
            rows[i, first + j] = score
