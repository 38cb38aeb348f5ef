"""Threads for work that BLAS does not parallelise.

Except in ``map_ahead``, which parses files, they are no more than BLAS itself may use.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import pairwise
from threading import current_thread
from typing import Any, TypeVar

from latentgraph._utils.linalg import THREAD_PREFIX, THREADED_SIZE, threads_for

Result = TypeVar("Result")

_SLICE_WORKER = f"{THREAD_PREFIX}-slice"
#: Each thread of ``map_ahead`` holds a block in memory, and more would only wait for the caller.
_MOST_THREADS_AHEAD = 4


def map_even_slices(
    work: Callable[[slice], Result], count: int, width: int, most: int
) -> list[Result]:
    """Cut ``count`` rows into an even slice for each thread, and return ``work`` of each slice.

    There are at most ``most`` slices. There is only one if the rows' ``width`` lets BLAS use the
    threads itself, or if the caller is already working on a slice.
    """
    with threads_for(width) as threads:
        whole = width >= THREADED_SIZE or current_thread().name.startswith(_SLICE_WORKER)
        n_slices = 1 if whole else max(min(threads, most, count), 1)
        cuts = [count * k // n_slices for k in range(n_slices + 1)]
        return _map(work, [slice(*ends) for ends in pairwise(cuts)], n_slices)


def map_slices(work: Callable[[slice], Result], count: int, size: int = 256) -> list[Result]:
    """Cut ``count`` items into slices of ``size``, and return ``work`` of each, done in parallel.

    The slices, and so the results, do not depend on the number of threads.
    """
    slices = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    with threads_for(0) as threads:
        return _map(work, slices, threads)


def _map(work: Callable[[slice], Result], slices: list[slice], threads: int) -> list[Result]:
    """Return ``work`` of each slice, on a pool of ``threads`` if there is enough to share out."""
    if min(threads, len(slices)) < 2:
        return [work(part) for part in slices]
    with ThreadPoolExecutor(threads, _SLICE_WORKER) as pool:
        return list(pool.map(work, slices))


def map_ahead(work: Callable[[bytes], Result], blocks: Iterator[bytes]) -> Iterator[Result]:
    """Like ``map``, but on threads. Unlike the pool's own ``map``, it reads only a little ahead."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS_AHEAD)
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads, THREAD_PREFIX) as pool:
        for block in blocks:
            waiting.append(pool.submit(work, block))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


@contextmanager
def second_thread(wanted: bool) -> Iterator[Callable[[Callable[[], Any]], Callable[[], Any]]]:
    """Give a function ``start``: ``result = start(job)`` begins a job, and ``result()`` awaits it.

    The job runs in a background thread if that is ``wanted`` and BLAS may use more than one.
    Otherwise it runs when its result is asked for.
    """
    with threads_for(0) if wanted else nullcontext(1) as threads:
        if threads < 2:
            yield lambda job: job
            return
        with ThreadPoolExecutor(1, THREAD_PREFIX) as pool:
            yield lambda job: pool.submit(job).result
