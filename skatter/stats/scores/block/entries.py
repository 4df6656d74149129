"""A set's columns in a block. Their values differ between traits, as means and collapsing do."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, prefetch, tiny_kernel
from skatter.compiled.lanes import LANES, Lanes, aligned, flags_of, load, spread, store, where
from skatter.stats.genotypes.calls import mean_dosage
from skatter.stats.genotypes.columns import free_slots
from skatter.stats.scores.block.counting import BlockCalls


class Entries(NamedTuple):
    """Sparse columns. In a lane whose bit is set in its word, an entry is its value times its factor.

    A person may stand more than once in a column, and then adds up.
    """

    offsets: Array
    people: Array
    words: Array
    values: Array
    factor: Array  # its row of `factors`
    factors: Array  # rows x lanes
    n_single: int  # the columns that come before the pseudo-variants


def entries_of(counted: BlockCalls, single: Array, groups: Array, power: int = 1) -> Entries:
    """List the `single` variants, with missing calls at each trait's mean; then each group's pseudo-variant.

    `groups` is groups x variants, and has a bit for each lane in which the variant is collapsed.
    Every dosage is raised to `power`.
    """
    carriers, missing, counts = counted.calls.carriers, counted.calls.missing, counted.counts
    means = np.ascontiguousarray(mean_dosage(counts.copies.T[single], counts.n_called.T[single])) ** power
    dosages = carriers.values if power == 1 else carriers.values**power
    called = carriers.offsets, carriers.samples, counted.carrier_words, dosages
    uncalled = missing.offsets, missing.samples, counted.missing_words
    return _entries(called, uncalled, single, means, groups, free_slots(carriers.n_samples))


@tiny_kernel
def value_of(entries: Entries, e: int, at: int) -> Lanes:
    """Give an entry's value in the eight lanes from `at`."""
    factors = load(entries.factors, entries.factor[e] * entries.factors.shape[1] + at)
    return where(flags_of(entries.words[e] >> at), entries.values[e] * factors, 0.0)


@kernel
def _entries(
    carriers: tuple[Array, ...],
    missing: tuple[Array, ...],
    single: Array,
    means: Array,
    groups: Array,
    slots: Array,
) -> Entries:
    offsets, samples, words, values = carriers
    gap_offsets, gaps, gap_words = missing
    n_single = n_collapsed = 0
    for j in single:
        n_single += offsets[j + 1] - offsets[j] + gap_offsets[j + 1] - gap_offsets[j]
    for group in groups:
        for j in range(len(group)):
            n_collapsed += (offsets[j + 1] - offsets[j]) * (group[j] != 0)
    size, width = n_single + n_collapsed, means.shape[1]
    found = Entries(
        np.zeros(len(single) + len(groups) + 1, np.int64),
        np.empty(size, np.int32),
        np.empty(size, np.int64),
        np.empty(size),
        np.zeros(size, np.int32),
        aligned(1 + len(single) + n_collapsed, width),  # few of the last rows are ever touched
        len(single),
    )
    for at in range(0, width, LANES):
        store(found.factors, at, 1.0)
    for at in range(0, means.size, LANES):
        store(found.factors, width + at, load(means, at))
    new = 0
    for column, j in enumerate(single):
        for e in range(offsets[j], offsets[j + 1]):
            found.people[new], found.words[new], found.values[new] = samples[e], words[e], values[e]
            new += 1
        for e in range(gap_offsets[j], gap_offsets[j + 1]):
            found.people[new], found.words[new], found.values[new] = gaps[e], gap_words[e], 1.0
            found.factor[new] = 1 + column
            new += 1
        found.offsets[column + 1] = new
    n_factors, earlier = 1 + len(single), np.empty(size, np.int32)
    for number, group in enumerate(groups):
        first = new
        for j in range(len(group)):
            for e in range(offsets[j], offsets[j + 1] if group[j] else 0):
                found.people[new], found.values[new] = samples[e], values[e]
                found.words[new] = words[e] & group[j]
                earlier[new], slots[samples[e]] = slots[samples[e]], new
                if earlier[new] >= 0:
                    _keep_excess(found, new, earlier, n_factors)
                    n_factors += 1
                new += 1
        for e in range(first, new):
            slots[found.people[e]] = -1
        found.offsets[len(single) + number + 1] = new
    return found


@inner_kernel
def _keep_excess(entries: Entries, e: int, earlier: Array, factor: int) -> None:
    """A pseudo-variant is a person's largest dosage, so a later entry adds only what it exceeds."""
    width = entries.factors.shape[1]
    for at in range(0, width, LANES):
        excess, other = value_of(entries, e, at), earlier[e]
        while other >= 0:
            excess -= value_of(entries, other, at)
            other = earlier[other]
        store(entries.factors, factor * width + at, where(excess > 0.0, excess, 0.0))
    entries.values[e], entries.factor[e] = 1.0, factor


@kernel
def pseudo_sums(entries: Entries) -> Array:
    """Add up each pseudo-variant, to give pseudo-variants x lanes."""
    offsets, width = entries.offsets[entries.n_single :], entries.factors.shape[1]
    sums = np.empty((len(offsets) - 1, width))
    for j in range(len(sums)):
        for at in range(0, width, LANES):
            total = spread(0.0)
            for e in range(offsets[j], offsets[j + 1]):
                total += value_of(entries, e, at)
            store(sums, j * width + at, total)
    return sums


@inner_kernel
def _without_repeats(samples: Array, values: Array, first: int, stop: int, slots: Array) -> int:
    """Add up the entries of anyone who stands twice in a pseudo-variant, and return where it then ends."""
    new = first
    for e in range(first, stop):
        if slots[samples[e]] >= 0:
            values[slots[samples[e]]] += values[e]
        else:
            slots[samples[e]], samples[new], values[new] = new, samples[e], values[e]
            new += 1
    for e in range(first, new):
        slots[samples[e]] = -1
    return new


@kernel
def lane_columns(
    entries: Entries, chosen: Array, lane: int, is_imputed: bool, places: Array, slots: Array
) -> tuple[Array, Array, Array]:
    """Give one lane's chosen columns as the arrays of `Columns`. `places` takes people to its samples."""
    size = 0
    for j in chosen:
        size += entries.offsets[j + 1] - entries.offsets[j]
    offsets, samples, values = np.zeros(len(chosen) + 1, np.int64), np.empty(size, np.int32), np.empty(size)
    new = 0
    for column, j in enumerate(chosen):
        first, stop = entries.offsets[j], entries.offsets[j + 1]
        takes_all = is_imputed or j >= entries.n_single
        for e in range(first, stop):  # with no branch, since who has the trait cannot be foreseen
            prefetch(places, entries.people[min(e + 24, len(entries.people) - 1)])
            samples[new] = places[entries.people[e]]
            values[new] = entries.values[e] * entries.factors[entries.factor[e], lane]
            new += entries.words[e] >> lane & (takes_all | (entries.factor[e] == 0))
        if j >= entries.n_single:
            new = _without_repeats(samples, values, offsets[column], new, slots)
        offsets[column + 1] = new
    return offsets, samples[:new], values[:new]
