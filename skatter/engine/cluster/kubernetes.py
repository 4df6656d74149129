"""A cluster that the Dask operator makes from DaskCluster and DaskAutoscaler manifests.

dask-kubernetes' own KubeCluster contacts the scheduler without TLS, so this uses its API client instead.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from skatter.engine.cluster.file import Connection, Settings, check_keys, read_yaml, require_extra
from skatter.errors import InputError, RunError

if TYPE_CHECKING:
    from kr8s.objects import APIObject

logger = logging.getLogger(__name__)

GROUP = "kubernetes.dask.org/v1"
KINDS = ("DaskCluster", "DaskAutoscaler")


class Kubernetes:
    def __init__(self, name: str, settings: Settings) -> None:
        required, optional = ("kind", "manifests", "tls"), ("namespace", "address", "timeout")
        check_keys(settings, name, required=required, optional=optional)
        check_keys(settings["tls"], f"{name}, tls", required=("ca", "cert", "key"))
        self.name = name
        self.settings = settings
        self.kr8s = require_extra("kr8s", "kubernetes")
        listed = settings["manifests"] if isinstance(settings["manifests"], list) else [settings["manifests"]]
        self.manifests = [document for path in listed for document in read_yaml(self._beside(path))]
        kinds = [
            document.get("kind")
            if isinstance(document, dict) and "name" in document.get("metadata", {})
            else None
            for document in self.manifests
        ]
        if kinds not in (list(KINDS[:1]), list(KINDS)):
            raise InputError(
                f"{name}: manifests must be one named DaskCluster, and then at most one DaskAutoscaler"
            )
        self.tls = {key: self._beside(path) for key, path in settings["tls"].items()}
        if absent := [path for path in self.tls.values() if not os.path.isfile(path)]:
            raise InputError(f"{name}, tls: there is no file {absent[0]}")

    def _beside(self, path: object) -> str:
        """Resolve a path relative to the cluster file."""
        return os.path.join(os.path.dirname(self.name), os.path.expanduser(str(path)))

    def _create(self, created: ExitStack) -> str:
        """Create the manifests' objects, and return their namespace.

        Closing `created` deletes them. An object that is already there, as after a killed run, is used and
        left.
        """
        api = self.kr8s.api()
        namespace: str = self.settings.get("namespace") or api.namespace
        for manifest in self.manifests:
            resource = self.kr8s.objects.new_class(manifest["kind"], GROUP)(
                manifest, namespace=namespace, api=api
            )
            if resource.exists():
                logger.warning(
                    f"{manifest['kind']} {resource.name} already exists; it is used as it is, and not deleted"
                )
            else:
                resource.create()
                created.callback(_delete, resource)
        return namespace

    @contextmanager
    def started(self) -> Iterator[Connection]:
        from distributed import Security

        with ExitStack() as created:
            try:
                namespace = self._create(created)
            except Exception as error:  # kr8s lets its HTTP library's errors through
                raise RunError(
                    f"{self.name}: Kubernetes did not create the cluster; "
                    f"is the Dask operator installed? ({error})"
                ) from None
            address = (
                self.settings.get("address")
                or f"tls://{self.manifests[0]['metadata']['name']}-scheduler.{namespace}:8786"
            )
            security = Security(
                tls_ca_file=self.tls["ca"],
                tls_client_cert=self.tls["cert"],
                tls_client_key=self.tls["key"],
                require_encryption=True,
            )
            yield address, {"security": security, "timeout": self.settings.get("timeout", 600)}

    def check(self) -> None:
        """Do nothing, because the operator restarts pods for as long as it takes."""


def _delete(resource: "APIObject") -> None:
    with suppress(Exception):
        resource.delete()
        return
    logger.warning(f"{resource.kind} {resource.name} could not be deleted; remove it with kubectl")
