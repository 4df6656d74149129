"""Importing only some regions, variants or samples."""

import io
import shutil
import sqlite3
from contextlib import closing

import bgen
import numpy as np
import pandas as pd
import pytest
import xarray

import skatter
from skatter.errors import InputError
from skatter.io import folder
from skatter.io.readers import base, pgen, plink
from skatter.io.readers import bgen as bgen_reader
from skatter.io.store import segments
from tests.cohorts import DATA, assert_same
from tests.importing.test_fast_readers import varied_pgen  # noqa: F401

FILES = DATA / "formats"
SITES = ["variant_position", "variant_id", "variant_allele", "sample_id"]


def assert_is_part(found, whole, variants, samples=slice(None)):
    wanted = whole[[*SITES, "call_dosage"]].compute().isel(variants=variants, samples=samples)
    assert 0 < wanted.call_dosage.size < whole.call_dosage.size
    xarray.testing.assert_equal(found[[*SITES, "call_dosage"]].compute(), wanted)


@pytest.mark.parametrize("name", ["cohort.bed", "cohort.pgen", "cohort.bgen", "cohort.vcf.gz", "cohort.bcf"])
def test_every_option_at_once(tmp_path, monkeypatch, name):
    whole = skatter.import_genotypes(FILES / name, tmp_path / "whole").compute()
    monkeypatch.setattr(plink, "SITE_BYTES", 100)
    monkeypatch.setattr(base, "PARTITION_BYTES", 500)
    monkeypatch.setattr(bgen_reader, "WORTH_SEEKING_BYTES", 1)
    chroms, positions = whole.contig_id.values[whole.variant_contig], whole.variant_position.values
    sites = [":".join(map(str, site)) for site in zip(chroms, positions, *whole.variant_allele.values.T)]
    (tmp_path / "kept.txt").write_text("\n".join(sites[1:]))
    (tmp_path / "people.txt").write_text("\n".join(whole.sample_id.values[::-2]))
    found = skatter.import_genotypes(
        FILES / name,
        tmp_path / "part",
        regions=["chr1", "23"],
        remove_regions=f"1:{positions[2]}-{positions[3]}",
        keep_variants=tmp_path / "kept.txt",
        remove_variants=sites[5],
        keep=tmp_path / "people.txt",
        remove=pd.DataFrame({"IID": whole.sample_id.values[:10]}),
    )
    variants = np.setdiff1d(np.flatnonzero(np.isin(chroms, ["1", "X"])), [0, 2, 3, 5])
    assert_is_part(found, whole, variants, slice(11, None, 2))


def test_a_scan_of_the_choice_is_a_scan_with_it(cohort, scan, caplog):
    people = cohort.text("people.txt", "\n".join(cohort.people.IID[:300]))
    choice = {"keep": people, "remove_variants": list(cohort.variants.id[::5]), "regions": "2"}
    skatter.import_genotypes(cohort / "cohort.bed", cohort / "store", **choice)
    assert_same(scan(cohort / "store", regions="2"), scan(**choice))
    assert "has only what was chosen by --keep" in caplog.text


def test_pgen_records_that_refer_to_others(varied_pgen, monkeypatch):  # noqa: F811
    whole = skatter.import_genotypes(varied_pgen, varied_pgen.parent / "whole")
    monkeypatch.setattr(pgen, "BATCH_ENTRIES", 300)
    monkeypatch.setattr(pgen, "RECORD_BYTES", 2000)
    positions = np.flatnonzero(np.random.default_rng(0).random(400) < 0.3)
    found = skatter.import_genotypes(
        varied_pgen, varied_pgen.parent / "part", regions=[f"1:{at}-{at}" for at in positions]
    )
    assert_is_part(found, whole, np.isin(whole.variant_position, positions))


def test_names_mean_what_they_do_in_a_scan(cohort, monkeypatch):
    """Only a scan's matching can tell an allele of a site, a padded one, and a repeat from another record."""
    monkeypatch.setattr(segments, "SEGMENT_VARIANTS", 1)
    calls, other = ["0/1"] + ["0/0"] * 399, ["0/0"] * 399 + ["0/1"]
    sites = [
        (10, "a;b", "A", "G,T", calls),
        (20, "padded", "CCA", "CCG", calls),
        (30, "first", "A", "G", calls),
        (30, "copy", "A", "G", calls),
        (30, "unlike", "A", "G", other),
    ]
    vcf = cohort.write_vcf("x.vcf", [["1", *site[:4], "PASS", ".", "GT", site[4]] for site in sites])

    def ids(**choice):
        return list(
            skatter.import_genotypes(vcf, cohort / "store", overwrite=True, **choice).variant_id.values
        )

    assert ids(keep_variants="b,1:22:G:A") == ["b", "padded"]
    assert ids(keep_variants="PADDED") == ["padded"]
    assert ids(remove_variants="1:10:A:G,first") == ["b", "padded", "unlike"]
    assert ids(remove_variants="unlike") == ["a", "b", "padded", "first", "copy"]
    assert ids(keep_variants=cohort.text("table.tsv", "ID\tCHROM\tPOS\tREF\tALT\nrs9\t1\t10\tA\tT\n")) == [
        "b"
    ]


