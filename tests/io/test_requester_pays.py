"""An S3 bucket whose requester pays. test_google_storage.py has Google's."""

import fsspec
import pytest

from skatter import InputError
from skatter.io.folder import Folder, fingerprint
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
