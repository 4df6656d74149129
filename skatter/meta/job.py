"""A meta-analysis's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skatter.engine.job import Job
from skatter.errors import InputError
from skatter.io.runs.manifest import MetaManifest
from skatter.io.runs.plan import PlannedSet
from skatter.io.runs.results import META_RESULTS, STUDY_EFFECTS
from skatter.io.runs.rows import AcrossStudies, DetailRow, ResultRow, StudyEffectRow
from skatter.io.runs.summaries import SummaryPart
from skatter.io.sets.masks import Selection
from skatter.meta.alignment import align
from skatter.meta.studies import Study
from skatter.stats.association.meta import META_TESTS, MetaMask, heterogeneity, study_effects
from skatter.stats.association.registry import attempt
from skatter.stats.outcome import Counts, Outcome

# By study and part: the files that are kept open between sets.
OpenParts = dict[tuple[str, int], SummaryPart]


class TraitMask(NamedTuple):
    trait: str
    studies: list[int]  # those that have the trait
    selection: Selection
    mask: MetaMask


class MetaJob(Job[MetaManifest, OpenParts]):
    schema, details_schema = META_RESULTS, STUDY_EFFECTS

    @cached_property
    def studies(self) -> list[Study]:
        studies = []
        for location, expected in zip(self.manifest.studies, self.manifest.inputs["studies"]):
            studies.append(Study.open(location))
            studies[-1].index.sets.clear()  # the plan says where each set is
            if studies[-1].index.id != expected:
                raise InputError(
                    f"{location} has changed since the meta-analysis began; pass --overwrite to begin again"
                )
        return studies

    @contextmanager
    def open_files(self, part: int) -> Iterator[OpenParts]:
        held: OpenParts = {}
        try:
            yield held
        finally:
            for opened in held.values():
                opened.close()

    def _masks(self, planned: PlannedSet, files: OpenParts, tally: Counter[str]) -> Iterator[TraitMask]:
        summaries = [
            study.read(part, row, files) if part >= 0 else {}
            for study, (part, row) in zip(self.studies, planned.places.reshape(-1, 2).tolist())
        ]
        by_id = any(study.metaskat for study in self.studies)
        knows_reference = all(study.index.knows_reference for study in self.studies)
        for number, (trait, described) in enumerate(self.manifest.traits.items()):
            entries = {k: self.studies[k].traits[name] for k, name in enumerate(described.names) if name}
            given = [(summaries[k].get(entry.model), entry) for k, entry in entries.items()]
            aligned = align(given, by_id, knows_reference, Counter() if number else tally)
            labels = [self.manifest.groups[k] for k in entries]
            groups = [[k for k, own in enumerate(labels) if own == label] for label in dict.fromkeys(labels)]
            for selection in self.selections:
                members = aligned.within(selection.max_maf)
                if (wanted := self.manifest.masks[selection.mask]) is not None:
                    members &= np.isin(aligned.labels, wanted)
                mask = MetaMask(
                    aligned.contributions,
                    groups,
                    members,
                    aligned.weights,
                    self.settings,
                    described.calibration,
                )
                yield TraitMask(trait, list(entries), selection, mask)

    def _across_studies(self, given: TraitMask) -> AcrossStudies:
        mask, signs = given.mask, ["?"] * len(self.studies)
        n_studies = sum(bool((study.variances[mask.members] > 0).any()) for study in mask.studies)
        if not mask.members.any():
            return AcrossStudies(n_studies, "".join(signs))
        for k, outcome in mask.burdens.items():
            signs[given.studies[k]] = "+" if outcome.beta > 0 else "-" if outcome.beta < 0 else "0"
        return AcrossStudies(n_studies, "".join(signs), *heterogeneity(mask))

    def rows(self, planned: PlannedSet, files: OpenParts, tally: Counter[str]) -> list[ResultRow]:
        rows = []
        for given in self._masks(planned, files, tally):
            mask, subject = given.mask, self.subject(planned, given.trait, given.selection)
            mac = float(sum(study.copies @ mask.members for study in mask.studies))
            counts, across = Counts(int(mask.members.sum()), 0, None, mac), self._across_studies(given)
            for test in self.settings.tests:
                outcome = Outcome(status="no_variants")
                if mask.members.any():
                    outcome = attempt(partial(META_TESTS[test], mask), test)
                own = across if test.startswith("burden") else across._replace(cochran_q=None, i2=None)
                rows.append(ResultRow(subject, test, outcome, counts, own))
        return rows

    def rows_without_results(
        self, planned: PlannedSet, files: OpenParts, failure: Outcome
    ) -> list[ResultRow]:
        return [
            ResultRow(self.subject(planned, trait, selection), test, failure, Counts(n_collapsed=0))
            for trait in self.manifest.traits
            for selection in self.selections
            for test in self.settings.tests
        ]

    def details(self, planned: PlannedSet, trait: str | None) -> list[DetailRow]:
        """Each study's burden effect, then the pooled one."""
        rows: list[DetailRow] = []
        with self.open_files(0) as files:
            for name, studies, selection, mask in self._masks(planned, files, Counter()):
                if name != trait or not mask.members.any():
                    continue
                if (pooled := attempt(partial(META_TESTS["burden"], mask), "burden")).status == "ok":
                    names = [*(self.manifest.files["studies"][studies[k]] for k in mask.burdens), None]
                    betas, variances = study_effects([*mask.burdens.values(), pooled])
                    rows += [
                        StudyEffectRow(name, planned.name, selection.name, selection.max_maf, study, beta, se)
                        for study, beta, se in zip(names, betas, np.sqrt(variances))
                    ]
        return rows
