"""Run all checks in order. Each sees the rows as the remedies before it would leave them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from latentgraph._utils.linalg import WIDE_SIZE, threads_for
from latentgraph.diagnostics import missing, redundancy, series, shapes
from latentgraph.diagnostics.counts import compositional
from latentgraph.diagnostics.dates import irregular_dates
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding
from latentgraph.diagnostics.interventions import are_interventions, kept_as_evidence
from latentgraph.diagnostics.labels import is_implied_by, likely_covariates
from latentgraph.diagnostics.sample import Sample
from latentgraph.diagnostics.subjects import likely_subjects
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.covariates import Covariates
from latentgraph.preprocessing.panel import Panel
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.settings import Settings

#: After a checkpoint or merged moments, the sample holds only the later rows. It is examined once
#: it has this many, or half of all rows.
_FEWEST_LATER_ROWS = 100
#: No check means anything on fewer rows than this.
_FEWEST_ROWS = 4
#: An outlier is harmless once its weight has halved this many times.
_HALF_LIVES = 30
#: If one value fills this share of a column, a copula needs more than plain normal scores.
_TIED_SHARE = 0.02
_USE_RANKS = "Set copula=True (--copula), whose ranks tame them at little cost on so many columns."
_IS_SLOW = "On so many columns that is slow, and needs far more memory."


def examine(pipeline: Pipeline, adjusted: Adjusted) -> list[Finding]:
    """Find what is likely to be wrong with the rows, beyond what the settings already mend."""
    chunk, names, settings = pipeline.rows.chunk, pipeline.columns.variables, pipeline.settings
    n, p = adjusted.sums.n_effective, len(names)
    if chunk is None or len(chunk.values) < max(min(_FEWEST_LATER_ROWS, n / 2), _FEWEST_ROWS):
        # Without a sample, the sums still show the autocorrelation at lag one.
        is_allowed_for = adjusted.time_series or adjusted.regression is not None
        is_harmful = series.is_harmful(adjusted.autocorrelations[:1, adjusted.varies], max(n, 1))
        return [series.AUTOCORRELATED] if is_harmful and not is_allowed_for else []
    assert chunk.numbers is not None
    raw = Sample(np.ascontiguousarray(chunk.values[:, :p].T), names, chunk.numbers, chunk.times, n)
    with threads_for(0), np.errstate(over="ignore", invalid="ignore"):
        counts = raw
        findings, ratios = ([], raw) if settings.prepare else compositional(raw)
        if findings and (adjusted.regression is not None or isinstance(adjusted, Panel)):
            return findings  # the model's own adjustments are of the counts, and would mislead
        are_ratios = bool(findings) or settings.prepare == "clr"
        findings, raw = (findings, ratios) if are_ratios else missing.missing_value_codes(raw)
        sample = raw if adjusted.regression is None else _residuals(raw, chunk.values, adjusted)
        labels = _unused_labels(pipeline, chunk.side)
        if isinstance(adjusted, Panel):
            if not (is_node := adjusted.is_node).any():
                return findings
            if not is_node.all():
                raw, sample = raw.of_columns(is_node), sample.of_columns(is_node)
        else:
            found, within = likely_subjects(raw, _possible_subjects(pipeline, chunk.side, labels))
            if found and adjusted.regression is not None:
                return findings + found  # the model's own regression would mislead other checks
            findings, sample = findings + found, within if found else sample
        found, sample = likely_covariates(sample, labels, settings.covariates)
        findings += found
        if len(sample.names) < len(raw.names):  # a variable has turned out to be a label
            raw = raw.of_columns(np.array([name in sample.names for name in raw.names]))
        if isinstance(adjusted, Panel) or any(f.code == "subjects" for f in findings):
            findings += _memory_within_subjects(sample, adjusted)
        else:
            found, sample = series.time_structure(sample, settings, adjusted.time_series)
            if are_ratios and any("prepare" in finding.settings for finding in found):
                found = [] if adjusted.time_series else [series.AUTOCORRELATED]  # no differences
            findings += found + irregular_dates(raw, settings, adjusted.time_series)
        if are_ratios:  # ranks or robust weights would harm the rare parts
            return findings + _redundant_parts(counts, raw, findings)

        is_raw = sample is raw
        if not is_raw and len(sample) == len(raw):
            # The residuals of a rating only look continuous, so its shape is judged as it came.
            is_rating = raw.n_levels[:, None] <= FEW_LEVELS
            sample = sample.with_values(np.where(is_rating, raw.columns, sample.columns))
        extremes = _remembered_extremes(pipeline) if is_raw and not findings else []
        wanders = any(finding.code == "wandering" for finding in findings)
        levels = [] if wanders else shapes.few_levels(raw)
        found, has_outlier = _outliers_and_shapes(sample, extremes, levels, settings)
        findings += found + shapes.without_latent_normal(pipeline.summary.without_latent, names)
        findings += [] if settings.uses_em else missing.informative_missingness(sample)
        if p >= WIDE_SIZE:
            findings = _for_wide_table(findings, raw, settings)
        correlation = adjusted.correlation if is_raw and len(sample.names) == p else None
        findings += redundancy.nearly_empty(raw)
        return findings + redundancy.collinear(raw, sample, ~has_outlier, correlation)


def _redundant_parts(counts: Sample, ratios: Sample, findings: list[Finding]) -> list[Finding]:
    """Find copies and totals among the parts of a whole, but not the sum that defines them."""
    if not any(finding.code == "unequal_depth" for finding in findings):
        counts = ratios.of_columns(np.arange(len(ratios.names)) != ratios.spread.argmax())
    return redundancy.collinear(counts, counts, np.ones(len(counts), bool), None)


def _possible_subjects(
    pipeline: Pipeline, side: tuple[np.ndarray, ...], unused: dict[Hashable, np.ndarray]
) -> dict[Hashable, np.ndarray]:
    """The ``unused`` labels, and any covariate that cannot do the work of ``subjects``.

    A covariate biases the lags, and one of many numbers is fitted as a slope.
    """
    columns, covariates = pipeline.columns, pipeline.steps.steps.get("covariates")
    if not isinstance(covariates, Covariates) or not side:
        return unused
    places = covariates.names if pipeline.settings.lags else covariates.measured
    return {columns.labels[columns.side[place]]: side[place] for place in places} | unused


def _memory_within_subjects(sample: Sample, adjusted: Adjusted) -> list[Finding]:
    """Find autocorrelation alone, since the row numbers of many subjects are no clock."""
    if isinstance(adjusted, Panel) and adjusted.is_interleaved:
        lag_one = adjusted.autocorrelations[:, adjusted.varies]
        is_harmful = series.is_harmful(lag_one, adjusted.sums.n_effective)
    else:
        is_harmful = series.is_autocorrelated(sample)
    finding = replace(series.AUTOCORRELATED, temporal=False)  # a subject's rows are in time order
    return [finding] if is_harmful and not adjusted.time_series else []


def _outliers_and_shapes(
    sample: Sample,
    extremes: list[tuple[int, float, int]],
    levels: list[Finding],
    settings: Settings,
) -> tuple[list[Finding], np.ndarray]:
    """Decide on ``robust`` and ``copula``. Also return which rows of the sample hold an outlier.

    ``levels`` is any finding of columns with few levels.
    """
    outliers, has_outlier = shapes.outliers(sample, extremes, is_ranked=False)
    heavy_tails = any(finding.code == "heavy_tails" for finding in outliers)
    odd = levels + shapes.non_normal(sample, heavy_tails=heavy_tails)
    # Where many columns have odd shapes, far values that go together are only their long tails.
    columns = outliers[0].columns if outliers and not heavy_tails else ()
    n_odd = sum(len(finding.columns) for finding in odd)
    if n_odd < len(columns) / 2 and are_interventions(sample, has_outlier):
        return [kept_as_evidence(columns, settings)], has_outlier
    if settings.robust:
        outliers = []
    elif outliers and settings.copula and not settings.has_regressors:
        outliers = shapes.outliers(sample, extremes, is_ranked=True)[0]
    return outliers + ([] if settings.copula else odd), has_outlier


def _residuals(raw: Sample, rows: np.ndarray, adjusted: Adjusted) -> Sample:
    """The sample less the model's own regression. ``rows`` also hold the regressors."""
    # Early rows lack the indicators of labels that came later.
    rows = np.pad(rows, ((0, 0), (0, len(adjusted.center) - rows.shape[1])))
    rows[:, : len(raw.names)] = raw.columns.T
    return raw.with_values(np.ascontiguousarray(adjusted.residuals(rows).T))


