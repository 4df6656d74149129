"""The whole `scan` command on one core, against REGENIE or else against dense NumPy."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from scipy import stats

import skatter
from benchmarks.regenie import regenie_timing
from benchmarks.timing import SKATTER, add_cohort_arguments, cohort_of, scan_command, timed, warm_up

PEER_GENES = 30
# traits, MAF limit, REGENIE's further options
WORK = {
    "one-trait": ("Q1", 0.01, []),
    "binary": ("B01", 0.01, ["--bt", "--spa"]),
    "ten-traits": (",".join(f"Q{k + 1}" for k in range(10)), 0.01, []),
    "common-variants": ("Q1", 0.5, []),
}


def dense_seconds(cohort, sizes, max_maf):
    """Only the dense scores, covariance and eigenvalues of each gene's uncollapsed variants: no p-value."""
    covariates = pd.read_csv(cohort / "covar.tsv", sep="\t").iloc[:, 2:].assign(intercept=1).to_numpy()
    basis = np.linalg.qr(covariates)[0]
    residual = np.random.default_rng(0).standard_normal(len(covariates))
    began = time.perf_counter()
    with pgenlib.PgenReader(bytes(cohort / "cohort.pgen")) as pgen:
        for stop, size in zip(np.cumsum(sizes), sizes):
            calls = np.empty((size, len(basis)), np.int8)
            pgen.read_range(stop - size, stop, calls)
            mean = calls.mean(axis=1, where=calls >= 0)
            weighted = (
                np.where(calls < 0, mean[:, None], calls)[mean <= 2 * max_maf]
                * stats.beta.pdf(mean[mean <= 2 * max_maf] / 2, 1, 25)[:, None]
            )
            _, projected = weighted @ residual, weighted @ basis
            np.linalg.eigvalsh(weighted @ weighted.T - projected @ projected.T)
    return time.perf_counter() - began


def agreement(scratch):
    ours = skatter.read_results(scratch / "run").query("test == 'skat'")
    theirs = pd.read_csv(scratch / "peer_Q1.regenie", sep=" ", comment="#").query("TEST == 'ADD-SKAT'")
    both = ours.assign(ID=ours.set + "." + ours["mask"] + ".0.01").merge(theirs, on="ID")
    gaps = (both.mlog10p - both.LOG10P).abs()
    return (
        f"SKAT agrees within 1e-5 in log10 p on {(gaps <= 1e-5).sum()} of {len(gaps)} masks, "
        f"and within {gaps.max():.1e} on all"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_cohort_arguments(parser)
    parser.add_argument("--regenie", help="the path of a REGENIE binary")
    parser.add_argument("--peer-genes", type=int, default=PEER_GENES, help="default: %(default)s")
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    arguments = parser.parse_args()
    cohort = cohort_of(arguments)
    sizes = np.array([line.count(",") + 1 for line in (cohort / "setlist.txt").read_text().splitlines()])
    scale = sizes.sum() / sizes[:PEER_GENES].sum()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        warm_up(cohort, scratch / "run")
        for work in arguments.work:
            traits, max_maf, more = WORK[work]
            ours = sorted(timed(scan_command(cohort, scratch / "run", traits, max_maf)) for _ in range(3))
            print(
                f"{work}: skatter {ours[1]} (median of three, "
                f"{ours[0].seconds:.1f} to {ours[2].seconds:.1f} s)",
                flush=True,
            )
            if not arguments.regenie:
                theirs = scale * dense_seconds(cohort, sizes[:PEER_GENES], max_maf)
                print(f"  dense NumPy, for one trait: {theirs:,.0f} s; ratio {theirs / ours[1].seconds:.0f}")
                continue
            peer = regenie_timing(
                arguments.regenie, cohort, scratch, traits, arguments.peer_genes, *more, max_maf=max_maf
            )
            theirs = peer.seconds
            print(f"  REGENIE: {peer}; ratio {peer.ratio(ours[1].seconds)}", flush=True)
            if work == "one-trait":
                importing = timed([*SKATTER, "import", cohort / "cohort.pgen", "--out", scratch / "store"])
                stored = sum(path.stat().st_size for path in (scratch / "store").rglob("*") if path.is_file())
                print(f"  {agreement(scratch)}")
                print(
                    f"  import: {importing}, {importing.seconds / theirs:.1%} of that; "
                    f"ratio with it {peer.ratio(importing.seconds + ours[1].seconds)}"
                )
                print(
                    f"  store: {stored / 1e6:.0f} MB; .pgen: "
                    f"{(cohort / 'cohort.pgen').stat().st_size / 1e6:.0f} MB"
                )


if __name__ == "__main__":
    main()
