"""What surrounds every task on a worker."""

import pickle
import socket
from functools import cache
from importlib import import_module
from typing import TypeVar

import cloudpickle

from skatter.errors import RunError
from skatter.io.payers import adopt_payers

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


def run_batch(expected: dict[str, str], payers: dict[str, object], batch: bytes) -> bytes | None:
    """Run some tasks, if this worker has the `expected` versions. Each batch checks, as workers join late.

    The function with its tasks, and the results, are pickled, which spares the scheduler from looking into
    them. None says that every result is None, and need not be fetched.
    """
    if differing := [name for name, version in versions().items() if version != expected[name]]:
        listed = ", ".join(
            f"{name} {versions()[name]} (the client has {expected[name]})" for name in differing
        )
        raise RunError(
            f"version mismatch: a worker on {socket.gethostname()} has {listed}. Use one environment for both"
        )
    _use_one_blas_thread()
    adopt_payers(payers)
    function, tasks = pickle.loads(batch)
    results = [function(*task) for task in tasks]
    return None if all(result is None for result in results) else cloudpickle.dumps(results)
