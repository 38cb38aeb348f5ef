"""``fit --scheduler``: each file is a partition, which a Dask worker reads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.notices import warn
from latentgraph.cli.job import Job, rows_and_weights
from latentgraph.io.columns import Columns
from latentgraph.io.reader import Position, Reader
from latentgraph.io.records import Name, Options
from latentgraph.preprocessing.distributed import Partition, Partitions
from latentgraph.preprocessing.log_diff import DIFFERENCES

_CONNECT_SECONDS = 10


@dataclass
class _Account:
    """What a worker's reader learned from one file."""

    columns: Columns | None
    last_row: np.ndarray | None
    place: Position
    notices: list[str]


def read_on_cluster(job: Job, files: Sequence[str], address: str) -> None:
    """Give the job's model the rows of the files, as if they had been read here in order."""
    if "-" in files:
        raise ValueError("--scheduler needs files that the workers can open, not standard input.")
    if job.reader.options.prepare == "rank":
        raise ValueError("--prepare rank needs all rows in one place: leave out --scheduler.")
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'latentgraph[dask]'.") from None
    try:
        client = Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            job.notify(f"The scheduler at {address} has no workers yet; waiting for one.")
        try:
            _spread(job, files, client)
        except KilledWorker as error:
            raise ValueError(f"Workers keep dying, perhaps for want of memory. {error}") from None


def _spread(job: Job, files: Sequence[str], client: Any) -> None:
    from dask import delayed

    reader, paths = job.reader, [os.path.abspath(f) for f in files]
    opener = partial(_open, replace(reader.options, notify=warn))
    for path in paths:
        header, account = client.submit(
            _peek, partial(opener, None, reader.columns, path), pure=False
        ).result()
        if header is not None:
            reader.columns = account.columns
            break
    else:
        return
    job.notify_once(account.notices)
    job.name_side_columns()
    header = rows_and_weights(header, job.weights)[0]

    # The reader's differences need the last row of the file before.
    opener, befores = partial(opener, job.weights, reader.columns), [reader.last_row] * len(paths)
    if reader.options.prepare in DIFFERENCES:
        surveys = client.map(_skim, [partial(opener, path) for path in paths], pure=False)
        for k, survey in enumerate(client.gather(surveys)):
            befores[k] = reader.last_row
            reader.last_row = reader.last_row if survey.last_row is None else survey.last_row

    openers = [
        delayed(partial(partial, opener, path, before), pure=False)()
        for path, before in zip(paths, befores, strict=True)
    ]
    partitions = Partitions(header, openers, partial(client.compute, sync=True))
    job.take(partitions)
    for path, account in zip(files, partitions.accounts, strict=True):
        job.check_repeat(path)
        job.notify_once(account.notices)
        job.note_source(path, account.place)


def _open(
    options: Options,
    weights: Name | None,
    columns: Columns | None,
    path: str,
    before: np.ndarray | None = None,
) -> Partition:
    notices: list[str] = []
    reader = Reader(replace(options, notify=notices.append), columns, before)
    tables = (rows_and_weights(frame, weights) for frame in reader.read(path))
    return Partition(
        tables, account=lambda: _Account(reader.columns, reader.last_row, reader.place, notices)
    )


def _peek(opener: Callable[[], Partition]) -> tuple[pd.DataFrame | None, Any]:
    """The file's columns as a table without rows, if it has any rows."""
    partition = opener()
    first = next(iter(partition.tables), None)
    return first and first[0].iloc[:0], partition.account()


def _skim(opener: Callable[[], Partition]) -> Any:
    partition = opener()
    deque(partition.tables, maxlen=0)
    return partition.account()
