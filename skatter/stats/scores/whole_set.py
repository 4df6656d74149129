"""The omnibus test of one set in one study, from either back end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.association.omnibus import Kernel, OmnibusRow, omnibus
from skatter.stats.association.registry import run_tests
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Selection, Settings

KERNEL_TESTS = ("skat", "skato")


def uncollapsed(settings: Settings) -> Settings:
    return replace(settings, collapse_mac=0)


@dataclass(frozen=True)
class WholeSet:
    """The variants of all a set's searched masks under one model, none of them collapsed."""

    mask: Mask | str  # or the status that says why it cannot be tested
    variants: Array  # each column's place among the set's variants
    masks: Mapping[Selection, Array]  # marks each one's among those
    is_lof: Array

    @classmethod
    def alone(
        cls,
        variants: Variants,
        masks: Mapping[Selection, Array],
        is_lof: Array,
        model: Model,
        settings: Settings,
    ) -> "WholeSet":
        whole = ModelMasks(
            variants, [np.logical_or.reduce(list(masks.values()))], model, uncollapsed(settings)
        )
        mask = whole.mask()
        return cls(
            mask,
            np.empty(0) if isinstance(mask, str) else whole.collapsing.single[whole.columns_of()],
            masks,
            is_lof,
        )

    def test(self, trait: int, kernels: Sequence[Kernel]) -> OmnibusRow:
        if isinstance(self.mask, str):
            return OmnibusRow(Outcome(status=self.mask))
        given = MaskScores(self.mask, trait)
        return omnibus(given, self.variants, self.masks, self.is_lof, self.mask.settings, kernels)


def kernels_of(
    variants: Variants, masks: Mapping[Selection, Array], model: Model, trait: int, settings: Settings
) -> list[Kernel]:
    """Run the tests of each mask that the omnibus test takes in, where their rows are not at hand."""
    collapsed = ModelMasks(variants, list(masks.values()), model, settings)
    return [
        Kernel(selection, *row)
        for number, selection in enumerate(masks)
        for row in zip(KERNEL_TESTS, run_tests(collapsed.mask(number), {trait: KERNEL_TESTS})[trait])
    ]
