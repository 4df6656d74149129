"""What is counted of each variant, and which variants that lets into a mask."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import mean_dosage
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
