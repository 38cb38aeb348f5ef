"""A pipeline on Dask. Rows stay on their workers, and only small summaries travel.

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
    """A stretch of the stream, on its worker."""

    #: Pairs of a table and its sample weights. It is gone through once.
    tables: Iterable[tuple[Any, Any]]
    #: What an error message begins with.
    place: str = ""
    #: Called after the last table, for whatever the reader has to report.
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
    #: The partitions' accounts, once they have been read.
    accounts: list[Any] = field(default_factory=list)


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


def partitions_of(X: Any, sample_weight: Any) -> Partitions:
    """Those of a Dask array or data frame, on the current scheduler."""
    import dask

    if getattr(X, "ndim", None) != 2:
        raise ValueError("A Dask collection must be a 2D array or a data frame.")
    is_frame = hasattr(X, "columns")
    tables = X.to_delayed() if is_frame else list(X.rechunk({1: -1}).to_delayed()[:, 0])
    weights = [sample_weight] * len(tables)
    if is_dask(sample_weight) or np.ndim(sample_weight):
        # A weight is one number for each row, which is little beside the row.
        lengths = dask.compute(*map(dask.delayed(len), tables))
        whole = checked_sample_weight(np.asarray(dask.compute(sample_weight)[0]), sum(lengths))
        assert whole is not None
        weights = list(np.split(whole, np.cumsum(lengths[:-1], dtype=int)))
    openers = [
        dask.delayed(_opener)(*pair, k) for k, pair in enumerate(zip(tables, weights, strict=True))
    ]
    header = X._meta if is_frame else np.empty((0, X.shape[1]))
    return Partitions(header, openers, lambda values: list(dask.compute(*values)))


def _opener(table: Any, weights: Any, index: int) -> Callable[[], Partition]:
    return partial(Partition, [(table, weights)], f"In partition {index}: ")


def extended(pipeline: Pipeline, source: Partitions) -> Pipeline:
    """The pipeline after all the partitions' rows. The one given does not change."""
    from dask import delayed

    starts = None if pipeline.works_in_blocks else _starts(pipeline, source)
    if starts is None:
        total, readings = _opaque(pipeline), []
        for opener in source.openers:
            readings.append(delayed(_read, nout=2)(total, opener))
            total = readings[-1][0]
    else:
        readings = [
            delayed(_read, nout=2)(_opaque(pipeline.part(*start, salt=k + 1)), opener)
            for k, (start, opener) in enumerate(zip(starts, source.openers, strict=True))
        ]
        total = _merged([reading[0] for reading in readings])
    result, *source.accounts = source.compute([total, *(reading[1] for reading in readings)])
    return result if starts is None else pipeline.followed_by(result)


class _Start(NamedTuple):
    steps: RowSteps
    skipped: int


def _starts(pipeline: Pipeline, source: Partitions) -> list[_Start] | None:
    """The state in which each partition begins, or None if one of them turns out to need blocks."""
    from dask import delayed

    if not (pipeline.steps.steps or pipeline.has_folds or pipeline.settings.completes):
        return [_Start(pipeline.steps, 0)] * len(source.openers)
    probe, steps, surveys = (
        _opaque(pipeline.part(pipeline.steps, 0, 0)),
        _opaque(pipeline.steps),
        [],
    )
    for opener in source.openers:
        surveys.append(delayed(_survey, nout=3)(probe, steps, opener))
        if pipeline.steps.steps:  # which look back, so one partition must wait for the last
            steps = surveys[-1][0]
    after, lengths, gaps = zip(*source.compute(surveys), strict=True)
    if any(gaps):
        return None
    counts = accumulate(lengths, initial=pipeline.n_samples)
    return list(map(_Start, [pipeline.steps, *after[:-1]], counts))


def _survey(
    probe: Pipeline, steps: RowSteps, opener: Callable[[], Partition]
) -> tuple[RowSteps, int, bool]:
    probe, partition, length, gaps = copy.copy(probe), opener(), 0, False
    probe.steps = steps
    with _placed(partition):
        for table, weights in partition.tables:
            probe.steps, chunk = probe.read(table, weights, "the model", whole=False)
            length += len(chunk.values)
            gaps |= probe.first_held_row(chunk) is not None
    return probe.steps, length, gaps


def _read(pipeline: Pipeline, opener: Callable[[], Partition]) -> tuple[Pipeline, object]:
    pipeline, partition = copy.copy(pipeline), opener()
    with _placed(partition):
        for table, weights in partition.tables:
            pipeline.take(table, weights)
    return pipeline, partition.account()


@contextmanager
def _placed(partition: Partition) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{partition.place}{error}") from None


def _merged(parts: list[Any]) -> Any:
    """Two by two, keeping their order."""
    from dask import delayed

    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        odd_one = parts[-1:] if len(parts) % 2 else []
        parts = [delayed(Pipeline.followed_by)(first, second) for first, second in pairs] + odd_one
    return parts[0]


def _opaque(value: object) -> Any:
    """As a task's argument that Dask neither hashes nor takes apart."""
    from dask import delayed

    return delayed(partial(itemgetter(0), [value]), pure=False, traverse=False)()
