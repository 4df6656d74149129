"""The files in deploy/kubernetes, without a real Kubernetes."""

import json
import re
import threading
import urllib.request
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

import skatter
from tests.cohorts import ROOT, command
from tests.processes import ENVIRONMENT, free_port, is_listening, running, wait_for, write_certificate

KUBERNETES = ROOT / "deploy" / "kubernetes"
CRDS = (
    Path(find_spec("dask_kubernetes").origin).parent
    / "operator/deployment/helm/dask-kubernetes-operator/crds"
)


def closed(schema):
    """The operator's schemas allow any key, so a misspelt one would pass."""
    if not isinstance(schema, dict):
        return schema
    schema = {
        key: {name: closed(own) for name, own in value.items()} if key == "properties" else closed(value)
        for key, value in schema.items()
    }
    return {"additionalProperties": False, **schema} if "properties" in schema else schema


def validate(manifest):
    schema = yaml.safe_load((CRDS / f"{manifest['kind'].lower()}.yaml").read_text())["spec"]["versions"][0][
        "schema"
    ]["openAPIV3Schema"]
    schema["properties"] |= {"apiVersion": {"const": "kubernetes.dask.org/v1"}, "kind": {}, "metadata": {}}
    jsonschema.Draft7Validator(closed(schema)).validate(manifest)


@pytest.mark.parametrize(
    ("name", "typo"),
    [("daskjob", "restartPolicy"), ("daskcluster", "readOnlyRootFilesystem"), ("autoscaler", "maximum")],
)
def test_manifests_fit_the_operators_schemas(name, typo):
    text = (KUBERNETES / f"{name}.yaml").read_text()
    validate(yaml.safe_load(text))
    with pytest.raises(jsonschema.ValidationError):
        validate(yaml.safe_load(text.replace(typo, typo + "x")))


class Pods(ExitStack):
    """Runs containers' own commands as local processes, with their paths and addresses moved here."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.port = free_port()
        self.http = free_port()
        self.tls = write_certificate(folder / "tls")
        self.setup = {
            entry["metadata"]["name"]: entry
            for entry in yaml.safe_load_all((KUBERNETES / "setup.yaml").read_text())
        }

    def localised(self, text):
        text = re.sub(r"skatter(-scan)?-scheduler|0\.0\.0\.0", "127.0.0.1", text).replace(
            "$(DASK_WORKER_NAME)", "first"
        )
        moves = {"8786": self.port, "8787": self.http, "/data": self.folder, "/etc/skatter-tls": self.tls}
        return re.sub("|".join(moves), lambda match: str(moves[match[0]]), text)

    def start(self, pod):
        (container,) = pod["containers"]
        assert {
            volume["persistentVolumeClaim"]["claimName"]
            for volume in pod["volumes"]
            if "persistentVolumeClaim" in volume
        } <= set(self.setup)
        settings = self.setup[container["envFrom"][0]["configMapRef"]["name"]]["data"]
        env = {name: self.localised(value) for name, value in settings.items()}
        env["DASK_SCHEDULER_ADDRESS"] = f"tcp://127.0.0.1:{self.port}"  # as the operator injects it
        return self.enter_context(
            running(map(self.localised, container["args"]), self.folder / "pods.log", env)
        )

    def start_cluster(self, cluster):
        self.start(cluster["spec"]["scheduler"]["spec"])
        wait_for(lambda: is_listening(self.port))
        self.start(cluster["spec"]["worker"]["spec"])


def test_the_jobs_own_commands_finish_a_scan(cohort, scan, client):
    job = yaml.safe_load((KUBERNETES / "daskjob.yaml").read_text())["spec"]
    skatter.import_genotypes(cohort / "cohort.bed", cohort / "cohort.zarr", client=client)
    with Pods(cohort.folder) as pods:
        pods.start_cluster(job["cluster"])
        assert pods.start(job["job"]["spec"]).wait(200) == 0, (cohort / "pods.log").read_text()
        for route in ("health", "api/v1/adaptive_target"):  # what the probe and the operator ask for
            assert urllib.request.urlopen(f"http://127.0.0.1:{pods.http}/{route}").status == 200
    assert "tls://" in (cohort / "pods.log").read_text()
    wanted = scan(sets=None, traits=None, anno=cohort / "anno.txt", masks=cohort / "masks.txt", max_maf=0.01)
    assert skatter.read_results(cohort / "run").equals(wanted)


def test_a_cluster_file_creates_uses_and_deletes_a_cluster(cohort, unbroken):
    """Against a mock API server, which starts the pods as the operator would."""
    calls = []

    class Api(BaseHTTPRequestHandler):
        def reply(self, status, body):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def do_GET(self):
            version = self.path.startswith("/version")
            self.reply(200 if version else 404, {"major": "1", "minor": "33", "gitVersion": "v1.33.0"})

        def do_POST(self):
            manifest = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            calls.append(f"POST {self.path}")
            if manifest["kind"] == "DaskCluster":
                threading.Thread(target=pods.start_cluster, args=[manifest]).start()
            self.reply(201, manifest)

        def do_DELETE(self):
            calls.append(f"DELETE {self.path}")
            self.reply(200, {})

        def log_message(self, *_):
            pass

    with Pods(cohort.folder) as pods, ThreadingHTTPServer(("127.0.0.1", 0), Api) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        pods.callback(server.shutdown)
        config = {
            "current-context": "mock",
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "contexts": [
                {"name": "mock", "context": {"cluster": "mock", "user": "mock", "namespace": "genetics"}}
            ],
            "users": [{"name": "mock", "user": {"token": "dummy"}}],
        }
        settings = yaml.safe_load(pods.localised((KUBERNETES / "cluster.yaml").read_text()))
        settings |= {
            "manifests": [str(KUBERNETES / name) for name in settings["manifests"]],
            "address": f"tls://127.0.0.1:{pods.port}",
        }
        env = ENVIRONMENT | {"KUBECONFIG": str(cohort.text("kubeconfig", yaml.dump(config)))}
        done = command(
            *cohort.arguments("run", "--cluster", cohort.text("cluster.yaml", yaml.dump(settings))), env=env
        )
        server.shutdown()
    assert done.returncode == 0, done.stderr
    assert (cohort / "run" / "results.tsv").read_bytes() == unbroken
    base = "/apis/kubernetes.dask.org/v1/namespaces/genetics"
    assert calls == [
        f"POST {base}/daskclusters",
        f"POST {base}/daskautoscalers",
        f"DELETE {base}/daskautoscalers/skatter",
        f"DELETE {base}/daskclusters/skatter",
    ]
