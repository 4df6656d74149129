"""Starting this machine's workers as copies of one process, which has done their imports.

That process is Python's fork server. It lasts as long as its parent and keeps the environment that it began
with, so only the command line uses it, and a user's own program does not.
"""

import os
import signal
import sys
from collections.abc import Sequence

# Dask would set these for each worker, but they are read when a program starts.
WORKER_ENVIRONMENT = {
    # Dask's default has the C library hand each gene's arrays back to the system, and fault them in again.
    "MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "MALLOC_MMAP_THRESHOLD_": 32 << 20,
}
_is_allowed = False


def allow_forking() -> None:
    """Say that this process is skatter's own. Some of macOS's libraries do not survive a fork."""
    global _is_allowed
    _is_allowed = sys.platform == "linux"


def prepare_workers(modules: Sequence[str]) -> str:
    """Begin the workers' imports if they can be shared, and name the way in which Dask should start them."""
    if not _is_allowed:
        return "spawn"
    from multiprocessing import forkserver, resource_tracker

    os.environ.update({name: str(value) for name, value in WORKER_ENVIRONMENT.items()})
    # Else the server would look for modules in the current folder first, where this process may not.
    os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    forkserver.set_forkserver_preload(["distributed", *modules])
    resource_tracker.ensure_running()
    # The server inherits this, and so ignores a Ctrl-C that comes during its imports.
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    return "forkserver"
