"""Starting, watching and stopping the processes that fault and cluster tests need."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.cohorts import SKATTER

ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
DASK = [sys.executable, "-m", "dask"]
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(arguments, log, env=None, **options):
    """The process leads its own group, all of which is killed afterwards."""
    with open(log, "a") as file:
        env = {**ENVIRONMENT, **(env or {})}
        process = subprocess.Popen(
            list(map(str, arguments)), stdout=file, stderr=file, env=env, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def skatter_process(arguments, log, **options):
    return running([*SKATTER, *arguments], log, **options)


def family(process):
    return [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]


class Cluster(ExitStack):
    """A separate scheduler and workers on loopback."""

    def __init__(self, folder, env=None, protocol="tcp"):
        super().__init__()
        self.log = folder / "cluster.log"
        self.env = env
        self.port = free_port()
        self.protocol, self.address = protocol, f"{protocol}://127.0.0.1:{self.port}"

    def __enter__(self):
        self.scheduler = self._start("scheduler", "--port", self.port, "--protocol", self.protocol)
        wait_for(lambda: is_listening(self.port))
        return self

    def _start(self, *arguments):
        return self.enter_context(running([*DASK, *arguments, *QUIET], self.log, self.env))

    def add_worker(self, *more):
        return self._start("worker", self.address, "--nthreads", 1, *more)


def write_certificate(folder):
    """One self-signed certificate, as its own authority, like the one that docs/clusters.md makes."""
    from distributed import Security

    security = Security.temporary()
    folder.mkdir(exist_ok=True)
    (folder / "tls.crt").write_text(security.tls_client_cert)
    (folder / "tls.key").write_text(security.tls_client_key)
    return folder
