"""A scan's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.engine.job import Job
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.runs.manifest import ScanManifest
from skatter.io.runs.plan import PlannedSet
from skatter.io.runs.results import RESULTS, VARIANTS
from skatter.io.runs.rows import DetailRow, ResultRow
from skatter.io.runs.summaries import SetSummary, SummaryPart, SummaryWriter, writing_summaries
from skatter.io.sets.masks import Selection
from skatter.io.store.store import Store
from skatter.scan.cohort import Cohort
from skatter.scan.groups import Group
from skatter.scan.losses import causes_of, count_causes, count_male_calls
from skatter.scan.single_variants import variant_rows
from skatter.scan.sites import Sites
from skatter.scan.summaries import summary_of
from skatter.stats.association.registry import CAUCHY, across_masks, run_tests
from skatter.stats.genotypes.collapsing import SetColumns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.settings import Settings

# For one trait: each selection's counts, and its outcome of each test.
Findings = list[tuple[Counts, list[Outcome]]]


class SetInGroup(NamedTuple):
    """One set over one group of samples."""

    variants: Variants
    members: list[Array]  # for each selection, which variants are in it
    models: list[Model]


class ScanJob(Job[ScanManifest, SummaryWriter | None]):
    schema, details_schema = RESULTS, VARIANTS

    @cached_property
    def tests(self) -> list[str]:
        return [test for test in self.settings.tests if test != CAUCHY]

    @cached_property
    def cohort(self) -> Cohort:
        stores = [Store(Folder(location)) for location in self.manifest.stores]
        for store, expected in zip(stores, self.manifest.store_fingerprints):
            if store.fingerprint != expected:
                raise InputError(
                    f"{store.folder} has changed since the scan began; pass --overwrite to begin again"
                )
        return Cohort(stores)

    @cached_property
    def groups(self) -> list[Group]:
        return [Group(entry, self.cohort, self.shared) for entry in self.manifest.groups]

    @cached_property
    def _in_mask(self) -> dict[str, Array]:
        """For each mask, which labels are in it."""
        labels = self.manifest.labels
        return {
            name: np.isin(labels, labels if own is None else own) for name, own in self.manifest.masks.items()
        }

    def open_files(self, part: int) -> AbstractContextManager[SummaryWriter | None]:
        if not self.manifest.saves_summaries:
            return nullcontext()
        return writing_summaries(self.run.folder / "summaries", part, self.manifest.id)

    def is_complete(self, part: int) -> bool:
        if self.manifest.saves_summaries:
            try:
                SummaryPart(self.run.folder / "summaries", part, self.manifest.id).close(verify=True)
            except InputError:
                return False
        return super().is_complete(part)

    def _members(self, variants: Variants, labels: Array, values: dict[str, Array]) -> list[Array]:
        external, found = values.get("frequency"), []
        for selection in self.selections:
            members = self._in_mask[selection.mask][labels] & variants.within(
                selection.max_maf or 1, external
            )
            if selection.max_maf is None:
                members &= values["singleton"] == 1 if "singleton" in values else variants.singletons
            found.append(members)
        return found

    def _values(self, planned: PlannedSet) -> tuple[dict[str, Array], Array]:
        """The plan's numbers for each variant, by name; and MiST's, as variants x characteristics."""
        columns = self.manifest.columns
        matrix = planned.values.reshape(len(planned.variants), len(columns))
        return dict(zip(columns, matrix.T)), matrix[:, len(columns) - len(self.settings.characteristics) :]

    def _by_group(self, planned: PlannedSet) -> Iterator[SetInGroup]:
        if not len(planned.variants):
            return
        pieces = self.cohort.read(planned.variants)
        values, characteristics = self._values(planned)
        any_haploid = "haploid" in values and values["haploid"].any()
        for group in self.groups:
            haploid = (values["haploid"], group.male) if any_haploid else None
            variants = Variants.of(
                group.subset.restrict(pieces), values.get("weight"), characteristics, haploid
            )
            yield SetInGroup(
                variants, self._members(variants, planned.labels, values), group.models(planned.chrom)
            )

    def _sites(self, planned: PlannedSet, variants: Variants) -> Sites:
        labels = np.array(self.manifest.labels, object)[planned.labels]
        return Sites.of(self.cohort, planned.variants, variants.flipped, labels)

    def _test(self, given: SetInGroup, settings: Settings) -> dict[str, Findings]:
        distinct = {
            own.tobytes(): own for own in given.members
        }  # nested limits often select the same variants
        columns = SetColumns(given.variants, list(distinct.values()), settings)
        found: dict[str, Findings] = {}
        for model in given.models:
            tested = {
                key: (counts, run_tests(mask, self.tests, len(model.traits)))
                for key, counts, mask in zip(distinct, columns.counts, columns.masks(model))
            }
            chosen = [tested[own.tobytes()] for own in given.members]
            for k, name in enumerate(model.traits):
                found[name] = [(counts, outcomes[k]) for counts, outcomes in chosen]
        return found

    def _rows(
        self, planned: PlannedSet, found: dict[str, Findings], counts: Counts, otherwise: Outcome
    ) -> list[ResultRow]:
        """A trait that is not in `found` gets `counts` and `otherwise`, unless it was refused."""
        rows = []
        for trait, entry in self.manifest.traits.items():
            blank = (Counts(), Outcome(status=entry.refused)) if entry.refused else (counts, otherwise)
            findings = found.get(trait) or [(blank[0], [blank[1]] * len(self.tests))] * len(self.selections)
            for selection, (own_counts, outcomes) in zip(self.selections, findings):
                subject = self.subject(planned, trait, selection)
                rows += [ResultRow(subject, test, own, own_counts) for test, own in zip(self.tests, outcomes)]
            if CAUCHY in self.settings.tests:
                combined = across_masks(
                    pair for _, outcomes in findings for pair in zip(self.tests, outcomes)
                )
                rows.append(
                    ResultRow(self.subject(planned, trait, Selection(CAUCHY, None, CAUCHY)), CAUCHY, combined)
                )
        return rows

    def rows(self, planned: PlannedSet, files: SummaryWriter | None, tally: Counter[str]) -> list[ResultRow]:
        found: dict[str, Findings] = {}
        summaries: list[SetSummary] = []
        causes = []
        has_mask_label = np.logical_or.reduce(list(self._in_mask.values()))[planned.labels]
        for given in self._by_group(planned):
            found |= self._test(given, self.settings)
            causes.append(causes_of(given.variants, given.members, has_mask_label))
            if "haploid" in self.manifest.columns and len(causes) == 1:
                count_male_calls(
                    given.variants, self._values(planned)[0]["haploid"], self.groups[0].male, tally
                )
            if files:
                sites = self._sites(planned, given.variants)
                summaries += [summary_of(given.variants, sites, model) for model in given.models]
        if causes:
            count_causes(causes, tally)
        if files:
            files.add(planned.name, dict(enumerate(summaries)))
        return self._rows(planned, found, Counts(0, 0, 0, 0.0), Outcome(status="no_variants"))

    def rows_without_results(
        self, planned: PlannedSet, files: SummaryWriter | None, failure: Outcome
    ) -> list[ResultRow]:
        if files:
            files.add(planned.name, {})
        return self._rows(planned, {}, Counts(), failure)

    def details(self, planned: PlannedSet, trait: str | None) -> list[DetailRow]:
        rows: list[DetailRow] = []
        for variants, members, models in self._by_group(planned):
            sites, in_any = self._sites(planned, variants), np.logical_or.reduce(members)
            for model in models:
                if trait is None or trait in model.traits:
                    rows += variant_rows(planned.name, variants, in_any, sites, model, self.settings, trait)
        return rows

    def leave_one_out(self, planned: PlannedSet) -> list[ResultRow]:
        rows, settings = [], replace(self.settings, quick_sampling=True)
        for given in self._by_group(planned):
            names = self._sites(planned, given.variants).id
            for selection, members in zip(self.selections, given.members):
                for left_out in np.flatnonzero(members):
                    others = members & (np.arange(len(members)) != left_out)
                    for trait, [(counts, outcomes)] in self._test(
                        given._replace(members=[others]), settings
                    ).items():
                        subject = self.subject(planned, trait, selection)
                        rows += [
                            ResultRow(subject, test, own, counts, left_out=names[left_out])
                            for test, own in zip(self.tests, outcomes)
                        ]
        return rows
