"""Timing whole commands on the benchmark cohort."""

import os
import select
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.cohorts.cache import cached
from benchmarks.cohorts.plain import write_plain_cohort

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the warm-up then caches bytecode, as installing does
SKATTER = [sys.executable, "-m", "skatter"]


class Timing(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of the command's own process
    worker_gigabytes: float
    command_cpu: float = 0  # the processor seconds of the command's own process
    worker_cpu: float = 0  # and of all that it started

    def __str__(self):
        workers = f", largest worker {self.worker_gigabytes:.2f} GB" if self.worker_gigabytes else ""
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB{workers}"


def _peak(process):
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return 0


def timed(arguments, cores=1):
    """Pinned to the first `cores` usable cores."""
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    own, workers, cpu = 0, 0, {}
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, arguments)),
            stdout=log,
            stderr=log,
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        )
        ended, is_running = os.pidfd_open(process.pid), True
        while is_running:
            is_running = not select.select([ended], [], [], 0.25)[0]
            seconds = time.perf_counter() - began
            # A process that has ended keeps its times until it is waited for.
            command = psutil.Process(process.pid)
            for member in (command, *command.children(recursive=True)):
                with suppress(psutil.Error):
                    cpu[member.pid] = sum(member.cpu_times()[:2])
                    workers = max(workers, _peak(member) * (member != command))
            own = max(own, _peak(process))
        os.close(ended)
        process.wait()
        log.seek(0)
        if process.returncode:
            sys.exit(log.read())
    return Timing(seconds, own, workers, cpu.pop(process.pid), sum(cpu.values()))


def add_cohort_arguments(parser):
    parser.add_argument("cohort", type=Path, nargs="?", help="a folder that benchmarks.cohorts.plain wrote")
    parser.add_argument("--samples", type=int, default=200_000, help="without a folder; default: %(default)s")
    parser.add_argument("--genes", type=int, default=2000, help="without a folder; default: %(default)s")


def cohort_of(arguments):
    """The folder given, or else a cohort of the size given, which is written on first use."""
    return arguments.cohort or cached(write_plain_cohort, samples=arguments.samples, genes=arguments.genes)


def store_of(cohort):
    """Imported on first use."""
    subprocess.run(
        [*SKATTER, "import", cohort / "cohort.pgen", "--out", cohort / "cohort.zarr"],
        check=True,
        capture_output=True,
    )
    return cohort / "cohort.zarr"


def scan_command(cohort, out, traits="Q1", max_maf=0.01, *more):
    files = {
        "pheno": "pheno.tsv",
        "covar": "covar.tsv",
        "anno": "anno.txt",
        "sets": "setlist.txt",
        "masks": "masks.txt",
    }
    inputs = [word for option, name in files.items() for word in (f"--{option}", cohort / name)]
    return [
        *SKATTER,
        "scan",
        store_of(cohort),
        *inputs,
        "--traits",
        traits,
        "--max-maf",
        max_maf,
        "--out",
        out,
        "--overwrite",
        *more,
    ]


def warm_up(cohort, out):
    """Fill Numba's cache."""
    timed(
        scan_command(
            cohort, out, "Q1,B01", 0.01, "--tests", "all", "--keep-sets", ",".join(f"G{k}" for k in range(20))
        )
    )
