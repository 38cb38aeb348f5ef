"""Ties that floating-point rounding has split, as 0.3 - 0.2 and 0.2 - 0.1 are."""

import numpy as np

#: Neighbouring values are one if their gap is under this share both of their size and of the
#: column's range. A difference keeps the rounding error of its two readings, so this allows for
#: readings of up to about 1e10 times their resolution.
_TOLERANCE = 1e-5
#: Rounding gives a value only a few variants. A longer run of close values is a real cluster.
_MOST_VARIANTS = 32


def with_ties_restored(rows: np.ndarray) -> np.ndarray:
    """Return a copy in which values of a column that differ only by rounding are equal.

    Ranks and medians would otherwise treat the rounding error as information, and so depend on
    the units of the readings. A column in which no value repeats is left as it is.
    """
    return _restore_ties(rows.copy(), np.sort(rows, axis=0))


def sorted_with_ties(rows: np.ndarray) -> np.ndarray:
    """Return each column of `with_ties_restored` in rising order, and then its NaNs."""
    ordered = np.sort(rows, axis=0)
    return _restore_ties(ordered, ordered)


def _restore_ties(rows: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Restore the ties of ``rows`` in place and return them, given their sorted columns."""
    gaps = np.diff(ordered, axis=0)
    is_close = (gaps > 0) & (gaps <= _TOLERANCE * np.abs(ordered[1:]))
    for j in np.flatnonzero((gaps == 0).any(axis=0) & is_close.any(axis=0)):
        seen = ~np.isnan(rows[:, j])
        values, codes = np.unique(rows[seen, j], return_inverse=True)
        central_range = np.ptp(np.quantile(rows[seen, j], [0.01, 0.99]))  # free of outliers
        tolerance = _TOLERANCE * np.minimum(np.abs(values), central_range)
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)
        sizes = np.diff(starts, append=len(values))
        is_tie = (sizes <= _MOST_VARIANTS).repeat(sizes)
        rows[seen, j] = np.where(is_tie, values[starts].repeat(sizes), values)[codes]
    return rows
