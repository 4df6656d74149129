"""The back end for one model alone. It takes any model, and sets of any size."""

from functools import cached_property, partial

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.collapsing import Collapsing, Features, stacked
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model, Summary
from skatter.stats.outcome import Counts
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings


class ModelMasks:
    """A set's masks under one model. They are sub-blocks of one summary."""

    def __init__(self, variants: Variants, members: list[Array], model: Model, settings: Settings) -> None:
        """Each of `members` marks one mask's variants."""
        self.variants, self.members, self.model, self.settings = variants, members, model, settings
        self.collapsing = Collapsing(variants.counts, stacked(members), settings)
        largest = [variants.calls.carriers.largest(group) for (group,) in self.collapsing.groups]
        self._pseudo = Columns.of_entries(model.n_samples, largest)

    @cached_property
    def _imputed(self) -> Columns:
        return Columns.join([self.variants.calls.imputed(self.collapsing.single), self._pseudo])

    @cached_property
    def _called(self) -> Columns:
        return Columns.join([self.variants.calls.carriers.take(self.collapsing.single), self._pseudo])

    @cached_property
    def _summary(self) -> Summary:
        return self.model.summarise(self._imputed)

    def _control_frequency(self) -> Array:
        """Find Madsen and Browning's frequencies: among controls, with one copy of each allele added."""
        missing, is_case = self.variants.calls.missing, self.model.is_case
        controls = np.ones(self.model.n_samples) if is_case is None else 1.0 - is_case
        uncalled = missing.with_values(np.ones(len(missing.samples))).sums(controls)
        called = controls.sum() - np.append(uncalled[self.collapsing.single], np.zeros(len(self._pseudo)))
        return np.atleast_2d((self._called.sums(controls) + 1) / (2 * called + 2))

    @cached_property
    def features(self) -> Features:
        weighted_at = self._control_frequency() if self.settings.weights.kind == "madsen-browning" else None
        return self.collapsing.features(self.variants.scores, self._pseudo.sums()[None], weighted_at)

    def counts(self, number: int) -> Counts:
        sums = self.collapsing.n_variants, self.collapsing.n_collapsed, self.collapsing.mask_macs
        n_variants, n_collapsed, mac = (float(values[number, 0]) for values in sums)
        carriers = self.model.count_carriers(*self.variants.calls.carriers.largest(self.members[number]))
        return Counts(int(n_variants), int(n_collapsed), mac=mac).with_carriers(carriers)

    def columns_of(self, number: int = 0) -> Array:
        """List a mask's columns, but for those that the covariates explain."""
        return np.flatnonzero(self.collapsing.in_mask[number, 0] & self._summary.informative)

    def mask(self, number: int = 0) -> Mask | str:
        """Give one of the masks, or the status that says why it cannot be tested."""
        if not self.collapsing.is_tested[number, 0]:
            return str(self.collapsing.statuses[number, 0])
        if not len(chosen := self.columns_of(number)):
            return "no_variance"
        return Mask(
            self._summary.take(chosen),
            self.features.take(chosen, 0),
            self.model,
            self.settings,
            lambda is_imputed: (self._imputed if is_imputed else self._called).take(chosen),
            partial(self.variants.calls.take, np.flatnonzero(self.members[number])),
        )
