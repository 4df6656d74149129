"""An S3 bucket whose requester pays. test_google_storage.py has Google's."""

import pickle

import fsspec
import pytest

from skatter import InputError
from skatter.engine.cluster.task import run_batch, versions
from skatter.io.folder import Folder, fingerprint, size_of
from tests.buckets import served_bucket


@pytest.fixture
def bucket(cohort, monkeypatch):
    with served_bucket() as served:
        served.upload([cohort / "cohort.bed"])
        served.requester_pays = True
        for name, value in served.settings.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": served.settings["AWS_ENDPOINT_URL"]})
        yield served


def agree_to_pay():
    """Do as fsspec does with the environment when it is imported."""
    fsspec.config.set_conf_env(fsspec.config.conf, {"FSSPEC_S3_REQUESTER_PAYS": "true"})


def test_a_refusal_says_how_to_agree_and_then_reading_and_writing_work(bucket, cohort):
    with pytest.raises(InputError, match=r"s3://data/cohort\.bed.*FSSPEC_S3_REQUESTER_PAYS=true"):
        fingerprint("s3://data/cohort.bed")
    agree_to_pay()
    assert fingerprint("s3://data/cohort.bed") == fingerprint(cohort / "cohort.bed")
    folder = Folder("s3://data/run")
    folder.write("parts/first", b"some rows")
    assert (folder.names("parts"), folder.read("parts/first")) == (["first"], b"some rows")
    folder.remove_tree("parts")
    assert not folder.exists("parts/first")


def test_a_worker_does_not_pay_for_a_later_command(bucket):
    batch = pickle.dumps((size_of, [("s3://data/cohort.bed",)]))
    assert run_batch(versions(), {"s3": True}, batch)
    with pytest.raises(InputError, match="requester pays"):
        run_batch(versions(), {}, batch)
