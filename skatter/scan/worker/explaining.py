"""What lies behind a scan's hit: its carriers' effect, and the variant that it most depends on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.runs.hits import Explanation, Lead, LeadVariant, MaskEffect
from skatter.runs.rows import VariantRow, p_columns
from skatter.scan.worker.sites import Sites
from skatter.stats.association.omnibus import OmnibusRow, Winner
from skatter.stats.association.registry import TESTS, run_tests
from skatter.stats.association.single import variant_tests
from skatter.stats.effects.per_carrier import per_carrier
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.whole_set import WholeSet, kernels_of
from skatter.stats.settings import Selection, Settings


def variant_rows(
    set_name: str,
    variants: Variants,
    members: Array,
    sites: Sites,
    model: Model,
    settings: Settings,
    trait: str | None,
) -> Iterator[tuple[int, VariantRow]]:
    """Yield the place and row of each variant that `members` marks, for one trait or all the model's."""
    uncollapsed = ModelMasks(variants, [members], model, replace(settings, collapse_mac=0))
    weights = uncollapsed.features.weights[0]
    traits = [number for number, name in enumerate(model.traits) if trait in (None, name)]
    for number, tests in zip(traits, variant_tests(variants, members, model, traits, settings)):
        ps, mlog10ps = p_columns(tests.log_p)
        for k in np.flatnonzero(tests.status == "ok"):
            at = int(tests.variant[k])
            site = sites.id, sites.chrom, sites.position, sites.allele, sites.other_allele, sites.label
            counts = tests.maf[k], tests.mac[k], int(tests.n_carriers[k])
            test = weights[k], tests.beta[k], tests.se[k], float(ps[k]), float(mlog10ps[k])
            yield (
                at,
                VariantRow._make([model.traits[number], set_name, *(v[at] for v in site), *counts, *test]),
            )


@dataclass(frozen=True)
class Evidence:
    """One set's variants, over the samples of a lead's model."""

    lead: Lead
    variants: Variants
    selections: dict[Selection, Array]  # marks each one's variants
    sites: Sites
    model: Model
    settings: Settings
    is_ranked: bool  # whether the trait was rank-normalised

    @property
    def trait(self) -> int:
        return self.model.traits.index(self.lead.trait)

    def _effect(self, selection: Selection, members: Array, *, roughly: bool) -> MaskEffect:
        given = self.variants.calls.take(np.flatnonzero(members)), self.model, self.trait, self.settings
        test = TESTS.get(self.lead.kind.test)
        effect, carriers = per_carrier(*given, is_recessive=bool(test and test.is_recessive), roughly=roughly)
        if self.is_ranked and effect.effect_kind and not effect.of_nothing:
            effect = effect._replace(
                effect_kind=effect.effect_kind.replace("difference", "difference in rank-normal SDs")
            )
        counts = Counts(int(np.count_nonzero(members))).with_carriers(carriers)
        return MaskEffect(selection.name, selection.max_maf, effect, counts)

    @cached_property
    def best(self) -> tuple[Selection, Array]:
        """The lead's selection, and the marks of the variants behind its p-value."""
        return next(item for item in self.selections.items() if item[0][:2] == self.lead.kind[:2])

    def _tested_again(self, is_kept: Array | bool, model: Model) -> Outcome:
        """Run the lead's test without the variants that are not kept."""
        settings = replace(self.settings, quick_sampling=True)
        mask = ModelMasks(self.variants, [self.best[1] & is_kept], model, settings).mask()
        return run_tests(mask, {self.trait: [self.lead.kind.test]})[self.trait][0]

    def _log_p_without(self, variant: int) -> float:
        return self._tested_again(np.arange(len(self.variants.mac)) != variant, self.model).log_p

    def log_p_given(self, columns: Columns) -> float:
        """Run the lead's test again, given some columns. If they explain all of its variants, p is 1."""
        try:
            outcome = self._tested_again(True, self.model.conditioned(columns))
        except (Untestable, ArithmeticError):
            return math.nan
        return 0.0 if outcome.status == "no_variance" else outcome.log_p

    def explain(self) -> Explanation:
        lead, (best, members) = self.lead, self.best
        wanted = self.selections if lead.is_shown else {best: members}
        effect = self._effect(best, members, roughly=not lead.is_hit)
        effects = [
            effect._replace(mask=selection.name, max_maf=selection.max_maf)
            if np.array_equal(its_members, members)
            else self._effect(selection, its_members, roughly=True)
            for selection, its_members in wanted.items()
            if its_members.any()
        ]
        in_any = np.logical_or.reduce(list(wanted.values()))
        rows = dict(
            variant_rows(lead.set, self.variants, in_any, self.sites, self.model, self.settings, lead.trait)
        )
        log_ps = {k: -row.mlog10p * math.log(10) for k, row in rows.items() if members[k] and lead.is_hit}
        variant = LeadVariant.among(log_ps, self.sites.id, self._log_p_without)
        if not lead.is_shown:
            return Explanation(effect, variant)
        return Explanation(effect, variant, tuple(effects), tuple(rows.values()))


@dataclass(frozen=True)
class OmnibusEvidence(Evidence):
    """A hit of the omnibus test is described by the part that won, and is tested again as a whole."""

    searched: list[Selection]
    is_lof: Array

    def _whole_under(self, model: Model) -> WholeSet:
        masks = {each: self.selections[each] for each in self.searched}
        return WholeSet.alone(self.variants, masks, self.is_lof, model, self.settings)

    @cached_property
    def _whole(self) -> WholeSet:
        return self._whole_under(self.model)

    def _row(self, is_kept: Array | bool, model: Model, settings: Settings) -> OmnibusRow:
        whole = self._whole if model is self.model else self._whole_under(model)
        masks = {each: members & is_kept for each, members in whole.masks.items()}
        mask = whole.mask if isinstance(whole.mask, str) else replace(whole.mask, settings=settings)
        return replace(whole, mask=mask, masks=masks).test(
            self.trait, kernels_of(self.variants, masks, model, self.trait, settings)
        )

    @cached_property
    def _winner(self) -> Winner:
        winner = self._row(True, self.model, self.settings).winner
        assert winner
        return winner

    @cached_property
    def best(self) -> tuple[Selection, Array]:
        return self._winner.selection, self._winner.leading

    def _tested_again(self, is_kept: Array | bool, model: Model) -> Outcome:
        return self._row(is_kept, model, replace(self.settings, quick_sampling=True)).outcome

    def explain(self) -> Explanation:
        return super().explain()._replace(weighting=self._winner.weighting)
