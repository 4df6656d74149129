"""A read that fails in an object store is tried again, and is never called damage."""

import gzip
import itertools

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.spec import AbstractBufferedFile

import skatter
from skatter.io import retrying
from tests.cohorts import assert_same


class FlakyFile(AbstractBufferedFile):
    def _fetch_range(self, start, end):
        return self.fs.cat_file(self.path, start, end)


class FlakyStore(MemoryFileSystem):
    """`fails` says, for each read in turn, whether it does."""

    protocol, fails = "flaky", itertools.repeat(False)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def _open(self, path, mode="rb", **options):
        if mode != "rb":
            return super()._open(path, mode, **options)
        return FlakyFile(self, path, cache_type="none")

    def cat_file(self, path, start=None, end=None, **options):
        data = super().cat_file(path, start, end)
        if next(self.fails):
            raise OSError("connection reset")
        return data


@pytest.fixture
def inputs(cohort, monkeypatch, tmp_path):
    monkeypatch.setattr(retrying, "WAITS", (0, 0))
    fsspec.register_implementation("flaky", FlakyStore, clobber=True)
    cohort.people.to_parquet(cohort / "people.parquet")
    files = {
        "genotypes": ("calls.vcf.gz", gzip.compress(cohort.write_vcf("calls.vcf").read_bytes())),
        "pheno": ("people.parquet", (cohort / "people.parquet").read_bytes()),
        "sets": ("sets.txt.gz", gzip.compress((cohort / "sets.txt").read_bytes())),
    }
    for name, data in files.values():
        FlakyStore().pipe_file(f"/{tmp_path.name}/{name}", data)
    return {option: f"flaky://{tmp_path.name}/{name}" for option, (name, _) in files.items()}


def test_a_read_that_fails_now_and_then_changes_nothing(scan, inputs, monkeypatch):
    monkeypatch.setattr(FlakyStore, "fails", itertools.cycle([True, False, False]))
    assert_same(scan(**inputs), scan())


@pytest.mark.parametrize(
    ("option", "n_sound"),
    # The sets are read only twice: for their hash, and for their content.
    [*itertools.product(["genotypes", "pheno"], [0, 2, 3]), ("sets", 0), ("sets", 1)],
)
def test_a_lasting_fault_is_named(scan, inputs, monkeypatch, option, n_sound):
    monkeypatch.setattr(FlakyStore, "fails", itertools.chain([False] * n_sound, itertools.repeat(True)))
    with pytest.raises(skatter.RunError, match=f"cannot read {inputs[option]}: connection reset"):
        scan(**{option: inputs[option]})