def _unused_labels(pipeline: Pipeline, side: tuple[np.ndarray, ...]) -> dict[Hashable, np.ndarray]:
    """The side columns that are not covariates or subjects, nor implied by one of those."""
    columns = pipeline.columns
    named = (*pipeline.settings.covariates, pipeline.settings.subjects)
    used = {columns.find(name, "covariates") for name in named if name is not None}
    by_position = dict(zip(columns.side, side, strict=False))
    covariates = [column for j, column in by_position.items() if j in used]
    return {
        columns.labels[j]: column
        for j, column in by_position.items()
        if j not in used and not any(is_implied_by(column, other) for other in covariates)
    }


def _remembered_extremes(pipeline: Pipeline) -> list[tuple[int, float, int]]:
    """The column, value and row of each extreme value that forgetting has not yet made harmless."""
    oldest = pipeline.n_samples - _HALF_LIVES * (pipeline.settings.halflife or np.inf)
    records = pipeline.rows.records.items()
    return [(j, value, row) for (j, _), (value, row) in records if row >= oldest]


def _for_wide_table(findings: list[Finding], sample: Sample, settings: Settings) -> list[Finding]:
    """Adapt the remedies to a wide table, where some take many steps that each cost p³.

    Ranks replace robust weights where they can, and the other costly remedies are marked as slow.
    """
    run = max(int(_TIED_SHARE * len(sample)), 2)
    has_ties = bool((sample.ordered[:, run:] == sample.ordered[:, :-run]).any())
    slow = {"robust", "missing", "lags"} | ({"copula"} if has_ties else set())

    def adapted(finding: Finding) -> Finding:
        if finding.code == "wild_cells" and not has_ties:
            return replace(finding, advice=_USE_RANKS, settings={"copula": True})
        if not any(finding.settings.get(name) for name in slow):
            return finding
        return replace(finding, advice=f"{finding.advice} {_IS_SLOW}", slow=True)

    return [adapted(f) for f in findings if not (settings.copula and f.code == "wild_cells")]
