"""A meta-analysis's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from skatter.arrays import Array
from skatter.engine.job import Job
from skatter.errors import InputError
from skatter.io.sets.masks import is_loss_of_function
from skatter.meta.alignment import Aligned, align
from skatter.meta.chosen import ChosenVariants
from skatter.meta.collapsing import collapsed
from skatter.meta.studies import OpenParts, Study, opening_parts
from skatter.runs.hits import Explanation, Lead, LeadVariant, MaskEffect
from skatter.runs.manifest import MetaManifest, Tile
from skatter.runs.plan import PlannedSet
from skatter.runs.results import STUDY_EFFECTS
from skatter.runs.rows import AcrossStudies, DetailRow, StudyEffectRow
from skatter.runs.set_results import SetResults
from skatter.stats.association.omnibus import Kernel, OmnibusRow, Winner, omnibus
from skatter.stats.association.registry import attempt
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.genotypes.weights import Weights
from skatter.stats.meta.association import META_TESTS, OMNIBUS_ROWS, heterogeneity, study_effects
from skatter.stats.meta.mask import MetaMask
from skatter.stats.meta.pooled_effect import per_allele
from skatter.stats.meta.pooling import pooled_scores, pooled_variances
from skatter.stats.outcome import Counts, Effect, Outcome
from skatter.stats.settings import OMNIBUS, Selection
from skatter.stats.tails.choose import ASYMPTOTIC


class TraitMask(NamedTuple):
    studies: list[int]  # those that have the trait
    selection: Selection
    mask: MetaMask
    counts: Counts
    n_studies: int  # those in which any of its variants varies
    aligned: Aligned
    members: Array  # marks its variants there, before any are collapsed
    is_ordinal: bool


def _uncollapsed(pooled: TraitMask, members: Array) -> MetaMask:
    aligned = pooled.aligned
    return replace(
        pooled.mask,
        studies=aligned.contributions,
        members=members,
        given_weights=aligned.weights,
        ranks=aligned.ranks,
    )


def across_studies(burdens: dict[int, Outcome], n_studies: int, n_given: int) -> AcrossStudies:
    """Describe how the studies' burden effects differ. Of the `n_given`, `n_studies` have the mask."""
    signs = ["?"] * n_given
    for study, outcome in burdens.items():
        signs[study] = "+" if outcome.beta > 0 else "-" if outcome.beta < 0 else "0"
    return AcrossStudies(n_studies, "".join(signs), *heterogeneity(list(burdens.values())))


def study_rows(
    lead: Lead, mask: tuple[str, float | None], burdens: dict[str, Outcome], pooled: Outcome
) -> list[DetailRow]:
    """List each study's burden effect, then the pooled one."""
    betas, variances = study_effects([*burdens.values(), pooled])
    return [
        StudyEffectRow(lead.trait, lead.set, *mask, study, beta, se)
        for study, beta, se in zip([*burdens, None], betas, np.sqrt(variances))
    ]


