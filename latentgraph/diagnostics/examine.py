"""All checks in their order. Each sees the rows as the remedies before it would leave them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from latentgraph._utils.linalg import WIDE_SIZE, threads_for
from latentgraph.diagnostics import redundancy, series, shapes
from latentgraph.diagnostics.codes import missing_value_codes
from latentgraph.diagnostics.dates import irregular_dates
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, Rows
from latentgraph.diagnostics.labels import is_implied_by, likely_covariates
from latentgraph.diagnostics.missingness import informative_missingness
from latentgraph.diagnostics.wide import for_wide_table
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.pipeline import Pipeline

#: A sample of later rows alone, after a checkpoint or merged moments, must have this many.
_FEWEST_LATER_ROWS = 100


def examine(pipeline: Pipeline, adjusted: Adjusted) -> list[Finding]:
    """What is likely to be wrong with the rows, beyond what the settings already mend."""
    sample, names, settings = pipeline.rows, pipeline.columns.variables, pipeline.settings
    sums = adjusted.sums
    n = sums.n_effective
    chunk = sample.chunk
    if chunk is None or len(chunk.values) < max(min(_FEWEST_LATER_ROWS, n / 2), 4):
        correlations = adjusted.autocorrelations[:1, adjusted.varies]
        remembers = not adjusted.time_series and adjusted.regression is None
        return [series.AUTOCORRELATED] * (remembers and series.has_memory(correlations, max(n, 1)))
    assert chunk.numbers is not None
    raw = Rows(
        np.ascontiguousarray(chunk.values[:, : len(names)].T), names, chunk.numbers, chunk.times, n
    )
    with threads_for(0), np.errstate(over="ignore", invalid="ignore"):
        findings, raw = missing_value_codes(raw)
        rows = raw
        if adjusted.regression is not None:
            values = np.pad(
                chunk.values, ((0, 0), (0, len(adjusted.center) - chunk.values.shape[1]))
            )
            values[:, : len(names)] = raw.columns.T
            rows = raw.with_values(np.ascontiguousarray(adjusted.residuals(values).T))
        found, rows = likely_covariates(rows, _labels(pipeline, chunk.side))
        findings += [_besides(finding, settings.covariates) for finding in found]
        if len(rows.names) < len(names):
            raw = raw.of_columns(np.array([name in rows.names for name in names]))
        found, rows = series.time_structure(rows, settings, adjusted.time_series)
        findings += found + irregular_dates(raw, settings, adjusted.time_series)

        untouched = rows is raw
        if not untouched and len(rows) == len(raw):  # ratings less a mean only look continuous
            few = raw.levels[:, None] <= FEW_LEVELS
            rows = rows.with_values(np.where(few, raw.columns, rows.columns))
        records = _records(pipeline) if untouched and not findings else []
        wild, marked = shapes.outliers(
            rows, records, tamed=settings.copula and not settings.has_regressors
        )
        findings += [] if settings.robust else wild
        if not settings.copula:
            heavy = any(finding.code == "heavy_tails" for finding in wild)
            levels = [] if any(f.code == "wandering" for f in findings) else shapes.few_levels(raw)
            findings += levels + shapes.skew(rows, heavy=heavy)
        findings += [] if settings.completes else informative_missingness(rows)
        whole = adjusted.correlation if untouched and len(rows.names) == len(names) else None
        if len(names) >= WIDE_SIZE:
            findings = for_wide_table(findings, raw, settings)
        return (
            findings
            + redundancy.nearly_empty(raw)
            + redundancy.collinear(raw, rows, ~marked, whole)
        )


def _labels(pipeline: Pipeline, side: tuple[np.ndarray, ...]) -> dict[Hashable, np.ndarray]:
    """The side columns that are not covariates, nor implied by a covariate."""
    columns = pipeline.columns
    used = {columns.find(name, "covariates") for name in pipeline.settings.covariates}
    by_position = dict(zip(columns.side, side, strict=False))
    covariates = [column for j, column in by_position.items() if j in used]
    return {
        columns.labels[j]: column
        for j, column in by_position.items()
        if j not in used and not any(is_implied_by(column, other) for other in covariates)
    }


def _besides(finding: Finding, covariates: tuple[Hashable, ...]) -> Finding:
    return replace(finding, settings={"covariates": [*covariates, *finding.columns]})


def _records(pipeline: Pipeline) -> list[tuple[int, float, int]]:
    """The far values that forgetting has not yet made harmless."""
    oldest = pipeline.n_samples - 30 * (pipeline.settings.halflife or np.inf)
    records = pipeline.rows.records.items()
    return [(j, value, row) for (j, _), (value, row) in records if row >= oldest]
