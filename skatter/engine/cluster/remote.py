"""Which kind of cluster a --cluster file describes."""

from contextlib import AbstractContextManager
from typing import Protocol

from skatter.engine.cluster.file import Connection, read_yaml
from skatter.engine.cluster.kubernetes import Kubernetes
from skatter.engine.cluster.slurm import Slurm
from skatter.errors import InputError
from skatter.io.folder import Location


class RemoteCluster(Protocol):
    def started(self) -> AbstractContextManager[Connection]:
        """Gives what to connect a client to, and the client's options."""

    def check(self) -> None:
        """Called often while tasks run. It raises `RunError` if no worker will ever come."""


def read_cluster_file(location: Location) -> RemoteCluster:
    documents = read_yaml(location)
    kind = documents[0].get("kind") if len(documents) == 1 and isinstance(documents[0], dict) else None
    if kind not in ("slurm", "kubernetes"):
        raise InputError(f"{location}: a cluster file begins with 'kind: slurm' or 'kind: kubernetes'")
    return (Slurm if kind == "slurm" else Kubernetes)(str(location), documents[0])
