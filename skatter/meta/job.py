"""A meta-analysis's work on one set, as a worker does it."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from skatter.engine.run import Job, PlannedSet
from skatter.errors import InputError
from skatter.io.runs.results import META_RESULTS, STUDY_EFFECTS, Row, p_columns
from skatter.io.runs.summaries import SummaryPart
from skatter.io.sets.masks import Selection
from skatter.meta.alignment import align
from skatter.meta.studies import Study
from skatter.stats.association.meta import META_TESTS, MetaTrial, heterogeneity, study_effects
from skatter.stats.association.registry import attempt
from skatter.stats.calibration.scores import Outcome

OpenParts = dict[tuple[str, int], SummaryPart]


class MetaJob(Job):
    schema, details_schema = META_RESULTS, STUDY_EFFECTS

    @cached_property
    def studies(self) -> list[Study]:
        studies = []
        for location, expected in zip(self.manifest["studies"], self.manifest["inputs"]["studies"]):
            studies.append(Study.open(location))
            studies[-1].sets.clear()  # the plan says where each set is
            if studies[-1].fingerprint != expected:
                raise InputError(
                    f"{location} has changed since the meta-analysis began; pass --overwrite to begin again"
                )
        return studies

    @contextmanager
    def writing(self, part: int) -> Iterator[OpenParts]:
        held: OpenParts = {}
        try:
            yield held
        finally:
            for opened in held.values():
                opened.close()

    def _trials(
        self, planned: PlannedSet, held: OpenParts, tally: Counter[str]
    ) -> Iterator[tuple[str, list[int], Selection, MetaTrial]]:
        """Also gives the numbers of the studies that have the trait."""
        places = planned["places"].reshape(-1, 2).tolist()
        summaries = [
            study.read(part, row, held) if part >= 0 else {}
            for study, (part, row) in zip(self.studies, places)
        ]
        by_id = any(study.metaskat for study in self.studies)
        for number, (trait, described) in enumerate(self.manifest["traits"].items()):
            present = [k for k, name in enumerate(described["names"]) if name]
            entries = [self.studies[k].traits[described["names"][k]] for k in present]
            aligned = align(
                [(summaries[k].get(entry["model"]), entry) for k, entry in zip(present, entries)],
                by_id,
                all(study.knows_reference for study in self.studies),
                Counter() if number else tally,
            )
            studies = aligned.contributions
            labels = [self.manifest["groups"][k] for k in present]
            groups = [[k for k, own in enumerate(labels) if own == label] for label in dict.fromkeys(labels)]
            for selection in self.selections:
                wanted = self.manifest["masks"][selection.mask]
                mask = aligned.within(selection.max_maf)
                if wanted is not None:
                    mask &= np.isin(aligned.labels, wanted)
                saddlepoint = described["calibration"] == "saddlepoint"
                yield (
                    trait,
                    present,
                    selection,
                    MetaTrial(
                        studies,
                        groups,
                        mask,
                        self.settings.weights,
                        aligned.weights,
                        self.settings.grid,
                        saddlepoint,
                    ),
                )

    def _row(
        self, planned: PlannedSet, trait: str, selection: Selection, test: str, outcome: Outcome, rest: Row
    ) -> Row:
        sizes = self.manifest["traits"][trait]
        n_variants, mac, *across_studies = rest
        return (
            *(trait, planned["set"], selection.name, selection.max_maf, test),
            *(planned["chrom"], planned["start"], planned["end"]),
            *(*p_columns(outcome.log_p), outcome.statistic, outcome.beta, outcome.se, outcome.rho),
            *(
                sizes["n"],
                sizes["n_cases"],
                n_variants,
                0,
                None,
                mac,
                outcome.method,
                outcome.status,
                *across_studies,
            ),
        )

    def rows(self, planned: PlannedSet, output: OpenParts, tally: Counter[str]) -> list[Row]:
        rows = []
        for trait, present, selection, trial in self._trials(planned, output, tally):
            signs = ["?"] * len(self.studies)
            spread = (math.nan, math.nan)
            outcomes = [Outcome(status="no_variants")] * len(self.settings.tests)
            if trial.mask.any():
                outcomes = [attempt(partial(META_TESTS[test], trial), test) for test in self.settings.tests]
                for k, outcome in trial.burdens.items():
                    signs[present[k]] = "+" if outcome.beta > 0 else "-" if outcome.beta < 0 else "0"
                spread = heterogeneity(trial)
            n_studies = sum(bool((study.variances[trial.mask] > 0).any()) for study in trial.studies)
            rest = (
                int(trial.mask.sum()),
                float(sum(study.copies @ trial.mask for study in trial.studies)),
                n_studies,
                "".join(signs),
            )
            for test, outcome in zip(self.settings.tests, outcomes):
                rows.append(
                    self._row(
                        planned,
                        trait,
                        selection,
                        test,
                        outcome,
                        rest + (spread if test.startswith("burden") else (None, None)),
                    )
                )
        return rows

    def rows_without_results(
        self, planned: PlannedSet, output: Any, status: str, cause: str | None = None
    ) -> list[Row]:
        outcome = Outcome(status=status, method=cause)
        return [
            self._row(planned, trait, selection, test, outcome, (None,) * 6)
            for trait in self.manifest["traits"]
            for selection in self.selections
            for test in self.settings.tests
        ]

    def details(self, planned: PlannedSet, trait: str | None) -> list[Row]:
        """Each study's burden effect, then the pooled one, whose study is NA."""
        rows = []
        with self.writing(0) as held:
            for name, present, selection, trial in self._trials(planned, held, Counter()):
                pooled = (
                    attempt(partial(META_TESTS["burden"], trial), "burden")
                    if name == trait and trial.mask.any()
                    else None
                )
                if pooled and pooled.status == "ok":
                    names = [*(self.manifest["files"]["studies"][present[k]] for k in trial.burdens), None]
                    betas, variances = study_effects([*trial.burdens.values(), pooled])
                    rows += [
                        (name, planned["set"], selection.name, selection.max_maf, *effect)
                        for effect in zip(names, betas, np.sqrt(variances))
                    ]
        return rows
