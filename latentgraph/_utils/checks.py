"""Checks of parameter values, whose errors all have the same wording."""

from math import isfinite
from typing import Any

import numpy as np

_WHOLE = (int, np.integer)
_REAL = (int, float, np.integer, np.floating)


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    whole: bool = False,
    also: tuple[str | None, ...] = (),
) -> None:
    """Refuse a value that is neither a finite number within the bounds nor one of ``also``."""
    if value is None or isinstance(value, str):
        if value in also:
            return
    elif (
        isinstance(value, _WHOLE if whole else _REAL)
        and not isinstance(value, bool)
        and isfinite(value)
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (at_most is None or value <= at_most)
    ):
        return
    limits = {"above": above, "of at least": at_least, "of at most": at_most}
    bounds = " and".join(
        f" {word} {limit:g}" for word, limit in limits.items() if limit is not None
    )
    options = [*map(repr, also), ("a whole number" if whole else "a finite number") + bounds]
    raise ValueError(f"{name} must be {' or '.join(options)}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse a value that is not a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_choice(name: str, value: Any, words: tuple[str | None, ...]) -> None:
    """Refuse a value that is not one of the allowed ``words``."""
    if not isinstance(value, str | None) or value not in words:
        raise ValueError(f"{name} must be {' or '.join(map(repr, words))}, not {value!r}.")
