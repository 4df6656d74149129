"""Patterns and lists of files, adding files to a store, and `skatter info`."""

import re
import shutil

import numpy as np
import pytest
import xarray

import skatter
from skatter.cli.main import app
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.store import chunks, packing, writer
from skatter.io.store.store import Store
from tests import dense
from tests.cohorts import DATA


@pytest.fixture
def blocks(cohort, monkeypatch):
    """Twelve VCFs, of which the last has dosages. Chunks are short, so that an array has many."""
    monkeypatch.setattr(chunks, "CHUNK_LENGTH", 40)
    records = cohort.records()
    cohort.genotypes[:, 44:] *= 0.75
    for record, dosages in zip(records[44:], cohort.genotypes.T[44:]):
        record[7:] = "DS", np.where(np.isnan(dosages), ".", dosages.astype(str))
    return [cohort.write_vcf(f"block{k}.vcf", records[4 * k : 4 * k + 4]) for k in range(12)]


def assert_holds(store, cohort, count=48):
    dataset, plain = skatter.open_genotypes(store), xarray.open_zarr(store)
    np.testing.assert_array_equal(dataset.call_dosage.values, cohort.genotypes.T[:count])
    assert list(dataset.variant_id.values) == list(cohort.variants.id[:count])
    for name in ("variant_allele", "carrier_dosage", "variant_position"):
        np.testing.assert_array_equal(plain[name].values, dataset[name].values)


def test_a_pattern_and_a_list(blocks, cohort):
    listed = cohort.text("files.txt", "# delivery 1\n" + "\r\n".join(own.name for own in blocks))
    for name, source in (("pattern", cohort / "block*.vcf"), ("list", listed)):
        skatter.import_genotypes(source, cohort / name)
        assert_holds(cohort / name, cohort)
    with pytest.raises(InputError, match=r"files\.txt, line 1: .*no file matches"):
        skatter.import_genotypes(cohort.text("files.txt", "absent*.vcf"), cohort / "other")


def test_added_files_give_the_same_store_and_redo_little(blocks, cohort):
    store, whole = cohort / "store", skatter.import_genotypes(blocks, cohort / "whole")
    skatter.import_genotypes(blocks[:1], store)
    skatter.import_genotypes(blocks[:6], store)
    written = (store / "carrier_sample" / "0").stat().st_mtime_ns
    for own in blocks[:6]:
        own.unlink()
    assert (
        skatter.import_genotypes(blocks[6:], store, add=True)
        .drop_vars("call_dosage")
        .equals(whole.drop_vars("call_dosage"))
    )
    assert (store / "carrier_sample" / "0").stat().st_mtime_ns == written
    assert_holds(store, cohort)
    with pytest.raises(InputError, match="does not list the samples"):
        skatter.import_genotypes(cohort.write_bed("few", slice(9), slice(4)), store, add=True)


def test_a_store_of_the_first_format_takes_more_files(tmp_path):
    store = shutil.copytree(DATA / "format-1" / "store", tmp_path / "store")
    before = skatter.open_genotypes(store).compute()
    lines = [
        "##fileformat=VCFv4.2",
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *before.sample_id.values]),
    ]
    lines.append("9\t5\tnew\tA\tG\t.\t.\t.\tGT\t0/1" + "\t0/0" * (before.sizes["samples"] - 1))
    (tmp_path / "more.vcf").write_text("\n".join(lines) + "\n")
    after = skatter.import_genotypes(tmp_path / "more.vcf", store, add=True).call_dosage.values
    np.testing.assert_array_equal(after, np.vstack([before.call_dosage, np.eye(1, after.shape[1])]))


@pytest.mark.parametrize("last_array", ["carrier_dosage", "missing_offset", "chunk_crc32"])
@pytest.mark.parametrize("goes_on", [True, False])
def test_an_interrupted_addition_loses_nothing(blocks, cohort, monkeypatch, last_array, goes_on):
    store, replace_chunk = cohort / "store", packing.replace_chunk
    skatter.import_genotypes(blocks[:6], store)

    def stop_after(folder, earlier, name, *more):
        checksum = replace_chunk(folder, earlier, name, *more)
        if name == last_array:
            raise KeyError("interrupted")
        return checksum

    with monkeypatch.context() as patched, pytest.raises(KeyError):
        patched.setattr(packing, "replace_chunk", stop_after)
        patched.setattr(writer, "replace_chunk", stop_after)
        skatter.import_genotypes(blocks, store)
    np.testing.assert_array_equal(skatter.open_genotypes(store).call_dosage.values, cohort.genotypes.T[:24])
    skatter.import_genotypes(blocks if goes_on else blocks[:1], store, add=True)
    assert_holds(store, cohort, 48 if goes_on else 24)


