"""Importing from an object store gives the same store as from a disk, and fetches each byte about once."""

import io
import pickle
import shutil

import fsspec
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import skatter
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing import survey
from skatter.io import fetching
from skatter.io.readers import base
from skatter.io.readers.registry import reader_for
from tests.buckets import served_bucket
from tests.cohorts import DATA
from tests.importing.fuzzing_bgen import random_file

FILES = DATA / "formats"
NAMES = ["cohort.vcf.gz", "cohort.bcf", "cohort.pgen", "cohort.bed", "cohort.bgen", "cohort-zstd.bgen"]


@pytest.fixture(scope="module")
def served():
    with served_bucket() as bucket, pytest.MonkeyPatch.context() as patch:
        for name, value in bucket.settings.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": bucket.settings["AWS_ENDPOINT_URL"]})
        yield bucket


@pytest.fixture
def bucket(served, monkeypatch):
    """Each task is run as on a new machine, which has only what travels with it."""

    def run(pool, label, function, tasks, seconds):
        results = []
        for task in tasks:
            with monkeypatch.context() as patch:
                patch.setattr(fetching, "_beginnings", fetching._Beginnings())
                results.append(pickle.loads(pickle.dumps(function(*pickle.loads(pickle.dumps(task))))))
        return results

    monkeypatch.setattr(Pool, "run", run)
    monkeypatch.setattr(fetching, "_beginnings", fetching._Beginnings())
    yield served
    served.resource.objects.all().delete()


def share_fetched(bucket, path, *others, **options):
    """Import a file from the bucket and from the disk, which must agree."""
    files = [*(path.parent / name for name in reader_for(path).files()), *others]
    bucket.upload(files)
    found = skatter.import_genotypes(f"s3://data/{path.name}", path.parent / "fetched", **options)
    wanted = skatter.import_genotypes(path, path.parent / "local", **options)
    xarray.testing.assert_equal(found.compute(), wanted.compute())
    return bucket.share_sent(files)


@pytest.mark.parametrize("name", NAMES)
def test_a_small_file(bucket, tmp_path, name):
    assert 1 <= share_fetched(bucket, shutil.copytree(FILES, tmp_path / "files") / name) < 1.3


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("x.vcf.gz", "--export vcf bgz"),
        ("x.bcf", "--export bcf"),
        ("x.pgen", "--make-pgen vzs"),
        ("x.bed", "--make-bed"),
        ("x.bgen", "--export bgen-1.2 bits=8"),
    ],
)
def test_a_file_of_several_partitions(bucket, tmp_path, tool, monkeypatch, name, output):
    tool(f"plink2 --dummy 1001 {6000 if 'cf' in name else 1200} acgt --seed 1 --threads 1 {output} --out x")
    if name == "x.bcf":
        tool("bcftools index x.bcf")
    weight = {"x.bcf": 8, "x.bgen": 4}.get(name, 1)
    monkeypatch.setattr(base, "PARTITION_BYTES", weight * (tmp_path / name).stat().st_size * 2 // 5)
    assert 1 <= share_fetched(bucket, tmp_path / name, *tmp_path.glob("*.csi")) < 1.3


@pytest.mark.parametrize("suffix", ["vcf.gz", "bgen"])
def test_files_that_workers_open(bucket, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(survey, "SECONDS_A_FILE", 100)
    files = [tmp_path / f"part{k}.{suffix}" for k in range(6)]
    for file in files:
        is_bgen, rng = suffix == "bgen", np.random.default_rng(0)
        file.write_bytes(
            random_file(rng, 50, 20, 1, 1) if is_bgen else (FILES / "cohort.vcf.gz").read_bytes()
        )
    bucket.upload(files)
    skatter.import_genotypes(f"s3://data/part*.{suffix}", tmp_path / "store")
    assert 1 <= bucket.share_sent(files) < 1.3


def test_a_file_is_known_again_without_being_fetched(bucket, tmp_path):
    bucket.upload([FILES / "cohort.vcf.gz"])
    for source, store in ((FILES / "cohort.vcf.gz", "moved"), ("s3://data/cohort.vcf.gz", "fetched")):
        wanted = skatter.import_genotypes(source, tmp_path / store).attrs
        assert skatter.import_genotypes("s3://data/cohort.vcf.gz", tmp_path / store).attrs == wanted
    bucket.resource.upload_file(FILES / "cohort.bcf", "cohort.vcf.gz")
    for store in ("moved", "fetched"):
        with pytest.raises(InputError, match="holds other genotypes"):
            skatter.import_genotypes("s3://data/cohort.vcf.gz", tmp_path / store)


def test_a_run_that_knows_its_genotypes_by_their_content_resumes_from_a_bucket(bucket, cohort):
    cohort.write_vcf("cohort.vcf")
    bucket.upload([cohort / "cohort.vcf"])
    options = {
        "pheno": cohort / "pheno.tsv",
        "traits": "qt",
        "anno": cohort / "anno.txt",
        "out": cohort / "run",
    }
    wanted = skatter.run_scan(cohort / "cohort.vcf", report=False, **options)
    assert skatter.run_scan("s3://data/cohort.vcf", report=False, **options).equals(wanted)


def test_a_missing_companion_is_named(bucket, tmp_path):
    bucket.upload([FILES / "cohort.bed", FILES / "cohort.fam"])
    with pytest.raises(InputError, match=r"s3://data/cohort\.bim: there is no such file"):
        skatter.import_genotypes("s3://data/cohort", tmp_path / "store")


@given(st.integers(0, 3000), st.lists(st.tuples(st.none() | st.integers(0, 3100), st.integers(-1, 900))))
def test_any_reads_give_the_files_bytes(wanted_until, steps):
    data = np.random.default_rng(0).bytes(3000)
    plain, file = io.BytesIO(data), fetching.FetchingFile(io.BytesIO(data), str(steps), "1", wanted_until)
    for place, size in steps:
        if place is not None:
            assert file.seek(place) == plain.seek(place)
        assert file.read(size) == plain.read(size)
