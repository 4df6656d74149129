"""What surrounds every task on a worker."""

import socket
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TypeVar

from skatter.errors import RunError

Result = TypeVar("Result")

MUST_MATCH = ("skatter", "distributed", "numpy", "scipy", "numba", "pyarrow")


@cache
def versions() -> dict[str, str]:
    return {name: import_module(name).__version__ for name in MUST_MATCH}


@cache
def _use_one_blas_thread() -> None:
    """Limit BLAS to one thread. More would compete with other workers, and change results' last digits."""
    import scipy.linalg  # noqa: F401  (the limit reaches only libraries that are loaded)
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


def run_task(expected: dict[str, str], function: Callable[..., Result], *arguments: object) -> Result:
    """Run a task, if this worker has the `expected` versions. Each task checks, as workers join late."""
    if differing := [name for name, version in versions().items() if version != expected[name]]:
        listed = ", ".join(
            f"{name} {versions()[name]} (the client has {expected[name]})" for name in differing
        )
        raise RunError(
            f"version mismatch: a worker on {socket.gethostname()} has {listed}. Use one environment for both"
        )
    _use_one_blas_thread()
    return function(*arguments)
