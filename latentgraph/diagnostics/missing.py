"""Check missing values: codes such as -999 that stand for one, and gaps that are not random."""

import re

import numpy as np

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, columns_named
from latentgraph.diagnostics.sample import Sample

#: A code must occur this often, and one end of a column can hold this many different codes.
_FEWEST_REPEATS, _MOST_CODES = 3, 3
#: Among a few levels any value repeats, so there a code must also look like one.
_CUSTOMARY_CODE = re.compile(r"-[\d.]+|9+(\.9+)?|9+[78]|77+|88+")
#: The gap between a code and the real values is at least this many of their interdecile ranges,
#: and this many of their smallest steps.
_GAP_IN_RANGES, _GAP_IN_STEPS = 1.2, 3
#: Missingness matters if it goes with a shift of this many standard deviations in another column.
_LEAST_SHIFT = 0.3
#: Each of the two groups of rows that are compared needs this many rows.
_FEWEST_ROWS = 5
#: Only this many columns are tested, those with the most missing values.
_MOST_COLUMNS = 200


def missing_value_codes(sample: Sample) -> tuple[list[Finding], Sample]:
    """Find values that recur far from all others. Return the sample with NaN in their place."""
    suspects = np.flatnonzero(_repeats_near_an_end(sample) & (sample.n_levels > 2))
    widest_gap = np.fmax.reduce(np.diff(sample.ordered[suspects], axis=1), axis=1)
    suspects = suspects[widest_gap > np.ptp(sample.quantiles(0, 1)[:, suspects], axis=0) / 4]
    codes = sorted({c for j in suspects for c in _codes_in(sample.ordered[j, : sample.counts[j]])})
    if not codes:
        return [], sample
    values, found = sample.columns.copy(), {}
    for j in np.flatnonzero(np.isin(values, codes).any(axis=1)).tolist():
        if own := _clear_of_other_values(values[j], codes):
            found[sample.names[j]] = own
            values[j, np.isin(values[j], own)] = np.nan
    if not found:
        return [], sample
    codes = sorted({code for own in found.values() for code in own})
    # The flag applies to all columns, so it is no remedy if a code is a real value in one of them.
    is_real_somewhere = np.isin(values, codes).any()
    how = f"={found!r}" if is_real_somewhere else f" ({quoted_flag('--missing-values', *codes)})"
    finding = Finding(
        "missing_value_code",
        f"In {columns_named(tuple(found))}, {' or '.join(f'{code:.15g}' for code in codes)} recurs "
        "far from all other values, so it looks like a code for a missing value.",
        f"Set missing_values{how}, or replace it with NaN.",
        tuple(found),
        {"missing_values": found if is_real_somewhere else codes if codes[1:] else codes[0]},
    )
    return [finding], sample.with_values(values)


def _repeats_near_an_end(sample: Sample) -> np.ndarray:
    """A quick screen: which columns repeat one of their few smallest or largest values."""
    span = _FEWEST_REPEATS - 1
    places = np.arange(_MOST_CODES * span + 1)
    ends = np.stack(np.broadcast_arrays(places, sample.counts[:, None] - 1 - places))
    values = sample.ordered[np.arange(len(sample.names))[:, None], ends.clip(0, len(sample) - 1)]
    return (values[..., span:] == values[..., :-span]).any(axis=(0, 2))


def _codes_in(column: np.ndarray) -> list[float]:
    """Cut a column at its widest gap, again and again, while one side of it looks like codes."""
    values, counts = np.unique(column, return_counts=True)
    found: list[float] = []
    while len(values) > 2:
        cut = int(np.diff(values).argmax()) + 1
        gap = values[cut] - values[cut - 1]
        for outer, inner in ((slice(cut), slice(cut, None)), (slice(cut, None), slice(cut))):
            if _are_codes(values[outer], counts[outer], values[inner], gap):
                found += values[outer].tolist()
                values, counts = values[inner], counts[inner]
                break
        else:
            break
    return found


def _are_codes(outer: np.ndarray, counts: np.ndarray, inner: np.ndarray, gap: float) -> bool:
    """Whether the distinct ``outer`` values, which a gap parts from the ``inner``, are codes."""
    # Zero is too often real: a machine at rest, or a day without rain.
    if len(outer) > _MOST_CODES or len(inner) < 2 or counts.max() < _FEWEST_REPEATS or 0 in outer:
        return False
    is_customary = all(_CUSTOMARY_CODE.fullmatch(f"{value:.10g}") for value in outer)
    if not is_customary and (len(inner) <= FEW_LEVELS or len(outer) > 1):
        return False
    low, high = np.quantile(inner, [0.1, 0.9])
    return bool(gap >= max(_GAP_IN_RANGES * (high - low), _GAP_IN_STEPS * np.diff(inner).min()))


def _clear_of_other_values(column: np.ndarray, codes: list[float]) -> list[float]:
    """The codes in a column that lie well outside its other values, or are its only negatives."""
    rest = column[~np.isin(column, codes) & ~np.isnan(column)]
    present = [code for code in codes if code in column]
    if not len(rest):
        return present
    margin, least, greatest = np.ptp(np.quantile(rest, [0.1, 0.9])) / 2, rest.min(), rest.max()
    return [c for c in present if max(least - c, c - greatest) > margin or c < 0 <= least]


def informative_missingness(sample: Sample) -> list[Finding]:
    """Find values that are not missing completely at random, which biases pairwise deletion.

    For each column with gaps, two-sample z tests compare the rows that lack it with those that
    have it, in the mean and in the absolute deviation of every other column.
    """
    n_missing = len(sample) - sample.counts
    enough = max(_FEWEST_ROWS, len(sample) / 100)
    tested = np.flatnonzero(np.minimum(n_missing, sample.counts) >= enough)
    if not len(tested):
        return []
    tested = tested[np.argsort(-n_missing[tested], kind="stable")[:_MOST_COLUMNS]]
    observed = ~np.isnan(sample.columns)
    lacks = (~observed[tested]).astype(float)
    n_lacking = lacks @ observed.T
    # n₁n₂ / (n₁ + n₂), the inverse variance of the difference between the two groups' means.
    precision = n_lacking * (1 - n_lacking / np.maximum(sample.counts, 1))
    deviations = sample.with_values(np.where(observed, np.abs(sample.winsorised), np.nan))
    z = np.zeros(precision.shape)
    for values in (sample.winsorised, deviations.winsorised):
        shift = np.abs(lacks @ values.T) / np.where(precision >= _FEWEST_ROWS, precision, np.inf)
        z = np.maximum(z, shift * np.sqrt(precision) * (shift > _LEAST_SHIFT))
    # The largest of m standard normals is about sqrt(2 log m), and two more leave a wide margin.
    limit = np.sqrt(2 * np.log(2 * z.size)) + 2
    if z.max() <= limit:
        return []
    worst, cause = np.unravel_index(z.argmax(), z.shape)
    finding = Finding(
        "informative_missingness",
        f"Whether column {sample.names[tested[worst]]!r} is missing depends on column "
        f"{sample.names[cause]!r}, so pairwise deletion biases the correlations.",
        'Set missing="em" (--missing em), which allows for that.',
        sample.named(np.sort(tested[z.max(axis=1) > limit])),
        {"missing": "em"},
    )
    return [finding]
