"""Timing REGENIE's step 2 on a few genes, and scaling that to all of them."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

FILES = {
    "pgen": "cohort",
    "phenoFile": "pheno.tsv",
    "covarFile": "covar.tsv",
    "anno-file": "anno.txt",
    "mask-def": "masks.txt",
}
OPTIONS = "--step 2 --ignore-pred --aaf-bins 0.01 --build-mask sum --minMAC 1 --vc-tests skato"
OPTIONS += " --threads 1 --bsize 200"


class PeerTiming(NamedTuple):
    starting: float  # until it begins the first gene
    testing: float
    scale: float  # all variants, over those of its genes

    @property
    def seconds(self):
        return self.starting + self.scale * self.testing

    def __str__(self):
        testing = f"{self.testing:.1f} s for 1/{self.scale:.0f} of the variants"
        return f"{self.seconds:,.0f} s ({self.starting:.1f} s to start, and {testing})"


def regenie_timing(binary, cohort, scratch, traits, n_genes, *more, max_maf=0.01):
    """On one core. Its time grows faster than a gene's size, so large genes are passed over."""
    lines = (cohort / "setlist.txt").read_text().splitlines(keepends=True)
    sizes = {line: line.count(",") + 1 for line in lines}
    chosen = [line for line in lines if sizes[line] <= 2 * sum(sizes.values()) / len(lines)][:n_genes]
    (scratch / "genes.txt").write_text("".join(chosen))
    arguments = [
        binary,
        *OPTIONS.split(),
        "--vc-maxAAF",
        1 if max_maf == 0.5 else max_maf,
        "--phenoColList",
        traits,
        *more,
    ]
    arguments += [word for option, name in FILES.items() for word in (f"--{option}", cohort / name)]
    arguments += ["--set-list", scratch / "genes.txt", "--out", scratch / "peer"]
    core, started, first_gene, said = min(os.sched_getaffinity(0)), time.perf_counter(), None, b""
    with subprocess.Popen(
        list(map(str, arguments)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: os.sched_setaffinity(0, [core]),
    ) as process:
        while more_said := process.stdout.read1():
            said += more_said
            if first_gene is None and b" set [1/" in said:
                first_gene = time.perf_counter()
    if process.returncode or first_gene is None:
        sys.exit(said.decode())
    scale = sum(sizes.values()) / sum(sizes[line] for line in chosen)
    return PeerTiming(first_gene - started, time.perf_counter() - first_gene, scale)
