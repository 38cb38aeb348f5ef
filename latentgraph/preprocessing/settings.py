"""The parameters that decide what happens to a row, and so cannot change in mid-stream."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from latentgraph._utils.checks import check_choice, check_flag, check_number
from latentgraph._utils.schema import Schema

NAMES = (
    *("halflife", "missing_values", "prepare", "segments", "subjects", "lags"),
    *("trend", "period", "covariates", "copula", "robust", "missing"),
)
#: The periods that are measured on a date index, in days.
CALENDAR = {"day": 1.0, "week": 7.0, "year": 365.2425}
#: The peak memory of plain sums, of robust weights and of a regression, in p x p arrays.
_SUMS_ARRAYS, _ROBUST_ARRAYS, _REGRESSION_ARRAYS = 2.5, 11, 9


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters of the same names. Those that may list several are tuples."""

    #: The half-life in use. It changes along a stream that ``chooses_halflife``.
    halflife: float | None = None
    #: Pairs of a column (None for all columns) and a code that stands for a missing value in it.
    missing_values: tuple[tuple[Hashable, float], ...] = ()
    prepare: str | None = None
    #: One column, or a list of several. A tuple is the name of one.
    segments: Hashable | list[Hashable] = None
    subjects: Hashable = None
    lags: int = 0
    trend: bool | str = False
    period: tuple[float | str, ...] = ()
    covariates: tuple[Hashable, ...] = ()
    copula: bool = False
    robust: bool = False
    missing: str = "pairwise"
    chooses_halflife: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Settings":
        """The settings from an estimator's parameters. A bad one raises a ValueError."""
        check_number("halflife", given["halflife"], above=0, also=(None, "auto"))
        check_choice("prepare", given["prepare"], (None, "log", "diff", "logdiff", "clr"))
        check_number("lags", given["lags"], at_least=0, whole=True)
        check_choice("missing", given["missing"], ("pairwise", "em"))
        if not isinstance(trend := given["trend"], bool | np.bool_) and str(trend) != "steps":
            raise ValueError(f"trend must be True, False or 'steps', not {trend!r}.")
        for name in ("copula", "robust"):
            check_flag(name, given[name])
        for period in (periods := several(given["period"])):
            check_number("period", period, at_least=2, also=tuple(CALENDAR))
        covariates, segments = several(given["covariates"]), given["segments"]
        segments = [segments] if isinstance(segments, tuple) else list(several(segments))
        named = {"covariates": covariates, "segments": segments, "subjects": [given["subjects"]]}
        for name, columns in named.items():
            if bad := [column for column in columns if not isinstance(column, Hashable)]:
                raise ValueError(f"{name} takes a column's name or position, not {bad[0]!r}.")
        listed: dict[str, Any] = {
            "segments": segments if len(segments) > 1 else next(iter(segments), None),
            "period": tuple(dict.fromkeys(periods)),
            "covariates": tuple(dict.fromkeys(covariates)),
            "missing_values": _missing_value_codes(given["missing_values"]),
        }
        if isinstance(given["halflife"], str):
            listed |= {"halflife": None, "chooses_halflife": True}
        return cls(**{name: given[name] for name in NAMES} | listed)

    @cached_property
    def has_regressors(self) -> bool:
        return bool(self.lags or self.trend or self.period or self.covariates)

    @property
    def segment_columns(self) -> list[Hashable]:
        """The columns that no lag or difference crosses: the subjects' first, if there is one."""
        segments = self.segments if isinstance(self.segments, list) else [self.segments]
        return [column for column in (self.subjects, *segments) if column is not None]

    @property
    def has_steps(self) -> bool:
        """Whether the levels of unlabelled batches are among the regressors."""
        return self.trend == "steps"

    @property
    def needs_dates(self) -> bool:
        """Whether a period is measured by the calendar and not in rows."""
        return any(period in CALENDAR for period in self.period)

    @cached_property
    def uses_em(self) -> bool:
        """Whether missing values are filled in by EM.

        Robust weights need whole rows, and a regression would magnify the slight contradictions
        among pairwise correlations.
        """
        return self.missing == "em" or self.robust or self.has_regressors

    @cached_property
    def look_back(self) -> int:
        """How many earlier rows a row's treatment needs."""
        return self.lags + (self.prepare in ("diff", "logdiff"))

    @property
    def least_arrays(self) -> float:
        """A lower bound on how many p x p arrays the preprocessing holds at once."""
        sums = _SUMS_ARRAYS * (self.lags + 1 + self.has_steps) ** 2
        return max(sums, _ROBUST_ARRAYS * self.robust, _REGRESSION_ARRAYS * self.has_regressors)

    def changed(self, other: "Settings") -> list[str]:
        """The names of the settings in which the other differs."""
        mine, theirs = (
            vars(s) | {"halflife": "auto" if s.chooses_halflife else s.halflife}
            for s in (self, other)
        )
        return [name for name in NAMES if mine[name] != theirs[name]]


SETTINGS = Schema(Settings, *NAMES, "chooses_halflife")


def several(value: Any) -> tuple[Any, ...]:
    """A parameter that may be None, one thing or a list, as a tuple."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value.tolist() if hasattr(value, "tolist") else value)
    return () if value is None else (value,)


def _missing_value_codes(given: Any) -> tuple[tuple[Hashable, float], ...]:
    """``missing_values``, which may be a number, a list or a dict, as pairs of column and code."""
    by_column = given if isinstance(given, Mapping) else {None: given}
    pairs = [(column, code) for column, codes in by_column.items() for code in several(codes)]
    for _, code in pairs:
        check_number("missing_values", code)
    return tuple((column, float(code)) for column, code in pairs)
