"""``fit --scheduler``: each file becomes a Moments on a Dask worker."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from latentgraph._utils.notices import warn
from latentgraph.cli.job import Job
from latentgraph.io.columns import Columns
from latentgraph.io.preparing import DIFFERENCES
from latentgraph.io.reader import Place, Reader
from latentgraph.io.records import Options
from latentgraph.moments import Moments
from latentgraph.moments.cv_folds import FoldedMoments
from latentgraph.moments.distributed import merge_tree

_CONNECT_SECONDS = 10


@dataclass
class _Reading:
    """What a worker learned from one file."""

    moments: Moments | None
    columns: Columns | None
    last_row: np.ndarray | None
    n_rows: int
    notices: list[str]

    def without_moments(self) -> "_Reading":
        return replace(self, moments=None)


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

    reader, empty = job.reader, job.model._new_moments()
    options, paths = replace(reader.options, notify=warn), [os.path.abspath(f) for f in files]
    for path in paths:
        if reader.columns is None:
            peek = client.submit(_read, path, options, None, peek=True, pure=False).result()
            if peek.columns is not None:
                reader.columns = peek.columns
                for message in peek.notices:
                    job.notify(message)

    # Differences need the last row of the file before, and folds the count of all rows before.
    befores, starts = [reader.last_row] * len(paths), [0] * len(paths)
    if options.prepare in DIFFERENCES or isinstance(empty, FoldedMoments):
        start = job.model.n_samples_seen_ if job.model.__sklearn_is_fitted__() else 0
        surveys = client.map(
            partial(_read, options=options, columns=reader.columns), paths, pure=False
        )
        for k, survey in enumerate(client.gather(surveys)):
            befores[k], starts[k] = reader.last_row, start
            start += survey.n_rows
            if survey.last_row is not None:
                start -= reader.last_row is None
                reader.last_row = survey.last_row

    readings = [
        delayed(partial(_read, path, options, reader.columns, empty, before, start), pure=False)()
        for path, before, start in zip(paths, befores, starts, strict=True)
    ]
    total = merge_tree([delayed(attrgetter("moments"))(reading) for reading in readings])
    accounts = [reading.without_moments() for reading in readings]
    moments, *accounts = client.compute([total, *accounts], sync=True)
    for path, account in zip(files, accounts, strict=True):
        job.check_repeat(path)
        for message in account.notices:
            if message not in job.record["notices"]:
                job.notify(message)
        job.note_source(path, Place(account.n_rows))
    if isinstance(moments, FoldedMoments):
        moments.first_row = 0
    job.take(moments)


def _read(
    path: str,
    options: Options,
    columns: Columns | None,
    empty: Moments | None = None,
    before: np.ndarray | None = None,
    start: int = 0,
    *,
    peek: bool = False,
) -> _Reading:
    notices: list[str] = []
    reader = Reader(replace(options, notify=notices.append), columns, before)
    moments = copy.copy(empty)
    if isinstance(moments, FoldedMoments):
        moments.first_row = start
    for frame in reader.read(path):
        if peek:
            break
        if moments is not None:
            moments.update(frame)
    return _Reading(moments, reader.columns, reader.last_row, reader.n_rows, notices)
