"""Calls as a sequencer gives them: with reads behind each, and some of them wrong."""

from functools import cache
from itertools import product

import numpy as np

from skatter.arrays import Array

FORMAT = "GT:AD:DP:GQ"
HEADER = [
    '##FORMAT=<ID=AD,Number=R,Type=Integer,Description="Reads of each allele">',
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">',
    '##FORMAT=<ID=GQ,Number=1,Type=Integer,Description="Genotype quality">',
]
MEAN_DEPTH, DEPTH_SHAPE, MOST_READS = 30, 12, 99
ALT_SHARES = np.array([0.0, 0.5, 1.0])
# Artefacts look like heterozygotes with too few ALT reads.
ARTEFACT_RATE, ARTEFACT_SHARE = 2e-4, 0.08


@cache
def _texts() -> Array:
    """The text of every call, by genotype, depth and ALT reads."""
    counts = range(MOST_READS + 1)
    texts = [
        f"\t{call}:{depth - alt},{alt}:{depth}:{min(3 * depth, 99)}"
        for call, depth, alt in product(("0/0", "0/1", "1/1"), counts, counts)
    ]
    return np.array(texts, object).reshape(3, len(counts), len(counts))


def raw_calls(calls: Array, rng: np.random.Generator) -> bytes:
    """One variant's fields, from each sample's true count of ALT alleles."""
    depths = rng.poisson(rng.gamma(DEPTH_SHAPE, MEAN_DEPTH / DEPTH_SHAPE, len(calls))).clip(1, MOST_READS)
    is_artefact = (calls == 0) & (rng.random(len(calls)) < ARTEFACT_RATE)
    alt_reads = rng.binomial(depths, np.where(is_artefact, ARTEFACT_SHARE, ALT_SHARES[calls]))
    return "".join(_texts()[calls + is_artefact, depths, alt_reads].tolist()).encode()
