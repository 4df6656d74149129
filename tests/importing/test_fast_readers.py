"""The compiled readers of VCF, BCF, .pgen and .bed, against other programs; and the call filters."""

import gzip
import os
import re
import subprocess
import sys

import numpy as np
import pgenlib
import pytest
from bed_reader import to_bed

import skatter
from skatter.errors import InputError
from skatter.io.readers import base, bed, pgen, vcf, vcf_file, vcf_lines
from skatter.io.store import chunks
from tests.cohorts import ROOT
from tests.importing import fuzzing_bgen
from tests.importing.reading import read_calls

HEADER = (
    "".join(
        f'\n##FORMAT=<ID={key},Number={number},Type=Integer,Description="">'
        for key, number in (("GQ", 1), ("DP", 1), ("AD", "R"))
    )
    + "\n##contig=<ID=1>\n##contig=<ID=2>"
)


@pytest.mark.parametrize("fuzzer", ["fuzzing", "fuzzing_bcf"])
def test_the_parser_agrees_with_htslib_on_damaged_records(fuzzer):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    command = [sys.executable, "-m", f"tests.importing.{fuzzer}", "3000"]
    said = subprocess.run(
        command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    assert int(re.search(r"(\d+)%", said)[1]) > 15  # else most cases would test only htslib


def test_every_kind_of_bgen_record():
    assert fuzzing_bgen.fuzz(48) > 0.9


@pytest.mark.parametrize("n_samples", [1, 2, 3, 4, 255, 256, 257, 1030])
def test_a_bed_of_any_width(tmp_path, monkeypatch, n_samples):
    monkeypatch.setattr(bed, "CALLS_AT_ONCE", 7 * n_samples)
    rng = np.random.default_rng(n_samples)
    calls = rng.binomial(2, np.tile([0, 0.002, 0.05, 0.5, 1], 6), (n_samples, 30)).astype(float)
    calls[rng.random(calls.shape) < np.repeat([0, 0.02, 1], 10)] = np.nan
    to_bed(tmp_path / "a.bed", calls, {"bp_position": np.arange(1, 31)})
    np.testing.assert_array_equal(list(read_calls(tmp_path / "a.bed").values()), calls.T)


def test_plain_and_unusual_lines_keep_their_order(cohort, monkeypatch):
    monkeypatch.setattr(vcf_file, "PLAIN_BLOCK", 5000)
    monkeypatch.setattr(vcf_file, "BATCH_BYTES_A_SAMPLE", 20)
    monkeypatch.setattr(vcf_file, "BATCH_BYTES", 1)
    records = cohort.records()
    for record in records[::3]:
        record[7:] = "GT:UNDECLARED", np.char.add(record[8], ":x")
    found = read_calls(cohort.write_vcf("mixed.vcf", records))
    np.testing.assert_array_equal(list(found.values()), cohort.genotypes.T)


def test_a_bcf_s_hard_calls_need_no_htslib(cohort, tool, monkeypatch):
    cohort.write_vcf("plain.vcf", None, HEADER)
    tool("bcftools view plain.vcf -Ob -o bcftools.bcf")
    tool("plink2 --vcf plain.vcf --export bcf --out plink")
    monkeypatch.delattr(vcf_file.VcfFile, "parsed")
    for name in ("bcftools.bcf", "plink.bcf"):
        np.testing.assert_array_equal(list(read_calls(cohort / name).values()), cohort.genotypes.T)


@pytest.mark.parametrize("hard_calls", [False, True])
@pytest.mark.parametrize("name", ["x.vcf", "x.bcf"])
def test_dosages_need_no_htslib(cohort, tool, monkeypatch, name, hard_calls):
    """A haploid dosage is doubled, a missing one defers to its call, and one with no GT may be rounded."""
    calls = {"0|1:0.9": 0.9, "1:0.75": 1.5, ".:0.25": 0.5, "1/1": 2, "0/0:.": 0, "./.:.": np.nan, "0/0:0": 0}
    alone = {"1.25": 1.25, ".": np.nan, "2e-3": 0.002, "0": 0}
    records = [
        ["1", position, ".", "A", "G", "PASS", ".", form, np.resize(list(texts), 400)]
        for position, form, texts in ((1, "GT:DS", calls), (2, "DS", alone))
    ]
    cohort.write_vcf("x.vcf", records, "\n##contig=<ID=1>")
    tool("bcftools view x.vcf -Ob -o x.bcf")
    monkeypatch.delattr(vcf.VcfReader, "by_htslib")
    wanted = [list(calls.values()), list(alone.values())]
    wanted = [[1, 2, np.nan, 2, 0, np.nan, 0], np.rint(wanted[1])] if hard_calls else wanted
    found = list(read_calls(cohort / name, hard_calls).values())
    np.testing.assert_equal(found, [np.resize(np.float32(values), 400) for values in wanted])


def test_a_bcf_whose_header_gives_no_numbers(cohort, tool):
    cohort.write_vcf("plain.vcf", None, HEADER)
    tool("bcftools view plain.vcf -Ob -o packed.bcf")
    content = gzip.decompress((cohort / "packed.bcf").read_bytes())
    end = 9 + int.from_bytes(content[5:9], "little")
    header = re.sub(rb",IDX=\d+", b"", content[9:end])
    (cohort / "old.bcf").write_bytes(content[:5] + len(header).to_bytes(4, "little") + header + content[end:])
    np.testing.assert_array_equal(list(read_calls(cohort / "old.bcf").values()), cohort.genotypes.T)


@pytest.fixture
def sequenced(cohort):
    """A VCF with every second site an indel, and each call's GQ, DP and share of ALT reads."""
    rng, records = np.random.default_rng(0), cohort.records()
    quality, depth = rng.integers(10, 60, (48, 400)), rng.integers(5, 30, (48, 400))
    alt = rng.binomial(depth, np.nan_to_num(cohort.genotypes.T) / 3)
    for k, record in enumerate(records):
        fields = zip(record[8], quality[k], depth[k], alt[k])
        record[7:] = "GT:GQ:DP:AD", [f"{gt}:{gq}:{dp}:{dp - own},{own}" for gt, gq, dp, own in fields]
        record[4] = "AT" if k % 2 else "G"
    return cohort.write_vcf("calls.vcf", records, HEADER), quality, depth, alt / depth


@pytest.mark.parametrize("suffix", ["vcf", "bcf"])
def test_call_filters(sequenced, cohort, tool, caplog, suffix, capsys):
    (path, quality, depth, balance), calls, is_indel = (
        sequenced,
        cohort.genotypes.T,
        np.arange(48)[:, None] % 2,
    )
    if suffix == "bcf":
        tool("bcftools view calls.vcf -Ob -o calls.bcf")
    limits = {"min_gq": 15, "min_dp": 7, "min_dp_indel": 10, "min_ab": 0.15, "min_ab_indel": 0.25}
    dataset = skatter.import_genotypes(path.with_suffix(f".{suffix}"), cohort / "store", **limits)
    for flags, failed in (
        ("--min-gq 15", quality < 15),
        ("--min-dp 7 --min-dp-indel 10", depth < np.where(is_indel, 10, 7)),
        ("--min-ab 0.15 --min-ab-indel 0.25", (calls == 1) & (balance < np.where(is_indel, 0.25, 0.15))),
    ):
        assert f"{flags} made {np.sum(failed & (calls >= 0)):,} calls missing" in caplog.text
        calls = np.where(failed, np.nan, calls)
    np.testing.assert_array_equal(dataset.call_dosage.values, calls)
    assert dataset.attrs["call_filters"] == limits
    with pytest.raises(InputError, match="or their filters have changed"):
        skatter.import_genotypes(path.with_suffix(f".{suffix}"), cohort / "store", min_gq=20)


def test_filtered_calls_equal_plink2s(sequenced, cohort, tool):
    tool("plink2 --vcf calls.vcf --vcf-min-gq 20 --vcf-min-dp 10 --make-pgen --out theirs")
    ours = skatter.import_genotypes(sequenced[0], cohort / "store", min_gq=20, min_dp=10).call_dosage.values
    np.testing.assert_array_equal(ours, list(read_calls(cohort / "theirs.pgen", by_library=True).values()))


def test_a_filter_that_cannot_apply_is_an_error(cohort, scan):
    with pytest.raises(InputError, match="--min-gq needs the FORMAT field GQ"):
        scan(cohort.write_vcf("plain.vcf"), min_gq=20)
    with pytest.raises(InputError, match=r"cohort\.bed is neither"):
        scan(min_dp=10)


def varied_records(rng, n, kind):
    """Calls of every frequency, some nearly repeating the last, so that plink2 stores each in its own way."""
    for k in range(300):
        n_alleles = rng.choice([2, 3, 4, 6, 7, 20]) if kind == "alleles" else 2
        if k % 3 == 0 or kind == "alleles":
            shares = rng.dirichlet(
                np.full(n_alleles, rng.choice([0.03, 0.3, 3])) * rng.choice([1, 9], n_alleles)
            )
            alleles = rng.choice(n_alleles, (n, 2), p=shares) * (k % 30 > 0)
        else:
            alleles = np.where(rng.random((n, 1)) < 0.01, 1, alleles if k % 2 else 1 - alleles)
        marks = np.where(rng.random(n) < rng.choice([0, 0.5, 1]), "|", "/")
        calls = np.array([f"{a}{mark}{b}" for (a, b), mark in zip(alleles.tolist(), marks)], object)
        calls[rng.random(n) < rng.choice([0, 0.01, 0.97], p=[0.5, 0.45, 0.05])] = "./."
        if kind == "dosages":
            dosages = np.abs(alleles.sum(axis=1) - 0.05 * (rng.random(n) < rng.choice([0, 0.01, 0.5, 1])))
            calls += np.where(calls == "./.", ":.", np.char.mod(":%.2f", dosages))
        alts = ",".join("A" + "T" * own for own in range(1, n_alleles))
        yield "1", k + 1, ".", "A", alts, "PASS", ".", "GT:DS" if kind == "dosages" else "GT", calls


@pytest.fixture(params=["calls", "alleles", "dosages"])
def varied_pgen(request, cohort, tool):
    cohort.write_vcf("varied.vcf", list(varied_records(np.random.default_rng(0), 400, request.param)))
    tool(f"plink2 --vcf varied.vcf {'dosage=DS' * (request.param == 'dosages')} --make-pgen --out varied")
    return cohort / "varied.pgen"


@pytest.mark.parametrize("hard_calls", [False, True])
def test_every_kind_of_pgen_record(varied_pgen, monkeypatch, hard_calls):
    monkeypatch.setattr(pgen, "BATCH_ENTRIES", 1000)
    found = read_calls(varied_pgen, hard_calls)
    np.testing.assert_equal(found, read_calls(varied_pgen, hard_calls, by_library=True))
    for site, dosages in read_calls(varied_pgen.with_suffix(".vcf"), hard_calls).items():
        np.testing.assert_allclose(found[site], dosages, atol=1e-4)


def test_a_damaged_pgen_is_read_or_refused(varied_pgen):
    """Its calls have no checksum."""
    whole, rng, refused = varied_pgen.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(0, len(whole) // 20, 60):
        varied_pgen.write_bytes(whole[:at] + rng.bytes(3) + whole[at + 3 :])
        try:
            assert np.nanmax(list(read_calls(varied_pgen).values())) <= 2
        except InputError:
            refused += 1
    assert refused > 5


def test_a_pgen_of_several_blocks(tmp_path):
    calls = np.random.default_rng(0).choice(
        np.array([0, 1, 2, -9], np.int8), (70_000, 20), p=[0.8, 0.1, 0.05, 0.05]
    )
    with pgenlib.PgenWriter(
        bytes(tmp_path / "x.pgen"), 20, variant_ct=len(calls), nonref_flags=False
    ) as writer:
        writer.append_biallelic_batch(calls)
    (tmp_path / "x.psam").write_text("#IID\n" + "".join(f"S{k}\n" for k in range(20)))
    lines = (f"1\t{k + 1}\tvariant{k}\tA\tG\n" for k in range(len(calls)))
    (tmp_path / "x.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    dataset = skatter.import_genotypes(tmp_path / "x.pgen", tmp_path / "store")
    np.testing.assert_array_equal(dataset.call_dosage.values, np.where(calls < 0, np.nan, calls))
    assert dataset.variant_id.values[-1] == "variant69999"


def test_a_record_whose_samples_all_lack_gt_is_an_error(cohort):
    records = cohort.records()
    records[1][7] = "FT:GT"
    with pytest.raises(skatter.InputError, match="the record at 1:110 is malformed"):
        skatter.import_genotypes(cohort.write_vcf("odd.vcf", records), cohort / "store")


@pytest.mark.parametrize("suffix", ["vcf", "bcf"])
def test_a_header_lines_keys_may_come_in_any_order(sequenced, cohort, tool, suffix):
    path, quality = sequenced[:2]
    other = '<Description="a \\"good\\", Type=Flag",Type=Integer,ID=GQ,Number=1>'
    path.write_text(path.read_text().replace('<ID=GQ,Number=1,Type=Integer,Description="">', other))
    if suffix == "bcf":
        tool("bcftools view calls.vcf -Ob -o calls.bcf")
    found = skatter.import_genotypes(path.with_suffix(f".{suffix}"), cohort / "store", min_gq=20)
    np.testing.assert_array_equal(found.call_dosage, np.where(quality < 20, np.nan, cohort.genotypes.T))


@pytest.mark.parametrize("by_htslib", [False, True])
def test_the_haploid_calls_of_a_bcf_2_1(cohort, tool, by_htslib):
    records = cohort.records()
    for record in records:
        record[8] = ["1", "0", ".", *record[8][3:]]
        record[2] = "a b" if by_htslib else "."
    cohort.genotypes[:3] = [[2], [0], [np.nan]]
    cohort.write_vcf("plain.vcf", records, HEADER)
    tool("bcftools view plain.vcf -Ob -o packed.bcf")
    content = gzip.decompress((cohort / "packed.bcf").read_bytes())
    end = 9 + int.from_bytes(content[5:9], "little")
    header = re.sub(rb",IDX=\d+", b"", content[9:end])
    calls = content[end:].replace(b"\4\x81\2\x81\0\x81", b"\4\x80\2\x80\x80\x80")
    assert calls != content[end:]
    (cohort / "old.bcf").write_bytes(b"BCF\2\1" + len(header).to_bytes(4, "little") + header + calls)
    np.testing.assert_array_equal(list(read_calls(cohort / "old.bcf").values()), cohort.genotypes.T)


@pytest.mark.parametrize("form", ["GT", "GT:UNDECLARED"])
def test_a_leading_phase(cohort, form):
    records = [
        [*record[:7], form, np.char.add(np.resize([*"|/", ""], 400), record[8])]
        for record in cohort.records()
    ]
    found = read_calls(cohort.write_vcf("phased.vcf", records))
    np.testing.assert_array_equal(list(found.values()), cohort.genotypes.T)


def filtered_calls(cohort, tool, suffix, alts, form, calls, **filters):
    """One record's dosages, for the first few samples."""
    keys = {"RGQ": 1, "LAA": ".", "LAD": ".", "AD": "."}
    header = "".join(
        f'\n##FORMAT=<ID={key},Number={n},Type=Integer,Description="">' for key, n in keys.items()
    )
    record = ["1", 5, ".", "A", alts, "PASS", ".", form, [*calls, *["0/0"] * (400 - len(calls))]]
    cohort.write_vcf("one.vcf", [record], header + HEADER)
    if suffix == "bcf":
        tool("bcftools view one.vcf -Ob -o one.bcf")
    dataset = skatter.import_genotypes(cohort / f"one.{suffix}", cohort / "store", overwrite=True, **filters)
    return np.nan_to_num(dataset.call_dosage.values[:, : len(calls)], nan=-1).tolist()


@pytest.mark.parametrize("suffix", ["vcf", "bcf"])
def test_a_reference_call_without_gq_takes_its_rgq(cohort, tool, suffix):
    calls = ["0/0:.:5", "0/0:.:50", "0/0:50:5", "0/1:.:5", "0/0:5:50"]
    assert filtered_calls(cohort, tool, suffix, "G", "GT:GQ:RGQ", calls, min_gq=20) == [[-1, 0, 0, 1, -1]]
    assert filtered_calls(cohort, tool, suffix, "G", "GT:RGQ", ["0/0:5", "0/0:50"], min_gq=20) == [[-1, 0]]


@pytest.mark.parametrize("suffix", ["vcf", "bcf"])
def test_local_depths_are_read_through_laa(cohort, tool, suffix):
    calls = ["0/2:2:15,15", "0/2:2:29,1", "0/2:1,2:10,0,10", "0/1:2,1:10,9,1", "0/0:.:30"]
    found = filtered_calls(cohort, tool, suffix, "G,T", "GT:LAA:LAD", calls, min_ab=0.15)
    assert found == [[0, -1, 0, -1, 0], [1, -1, 1, -1, 0]]


@pytest.mark.parametrize("suffix", ["vcf", "bcf"])
@pytest.mark.parametrize(
    ("alts", "form", "call"),
    [
        ("G", "GT:AD", "0/1:15,0,15"),
        ("G,T", "GT:AD", "0/2:15,15"),
        ("G", "GT:AD", "0/1:15"),
        ("G", "GT:LAA:LAD", "0/1:2:15,15"),
        ("G,T", "GT:LAD", "0/2:15,15"),
    ],
)
def test_depths_that_do_not_fit_the_alleles_are_refused(cohort, tool, suffix, alts, form, call):
    with pytest.raises(InputError, match=rf"one\.{suffix}, 1:5: a call's L?AD"):
        filtered_calls(cohort, tool, suffix, alts, form, [call], min_ab=0.15)


def test_only_the_stores_that_an_earlier_reader_may_have_misread_draw_a_warning(
    sequenced, cohort, scan, warned, monkeypatch
):
    with monkeypatch.context() as earlier:
        earlier.setattr(chunks, "READER_REVISION", 2)
        for name, filters in {"plain": {"min_dp": 6}, "filtered": {"min_gq": 11}}.items():
            skatter.import_genotypes(sequenced[0], cohort / name, **filters)
    for name in ("plain", "filtered"):
        scan(cohort / name, sets=None, window=1000)
        assert ("If it came from a file with RGQ, import it again" in warned()) == (name == "filtered")


def test_a_pgen_with_an_external_index(varied_pgen):
    wanted, whole = read_calls(varied_pgen), varied_pgen.read_bytes()
    start = int.from_bytes(whole[12:20], "little")
    varied_pgen.write_bytes(b"\x6c\x1b\x20" + whole[start:])
    with pytest.raises(InputError, match=r"has an external index, but there is no .*varied\.pgen\.pgi"):
        read_calls(varied_pgen)
    index = b"\x6c\x1b\x30" + whole[3:12] + (3).to_bytes(8, "little") + whole[20:start]
    varied_pgen.with_suffix(".pgen.pgi").write_bytes(index)
    np.testing.assert_equal(read_calls(varied_pgen), wanted)


@pytest.mark.parametrize("form", ["GT", "GT:UNDECLARED"])
def test_sites_with_many_alleles_are_read_apart_or_refused(cohort, monkeypatch, form):
    def write(n_alts):
        alts, calls = ",".join("A" + "T" * k for k in range(1, n_alts + 1)), ["0/9", *["./."] * 399]
        return cohort.write_vcf(
            "wide.vcf", [["1", k, ".", "A", alts, ".", ".", form, calls] for k in range(1, 8)]
        )

    wanted = read_calls(write(20))
    for module in (base, vcf, vcf_lines):
        monkeypatch.setattr(module, "MOST_SPLIT_ENTRIES", 20_000)
    np.testing.assert_equal(read_calls(write(20)), wanted)
    reader = vcf.VcfReader(str(write(20)))
    assert max(len(batch.calls.samples) for batch in reader.batches(*reader.partitions(400), 400)) < 30_000
    with pytest.raises(InputError, match=r"wide\.vcf, 1:1: its 61 alleles would take too much memory"):
        read_calls(write(60))
