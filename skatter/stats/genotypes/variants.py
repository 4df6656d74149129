"""A set's variants over one group of samples, and which of them a frequency limit keeps."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import Calls

# Frequencies are ratios of counts, so one that equals the limit may differ from it by rounding.
LIMIT_SLACK = 1 + 1e-12
# In whom a variant is haploid.
IN_MALES, IN_EVERYONE = 1, 2


@dataclass(frozen=True)
class Variants:
    """A set's variants over one group of samples, counting minor alleles. Arrays have a row for each."""

    calls: Calls
    flipped: Array  # whether the minor allele here is the store's major one
    mac: Array
    given_weights: Array
    characteristics: Array

    @classmethod
    def of(
        cls,
        calls: Calls,
        given_weights: Array | None = None,
        characteristics: Array | None = None,
        haploid: tuple[Array, Array] | None = None,
    ) -> "Variants":
        """`haploid` says in whom each variant is, and who is male.

        Such a call is 0 or 2 but holds one allele.
        """
        calls, flipped = calls.minor()
        mac, size = calls.copies, len(flipped)
        if haploid:
            in_whom, male = haploid
            mac = (
                mac
                - np.where(in_whom == IN_EVERYONE, mac, (in_whom == IN_MALES) * calls.carriers.sums(male)) / 2
            )
        return cls(
            calls,
            flipped,
            mac,
            np.ones(size) if given_weights is None else given_weights,
            np.empty((size, 0)) if characteristics is None else characteristics,
        )

    def within(self, max_maf: float, frequency: Array | None = None) -> Array:
        return self.calls.usable & (
            (self.calls.frequency if frequency is None else frequency) <= max_maf * LIMIT_SLACK
        )

    @property
    def singletons(self) -> Array:
        return np.asarray(self.calls.usable & (np.abs(self.mac - 1) < 0.5))
