"""The preparations that work row by row: logarithms and differences."""

from dataclasses import replace

import numpy as np

from latentgraph.io.records import Name, Options, Rows

PREPARATIONS = ("log", "diff", "logdiff", "rank")
DIFFERENCES = ("diff", "logdiff")


def logarithms(rows: Rows, names: list[Name], options: Options) -> Rows:
    def fault(row: int, column: int) -> str:
        return (
            f"{rows.values[row, column]:g} has no logarithm. Use --prepare rank, declare the "
            "value missing (--na), or leave the column out (--drop)."
        )

    kept = rows.screened(rows.values <= 0, names, fault, options)
    return replace(kept, values=np.log(kept.values))


def differences(values: np.ndarray, last_row: np.ndarray | None) -> np.ndarray:
    """Each row less the one before it. The very first row has none, and is lost."""
    if last_row is None:
        return np.diff(values, axis=0)
    return np.diff(values, axis=0, prepend=last_row[np.newaxis])
