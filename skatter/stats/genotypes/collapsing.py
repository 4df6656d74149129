"""From a set's variants to the columns of its masks, with the rarest collapsed into one pseudo-variant."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import zip_longest

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts
from skatter.stats.scores.mask import Features, Mask
from skatter.stats.scores.summary import Summary
from skatter.stats.settings import Settings


class SetColumns:
    """The columns that a set's masks need: each uncollapsed variant once, then their pseudo-variants."""

    def __init__(self, variants: Variants, masks: list[Array], settings: Settings) -> None:
        """Each of `masks` marks the variants that are its members."""
        self.variants, self.settings = variants, settings
        calls, mac = variants.calls, variants.mac
        self._merged = merged = mac <= settings.collapse_at(calls.n_samples)
        self._single = np.flatnonzero(np.logical_or.reduce(masks) & ~merged)
        self._groups: list[Array] = []
        pseudo: list[tuple[Array, Array]] = []
        self._masks = masks
        self._chosen: list[Array] = []
        for mask in masks:
            chosen = np.flatnonzero(mask[self._single])
            group = mask & merged
            if group.any():
                chosen = np.append(chosen, len(self._single) + len(pseudo))
                pseudo.append(calls.carriers.largest(group))
                self._groups.append(group)
            self._chosen.append(chosen)
        self._pseudo = Columns.of_entries(calls.n_samples, pseudo)
        self.columns = Columns.join([calls.imputed(self._single), self._pseudo])

    def counts(self, model: Model) -> list[Counts]:
        return [
            Counts(
                int(np.count_nonzero(mask)),
                int(np.count_nonzero(mask & self._merged)),
                mac=float(self.variants.mac[mask].sum()),
            ).with_carriers(model.count_carriers(*self.variants.calls.carriers.largest(mask)))
            for mask in self._masks
        ]

    @cached_property
    def _called(self) -> Columns:
        return Columns.join([self.variants.calls.carriers.take(self._single), self._pseudo])

    def _by_column(self, values: Array) -> Array:
        """A pseudo-variant takes its members' mean, weighted by their allele counts."""
        mac = self.variants.mac
        merged = [(mac[group] @ values[group] / mac[group].sum())[None] for group in self._groups]
        return np.concatenate([values[self._single], *merged])

    def _control_frequency(self, model: Model) -> Array:
        """Madsen and Browning's: among controls (or everyone), with one copy of each allele added."""
        calls = self.variants.calls
        controls = np.ones(model.n_samples) if model.is_case is None else 1.0 - model.is_case
        uncalled = calls.missing.with_values(np.ones(len(calls.missing.samples))).sums(controls)
        called = controls.sum() - np.append(uncalled[self._single], np.zeros(len(self._pseudo)))
        return np.asarray((self._called.sums(controls) + 1) / (2 * called + 2))

    def _features(self, model: Model) -> Features:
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
            weights = rule.at(self._control_frequency(model) if rule.kind == "madsen-browning" else maf)
        if rule.times_given:
            weights = weights * self._by_column(variants.given_weights)
        characteristics, ranks = (
            self._by_column(values) if values.shape[1] else np.empty((len(maf), 0))
            for values in (variants.characteristics, 1 - 10 ** (-variants.phred_scores / 10))
        )
        return Features(maf, np.append(variants.mac[self._single], copies), weights, characteristics, ranks)

    def masks(self, model: Model, known: Sequence[Summary | None] = ()) -> Iterator[Mask | str]:
        """Yield each mask's columns and summary, or the status that says why it has none.

        Some masks' summaries may be `known` already.
        """
        whole, features = cache(lambda: model.summarise(self.columns)), self._features(model)
        for members, chosen, summary in zip_longest(self._masks, self._chosen, known):
            if not members.any():
                yield "no_variants"
            elif self.variants.mac[members].sum() < self.settings.min_mac:
                yield "low_mac"
            elif summary is None and not len(chosen := chosen[whole().informative[chosen]]):
                yield "no_variance"
            else:
                parts = summary or whole().take(chosen), features.take(chosen)
                member_calls = partial(self.variants.calls.take, np.flatnonzero(members))
                yield Mask(
                    self.columns, lambda: self._called, chosen, *parts, model, self.settings, member_calls
                )
