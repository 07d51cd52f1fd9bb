"""Working through a transmission's blocks on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def run_in_order(tasks: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """As an executor's `map`, which would make all the tasks, and so hold their gains, at once."""
    if threads <= 1:
        yield from (task() for task in tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[T]] = deque()
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


@cache
def keep_heap() -> None:
    """Stop glibc from returning each block's arrays to the system, only to fault them in again.

    It keeps twice the largest chunk that was ever freed, up to 32 MB. This one is never touched.
    """
    np.empty(24 << 20, np.uint8)


def count_cores() -> int:
    """Those that this process may use, which on a cluster are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
