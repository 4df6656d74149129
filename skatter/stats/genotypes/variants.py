"""From a set's calls to one region for each mask: filters, collapsing and a summary that they share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.design import Null
from skatter.stats.models.mask import Features, Region
from skatter.stats.models.summary import summarise
from skatter.stats.settings import Settings

# Frequencies are ratios of counts, so one that equals the limit may differ from it by rounding.
LIMIT_SLACK = 1 + 1e-12
# In whom a variant is haploid.
IN_MALES, IN_EVERYONE = 1, 2


class Counts(NamedTuple):
    n_variants: int = 0
    n_collapsed: int = 0
    n_carriers: int = 0
    mac: float = 0.0


@dataclass(frozen=True)
class Variants:
    """A set's variants over one group of samples, counting minor alleles."""

    calls: Calls
    flipped: Array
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
        return self.calls.usable & (np.abs(self.mac - 1) < 0.5)


class Gene:
    """The columns that a set's masks need: each uncollapsed variant once, then their pseudo-variants."""

    def __init__(self, variants: Variants, masks: list[Array], settings: Settings) -> None:
        self.variants, self.settings = variants, settings
        calls, mac = variants.calls, variants.mac
        merged = mac <= settings.collapse_at(calls.n_samples)
        self._single = np.flatnonzero(np.logical_or.reduce(masks) & ~merged)
        self._groups: list[Array] = []
        pseudo: list[tuple[Array, Array]] = []
        self.counts: list[Counts] = []
        self._chosen: list[Array] = []
        for mask in masks:
            chosen = np.flatnonzero(mask[self._single])
            group = mask & merged
            if n_collapsed := int(np.count_nonzero(group)):
                chosen = np.append(chosen, len(self._single) + len(pseudo))
                pseudo.append(calls.carriers.largest(group))
                self._groups.append(group)
            self._chosen.append(chosen)
            n_carriers = len(calls.carriers.largest(mask)[0])
            self.counts.append(
                Counts(int(np.count_nonzero(mask)), n_collapsed, n_carriers, float(mac @ mask))
            )
        self._pseudo = Columns.of_entries(calls.n_samples, pseudo)
        self.columns = Columns.join([calls.imputed(self._single), self._pseudo])

    @cached_property
    def _called(self) -> Columns:
        return Columns.join([self.variants.calls.carriers.take(self._single), self._pseudo])

    def _by_column(self, values: Array) -> Array:
        """A pseudo-variant takes its members' mean, weighted by their allele counts."""
        mac = self.variants.mac
        merged = [(mac[group] @ values[group] / mac[group].sum())[None] for group in self._groups]
        return np.concatenate([values[self._single], *merged])

    def _control_frequency(self, null: Null) -> Array:
        """Madsen and Browning's: among controls (or everyone), with one copy of each allele added."""
        calls = self.variants.calls
        controls = 1 - null.cases if null.binary else np.ones(calls.n_samples)
        uncalled = calls.missing.with_values(np.ones(len(calls.missing.samples))).sums(controls)
        called = controls.sum() - np.append(uncalled[self._single], np.zeros(len(self._pseudo)))
        return (self._called.sums(controls) + 1) / (2 * called + 2)

    def _features(self, null: Null) -> Features:
        variants = self.variants
        rule = self.settings.weights
        copies = self._pseudo.sums()
        frequency = copies / (2 * variants.calls.n_samples)
        maf = np.append(
            variants.calls.frequency[self._single], np.clip(np.minimum(frequency, 1 - frequency), 1e-12, 1)
        )
        if rule.kind == "given":
            weights = self._by_column(variants.given_weights)
        else:
            weights = rule.at(self._control_frequency(null) if rule.kind == "madsen-browning" else maf)
        if rule.times_given:
            weights = weights * self._by_column(variants.given_weights)
        characteristics = np.empty((len(maf), 0))
        if self.settings.characteristics:
            characteristics = self._by_column(variants.characteristics)
        return Features(maf, np.append(variants.mac[self._single], copies), weights, characteristics)

    def regions(self, null: Null) -> Iterator[Region | str]:
        """For each mask, its region or the status that says why it has none."""
        summary = summarise(self.columns, null)
        features = self._features(null)
        for counts, columns in zip(self.counts, self._chosen):
            chosen = columns[summary.informative[columns]]
            if not counts.n_variants:
                yield "no_variants"
            elif counts.mac < self.settings.min_mac:
                yield "low_mac"
            elif not len(chosen):
                yield "no_variance"
            else:
                parts = summary.take(chosen), features.take(chosen)
                yield Region(self.columns, lambda: self._called, chosen, *parts, null, self.settings)
