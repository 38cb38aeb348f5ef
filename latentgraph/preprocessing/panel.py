"""The adjusted statistics within subjects, with the bias of their lags corrected.

A subject's mean holds its later innovations, so lags that are centred on it correlate with the
errors. With T rows a subject, least squares is then off by about 1 / T (Nickell's bias). That
correlation follows from the coefficients, so it is subtracted, and the regression repeated until it
settles. This is the bias-corrected method of moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.regression import (
    ROUNDING,
    Regression,
    pseudo_inverse,
    regress,
    stepwise,
)
from latentgraph.preprocessing.subjects import Subjects, Within

#: The correction ends when no standardised coefficient moves by this much, or at this count.
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 200
#: An innovation's effect on later rows is followed for at most this many rows.
_HORIZON = 200
#: A growing step counts as divergence only above this size. Smaller ones may grow for a while, as
#: the other variables' corrections come in.
_NOTABLE_STEP = 0.01
#: Lags are selected at most this many times. The second time seldom adds any.
_MOST_SELECTIONS = 4


@dataclass(frozen=True, kw_only=True)
class Panel(Adjusted):
    """The statistics of rows from which their subjects' means were taken out."""

    subjects: Subjects
    within: Within
    #: Whether the subjects' rows are interleaved, so that adjacent rows of the table say nothing of
    #: the autocorrelation within a subject.
    is_interleaved: bool

    def correlation(self) -> np.ndarray:
        """The correlations within subjects. A counter of occasions is uncorrelated."""
        kept = ~self.subjects.is_counter
        return np.where(np.outer(kept, kept), super().correlation(), np.eye(self.p))

    @property
    def is_node(self) -> np.ndarray:
        """Which variables belong to the graph within subjects: all but traits and counters."""
        return ~(self.subjects.is_counter | self.subjects.is_trait)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of every column of the sums, and zero for a counter."""
        found, counters = super().deviations, np.tile(self.subjects.is_counter, self.summary.copies)
        found[: len(counters)][counters] = 0
        return found

    @cached_property
    def autocorrelations(self) -> np.ndarray:
        """The variables' autocorrelations within subjects, from lag 1 on: (lags, p)."""
        if not self.is_interleaved:
            return super().autocorrelations
        return self.subjects.autocorrelation[None] * (not self.summary.settings.lags)

    @cached_property
    def regression(self) -> Regression | None:
        """The regression on lags and other regressors, free of Nickell's bias."""
        return self._corrected[0] if self.summary.settings.lags else super().regression

    @property
    def is_settled(self) -> bool:
        """Whether the bias correction is usable. It may diverge for short, persistent series."""
        return not self.summary.settings.lags or self._corrected[1]

    def counts(self) -> np.ndarray:
        """Each pair's effective sample size. Lags cost about 1 / T of it, for T rows a subject."""
        return super().counts() * (1 - self._pairs[:1].sum() * bool(self.summary.settings.lags))

    @cached_property
    def _corrected(self) -> tuple[Regression, bool]:
        """Return the bias-corrected regression, and whether the correction is usable.

        The bias is computed for a sparse vector autoregression (VAR): each variable's own lags, and
        any others that stepwise selection finds after correction. With all lags in the VAR, their
        sampling errors would add up in the estimated bias.
        """
        p, lags, n = self.p, self.summary.settings.lags, self.sums.n_effective
        series, varies = p * (lags + 1), self.deviations > 0
        matrix = self._joint_correlation(self.sums)
        plain = regress(matrix, varies, p, lags, n)
        biased = plain.adjusted
        # The variables' standard deviations, as multiples of those of their lags.
        units = ratio(np.tile(self.deviations[:p], lags), self.deviations[p:series])
        chosen = np.tile(np.eye(p, dtype=bool), (lags, 1))
        for _ in range(_MOST_SELECTIONS):
            corrected, is_settled = _without_bias(biased, chosen, units[:, None], self._pairs)
            count, gram = chosen.sum(), np.ascontiguousarray(corrected[p:, p:])
            for j in range(p):  # at half the rows, since the correction magnifies a false choice
                chosen[stepwise(gram, corrected[p:, j], corrected[j, j], n / 2), j] = True
            if chosen.sum() == count:
                break
        matrix[:series, :series] += corrected - biased
        fit = regress(matrix, varies, p, lags, n)
        # No coefficients leave less residual covariance than least squares. With nearly collinear
        # lags the corrected ones can seem to, and the correction is dropped if they leave under
        # half.
        is_sound = np.linalg.eigvalsh(fit.covariance - plain.covariance / 2)[0] > -ROUNDING
        return (fit, is_settled) if is_sound else (plain, False)

    @cached_property
    def _pairs(self) -> np.ndarray:
        """The weight in Nickell's bias of each distance d = 1, 2, ... between two rows.

        It is ``sum_i (m_id / T_i) / sum_i (T_i - 1)``, where subject i has T_i usable rows and m_id
        pairs of them that are d apart. Only pairs in one segment are counted, as if a subject's
        segments had equal lengths.
        """
        used = self.within.rows[:, 0]
        n_rows, n_segments, _ = self.subjects.spans[: len(used)].T
        length = np.maximum(n_rows / n_segments - self.summary.settings.look_back, 1)
        share = np.minimum(used / (n_segments * length), 1)
        distances = range(1, min(int(np.ceil(length.max())), _HORIZON + 1))
        pairs = np.array([share @ np.maximum(1 - d / length, 0) for d in distances])
        return pairs / max(np.maximum(used - 1, 0).sum(), 1)


