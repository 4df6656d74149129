"""Workers as the jobs of a batch system, through dask-jobqueue."""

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
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from types import ModuleType
from typing import TYPE_CHECKING

from skatter.engine.cluster.batch_systems import BATCH_SYSTEMS
from skatter.engine.cluster.file import Connection, Settings, check_keys, require_extra
from skatter.engine.cluster.local import LOOPBACK, dask_logs_kept_apart
from skatter.errors import InputError, RunError

if TYPE_CHECKING:
    from dask_jobqueue.core import Job, JobQueueCluster

CHECK_EVERY_SECONDS, LOG_LINES = 5.0, 20
ONE_BLAS_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"
DEFAULTS = {"cores": 1, "job_name": "skatter", "death_timeout": 120, "log_directory": "skatter-logs"}
LISTS = ("job_extra_directives", "job_script_prologue", "worker_extra_args")
SET_HERE = ("self", "scheduler", "name", "security", "protocol", "config_name", "base_class_kwargs")


def walltime_seconds(walltime: object, place: str) -> int:
    # Unquoted, YAML reads 2:00:00 as a number. And 02:00 is two hours to LSF, but two minutes to SLURM.
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", walltime) if isinstance(walltime, str) else None
    if not match:
        raise InputError(f'{place}: write walltime in quotes, as "HH:MM:SS" or "D-HH:MM:SS"')
    return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1)))


