"""A set's variants over one model's samples."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.counts import AlleleCounts, allele_count
from skatter.stats.genotypes.quality import Quality


@dataclass(frozen=True)
class Variants:
    """Calls count minor alleles. Arrays have a row for each variant."""

    calls: Calls
    flipped: Array  # whether the minor allele here is the store's major one
    counts: AlleleCounts
    given_weights: Array
    characteristics: Array
    phred_scores: Array

    @classmethod
    def of(
        cls,
        calls: Calls,
        given_weights: Array | None = None,
        characteristics: Array | None = None,
        haploid: tuple[Array, Array] | None = None,
        quality: Quality = Quality(),
        phred_scores: Array | None = None,
    ) -> "Variants":
        """Orient calls to the minor allele, and count them.

        `haploid` says in whom each variant is, and who is male.
        """
        calls, flipped = calls.minor()
        mac, size = calls.copies, len(flipped)
        if haploid:
            mac = allele_count(mac, calls.carriers.sums(haploid[1]), haploid[0])
        return cls(
            calls,
            flipped,
            AlleleCounts(calls.n_samples, calls.n_called, calls.copies, mac, calls.varies, quality),
            np.ones(size) if given_weights is None else given_weights,
            np.empty((size, 0)) if characteristics is None else characteristics,
            np.empty((size, 0)) if phred_scores is None else phred_scores,
        )

    @property
    def mac(self) -> Array:
        return self.counts.mac
