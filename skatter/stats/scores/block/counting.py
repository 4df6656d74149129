"""Counting a set's alleles and carriers among each trait's own samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel, prefetch
from skatter.compiled.lanes import LANES, flags_of, spread, store, where
from skatter.stats.genotypes.calls import CARRIER_DOSAGE, Calls
from skatter.stats.genotypes.columns import free_slots
from skatter.stats.genotypes.quality import Quality
from skatter.stats.genotypes.variants import AlleleCounts, allele_count
from skatter.stats.models.model import Model
from skatter.stats.scores.block.block import TraitBlock

LOWEST_BITS = 0x0101010101010101


@dataclass(frozen=True)
class BlockCalls:
    """A set's calls over all people, and their counts in each lane. Arrays are lanes x variants."""

    calls: Calls
    carrier_words: Array  # for each entry, the traits that its person has
    missing_words: Array
    counts: AlleleCounts
    n_entries: Array  # the people with any dosage
    is_special: Array  # the minor allele is not the store's here, or everyone carries it

    @classmethod
    def of(
        cls,
        block: TraitBlock,
        calls: Calls,
        haploid: tuple[Array, Array] | None,
        quality: Quality = Quality(),
    ) -> "BlockCalls":
        """Count a set's calls in every lane.

        `haploid` says in whom each variant is, and which people are male.
        """
        carriers, missing, width = calls.carriers, calls.missing, block.width
        words, missing_words = (
            _words_at(block.people.words, entries.samples) for entries in (carriers, missing)
        )
        copies = _sums(carriers.offsets, words, carriers.values, width).T
        n_entries = _bit_counts(carriers.offsets, words, width).T
        n_samples = block.n_samples[:, None]
        n_called = n_samples - _bit_counts(missing.offsets, missing_words, width).T
        is_flipped = copies > n_called
        mac = copies = np.where(is_flipped, 2 * n_called - copies, copies)
        if haploid:
            in_males = _sums(carriers.offsets, words, carriers.values * haploid[1][carriers.samples], width).T
            mac = np.where(is_flipped, np.minimum(copies, 1), allele_count(copies, in_males, haploid[0]))
        counts = AlleleCounts(n_samples, n_called, copies, mac, copies > 0, quality)
        return cls(calls, words, missing_words, counts, n_entries, is_flipped | (n_entries == n_called))

    @cached_property
    def _counted_words(self) -> Array:
        """`carrier_words`, with 0 where a dosage is too small to make a carrier."""
        return np.asarray(self.carrier_words * (self.calls.carriers.values >= CARRIER_DOSAGE))

    @cached_property
    def n_carriers(self) -> Array:
        return _bit_counts(self.calls.carriers.offsets, self._counted_words, len(self.n_entries)).T

    def among(self, model: Model, chosen: Array) -> Calls:
        """Give the chosen variants' calls over one model's samples."""
        return model.covariates.restrict(self.calls.take(chosen))

    def has_uncalled(self, members: Array) -> Array:
        """Say for each lane of lanes x variants `members` whether anyone has no call at any of them."""
        missing = self.calls.missing.with_values(np.ones(len(self.calls.missing.samples)))
        sizes = members.sum(axis=1)
        people, n_missing = missing.combined(np.asarray(members.any(axis=0), float))
        candidates = people[n_missing >= sizes.min(initial=len(missing), where=sizes > 0)]
        if not len(candidates):
            return np.zeros(len(members), bool)
        return np.asarray((missing.restricted(candidates).dense_rows()[1] @ members.T == sizes).any(axis=0))

    def case_carriers(self, block: TraitBlock) -> Array:
        """Lanes x variants; NaN in a lane that has no cases."""
        carriers = self.calls.carriers
        if not block.has_cases.any():
            return np.full(self.n_entries.shape, np.nan)
        words = self._counted_words & _words_at(block.case_words, carriers.samples)
        counts = _bit_counts(carriers.offsets, words, block.width)
        return np.where(block.has_cases, counts, np.nan).T

    def carriers_of(self, members: Array, block: TraitBlock) -> tuple[Array, Array]:
        """Count in each lane the people who carry any of its variants; and the cases, or NaN.

        `members` has a word for each variant.
        """
        carriers = self.calls.carriers
        given = carriers.offsets, carriers.samples, self._counted_words, members
        people, words = _carriers_words(*given, free_slots(carriers.n_samples))

        def counted(marked: Array) -> Array:
            return np.asarray(_bit_counts(np.array([0, len(marked)]), marked, block.width)[0])

        n_cases = counted(words & _words_at(block.case_words, people)) if block.has_cases.any() else 0
        return counted(words), np.where(block.has_cases, n_cases, np.nan)


def words_of(members: Array) -> Array:
    """Pack masks x lanes x variants into a word for each mask and variant, with a bit for each lane."""
    return _packed(np.ascontiguousarray(members.swapaxes(1, 2)))


@kernel
def _packed(members: Array) -> Array:
    words = np.zeros(members.shape[:2], np.int64)
    for mask in range(len(members)):
        for variant in range(members.shape[1]):
            word = 0
            for lane_number in range(members.shape[2]):
                word |= int(members[mask, variant, lane_number]) << lane_number
            words[mask, variant] = word
    return words


@kernel
def _words_at(words: Array, people: Array) -> Array:
    found = np.empty(len(people), np.int64)
    for e in range(len(people)):
        prefetch(words, people[min(e + 24, len(people) - 1)])
        found[e] = words[np.uint32(people[e])]
    return found


@kernel
def _sums(offsets: Array, words: Array, values: Array, width: int) -> Array:
    """Variants x lanes."""
    sums = np.empty((len(offsets) - 1, width))
    for j in range(len(sums)):
        variant_words, dosages = words[offsets[j] : offsets[j + 1]], values[offsets[j] : offsets[j + 1]]
        for at in range(0, width, LANES):
            total = spread(0.0)
            for e in range(len(variant_words)):
                total = where(flags_of(variant_words[e] >> at), total + dosages[e], total)
            store(sums, j * width + at, total)
    return sums


@kernel
def _bit_counts(offsets: Array, words: Array, width: int) -> Array:
    """Variants x lanes. The eight bytes of one integer count eight bits at once, up to 255."""
    counts = np.zeros((len(offsets) - 1, width))
    for j in range(len(counts)):
        for start in range(offsets[j], offsets[j + 1], 255):
            batch = words[start : min(start + 255, offsets[j + 1])]
            for bit in range(8):
                counters = 0
                for e in range(len(batch)):
                    counters += (batch[e] >> bit) & LOWEST_BITS
                for byte in range(width // 8):
                    counts[j, 8 * byte + bit] += (counters >> 8 * byte) & 255
    return counts


@kernel
def _carriers_words(
    offsets: Array, samples: Array, words: Array, members: Array, slots: Array
) -> tuple[Array, Array]:
    """Each carrier of any member, and the lanes in which they are one."""
    found, carriers, count = np.empty(len(samples), np.int64), np.empty(len(samples), np.int32), 0
    for j in range(len(members)):
        for e in range(offsets[j], offsets[j + 1] if members[j] else 0):
            prefetch(slots, samples[min(e + 24, len(samples) - 1)])
            if slots[samples[e]] < 0:
                slots[samples[e]], carriers[count], found[count] = count, samples[e], members[j] & words[e]
                count += 1
            else:
                found[slots[samples[e]]] |= members[j] & words[e]
    for carrier in carriers[:count]:
        slots[carrier] = -1
    return carriers[:count], found[:count]
