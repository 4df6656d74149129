"""SIGKILL imports and scans at random moments, resume them, and compare with an unbroken run."""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from skatter.simulate.cohort import simulate_cohort
from skatter.simulate.traits import Architecture, Sampling

STEPS = {
    "import": ("import cohort.bed --out store", "store/.zmetadata"),
    "scan": (
        "scan store --pheno pheno.tsv --covar covar.tsv --anno anno.txt --masks masks.txt --out run",
        "run/results.tsv",
    ),
}
# Smaller pieces than the defaults, so that a small cohort has many moments between durable steps.
COMMAND = """
from skatter.io.readers import base
from skatter.io.store import chunks
base.PARTITION_BYTES, chunks.CHUNK_LENGTH = 1 << 21, 1 << 14
from skatter.cli.main import main
main()
"""


def start(step, folder, workers):
    """Returns once the command has begun to write, since a kill before that tests nothing."""
    arguments = [
        sys.executable,
        "-c",
        COMMAND,
        *STEPS[step][0].split(),
        *(["--workers", str(workers)] if workers else []),
    ]
    process = subprocess.Popen(
        arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )
    while process.poll() is None and not (folder / STEPS[step][1]).parent.exists():
        time.sleep(0.005)
    return process


def kill(process, victim, rng):
    """Whether there was anything left to kill."""
    if process.poll() is not None:
        return False
    with suppress(ProcessLookupError, psutil.Error):
        if victim == "everything":
            os.killpg(process.pid, signal.SIGKILL)
        elif victim == "client":
            process.kill()
        elif workers := [
            worker for server in psutil.Process(process.pid).children() for worker in server.children()
        ]:
            rng.choice(workers).kill()
        else:
            return False
        return True
    return False


def finish(step, folder):
    assert start(step, folder, None).wait() == 0, f"{step} failed"
    return (folder / STEPS[step][1]).read_bytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    kills = Counter()
    wanted = {}
    seconds = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        simulate_cohort(
            folder, [Sampling(10_000, 1000)], Architecture(), genes=300, planted=3, seed=arguments.seed
        )
        for step in STEPS:
            wanted[step] = finish(step, folder)  # also compiles, which would inflate the time
            shutil.rmtree((folder / STEPS[step][1]).parent)
            process = start(step, folder, 2)
            began = time.monotonic()
            process.wait()
            seconds[step] = time.monotonic() - began
        while kills.total() < arguments.kills:
            for name in ("store", "run"):
                shutil.rmtree(folder / name)
            for step in STEPS:
                victim = rng.choice(["everything", "everything", "client", "a worker"])
                process = start(step, folder, 2 if victim == "a worker" else rng.choice([None, 2]))
                time.sleep(rng.uniform(0, seconds[step]))
                kills[step, victim] += kills.total() < arguments.kills and kill(process, victim, rng)
                assert process.wait() in (0, -signal.SIGKILL) and (
                    victim != "a worker" or process.returncode == 0
                )
                # A store's metadata holds the checksum of all of its chunks' checksums.
                assert finish(step, folder) == wanted[step], f"{step} differs after killing {victim}"
            print(f"{kills.total()} kills so far, and every result is identical", flush=True)
    print(", ".join(f"{step}, {victim}: {count}" for (step, victim), count in sorted(kills.items())))


if __name__ == "__main__":
    main()
