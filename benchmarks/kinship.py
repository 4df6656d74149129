"""`skatter kinship` on an exome and an array, against the true pedigrees and `plink2 --make-king-table`.

Both run on one core. plink2 takes many minutes, so its table and times are kept beside the cohort.
"""

import argparse
import json
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cohorts.biobank import write_biobank
from benchmarks.cohorts.cache import cached
from benchmarks.timing import SKATTER, timed

DEGREES = {"second degree or closer": (2**-3.5, 1), "third degree": (0.0442, 2**-3.5)}


def measured(arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    timing = timed(arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return {"wall": timing.seconds, "cpu": cpu, "gigabytes": timing.gigabytes}


def kinships(path):
    table = pd.read_csv(path, sep="\t")
    return pd.Series(table.KINSHIP.to_numpy(), [" ".join(sorted(two)) for two in zip(table.IID1, table.IID2)])


def print_shares(found, expected, whose):
    for degree, (low, high) in DEGREES.items():
        pairs = expected.index[expected.between(low, high, inclusive="left")]
        print(f"  {degree}, by {whose}: {pairs.isin(found.index).mean():.2%} of {len(pairs):,} pairs")


def print_against_truth(found, truth):
    print_shares(found, truth, "the pedigrees")
    print(f"  unrelated pairs listed: {np.sum(~found.index.isin(truth.index)):,}")


def run_plink2(cohort):
    record = cohort / "plink2.json"
    if not record.exists():
        options = ["--make-king-table", "--king-table-filter", 0.0442, "--threads", 1, "--memory", 4000]
        times = measured(["plink2", "--pfile", cohort / "array", *options, "--out", cohort / "plink2"])
        record.write_text(json.dumps(times))
    return json.loads(record.read_text()), kinships(cohort / "plink2.kin0")


def run_skatter(cohort):
    stores = [cohort / "cohort.zarr", cohort / "array.zarr"]
    for store in stores:
        if not store.exists():
            subprocess.run([*SKATTER, "import", store.with_suffix(".pgen"), "--out", store], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "relatives.kin0"
        return measured([*SKATTER, "kinship", *stores, "--out", out]), kinships(out)


def compare(cohort, with_plink2):
    truth = kinships(cohort / "kinship.kin0")
    ours, found = run_skatter(cohort)
    print("skatter: {cpu:.1f} CPU s, {wall:.1f} s, {gigabytes:.2f} GB".format(**ours))
    print_against_truth(found, truth)
    if with_plink2:
        theirs, expected = run_plink2(cohort)
        print_shares(found, expected, "plink2")
        print(f"  largest difference from plink2: {(found - expected).abs().max():.1e}")
        print(f"  pairs that plink2 does not list: {np.sum(~found.index.isin(expected.index)):,}")
        print(f"plink2: {theirs['cpu']:.1f} CPU s, {theirs['wall']:.1f} s")
        print_against_truth(expected, truth)
        print(f"skatter is {theirs['cpu'] / ours['cpu']:.1f} times as fast, in CPU seconds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path, nargs="?", help="a folder that benchmarks.cohorts.biobank wrote")
    parser.add_argument("--samples", type=int, default=100_000, help="without a folder; default: %(default)s")
    parser.add_argument("--no-plink2", action="store_true")
    arguments = parser.parse_args()
    sizes = {"genes": 2000, "traits": 1, "array": 10_000}
    run_skatter(cached(write_biobank, samples=2000, genes=20, traits=1, array=1000))  # fills Numba's cache
    cohort = arguments.cohort or cached(write_biobank, samples=arguments.samples, **sizes)
    compare(cohort, not arguments.no_plink2)


if __name__ == "__main__":
    main()
