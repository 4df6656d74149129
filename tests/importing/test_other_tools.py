"""Random cohorts that plink2 and bcftools write in every format are read as those tools read them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skatter.io.readers import base, vcf_file
from tests.importing.reading import read_calls

HEADER = """##fileformat=VCFv4.2
##contig=<ID=1>
##contig=<ID=X>
##contig=<ID=Y>
##contig=<ID=MT>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"""


def random_vcf(rng, n, phased, dosages, multi_allelic):
    male, lines = np.arange(n) % 2 == 0, []
    for k, chrom in enumerate(["1"] * 8 + ["X"] * 4 + ["Y"] * 2 + ["MT"] * 2):
        alts = ["G", "T", "C"][: rng.integers(1, 4) if multi_allelic and not dosages else 1]
        alleles = (rng.random((n, 2)) < rng.choice([0.005, 0.03, 0.3, 0.98])) * rng.integers(
            1, len(alts) + 1, (n, 2)
        )
        absent = (rng.random(n) < rng.choice([0, 0.02])) | ((chrom == "Y") & ~male)
        noise = (rng.random(n) < rng.choice([0, 0.02, 0.5])) * rng.choice([0.05, 0.3], n)
        calls = []
        for i in range(n):
            own = alleles[i, : 1 if chrom in ("Y", "MT") or (chrom == "X" and male[i]) else 2]
            call = ("|" if phased and i % 7 else "/").join(
                "." if absent[i] else str(allele) for allele in own
            )
            calls.append(call + f":{'.' if absent[i] else round(abs(own.sum() - noise[i]), 2)}" * dosages)
        site = [chrom, 5_000_000 + k, f"rs{k}", "A", ",".join(alts), ".", "PASS", ".", "GT" + ":DS" * dosages]
        lines.append("\t".join(map(str, [*site, *calls])))
    return "\n".join([HEADER + "\t".join(f"s{i}" for i in range(n)), *lines, ""]), male


def as_plink_reads(tool, folder, source):
    """Its transposed table counts the allele in COUNTED, and a haploid call as 0 or 2."""
    tool(f"plink2 {source} --export A-transpose --out seen")
    table = pd.read_csv(folder / "seen.traw", sep="\t")
    return {
        (row.POS, row.COUNTED, row.ALT): 2 - values
        for row, values in zip(table.itertuples(), table.iloc[:, 6:].to_numpy(float))
    }


def as_bcftools_reads(tool, source):
    found = {}
    for line in tool(rf"bcftools query -f %POS\t%REF\t%ALT[\t%GT]\n {source}").splitlines():
        position, ref, alts, *calls = line.split("\t")
        calls = [call.replace("|", "/").split("/") for call in calls]
        for number, alt in enumerate(alts.split(","), 1):
            copies = [np.nan if "." in call else 2 * call.count(str(number)) / len(call) for call in calls]
            found[int(position), ref, alt] = np.array(copies)
    return found


def assert_same_calls(found, wanted, tolerance, name):
    assert len(found) == len(wanted) >= 16
    for (position, ref, alt), values in wanted.items():
        own = found[position, ref, alt] if (position, ref, alt) in found else 2 - found[position, alt, ref]
        assert own == pytest.approx(values, abs=tolerance, nan_ok=True), (name, position)


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from([7, 150, 402]), st.booleans(), st.booleans(), st.booleans())
def test_every_format_reads_back(tool, tmp_path, monkeypatch, seed, n, phased, dosages, multi_allelic):
    monkeypatch.setattr(base, "PARTITION_BYTES", 2000)
    monkeypatch.setattr(vcf_file, "PLAIN_BLOCK", 1000)
    text, male = random_vcf(np.random.default_rng(seed), n, phased, dosages, multi_allelic)
    (tmp_path / "source.vcf").write_text(text)
    (tmp_path / "sex.txt").write_text(
        "#IID SEX\n" + "".join(f"s{i} {2 - own}\n" for i, own in enumerate(male))
    )
    plink = "plink2 --update-sex sex.txt --vcf"
    for step in (
        "bcftools view source.vcf -Oz -o out.vcf.gz",
        "bcftools view source.vcf -Ob -o out.bcf",
        "bcftools view source.vcf -Ou -o plain.bcf",
        "bcftools index -f out.bcf",
        "bcftools norm -m- source.vcf -o split.vcf",
        f"{plink} source.vcf {'dosage=DS' * dosages} --make-pgen --out whole",
        f"{plink} split.vcf {'dosage=DS' * dosages} --make-pgen --out split",
        f"{plink} split.vcf --make-bed --out calls",
        "plink2 --pfile split --export bgen-1.2 bits=16 --out last",
        "plink2 --pfile split --export bgen-1.3 bits=16 ref-first --out first",
    ):
        tool(step)
    calls, wanted = as_bcftools_reads(tool, "source.vcf"), as_plink_reads(tool, tmp_path, "--pfile split")
    assert_same_calls(read_calls(tmp_path / "calls.bed"), calls, 0, "bed")
    for name in ("source.vcf", "out.vcf.gz", "out.bcf", "plain.bcf"):
        assert_same_calls(read_calls(tmp_path / name, hard_calls=True), calls, 0, name)
    for name in ("source.vcf", "out.bcf", "whole.pgen", "split.pgen", "last.bgen", "first.bgen"):
        assert_same_calls(read_calls(tmp_path / name), wanted, 2e-3, name)
