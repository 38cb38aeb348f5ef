"""The parameters that decide what happens to a row, and so cannot change in mid-stream."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from latentgraph._utils.checks import check_flag, check_number, check_word
from latentgraph._utils.schema import Schema

NAMES = (
    *("halflife", "missing_values", "prepare", "segments", "lags"),
    *("trend", "period", "covariates", "copula", "robust", "missing"),
)
#: The periods that are measured on a date index, in days.
CALENDAR = {"day": 1.0, "week": 7.0, "year": 365.2425}


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters of the same names, checked, with a tuple for one or several."""

    halflife: float | None = None
    #: Pairs of a column, or None for all, and a value that means a missing one.
    missing_values: tuple[tuple[Hashable, float], ...] = ()
    prepare: str | None = None
    segments: Hashable = None
    lags: int = 0
    trend: bool = False
    period: tuple[float | str, ...] = ()
    covariates: tuple[Hashable, ...] = ()
    copula: bool = False
    robust: bool = False
    missing: str = "pairwise"

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Settings":
        check_number("halflife", given["halflife"], above=0, also=(None,))
        check_word("prepare", given["prepare"], (None, "log", "diff", "logdiff"))
        check_number("lags", given["lags"], at_least=0, whole=True)
        check_word("missing", given["missing"], ("pairwise", "em"))
        for name in ("trend", "copula", "robust"):
            check_flag(name, given[name])
        for period in (periods := several(given["period"])):
            check_number("period", period, at_least=2, also=tuple(CALENDAR))
        covariates, segments = several(given["covariates"]), given["segments"]
        for name, column in (("segments", segments), *(("covariates", c) for c in covariates)):
            if not isinstance(column, Hashable):
                raise ValueError(f"{name} takes a column's name or position, not {column!r}.")
        listed: dict[str, Any] = {
            "period": tuple(dict.fromkeys(periods)),
            "covariates": tuple(dict.fromkeys(covariates)),
            "missing_values": _codes(given["missing_values"]),
        }
        return cls(**{name: given[name] for name in NAMES} | listed)

    @cached_property
    def has_regressors(self) -> bool:
        return bool(self.lags or self.trend or self.period or self.covariates)

    @property
    def needs_dates(self) -> bool:
        return any(period in CALENDAR for period in self.period)

    @cached_property
    def completes(self) -> bool:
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
        """How many p x p arrays these steps hold at once, at the least."""
        steps = max(11 * self.robust, 9 * self.has_regressors)
        return max(steps, 2.5 * (self.lags + 1) ** 2)

    def changed(self, other: "Settings") -> list[str]:
        return [name for name in NAMES if getattr(self, name) != getattr(other, name)]


SETTINGS = Schema(Settings, *NAMES)


def several(value: Any) -> tuple[Any, ...]:
    """A parameter that may be None, one thing or a list, as a tuple."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value.tolist() if hasattr(value, "tolist") else value)
    return () if value is None else (value,)


def _codes(given: Any) -> tuple[tuple[Hashable, float], ...]:
    by_column = given if isinstance(given, Mapping) else {None: given}
    pairs = [(column, code) for column, codes in by_column.items() for code in several(codes)]
    for _, code in pairs:
        check_number("missing_values", code)
    return tuple((column, float(code)) for column, code in pairs)
