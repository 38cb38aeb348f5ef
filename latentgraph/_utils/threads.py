"""Work on narrow tables, where BLAS threads gain little but runs of rows can go side by side."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from threading import local
from typing import TypeVar

from latentgraph._utils.linalg import threads_for

Result = TypeVar("Result")

_THREAD = local()


def in_runs(work: Callable[[slice], Result], count: int, width: int, most: int) -> list[Result]:
    """Do the work on at most so many even runs of ``count`` items, a thread for each."""

    def alone(run: slice) -> Result:
        _THREAD.is_worker = True
        return work(run)

    with threads_for(width) as threads:
        runs = 1 if getattr(_THREAD, "is_worker", False) else min(threads, most, count)
        if runs < 2:
            return [work(slice(0, count))]
        cuts = [count * k // runs for k in range(runs + 1)]
        with ThreadPoolExecutor(runs) as pool:
            return list(pool.map(alone, (slice(*ends) for ends in pairwise(cuts))))
