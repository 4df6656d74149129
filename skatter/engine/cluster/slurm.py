"""Workers as SLURM jobs, through dask-jobqueue."""

import inspect
import logging
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

from skatter.engine.cluster.file import Connection, Settings, check_keys, require_extra
from skatter.engine.cluster.local import LOOPBACK, dask_logs_kept_apart
from skatter.errors import InputError, RunError

if TYPE_CHECKING:
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

logger = logging.getLogger(__name__)

CHECK_EVERY_SECONDS, LOG_LINES = 5.0, 20
ONE_BLAS_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"
SET_HERE = ("self", "scheduler", "name", "security", "protocol", "config_name", "base_class_kwargs")


def walltime_seconds(walltime: object, place: str) -> int:
    # Unquoted, YAML reads 2:00:00 as a number, which SLURM would take for minutes.
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", walltime) if isinstance(walltime, str) else None
    if not match:
        raise InputError(f'{place}: write walltime in quotes, as "HH:MM:SS" or "D-HH:MM:SS"')
    return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1)))


def _jobqueue() -> ModuleType:
    """Import dask-jobqueue, and undo its SIGINT handler, which would exit with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    module = require_extra("dask_jobqueue", "slurm")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
    return module


def _log_of(job: "SLURMJob") -> str:
    """The end of a job's log, for an error message."""
    path = f"slurm-{job.job_id}.out"
    if job.log_directory:
        path = f"{job.log_directory}/{job.job_name}-{job.job_id}.err"
    try:
        with open(path, errors="replace") as file:
            return f"{path} ends:\n" + "".join(file.readlines()[-LOG_LINES:])
    except OSError:
        return f"Job {job.job_id} left no {path}; check that its node can write there"


class Slurm:
    def __init__(self, name: str, settings: Settings) -> None:
        required, optional = ("kind", "maximum", "job"), ("minimum", "scheduler", "key_directory")
        check_keys(settings, name, required=required, optional=optional)
        self.name = name
        self.settings = settings
        self.jobqueue = _jobqueue()
        self.minimum = settings.get("minimum", 1)
        self.maximum = settings["maximum"]
        if not (
            isinstance(self.minimum, int)
            and isinstance(self.maximum, int)
            and 0 <= self.minimum <= self.maximum > 0
        ):
            raise InputError(f"{name}: minimum and maximum are numbers of jobs, with minimum <= maximum")
        classes = self.jobqueue.slurm.SLURMJob, self.jobqueue.core.Job
        known = {key for job_class in classes for key in inspect.signature(job_class.__init__).parameters}
        known -= {*SET_HERE, "memory", "walltime"}
        check_keys(settings["job"], f"{name}, job", required=("memory", "walltime"), optional=sorted(known))
        check_keys(
            settings.get("scheduler", {}), f"{name}, scheduler", optional=("host", "port", "interface")
        )
        self.seconds = walltime_seconds(settings["job"]["walltime"], name)
        self._cluster: SLURMCluster | None = None
        self._joined: set[str] = set()
        self._checked = time.monotonic()

    def job_options(self) -> Settings:
        """dask-jobqueue's options for a job, which has one single-threaded worker for each core.

        Each worker retires between 80% and 90% of the walltime.
        """
        job = {"cores": 1, "job_name": "skatter", "death_timeout": 120, **self.settings["job"]}
        life, stagger = (f"{share * self.seconds:.0f}s" for share in (0.85, 0.05))
        lifetime = ["--lifetime", life, "--lifetime-stagger", stagger]
        hidden = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if "local_directory" in job:  # double quotes, so that $TMPDIR still expands
            job["local_directory"] = '"{}"'.format(
                str(job["local_directory"]).strip('"').replace("~/", "$HOME/")
            )
        return job | {
            "python": job.get("python", shlex.quote(sys.executable)),
            "processes": job.get("processes", job["cores"]),
            "job_script_prologue": [ONE_BLAS_THREAD, *job.get("job_script_prologue", [])],
            "worker_extra_args": [*lifetime, *hidden, *job.get("worker_extra_args", [])],
        }

    @contextmanager
    def started(self) -> Iterator[Connection]:
        if not shutil.which("sbatch"):
            raise InputError(
                f"{self.name} describes a SLURM cluster, but sbatch is not on this machine's PATH"
            )
        scheduler = {"dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
        scheduler |= self.settings.get("scheduler", {})
        keys = os.path.abspath(os.path.expanduser(self.settings.get("key_directory", ".")))
        # The folder is private to the user, and holds this run's TLS keys for the workers to read.
        with (
            dask_logs_kept_apart(),
            tempfile.TemporaryDirectory(
                prefix=".skatter-tls-", dir=keys, ignore_cleanup_errors=True
            ) as private,
        ):
            try:
                cluster = self.jobqueue.SLURMCluster(
                    job_cls=self._job_class(private),
                    security=True,
                    shared_temp_directory=private,
                    scheduler_options=scheduler,
                    silence_logs=logging.CRITICAL,
                    **self.job_options(),
                )
            except (ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"{self.name}: {error.__cause__ or error}") from None
            with cluster:
                self._try_a_job(cluster.job_script())
                cluster.adapt(
                    minimum_jobs=self.minimum, maximum_jobs=self.maximum, target_duration="30s", wait_count=30
                )
                self._cluster = cluster
                yield cluster, {}

    def _job_class(self, key_folder: str) -> type:
        """A job class that quotes the paths of keys and logs, which dask-jobqueue leaves unquoted."""

        class QuotingJob(self.jobqueue.slurm.SLURMJob):  # type: ignore[name-defined, misc, unused-ignore]
            def job_script(self) -> str:
                keys = re.escape(key_folder) + r"/\S+"
                script = re.sub(keys, lambda path: shlex.quote(path[0]), super().job_script())
                return re.sub(
                    r"^(#SBATCH -[eo]) (.*-%J\.(?:err|out))$", r'\1 "\2"', script, flags=re.MULTILINE
                )

        return QuotingJob

    def check(self) -> None:
        """End the run if every job has left the queue without its worker joining.

        Dask would wait for ever.
        """
        if self._cluster is None:
            return
        workers = list(self._cluster.scheduler.workers.values())
        self._joined |= {str(worker.name) for worker in workers}
        if workers or time.monotonic() - self._checked < CHECK_EVERY_SECONDS:
            return
        self._checked = time.monotonic()
        jobs = dict(self._cluster.workers)
        has_joined = any(job in self._joined or f"{job}-0" in self._joined for job in jobs)
        if not jobs or has_joined or not all(job.job_id for job in jobs.values()):
            return
        queue = subprocess.run(["squeue", "--me", "-h", "-o", "%i"], capture_output=True, text=True)
        if queue.returncode == 0 and not {job.job_id for job in jobs.values()} & set(queue.stdout.split()):
            raise RunError(f"{self.name}: the workers died at start-up. {_log_of(next(iter(jobs.values())))}")

    def _try_a_job(self, script: str) -> None:
        """Raise InputError if SLURM refuses the script.

        Adaptive scaling would retry it for ever in silence.
        """
        trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
        if trial.returncode:
            raise InputError(f"{self.name}: SLURM refuses the job: {' '.join(trial.stderr.split())}")
