"""Check that the dates run forward in even steps, if the settings assume that they do."""

import numpy as np

from latentgraph.diagnostics.finding import Finding
from latentgraph.diagnostics.sample import Sample
from latentgraph.preprocessing.log_diff import DIFFERENCES
from latentgraph.preprocessing.settings import Settings

#: Daily rows may skip a long weekend without leaving a hole.
_WEEKEND_DAYS = 5
#: Otherwise a step is a hole if it is longer than this multiple of the median step.
_LONGEST_STEP = 1.5
#: Autocorrelations can bear this share of irregular steps. A lag, a difference or a period in rows
#: can bear none, since each such step spoils a pair of rows or shifts the cycle.
_STRAY_SHARE = 0.1


def has_even_dates(sample: Sample) -> bool:
    """Whether the table has dates, and nearly all of them go forward by one step."""
    if sample.times is None or not len(at := sample.with_successor):
        return False
    steps = sample.times[at + 1] - sample.times[at]
    return bool(np.mean((steps > 0) & (steps <= _longest_step(steps))) > 1 - _STRAY_SHARE)


def _longest_step(steps: np.ndarray) -> float:
    """The longest step between dates that is no hole, in days."""
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    return _WEEKEND_DAYS if np.isclose(usual, 1) else float(_LONGEST_STEP * usual)


def irregular_dates(sample: Sample, settings: Settings, time_series: bool) -> list[Finding]:
    """Find dates that run backward, are out of order, repeat or have holes."""
    at = sample.with_successor
    has_period_in_rows = any(not isinstance(period, str) for period in settings.period)
    needs_even_steps = bool(settings.lags or settings.prepare in DIFFERENCES or has_period_in_rows)
    needs_order = settings.segments is None and (needs_even_steps or time_series)
    if sample.times is None or not needs_order:
        return []
    steps = sample.times[at + 1] - sample.times[at]
    at, steps = at[~np.isnan(steps)], steps[~np.isnan(steps)]
    if len(steps) < 3:
        return []
    findings = []
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        steps = -steps
        if settings.lags:
            cause = (
                "The dates run backward, so each lagged edge points from the later row to the "
                "earlier."
            )
            findings.append(Finding("dates_backward", cause, "Put the oldest row first."))
    tolerated = 0 if needs_even_steps else _STRAY_SHARE * len(steps)
    segments = (
        "If the table holds several subjects or runs, name their column: segments (--segments)."
    )
    for code, is_bad, what, advice in (
        ("dates_unordered", steps < 0, "go back", f"Sort the rows by date. {segments}"),
        ("dates_repeated", steps == 0, "repeat", f"Drop or average the repeats. {segments}"),
        (
            "dates_holes",
            (steps > _longest_step(steps)) & needs_even_steps,
            "have holes",
            "Add empty rows for the missing times; a period of day, week or year needs none.",
        ),
    ):
        if is_bad.sum() > tolerated:
            cause = (
                f"The dates {what} in {is_bad.mean():.2%} of the steps, as at row "
                f"{sample.numbers[at[is_bad.argmax()] + 1]:,} (counting from 0), but the rows are "
                "taken to be evenly spaced in time."
            )
            findings.append(Finding(code, cause, advice))
    return findings
