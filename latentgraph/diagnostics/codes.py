"""A repeated value far from all others, which is a code for a missing value."""

import re

import numpy as np

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, Rows, columns_named

_LEAST_REPEATS, _MOST_CODES = 3, 3
#: Among a few levels any value repeats, so there a code must also look like one.
_CUSTOMARY = re.compile(r"-[\d.]+|9+(\.9+)?|9+[78]|77+|88+")


def missing_value_codes(rows: Rows) -> tuple[list[Finding], Rows]:
    """The finding, and the rows with the codes taken as missing."""
    suspects = np.flatnonzero(_repeats_at_an_end(rows) & (rows.levels > 2))
    least, greatest = rows.quantiles(0, 1)[:, suspects]
    widest = np.fmax.reduce(np.diff(rows.ordered[suspects], axis=1), axis=1)
    suspects = suspects[widest > (greatest - least) / 4]
    codes = sorted(
        {code for j in suspects for code in _codes_in(rows.ordered[j, : rows.counts[j]])}
    )
    if not codes:
        return [], rows
    values, found = rows.columns.copy(), {}
    for j in np.flatnonzero(np.isin(values, codes).any(axis=1)).tolist():
        if own := _outlying(values[j], codes):
            found[rows.names[j]] = own
            values[j, np.isin(values[j], own)] = np.nan
    if not found:
        return [], rows
    codes = sorted({code for own in found.values() for code in own})
    # One list serves for all columns, unless the same number is a real value somewhere.
    everywhere = not np.isin(values, codes).any()
    setting = (codes[0] if len(codes) == 1 else codes) if everywhere else found
    words = [f"{code:.15g}" for code in codes]
    # The flag applies to all columns, so it would blank the real values too.
    how = f" ({quoted_flag('--missing-values', *codes)})" if everywhere else f"={found!r}"
    finding = Finding(
        "missing_value_code",
        f"In {columns_named(tuple(found))}, {' or '.join(words)} recurs far from all other values, "
        "so it looks like a code for a missing value.",
        f"Set missing_values{how}, or replace it with NaN.",
        tuple(found),
        {"missing_values": setting},
    )
    return [finding], rows.with_values(values)


def _repeats_at_an_end(rows: Rows) -> np.ndarray:
    """Whether a value recurs so near either end of a column that it could be a code."""
    span = _LEAST_REPEATS - 1
    places = np.arange(_MOST_CODES * span + 1)
    ends = np.stack(np.broadcast_arrays(places, rows.counts[:, None] - 1 - places))
    values = rows.ordered[np.arange(len(rows.names))[:, None], ends.clip(0, len(rows) - 1)]
    return (values[..., span:] == values[..., :-span]).any(axis=(0, 2))


def _codes_in(ordered: np.ndarray) -> list[float]:
    """The few values beyond a column's widest space, at either end."""
    values, counts = np.unique(ordered, return_counts=True)
    found: list[float] = []
    while len(values) > 2:
        cut = int(np.diff(values).argmax()) + 1
        space = values[cut] - values[cut - 1]
        for outer, inner in ((slice(cut), slice(cut, None)), (slice(cut, None), slice(cut))):
            if _are_codes(values[outer], counts[outer], values[inner], space):
                found += values[outer].tolist()
                values, counts = values[inner], counts[inner]
                break
        else:
            break
    return found


def _are_codes(outer: np.ndarray, counts: np.ndarray, inner: np.ndarray, space: float) -> bool:
    # Zero is a real state too often: a machine at rest, a day without rain.
    if (
        len(outer) > _MOST_CODES
        or len(inner) < 2
        or counts.max() < _LEAST_REPEATS
        or not outer.all()
    ):
        return False
    customary = all(_CUSTOMARY.fullmatch(f"{value:.10g}") for value in outer)
    if not customary and (len(inner) <= FEW_LEVELS or len(outer) > 1):
        return False
    low, high = np.quantile(inner, [0.1, 0.9])
    return bool(space >= max(1.2 * (high - low), 3 * np.diff(inner).min()))


def _outlying(column: np.ndarray, codes: list[float]) -> list[float]:
    """Those of another column's codes that lie clear of this column's other values."""
    rest = column[~np.isin(column, codes) & ~np.isnan(column)]
    present = [code for code in codes if code in column]
    if not len(rest):
        return present
    low, high = np.quantile(rest, [0.1, 0.9])
    return [
        code
        for code in present
        if max(rest.min() - code, code - rest.max()) > (high - low) / 2 or code < 0 <= rest.min()
    ]
