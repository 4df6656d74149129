"""Seeing tasks through dead workers, hung workers and a lost scheduler."""

import itertools
import logging
import math
import pickle
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Generic

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker

from skatter.engine.cluster.progress import progress
from skatter.engine.cluster.task import Result, run_batch, versions
from skatter.errors import RunError
from skatter.io.payers import agreed_payers

logger = logging.getLogger(__name__)

MAX_RESUBMISSIONS = 12
MAX_SPARES = 2
SUBMITTED_AT_ONCE = 5000
# Dask takes some milliseconds over each thing that it schedules, so short tasks go in batches. A batch may
# always be as long as the first, and as long as the second if that leaves each worker a few.
SHORT_BATCH_SECONDS, LONG_BATCH_SECONDS, BATCHES_A_WORKER = 0.2, 5.0, 8
LOST = "the connection to the Dask scheduler was lost"


def tasks_a_batch(n_tasks: int, seconds: float, n_workers: int | None) -> int:
    """Choose the size of a batch. `seconds` estimates all the tasks, and is 0 if that is not known."""
    if not seconds:
        return 1
    even_share = seconds / (BATCHES_A_WORKER * n_workers) if n_workers else 0
    return max(
        1, math.floor(min(max(even_share, SHORT_BATCH_SECONDS), LONG_BATCH_SECONDS) * n_tasks / seconds)
    )


class Supervisor(Generic[Result]):
    """Runs one list of tasks in batches, and submits again those whose workers die or hang."""

    def __init__(
        self,
        client: Client,
        function: Callable[..., Result],
        tasks: Sequence[tuple[object, ...]],
        seconds: float,
        n_workers: int | None,
    ) -> None:
        self.client, self.function, self.n_tasks = client, function, len(tasks)
        size = tasks_a_batch(len(tasks), seconds, n_workers)
        self.batches = [tasks[at : at + size] for at in range(0, len(tasks), size)]
        self.finished: queue.SimpleQueue[tuple[int, Future]] = queue.SimpleQueue()
        self.futures: dict[int, list[Future]] = {}
        self.results: dict[int, list[Result]] = {}
        self.resubmissions: Counter[int] = Counter()
        self.spares: Counter[int] = Counter()
        self.patience = max(float(dask.config.get("skatter.patience", 60)), 2 * seconds / len(self.batches))

    def _submit(self, indices: Sequence[int], **options: object) -> None:
        keys = [(f"{self.function.__name__}-{id(self):x}", index, uuid.uuid4().hex[:8]) for index in indices]
        batches = [cloudpickle.dumps((self.function, self.batches[index])) for index in indices]
        futures = self.client.map(
            partial(run_batch, versions(), agreed_payers()),
            batches,
            key=keys,
            **{"priority": -indices[0], **options},
        )
        for index, future in zip(indices, futures):
            self.futures.setdefault(index, []).append(future)
            future.add_done_callback(partial(lambda *news: self.finished.put(news), index))

    def _collect(self, index: int, future: Future) -> None:
        """Keep a finished batch's results, or submit it again if its worker died."""
        try:
            is_empty = future.status == "finished" and future.type is type(None)
            found = None if is_empty else future.result()
            self.results[index] = pickle.loads(found) if found else [None] * len(self.batches[index])  # type: ignore[list-item]
        except KilledWorker:  # Dask blames every task that a dead worker held
            self.resubmissions[index] += 1
            if self.resubmissions[index] > MAX_RESUBMISSIONS:
                raise RunError(
                    "workers keep dying on one task. Give them more memory, and look at their logs"
                ) from None
            self._submit([index])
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
        for worker, index in zip(
            itertools.cycle(worker for worker, keys in load.items() if not keys), stalled
        ):
            self.spares[index] += 1
            self._submit([index], workers=[worker], allow_other_workers=True)

    def run(self, label: str | None, check_cluster: Callable[[], None]) -> list[Result]:
        """Every task's result, in order. `check_cluster` is called while waiting, and may raise."""
        submitted = n_done = 0
        last_news = time.monotonic()
        longest_wait = 0.0
        try:
            with progress(label, self.n_tasks) as advance:
                while n_done < self.n_tasks:
                    if self.client.status != "running":
                        raise RunError(LOST)
                    check_cluster()
                    if submitted < min(len(self.batches), len(self.results) + SUBMITTED_AT_ONCE // 2):
                        more = range(len(self.batches))[submitted : len(self.results) + SUBMITTED_AT_ONCE]
                        self._submit(more)
                        submitted = more.stop
                    try:
                        index, future = self.finished.get(timeout=0.5)
                    except queue.Empty:
                        if time.monotonic() - last_news > max(self.patience, 2 * longest_wait):
                            self._send_spares()
                            last_news = time.monotonic()
                        continue
                    if index not in self.results:
                        self._collect(index, future)
                        for _ in self.results.get(index, ()):
                            advance(n_done := n_done + 1)
                        if len(self.results) > 1:  # the first wait includes the queue for workers
                            longest_wait = max(longest_wait, time.monotonic() - last_news)
                        last_news = time.monotonic()
        finally:
            if self.futures and self.client.status == "running":
                with suppress(Exception):
                    self.client.cancel([future for futures in self.futures.values() for future in futures])
        return [result for index in range(len(self.batches)) for result in self.results[index]]
