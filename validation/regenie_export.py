"""Compare an export with the files that REGENIE itself writes for its example data.

`python -m validation.regenie_export FOLDER`, where REGENIE was built, prints the largest differences.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import skatter

KEYS = ["CHROM", "GENPOS", "ID", "ALLELE0", "ALLELE1", "N", "TEST"]
NUMBERS = ["A1FREQ", "BETA", "SE", "CHISQ", "LOG10P"]


def compare(name: str, theirs: Path, ours: Path) -> None:
    tables = [pd.read_csv(path, sep=" ", comment="#") for path in (theirs, ours)]
    assert list(tables[0]) == list(tables[1])
    both = tables[0].merge(tables[1], on=KEYS, suffixes=("", " ours"))
    print(f"{name}: {len(both)} of REGENIE's {len(tables[0])} rows match in {', '.join(KEYS)}")
    for test, rows in both.groupby("TEST"):
        differences = {column: (rows[column] - rows[f"{column} ours"]).abs().max() for column in NUMBERS}
        print(f"  {test}:", ", ".join(f"{column} {largest:.1e}" for column, largest in differences.items()))


def main(built: Path, out: Path) -> None:
    example = built / "example"
    stem, pheno, covar = example / "example_3chr", example / "phenotype.txt", example / "covariates.txt"
    sets, anno, masks = (f"{stem}.{suffix}" for suffix in ("setlist", "annotations", "masks"))
    step_2 = [built / "regenie", "--step", "2", "--ignore-pred", "--bsize", "200", "--threads", "1"]
    step_2 += ["--bed", stem, "--phenoFile", pheno, "--covarFile", covar]
    by_set = ["--set-list", sets, "--anno-file", anno, "--mask-def", masks, "--aaf-bins", "0.1"]
    by_set += ["--build-mask", "sum", "--vc-tests", "skat", "--vc-maxAAF", "0.1", "--skat-params", "1,1"]
    for name, more in (("sets", by_set), ("variants", [])):
        subprocess.run([*step_2, *more, "--out", out / name], check=True, capture_output=True)
    files = {"pheno": pheno, "covar": covar, "sets": sets, "anno": anno, "masks": masks}
    options = {"max_maf": 0.1, "weights": "flat", "calibration": "asymptotic", "single_variant": True}
    skatter.run_scan(f"{stem}.bed", out=out / "run", report=False, **files, **options)
    skatter.export(out / "run", out / "export", format="regenie")
    for name in ("sets", "variants"):
        compare(name, out / f"{name}_Y1.regenie", out / "export" / f"{name}_Y1.regenie")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
