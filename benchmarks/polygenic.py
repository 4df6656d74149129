"""`skatter polygenic` against REGENIE's step 1, on one core each, in a cohort of make_population.py.

`speed` times both, and leaves their predictions in the cohort's folder. `genes` then counts the planted genes
that each tool finds. REGENIE is given only those genes, which saves hours. `scans` times scans with the
predictions.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import SKATTER, scan_command, timed

ALPHA = 2.5e-6
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def traits_of(kind):
    return ",".join(f"{kind}{k:03}" for k in range(1, 11))


def regenie_command(binary, cohort, traits, *more):
    tables = [
        "--phenoFile",
        cohort / "pheno.tsv",
        "--covarFile",
        cohort / "covar.tsv",
        "--phenoColList",
        traits,
    ]
    return [binary, *tables, "--threads", 1, *["--bt"] * traits.startswith("D"), *more]


def speed(binary, cohort, _scratch):
    """REGENIE stops at a variant that does not vary, so it is given the ones that skatter chooses."""
    store, common = cohort / "array.zarr", cohort / "common"
    subprocess.run([*SKATTER, "import", cohort / "array.pgen", "--out", store], check=True)
    timed(["plink2", "--pfile", cohort / "array", "--maf", 0.01, "--write-snplist", "--out", common])
    for kind in "PD":
        tables = [
            "--pheno",
            cohort / "pheno.tsv",
            "--covar",
            cohort / "covar.tsv",
            "--traits",
            traits_of(kind),
        ]
        out = cohort / f"skatter{kind}"
        subprocess.run(["rm", "-rf", out], check=True)
        ours = timed(
            [*SKATTER, "polygenic", store, *tables, "--kinship", cohort / "kinship.kin0", "--out", out]
        )
        r2 = pd.read_csv(out / "polygenic.tsv", sep="\t").r2.mean()
        print(f"{kind}: skatter {ours}, with a mean r2 of {r2:.3f}", flush=True)
        if binary:
            options = [
                "--step",
                1,
                "--pgen",
                cohort / "array",
                "--extract",
                f"{common}.snplist",
                "--bsize",
                1000,
            ]
            theirs = timed(
                regenie_command(binary, cohort, traits_of(kind), *options, "--out", cohort / f"rg{kind}")
            )
            print(f"{kind}: REGENIE {theirs}; {theirs.seconds / ours.seconds:.1f} times as long", flush=True)


def found_by_regenie(binary, cohort, scratch, planted):
    """Count the planted genes whose GENE_P, over the masks and three limits, is significant."""
    files = [
        "--pgen",
        cohort / "cohort",
        "--anno-file",
        cohort / "anno.txt",
        "--mask-def",
        cohort / "masks.txt",
    ]
    files += [
        "--set-list",
        cohort / "setlist.txt",
        "--pred",
        cohort / "rgP_pred.list",
        "--out",
        scratch / "peer",
    ]
    count = 0
    for trait, genes in planted.groupby("trait").set:
        options = ["--step", 2, "--bsize", 200, "--rgc-gene-p", "--aaf-bins", "0.0001,0.001,0.01"]
        timed(regenie_command(binary, cohort, trait, *files, *options, "--extract-setlist", ",".join(genes)))
        rows = pd.read_csv(scratch / f"peer_{trait}.regenie", sep=" ", comment="#")
        count += np.sum(rows.LOG10P[rows.TEST == "GENE_P"] > -np.log10(ALPHA))
    return count


def genes(binary, cohort, scratch):
    planted = pd.read_csv(cohort / "planted.tsv", sep="\t").query("trait.str.startswith('P')")
    omnibus, ours = ["--tests", "omnibus", "--scores", cohort / "scores.tsv"], ["--loco", cohort / "skatterP"]
    runs = {
        "default": [],
        "with REGENIE's step 1": ["--loco", cohort / "rgP_pred.list"],
        "with skatter's": ours,
        "omnibus": omnibus,
        "omnibus, with skatter's but no scores": [*omnibus[:2], *ours],
        "recommended": [*omnibus, *ours, "--kinship", cohort / "kinship.kin0"],
    }
    for name, options in runs.items():
        took = timed(scan_command(cohort, scratch / "run", traits_of("P"), 0.01, *options))
        rows = pd.read_csv(scratch / "run" / "results.tsv", sep="\t")
        rows = rows[rows.test == "omnibus"] if "omnibus" in options else rows
        by_gene = rows.merge(planted).groupby(["trait", "set"]).p
        count, strength = np.sum(by_gene.min() * by_gene.size() < ALPHA), rows.merge(planted).mlog10p.mean()
        null = rows.merge(planted, how="left").query("kind.isna()").p.dropna()
        sizes = ", ".join(f"{np.sum(null < alpha)} for {alpha * len(null):.0f}" for alpha in (1e-3, 1e-4))
        print(
            f"{name}: {count} of {len(planted)}, mean -log10 p {strength:.2f}; null {sizes}; {took}",
            flush=True,
        )
    if binary:
        print(f"REGENIE's step 1 and GENE_P: {found_by_regenie(binary, cohort, scratch, planted)}")


def scans(_binary, cohort, scratch):
    for kind in "PD":
        loco, kinship = ["--loco", cohort / f"skatter{kind}"], ["--kinship", cohort / "kinship.kin0"]
        omnibus = ["--tests", "omnibus", "--scores", cohort / "scores.tsv"]
        choices = [], loco, kinship, [*kinship, *loco], omnibus
        commands = [scan_command(cohort, scratch / "run", traits_of(kind), 0.01, *more) for more in choices]
        for command in commands[3:]:  # fills Numba's cache
            timed([*command, "--keep-sets", "G{1:30}"])
        default, scored, related, both, searched = (timed(command).seconds for command in commands)
        print(
            f"{kind}: {default:.1f} s. Times as long: {scored / default:.2f} with the scores, "
            f"{both / related:.2f} "
            f"with them and --kinship, {searched / default:.2f} with omnibus",
            flush=True,
        )


STUDIES = {study.__name__: study for study in (speed, genes, scans)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--regenie", help="the program")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        STUDIES[arguments.study](arguments.regenie, arguments.cohort, Path(folder))
