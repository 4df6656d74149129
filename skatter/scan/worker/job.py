"""A scan's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from skatter.arrays import Array
from skatter.engine.job import Job
from skatter.errors import InputError
from skatter.importing.cohort import Cohort, find_store
from skatter.io.catalog.catalog import Catalog
from skatter.nulls.loading import ModelCache
from skatter.runs.hits import Conditional, Explanation, Lead
from skatter.runs.manifest import ScanManifest, Tile
from skatter.runs.plan import PlannedSet
from skatter.runs.results import VARIANTS
from skatter.runs.rows import DetailRow, ResultRow, Subject
from skatter.runs.set_results import SetResults
from skatter.runs.summaries import NEIGHBOUR, SetSummary, SummaryPart, SummaryWriter, writing_summaries
from skatter.scan.losses import TOO_COMMON, count_causes, count_male_calls
from skatter.scan.worker.doubts import doubts
from skatter.scan.worker.explaining import Evidence, OmnibusEvidence, variant_rows
from skatter.scan.worker.one_set import SetCalls
from skatter.scan.worker.overlaps import as_masks, overlapping_runs, union
from skatter.scan.worker.searching import add_omnibus_rows
from skatter.scan.worker.shadows import Neighbours, common_variants_near
from skatter.scan.worker.sites import Sites
from skatter.scan.worker.summaries import chosen_variants, summary_of, with_neighbours
from skatter.scan.worker.testing import scan_set
from skatter.stats.association.registry import across_masks, run_tests
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.whole_set import KERNEL_TESTS
from skatter.stats.settings import CAUCHY, OMNIBUS


class ScanJob(Job[ScanManifest, SummaryWriter | None]):
    details_schema = VARIANTS

    @cached_property
    def cohort(self) -> Cohort:
        recorded = zip(self.manifest.stores, self.manifest.store_fingerprints)
        return Cohort([find_store(self.run.folder, self.manifest.folder, *store) for store in recorded])

    @cached_property
    def catalog(self) -> Catalog:
        return Catalog(self.cohort.stores, "the genotypes")

    @cached_property
    def models(self) -> ModelCache:
        return ModelCache(self.cohort, self.shared)

    @cached_property
    def _in_mask(self) -> dict[int, dict[str, Array]]:
        """Which labels are in each mask of each stage."""
        return {
            id(stage): {
                name: np.isin(stage.labels, stage.labels if labels is None else labels)
                for name, labels in stage.masks.items()
            }
            for stage in self.manifest.stages
        }

    def open_files(self, tile: Tile) -> AbstractContextManager[SummaryWriter | None]:
        if not self.manifest.saves_summaries:
            return nullcontext()
        return writing_summaries(self.run.folder / "summaries", tile.number, self.manifest.id)

    def is_complete(self, tile: Tile) -> bool:
        if self.manifest.saves_summaries:
            try:
                SummaryPart(self.run.folder / "summaries", tile.number, self.manifest.id).close(verify=True)
            except InputError:
                return False
        return super().is_complete(tile)

    def read(self, planned: PlannedSet, tile: Tile) -> SetCalls | None:
        """Read a set's calls for a tile's traits; or None if it has no variant, or they have no model."""
        if not len(planned.variants) or not tile.block.models:
            return None
        models = self.models.of(tile.block.models, planned.chrom)
        calls = models.people.subset.restrict(self.cohort.read(planned.variants))
        labels_by_mask = self._in_mask.get(id(tile.stage), {})
        in_mask = {name: has_label[planned.labels] for name, has_label in labels_by_mask.items()}
        return SetCalls(planned, tile.stage, self.selections, in_mask, calls, models, self.settings.quality)

    def by_model(
        self, given: SetCalls, traits: Collection[str] | None = None
    ) -> Iterator[tuple[Model, Variants, Sites]]:
        """Yield a set's variants and sites under the models of some traits, or of all."""
        labels = np.array(given.stage.labels, object)[given.planned.labels]
        sites = Sites.of(self.cohort, given.planned.variants, labels)
        for number, entry in enumerate(given.models.entries):
            if traits is None or any(name in traits for name in entry.traits):
                variants = given.for_model(model := given.models.model(number))
                yield model, variants, sites.turned(variants.flipped)

    @cached_property
    def _summary_variants(self) -> Array:
        return chosen_variants(self.manifest, self.catalog)

    def _summaries(self, given: SetCalls, tile: Tile) -> Iterator[SetSummary]:
        members = given.planned.variants
        if "summary_variants" in self.manifest.options:
            wider = with_neighbours(given.planned, self._summary_variants, self.catalog)
            given = (len(wider.variants) > len(members) and self.read(wider, tile)) or given
        is_member = np.isin(given.planned.variants, members)
        for model, variants, sites in self.by_model(given):
            yield summary_of(
                variants, sites._replace(label=np.where(is_member, sites.label, NEIGHBOUR)), model
            )

    def _filled(self, tile: Tile, counts: Counts, outcome: Outcome) -> SetResults:
        """Every row has these, but those of a refused trait."""
        results = self.blank_results(tile)
        results.put(slice(None), slice(None), outcome, counts)
        for row, name in enumerate(tile.block.traits):
            if refused := self.manifest.traits[name].refused:
                results.put(row, slice(None), Outcome(status=refused), Counts())
        return results

    def _with_cauchy_rows(self, results: SetResults) -> SetResults:
        if CAUCHY in self.settings.tests:
            tests = [kind.test for kind in self.manifest.mask_kinds]
            for trait in range(len(results.columns["status"])):
                outcomes = (results.outcome(trait, row) for row in range(len(tests)))
                results.put(trait, len(tests), across_masks(zip(tests, outcomes)), Counts())
        return results

    def rows(
        self, planned: PlannedSet, tile: Tile, files: SummaryWriter | None, tally: Counter[str]
    ) -> SetResults:
        results = self._filled(tile, Counts(0, 0, 0, 0.0), Outcome(status="no_variants"))
        summaries: list[SetSummary] = []
        if given := self.read(planned, tile):
            if given.haploid:
                count_male_calls(given.calls, *given.haploid, tally)
            causes = scan_set(given, self.settings, tile.block.traits, results)
            count_causes(causes, self.settings.quality, tally)
            if OMNIBUS in self.settings.tests:
                kernels = partial(self.kernels_in, results, KERNEL_TESTS)
                add_omnibus_rows(given, self.searched, self.settings, tile.block.traits, kernels, results)
            if files:
                summaries = list(self._summaries(given, tile))
        tally[TOO_COMMON] += planned.n_too_common
        if files:
            files.add(planned.name, summaries)
        return self._with_cauchy_rows(results)

    def runs(self, sets: list[PlannedSet], tile: Tile) -> list[list[PlannedSet]]:
        if self.manifest.saves_summaries or OMNIBUS in self.settings.tests or not tile.block.models:
            return super().runs(sets, tile)
        limit = self.settings.collapse_at(
            min(entry.n for entry in self.manifest.traits.values() if not entry.refused)
        )
        return overlapping_runs(
            sets, lambda variants: int(np.sum(self.cohort.at("variant_minor_count", variants) > limit))
        )

    def shared_rows(self, run: list[PlannedSet], tile: Tile, tally: Counter[str]) -> list[SetResults]:
        given, traits = self.read(union(run), tile), tile.block.traits
        assert given
        n_rows = len(self.selections) * len(self.settings.mask_tests)
        together, found = SetResults(self.schema, len(traits), len(run) * n_rows), []
        causes = scan_set(as_masks(given, run), self.settings, traits, together)
        tested = [traits.index(name) for entry in tile.block.models for name in entry.traits]
        for number, planned in enumerate(run):
            results = self._filled(tile, Counts(), Outcome())
            rows = slice(number * n_rows, (number + 1) * n_rows)
            for name, column in results.columns.items():
                column[tested, :n_rows] = together.columns[name][tested, rows]
            found.append(self._with_cauchy_rows(results))
            places = np.searchsorted(given.planned.variants, planned.variants)
            count_causes(causes[:, places], self.settings.quality, tally)
            tally[TOO_COMMON] += planned.n_too_common
        if given.haploid:
            count_male_calls(given.calls, *given.haploid, tally)
        return found

    def rows_without_results(
        self, planned: PlannedSet, tile: Tile, files: SummaryWriter | None, failure: Outcome
    ) -> SetResults:
        return self._with_cauchy_rows(self._filled(tile, Counts(), failure))

    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        options, entry = self.manifest.options, self.manifest.traits[lead.trait]
        is_ranked = entry.is_ranked
        if is_ranked is None:
            is_ranked = "rank_normal" in options or "rank_normal_residuals" in options
        given = self.read(planned, tile)
        assert given
        ((model, variants, sites),) = self.by_model(given, [lead.trait])
        selections = given.marked(variants.counts, self.selections)
        parts = lead, variants, selections, sites, model, self.settings, is_ranked
        evidence = (
            OmnibusEvidence(*parts, self.searched, given.is_lof)
            if lead.kind.test == OMNIBUS
            else Evidence(*parts)
        )
        found = evidence.explain()
        if not lead.is_hit:
            return found
        members, models = evidence.best[1], given.models
        files = next(entry.covariates for entry in models.entries if lead.trait in entry.traits)
        calls, covariates = (
            variants.calls.take(np.flatnonzero(members)),
            dict(map(models.people.named.__getitem__, files)),
        )
        flags = doubts(calls, model, evidence.trait, replace(self.settings, quick_sampling=True), covariates)
        return found._replace(conditional=self._conditional(evidence, given, members), doubts=tuple(flags))

    def _conditional(self, evidence: Evidence, given: SetCalls, members: Array) -> Conditional:
        """Test a hit given the variants of --condition-hits, or else the common signals near it."""

        def read(variants: Array) -> Calls:
            return evidence.model.covariates.restrict(
                given.models.people.subset.restrict(self.cohort.read(variants))
            )

        lead, neighbours = evidence.lead, Neighbours(read, evidence.model, evidence.trait)
        if (listed := self.manifest.hit_conditions) is None:
            signals = neighbours.signals(common_variants_near(self.catalog, given.planned.variants[members]))
        else:
            signals = np.array(listed.get(lead.trait, {}).get(lead.set, ()), np.int64)
        if not len(signals):
            return Conditional()
        names = Sites.of(self.cohort, signals, np.empty(len(signals))).id
        return Conditional(tuple(names), evidence.log_p_given(neighbours.columns(signals)))

    def details(self, planned: PlannedSet, tile: Tile) -> list[DetailRow]:
        if not (given := self.read(planned, tile)):
            return []
        rows: list[DetailRow] = []
        for model, variants, sites in self.by_model(given):
            in_any = np.logical_or.reduce(given.members(variants.counts))
            found = variant_rows(planned.name, variants, in_any, sites, model, self.settings, None)
            rows += [row for _, row in found]
        return rows

    def leave_one_out(self, planned: PlannedSet, tile: Tile) -> list[ResultRow]:
        if not (given := self.read(planned, tile)):
            return []
        rows, settings = [], replace(self.settings, quick_sampling=True)
        place, tests = (planned.chrom, planned.start, planned.end), settings.mask_tests
        for model, variants, sites in self.by_model(given):
            for selection, members in zip(self.selections, given.members(variants.counts)):
                for left_out in np.flatnonzero(members):
                    others = members & (np.arange(len(members)) != left_out)
                    masks = ModelMasks(variants, [others], model, settings)
                    found = run_tests(masks.mask(), dict.fromkeys(range(len(model.traits)), tests))
                    counts = masks.counts(0)
                    for trait, outcomes in zip(model.traits, found.values()):
                        sizes = self.manifest.traits[trait].n, self.manifest.traits[trait].n_cases
                        subject = Subject(
                            trait, planned.name, selection.name, selection.max_maf, *place, *sizes
                        )
                        rows += [
                            ResultRow(subject, *row, counts, sites.id[left_out])
                            for row in zip(tests, outcomes)
                        ]
        return rows
