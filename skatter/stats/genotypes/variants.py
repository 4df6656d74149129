"""A set's variants over one model's samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import Calls, mean_dosage
from skatter.stats.genotypes.quality import IN_EVERYONE, IN_MALES, Quality

# Frequencies are ratios of counts, so one that equals the limit may differ from it by rounding.
LIMIT_SLACK = 1 + 1e-12


@dataclass(frozen=True)
class AlleleCounts:
    """Of minor alleles. Each array is (variants,), or traits x variants for a block of traits."""

    n_samples: Array | int  # traits x 1 for a block
    n_called: Array
    copies: Array  # a haploid call is 0 or 2
    mac: Array  # it is one allele here
    varies: Array
    quality: Quality

    @cached_property
    def frequency(self) -> Array:
        return mean_dosage(self.copies, self.n_called) / 2

    @cached_property
    def well_called(self) -> Array:
        return self.quality.allows_missing((self.n_samples - self.n_called) / self.n_samples)

    @cached_property
    def passes_filters(self) -> Array:
        return np.asarray(self.well_called & self.quality.is_well_imputed & self.quality.is_in_equilibrium)

    @cached_property
    def usable(self) -> Array:
        return np.asarray(self.passes_filters & self.varies)

    def within(self, max_maf: float, frequency: Array | None = None) -> Array:
        """`frequency` stands in for the samples' own."""
        frequency = self.frequency if frequency is None else frequency
        return np.asarray(self.usable & (frequency <= max_maf * LIMIT_SLACK))

    @property
    def singletons(self) -> Array:
        return np.asarray(self.usable & (np.abs(self.mac - 1) < 0.5))


def allele_count(copies: Array, in_males: Array, haploid_in: Array) -> Array:
    """Find the MAC from everyone's copies, the males', and in whom each variant is haploid."""
    return np.asarray(
        copies - np.where(haploid_in == IN_EVERYONE, copies, (haploid_in == IN_MALES) * in_males) / 2
    )


def ranks_of(phred: Array) -> Array:
    """Turn PHRED scores into ranks from 0 to 1."""
    return np.asarray(1 - 10 ** (-phred / 10))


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
        mac = calls.copies
        if haploid:
            mac = allele_count(mac, calls.carriers.sums(haploid[1]), haploid[0])
        counts = AlleleCounts(calls.n_samples, calls.n_called, calls.copies, mac, calls.varies, quality)
        return cls(calls, flipped, counts, scores or VariantScores.blank(len(flipped)))

    @property
    def mac(self) -> Array:
        return self.counts.mac
