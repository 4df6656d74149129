"""A set's variants over one model's samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.counts import AlleleCounts, allele_count
from skatter.stats.genotypes.quality import Quality


class VariantScores(NamedTuple):
    """The numbers that came with the variants. Each array has a row for each."""

    weights: Array
    characteristics: Array  # MiST's
    phred: Array  # STAAR's

    @classmethod
    def blank(cls, n_variants: int) -> "VariantScores":
        return cls(np.ones(n_variants), np.empty((n_variants, 0)), np.empty((n_variants, 0)))


@dataclass(frozen=True)
class Variants:
    """Calls count minor alleles. Arrays have a row for each variant."""

    calls: Calls
    flipped: Array  # whether the minor allele here is the store's major one
    counts: AlleleCounts
    scores: VariantScores

    @classmethod
    def of(
        cls,
        calls: Calls,
        scores: VariantScores | None = None,
        haploid: tuple[Array, Array] | None = None,
        quality: Quality = Quality(),
    ) -> "Variants":
        """Orient calls to the minor allele, and count them.

        `haploid` says in whom each variant is, and who is male.
        """
        calls, flipped = calls.minor()
        mac = (
            allele_count(calls.copies, calls.carriers.sums(haploid[1]), haploid[0])
            if haploid
            else calls.copies
        )
        counts = AlleleCounts(calls.n_samples, calls.n_called, calls.copies, mac, calls.varies, quality)
        return cls(calls, flipped, counts, scores or VariantScores.blank(len(flipped)))

    @property
    def mac(self) -> Array:
        return self.counts.mac
