"""What is counted of each variant, and which variants that lets into a mask."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array

MAX_MISSING_RATE = 0.15
# Frequencies are ratios of counts, so one that equals the limit may differ from it by rounding.
LIMIT_SLACK = 1 + 1e-12
# In whom a variant is haploid.
IN_MALES, IN_EVERYONE = 1, 2


@dataclass(frozen=True)
class AlleleCounts:
    """Of minor alleles. Each array is (variants,), or traits x variants for a block of traits."""

    n_samples: Array | int  # traits x 1 for a block
    n_called: Array
    copies: Array  # a haploid call is 0 or 2
    mac: Array  # it is one allele here
    varies: Array

    @cached_property
    def frequency(self) -> Array:
        return np.asarray(self.copies / np.maximum(2 * self.n_called, 1))

    @cached_property
    def well_called(self) -> Array:
        return np.asarray((self.n_samples - self.n_called) / self.n_samples < MAX_MISSING_RATE)

    @cached_property
    def usable(self) -> Array:
        return np.asarray(self.well_called & self.varies)

    def within(self, max_maf: float, frequency: Array | None = None) -> Array:
        """`frequency` stands in for the samples' own."""
        frequency = self.frequency if frequency is None else frequency
        return np.asarray(self.usable & (frequency <= max_maf * LIMIT_SLACK))

    @property
    def singletons(self) -> Array:
        return np.asarray(self.usable & (np.abs(self.mac - 1) < 0.5))


def allele_count(copies: Array, in_males: Array, haploid_in: Array) -> Array:
    """From everyone's copies and the males', and from in whom each variant is haploid."""
    return np.asarray(
        copies - np.where(haploid_in == IN_EVERYONE, copies, (haploid_in == IN_MALES) * in_males) / 2
    )
