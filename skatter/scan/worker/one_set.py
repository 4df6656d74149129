"""One set's calls and masks, over a block's people."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.io.sets.masks import is_loss_of_function
from skatter.nulls.loading import BlockModels
from skatter.options.scan import QualityOptions
from skatter.runs.manifest import Stage
from skatter.runs.plan import MIST, PHRED, PlannedSet
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.quality import Quality
from skatter.stats.genotypes.variants import AlleleCounts, Variants, VariantScores
from skatter.stats.models.model import Model
from skatter.stats.scores.block.counting import BlockCalls
from skatter.stats.settings import Selection


@dataclass(frozen=True)
class SetCalls:
    planned: PlannedSet
    stage: Stage
    selections: list[Selection]
    in_mask: dict[str, Array]  # for each mask, which variants have its labels
    calls: Calls
    models: BlockModels
    filters: QualityOptions

    @property
    def _table(self) -> Array:
        """The plan's numbers, as variants x the stage's columns."""
        return self.planned.values.reshape(len(self.planned.variants), len(self.stage.columns))

    @cached_property
    def _values(self) -> dict[str, Array]:
        return dict(zip(self.stage.columns, self._table.T))

    @cached_property
    def scores(self) -> VariantScores:
        table, names = self._table, self.stage.columns
        characteristics, phred = (
            table[:, [name.startswith(kind) for name in names]] for kind in (MIST, PHRED)
        )
        return VariantScores(self._values.get("weight", np.ones(len(table))), characteristics, phred)

    @property
    def haploid(self) -> tuple[Array, Array] | None:
        """In whom each variant is haploid, and which people are male; or None if no variant is."""
        in_whom = self._values.get("haploid")
        return (in_whom, self.models.people.male) if in_whom is not None and in_whom.any() else None

    @cached_property
    def quality(self) -> Quality:
        return Quality.of(self.calls, self.filters, self.haploid)

    @cached_property
    def is_lof(self) -> Array:
        """Marks the variants whose label is a loss of function."""
        labels, which = np.unique(self.planned.labels, return_inverse=True)
        return np.array([is_loss_of_function(self.stage.labels[label]) for label in labels.tolist()], bool)[
            which
        ]

    def marked(self, counts: AlleleCounts, wanted: Collection[Selection]) -> dict[Selection, Array]:
        """Mark the variants of some selections."""
        return {
            each: members for each, members in zip(self.selections, self.members(counts)) if each in wanted
        }

    @property
    def has_mask_label(self) -> Array:
        return np.asarray(np.logical_or.reduce(list(self.in_mask.values())))

    def members(self, counts: AlleleCounts) -> list[Array]:
        """Mark the variants that are in each selection. Each has the shape of the counts."""
        values, found = self._values, []
        for selection in self.selections:
            members = self.in_mask[selection.mask] & counts.within(
                selection.max_maf or 1, values.get("frequency")
            )
            if selection.max_maf is None:
                members &= values["singleton"] == 1 if "singleton" in values else counts.singletons
            found.append(members)
        return found

    def only(self, chosen: Array) -> "SetCalls":
        """Some of its variants, in no mask."""
        planned = replace(
            self.planned, variants=self.planned.variants[chosen], values=self._table[chosen].ravel()
        )
        return replace(self, planned=planned, in_mask={}, calls=self.calls.take(chosen))

    def for_model(self, model: Model) -> Variants:
        """Restrict the set's variants to one model's samples."""
        haploid = self.haploid and (self.haploid[0], self.haploid[1][model.covariates.people])
        return Variants.of(model.covariates.restrict(self.calls), self.scores, haploid, self.quality)

    @cached_property
    def in_block(self) -> BlockCalls:
        """The calls, counted for each trait of the models' block."""
        assert self.models.block
        return BlockCalls.of(self.models.block, self.calls, self.haploid, self.quality)