class MetaJob(Job[MetaManifest, OpenParts]):
    details_schema = STUDY_EFFECTS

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

    @cached_property
    def chosen(self) -> ChosenVariants | None:
        names = cast(list[str], self.manifest.options.get("condition"))
        return ChosenVariants(names) if names else None

    def open_files(self, tile: Tile) -> AbstractContextManager[OpenParts]:
        return opening_parts()

    def _aligned(
        self, planned: PlannedSet, trait: str, files: OpenParts, tally: Counter[str] | None = None
    ) -> tuple[list[int], Aligned]:
        """Align a set's variants across the studies that have the trait."""
        described, studies = self.manifest.traits[trait], self.studies
        names = {k: name for k, name in enumerate(described.names) if name}
        given = [
            (studies[k].read(name, planned.name, files, self.settings.score_names), studies[k].traits[name])
            for k, name in names.items()
        ]
        by_id = any(study.metaskat for study in studies)
        knows_reference = all(study.index.knows_reference for study in studies)
        return list(names), align(
            given, by_id, knows_reference, tally, len(self.settings.score_names), self.chosen
        )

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
        contributions, weights, ranks, columns = aligned.contributions, aligned.weights, aligned.ranks, masks
        if is_rare.any():
            contributions, weights, ranks, columns = collapsed(aligned, masks, is_rare)
        varies = np.array([study.variances > 0 for study in aligned.contributions])
        is_ordinal = any(self.studies[k].traits[str(described.names[k])].is_ordinal for k in names)
        for selection, members, chosen in zip(self.selections, masks, columns):
            n_variants, n_collapsed = int(np.count_nonzero(members)), int(np.count_nonzero(members & is_rare))
            mask = MetaMask(
                contributions, groups, chosen, weights, self.settings, described.calibration, ranks
            )
            counts = Counts(n_variants, n_collapsed, None, float(aligned.mac[members].sum()))
            n_studies = int(np.count_nonzero(varies @ members))
            yield TraitMask(names, selection, mask, counts, n_studies, aligned, members, is_ordinal)

    def _across_studies(self, given: TraitMask) -> AcrossStudies:
        burdens = given.mask.burdens if given.counts.n_variants else {}
        by_study = {given.studies[k]: outcome for k, outcome in burdens.items()}
        return across_studies(by_study, given.n_studies, len(self.studies))

    def _omnibus(self, masks: list[TraitMask], kernels: list[Kernel] | None = None) -> OmnibusRow:
        """Run the omnibus test. `kernels` are the masks' own rows, if those are known."""
        masks, aligned = [pooled for pooled in masks if pooled.selection in self.searched], masks[0].aligned
        members = {pooled.selection: pooled.members for pooled in masks}
        if not (every := np.logical_or.reduce(list(members.values()))).any():
            return OmnibusRow(Outcome(status="no_variants"))
        if kernels is None:
            kernels = [
                Kernel(pooled.selection, test, attempt(partial(META_TESTS[test].run, pooled.mask), test))
                for pooled in masks
                for test in OMNIBUS_ROWS[1:]
            ]
        given, is_lof = (
            _uncollapsed(masks[0], every).as_one_study,
            np.array([*map(is_loss_of_function, aligned.labels)]),
        )
        return omnibus(given, given.columns, members, is_lof, self.settings, kernels)

    def _under(self, winner: Winner, masks: list[TraitMask]) -> TraitMask:
        """Make the mask that the omnibus test chose.

        Its members are those that lead, but all have weights.
        """
        pooled = next(pooled for pooled in masks if pooled.selection == winner.selection)
        settings = replace(self.settings, weights=Weights("given"))
        mask = replace(
            _uncollapsed(pooled, winner.weights > 0), given_weights=winner.weights, settings=settings
        )
        counts = Counts(int(winner.leading.sum()), 0, None, float(pooled.aligned.mac[winner.leading].sum()))
        n_studies = sum(bool(study.variances @ winner.weights) for study in mask.studies)
        return pooled._replace(mask=mask, members=winner.leading, counts=counts, n_studies=n_studies)

    def rows(self, planned: PlannedSet, tile: Tile, files: OpenParts, tally: Counter[str]) -> SetResults:
        results, tests = self.blank_results(tile), self.settings.mask_tests
        for row, trait in enumerate(tile.block.traits):
            names, aligned = self._aligned(planned, trait, files, None if row else tally)
            masks = list(self._masks(tile, trait, names, aligned))
            for number, given in enumerate(masks):
                across, first = self._across_studies(given), number * len(tests)
                rows = slice(first, first + len(tests))
                results.put(row, rows, given.counts, across._replace(cochran_q=None, i2=None))
                for k, test in enumerate(tests, first):
                    outcome = Outcome(status="no_variants")
                    if given.counts.n_variants:
                        outcome = attempt(partial(META_TESTS[test].run, given.mask), test)
                    results.put(row, k, outcome, *[across] * test.startswith("burden"))
            if OMNIBUS in self.settings.tests:
                outcome, winner = self._omnibus(masks, self.kernels_in(results, OMNIBUS_ROWS[1:], row))
                results.put(row, -1, outcome, Counts(0, 0, None, 0.0))
                if winner:
                    counts = Counts(
                        int(np.count_nonzero(winner.weights)), 0, None, aligned.mac[winner.weights > 0].sum()
                    )
                    across = self._across_studies(self._under(winner, masks))
                    results.put(row, -1, winner, counts, across)
            if aligned.conditioned_on:
                methods = results.columns["method"][row]
                methods[results.columns["status"][row] == "ok"] += "+conditioned"
        return results

    def rows_without_results(
        self, planned: PlannedSet, tile: Tile, files: OpenParts, failure: Outcome
    ) -> SetResults:
        results = self.blank_results(tile)
        results.put(slice(None), slice(None), failure, Counts(n_collapsed=0))
        return results

    def _study_rows(self, lead: Lead, given: TraitMask) -> list[DetailRow]:
        if (pooled := attempt(partial(META_TESTS["burden"].run, given.mask), "burden")).status != "ok":
            return []
        names = self.manifest.files["studies"]
        burdens = {names[given.studies[k]]: outcome for k, outcome in given.mask.burdens.items()}
        return study_rows(lead, given.selection[:2], burdens, pooled)

    def _lead_variant(self, tile: Tile, lead: Lead, best: TraitMask) -> LeadVariant:
        """The variants' own p-values are under the normal law."""
        aligned, chosen, test = best.aligned, np.flatnonzero(best.members), lead.kind.test
        scores, variances = (
            pooled(aligned.contributions)[chosen] for pooled in (pooled_scores, pooled_variances)
        )

        def without(variant: int) -> float:
            masks = self._masks(tile, lead.trait, best.studies, aligned, variant)
            if test == OMNIBUS:
                return self._omnibus(list(masks)).outcome.log_p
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
            return per_allele(studies, given.members, is_ordinal=given.is_ordinal)
        # MetaSKAT's files do not say how many are cases.
        found = per_allele([replace(study, n_cases=None) for study in studies], given.members)
        return found._replace(effect_kind=found.effect_kind and "score estimate per allele")

    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        with self.open_files(tile) as files:
            every = list(self._masks(tile, lead.trait, *self._aligned(planned, lead.trait, files)))
        masks = {pooled.selection[:2]: pooled for pooled in every if pooled.counts.n_variants}
        effects = {
            key: MaskEffect(*key, self._effect(pooled), pooled.counts) for key, pooled in masks.items()
        }
        winner = self._omnibus(every).winner if lead.kind.test == OMNIBUS else None
        best = self._under(winner, every) if winner else masks[lead.kind[:2]]
        variant = self._lead_variant(tile, lead, best) if lead.is_hit else LeadVariant()
        effect = MaskEffect(*best.selection[:2], self._effect(best), best.counts)
        found = Explanation(effect, variant, weighting=winner.weighting if winner else None)
        if not lead.is_shown:
            return found
        return found._replace(masks=tuple(effects.values()), details=tuple(self._study_rows(lead, best)))
