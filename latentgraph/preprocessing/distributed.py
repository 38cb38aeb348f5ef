"""Runs a pipeline on Dask. Rows stay on their workers, and only small summaries travel.

Where the rows need no blocks, partitions are summed side by side and merged in a tree. Where they
do, the pipeline visits the partitions in turn. Either way the result is that of a single process.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from latentgraph.moments.weights import checked_sample_weight
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.row_steps import RowSteps


class Partition(NamedTuple):
    """A consecutive part of the stream, opened on its worker."""

    #: Pairs of a table and its sample weights. They are iterated once.
    tables: Iterable[tuple[Any, Any]]
    #: The prefix of error messages, which says which partition this is.
    place: str = ""
    #: Called after the last table. It returns whatever the file reader has to report.
    account: Callable[[], object] = type(None)


@dataclass
class Partitions:
    """What ``partial_fit`` takes for a stream that lies on a cluster."""

    #: A table without rows that has the columns.
    header: Any
    #: Delayed functions, each of which opens a Partition.
    openers: Sequence[Any]
    #: Takes a list of delayed values, and gives the list of their results.
    compute: Callable[[list[Any]], list[Any]]
    #: What each partition's ``account`` returned, once all have been read.
    accounts: list[Any] = field(default_factory=list)


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


def partitions_of(X: Any, sample_weight: Any) -> Partitions:
    """The partitions of a Dask array or data frame, to be computed on the current scheduler."""
    import dask

    if getattr(X, "ndim", None) != 2:
        raise ValueError("A Dask collection must be a 2D array or a data frame.")
    is_frame = hasattr(X, "columns")
    tables = X.to_delayed() if is_frame else list(X.rechunk({1: -1}).to_delayed()[:, 0])
    weights = [sample_weight] * len(tables)
    if is_dask(sample_weight) or np.ndim(sample_weight):
        # The weights are small beside the rows, so they can be gathered and split anew.
        lengths = dask.compute(*map(dask.delayed(len), tables))
        whole = checked_sample_weight(np.asarray(dask.compute(sample_weight)[0]), sum(lengths))
        assert whole is not None
        weights = list(np.split(whole, np.cumsum(lengths[:-1], dtype=int)))
    openers = list(map(dask.delayed(_opener), tables, weights, range(len(tables))))
    header = X._meta if is_frame else np.empty((0, X.shape[1]))
    return Partitions(header, openers, lambda values: list(dask.compute(*values)))


def _opener(table: Any, weights: Any, index: int) -> Callable[[], Partition]:
    """Return a function that opens this table and its weights as a `Partition`."""
    return partial(Partition, [(table, weights)], f"In partition {index}: ")


def extended(pipeline: Pipeline, source: Partitions) -> Pipeline:
    """The pipeline after all the partitions' rows. The one given does not change."""
    from dask import delayed

    starts = None if pipeline.is_sequential else _starting_states(pipeline, source)
    if starts is None:
        total, readings = _opaque(pipeline), []
        for opener in source.openers:
            readings.append(delayed(_take_partition, nout=2)(total, opener))
            total = readings[-1][0]
    else:
        readings = [
            delayed(_take_partition, nout=2)(_opaque(pipeline.part(*start, salt=k + 1)), opener)
            for k, (start, opener) in enumerate(zip(starts, source.openers, strict=True))
        ]
        total = _merged_in_tree([reading[0] for reading in readings])
    result, *source.accounts = source.compute([total, *(reading[1] for reading in readings)])
    return result if starts is None else pipeline.followed_by(result)


def _starting_states(pipeline: Pipeline, source: Partitions) -> list[tuple[RowSteps, int]] | None:
    """For each partition, the steps and the number of rows before it.

    Steps, folds and EM need a first pass over the rows for this. The result is None if that pass
    finds that a partition needs blocks.
    """
    from dask import delayed

    if not (pipeline.steps.steps or pipeline.has_folds or pipeline.settings.uses_em):
        return [(pipeline.steps, 0)] * len(source.openers)
    probe = _opaque(pipeline.part(pipeline.steps, 0, 0))
    steps, scans = _opaque(pipeline.steps), []
    for opener in source.openers:
        scans.append(delayed(_scan_partition, nout=3)(probe, steps, opener))
        if pipeline.steps.steps:  # they look back, so each partition waits for the one before
            steps = scans[-1][0]
    after, lengths, need_blocks = zip(*source.compute(scans), strict=True)
    if any(need_blocks):
        return None
    counts = accumulate(lengths[:-1], initial=pipeline.n_samples)
    return list(zip([pipeline.steps, *after[:-1]], counts, strict=True))


def _scan_partition(
    probe: Pipeline, steps: RowSteps, opener: Callable[[], Partition]
) -> tuple[RowSteps, int, bool]:
    """The steps after a partition, its number of rows, and whether it needs blocks."""
    probe, partition, length, needs_blocks = copy.copy(probe), opener(), 0, False
    probe.steps = steps
    with _naming_in_errors(partition):
        for table, weights in partition.tables:
            probe.steps, chunk = probe.read(table, weights, "the model", whole=False)
            length += len(chunk.values)
            needs_blocks |= probe.first_row_in_blocks(chunk) is not None
    return probe.steps, length, needs_blocks


def _take_partition(pipeline: Pipeline, opener: Callable[[], Partition]) -> tuple[Pipeline, object]:
    """A copy of the pipeline after a partition's rows, and the partition's account."""
    pipeline, partition = copy.copy(pipeline), opener()
    with _naming_in_errors(partition):
        for table, weights in partition.tables:
            pipeline.take(table, weights)
    return pipeline, partition.account()


@contextmanager
def _naming_in_errors(partition: Partition) -> Iterator[None]:
    """Prefix the message of any ValueError with the partition in which it arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{partition.place}{error}") from None


def _merged_in_tree(parts: list[Any]) -> Any:
    """Merge delayed pipelines two by two, keeping their order."""
    from dask import delayed

    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        odd_one = parts[-1:] if len(parts) % 2 else []
        parts = [delayed(Pipeline.followed_by)(first, second) for first, second in pairs] + odd_one
    return parts[0]


def _opaque(value: object) -> Any:
    """Wrap a value as a task's argument that Dask neither hashes nor takes apart."""
    from dask import delayed

    return delayed(partial(itemgetter(0), [value]), pure=False, traverse=False)()
