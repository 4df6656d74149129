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
        """Start the cluster for the length of a `with` block."""

    def check(self) -> None:
        """Raise RunError if no worker will ever come. It is called often while tasks run."""


def read_cluster_file(location: Location) -> RemoteCluster:
    """The cluster that a --cluster file describes, checked but not started."""
    documents = read_yaml(location)
    kind = documents[0].get("kind") if len(documents) == 1 and isinstance(documents[0], dict) else None
    if kind not in ("slurm", "kubernetes"):
        raise InputError(f"{location}: a cluster file begins with 'kind: slurm' or 'kind: kubernetes'")
    return (Slurm if kind == "slurm" else Kubernetes)(str(location), documents[0])
