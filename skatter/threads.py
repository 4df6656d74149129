"""This machine's cores, and threads that share a long input among them."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each holds a batch in memory, and more would only wait for the thread that reads the file.
MOST_THREADS = 4


def usable_cores() -> int:
    """Dask allows for a container's quota too, but is slow to import."""
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        return 1
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Do as `map` does, but work on a few items at once. `function` must change nothing that they share."""
    items = iter(items)
    first_two = list(itertools.islice(items, 2))
    n_threads = min(usable_cores(), MOST_THREADS) if len(first_two) > 1 else 1
    items = itertools.chain((first_two.pop(0) for _ in range(len(first_two))), items)
    if n_threads == 1:
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(n_threads) as threads:
        for item in items:
            waiting.append(threads.submit(function, item))
            if len(waiting) >= n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
