"""``latentgraph fit``."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from latentgraph.cli import flags
from latentgraph.cli.console import emit, quick_imports
from latentgraph.cli.report import present

if TYPE_CHECKING:
    from latentgraph.cli.job import Job


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@flags.model_flags
@flags.state_flag
@flags.fdr_flag()
@flags.result_flags
@flags.reading_flags
@flags.remedy_flags
@click.option("--by", metavar="COLUMN", help="A graph for each group, and where they differ.")
@click.option(
    "--ordered", is_flag=True, default=None, help="Tie each group of --by to its neighbours only."
)
@click.option(
    "--bootstrap",
    type=flags.AT_LEAST_TWO,
    metavar="N",
    help="Refit N resamples, for intervals and centralities. Holds the rows in memory.",
)
@click.option("--seed", type=flags.WHOLE, default=0, help="Fixes the resamples (default 0).")
@click.option("--jobs", type=flags.COUNT, default=1, help="Processes that share the resamples.")
@click.option(
    "--transpose/--no-transpose", default=None, help="The file has a row for each variable."
)
@click.option(
    "--top",
    type=flags.AT_LEAST_TWO,
    metavar="N",
    help="Keep the N columns with the largest variance, after any preparation.",
)
@click.option(
    "--covariance",
    type=flags.AT_LEAST_TWO,
    metavar="N",
    help="The file is a covariance or correlation matrix, computed from N rows.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Spread the files over this Dask cluster.")
def fit(
    files: tuple[str, ...],
    fdr: float | None,
    out: Path | None,
    groups: Path | None,
    as_json: bool,
    covariance: int | None,
    scheduler: str | None,
    keep_collinear: bool,
    bootstrap: int | None,
    seed: int,
    jobs: int,
    **settings: Any,
) -> None:
    """Learn the graph of the columns of one or more tables.

    A FILE is CSV or other delimited text, JSON, Parquet, npy, Matrix Market, a workbook, or a file
    of R, MATLAB, AnnData, SPSS, Stata or SAS, compressed or not; - is standard input. Nothing is
    written without --out or --state.

    The table is diagnosed, and the remedies that it calls for are applied and announced. A flag
    always wins, and --plain turns them all off.
    """
    if groups and not out:
        raise click.UsageError("--groups colours the pictures, so it needs --out.")
    if scheduler is None:
        for path in files:  # before the work, and before the slow imports
            if path != "-":
                os.stat(path)
    with quick_imports():
        from latentgraph.cli import remedies, resampling, results
        from latentgraph.cli.job import Job
        from latentgraph.io.atomic import Replacement

    plain, job = settings["plain"], Job(settings)
    _check_rows_are_available(job, bootstrap, covariance, scheduler)
    if out is not None and out.is_dir():
        with Replacement(already_locked=job.state) as trial:  # refuse now, not after the fit
            trial.lock(out / "model.npz")
    job.kept_rows = [] if bootstrap else None
    before = job.model.n_samples_seen_ if job.model.__sklearn_is_fitted__() else 0
    read = partial(_read, job, files, covariance, scheduler)
    read()
    check_table(job, files, before)
    if covariance is None:
        if not plain and remedies.can_read_again(job, files):
            remedies.apply_subjects(job, files, read)
            remedies.apply_remedies(job, read, None, keep_collinear=keep_collinear)
        remedies.name_likely_covariates(job, files)
    model = job.model
    results.solve(model)
    job.update_record()
    job.record["fdr"] = fdr
    job.record.pop("bootstrap", None)
    if bootstrap and job.kept_rows:
        resampling.run_bootstrap(model, job.kept_rows, bootstrap, seed, jobs)
    # A run that fails changes nothing, so it can be repeated without counting its rows twice.
    with Replacement(already_locked=job.state) as changes:
        text = present(model, out, fdr, groups, as_json, changes)
        job.save(changes)
        with suppress(BrokenPipeError):  # the reader has had enough, which is no failure
            emit(text)


def _check_rows_are_available(
    job: "Job", bootstrap: int | None, covariance: int | None, scheduler: str | None
) -> None:
    """Refuse --bootstrap or --by where this process will not see all the rows."""
    needs_rows = "--bootstrap" if bootstrap else "--by" if job.by is not None else None
    if needs_rows and (covariance or scheduler):
        other = "--covariance" if covariance else "--scheduler"
        raise ValueError(f"{needs_rows} needs the rows themselves, read here: leave out {other}.")
    if bootstrap and job.by is not None:
        raise ValueError("--bootstrap is for one graph. Leave it out, or fit each group's rows.")
    if bootstrap and job.resumed:
        raise ValueError(
            f"--bootstrap needs all the rows, and {job.state} keeps none. Fit all the files "
            "together, with a new --state file."
        )


def check_table(job: "Job", files: tuple[str, ...], before: int) -> None:
    """Refuse files that gave only one variable, or no rows beyond the ``before`` already seen."""
    from latentgraph.io.read_chunks import no_rows

    model = job.model
    if not model.__sklearn_is_fitted__() or model.n_samples_seen_ == before:
        if job.n_unlabelled:
            raise ValueError(
                f"--by: column {job.by!r} is empty in all {job.n_unlabelled:,} rows, so there are "
                "no groups. Name another column, or leave out --by."
            )
        raise no_rows(files)
    if len(model.variables_) < 2:
        raise ValueError(
            f"A graph needs two numeric columns or more, but there is only "
            f"{model.variables_[0]!r}. Check the delimiter (--delimiter)."
        )
    if job.n_unlabelled:
        count = job.n_unlabelled
        job.notify(f"Rows with no label in {job.by!r} are in no group: {count:,} are left out.")


def _read(
    job: "Job", files: tuple[str, ...], covariance: int | None, scheduler: str | None
) -> None:
    """Give the job the files: as a covariance matrix, as rows read here, or through a cluster."""
    if covariance is not None:
        from latentgraph.cli.covariance import read_covariances

        read_covariances(job, files, covariance)
    elif scheduler is None:
        with job.choosing_top(files):
            read_locally(job, files)
    else:
        from latentgraph.cli.cluster import read_on_cluster

        with job.choosing_top(files):
            read_on_cluster(job, files, scheduler)


def read_locally(job: "Job", files: tuple[str, ...]) -> None:
    """Read the files in this process and give their rows to the job, with a progress bar."""
    from latentgraph._utils.notices import progress

    def tracked_files() -> Iterator[str]:
        """Yield the paths, and enter each in the ledger once it has been read."""
        for index, path in enumerate(files):
            if len(files) > 1:
                bar.set_description(f"reading {index + 1} of {len(files)}", refresh=False)
            job.begin_file(path)
            yield path
            job.end_file(path, job.reader.position)

    with progress("reading", show=True, unit=" rows", unit_scale=True) as bar:
        for frame in job.reader.read_all(tracked_files()):
            job.take(frame)
            bar.update(len(frame))
