"""A mock S3 server on loopback, which counts the bytes that it sends."""

import logging
import threading
from collections import Counter
from contextlib import contextmanager

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

SECRET = "dummy-secret-key"


class Bucket:
    """s3://data. `sent` counts the bytes of each key, and `settings` is the environment that reaches it.

    If `requester_pays`, it refuses a request that does not agree to pay, as S3 does.
    """

    def __init__(self):
        self.sent, self.n_requests = Counter(), 0
        self.requester_pays = False
        self._moto = DomainDispatcherApplication(create_backend_app)

    def __call__(self, request, respond):
        self.n_requests += 1
        if self.requester_pays and request.get("HTTP_X_AMZ_REQUEST_PAYER") != "requester":
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            yield b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
            return
        for piece in self._moto(request, respond):
            self.sent[request["PATH_INFO"].removeprefix("/data/")] += len(piece)
            yield piece

    def share_sent(self, files):
        """The bytes that were sent of some files, as a share of their size."""
        return sum(self.sent[file.name] for file in files) / sum(file.stat().st_size for file in files)

    def upload(self, files):
        for file in files:
            self.resource.upload_file(file, file.name)
        self.sent.clear()
        self.n_requests = 0


@contextmanager
def served_bucket():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, bucket := Bucket(), threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    bucket.settings = {
        "AWS_ENDPOINT_URL": url,
        "FSSPEC_S3_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    try:
        bucket.resource = boto3.resource(
            "s3", "us-east-1", endpoint_url=url, aws_access_key_id="dummy", aws_secret_access_key=SECRET
        ).create_bucket(Bucket="data")
        yield bucket
        bucket.requester_pays = False
        bucket.resource.objects.all().delete()  # the mock's contents outlive its server
    finally:
        server.shutdown()
