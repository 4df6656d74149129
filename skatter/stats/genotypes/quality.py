"""The filters on a variant's calls: missing rate, imputation quality and Hardy-Weinberg equilibrium."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, owners
from skatter.compiled.kernel import kernel
from skatter.options.scan import QualityOptions
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns

MAX_MISSING_RATE = 0.15
# In whom a variant is haploid.
IN_MALES, IN_EVERYONE = 1, 2


class Quality(NamedTuple):
    """Arrays have a value for each variant. They are judged over all people, whatever traits they have."""

    max_missing: float | None = None
    is_well_imputed: Array | bool = True
    is_in_equilibrium: Array | bool = True

    @classmethod
    def of(
        cls, calls: Calls, options: QualityOptions, haploid: tuple[Array, Array] | None = None
    ) -> "Quality":
        """Judge each variant by the quality filters.

        `haploid` says in whom each variant is, and who is male.
        """
        return cls(
            options.max_missing,
            not options.min_info or imputation_quality(calls, haploid) >= options.min_info,
            not options.hwe or equilibrium_p(calls, haploid) >= options.hwe,
        )

    def allows_missing(self, rate: Array) -> Array:
        return (
            rate < MAX_MISSING_RATE if self.max_missing is None else (rate <= self.max_missing) & (rate < 1)
        )


def _is_haploid(columns: Columns, haploid: tuple[Array, Array] | None) -> Array:
    """Say for each entry whether its call is haploid."""
    if not haploid:
        return np.zeros(len(columns.samples), bool)
    in_whom = haploid[0][owners(columns.offsets)]
    return np.asarray((in_whom == IN_EVERYONE) | ((in_whom == IN_MALES) & (haploid[1][columns.samples] > 0)))


def _sums(columns: Columns, values: Array) -> Array:
    return columns.with_values(values.astype(float)).sums()


def _n_diploid(calls: Calls, haploid: tuple[Array, Array] | None) -> Array:
    """Among those who are called."""
    n_haploid = 0
    if haploid:
        n_haploid = (haploid[0] == IN_EVERYONE) * calls.n_samples + (haploid[0] == IN_MALES) * haploid[
            1
        ].sum()
    return np.asarray(
        calls.n_samples - n_haploid - _sums(calls.missing, ~_is_haploid(calls.missing, haploid))
    )


def imputation_quality(calls: Calls, haploid: tuple[Array, Array] | None = None) -> Array:
    """MaCH's r-squared: the dosages' variance over that of certain calls. Hard calls have 1."""
    carriers, frequency = calls.carriers, calls.frequency
    squares = _sums(carriers, carriers.values**2) - calls.n_called * (2 * frequency) ** 2
    # A haploid call, coded 0 or 2, has twice the variance.
    certain = 2 * frequency * (1 - frequency) * (2 * calls.n_called - _n_diploid(calls, haploid))
    is_imputed = _sums(carriers, carriers.values % 1) > 0
    return np.where(is_imputed, squares / np.maximum(certain, 1e-300), 1.0)


def equilibrium_p(calls: Calls, haploid: tuple[Array, Array] | None = None) -> Array:
    """The exact test of Wigginton et al. (2005), on diploid calls. A dosage counts as the nearest call."""
    carriers = calls.carriers
    copies = np.rint(carriers.values) * ~_is_haploid(carriers, haploid)
    heterozygous, homozygous = _sums(carriers, copies == 1), _sums(carriers, copies == 2)
    return _exact_tests(heterozygous, homozygous, _n_diploid(calls, haploid) - heterozygous - homozygous)


@kernel
def _exact_tests(heterozygous: Array, homozygous: Array, others: Array) -> Array:
    """Each count of heterozygotes has a chance, over the observed one's, that follows from the last."""
    ps = np.empty(len(heterozygous))
    for j in range(len(ps)):
        as_rare = total = 1.0
        for step in (2.0, -2.0):
            mixed, first, second, chance = heterozygous[j], homozygous[j], others[j], 1.0
            while 1e-18 < chance < 1e290:
                if step > 0.0:
                    chance *= 4.0 * first * second / ((mixed + 1.0) * (mixed + 2.0))
                else:
                    chance *= mixed * (mixed - 1.0) / (4.0 * (first + 1.0) * (second + 1.0))
                mixed, first, second = mixed + step, first - step / 2.0, second - step / 2.0
                total += chance
                as_rare += chance if chance <= 1.0 + 1e-9 else 0.0
        ps[j] = as_rare / total
    return ps
