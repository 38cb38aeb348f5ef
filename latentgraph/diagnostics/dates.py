"""Dates that do not run as the settings assume: evenly, and forward."""

import numpy as np

from latentgraph.diagnostics.finding import Finding, Rows
from latentgraph.preprocessing.log_diff import DIFFERENCES
from latentgraph.preprocessing.settings import Settings

#: Daily rows may skip a long weekend without leaving a hole.
_WEEKEND_DAYS = 5


def irregular_dates(rows: Rows, settings: Settings, time_series: bool) -> list[Finding]:
    at = rows.followed(1)
    counts_rows = (
        settings.lags
        or settings.prepare in DIFFERENCES
        or any(not isinstance(period, str) for period in settings.period)
    )
    if rows.times is None or settings.segments is not None or not (counts_rows or time_series):
        return []
    steps = rows.times[at + 1] - rows.times[at]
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
    usual = np.median(steps[steps > 0]) if steps.any() else np.inf
    longest = _WEEKEND_DAYS if np.isclose(usual, 1) else 1.5 * usual
    # The autocorrelations bear a few stray rows, but each one spoils a lag or shifts a cycle.
    borne = 0 if counts_rows else len(steps) / 10
    segments = (
        "If the table holds several subjects or runs, name their column: segments (--segments)."
    )
    for code, bad, what, advice in (
        ("dates_unordered", steps < 0, "go back", f"Sort the rows by date. {segments}"),
        ("dates_repeated", steps == 0, "repeat", f"Drop or average the repeats. {segments}"),
        (
            "dates_holes",
            (steps > longest) & bool(counts_rows),
            "have holes",
            "Add empty rows for the missing times; a period of day, week or year needs none.",
        ),
    ):
        if bad.sum() > borne:
            cause = (
                f"The dates {what} in {bad.mean():.2%} of the steps, as at row "
                f"{rows.numbers[at[bad.argmax()] + 1]:,} (counting from 0), but the rows are taken "
                "to be evenly spaced in time."
            )
            findings.append(Finding(code, cause, advice))
    return findings
