"""``latentgraph report``."""

from pathlib import Path

import click

from latentgraph.cli import flags
from latentgraph.cli.console import emit


@click.command()
@click.argument("state", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@flags.result_flags
def report(
    state: Path, fdr: float | None, out: Path | None, groups: Path | None, as_json: bool
) -> None:
    """Give the results again, from a checkpoint.

    STATE is a --state file, or the model.npz of an --out folder. Nothing is written without --out.
    The --fdr of the fit still applies; --fdr 1 lifts it.
    """
    if groups and not out:
        raise click.UsageError("--groups colours the pictures, so it needs --out.")
    from latentgraph.cli import results
    from latentgraph.cli.job import load_model
    from latentgraph.io.atomic import Replacement

    model = load_model(state)
    fdr = fdr or model.provenance.get("fdr")
    results.solve(model)
    text = results.describe(model, fdr, as_json)
    with Replacement() as changes:
        results.write(model, out, fdr, groups, changes)
    emit(text)
