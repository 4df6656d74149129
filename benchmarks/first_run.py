"""A scan of the tests' reference cohort with no compiled code, beside later ones, on one core."""

import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.timing import SKATTER, timed

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "data" / "reference"
FILES = {"--pheno": "pheno.tsv", "--covar": "covar.tsv", "--sets": "genes.setid"}


def main():
    inputs = [word for option, name in FILES.items() for word in (option, REFERENCE / name)]
    for _ in range(3):
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["NUMBA_CACHE_DIR"] = scratch
            first, *later = (
                timed(
                    [*SKATTER, "scan", REFERENCE / "cohort.bed", *inputs, "--out", f"{scratch}/{run}"]
                ).seconds
                for run in range(4)
            )
        usual = statistics.median(later)
        print(f"first: {first:.1f} s; later: {usual:.1f} s; {first / usual:.1f} times", flush=True)


if __name__ == "__main__":
    main()
