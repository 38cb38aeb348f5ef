"""``subjects``: who each row belongs to, each subject's means, and the rows about those means.

Nothing here needs a subject's rows to be adjacent. The state is a few rows for each subject.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from latentgraph._utils.jit import kernel
from latentgraph._utils.tables import Names
from latentgraph.moments.sums import ratio
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.segments import joint_labels
from latentgraph.preprocessing.step import Step

#: A column with such a name counts the occasions, if its values bear that out.
_OCCASION = re.compile(
    r"(t|time(point)?|day|week|month|year|beep|prompt|ping|signal|occasion|wave|visit|session"
    r"|trial|round|period|obs(ervation)?|measurement)[ _.]?(n|no|nr|num|number|id|idx|index)?"
)
#: A counter rises at least this many times as often as it falls. Three prompts a day give 2.
_RISES_PER_FALL = 1.5


@dataclass(frozen=True)
class Subjects(Step):
    """Numbers the subjects in ``Chunk.subjects``, and keeps each one's means of the variables."""

    #: The names of the subjects' column and then of any segments' columns, by their places among
    #: the side columns.
    columns: dict[int, Hashable]
    variables: Names
    #: The subjects' labels, in the order of their first rows.
    labels: tuple[str, ...] = ()
    #: For each subject and variable, the total weight, the mean and the last value: (subjects, p).
    totals: Any = None
    means: Any = None
    last: Any = None
    #: For each subject, its numbers of rows and of segments, and its last segment: (subjects, 3).
    spans: Any = None
    #: For each variable, sums over a subject's successive values: the rises, the falls, the squared
    #: changes, and the squared deviations from the subject's mean: (4, p).
    changes: Any = 0.0

    stored = ("labels", "totals", "means", "last", "spans", "changes")

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        own, *others = self.columns.items()
        codes, found = joint_labels(chunk, dict([own]), "subject")
        is_new = pd.Index(self.labels, dtype=object).get_indexer(found) < 0
        labels = (*self.labels, *np.array(found, dtype=object)[is_new])
        subject = pd.Index(labels, dtype=object).get_indexer(found)[codes]
        segment = np.zeros(len(subject), np.int64)
        if others:  # a hash of the labels tells segments apart, with no list of them to keep
            codes, found = joint_labels(chunk, dict(others), "segment")
            segment = (pd.util.hash_array(np.array(found, object)) >> 12).astype(np.int64)[codes]
        shape = len(labels), len(self.variables)
        totals, means = grown(self.totals, shape), grown(self.means, shape)
        last, spans = grown(self.last, shape, np.nan), grown(self.spans, (len(labels), 3))
        values, weights = np.array(chunk.values, order="C"), _weights(chunk)
        changes = self.changes + np.zeros((4, shape[1]))
        _count_changes(values, subject, segment, weights, last, spans, changes)
        _centre_recursively(values, subject, weights, totals, means)
        changes[3] += np.nansum(values[weights > 0] ** 2, axis=0)
        state = {"totals": totals, "means": means, "last": last, "spans": spans, "changes": changes}
        after = replace(self, labels=labels, **state)
        return after, chunk._replace(subjects=np.column_stack([subject, segment]))

    @property
    def is_counter(self) -> np.ndarray:
        """A mask of the variables that number the occasions: their names say so, and they rise."""
        named = [bool(_OCCASION.fullmatch(str(name).lower())) for name in self.variables]
        return np.array(named) & (self.changes[0] > _RISES_PER_FALL * self.changes[1])

    @property
    def is_trait(self) -> np.ndarray:
        """Which variables are constant within each subject, but differ between subjects."""
        means = np.where(self.totals > 0, self.means, np.nan)
        return ~self.changes[:2].any(axis=0) & (np.fmax.reduce(means) > np.fmin.reduce(means))

    @property
    def autocorrelation(self) -> np.ndarray:
        """Each variable's lag-1 autocorrelation within subjects, by von Neumann's ratio."""
        return np.clip((self.changes[3] > 0) - ratio(self.changes[2], 2 * self.changes[3]), -1, 1)

    def table_of_means(self) -> pd.DataFrame:
        """Return a row of means for each subject that has any, without the counters."""
        names = pd.Index(list(self.variables), tupleize_cols=False)
        table = pd.DataFrame(self.means, list(self.labels), names).where(self.totals > 0)
        return table.loc[:, ~self.is_counter].dropna(how="all")


