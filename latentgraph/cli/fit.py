"""``latentgraph fit``."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from latentgraph.cli import flags
from latentgraph.cli.console import quick_imports

if TYPE_CHECKING:
    from latentgraph.cli.job import Job


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@flags.model_flags
@flags.result_flags
@flags.reading_flags
@click.option("--transpose", is_flag=True, help="The file has a row for each variable.")
@click.option("--scheduler", metavar="ADDRESS", help="Spread the files over this Dask cluster.")
def fit(
    files: tuple[str, ...],
    fdr: float | None,
    out: Path | None,
    groups: Path | None,
    as_json: bool,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Learn the graph of the columns of one or more tables.

    A FILE is CSV or other delimited text, JSON Lines, Parquet, npy or a workbook, compressed or
    not; - is standard input. Nothing is written without --out or --state.
    """
    if groups and not out:
        raise click.UsageError("--groups colours the pictures, so it needs --out.")
    if scheduler is None:
        for path in files:  # before the work, and before the slow imports
            if path != "-":
                os.stat(path)
    with quick_imports():
        from latentgraph.cli import results
        from latentgraph.cli.job import Job
        from latentgraph.io.read_chunks import no_rows

    job = Job(settings)
    model = job.model
    before = model.n_samples_seen_ if model.__sklearn_is_fitted__() else 0
    if scheduler is None:
        _read_here(job, files)
    else:
        from latentgraph.cli.cluster import read_on_cluster

        read_on_cluster(job, files, scheduler)
    if not model.__sklearn_is_fitted__() or model.n_samples_seen_ == before:
        raise no_rows(files)
    if model.n_features_in_ < 2:
        raise ValueError(
            f"A graph needs two numeric columns or more, but there is only "
            f"{model.variables_[0]!r}. Check the delimiter (--delimiter)."
        )
    results.solve(model)
    job.update_record()
    job.record["fdr"] = fdr
    text = results.describe(model, fdr, as_json)
    results.write(model, out, fdr, groups)
    job.save()  # last, so that a run that fails can be repeated without counting its rows twice
    click.echo(text)


def _read_here(job: "Job", files: tuple[str, ...]) -> None:
    from latentgraph._utils.notices import progress

    def announced() -> Iterator[str]:
        for index, path in enumerate(files):
            if len(files) > 1:
                bar.set_description(f"reading {index + 1} of {len(files)}", refresh=False)
            job.check_repeat(path)
            yield path
            job.note_source(path, job.reader.n_rows)

    with progress("reading", show=True, unit=" rows", unit_scale=True) as bar:
        for frame in job.reader.read_all(announced()):
            job.take(frame)
            bar.update(len(frame))
