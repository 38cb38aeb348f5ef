"""Covariance and correlation matrices as they are published: whole, or as one triangle."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from latentgraph.io import opening, sources
from latentgraph.io.records import Name, Options, Table
from latentgraph.io.roles import Roles, find_roles
from latentgraph.io.text import cells

#: A smaller table may be symmetric by chance. Of a larger one, only a corner is compared.
_FEWEST_VARIABLES, _CORNER_SIZE = 3, 30


def read_matrix(source: sources.Source, options: Options) -> pd.DataFrame:
    """Read a symmetric matrix, of the variables that ``columns`` and ``drop`` leave.

    If the first column labels the rows with the header's names, the rows may be in any order.
    """
    name = sources.source_name(source)
    if options.where or options.top:
        raise ValueError("A matrix (--covariance) has no rows for --where or --top. Use --columns.")
    with ExitStack() as stack, opening.damage_reported(name):
        table = opening.open_source(source, replace(options, ragged=True), stack)
        if table is None or not len(table.sample[0]):
            raise ValueError(f"{name} has no matrix in it.")
        aside = find_roles(table).aside
        keep = [j for j in range(len(table.names)) if j > 0 or j not in aside]
        batches = list(table.read(keep, [0] if 0 in aside else []))
    values = np.concatenate([rows.values for rows in batches])
    if len(values) != len(keep):
        raise ValueError(
            f"{name} has {len(values):,} rows and {len(keep):,} columns of numbers, but a "
            "covariance matrix (--covariance) is square."
        )
    names = [table.names[j] for j in keep]
    labels = [str(x).strip() for rows in batches for c in rows.verbatim for x in c.to_pylist()]
    if sorted(labels) == sorted(map(str, names)):
        values = values[[labels.index(str(name)) for name in names]]
    elif len(set(labels)) == len(names) and all(str(n).strip("(). ").isdecimal() for n in names):
        names = list[Name](labels)  # papers name the rows, and number the columns
    table = replace(table, names=names)
    dropped = table.positions(options.drop, "--drop")
    wanted = table.positions(options.columns, "--columns") or range(len(names))
    chosen = [j for j in wanted if j not in dropped]
    matrix = _mirrored(values)[np.ix_(chosen, chosen)]
    return pd.DataFrame(matrix, columns=[names[j] for j in chosen])


def is_matrix(table: Table, roles: Roles) -> bool:
    """Whether a table's top left corner is symmetric or a triangle, with a positive diagonal.

    A triangle gets a notice here. A full matrix does not, because the model notices that itself.
    """
    keep = [j for j in range(len(table.names)) if j not in roles.aside]
    size = min(len(table.sample[0]), _CORNER_SIZE)
    if not _FEWEST_VARIABLES <= len(table.sample[0]) <= len(keep):
        return False
    corner = [table.sample[j][:size] for j in keep[:size]]
    written = cells.to_floats(corner, table.options.na, table.options.decimal)[0]
    values = _mirrored(written)
    if not np.allclose(values, values.T, atol=0) or not (np.diag(values) > 0).all():
        return False
    if np.isnan(written).any():
        table.options.tell(
            "covariance_as_rows",
            f"{table.source} is a triangle, but is read as rows of data. If it is a covariance or "
            "correlation matrix of N rows, give --covariance N.",
        )
    return True


def _mirrored(values: np.ndarray) -> np.ndarray:
    """Fill each missing cell from across the diagonal.

    A diagonal that is wholly missing is set to 1 if the other values could be correlations.
    """
    values = np.where(np.isnan(values), values.T, values)
    if np.isnan(np.diag(values)).all() and not (abs(values) > 1).any():
        np.fill_diagonal(values, 1)
    return values
