"""The command ``latentgraph compare``."""

import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from latentgraph.cli import flags
from latentgraph.cli.console import emit, notice, quick_imports
from latentgraph.cli.fit import check_table, read_locally

_SOURCE = click.Path(exists=True, dir_okay=False)


@click.command()
@click.argument("a", type=_SOURCE)
@click.argument("b", type=_SOURCE)
@flags.model_flags
@click.option("--state", hidden=True)
@flags.fdr_flag("List and mark the differences at this false discovery rate (default 0.05).")
@flags.result_flags
@flags.reading_flags
@flags.remedy_flags
def compare(
    a: str,
    b: str,
    fdr: float | None,
    out: Path | None,
    groups: Path | None,
    as_json: bool,
    keep_collinear: bool,
    **settings: Any,
) -> None:
    """Test which edges differ between two tables or checkpoints.

    A and B should hold different rows. Columns are matched by name. A remedy that either table
    calls for is applied to both, and a table beside a checkpoint gets that checkpoint's settings.
    """
    if groups and not out:
        raise click.UsageError("--groups colours the pictures, so it needs --out.")
    if settings["state"]:
        raise click.UsageError("compare saves no --state: give a checkpoint as A or B.")
    if Path(a).samefile(b):
        raise click.UsageError(f"A and B are both {a}.")
    with quick_imports():
        import latentgraph as lg
        from latentgraph._utils.notices import silenced
        from latentgraph.cli import differences, results
        from latentgraph.diagnostics.groups import gathered
        from latentgraph.io.atomic import Replacement

    names = (Path(a).name, Path(b).name) if Path(a).name != Path(b).name else (a, b)
    models = _load_or_fit(dict(zip((a, b), names, strict=True)), settings, keep_collinear)
    with silenced():  # the notices are given below, with their files' names
        for model in models:
            results.solve(model)
    for message in gathered({name: m.notices_ for name, m in zip(names, models, strict=True)}):
        notice(message)
    comparison = lg.compare_graphs(*models, names=names)
    text = differences.describe(comparison, fdr, as_json)
    with Replacement() as changes:
        differences.write(comparison, out, fdr, groups, changes)
    emit(text)


def _load_or_fit(
    names: dict[str, str], settings: dict[str, Any], keep_collinear: bool
) -> list[Any]:
    """A model for each path in ``names``: loaded from a checkpoint, or given a table's rows."""
    from latentgraph.cli import parameters, remedies
    from latentgraph.cli.job import Job, load_model
    from latentgraph.diagnostics.groups import for_all

    paths = list(names)
    saved = {path: load_model(Path(path)) for path in paths if _is_checkpoint(path)}
    like = next(iter(saved.values()), None)
    given = [*parameters.given_parameters(dict(settings))]
    given += [name for name in ("method", "latent", "prepare", "sources") if settings[name]]
    if saved and given:
        raise ValueError(
            f"{parameters.flag(given[0])} does not apply: {next(iter(saved))} is a checkpoint, "
            "and its own settings are used."
        )
    said: set[str] = set()
    jobs = {path: Job(dict(settings), like=like, said=said) for path in paths if path not in saved}
    for path, job in jobs.items():
        read_locally(job, (path,))
        check_table(job, (path,), 0)
    if not (saved or settings["plain"]) and remedies.can_read_again(jobs[paths[0]], paths):
        diagnosis = for_all({names[path]: job.model.diagnose() for path, job in jobs.items()})
        for path, job in jobs.items():
            read = partial(read_locally, job, (path,))
            remedies.apply_remedies(job, read, diagnosis, keep_collinear=keep_collinear)
    for job in jobs.values():
        job.update_record()
    return [saved[path] if path in saved else jobs[path].model for path in paths]


def _is_checkpoint(path: str) -> bool:
    if Path(path).is_file():  # reading from a pipe would consume its first bytes
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    return False
