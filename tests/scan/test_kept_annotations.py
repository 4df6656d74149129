"""What --cache and --keep-annotations keep gives the same scan, and never outlives its source."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import skatter
from skatter import InputError
from skatter.io import sorted_rows
from skatter.scan.planning import reading
from tests.annotated import DAMAGING, INPUTS, write_annotated


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    write_annotated(folder := tmp_path_factory.mktemp("annotated"), seed=4, n_sites=18)
    skatter.import_genotypes(folder / "genotypes.vcf", folder / "store")
    return folder


@pytest.fixture
def scan(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    return lambda genotypes="store", **options: skatter.run_scan(
        genotypes, **{"pheno": "pheno.tsv", "tests": "burden", "report": False, **options}
    )


@pytest.mark.parametrize("name", ["REGENIE", "windows"])
def test_a_later_scan_reads_the_cache_and_says_the_same(scan, monkeypatch, caplog, name):
    def messages():
        found = [message for message in caplog.messages if message.startswith(("Ann", "Set", "Fie", "anno"))]
        caplog.clear()
        return found

    monkeypatch.setattr(sorted_rows, "RUN_ROWS", 16)
    first, said = scan(**INPUTS[name], cache="cache", out="first"), messages()
    monkeypatch.delattr(reading, "read_given_sets")
    pd.testing.assert_frame_equal(scan(**INPUTS[name], cache="cache", out="second"), first)
    assert messages() == said and said
    assert Path("first/unmatched.tsv").read_bytes() == Path("second/unmatched.tsv").read_bytes()


def test_a_changed_input_or_a_damaged_cache_is_read_again(scan, warned):
    options = {"anno": "anno.txt", "cache": "cache"}
    wanted = scan(**options)
    (kept,) = Path("cache").iterdir()
    kept.write_bytes(kept.read_bytes().replace(b"G1", b"G9"))
    pd.testing.assert_frame_equal(scan(**options), wanted)
    assert "is damaged" in warned()
    Path("anno.txt").write_text(Path("anno.txt").read_text().replace("G1", "G8"))
    assert "G8" in set(scan(**options).set)
    skatter.import_genotypes("genotypes.vcf", "store", regions="2", overwrite=True)
    assert set(scan(**options).chrom.dropna()) == {"2"}


def test_a_cache_that_cannot_be_written_stops_nothing(scan, warned):
    assert len(scan(anno="anno.txt", cache="pheno.tsv")) and "nothing is kept" in warned()


def test_a_store_keeps_its_annotations_until_it_is_replaced(scan):
    options = {"mask": DAMAGING, "mask_labels": "missense_variant"}
    wanted = scan("genotypes.vcf", **options)
    skatter.import_genotypes("genotypes.vcf", "store", keep_annotations=True)
    os.rename("genotypes.vcf", "moved.vcf")
    pd.testing.assert_frame_equal(scan(**options), wanted)
    Path("other.vcf").write_text(Path("moved.vcf").read_text().replace("stop_gained", "stop_lost"))
    skatter.import_genotypes("other.vcf", "store", overwrite=True)
    with pytest.raises(InputError, match="no sets were given"):
        scan(**options)
    assert not Path("store/annotations").exists()
