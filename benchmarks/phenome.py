"""Scans of many traits, each with its own missing samples, on one core."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.cohorts.biobank import write_biobank
from benchmarks.cohorts.cache import cached
from benchmarks.regenie import regenie_timing
from benchmarks.shares import describe
from benchmarks.timing import SKATTER, scan_command, timed

PEER_GENES = 8
PEER_OPTIONS = {"N": [], "B": ["--bt", "--spa"]}


def names(kind, count):
    return ",".join(f"{kind}{k:03}" for k in range(1, count + 1))


def warm_up(cohort, out, kinds, *more):
    """Fills Numba's cache."""
    timed(
        scan_command(
            cohort, out, ",".join(names(kind, 9) for kind in kinds), 0.01, "--keep-sets", "G{1:12}", *more
        )
    )


def against_regenie(cohort, scratch, binary, kinds):
    warm_up(cohort, scratch / "run", "NB")
    for kind in kinds:
        command = scan_command(cohort, scratch / "run", names(kind, 100))
        estimate = subprocess.run([*map(str, command), "--dry-run"], capture_output=True, text=True).stderr
        ours = timed(command)
        size = sum(path.stat().st_size for path in (scratch / "run").rglob("*") if path.is_file())
        print(
            f"100 {kind} traits: {ours}; a run folder of {size / 1e9:.2f} GB\n  {estimate.splitlines()[-1]}",
            flush=True,
        )
        if binary:
            theirs = regenie_timing(
                binary, cohort, scratch, names(kind, 100), PEER_GENES, *PEER_OPTIONS[kind]
            )
            print(f"  REGENIE: {theirs}; ratio {theirs.ratio(ours.seconds)}", flush=True)


def growth(cohort, scratch, counts, n_workers, *more):
    """With workers in processes of their own, so that their costs and the command's can be told apart."""
    warm_up(cohort, scratch / "run", "N", *more)
    for count in counts:
        out, record = scratch / f"run-{count}", scratch / "tasks.json"
        scan = scan_command(cohort, out, names("N", count), 0.01, "--workers", n_workers, *more)
        timing = timed([sys.executable, "-m", "benchmarks.shares", record, *scan[len(SKATTER) :]], 2)
        every = timing.command_cpu + timing.worker_cpu
        print(
            f"{count:,} traits: {timing}. The command used {timing.command_cpu:.1f} of {every:.0f} s "
            f"of processor time, or {timing.command_cpu / every:.1%}",
            describe(record, timing.command_cpu),
            sep="\n",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cost", choices=["hundred", "thousand", "thousand-kinship"])
    parser.add_argument("cohort", type=Path, nargs="?", help="a folder that benchmarks.cohorts.biobank wrote")
    parser.add_argument("--regenie", help="the path of a REGENIE binary, for `hundred`")
    parser.add_argument("--kinds", nargs="+", choices=PEER_OPTIONS, default=list(PEER_OPTIONS))
    parser.add_argument(
        "--counts", nargs="+", type=int, default=[100, 1000], help="of traits, for `thousand`"
    )
    parser.add_argument("--workers", type=int, default=2, help="for `thousand`; default: %(default)s")
    arguments = parser.parse_args()
    sizes = {"traits": 100} if arguments.cost == "hundred" else {"traits": 1000, "kinds": "N"}
    cohort = arguments.cohort or cached(write_biobank, genes=500, **sizes)
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.cost == "hundred":
            against_regenie(cohort, Path(scratch), arguments.regenie, arguments.kinds)
        else:
            growth(
                cohort,
                Path(scratch),
                arguments.counts,
                arguments.workers,
                *["--kinship", cohort / "kinship.kin0"] * ("kinship" in arguments.cost),
            )


if __name__ == "__main__":
    main()
