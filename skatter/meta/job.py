"""A meta-analysis's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.engine.job import Job
from skatter.errors import InputError
from skatter.io.sets.masks import Selection
from skatter.meta.alignment import Aligned, align
from skatter.meta.collapsing import collapsed
from skatter.meta.studies import OpenParts, Study, opening_parts
from skatter.runs.hits import Explanation, Lead, LeadVariant, MaskEffect
from skatter.runs.manifest import MetaManifest, Tile
from skatter.runs.plan import PlannedSet
from skatter.runs.results import META_RESULTS, STUDY_EFFECTS
from skatter.runs.rows import AcrossStudies, DetailRow, StudyEffectRow
from skatter.runs.set_results import SetResults
from skatter.stats.association.registry import attempt
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.meta.association import META_TESTS, MetaMask, heterogeneity, study_effects
from skatter.stats.meta.pooled_effect import per_allele
from skatter.stats.outcome import Counts, Effect, Outcome
from skatter.stats.tails.choose import ASYMPTOTIC


class TraitMask(NamedTuple):
    studies: list[int]  # those that have the trait
    selection: Selection
    mask: MetaMask
    counts: Counts
    n_studies: int  # those in which any of its variants varies
    aligned: Aligned
    members: Array  # marks its variants there, before any are collapsed


class MetaJob(Job[MetaManifest, OpenParts]):
    schema, details_schema = META_RESULTS, STUDY_EFFECTS

    @cached_property
    def studies(self) -> list[Study]:
        studies = []
        for location, expected in zip(self.manifest.studies, self.manifest.inputs["studies"]):
            studies.append(Study.open(location))
            studies[-1].index.sets.clear()  # the plan has them
            if studies[-1].index.contents != expected:
                raise InputError(
                    f"{location} has changed since the meta-analysis began; pass --overwrite to begin again"
                )
        return studies

    def open_files(self, tile: Tile) -> AbstractContextManager[OpenParts]:
        return opening_parts()

    def _aligned(
        self, planned: PlannedSet, trait: str, files: OpenParts, tally: Counter[str] | None = None
    ) -> tuple[list[int], Aligned]:
        """Align a set's variants across the studies that have the trait."""
        described, studies = self.manifest.traits[trait], self.studies
        names = {k: name for k, name in enumerate(described.names) if name}
        given = [
            (studies[k].read(name, planned.name, files), studies[k].traits[name]) for k, name in names.items()
        ]
        by_id = any(study.metaskat for study in studies)
        knows_reference = all(study.index.knows_reference for study in studies)
        return list(names), align(given, by_id, knows_reference, tally)

    def _masks(
        self, tile: Tile, trait: str, names: list[int], aligned: Aligned, without: int = -1
    ) -> Iterator[TraitMask]:
        """Pool the studies for each mask. `without` is a variant to leave out."""
        described, is_kept = self.manifest.traits[trait], np.arange(len(aligned.ids)) != without
        labels = [self.manifest.groups[k] for k in names]
        groups = [[k for k, other in enumerate(labels) if other == label] for label in dict.fromkeys(labels)]
        masks = [
            is_kept & aligned.within(selection.max_maf) & aligned.labelled(tile.stage.masks[selection.mask])
            for selection in self.selections
        ]
        is_rare = aligned.mac <= (self.settings.collapse_mac or -1)
        contributions, weights, columns = aligned.contributions, aligned.weights, masks
        if is_rare.any():
            contributions, weights, columns = collapsed(aligned, masks, is_rare)
        varies = np.array([study.variances > 0 for study in aligned.contributions])
        for selection, members, chosen in zip(self.selections, masks, columns):
            n_variants, n_collapsed = int(np.count_nonzero(members)), int(np.count_nonzero(members & is_rare))
            mask = MetaMask(contributions, groups, chosen, weights, self.settings, described.calibration)
            counts = Counts(n_variants, n_collapsed, None, float(aligned.mac[members].sum()))
            n_studies = int(np.count_nonzero(varies @ members))
            yield TraitMask(names, selection, mask, counts, n_studies, aligned, members)

    def _across_studies(self, given: TraitMask) -> AcrossStudies:
        signs = ["?"] * len(self.studies)
        if not given.counts.n_variants:
            return AcrossStudies(given.n_studies, "".join(signs))
        for k, outcome in given.mask.burdens.items():
            signs[given.studies[k]] = "+" if outcome.beta > 0 else "-" if outcome.beta < 0 else "0"
        return AcrossStudies(given.n_studies, "".join(signs), *heterogeneity(given.mask))

    def rows(self, planned: PlannedSet, tile: Tile, files: OpenParts, tally: Counter[str]) -> SetResults:
        results, tests = self.blank_results(tile), self.settings.tests
        for row, trait in enumerate(tile.block.traits):
            names, aligned = self._aligned(planned, trait, files, None if row else tally)
            for number, given in enumerate(self._masks(tile, trait, names, aligned)):
                across, first = self._across_studies(given), number * len(tests)
                rows = slice(first, first + len(tests))
                results.put(row, rows, given.counts, across._replace(cochran_q=None, i2=None))
                for k, test in enumerate(tests, first):
                    outcome = Outcome(status="no_variants")
                    if given.counts.n_variants:
                        outcome = attempt(partial(META_TESTS[test].run, given.mask), test)
                    results.put(row, k, outcome, *[across] * test.startswith("burden"))
        return results

    def rows_without_results(
        self, planned: PlannedSet, tile: Tile, files: OpenParts, failure: Outcome
    ) -> SetResults:
        results = self.blank_results(tile)
        results.put(slice(None), slice(None), failure, Counts(n_collapsed=0))
        return results

    def _study_rows(self, lead: Lead, given: TraitMask) -> list[DetailRow]:
        """Each study's burden effect, then the pooled one."""
        mask, selection = given.mask, given.selection
        if (pooled := attempt(partial(META_TESTS["burden"].run, mask), "burden")).status != "ok":
            return []
        names = [*(self.manifest.files["studies"][given.studies[k]] for k in mask.burdens), None]
        betas, variances = study_effects([*mask.burdens.values(), pooled])
        return [
            StudyEffectRow(lead.trait, lead.set, selection.name, selection.max_maf, study, beta, se)
            for study, beta, se in zip(names, betas, np.sqrt(variances))
        ]

    def _lead_variant(self, tile: Tile, lead: Lead, best: TraitMask) -> LeadVariant:
        """The variants' own p-values are under the normal law."""
        aligned, chosen, test = best.aligned, np.flatnonzero(best.members), lead.kind.test
        scores = np.sum([contribution.scores[chosen] for contribution in aligned.contributions], axis=0)
        variances = np.sum([contribution.variances[chosen] for contribution in aligned.contributions], axis=0)

        def without(variant: int) -> float:
            masks = self._masks(tile, lead.trait, best.studies, aligned, variant)
            rest = next(mask for mask in masks if mask.selection == best.selection)
            if not rest.counts.n_variants:
                return np.nan
            return attempt(partial(META_TESTS[test].run, rest.mask), test).log_p

        log_ps = dict(zip(chosen.tolist(), map(log_two_sided, scores / np.sqrt(variances))))
        found = LeadVariant.among(log_ps, aligned.ids, without)
        return found if best.mask.calibration == ASYMPTOTIC else found._replace(log_p=np.nan)

    def _effect(self, given: TraitMask) -> Effect:
        studies = given.aligned.contributions
        if not any(self.studies[k].metaskat for k in given.studies):
            return per_allele(studies, given.members)
        # MetaSKAT's files do not say how many are cases.
        found = per_allele([replace(study, n_cases=None) for study in studies], given.members)
        return found._replace(effect_kind=found.effect_kind and "score estimate per allele")

    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        with self.open_files(tile) as files:
            every = self._masks(tile, lead.trait, *self._aligned(planned, lead.trait, files))
        masks = {pooled.selection[:2]: pooled for pooled in every if pooled.counts.n_variants}
        effects = {
            key: MaskEffect(*key, self._effect(pooled), pooled.counts) for key, pooled in masks.items()
        }
        best = masks[lead.kind[:2]]
        variant = self._lead_variant(tile, lead, best) if lead.is_hit else LeadVariant()
        found = Explanation(effects[lead.kind[:2]], variant)
        if not lead.is_shown:
            return found
        return found._replace(masks=tuple(effects.values()), details=tuple(self._study_rows(lead, best)))
