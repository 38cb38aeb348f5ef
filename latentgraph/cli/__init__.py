"""The command line. Each command imports the numerical libraries only when it runs."""

import click

from latentgraph import __version__
from latentgraph.cli.compare import compare
from latentgraph.cli.console import Program
from latentgraph.cli.fit import fit
from latentgraph.cli.report import report
from latentgraph.cli.simulate import simulate
from latentgraph.cli.watch import watch

__all__ = ["main"]


@click.group(
    "latentgraph",
    cls=Program,
    commands=[fit, compare, watch, simulate, report],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="latentgraph")
def main() -> None:
    """Learn which variables depend directly on which, and the hidden factors behind them.

    Start with: latentgraph fit table.csv --out results
    """
