"""The rules that turn a set's variants into its masks' columns: collapsing, weights and statuses.

They are written over traits x variants, so that both back ends use them. A model alone counts as one trait.
"""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.variants import AlleleCounts, VariantScores, ranks_of
from skatter.stats.settings import Settings

STATUSES = np.array(["no_variants", "low_mac", "ok"], object)


@dataclass(frozen=True)
class Features:
    """What is known of each column, apart from its entries. For a whole set, arrays begin with the traits."""

    maf: Array
    mac: Array
    copies: Array  # the column's sum, with its missing calls imputed
    weights: Array
    characteristics: Array  # columns x MiST's
    ranks: Array  # columns x STAAR's scores, from 0 to 1

    def take(self, chosen: Array, trait: int) -> "Features":
        return Features(*(values[trait][chosen] for values in vars(self).values()))


class Collapsing:
    """The columns of a set's masks: each uncollapsed variant once, then the masks' pseudo-variants.

    A variant may be collapsed for one trait and not for another, since their samples differ.
    """

    def __init__(self, counts: AlleleCounts, members: Array, settings: Settings) -> None:
        """`members` is masks x traits x variants, as `stacked` gives it."""
        self.counts, self.members, self.settings = counts, members, settings
        self.mac = np.atleast_2d(counts.mac)
        is_rare = self.mac <= settings.collapse_at(counts.n_samples)
        collapsed, is_single = members & is_rare, members & ~is_rare
        self.n_variants, self.n_collapsed = (member_sums(marked) for marked in (members, collapsed))
        self.mask_macs = member_sums(members, self.mac)  # masks x traits, as are the last two

        self.single = np.flatnonzero(is_single.any(axis=(0, 1)))
        with_pseudo = np.flatnonzero(self.n_collapsed.any(axis=1))
        self.groups = collapsed.swapaxes(1, 2)[with_pseudo].swapaxes(1, 2)  # each pseudo-variant's members
        has_pseudo = (self.n_collapsed > 0)[:, :, None] & (
            np.arange(len(members))[:, None, None] == with_pseudo
        )
        self.in_mask = np.concatenate(
            [is_single[:, :, self.single], has_pseudo], 2
        )  # masks x traits x columns

        self.is_tested = (self.n_variants > 0) & (self.mask_macs >= settings.min_mac)
        self.statuses = STATUSES[1 * (self.n_variants > 0) + self.is_tested]

    def _by_column(self, values: Array) -> Array:
        """Give each column a value, from each variant's. A pseudo-variant has its members' mean, by MAC."""
        means = member_sums(self.groups, self.mac * values) / np.maximum(
            member_sums(self.groups, self.mac), 1e-300
        )
        return np.hstack([np.tile(values[self.single], (len(self.mac), 1)), means.T])

    def features(
        self, scores: VariantScores, pseudo_copies: Array, weighted_at: Array | None = None
    ) -> Features:
        """Describe every column. `pseudo_copies` is traits x pseudo-variants, and has their sums.

        The weights follow the MAF, unless they are to be `weighted_at` other frequencies.
        """
        rule, alleles = self.settings.weights, 2 * self.counts.n_samples
        frequency = np.hstack([np.atleast_2d(self.counts.frequency)[:, self.single], pseudo_copies / alleles])
        maf = np.maximum(np.minimum(frequency, 1 - frequency), 1e-12)
        weights = rule.at(maf if weighted_at is None else weighted_at)
        if rule.uses_given:
            weights = weights * self._by_column(scores.weights)
        characteristics, ranks = (
            np.dstack([np.empty((*maf.shape, 0)), *map(self._by_column, table.T)])
            for table in (scores.characteristics, ranks_of(scores.phred))
        )
        mac = np.hstack([self.mac[:, self.single], pseudo_copies])
        return Features(maf, mac, alleles * frequency, weights, characteristics, ranks)


def stacked(members: list[Array]) -> Array:
    """Stack each mask's members as masks x traits x variants, with the traits side by side in memory."""
    return np.array([np.atleast_2d(marked).T for marked in members]).swapaxes(1, 2)


def member_sums(members: Array, values: Array | None = None) -> Array:
    """Add up traits x variants `values`, or ones, over each mask's members, to give masks x traits."""
    values = np.ones(members.shape[:0:-1]) if values is None else np.ascontiguousarray(values.T, float)
    return _member_sums(np.ascontiguousarray(members.swapaxes(1, 2)), values)


@kernel
def _member_sums(members: Array, values: Array) -> Array:
    """Add in the order of the variants, so that a trait gets the same digits in any block."""
    sums = np.zeros((len(members), values.shape[1]))
    for mask in range(len(members)):
        for variant in range(len(values)):
            for trait in range(values.shape[1]):
                sums[mask, trait] += values[variant, trait] if members[mask, variant, trait] else 0.0
    return sums
