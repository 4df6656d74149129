"""Write one cohort in every format, by plink2 and bcftools. Run as `python -m tests.data.formats.make`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.cohorts import Cohort

HERE = Path(__file__).parent


def source(folder):
    """Genes on chromosomes 1 and X, a site with two ALT alleles, and males who are haploid on X."""
    cohort = Cohort.make(folder, seed=7, n=120, genes=4, size=8)
    cohort.people["FID"] = cohort.people.IID
    on_x = (cohort.variants.chrom == "2").to_numpy()
    male = (cohort.people.sex == 1).to_numpy()
    cohort.variants.loc[on_x, "chrom"] = "X"
    cohort.variants.loc[on_x, "position"] += 5_000_000
    cohort.variants.loc[3, ["position", "alt"]] = cohort.variants.position[2], "T"
    cohort.variants["id"] = (
        cohort.variants[["chrom", "position", "ref", "alt"]].astype(str).agg(":".join, axis=1)
    )
    cohort.genotypes[:, 2:4] = np.random.default_rng(1).multinomial(2, [0.9, 0.06, 0.04], 120)[:, 1:]
    cohort.genotypes[np.ix_(male, on_x)] = 2 * np.minimum(cohort.genotypes[np.ix_(male, on_x)], 1)
    records = cohort.save().records()
    for record in records:
        if record[0] == "X":
            record[-1] = np.where(male, [call[0] for call in record[-1]], record[-1])
    merged = [
        "/".join((["0", "0"] + ["1"] * int(g) + ["2"] * int(t))[-2:]) for g, t in cohort.genotypes[:, 2:4]
    ]
    records[2:4] = [[*records[2][:2], ".", "A", "G,T", "PASS", ".", "GT", merged]]
    return cohort, cohort.write_vcf("source.vcf", records, "\n##contig=<ID=1>\n##contig=<ID=X>")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cohort, _ = source(scratch)
        cohort.table("sex.txt", cohort.people[["FID", "IID", "sex"]].set_axis(["#FID", "IID", "SEX"], axis=1))
        plink = "plink2 --silent --double-id --update-sex sex.txt --vcf"
        for step in (
            "bcftools view --no-version source.vcf -Oz -o out.vcf.gz",
            "bcftools view --no-version source.vcf -Ob -o out.bcf",
            "bcftools index out.bcf",
            "bcftools index -t out.vcf.gz",
            "bcftools norm --no-version -m- source.vcf -Oz -o out-split.vcf.gz",
            f"{plink} source.vcf --make-pgen vzs --out out",
            f"{plink} out-split.vcf.gz --make-bed --out out",
            f"{plink} out-split.vcf.gz --make-pgen --out split",
            "plink2 --silent --pfile split --export bgen-1.2 bits=8 --out out",
            "plink2 --silent --pfile split --export bgen-1.3 ref-first --out out-zstd",
        ):
            subprocess.run(step.split(), cwd=scratch, check=True)
        rng = np.random.default_rng(2)
        records = cohort.records()[:16]
        for record, calls in zip(records, cohort.genotypes.T):
            dosages = np.abs(calls - (rng.random(120) < 0.1) * rng.integers(1, 3, 120) / 5)
            record[-2:] = "DS", [f"{value:g}".replace("nan", ".") for value in dosages]
        cohort.write_vcf("out-dosage.vcf", records, "\n##contig=<ID=1>")
        for output in ("--make-pgen", "--export bgen-1.2 bits=8"):
            subprocess.run(
                f"{plink} out-dosage.vcf dosage=DS {output} --out out-dosage".split(), cwd=scratch, check=True
            )
        for path in Path(scratch).glob("out*"):
            if path.suffix != ".log":
                (HERE / path.name.replace("out", "cohort")).write_bytes(path.read_bytes())
