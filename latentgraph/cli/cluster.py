"""``fit --scheduler``: each file is a partition, which a Dask worker reads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.notices import warn
from latentgraph.cli.job import Job, rows_and_weights
from latentgraph.io.columns import Columns
from latentgraph.io.reader import Reader
from latentgraph.io.records import Name, Options
from latentgraph.preprocessing.distributed import Partition, Partitions
from latentgraph.preprocessing.log_diff import DIFFERENCES

_CONNECT_SECONDS = 10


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
            _read_partitions(job, files, client)
        except KilledWorker as error:
            raise ValueError(f"Workers keep dying, perhaps for want of memory. {error}") from None


def _read_partitions(job: Job, files: Sequence[str], client: Any) -> None:
    """Settle the columns from the first file that has rows, and then read all on the workers."""
    from dask import delayed

    reader, paths = job.reader, [os.path.abspath(f) for f in files]
    opener = partial(_open_partition, replace(reader.options, notify=warn))
    for path in paths:
        first = partial(opener, None, reader.columns, path)
        header, (remote, notices) = client.submit(_read_header, first, pure=False).result()
        if header is not None:
            reader.columns = remote.columns
            break
    else:
        return
    job.notify_once(notices)
    job.resolve_side_columns()
    header = rows_and_weights(header, job.weights)[0]

    # The reader's differences need the last row of the file before.
    opener = partial(opener, job.weights, reader.columns)
    previous_rows = [reader.last_row] * len(paths)
    if reader.options.prepare in DIFFERENCES:
        futures = client.map(_read_to_end, [partial(opener, path) for path in paths], pure=False)
        for k, (remote, _) in enumerate(client.gather(futures)):
            previous_rows[k] = reader.last_row
            reader.last_row = reader.last_row if remote.last_row is None else remote.last_row

    openers = [
        delayed(partial(partial, opener, path, previous_row), pure=False)()
        for path, previous_row in zip(paths, previous_rows, strict=True)
    ]
    partitions = Partitions(header, openers, partial(client.compute, sync=True))
    job.take(partitions)
    for path, (remote, notices) in zip(files, partitions.accounts, strict=True):
        job.begin_file(path)
        job.notify_once(notices)
        job.end_file(path, remote.position)


def _open_partition(
    options: Options,
    weights: Name | None,
    columns: Columns | None,
    path: str,
    previous_row: np.ndarray | None = None,
) -> Partition:
    """On a worker: open a file, whose first difference is taken from ``previous_row``.

    The partition's account, which is sent back after the reading, is the reader and its notices.
    """
    notices: list[str] = []
    reader = Reader(replace(options, notify=notices.append), columns, previous_row)
    tables = (rows_and_weights(frame, weights) for frame in reader.read(path))
    return Partition(tables, account=lambda: (reader, notices))


def _read_header(opener: Callable[[], Partition]) -> tuple[pd.DataFrame | None, Any]:
    """On a worker: return a file's empty frame (None without rows), its reader and its notices."""
    partition = opener()
    first = next(iter(partition.tables), None)
    return first and first[0].iloc[:0], partition.account()


def _read_to_end(opener: Callable[[], Partition]) -> Any:
    """On a worker: read a file through, and return its reader, with the last row, and notices."""
    partition = opener()
    deque(partition.tables, maxlen=0)
    return partition.account()
