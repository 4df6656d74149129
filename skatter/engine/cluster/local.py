"""A cluster on this machine, listening on loopback only."""

import logging
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import LocalCluster, Scheduler

LOOPBACK = "127.0.0.1"
# Dask's own is half a second, which costs the command more than the tasks do.
HEARTBEAT_SECONDS = 5.0
IDLE_CHECKS = "idle-timeout", "no-workers-timeout"  # of limits that this cluster does not set


def dask_setup(_: object) -> None:
    """Make a worker ignore Ctrl-C, since the command stops it. Dask calls this in each worker process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Stop spawned workers from running the user's script again, if it does not guard `__main__`."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def dask_logs_kept_apart() -> Iterator[None]:
    """Keep Dask's messages from the user's log handlers, which `silence_logs` does not do."""
    logger = logging.getLogger("distributed")
    sink = logging.NullHandler()
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(sink)
    try:
        yield
    finally:
        logger.propagate = propagate
        logger.removeHandler(sink)


async def _quieten(scheduler: "Scheduler") -> None:
    """Spare the command the work that a scheduler does while it waits."""
    for name in set(IDLE_CHECKS) & set(scheduler.periodic_callbacks):
        scheduler.periodic_callbacks.pop(name).stop()
    if answer := scheduler.handlers.get("heartbeat_worker"):
        scheduler.handlers["heartbeat_worker"] = lambda **news: (
            answer(**news) | {"heartbeat-interval": HEARTBEAT_SECONDS}
        )


@contextmanager
def local_cluster(processes: int) -> Iterator["LocalCluster"]:
    """Start this many worker processes. With 0, the one worker is a thread, which starts sooner."""
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    with (
        _without_main_script(),
        dask_logs_kept_apart(),
        tempfile.TemporaryDirectory(prefix="skatter-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=0 if processes else 1,
            threads_per_worker=1,
            processes=processes > 0,
            host=LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{LOOPBACK}:0",  # the default binds every interface, whatever `host` says
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=MEMORY_LIMIT // processes if processes else None,
            local_directory=scratch,
            preload=[__name__] if processes else [],
            silence_logs=logging.CRITICAL,
            scheduler_sync_interval=60,
        ) as cluster,
    ):
        cluster.sync(_quieten, cluster.scheduler)
        if processes:
            cluster.scale(processes)  # returns at once, so workers start while the inputs are read
        yield cluster