@dataclass(frozen=True)
class Within(Step):
    """Takes each subject's means out of the variables and of their regressors.

    A row becomes its recursive residual: its difference from the mean of the subject's k earlier
    rows, times ``sqrt(k / (k + 1))``. These are uncorrelated, and their sums of products are those
    about the subjects' final means. A subject's first row has none, and gets zero weight.
    """

    #: The number of variables, and how many times a row holds them: once, and once for each lag.
    p: int
    copies: int
    #: For each subject, its number of rows of nonzero weight, and their total weight: (subjects,
    #: 2).
    rows: Any = None
    #: For each subject and column, the total weight and the mean: (subjects, width).
    totals: Any = None
    means: Any = None
    is_scoring: bool = False

    stored = ("rows", "totals", "means")

    @property
    def overall_means(self) -> np.ndarray:
        """Each column's mean over all the rows that count."""
        return ratio((self.totals * self.means).sum(axis=0), self.totals.sum(axis=0))

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return replace(self, is_scoring=True)

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        assert chunk.subjects is not None
        subject, values = chunk.subjects[:, 0].copy(), np.array(chunk.values, order="C")
        rows = grown(self.rows, (subject.max() + 1, 2))
        totals, means = (grown(a, (len(rows), values.shape[1])) for a in (self.totals, self.means))
        if self.totals is not None:  # the indicator of a new label was zero in all earlier rows
            totals[:, self.totals.shape[1] :] = rows[:, 1:]
        if self.is_scoring:
            # Known means stay as they are, and the others are those of the rows at hand.
            own_totals, own = np.zeros(totals.shape), np.zeros(totals.shape)
            _centre_recursively(values, subject, np.ones(len(values)), own_totals, own)
            overall = grown(self.overall_means, means.shape[1:])
            means = np.where(totals > 0, means, np.where(own_totals > 0, own, overall))
            return replace(self, means=means), chunk._replace(values=chunk.values - means[subject])
        # A row is used only if it and each of its lags has some value, so that the means of the
        # variables and of their lags cover the same rows.
        series = values[:, : self.p * self.copies].reshape(len(values), self.copies, self.p)
        weights = _weights(chunk) * ~np.isnan(series).all(axis=2).any(axis=1)
        is_known = rows[:, 0] > 0
        np.add.at(rows, subject, np.column_stack([weights > 0, weights]))
        _centre_recursively(values, subject, weights, totals, means)
        counted = np.flatnonzero(weights)
        present, first = np.unique(subject[counted], return_index=True)
        weights[counted[first[~is_known[present]]]] = 0
        after = replace(self, rows=rows, totals=totals, means=means)
        return after, chunk._replace(values=values, weights=weights)


def grown(array: np.ndarray | None, shape: tuple[int, ...], fill: float = 0.0) -> np.ndarray:
    """Return a copy of an array that is enlarged to at least this shape, with ``fill``."""
    if array is None:
        return np.full(shape, fill)
    more = [(0, max(new - old, 0)) for old, new in zip(array.shape, shape, strict=True)]
    return np.pad(array, more, constant_values=fill)


def _weights(chunk: Chunk) -> np.ndarray:
    return np.ones(len(chunk.values)) if chunk.weights is None else chunk.weights.astype(float)


@kernel
def _centre_recursively(
    values: np.ndarray,
    subject: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
) -> None:
    """Turn values into recursive residuals, and update the means by Welford's method, in place."""
    for i in range(len(values)):
        total, mean, weight = totals[subject[i]], means[subject[i]], weights[i]
        for j in range(values.shape[1]):
            before, deviation = total[j], values[i, j] - mean[j]
            if not np.isnan(deviation):
                values[i, j] = deviation * np.sqrt(before / (before + weight)) if before else np.nan
                if weight:
                    total[j] += weight
                    mean[j] += deviation * (weight / total[j])


@kernel
def _count_changes(
    values: np.ndarray,
    subject: np.ndarray,
    segment: np.ndarray,
    weights: np.ndarray,
    last: np.ndarray,
    spans: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Update the ``last``, ``spans`` and ``changes`` of `Subjects` with these rows, in place.

    Of ``changes``, it updates the counts of rises and falls and the sum of squared differences.
    """
    for i in range(len(values)):
        span, previous = spans[subject[i]], last[subject[i]]
        span[1] += span[0] == 0 or span[2] != segment[i]
        span[0] += 1
        span[2] = segment[i]
        for j in range(values.shape[1]):
            if weights[i] and not np.isnan(values[i, j]):
                if not np.isnan(previous[j]):
                    change = values[i, j] - previous[j]
                    changes[0, j] += change > 0
                    changes[1, j] += change < 0
                    changes[2, j] += change**2
                previous[j] = values[i, j]
