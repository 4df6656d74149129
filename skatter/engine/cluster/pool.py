"""Where a command's tasks run."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Protocol

from skatter.engine.cluster.batch_systems import BATCH_SYSTEMS
from skatter.engine.cluster.file import Connection, read_yaml
from skatter.engine.cluster.forking import WORKER_ENVIRONMENT, prepare_workers
from skatter.engine.cluster.jobs import Jobs
from skatter.engine.cluster.kubernetes import Kubernetes
from skatter.engine.cluster.local import local_cluster
from skatter.engine.cluster.progress import progress
from skatter.engine.cluster.task import Result
from skatter.errors import InputError, RunError
from skatter.io.folder import Folder, Location
from skatter.io.scratch import remove_scratch, scratch_files
from skatter.options.common import ClusterOptions
from skatter.options.declaration import values_of
from skatter.threads import usable_cores

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

logger = logging.getLogger(__name__)

WORTH_PROCESSES_SECONDS, WORTH_WORKERS_SECONDS, REMOVING_A_FILE = 8.0, 0.1, 0.002
# Dask's own profiler and monitors take turns with the one thread that does the work.
QUIET_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.memory.monitor-interval": "500ms",
    # Nearly all of a worker's memory is its task's, so pausing would free nothing and stall the run.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.target": False,
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()},
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.client.scheduler-info-interval": "60s",
}


class RemoteCluster(Protocol):
    def started(self) -> AbstractContextManager[Connection]:
        """Start the cluster for the length of a `with` block."""

    def check(self) -> None:
        """Raise RunError if no worker will ever come. It is called often while tasks run."""


def read_cluster_file(location: Location) -> RemoteCluster:
    """The cluster that a --cluster file describes, checked but not started."""
    documents = read_yaml(location)
    kind = documents[0].get("kind") if len(documents) == 1 and isinstance(documents[0], dict) else None
    if kind not in (kinds := [*BATCH_SYSTEMS, "kubernetes"]):
        raise InputError(f"{location}: a cluster file begins with 'kind:' and one of {', '.join(kinds)}")
    return (Kubernetes if kind == "kubernetes" else Jobs)(str(location), documents[0])


class Pool(ExitStack):
    """Runs tasks on a Dask cluster, which starts only when there is work for it and stops with the pool."""

    def __init__(
        self, where: ClusterOptions, client: "Client | None" = None, modules: Sequence[str] = ()
    ) -> None:
        """`modules` are those that workers will need. They may import them while the command does."""
        super().__init__()
        self._modules = modules
        given = values_of(where) | {"client": client}
        if len(chosen := [name for name, value in given.items() if value is not None]) > 1:
            raise InputError(f"--{chosen[0]} and --{chosen[1]} both say where to run; give one of them")
        self._workers, self._scheduler, self._client = where.workers, where.scheduler, client
        self._remote = None
        self._n_workers: int | None = None  # known only of this machine's
        if where.cluster is not None:
            self._remote = read_cluster_file(where.cluster)

    def __enter__(self) -> "Pool":
        from threadpoolctl import threadpool_limits

        if (self._workers or 0) > 1:
            prepare_workers(self._modules)
        if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            import scipy.linalg  # noqa: F401  (the limit reaches only libraries that are loaded)
        self.enter_context(threadpool_limits(1))
        return self

    @property
    def has_workers(self) -> bool:
        """Whether tasks now go to workers. A pool that has none yet may start some for a long job."""
        return self._client is not None

    def _connect(self, target: "Cluster | str", **options: object) -> "Client":
        from distributed import Client

        try:
            return self.enter_context(Client(target, set_as_default=False, **options))
        except (OSError, TypeError, ValueError, RuntimeError) as error:
            raise RunError(
                f"cannot connect to the scheduler at {self._scheduler or target}: {error}"
            ) from None

    def start(self, seconds: float) -> "Client | None":
        """A client for about `seconds` of work on one core; or None if this process should do it itself."""
        if self._client is not None:
            return self._client
        if self._scheduler:
            self._client = self._connect(self._scheduler)
        elif self._remote:
            target, options = self.enter_context(self._remote.started())
            self._client = self._connect(target, **options)
        elif self._workers or seconds > WORTH_PROCESSES_SECONDS:
            cores = usable_cores()
            if (workers := self._workers or cores) > 1 or cores > 1:
                method = {"distributed.worker.multiprocessing-method": prepare_workers(self._modules)}
                import dask
                import distributed  # noqa: F401  (it adds its defaults to the configuration)

                self.enter_context(dask.config.set(QUIET_DASK | method))
                self._client = self._connect(self.enter_context(local_cluster(workers)))
                self._n_workers = workers
                logger.info(f"Workers: {workers} on this machine", extra={"progress": True})
        return self._client

    def run(
        self,
        label: str | None,
        function: Callable[..., Result],
        tasks: Sequence[tuple[object, ...]],
        seconds: float,
    ) -> list[Result]:
        """Call `function` with each task's arguments, and return the results in order.

        A task may run more than once, so it must be safe to repeat. `label` names the progress bar, and
        `seconds` estimates the work on one core.
        """
        if tasks and (client := self.start(seconds)):
            from skatter.engine.cluster.supervisor import Supervisor

            return Supervisor(client, function, tasks, seconds, self._n_workers).run(
                label, self._remote.check if self._remote else lambda: None
            )
        results = []
        with progress(label if tasks else None, len(tasks)) as advance:
            for task in tasks:
                results.append(function(*task))
                advance(len(results))
        return results

    def run_chore(
        self, function: Callable[..., Result], tasks: Sequence[tuple[object, ...]], seconds: float
    ) -> list[Result]:
        """Do as `run` does, with no progress bar. A moment's work is done here, and waits for no worker."""
        if seconds < WORTH_WORKERS_SECONDS:
            return [function(*task) for task in tasks]
        return self.run(None, function, tasks, seconds)

    def clear_scratch(self, folder: Folder) -> None:
        """Remove what tasks left for each other. Any workers do it, since freeing gigabytes takes time."""
        if self.has_workers:
            tasks = [(folder, name) for name in scratch_files(folder)]
            self.run_chore(Folder.remove, tasks, REMOVING_A_FILE * len(tasks))
        remove_scratch(folder)
