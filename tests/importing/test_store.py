import json
import weakref

import numpy as np
import pytest
import xarray
import zarr

import skatter
from skatter import InputError
from skatter.io.folder import Folder
from skatter.io.store import chunks, segments
from skatter.io.store.store import Store
from tests.cohorts import assert_same


@pytest.fixture
def store(cohort):
    skatter.import_genotypes(cohort / "cohort.bed", cohort / "store")
    return cohort / "store"


@pytest.mark.filterwarnings("error")
def test_plain_xarray_and_zarr_read_the_documented_layout(store, cohort):
    dataset = xarray.open_zarr(store).compute()
    assert list(dataset.sample_id.values) == list(cohort.people.IID)
    assert list(zarr.open_group(store, mode="r")["variant_position"][:]) == list(cohort.variants.position)
    for variant, calls in enumerate(cohort.genotypes.T):
        minor = calls if dataset.variant_minor_allele[variant] == 1 else 2 - calls
        carriers, missing = (
            slice(*dataset[f"{kind}_offset"].values[variant : variant + 2]) for kind in ("carrier", "missing")
        )
        assert list(dataset.carrier_sample.values[carriers].cumsum()) == list(np.flatnonzero(minor > 0))
        assert list(dataset.carrier_dosage.values[carriers]) == list(minor[minor > 0])
        assert list(dataset.missing_sample.values[missing].cumsum()) == list(np.flatnonzero(np.isnan(calls)))


def test_an_opened_store_decodes_scans_and_subsets(store, cohort, scan):
    dataset = skatter.open_genotypes(store)
    np.testing.assert_array_equal(dataset.call_dosage.values, cohort.genotypes.T)
    assert_same(scan(dataset), scan())
    assert_same(scan(dataset.isel(samples=slice(300))), scan(cohort.write_bed("part", slice(300))))


@pytest.mark.parametrize(
    "chunk", ["carrier_sample/0", "missing_sample/0", "carrier_dosage/0", "variant_id/0", "chunk_crc32/0"]
)
@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_a_lost_chunk_is_an_error_and_never_zeros(store, scan, chunk, fault):
    path = store / chunk
    path.unlink() if fault == "missing" else path.write_bytes(path.read_bytes()[:-1] + b"\x55")
    with pytest.raises(InputError, match=f"chunk {chunk} is {fault}"):
        scan(store)
    with pytest.raises(InputError, match=fault):
        skatter.open_genotypes(store).compute()


def test_an_interrupted_import_keeps_its_segments(cohort, monkeypatch, scan):
    written, write = [], segments._write_segment

    def fail_once(folder, name, *arguments, **options):
        written.append(name)
        if len(written) == 3:
            raise KeyError("interrupted")
        return write(folder, name, *arguments, **options)

    monkeypatch.setattr(segments, "SEGMENT_VARIANTS", 10)
    monkeypatch.setattr("skatter.io.readers.bed.CALLS_AT_ONCE", 10 * 400)
    monkeypatch.setattr(segments, "_write_segment", fail_once)
    bed = cohort / "cohort.bed"
    with pytest.raises(KeyError):
        skatter.import_genotypes(bed, cohort / "store")
    with pytest.raises(InputError, match="the import is unfinished"):
        scan(cohort / "store")
    dataset = skatter.import_genotypes(bed, cohort / "store")
    assert written == [f"0-{k}.segment" for k in (0, 1, 2, 2, 3, 4)]
    np.testing.assert_array_equal(dataset.call_dosage.values, cohort.genotypes.T)


def test_import_replaces_nothing_unasked(store, cohort):
    other = cohort.write_bed("other", slice(100))
    with pytest.raises(InputError, match="holds other genotypes"):
        skatter.import_genotypes(other, store)
    with pytest.raises(InputError, match="is not a skatter store"):
        skatter.import_genotypes(other, cohort.folder, overwrite=True)
    (store / "notes.txt").write_text("mine")
    assert skatter.import_genotypes(other, store, overwrite=True).sizes["samples"] == 100
    assert (store / "notes.txt").read_text() == "mine"


def test_one_file_a_chromosome(cohort, scan):
    files = [cohort.write_bed("chr2", chosen=slice(24, None)), cohort.write_bed("chr1", chosen=slice(24))]
    assert_same(scan(skatter.import_genotypes(files, cohort / "store")), scan())
    with pytest.raises(InputError, match="does not list the samples"):
        skatter.import_genotypes([files[0], cohort.write_bed("few", slice(9))], cohort / "mixed")


def test_exome_and_array_count_a_shared_variant_once(cohort, scan, caplog):
    exome = cohort.write_bed("exome", chosen=slice(0, 30))
    wanted = scan(tests="burden,skat-c")
    cohort.variants["id"] = [f"rs{k}" for k in range(48)]
    array = cohort.write_bed("array", slice(None, None, -1), slice(20, None), swap=True)
    assert_same(scan([exome, array], tests="burden,skat-c"), wanted)
    assert "10 variants are in more than one file" in caplog.text


def test_a_later_format_is_refused(store):
    metadata = json.loads((store / ".zmetadata").read_text())
    metadata["metadata"][".zattrs"]["format_version"] = 99
    (store / ".zmetadata").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="upgrade skatter"):
        skatter.open_genotypes(store)


def test_a_chunk_always_gets_the_same_checksum(tmp_path):
    values = np.random.default_rng(0).integers(0, 10_000, 1 << 19)
    array = chunks.layout_for(values.shape, values.dtype)
    assert len({chunks.write_chunk(Folder(tmp_path), "position", array, 0, values) for _ in range(10)}) == 1


@pytest.mark.parametrize("sets", ["regions", "sites"])
def test_a_record_that_stands_twice_counts_once(cohort, scan, warned, sets):
    records, options = (
        cohort.records(),
        {"tests": "burden,burden-recessive", "single_variant": True, "single_variant_mac": 1},
    )
    options |= {"sets": cohort.text("x.bed", "1\t0\t999\tG\n")} if sets == "regions" else {}
    twice = cohort.write_vcf("twice.vcf", [*records[:4], records[3], *records[4:], records[7]])
    assert_same(scan(twice, out=cohort / "twice", **options), scan(out=cohort / "once", **options))
    assert "2 variants stand twice in one file, and count once (such as 1:130:A:G)" in warned()
    assert (
        len({(cohort / name / "single_variants.tsv").read_text().count("\n") for name in ("once", "twice")})
        == 1
    )


def test_a_variant_that_stands_again_with_other_calls_is_named(cohort, scan, warned):
    records, regions = cohort.records(), cohort.text("x.bed", "1\t0\t999\tG\n")
    other = [*records[3][:8], records[4][8]]
    assert set(
        scan(cohort.write_vcf("twice.vcf", [*records, other]), sets=regions).n_variants
        - scan(sets=regions).n_variants
    ) == {1}
    assert "1 variants stand twice in one file with other calls" in warned()
    assert_same(scan([cohort.write_vcf("first.vcf"), cohort.write_vcf("second.vcf", [other])]), scan())
    assert "1 variants have other calls in a later file" in warned()


def test_a_store_frees_its_chunks_as_soon_as_it_is_dropped(store):
    opened = Store(Folder(store))
    opened.calls(np.arange(3))
    is_alive = weakref.ref(opened)
    del opened
    assert is_alive() is None