def _jobqueue() -> ModuleType:
    """Import dask-jobqueue, and undo its SIGINT handler, which would exit with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    module = require_extra("dask_jobqueue", "jobqueue")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
    return module


class Jobs:
    """A cluster file of one of the kinds in BATCH_SYSTEMS."""

    def __init__(self, name: str, settings: Settings) -> None:
        required, optional = ("kind", "maximum", "job"), ("minimum", "scheduler", "key_directory")
        check_keys(settings, name, required=required, optional=optional)
        self.name = name
        self.settings = settings
        self.system = BATCH_SYSTEMS[settings["kind"]]
        self.cluster_class = getattr(_jobqueue(), self.system.cluster_class)
        self.minimum = settings.get("minimum", 1)
        self.maximum = settings["maximum"]
        if not (
            isinstance(self.minimum, int)
            and isinstance(self.maximum, int)
            and 0 <= self.minimum <= self.maximum > 0
        ):
            raise InputError(f"{name}: minimum and maximum are numbers of jobs, with minimum <= maximum")
        self._check_job(settings["job"], f"{name}, job")
        check_keys(
            settings.get("scheduler", {}), f"{name}, scheduler", optional=("host", "port", "interface")
        )
        self.seconds = walltime_seconds(settings["job"]["walltime"], name)
        self._cluster: JobQueueCluster | None = None
        self._joined: set[str] = set()
        self._checked = time.monotonic()

    def _check_job(self, job: Settings, place: str) -> None:
        classes = self.cluster_class.job_cls.__mro__[:2]  # the system's job, and dask-jobqueue's base
        known = {key for job_class in classes for key in inspect.signature(job_class.__init__).parameters}
        required = ("memory", "walltime", *self.system.required)
        check_keys(job, place, required=required, optional=sorted(known - {*SET_HERE, *required}))
        for key in LISTS:
            job[key] = job.get(key) or []  # YAML gives None if every item is commented out
            if not isinstance(job[key], list):
                raise InputError(f'{place}: write {key} as a list, such as ["first", "second"]')
        directive = self.system.cores_directive
        has_directive = any(str(line).startswith(f"{directive} ") for line in job["job_extra_directives"])
        if directive and job.get("cores", 1) != 1 and not has_directive:
            raise InputError(
                f"{place}: {self.system.title} gives a job one core, unless job_extra_directives "
                f'asks for more, as in ["{directive} smp {job["cores"]}"]'
            )

    def job_options(self) -> Settings:
        """dask-jobqueue's options for a job, which has one single-threaded worker for each core.

        Each worker retires between 80% and 90% of the walltime.
        """
        job: Settings = DEFAULTS | self.settings["job"]
        life, stagger = (f"{share * self.seconds:.0f}s" for share in (0.85, 0.05))
        lifetime = ["--lifetime", life, "--lifetime-stagger", stagger]
        hidden = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if "local_directory" in job:  # double quotes, so that $TMPDIR still expands
            job["local_directory"] = '"{}"'.format(
                str(job["local_directory"]).strip('"').replace("~/", "$HOME/")
            )
        return job | {
            "walltime": self.system.format_walltime(self.seconds),
            "python": job.get("python", shlex.quote(sys.executable)),
            "processes": job.get("processes", job["cores"]),
            # With none, dask-jobqueue takes those of its own configuration.
            "job_extra_directives": [*self.system.directives, *job["job_extra_directives"]] or None,
            "job_script_prologue": [ONE_BLAS_THREAD, *self.system.prologue, *job["job_script_prologue"]],
            "worker_extra_args": [*lifetime, *hidden, *job["worker_extra_args"]],
        }

    @contextmanager
    def started(self) -> Iterator[Connection]:
        if not shutil.which(submit := self.cluster_class.job_cls.submit_command):
            raise InputError(
                f"{self.name} describes a {self.system.title} cluster, "
                f"but {submit} is not on this machine's PATH"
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
                cluster = self.cluster_class(
                    job_cls=self._job_class(private),
                    security=True,
                    shared_temp_directory=private,
                    scheduler_options=scheduler,
                    silence_logs=logging.CRITICAL,
                    **self.job_options(),
                )
            except (ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"{self.name}: {error.__cause__ or error}") from None
            with cluster, ExitStack() as key_files:
                # dask-jobqueue would remove these later than their folder, and print a traceback for each.
                for key in ("ca_file", "cert", "key"):
                    key_files.enter_context(getattr(cluster, f"_job_{key}", nullcontext()))
                self._try_a_job(cluster.job_script())
                cluster.adapt(
                    minimum_jobs=self.minimum, maximum_jobs=self.maximum, target_duration="30s", wait_count=30
                )
                self._cluster = cluster
                yield cluster, {}

    def _job_class(self, key_folder: str) -> type:
        """The system's job class, with two of dask-jobqueue's faults mended."""
        from distributed.core import Status

        class MendedJob(self.cluster_class.job_cls):  # type: ignore[name-defined, misc, unused-ignore]
            async def close(self) -> None:
                """Cancel the job, and say so, since Dask asserts that every job of a cluster has closed."""
                await super().close()
                self.status = Status.closed

            def job_script(self) -> str:
                """The script, with quotes round the paths of keys and logs."""
                keys = re.escape(key_folder) + r"/\S+"
                script = re.sub(keys, lambda path: shlex.quote(path[0]), super().job_script())
                logs = rf"^(#\S+ -[eo]) ({re.escape(str(self.log_directory))}/.*)$"
                return re.sub(logs, r'\1 "\2"', script, flags=re.MULTILINE)

        return MendedJob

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
        live = self.system.live_jobs()
        if live is not None and not live & {job.job_id for job in jobs.values()}:
            log = self._end_of_log(next(iter(jobs.values())))
            raise RunError(f"{self.name}: the workers died at start-up. {log}")

    def _end_of_log(self, job: "Job") -> str:
        folder = job.log_directory or "."
        if path := self.system.find_log(folder, str(job.job_id)):
            with suppress(OSError), open(path, errors="replace") as file:
                return f"{path} ends: " + " | ".join(file.read().splitlines()[-LOG_LINES:])
        return f"Job {job.job_id} left no log in {folder}; check that its node can write there"

    def _try_a_job(self, script: str) -> None:
        """Raise InputError if the system refuses the script.

        Adaptive scaling would retry it for ever in silence.
        """
        trial = subprocess.run(self.system.trial.split(), input=script, capture_output=True, text=True)
        if trial.returncode:
            reason = " ".join(f"{trial.stderr} {trial.stdout}".split())
            raise InputError(f"{self.name}: {self.system.title} refuses the job: {reason}")
        job_class = self.cluster_class.job_cls
        if self.system.trial_submits and (held := re.search(job_class.job_id_regexp, trial.stdout)):
            subprocess.run([job_class.cancel_command, held["job_id"]], capture_output=True)