def test_a_damaged_file_leaves_the_store_as_it_was(blocks, cohort):
    skatter.import_genotypes(blocks[:6], cohort / "store")
    blocks[8].write_text(blocks[8].read_text().replace("\t0/0\t0/0", "\t0/0", 1))
    with pytest.raises(InputError, match=r"block8\.vcf: the record at"):
        skatter.import_genotypes(blocks, cohort / "store")
    assert_holds(cohort / "store", cohort, 24)


def test_info(cohort, capsys):
    skatter.import_genotypes(cohort / "cohort.bed", cohort / "store")
    app(["info", str(cohort / "store"), "--verify"], standalone_mode=False)
    said, copies = capsys.readouterr().out, dense.prepare(cohort.genotypes)[1].sum(axis=0)
    assert "400 samples and 48 variants, as hard calls" in said and "Every chunk matches" in said
    assert f"Missing: {np.isnan(cohort.genotypes).mean():.3%}" in said
    assert re.search(r"\n  2 +24 +50.0%", said)
    assert re.search(rf"MAC 3 to 10 +{np.sum((copies > 2) & (copies < 11))} ", said)
    (cohort / "store" / "carrier_sample" / "0").write_bytes(b"damaged")
    with pytest.raises(InputError, match="carrier_sample/0 is damaged"):
        app(["info", str(cohort / "store"), "--verify"], standalone_mode=False)


@pytest.mark.parametrize("damaged", [[".zmetadata"], [".zmetadata", ".zattrs"]])
@pytest.mark.parametrize("add", [True, False])
def test_a_store_with_damaged_metadata_is_never_wiped(blocks, cohort, damaged, add):
    store = cohort / "store"
    skatter.import_genotypes(blocks[:2], store)
    sound = {name: (store / name).read_bytes() for name in damaged}
    for name, data in sound.items():
        (store / name).write_bytes(data[:100])
    with pytest.raises(InputError, match=r"\.zmetadata is missing or damaged"):
        skatter.import_genotypes(blocks[1:3], store, add=add)
    for name, data in sound.items():
        (store / name).write_bytes(data)
    assert_holds(store, cohort, 8)


def test_all_of_its_files_repair_a_store_with_damaged_metadata(blocks, cohort):
    skatter.import_genotypes(blocks[:2], cohort / "store")
    (cohort / "store/.zmetadata").unlink()
    skatter.import_genotypes(blocks[:3], cohort / "store")
    assert_holds(cohort / "store", cohort, 12)


def test_adding_to_a_mistyped_path_makes_nothing(blocks, cohort):
    with pytest.raises(InputError, match="stroe holds no store to add to"):
        skatter.import_genotypes(blocks, cohort / "stroe", add=True)
    assert not (cohort / "stroe").exists()


def test_a_corrected_file_is_not_added_in_silence(blocks, cohort, warned):
    store = cohort / "store"
    skatter.import_genotypes(blocks[:2], store)
    blocks[1].write_text(blocks[1].read_text().replace("0/0", "0/1", 3))
    with pytest.raises(InputError, match=r"block1\.vcf has changed since it was imported.*--overwrite"):
        skatter.import_genotypes(blocks[1], store, add=True)
    skatter.import_genotypes(blocks[2], store, add=True)
    assert_holds(store, cohort, 12)
    assert not warned()
    skatter.import_genotypes(blocks[1].rename(cohort / "fixed.vcf"), store, add=True)
    assert re.search(
        r"4 variants of fixed\.vcf, such as 1:140:A:G, .* from block1\.vcf, and keep those", warned()
    )


def test_a_reader_is_told_that_files_were_added_and_not_of_damage(blocks, cohort):
    dataset = skatter.import_genotypes(blocks[:2], cohort / "store")
    readers = [Store(Folder(cohort / "store")) for _ in range(2)]
    assert readers[1].fingerprint
    skatter.import_genotypes(blocks[2], cohort / "store", add=True)
    for read in (
        *(store.verify for store in readers),
        lambda: readers[1].calls(np.arange(8)),
        dataset.compute,
    ):
        with pytest.raises(InputError, match="has changed since it was opened"):
            read()
