"""The three kinds of source for rows: a table, Moments, or partitions on a cluster."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from latentgraph._utils.tables import without_annotations
from latentgraph.moments import Moments
from latentgraph.moments.weights import checked_sample_weight
from latentgraph.preprocessing import distributed
from latentgraph.preprocessing.chunk import Columns
from latentgraph.preprocessing.distributed import Partitions
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.settings import Settings


def ask_for_dates(X: Any, settings: Settings) -> None:
    """Have ``read_chunks`` index its tables by their dates, if the settings need those."""
    if settings.needs_dates and hasattr(X, "index_by_dates"):
        X.index_by_dates()


def weighted_tables(X: Any, sample_weight: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the table, or each table of an iterator, with its part of ``sample_weight``."""
    if not isinstance(X, Iterator):
        yield X, sample_weight
    elif not np.ndim(sample_weight):
        yield from ((table, sample_weight) for table in X)
    else:
        weights, count = np.asarray(sample_weight), 0
        for table in X:
            yield table, weights[count : (count := count + len(table))]
        checked_sample_weight(weights, count)


def as_source(X: Any, sample_weight: Any) -> Any:
    """Turn a Dask collection into Partitions, and return any other source as it is."""
    if isinstance(X, Moments) and sample_weight is not None:
        raise ValueError("sample_weight needs rows, which Moments no longer have.")
    if distributed.is_dask(X):
        return distributed.partitions_of(X, sample_weight)
    return without_annotations(X)


def header_of(source: Any) -> Any:
    """A table that has the source's columns: the source itself, unless it lies on a cluster."""
    return source.header if isinstance(source, Partitions) else source


def columns_of(source: Any) -> Columns | None:
    """The source's columns, or None for Moments that have seen no rows."""
    if isinstance(source, Moments):
        return Columns(source.names, source._width) if source.n_samples else None
    return Columns.of(header_of(source))


def extended(pipeline: Pipeline, source: Any, sample_weight: Any, owner: str) -> Pipeline:
    """The pipeline after the source's rows. A table changes it in place, unless it is refused."""
    if isinstance(source, Moments):
        return _with_moments(pipeline, source, owner)
    if isinstance(source, Partitions):
        pipeline.columns.chunk(source.header, owner)
        return distributed.extended(pipeline, source)
    pipeline.take(source, sample_weight, owner)
    return pipeline


def _with_moments(pipeline: Pipeline, moments: Moments, owner: str) -> Pipeline:
    """A new pipeline that includes the moments. Settings that need the rows refuse them."""
    if not moments.n_samples:
        return pipeline
    settings = pipeline.settings
    if needing := Settings(settings.halflife).changed(settings):
        name = 'halflife="auto"' if needing[0] == "halflife" else needing[0]
        raise ValueError(f"{name} needs rows, which Moments no longer have.")
    if moments.halflife != settings.halflife:
        raise ValueError(
            f"These moments have halflife={moments.halflife}, but the model has "
            f"halflife={settings.halflife}. The two must agree."
        )
    order = pipeline.columns.order_in(moments.names, moments._width, owner)
    pipeline = copy.copy(pipeline)
    pipeline.add_moments(moments._reordered(order) if order else moments._flushed()._twin())
    return pipeline
