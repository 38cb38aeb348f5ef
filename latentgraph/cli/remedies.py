"""The automatic remedies of ``fit``: diagnose the table, then read it again with their settings."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from latentgraph.cli.job import Job
from latentgraph.cli.parameters import flag
from latentgraph.diagnostics.diagnose import diagnose
from latentgraph.diagnostics.finding import Diagnosis, Finding, columns_named
from latentgraph.diagnostics.labels import is_implied_by
from latentgraph.diagnostics.subjects import may_name_subjects
from latentgraph.io.reader import Reader
from latentgraph.preprocessing.settings import Settings, several

#: Labels are tested as covariates on only this many cells from the top, to keep that quick.
_LABEL_CELLS = 2_000_000


def can_read_again(job: Job, files: Sequence[str]) -> bool:
    """Whether the model has only these files' rows, and none of them is a pipe."""
    # A file that only the cluster's workers have does not exist here.
    is_pipe = (p == "-" or (os.path.exists(p) and not os.path.isfile(p)) for p in files)
    return not job.resumed and not any(is_pipe)


def apply_remedies(
    job: Job, read: Callable[[], None], diagnosis: Diagnosis | None, *, keep_collinear: bool
) -> None:
    """Fit the job's model again by calling ``read``, if its rows call for other settings.

    A ``diagnosis`` that several jobs share takes the place of the model's own.
    """
    # A user who gives the penalty wants exactly that problem solved.
    if not isinstance(job.given.get("alpha", "auto"), str):
        return
    remedies = _applicable(job, diagnosis or job.model.diagnose(), keep_collinear)
    if not remedies:
        return
    # The copula's ranks already limit a few outliers, so robust weights are added only if a second
    # diagnosis, with the copula, still calls for them.
    waiting = []
    if diagnosis is None and any(finding.settings.get("copula") for finding in remedies):
        waiting = [f for f in remedies if f.settings.get("robust") and f.code != "heavy_tails"]
    remedies = _read_with(job, [finding for finding in remedies if finding not in waiting], read)
    if waiting and job.model.diagnose().settings.get("robust"):
        remedies = _read_with(job, waiting + remedies, read)
    described = [_describe(finding) for finding in remedies]
    job.record["remedies"] = [*job.record.get("remedies", ()), *described]
    for remedy in described:
        job.notify(remedy["notice"])


def _applicable(job: Job, diagnosis: Diagnosis, keep_collinear: bool) -> list[Finding]:
    """The findings to act on: at most one for each setting that the user has not decided."""
    options, columns = job.reader.options, job.reader.columns
    # Remedies about time need dates that show the rows to be in time order.
    direction = columns.direction if columns and job.model.time_series else 0
    # Whether a label's effect belongs in the graph is the user's to say.
    decided = {*job.given, "covariates"}
    decided |= {name for remedy in job.record.get("remedies", ()) for name in remedy["settings"]}
    decided |= {"prepare", "missing_values"} if options.prepare else set()
    decided |= {"copula"} if options.prepare in ("log", "rank") else set()
    decided |= {"lags"} if direction < 0 else set()
    remedies = []
    for finding in diagnosis.findings:
        drops = finding.drop and not (keep_collinear or options.columns)
        is_open = finding.settings and decided.isdisjoint(finding.settings) and not finding.slow
        if (drops and len(job.model.variables_) - len(finding.drop) > 1) or (
            is_open and (direction or not finding.temporal)
        ):
            remedies.append(finding)
            decided |= finding.settings.keys()
    return remedies


def _read_with(job: Job, remedies: list[Finding], read: Callable[[], None]) -> list[Finding]:
    """Read the rows again under the remedies, and return those as they were applied."""
    try:
        _start_again(job, remedies)
        read()
    except ValueError:
        # The sample may have missed a value that has no logarithm.
        if len(rest := [f for f in remedies if f.settings.get("prepare") != "clr"]) < len(remedies):
            return _read_with(job, rest, read)
        if not any(f.settings.get("prepare") == "logdiff" for f in remedies):
            raise
        without_logs = [
            replace(f, settings={"prepare": "diff"}) if "prepare" in f.settings else f
            for f in remedies
        ]
        return _read_with(job, without_logs, read)
    return remedies


