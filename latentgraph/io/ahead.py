"""Work on the next few blocks while the caller is busy with this one."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from latentgraph._utils.linalg import THREAD_PREFIX

Result = TypeVar("Result")

#: Each thread holds a block in memory, and more would only wait for the caller.
_MOST_THREADS = 4


def map_ahead(work: Callable[[bytes], Result], blocks: Iterator[bytes]) -> Iterator[Result]:
    """Like ``map``, but on threads. Unlike the pool's own ``map``, it reads only a little ahead."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads, THREAD_PREFIX) as pool:
        for block in blocks:
            waiting.append(pool.submit(work, block))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
