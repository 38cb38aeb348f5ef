"""Turn a table that has a row for each variable."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from latentgraph.io import roles
from latentgraph.io.records import Name, Options, Rows, Table


def transposed(table: Table, options: Options) -> Table:
    """Read the whole table. Its first column of labels names the variables."""
    found = roles.find_roles(table, options)
    keep = [j for j in range(len(table.names)) if j not in found]
    if not keep:
        raise ValueError(f"{table.source} has no numbers to transpose.")
    values = np.concatenate([rows.values for rows in table.read(keep, [])]).T
    names: list[Name] = list(range(values.shape[1]))
    labels = [
        j for kind in (roles.LABELS, roles.ROW_NUMBERS) for j in found if found[j].kind == kind
    ]
    if labels:
        names = [str(label).strip() for label in table.sample[labels[0]].to_pylist()]
    sample = [pa.array(column) for column in values.T]
    # The old header becomes an index, since it may hold dates. No one can ask for it by name.
    offset = int(bool(labels) and isinstance(table.names[0], str))
    if offset:
        names, sample = ["", *names], [pa.array([str(table.names[j]) for j in keep]), *sample]

    def read(wanted: list[int], verbatim: list[int]) -> Iterator[Rows]:
        columns = np.array(wanted) - offset
        where = f"{table.source}, field"
        yield Rows(values[:, columns], np.array(keep) + 1, where, [sample[j] for j in verbatim])

    return Table(table.source, names, sample, read)
