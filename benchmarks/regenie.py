"""Timing REGENIE's step 2 on a few genes, and scaling that to all of them."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy import stats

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
    by_gene: np.ndarray  # the seconds of each sampled gene
    n_genes: int  # in the whole cohort

    @property
    def seconds(self):
        return self.starting + self.n_genes * self.by_gene.mean()

    @property
    def interval(self):
        """Student's 95% interval for `seconds`, as if the genes were drawn at random."""
        error = stats.t.ppf(0.975, len(self.by_gene) - 1) * stats.sem(self.by_gene)
        return self.seconds + self.n_genes * error * np.array([-1, 1])

    def ratio(self, our_seconds):
        low, high = self.interval / our_seconds
        return f"{self.seconds / our_seconds:.0f} ({low:.0f} to {high:.0f})"

    def __str__(self):
        each = f"{self.by_gene.min():.1f} to {self.by_gene.max():.1f} s for each of {len(self.by_gene)} genes"
        return f"{self.seconds:,.0f} s ({self.starting:.1f} s to start, and {each})"


def genes_at_even_quantiles(sizes, count):
    """Choose the middle gene of each of `count` equal groups by size, in the file's order."""
    ranks = ((np.arange(count) + 0.5) / count * len(sizes)).astype(int)
    return np.unique(np.argsort(sizes, kind="stable")[ranks])


def regenie_timing(binary, cohort, scratch, traits, n_genes, *more, max_maf=0.01):
    """Time REGENIE on one core. Its time hardly follows a gene's size, so genes are counted, not variants."""
    lines = (cohort / "setlist.txt").read_text().splitlines(keepends=True)
    chosen = genes_at_even_quantiles([line.count(",") for line in lines], n_genes)
    (scratch / "genes.txt").write_text("".join(lines[k] for k in chosen))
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
    core, started, gene_starts, said = min(os.sched_getaffinity(0)), time.perf_counter(), [], b""
    with subprocess.Popen(
        list(map(str, arguments)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: os.sched_setaffinity(0, [core]),
    ) as process:
        while more_said := process.stdout.read1():
            said += more_said
            gene_starts += [time.perf_counter()] * (said.count(b" set [") - len(gene_starts))
    if process.returncode or len(gene_starts) != len(chosen):
        sys.exit(said.decode())
    return PeerTiming(gene_starts[0] - started, np.diff([*gene_starts, time.perf_counter()]), len(lines))