@pytest.fixture
def bytes_read(monkeypatch):
    counts = {}

    class Counted(io.FileIO):
        def readinto(self, buffer):
            count = super().readinto(buffer)
            counts[self.name] = counts.get(self.name, 0) + count
            return count

    monkeypatch.setattr(folder, "_open_on_disk", Counted)
    monkeypatch.setattr(
        "skatter.importing.survey.fingerprint", lambda name, **_: name
    )  # 64 MB of a large file
    return counts


@pytest.mark.parametrize("name", ["x.bed", "x.pgen", "x.bgen"])
def test_only_the_chosen_calls_are_read(tmp_path, tool, bytes_read, name):
    output = {"x.bed": "--make-bed", "x.pgen": "--make-pgen vzs", "x.bgen": "--export bgen-1.2 bits=16"}[name]
    dosages = "dosage-freq=1" * (name == "x.bgen")
    tool(f"plink2 --dummy 20000 100 acgt {dosages} --seed 1 --threads 1 {output} --out x")
    found = skatter.import_genotypes(tmp_path / name, tmp_path / "part", keep_variants="snp3,snp50,snp51")
    assert list(found.variant_id.values) == ["snp3", "snp50", "snp51"]
    assert bytes_read[str(tmp_path / name)] < 0.35 * (tmp_path / name).stat().st_size


def test_a_bgens_index(tmp_path, bytes_read, warned):
    rng, path = np.random.default_rng(0), tmp_path / "x.bgen"
    with bgen.BgenWriter(path, 300, [f"S{k}" for k in range(300)]) as writer:
        for k in range(400):
            writer.add_variant(
                f"v{k}", f"rs{k}" if k != 7 else ".", "01", 500 - k, ["A", "G"], rng.dirichlet([1] * 3, 300)
            )
    whole = skatter.import_genotypes(path, tmp_path / "whole")
    bytes_read.clear()
    options = {"keep_variants": "v7,rs8,rs300", "overwrite": True}
    assert_is_part(skatter.import_genotypes(path, tmp_path / "part", **options), whole, [7, 8, 300])
    assert bytes_read[str(path)] < 0.35 * path.stat().st_size
    assert not warned()
    with closing(sqlite3.connect(f"{path}.bgi")) as index, index:
        index.execute("UPDATE Variant SET position = position + 1000")
    found = skatter.import_genotypes(path, tmp_path / "part", regions="1:101-102", overwrite=True)
    assert_is_part(found, whole, [398, 399])
    assert "x.bgen.bgi does not fit its BGEN" in warned()


@pytest.mark.parametrize("name", ["cohort.pgen", "cohort.bgen", "cohort.vcf.gz"])
@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"regions": "9"}, r"no variant of .* \(such as .* at 1:\d+'\) is left after --regions 9"),
        ({"keep_variants": "rs0"}, "is left after --keep-variants rs0"),
        ({"remove_variants": "typo.txt"}, "no variant of --remove-variants"),
        ({"keep": pd.DataFrame({"IID": ["nobody"]})}, "no sample of the list of keep"),
    ],
)
def test_a_choice_that_matches_nothing_is_refused_and_can_be_mended(tmp_path, name, choice, message):
    with pytest.raises(InputError, match=message):
        skatter.import_genotypes(FILES / name, tmp_path / "store", **choice)
    assert list(skatter.import_genotypes(FILES / name, tmp_path / "store", regions="X").contig_id) == ["X"]


def test_choices_are_never_mixed(cohort):
    records, store = cohort.records(), cohort / "store"
    first, second = cohort.write_vcf("a.vcf", records[:20]), cohort.write_vcf("b.vcf", records[20:])
    choice = {
        "keep": cohort.text("people.txt", "\n".join(cohort.people.IID[:50])),
        "remove_variants": records[0][2],
    }
    skatter.import_genotypes(first, store, **choice)
    with pytest.raises(InputError, match="or another choice of them"):
        skatter.import_genotypes(first, store)
    with pytest.raises(InputError, match=r"was imported with --keep .*; add files with the same choice"):
        skatter.import_genotypes(second, store, add=True, keep=choice["keep"])
    moved = choice | {"keep": shutil.copy(choice["keep"], cohort / "moved.txt")}
    added = skatter.import_genotypes(second, store, add=True, **moved)
    assert (added.sizes["variants"], added.sizes["samples"]) == (len(records) - 1, 50)
    cohort.text("people.txt", "\n".join(cohort.people.IID[1:51]))
    with pytest.raises(InputError, match="holds other genotypes"):
        skatter.import_genotypes([first, second], store, **choice)
