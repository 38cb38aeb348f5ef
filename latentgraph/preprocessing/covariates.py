"""``covariates``, ``trend`` and ``period``: regressors that are appended to each row."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from latentgraph._utils.notices import listing
from latentgraph._utils.tables import refuse_cells, refuse_unusable
from latentgraph.preprocessing.chunk import Chunk, as_labels
from latentgraph.preprocessing.settings import CALENDAR
from latentgraph.preprocessing.step import Step

#: The trend is a polynomial in the row number, which needs no knowledge of the stream's length.
#: Higher powers than this are too nearly collinear for double precision.
TREND_DEGREE = 5
#: These harmonics are enough for a cycle of any shape up to 25 rows, such as the hours of a day.
MOST_HARMONICS = 12
#: A column with more labels than this is an identifier of rows, not of groups.
_MOST_LEVELS = 2000
#: Up to this many whole numbers may well be codes for sites, so each gets an effect of its own.
_MOST_CODES = 24


def powers(numbers: np.ndarray) -> np.ndarray:
    """Return the trend's regressors: powers of the row numbers, counted in thousands."""
    return np.power.outer(numbers / 1000, np.arange(1, TREND_DEGREE + 1))


def harmonics(clock: np.ndarray, period: float, *, whole_steps: bool = True) -> np.ndarray:
    """Return a Fourier basis for cycles of this period, at the times ``clock``.

    If the clock moves in ``whole_steps``, no wave is shorter than two steps (the Nyquist limit).
    """
    count = min(int(period // 2), MOST_HARMONICS) if whole_steps else MOST_HARMONICS
    angles = np.outer(2 * np.pi * (clock % period / period), np.arange(1, count + 1))
    # Rounded, so that a wave which is sampled only at its zeros is constant, and not noise.
    return np.hstack([np.cos(angles), np.sin(angles)]).round(7)


@dataclass(frozen=True)
class Trend(Step):
    """Appends the regressors of a polynomial trend."""

    halflife: float | None
    #: While rows are being scored, the number of the last row that was learned from.
    last: int | None = None

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        assert chunk.numbers is not None
        if self.last is None:
            return self, chunk.appended(powers(chunk.numbers))
        # A polynomial extrapolates badly, so the trend goes on at its mean slope over the known
        # rows. With forgetting those are the last three half-lives, or seven eighths of the weight.
        span = max(min(self.last, 3 * (self.halflife or np.inf)), 1)
        start, end = powers(np.array([self.last - span, self.last]))
        beyond = np.outer(np.maximum(chunk.numbers - self.last, 0) / span, end - start)
        return self, chunk.appended(powers(np.minimum(chunk.numbers, self.last)) + beyond)

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return replace(self, last=n_rows - 1)


@dataclass(frozen=True)
class Cycle(Step):
    """Appends the regressors of a cycle.

    The period is a number of rows, or a word of the calendar. A calendar period goes by the dates,
    so holes in them do not disturb it.
    """

    period: float | str

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        if not isinstance(self.period, str):
            assert chunk.numbers is not None
            return self, chunk.appended(harmonics(chunk.numbers, self.period))
        if chunk.times is None:
            raise ValueError(
                f"period={self.period!r} needs dates: a data frame with a DatetimeIndex, as "
                "read_chunks(..., dates=True) gives, or a file with a date column. Without them, "
                "give the period in rows."
            )
        refuse_cells(np.isnan(chunk.times)[:, None], "no date", ["(the index)"])
        days = CALENDAR[self.period]
        return self, chunk.appended(harmonics(chunk.times, days, whole_steps=False))


@dataclass(frozen=True)
class Covariates(Step):
    """Appends each numeric covariate, and an indicator column for each label of the others.

    New labels go at the end, so the earlier rows' sums only gain columns of zeros. Rows without a
    label are zero in every indicator, which makes them a group of their own. A numeric covariate
    also gets indicators for as long as it may be a code, that is, has few values and all whole.
    """

    #: Each covariate's name, by its place among the side columns.
    names: dict[int, Hashable]
    #: The places of the numeric covariates, as the first rows show them.
    numeric: tuple[int, ...] | None = None
    #: For each indicator column, the place of its covariate and its label.
    levels: tuple[tuple[int, str], ...] = ()
    #: The places of the numeric covariates that have proved to be measurements, not codes.
    measured: tuple[int, ...] = ()
    refuses_new_labels: bool = False

    stored = ("numeric", "levels", "measured")

    @property
    def unused(self) -> list[int]:
        """The indicators of covariates that proved to be measurements, as negative indices."""
        count = len(self.levels)
        return [k - count for k, (place, _) in enumerate(self.levels) if place in self.measured]

    def apply(self, chunk: Chunk) -> tuple[Self, Chunk]:
        numeric = self.numeric
        if numeric is None:
            numeric = tuple(place for place in self.names if chunk.side[place].dtype != object)
        levels = {level: index for index, level in enumerate(self.levels)}
        row_levels = [self._label_levels(chunk, p, levels) for p in self.names if p not in numeric]
        numbers = [self._numbers(chunk.side[place], self.names[place]) for place in numeric]
        measured = list(self.measured)
        for place, values in zip(numeric, numbers, strict=True):
            indices, is_coded = self._code_levels(values, place, levels)
            row_levels.append(indices)
            measured += [] if is_coded or place in measured else [place]
        dummies = np.zeros((len(chunk.values), len(levels) + 1))
        for indices in row_levels:
            dummies[np.arange(len(indices)), indices] = 1
        after = replace(self, numeric=numeric, levels=tuple(levels), measured=tuple(measured))
        return after, chunk.appended(np.column_stack([*numbers, dummies[:, :-1]]))

    def for_scoring(self, n_rows: int, *, continuing: bool) -> Self:
        return replace(self, refuses_new_labels=True)

    def _label_levels(
        self, chunk: Chunk, place: int, levels: dict[tuple[int, str], int]
    ) -> np.ndarray:
        """Return each row's index into ``levels``, or -1 without a label. New labels are added."""
        (codes, labels), name = as_labels(chunk.side[place]), self.names[place]
        if self.refuses_new_labels and (
            new := [label for label in labels if (place, label) not in levels]
        ):
            raise self._unseen_labels_error(place, new)
        indices = [levels.setdefault((place, label), len(levels)) for label in labels]
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"The covariate {name!r} takes the number of labels past {_MOST_LEVELS:,}, and "
                "each is a regressor. Is it an identifier, or numbers that were read as text?"
            )
        return np.array([*indices, -1])[codes]

    def _code_levels(
        self, values: np.ndarray, place: int, levels: dict[tuple[int, str], int]
    ) -> tuple[np.ndarray, bool]:
        """Return each number's index into ``levels``, or -1, and whether the numbers may be codes.

        New values are added only for as long as they may be.
        """
        own = {float(label): index for (at, label), index in levels.items() if at == place}
        is_coded = place not in self.measured
        for value in pd.unique(values[~np.isnan(values)]).tolist() if is_coded else ():
            if value not in own:
                if not (is_coded := value.is_integer() and len(own) < _MOST_CODES):
                    break
                if self.refuses_new_labels:
                    raise self._unseen_labels_error(place, [f"{value:g}"])
                own[value] = levels[place, str(int(value))] = len(levels)
        codes = pd.Index(list(own), dtype=float).get_indexer(values)
        return np.array([*own.values(), -1])[codes], is_coded

    def _unseen_labels_error(self, place: int, labels: list[str]) -> ValueError:
        return ValueError(
            f"The covariate {self.names[place]!r} has labels that the model has not seen, so their "
            f"effect is unknown: {listing(labels)}. Fit some of their rows first."
        )

    @staticmethod
    def _numbers(column: np.ndarray, name: Hashable) -> np.ndarray:
        """Return a numeric covariate as floats, refusing text and infinite values."""
        try:
            numbers = column.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The covariate {name!r} began as numbers, but now has text ({error}). To take it "
                "as labels, give it as text or as a pandas category from the first row."
            ) from None
        refuse_unusable(numbers[:, None], (name,), gaps=True)
        return numbers
