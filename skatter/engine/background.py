"""Reading one large input on a spare core while another is read."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from skatter.threads import usable_cores

Result = TypeVar("Result")
_this_thread = threading.local()


def held_back(record: logging.LogRecord) -> bool:
    """Takes a message from such a thread, to be logged again when its result is asked for."""
    if (held := getattr(_this_thread, "held", None)) is not None:
        held.append(record)
    return held is not None


@contextmanager
def in_background(work: Callable[[], Result], *, start: bool) -> Iterator[Callable[[], Result]]:
    """Gives a function for `work`'s result. Messages and errors come as if `work` ran in that call."""
    if not start or usable_cores() < 2:
        yield work
        return
    held: list[logging.LogRecord] = []

    def run() -> Result:
        _this_thread.held = held
        return work()

    def wait() -> Result:
        try:
            return future.result()
        finally:
            for record in list(held):
                logging.getLogger(record.name).handle(record)

    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(run)
        yield wait