def _without_bias(
    biased: np.ndarray, chosen: np.ndarray, units: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Remove Nickell's bias from the covariance of variables and lags, by fixed-point iteration.

    Returns the corrected covariance, and whether all the iterations converged. ``chosen`` masks
    the VAR's coefficients by lagged column and target, ``units`` holds each variable's standard
    deviation over that of its lag, and ``pairs`` is `Panel._pairs`. A target whose steps begin to
    grow is taken to have no fixed point, and keeps its last coefficients.
    """
    p = chosen.shape[1]
    gram, cross = biased[p:, p:], biased[p:, :p]
    inverses = [pseudo_inverse(gram[np.ix_(own, own)])[0] for own in chosen.T]
    coefficients, bias = np.zeros((2, *cross.shape))
    moved, is_stuck = np.full(p, np.inf), np.zeros(p, bool)
    for _ in range(_MOST_ITERATIONS):
        new = np.zeros(cross.shape)
        for j, own in enumerate(chosen.T):
            new[own, j] = inverses[j] @ (cross[own, j] - bias[own, j])
        steps = np.abs(new - coefficients).max(axis=0)
        is_stuck |= steps > np.maximum(moved, _NOTABLE_STEP)
        # The first step is to plain least squares, which may be short by chance.
        moved = steps if bias.any() else moved
        coefficients = np.where(is_stuck, coefficients, new)
        contrasts = np.vstack([np.eye(p), -coefficients])
        errors = contrasts.T @ biased @ contrasts
        bias = units * _lag_error_covariance(coefficients * units, errors, pairs)
        if (steps * ~is_stuck).max() < _TOLERANCE and np.isfinite(moved).all():
            break
    else:
        is_stuck |= steps >= _TOLERANCE
    # The variables' own block changes too, so that the errors keep their covariance.
    own_block = coefficients.T @ bias + bias.T @ coefficients
    return biased - np.block([[own_block, bias.T], [bias, 0 * gram]]), not is_stuck.any()


def _lag_error_covariance(
    coefficients: np.ndarray, errors: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Return the covariance of the centred lags with the centred errors: (lags * p, p).

    It is ``-sum_d pairs[d] * cov(lags of row t + d, error of row t)``, where those covariances
    follow from the VAR's ``coefficients`` and the ``errors``' covariance.
    """
    p, total = len(errors), np.zeros(coefficients.shape)
    response = np.vstack([errors, total[p:]])
    for count in pairs:
        total -= count * response
        response = np.vstack([coefficients.T @ response, response[:-p]])
        if not _TOLERANCE**2 < np.abs(response).max() < 1 / _TOLERANCE:
            break
    return total
