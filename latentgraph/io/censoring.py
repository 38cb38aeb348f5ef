"""Give values to the cells that an assay reports as beyond its range, such as ``<LOD``.

``cells.to_rows`` converts a cell that states its limit, as ``<0.5`` does. It leaves the others as
infinities, because their limit belongs to a variable, which is known only once the table has been
pivoted or transposed. This module replaces those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from latentgraph._utils.notices import listing
from latentgraph.io.records import Name, Rows, Table
from latentgraph.io.text import cells


@dataclass
class Substitutes:
    """The values that stand for each variable's censored cells, from one table to the next."""

    low: dict[Name, float] = field(default_factory=dict)
    high: dict[Name, float] = field(default_factory=dict)
    #: The spellings of the censored cells that have had their notice.
    announced: set[str] = field(default_factory=set)

    def announcing(self, table: Table) -> Table:
        """Wrap a table so that reading it gives a notice for each new kind of censored cell.

        This is for the table as its file has it, before any pivot or transposition.
        """

        def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
            for rows in table.read(keep, verbatim):
                kinds = {text[0] if cells.states_limit(text) else text for text in rows.censored}
                if not kinds <= self.announced:
                    self.announced |= kinds
                    table.options.tell(
                        "censored",
                        f"{table.source}: cells such as {listing(rows.censored, 3)} are beyond a "
                        "limit of detection, so they are read as their variable's lowest or "
                        "highest values. If one stands for a missing value, say so "
                        f"({cells.na_flag(rows.censored[0])}).",
                    )
                yield rows

        return replace(table, read=read)

    def filling(self, table: Table) -> Table:
        """Wrap a table, in its final shape, so that reading it fills in each censored cell."""

        def read(keep: list[int], verbatim: list[int]) -> Iterator[Rows]:
            for rows in table.read(keep, verbatim):
                if self.announced or self.low or self.high:
                    rows = replace(rows, values=self._filled(rows.values.copy(), table, keep))
                yield rows

        return replace(table, read=read)

    def _filled(self, values: np.ndarray, table: Table, keep: list[int]) -> np.ndarray:
        """Replace infinities in place. A substitute changes only if a measurement passes it."""
        is_censored = np.isinf(values).any(axis=0)
        for k, j in enumerate(keep):
            name, column = table.names[j], values[:, k]
            if not (is_censored[k] or name in self.low or name in self.high):
                continue
            measured = column[np.isfinite(column)]
            for sign, known in ((-1, self.low), (1, self.high)):
                beyond = column == sign * np.inf
                is_passed = (sign * measured > sign * known.get(name, np.nan)).any()
                if is_passed or (beyond.any() and name not in known):
                    first = cells.to_floats([table.sample[j]], table.options.na, None)[0][:, 0]
                    if len(seen := np.append(measured, first[np.isfinite(first)])):
                        known[name] = _below(seen) if sign < 0 else float(seen.max())
                column[beyond] = known.get(name, np.nan)
        return values


def _below(measured: np.ndarray) -> float:
    """The substitute for a value below the limit of detection, given the measured ones.

    It is half the least measurement, as is usual for concentrations. If that would be an outlier,
    as on a scale of logarithms, it is half a standard deviation below the least. That is about the
    mean of a normal variable's lowest tenth, measured from where that tenth ends.
    """
    least, step = float(measured.min()), float(measured.std()) / 2
    return least - step if least < 0 or 0 < step < least / 2 else least / 2
