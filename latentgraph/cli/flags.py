"""The flags that several commands share. One that is not given is None, or empty."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Number(click.ParamType):
    """A finite number for which ``allows`` holds, or one of a few ``words``."""

    def __init__(self, kind: type, allows: Callable[[float], bool], wording: str, *words: str):
        self.kind, self.allows, self.wording, self.words = kind, allows, wording, words
        self.name = "integer" if kind is int else "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value in self.words:
            return value
        try:
            number = self.kind(value)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and self.allows(number)):
            self.fail(f"{value!r} is not {' or '.join([self.wording, *self.words])}.", param, ctx)
        return number


class Numbers(Number):
    """A ``Number``, a comma-separated list of them, or the word ``NONE``."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == NONE:
            return value
        items = [Number.convert(self, item.strip(), param, ctx) for item in value.split(",")]
        items = [int(x) if isinstance(x, float) and x.is_integer() else x for x in items]
        return items[0] if len(items) == 1 else items


#: The word that turns off a setting which takes a value.
NONE = "none"
POSITIVE = Number(float, lambda x: x > 0, "a number above 0")
COUNT = Number(int, lambda x: x > 0, "a whole number above 0")
WHOLE = Number(int, lambda x: x >= 0, "a whole number from 0 up")
AT_LEAST_TWO = Number(int, lambda x: x > 1, "a whole number above 1")
FILE = click.Path(dir_okay=False, path_type=Path)


def _combined(*decorators: Decorator) -> Decorator:
    """One decorator that adds several options, in the order given."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


model_flags = _combined(
    click.option("--latent", is_flag=True, default=None, help="Allow for hidden factors."),
    click.option(
        "--method",
        type=click.Choice(["exact", "reason"]),
        help="The certified optimum (default), or the online algorithm.",
    ),
    click.option(
        "--alpha",
        type=Number(float, lambda x: x >= 0, "a number from 0 up", "auto", "cv"),
        metavar="A",
        help="The penalty on edges: auto (default), cv, or a number. Larger gives fewer.",
    ),
    click.option(
        "--rank",
        type=Number(int, lambda x: x >= 0, "a whole number from 0 up", "auto"),
        metavar="R",
        help="The number of hidden factors, or auto (default). Implies --latent.",
    ),
    click.option(
        "--mu", type=POSITIVE, help="A trace penalty in place of a rank. Implies --latent."
    ),
    click.option(
        "--halflife",
        type=Number(float, lambda x: x > 0, "a number above 0", "auto"),
        metavar="ROWS",
        help="Forget: weights halve this often. With auto, the stream chooses and finds changes.",
    ),
    click.option(
        "--time-series/--no-time-series",
        default=None,
        help="Allow for autocorrelated rows. On by default if a date column is in order.",
    ),
    click.option(
        "--robust/--no-robust", default=None, help="Take the weight from outlying cells and rows."
    ),
    click.option(
        "--copula/--no-copula", default=None, help="Allow for skew, ratings and yes/no columns."
    ),
    click.option(
        "--missing",
        type=click.Choice(["pairwise", "em"]),
        help="Pairwise deletion (default), or EM for values that are missing at random.",
    ),
    click.option(
        "--missing-values",
        type=Numbers(float, math.isfinite, "a number"),
        metavar="A,B",
        help="Numbers that stand for a missing value, or none. The model keeps them.",
    ),
    click.option("--weights", metavar="COLUMN", help="The column of the rows' weights."),
    click.option("--covariates", multiple=True, metavar="A,B", help="Adjust for these columns."),
    click.option(
        "--trend/--no-trend",
        default=None,
        help="Adjust for a smooth trend; or with --trend steps, for batches that have no label.",
    ),
    click.option("--trend-steps", is_flag=True, hidden=True),  # see Program.resolve_command
    click.option(
        "--period",
        type=Numbers(float, lambda x: x >= 2, "a number from 2 up", "day", "week", "year"),
        metavar="A,B",
        help="Adjust for cycles: so many rows, day, week or year; or none.",
    ),
    click.option(
        "--lags", type=WHOLE, help="Adjust for so many earlier rows, and find who leads whom."
    ),
    click.option(
        "--segments",
        metavar="A,B",
        help="The run or day. No lag or difference crosses a change in these columns.",
    ),
    click.option(
        "--subjects",
        metavar="COLUMN",
        help="The person or unit, for the graphs within and between them; or none.",
    ),
    click.option(
        "--sources",
        multiple=True,
        metavar="A,B|FILE",
        help="Every edge has one of these columns, such as regulators. A file has one a line.",
    ),
    click.option(
        "--standardize/--no-standardize",
        default=None,
        help="Penalise correlations (default), so that units never change the graph.",
    ),
    click.option("--tol", type=POSITIVE, help="The duality gap at which the exact method stops."),
    click.option("--max-iter", type=COUNT, help="The most sweeps in one exact solve."),
    click.option("--max-features", type=COUNT, help="The limit on columns (default 20000)."),
)

state_flag = click.option(
    "--state", type=FILE, help="A checkpoint: carry on from it if it exists, and save to it."
)

reading_flags = _combined(
    click.option(
        "--prepare",
        type=click.Choice(["log", "diff", "logdiff", "clr", "rank", NONE]),
        help="Take logs, differences, both, log-ratios of counts or shares (clr), or normal scores "
        "(rank, which holds all rows in memory).",
    ),
    click.option(
        "--columns",
        multiple=True,
        metavar="A,B",
        help="Read only these columns; 'LFQ*' is a pattern.",
    ),
    click.option(
        "--drop", multiple=True, metavar="A,B", help="Leave these columns or patterns out."
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        help="Keep only the rows with this value, or with != those without it. May be repeated.",
    ),
    click.option(
        "--na", multiple=True, metavar="CODE", help="A code for a missing value. May be repeated."
    ),
    click.option(
        "--order",
        multiple=True,
        callback=lambda _, __, given: list(csv.reader(" ".join(s.splitlines()) for s in given)),
        metavar="LOW,MID,HIGH",
        help="Score the columns that hold these words, in this order. May be repeated.",
    ),
    click.option(
        "--long", metavar="TIME,NAME,VALUE", help="Pivot a table with a line for each reading."
    ),
    click.option("--no-long", is_flag=True, help="Never pivot."),
    click.option("--header", type=WHOLE, metavar="LINE", help="The line with the column names."),
    click.option("--no-header", is_flag=True, help="No line has the column names."),
    click.option("--delimiter", metavar="CHAR", help="What parts the cells; also tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    click.option(
        "--sheet", metavar="NAME", help="The sheet, table or layer, in a file that has several."
    ),
)

remedy_flags = _combined(
    click.option("--plain", is_flag=True, help="Apply no remedy that a flag does not ask for."),
    click.option(
        "--keep-collinear", is_flag=True, help="Keep columns that are copies or sums of others."
    ),
)


def fdr_flag(effect: str = "Keep only the edges that pass at this false discovery rate.") -> Any:
    """The option --fdr, with ``effect`` as its help."""
    rate = Number(float, lambda x: 0 < x <= 1, "a number above 0 and at most 1")
    return click.option("--fdr", type=rate, metavar="Q", help=effect)


groups_flag = click.option(
    "--groups",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV file of variable and group, by which --out colours the nodes.",
)
result_flags = _combined(
    click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        help="Write the edges, a ranking, a picture, a report and the model to this folder.",
    ),
    groups_flag,
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a summary."),
)