def _start_again(job: Job, remedies: list[Finding]) -> None:
    """Start the job again with the settings of the remedies, and without the columns they drop."""
    settings = {name: value for finding in remedies for name, value in finding.settings.items()}
    drop = [column for finding in remedies for column in finding.drop]
    if isinstance(codes := settings.get("missing_values"), dict):
        left = {*job.model.variables_} - {*drop}
        settings["missing_values"] = {name: codes[name] for name in codes if name in left}
    job.start_again(settings, drop)


def _describe(finding: Finding) -> dict[str, Any]:
    """The record of an applied remedy, whose notice gives the flag that turns it off."""
    if finding.drop:
        verb = "is" if len(finding.drop) == 1 else "are"
        action, off = f"So {columns_named(finding.drop)} {verb} set aside", "--keep-collinear"
    else:
        ((name, value),) = finding.settings.items()
        action, off = f"So {flag(name, value)} is on", flag(name, getattr(Settings(), name, False))
    return {
        "code": finding.code,
        "columns": list(finding.drop or finding.columns),
        "settings": finding.settings,
        "notice": f"{finding.cause} {action} ({off}).",
    }


def _is_implied(frame: pd.DataFrame, label: Hashable, others: Sequence[Hashable]) -> bool:
    """Whether adjusting for one of the other columns already adjusts for the label."""
    return any(is_implied_by(frame[label].to_numpy(), frame[name].to_numpy()) for name in others)


def apply_subjects(job: Job, files: Sequence[str], read: Callable[[], None]) -> None:
    """Fit the job's model again with ``subjects``, if a column names them.

    This goes before the other remedies, which depend on it. Only the codes for missing values go
    with it, since those no longer show once the subjects' means are taken out.
    """
    columns, is_given = job.reader.columns, job.model.subjects is not None
    if columns is None or not isinstance(job.given.get("alpha", "auto"), str):
        return
    labels = [*columns.labels, *columns.text_side, *several(job.model.segments)]
    labels += several(job.model.covariates)
    labels = [name for name in dict.fromkeys(labels) if name != job.by and may_name_subjects(name)]
    if not (is_given or labels or any(map(may_name_subjects, columns.variables))):
        return
    findings = _findings_with_labels(job, files, labels, prepare=None)
    early = tuple(f for f in findings if f.settings.keys() & {"subjects", "missing_values"})
    if is_given or any(finding.code == "subjects" for finding in early):
        apply_remedies(job, read, Diagnosis(early), keep_collinear=True)


def name_likely_covariates(job: Job, files: Sequence[str]) -> None:
    """Give a notice if a column that was set aside as labels shifts the means of many variables."""
    columns = job.reader.columns
    if columns is None or job.model.subjects is not None:
        return
    in_use = [*several(job.model.covariates), *several(job.by)]
    for finding in (
        _findings_with_labels(job, files, columns.labels, in_use) if columns.labels else ()
    ):
        is_label = not set(columns.labels).isdisjoint(finding.columns)
        if is_label and finding.code in ("covariate", "subjects"):
            job.notify(finding.notice)


def _findings_with_labels(
    job: Job,
    files: Sequence[str],
    labels: Sequence[Any],
    in_use: Sequence[Any] = (),
    **reading: Any,
) -> tuple[Finding, ...]:
    """Diagnose the first rows of the files, with the columns ``labels`` read as categories.

    A label is left out if adjusting for a column ``in_use`` already adjusts for it. ``reading``
    overrides the reader's options.
    """
    columns = job.reader.columns
    if columns is None or not all(map(os.path.isfile, files)):
        return ()
    options = replace(job.reader.options.silent(), side=[*labels, *in_use], times=False, **reading)
    reader = Reader(options, replace(columns, side=[], text_side=[]))

    def first_frames() -> Iterator[pd.DataFrame]:
        cells, tested = 0, None
        for frame in reader.read_all(files):
            if tested is None:
                tested = [name for name in labels if not _is_implied(frame, name, in_use)]
            yield frame[columns.variables + tested].astype(dict.fromkeys(tested, "category"))
            if (cells := cells + frame.size) > _LABEL_CELLS:
                return

    with suppress(ValueError):  # a later file need not have the labels
        return diagnose(first_frames()).findings
    return ()
