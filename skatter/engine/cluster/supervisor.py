"""Seeing tasks through dead workers, hung workers and a lost scheduler."""

import logging
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Generic

import dask
from distributed import Client, Future, KilledWorker

from skatter.engine.cluster.progress import progress
from skatter.engine.cluster.task import Result, run_task, versions
from skatter.errors import RunError

logger = logging.getLogger(__name__)

MAX_RESUBMISSIONS = 12
MAX_SPARES = 2
SUBMITTED_AT_ONCE = 5000
LOST = "the connection to the Dask scheduler was lost"


class Supervisor(Generic[Result]):
    """Runs one list of tasks, and submits again those whose workers die or hang."""

    def __init__(
        self, client: Client, function: Callable[..., Result], tasks: Sequence[tuple[object, ...]]
    ) -> None:
        self.client, self.function, self.tasks = client, function, tasks
        self.finished: queue.SimpleQueue[tuple[int, Future]] = queue.SimpleQueue()
        self.futures: dict[int, list[Future]] = {}
        self.results: dict[int, Result] = {}
        self.resubmissions: Counter[int] = Counter()
        self.spares: Counter[int] = Counter()
        self.patience = float(dask.config.get("skatter.patience", 60))

    def _submit(self, index: int, **options: object) -> None:
        key = (f"{self.function.__name__}-{id(self):x}", index, uuid.uuid4().hex[:8])
        arguments = versions(), self.function, *self.tasks[index]
        future = self.client.submit(run_task, *arguments, key=key, **{"priority": -index, **options})
        self.futures.setdefault(index, []).append(future)
        future.add_done_callback(lambda done: self.finished.put((index, done)))

    def _collect(self, index: int, future: Future) -> None:
        """Keep a finished task's result, or submit it again if its worker died."""
        try:
            self.results[index] = future.result()
        except KilledWorker:  # Dask blames every task that a dead worker held
            self.resubmissions[index] += 1
            if self.resubmissions[index] > MAX_RESUBMISSIONS:
                raise RunError(
                    "workers keep dying on one task. Give them more memory, and look at their logs"
                ) from None
            self._submit(index)
        except CancelledError:
            raise RunError(LOST) from None
        except Exception as error:
            if "No module named" in f"{error} {error.__cause__}" or "deserializ" in str(error):
                raise RunError(
                    "the cluster does not have the client's packages; "
                    f"install the same skatter on it ({error.__cause__ or error})"
                ) from None
            raise
        else:
            del self.futures[index]

    def _send_spares(self) -> None:
        """Give idle workers copies of unfinished tasks, in case their own workers have hung."""
        load = self.client.processing()
        if not load:
            logger.warning("Waiting for workers to join", extra={"progress": True})
        stalled = [index for index in self.futures if self.spares[index] < MAX_SPARES]
        for worker, index in zip((worker for worker, keys in load.items() if not keys), stalled):
            self.spares[index] += 1
            self._submit(index, workers=[worker], allow_other_workers=True)

    def run(self, label: str | None, check_cluster: Callable[[], None]) -> list[Result]:
        """Every task's result, in order. `check_cluster` is called while waiting, and may raise."""
        submitted = 0
        last_news = time.monotonic()
        longest_wait = 0.0
        try:
            with progress(label, len(self.tasks)) as advance:
                while len(self.results) < len(self.tasks):
                    if self.client.status != "running":
                        raise RunError(LOST)
                    check_cluster()
                    while submitted < min(len(self.tasks), len(self.results) + SUBMITTED_AT_ONCE):
                        self._submit(submitted)
                        submitted += 1
                    try:
                        index, future = self.finished.get(timeout=0.5)
                    except queue.Empty:
                        if time.monotonic() - last_news > max(self.patience, 2 * longest_wait):
                            self._send_spares()
                            last_news = time.monotonic()
                        continue
                    if index not in self.results:
                        self._collect(index, future)
                        if index in self.results:
                            advance(len(self.results))
                        if len(self.results) > 1:  # the first wait includes the queue for workers
                            longest_wait = max(longest_wait, time.monotonic() - last_news)
                        last_news = time.monotonic()
        finally:
            if self.futures and self.client.status == "running":
                with suppress(Exception):
                    self.client.cancel([future for futures in self.futures.values() for future in futures])
        return [self.results[index] for index in range(len(self.tasks))]
