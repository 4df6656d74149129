"""gs:// against an emulator on loopback. `make test-gcs` installs it."""

import http.client
import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.cohorts import command
from tests.processes import ENVIRONMENT, Cluster, free_port, is_listening, running, skatter_process, wait_for

pytestmark = pytest.mark.gcs


@pytest.fixture
def settings(tmp_path):
    port = free_port()
    server = [
        "-m",
        "gcp_storage_emulator",
        "start",
        "-H",
        "127.0.0.1",
        "--port",
        port,
        "--default-bucket",
        "data",
    ]
    with running([sys.executable, *server, "--no-store-on-disk"], tmp_path / "emulator.log"):
        wait_for(lambda: is_listening(port))
        # Else gcsfs looks for credentials and a metadata server, and asks Google what kind of bucket it is.
        yield {
            "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{port}",
            "FSSPEC_GS_TOKEN": "anon",
            "GCSFS_NO_TELEMETRY": "true",
            "NO_GCE_CHECK": "true",
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
        }


def test_import_scan_kill_and_resume(cohort, settings, faults, unbroken):
    def run(*arguments):
        done = command(*arguments, env=ENVIRONMENT | settings)
        assert done.returncode == 0, done.stderr
        return done

    run("import", cohort / "cohort.bed", "--out", "gs://data/store")
    assert "Every chunk matches" in run("info", "gs://data/store", "--verify").stdout
    scanning = ["scan", "gs://data/store", *cohort.arguments()[2:-1], "gs://data/run"]
    with skatter_process(scanning, cohort / "log", env=settings | faults("pause:G2")):
        wait_for(lambda: (cohort / "paused").exists())
    assert "Resuming: 2 of 4" in run(*scanning).stderr
    copy = "import fsspec, sys; fsspec.filesystem('gs').get_file('data/run/results.tsv', sys.argv[1])"
    with running([sys.executable, "-c", copy, cohort / "results.tsv"], cohort / "log", settings) as process:
        process.wait()
    assert (cohort / "results.tsv").read_bytes() == unbroken


@pytest.fixture
def charging(settings):
    """The settings for a gate before the emulator, which refuses what is not billed to `my-project`."""

    class Gate(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            message = "Bucket is a requester pays bucket but no user project provided."
            status, headers, content = (
                400,
                [],
                json.dumps({"error": {"code": 400, "message": message}}).encode(),
            )
            if "userProject=my-project" in self.path:
                emulator = http.client.HTTPConnection(
                    settings["STORAGE_EMULATOR_HOST"].removeprefix("http://")
                )
                emulator.request(self.command, self.path, body, self.headers)
                reply = emulator.getresponse()
                status, headers, content = reply.status, reply.getheaders(), reply.read()
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Gate) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield settings | {"STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{server.server_port}"}
        server.shutdown()


def test_a_bucket_whose_requester_pays(cohort, charging, unbroken):
    importing = ["import", cohort / "cohort.bed", "--out", "gs://data/store"]
    refused = command(*importing, env=ENVIRONMENT | charging)
    assert refused.returncode == 2 and "Set FSSPEC_GS_REQUESTER_PAYS" in refused.stderr, refused.stderr
    paying = ENVIRONMENT | charging | {"FSSPEC_GS_REQUESTER_PAYS": "my-project"}
    with Cluster(cohort.folder, charging) as cluster:  # its worker is not told whom to bill
        cluster.add_worker()
        for arguments in (importing, ["scan", "gs://data/store", *cohort.arguments()[2:]]):
            done = command(*arguments, "--scheduler", cluster.address, env=paying)
            assert done.returncode == 0, done.stderr
    assert (cohort / "run" / "results.tsv").read_bytes() == unbroken
