"""Moments of a Dask collection: one small summary for each partition, merged in a tree."""

import copy
import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from latentgraph.moments import Moments
from latentgraph.moments.cv_folds import FoldedMoments


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


def merge_tree(parts: list[Any]) -> Any:
    """Add delayed Moments two by two, keeping their order."""
    from dask import delayed

    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        odd_one = parts[-1:] if len(parts) % 2 else []
        parts = [delayed(operator.add)(first, second) for first, second in pairs] + odd_one
    return parts[0]


def collect(X: Any, empty: Moments, first_row: int, check_width: Callable[[int], None]) -> Moments:
    """The moments of a Dask array or data frame, computed on the current scheduler."""
    from dask import compute, delayed

    if getattr(X, "ndim", None) != 2:
        raise ValueError("A Dask collection must be a 2D array or a data frame.")
    check_width(X.shape[1])
    is_frame = hasattr(X, "columns")
    partitions = X.to_delayed() if is_frame else list(X.rechunk({1: -1}).to_delayed()[:, 0])
    lengths = [0] * len(partitions)
    if isinstance(empty, FoldedMoments):  # a row's fold depends on its number
        lengths = list(compute(*map(delayed(len), partitions)))
    starts = accumulate(lengths[:-1], initial=first_row)
    parts = [
        delayed(_summarise)(partition, empty, index, start)
        for index, (partition, start) in enumerate(zip(partitions, starts, strict=True))
    ]
    moments = merge_tree(parts).compute()
    if isinstance(moments, FoldedMoments):
        moments.first_row = 0
    return moments


def _summarise(partition: Any, empty: Moments, index: int, first_row: int) -> Moments:
    moments = copy.copy(empty)
    if isinstance(moments, FoldedMoments):
        moments.first_row = first_row
    try:
        return moments.update(partition)
    except ValueError as error:
        raise ValueError(f"In partition {index}: {error}") from None
