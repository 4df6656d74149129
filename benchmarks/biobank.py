"""What skewed traits and relatives add to a scan of the simulated biobank; and the fit of one huge family."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

import skatter
from benchmarks.cohorts.biobank import write_biobank
from benchmarks.cohorts.cache import cached
from benchmarks.timing import scan_command, timed

FAMILY_SIZE = 20_000


def scans(cohort, scratch):
    kinship = ("--kinship", cohort / "kinship.kin0")
    timed(
        scan_command(cohort, scratch, "S001,B001", 0.01, *kinship, "--keep-sets", "G1,G2,G3,G4,G5,G6,G7,G8")
    )
    normal, skewed, binary = (
        timed(scan_command(cohort, scratch, trait)) for trait in ("N001", "S001", "B001")
    )
    print(f"normal: {normal}\nlog-normal: {skewed}; {skewed.seconds / normal.seconds:.2f} times as long")
    print(f"binary: {binary}; {binary.seconds / normal.seconds:.2f} times as long", flush=True)
    for trait, without in (("N001", normal), ("B001", binary)):
        timing = timed(scan_command(cohort, scratch, trait, 0.01, *kinship))
        print(
            f"{trait} with --kinship: {timing}; {timing.seconds / without.seconds:.2f} times as long",
            flush=True,
        )


def fit_huge_family(kind):
    """Sibling pairs, with everyone third degree to two random others, so that no order makes K narrow."""
    rng, people = np.random.default_rng(1), np.arange(FAMILY_SIZE)
    ring = rng.permutation(FAMILY_SIZE)
    pairs = np.append(people[::2], ring), np.append(people[1::2], np.roll(ring, 1))
    values = np.repeat([0.5, 0.125], [FAMILY_SIZE // 2, FAMILY_SIZE])
    half, effects = (
        sparse.csr_array((values, pairs), (FAMILY_SIZE,) * 2),
        np.sqrt(values) * rng.standard_normal(len(values)),
    )
    genetic = sum(np.bincount(own, effects, FAMILY_SIZE) for own in pairs) + 0.5 * rng.standard_normal(
        FAMILY_SIZE
    )
    trait = genetic + rng.standard_normal(FAMILY_SIZE)
    kinship = half + half.T + sparse.eye_array(FAMILY_SIZE)
    null = skatter.fit_null(
        trait > 1.8 if kind == "binary" else trait, rng.standard_normal((FAMILY_SIZE, 12)), kinship=kinship
    )
    assert 0 < null.variance_components["heritability"] < 0.6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cost",
        choices=["scans", "huge-family", "quantitative", "binary"],
        help="the last two are one fit of huge-family",
    )
    parser.add_argument("cohort", type=Path, nargs="?", help="a folder that benchmarks.cohorts.biobank wrote")
    arguments = parser.parse_args()
    if arguments.cost == "scans":
        with tempfile.TemporaryDirectory() as name:
            scans(arguments.cohort or cached(write_biobank, genes=2000, traits=1), Path(name))
    elif arguments.cost == "huge-family":
        for own in ("quantitative", "binary"):
            print(f"{own}: {timed([sys.executable, '-m', 'benchmarks.biobank', own])}", flush=True)
    else:
        fit_huge_family(arguments.cost)
