"""`skatter pca` against `plink2 --pca approx`, and the cost of `pca` and `qc` as the cohort grows.

Each runs on one core. plink2 and the first line of skatter's are given the array alone.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import SKATTER, timed


def against_plink2(cohort, scratch):
    ours = timed([*SKATTER, "pca", cohort / "array.zarr", "--out", scratch / "array.tsv"])
    options = ["--pca", "approx", "--threads", 1, "--memory", 4000, "--out", scratch / "plink2"]
    theirs = timed(["plink2", "--pfile", cohort / "array", *options])
    print(f"skatter pca: {ours}; plink2: {theirs}; {theirs.seconds / ours.seconds:.1f} times as fast")
    found, expected = (
        pd.read_csv(scratch / name, sep="\t").filter(regex="^PC").to_numpy()
        for name in ("array.tsv", "plink2.eigenvec")
    )
    basis = np.linalg.qr(found - found.mean(axis=0))[0]
    shares = np.sum((basis.T @ expected) ** 2, axis=0) / np.sum(expected**2, axis=0)
    print(f"the share of each of plink2's components that skatter's {basis.shape[1]} span:", shares.round(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path, help="a folder with cohort.pgen and array.pgen")
    parser.add_argument("--no-plink2", action="store_true")
    arguments = parser.parse_args()
    stores = [arguments.cohort / name for name in ("cohort.zarr", "array.zarr")]
    for store in stores:
        if not store.exists():
            subprocess.run([*SKATTER, "import", store.with_suffix(".pgen"), "--out", store], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.no_plink2:
            against_plink2(arguments.cohort, Path(scratch))
        for step in ("pca", "qc"):
            print(
                f"skatter {step}, both stores:",
                timed([*SKATTER, step, *stores, "--out", Path(scratch) / step]),
            )


if __name__ == "__main__":
    main()
