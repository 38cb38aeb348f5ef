"""``prepare`` in a reader: the model's own steps, with errors that name a file's line."""

from dataclasses import replace

import numpy as np

from latentgraph.io.records import Name, Options, Rows
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.log_diff import DIFFERENCES, LOGARITHMS, Difference, Logarithm
from latentgraph.preprocessing.log_ratios import LogRatios

__all__ = [
    "DIFFERENCES",
    "LOGARITHMS",
    "PREPARATIONS",
    "LogRatios",
    "differences",
    "log_ratios",
    "logarithms",
    "nonnegative",
    "positive",
]

PREPARATIONS = ("log", "diff", "logdiff", "rank")


def positive(rows: Rows, names: list[Name], options: Options) -> Rows:
    """The rows that have logarithms. Any other is rejected, with its line."""

    def fault(row: int, column: int) -> str:
        return (
            f"{rows.values[row, column]:g} has no logarithm. Use --prepare rank, declare the "
            "value missing (--na), or leave the column out (--drop)."
        )

    return rows.without_bad_rows(Logarithm.refuses(rows.values), names, fault, options)


def logarithms(rows: Rows, names: list[Name], options: Options) -> Rows:
    """Take the logarithms of the ``positive`` rows."""
    kept = positive(rows, names, options)
    return replace(kept, values=Logarithm(tuple(names)).apply(Chunk(kept.values))[1].values)


def nonnegative(rows: Rows, names: list[Name], options: Options) -> Rows:
    """The rows that can be counts or shares. Any other is rejected, with its line."""

    def fault(row: int, column: int) -> str:
        return f"{rows.values[row, column]:g} is negative, and so is no count or share."

    return rows.without_bad_rows(rows.values < 0, names, fault, options)


def log_ratios(
    rows: Rows, names: list[Name], step: LogRatios | None, options: Options
) -> tuple[Rows, LogRatios]:
    """Take centred log-ratios of the ``nonnegative`` rows. Also return the step after them."""
    kept = nonnegative(rows, names, options)
    step, chunk = (step or LogRatios(tuple(names))).apply(Chunk(kept.values))
    return replace(kept, values=chunk.values), step


def differences(rows: Rows, last_row: np.ndarray | None) -> tuple[Rows, np.ndarray]:
    """Difference the rows, starting from ``last_row``. Also return the new last row."""
    step = Difference(history=None if last_row is None else last_row[np.newaxis])
    values = step.apply(Chunk(rows.values))[1].values
    return replace(rows[len(rows.values) - len(values) :], values=values), rows.values[-1].copy()
