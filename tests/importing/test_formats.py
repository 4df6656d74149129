"""One cohort, written by other tools in every format, gives the same results."""

import os
import shutil
import struct

import numpy as np
import pandas as pd
import pytest
import xarray
from bio2zarr import vcf as vcf2zarr

import skatter
from skatter import InputError
from skatter.io.folder import Folder
from skatter.io.readers import base, bgen
from skatter.io.readers.registry import reader_for
from skatter.io.store import chunks, segments
from tests.cohorts import DATA, assert_same
from tests.data.formats.make import source

FILES = DATA / "formats"
# A VCF does not say who is male, so its counts on X are of two alleles a call.
COLUMNS = ("set", "test", "status", "mlog10p", "beta", "n", "n_variants", "n_carriers")


@pytest.fixture
def cohort(tmp_path):
    return source(tmp_path)[0]


@pytest.mark.parametrize(
    "name",
    [
        "cohort.bed",
        "cohort.pgen",
        "cohort.bgen",
        "cohort-zstd.bgen",
        "cohort.vcf.gz",
        "cohort-split.vcf.gz",
        "cohort.bcf",
    ],
)
def test_every_format_gives_the_same_results(scan, name):
    assert_same(scan(FILES / name, weights="flat"), scan(weights="flat"), COLUMNS)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_vcf_zarr_and_datasets(scan, tmp_path, caplog, zarr_format):
    store = tmp_path / "cohort.vcz"
    wanted = scan(weights="flat")
    vcf2zarr.convert(
        [FILES / "cohort.vcf.gz"],
        store,
        variants_chunk_size=7,
        samples_chunk_size=50,
        zarr_format=zarr_format,
    )
    assert_same(scan(store, weights="flat"), wanted)
    assert_same(
        scan(xarray.open_zarr(store, consolidated=False, mask_and_scale=False), weights="flat"), wanted
    )
    next(path for path in (store / "call_genotype").rglob("*0") if path.is_file()).unlink()
    scan(store)
    assert "1 of call_genotype's 15 chunks are absent" in caplog.text


@pytest.mark.parametrize("suffix", ["vcf", "pgen", "bgen"])
def test_dosages(scan, cohort, suffix):
    path = FILES / f"cohort-dosage.{suffix}"
    written = (
        pd.read_csv(FILES / "cohort-dosage.vcf", sep="\t", comment="#", header=None, na_values=".")
        .iloc[:, 9:]
        .to_numpy(float)
    )
    found = skatter.import_genotypes(path, cohort / "store")["call_dosage"].values
    assert (written % 1 > 0).any()
    assert (
        2 - found if suffix == "bgen" and np.nansum(np.abs(found - written)) > 10 else found
    ) == pytest.approx(written, abs=1e-4, nan_ok=True)
    wanted = skatter.associate(written[:8].T, skatter.fit_null(cohort.people.qt, cohort.covariates))
    assert_same(scan(cohort / "store", keep_sets="G0"), wanted, ("mlog10p", "mac"), 1e-3)
    assert (scan(path, keep_sets="G0", hard_calls=True).mac % 1 == 0).all()


def test_males_count_one_allele_on_x_outside_the_pars(scan, cohort):
    male = cohort.people.sex == 1
    calls = cohort.gene("G2")
    minor = np.where(np.nanmean(calls, 0) > 1, 2 - calls, calls)
    haploid = np.nansum(minor[male]) / 2 + np.nansum(minor[~male])
    assert scan(FILES / "cohort.pgen", keep_sets="G2").mac[0] == haploid < np.nansum(minor)
    assert scan(FILES / "cohort.vcf.gz", keep_sets="G2", sex="sex").mac[0] == haploid
    cohort.variants.loc[cohort.variants.chrom == "X", "position"] -= 5_000_000
    assert scan(cohort.write_bed("par", sex=cohort.people.sex), keep_sets="G2").mac[0] == np.nansum(minor)


@pytest.mark.parametrize("name", ["cohort.bed", "cohort.pgen", "cohort.bgen", "cohort.vcf.gz", "cohort.bcf"])
def test_partitions_segments_and_chunks_change_nothing(tmp_path, monkeypatch, name):
    folder = shutil.copytree(FILES, tmp_path / "files")
    for index in folder.glob("*i"):
        os.utime(index, (2e9, 2e9))
    whole = skatter.import_genotypes(folder / name, tmp_path / "whole").compute()
    monkeypatch.setattr(base, "PARTITION_BYTES", 100)
    monkeypatch.setattr(bgen, "FEWEST_VARIANTS_A_PARTITION", 5)
    monkeypatch.setattr(segments, "SEGMENT_VARIANTS", 3)
    monkeypatch.setattr(chunks, "CHUNK_LENGTH", 37)
    reader = reader_for(folder / name)
    reader.scratch = Folder(tmp_path / "scratch")
    assert len(reader.partitions(120)) > 1
    xarray.testing.assert_equal(skatter.import_genotypes(folder / name, tmp_path / "pieces").compute(), whole)


@pytest.mark.parametrize(
    "name", ["cohort.bed", "cohort.pgen", "cohort.bgen", "cohort.vcf.gz", "cohort.bcf", "cohort-dosage.vcf"]
)
@pytest.mark.parametrize("kept", [0, 0.01, 0.6, 0.99])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = shutil.copytree(FILES, tmp_path / "files") / name
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        skatter.import_genotypes(path, tmp_path / "store")


@pytest.mark.parametrize(
    ("name", "offset"), [("cohort.pgen", 3), ("cohort.pgen", 7), ("cohort.bgen", 8), ("cohort.bgen", 12)]
)
def test_counts_that_a_header_cannot_back_are_refused(tmp_path, name, offset):
    path = shutil.copytree(FILES, tmp_path / "files") / name
    path.write_bytes(
        path.read_bytes()[:offset] + struct.pack("<I", 2_000_000_000) + path.read_bytes()[offset + 4 :]
    )
    with pytest.raises(InputError, match=r"claims.* 2,000,000,000"):
        skatter.import_genotypes(path, tmp_path / "store")


@pytest.mark.filterwarnings("error")
def test_a_missing_dosage_defers_to_the_call_and_a_cut_call_is_refused(scan, cohort):
    records = cohort.records()
    records[0][-2:] = "GT:DS", [f"{call}:." for call in records[0][-1]]
    path = cohort.write_vcf("mixed.vcf", records)
    assert_same(scan(path), scan())
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match="ends inside its last call"):
        scan(path)


def test_filter(scan, cohort, caplog):
    records = cohort.records()
    records[1][5] = "LowQual"
    path = cohort.write_vcf("filtered.vcf", records)
    assert_same(scan(path), scan(remove_variants=records[1][2]))
    assert "1 variants failed FILTER" in caplog.text
    assert_same(scan(path, keep_filtered=True), scan())
