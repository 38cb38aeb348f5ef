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

if TYPE_CHECKING:
    from latentgraph.cli.job import Job


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@flags.model_flags
@flags.result_flags
@flags.reading_flags
@click.option("--plain", is_flag=True, help="Apply no remedy that a flag does not ask for.")
@click.option(
    "--keep-collinear", is_flag=True, help="Keep columns that are copies or sums of others."
)
@click.option(
    "--transpose/--no-transpose", default=None, help="The file has a row for each variable."
)
@click.option(
    "--covariance",
    type=flags.Number(int, lambda n: n > 1, "a whole number above 1"),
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
    **settings: Any,
) -> None:
    """Learn the graph of the columns of one or more tables.

    A FILE is CSV or other delimited text, JSON, Parquet, npy, a workbook, or a file of SPSS, Stata
    or SAS, compressed or not; - is standard input. Nothing is written without --out or --state.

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
        from latentgraph.cli import remedies, results
        from latentgraph.cli.job import Job
        from latentgraph.io.atomic import Replacement
        from latentgraph.io.read_chunks import no_rows

    plain, job = settings["plain"], Job(settings)
    model = job.model
    before = model.n_samples_seen_ if model.__sklearn_is_fitted__() else 0
    read = partial(_read, job, files, covariance, scheduler)
    read()
    if not model.__sklearn_is_fitted__() or model.n_samples_seen_ == before:
        raise no_rows(files)
    if len(model.variables_) < 2:
        raise ValueError(
            f"A graph needs two numeric columns or more, but there is only "
            f"{model.variables_[0]!r}. Check the delimiter (--delimiter)."
        )
    if covariance is None:
        if not plain and remedies.can_read_again(job, files):
            remedies.apply_remedies(job, read, keep_collinear=keep_collinear)
        remedies.name_likely_covariates(job, files)
    model = job.model
    results.solve(model)
    job.update_record()
    job.record["fdr"] = fdr
    text = results.describe(model, fdr, as_json)
    # A run that fails changes nothing, so it can be repeated without counting its rows twice.
    with Replacement() as changes:
        results.write(model, out, fdr, groups, changes)
        job.save(changes)
        with suppress(BrokenPipeError):  # the reader has had enough, which is no failure
            emit(text)


def _read(
    job: "Job", files: tuple[str, ...], covariance: int | None, scheduler: str | None
) -> None:
    if covariance is not None:
        from latentgraph.cli.covariance import read_covariances

        read_covariances(job, files, covariance)
    elif scheduler is None:
        _read_here(job, files)
    else:
        from latentgraph.cli.cluster import read_on_cluster

        read_on_cluster(job, files, scheduler)


def _read_here(job: "Job", files: tuple[str, ...]) -> None:
    from latentgraph._utils.notices import progress

    def announced() -> Iterator[str]:
        for index, path in enumerate(files):
            if len(files) > 1:
                bar.set_description(f"reading {index + 1} of {len(files)}", refresh=False)
            job.check_repeat(path)
            yield path
            job.note_source(path, job.reader.place)

    with progress("reading", show=True, unit=" rows", unit_scale=True) as bar:
        for frame in job.reader.read_all(announced()):
            job.take(frame)
            bar.update(len(frame))
