"""What lies behind a scan's hit: its carriers' effect, and the variant that it most depends on."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.io.sets.masks import Selection
from skatter.runs.hits import Explanation, Lead, LeadVariant, MaskEffect
from skatter.runs.rows import VariantRow, p_columns
from skatter.scan.worker.sites import Sites
from skatter.stats.association.conditioning import conditioned
from skatter.stats.association.registry import record_of, run_tests
from skatter.stats.association.single import variant_tests
from skatter.stats.effects.per_carrier import per_carrier
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings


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
    sites: Sites
    model: Model
    settings: Settings
    is_ranked: bool  # whether the trait was rank-normalised

    @property
    def trait(self) -> int:
        return self.model.traits.index(self.lead.trait)

    def _effect(self, selection: Selection, members: Array, *, roughly: bool) -> MaskEffect:
        given = self.variants.calls.take(np.flatnonzero(members)), self.model, self.trait, self.settings
        test = record_of(self.lead.kind.test, is_joint=self.settings.is_joint)
        effect, carriers = per_carrier(*given, is_recessive=test.is_recessive, roughly=roughly)
        if self.is_ranked and effect.effect_kind and not effect.of_nothing:
            effect = effect._replace(
                effect_kind=effect.effect_kind.replace("difference", "difference in rank-normal SDs")
            )
        counts = Counts(int(np.count_nonzero(members))).with_carriers(carriers)
        return MaskEffect(selection.name, selection.max_maf, effect, counts)

    def _tested_again(self, members: Array, model: Model) -> Outcome:
        mask = ModelMasks(self.variants, [members], model, replace(self.settings, quick_sampling=True)).mask()
        return run_tests(mask, {self.trait: [self.lead.kind.test]})[self.trait][0]

    def _log_p_without(self, members: Array, variant: int) -> float:
        return self._tested_again(members & (np.arange(len(members)) != variant), self.model).log_p

    def log_p_given(self, members: Array, columns: Columns) -> float:
        """Test a mask again, given some columns. If they explain all of it, p is 1."""
        try:
            outcome = self._tested_again(members, conditioned(self.model, columns))
        except (Untestable, ArithmeticError):
            return math.nan
        return 0.0 if outcome.status == "no_variance" else outcome.log_p

    def best(self, selections: Iterable[Selection]) -> Selection:
        return next(each for each in selections if (each.name, each.max_maf) == self.lead.kind[:2])

    def _lead_variant(self, members: Array, rows: dict[int, VariantRow]) -> LeadVariant:
        log_ps = {k: -row.mlog10p * math.log(10) for k, row in rows.items() if members[k]}
        return LeadVariant.among(log_ps, self.sites.id, lambda k: self._log_p_without(members, k))

    def explain(self, selections: dict[Selection, Array]) -> Explanation:
        """`selections` marks each one's variants."""
        lead, best = self.lead, self.best(selections)
        wanted = selections if lead.is_shown else {best: selections[best]}
        effect = self._effect(best, wanted[best], roughly=not lead.is_hit)
        effects = [
            effect._replace(mask=selection.name, max_maf=selection.max_maf)
            if np.array_equal(members, wanted[best])
            else self._effect(selection, members, roughly=True)
            for selection, members in wanted.items()
            if members.any()
        ]
        in_any = np.logical_or.reduce(list(wanted.values()))
        rows = dict(
            variant_rows(lead.set, self.variants, in_any, self.sites, self.model, self.settings, lead.trait)
        )
        variant = self._lead_variant(wanted[best], rows) if lead.is_hit else LeadVariant()
        if not lead.is_shown:
            return Explanation(effect, variant)
        return Explanation(effect, variant, tuple(effects), tuple(rows.values()))
