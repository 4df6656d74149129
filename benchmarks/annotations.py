"""How a scan's memory and time grow with its annotations and scores, beside --dry-run's estimate."""

import argparse
import re
import subprocess
import tempfile
from contextlib import chdir

from benchmarks.cohorts.annotations import write_annotations
from benchmarks.cohorts.cache import cached
from benchmarks.timing import SKATTER, timed

DAMAGING = ["--mask", "damaging: label == stop_gained or REVEL > 0.9"]
STAAR = ["--masks", "masks.txt", "--tests", "staar-b"]
INPUTS = {
    "regenie": ["--anno", "anno.txt", "--sets", "setlist.txt", "--scores", "scores.tsv", *STAAR],
    "saige": ["--sets", "groups.txt", "--scores", "scores.tsv", *DAMAGING],
    "shuffled": ["--anno", "shuffled-anno.txt.gz", "--scores", "shuffled-scores.tsv.gz", *DAMAGING],
    "vep-table": ["--anno", "vep.tsv.gz", "--scores", "CADD", *STAAR],
    "vep-vcf": ["--anno", "vep.vcf.gz", *DAMAGING],
}
SCAN = [*SKATTER, "scan", "cohort.zarr", "--pheno", "pheno.tsv", "--max-maf", "0.01"]


def estimate(command):
    log = subprocess.run([*command, "--dry-run"], check=True, capture_output=True, text=True).stderr
    seconds, gigabytes = re.search(r"about ([\d,]+) s.* ([\d.]+) GB in the command", log).groups()
    return f"{seconds} s, {gigabytes} GB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders", nargs="*", help="cohorts; by default, 1 and 10 million, written on first use"
    )
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=list(INPUTS))
    parser.add_argument("--cores", type=int, default=1, help="default: %(default)s")
    arguments = parser.parse_args()
    for folder in arguments.folders or [cached(write_annotations, variants=n * 10**6) for n in (1, 10)]:
        for name in arguments.inputs:
            with chdir(folder), tempfile.TemporaryDirectory() as out:
                command = [*SCAN, *INPUTS[name], "--out", out]
                print(
                    f"{folder} {name}: estimated {estimate(command)}; took {timed(command, arguments.cores)}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
