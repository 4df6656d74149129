"""A scan's work on one set, as a worker does it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skatter.arrays import Array
from skatter.engine.run import Job, PlannedSet
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.genome import chromosome
from skatter.io.runs.results import RESULTS, VARIANTS, Row, p_columns
from skatter.io.runs.summaries import SetSummary, SummaryPart, SummaryWriter, writing_summaries
from skatter.io.sets.masks import Selection
from skatter.io.store.store import Store
from skatter.scan.cohort import Cohort, Subset
from skatter.scan.losses import causes_of, count_causes, count_male_calls
from skatter.scan.models import EVERYWHERE, decode, decode_null
from skatter.scan.summaries import Sites, summary_of
from skatter.stats.association.registry import CAUCHY, across_masks, run_tests
from skatter.stats.calibration.scores import Outcome
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.genotypes.variants import Counts, Gene, Variants
from skatter.stats.models.design import Null
from skatter.stats.models.mask import Trial

# For one trait: each selection's counts and outcomes.
Findings = list[tuple[Counts, list[Outcome]]]
UNCOUNTED: Any = (None,) * len(Counts._fields)


class Group:
    """Traits with the same samples."""

    def __init__(self, job: "ScanJob", entry: dict[str, Any]) -> None:
        arrays = decode(job.shared(entry["samples"]))
        self.job, self.models = job, entry["models"]
        self.subset = Subset(job.cohort, arrays["rows"])
        self.male = arrays["male"].astype(float)
        self._held: dict[str, list[Null]] = {}

    def nulls(self, chrom: str) -> list[Null]:
        """With --loco, only the current chromosome's models are held."""
        key = EVERYWHERE if EVERYWHERE in self.models[0]["files"] else chrom
        with self.job.loading:
            if key not in self._held:
                self._held.clear()
                self._held[key] = [decode_null(self.job.shared(model["files"][key])) for model in self.models]
            return self._held[key]


class ScanJob(Job):
    schema, details_schema = RESULTS, VARIANTS

    @cached_property
    def tests(self) -> list[str]:
        return [test for test in self.settings.tests if test != CAUCHY]

    @cached_property
    def cohort(self) -> Cohort:
        stores = [Store(Folder(location)) for location in self.manifest["stores"]]
        for store, expected in zip(stores, self.manifest["store_fingerprints"]):
            if store.fingerprint != expected:
                raise InputError(
                    f"{store.folder} has changed since the scan began; pass --overwrite to begin again"
                )
        return Cohort(stores)

    @cached_property
    def groups(self) -> list[Group]:
        return [Group(self, entry) for entry in self.manifest["groups"]]

    @cached_property
    def _in_mask(self) -> dict[str, Array]:
        labels = self.manifest["labels"]
        return {
            name: np.isin(labels, labels if own is None else own)
            for name, own in self.manifest["masks"].items()
        }

    @contextmanager
    def writing(self, part: int) -> Iterator[SummaryWriter | None]:
        if not self.manifest["options"].get("save_summaries"):
            yield None
            return
        with writing_summaries(self.run.folder / "summaries", part, self.manifest["id"]) as writer:
            yield writer

    def is_complete(self, part: int) -> bool:
        if self.manifest["options"].get("save_summaries"):
            try:
                SummaryPart(self.run.folder / "summaries", part, self.manifest["id"]).close(verify=True)
            except InputError:
                return False
        return super().is_complete(part)

    def _masks(self, variants: Variants, labels: Array, values: dict[str, Array]) -> list[Array]:
        """Each selection's members."""
        external, masks = values.get("frequency"), []
        for selection in self.selections:
            members = self._in_mask[selection.mask][labels] & variants.within(
                selection.max_maf or 1, external
            )
            if selection.max_maf is None:
                members &= values["singleton"] == 1 if "singleton" in values else variants.singletons
            masks.append(members)
        return masks

    def _values(self, planned: PlannedSet) -> tuple[dict[str, Array], Array]:
        """The plan's numbers for each variant by name, and MiST's characteristics among them."""
        columns = self.manifest["columns"]
        matrix = planned["values"].reshape(len(planned["variants"]), len(columns))
        return dict(zip(columns, matrix.T)), matrix[:, len(columns) - len(self.settings.characteristics) :]

    def _by_group(self, planned: PlannedSet) -> Iterator[tuple[Variants, list[Array], list[Null]]]:
        """For each group of samples: the set's variants, each selection's members, and the models."""
        if not len(planned["variants"]):
            return
        pieces = self.cohort.read(planned["variants"])
        values, characteristics = self._values(planned)
        on_x = "haploid" in values and values["haploid"].any()
        for group in self.groups:
            haploid = (values["haploid"], group.male) if on_x else None
            calls = group.subset.restrict(pieces)
            variants = Variants.of(calls, values.get("weight"), characteristics, haploid)
            yield variants, self._masks(variants, planned["labels"], values), group.nulls(planned["chrom"])

    def _test(self, variants: Variants, masks: list[Array], nulls: list[Null]) -> dict[str, Findings]:
        distinct = {mask.tobytes(): mask for mask in masks}  # nested limits often select the same variants
        gene = Gene(variants, list(distinct.values()), self.settings)
        found: dict[str, Findings] = {}
        for null in nulls:
            tested = {
                key: (counts, run_tests(region, self.tests, len(null.traits)))
                for key, counts, region in zip(distinct, gene.counts, gene.regions(null))
            }
            chosen = [tested[mask.tobytes()] for mask in masks]
            found |= {
                name: [(counts, outcomes[k]) for counts, outcomes in chosen]
                for k, name in enumerate(null.traits)
            }
        return found

    def _row(
        self,
        planned: PlannedSet,
        trait: str,
        selection: Selection,
        test: str,
        counts: Counts,
        outcome: Outcome,
    ) -> Row:
        sizes = self.manifest["traits"][trait]
        return (
            *(trait, planned["set"], selection.name, selection.max_maf, test),
            *(planned["chrom"], planned["start"], planned["end"]),
            *(*p_columns(outcome.log_p), outcome.statistic, outcome.beta, outcome.se, outcome.rho),
            *(sizes["n"], sizes["n_cases"], *counts, outcome.method, outcome.status),
        )

    def _table(
        self, planned: PlannedSet, found: dict[str, Findings], otherwise: tuple[Counts, Outcome]
    ) -> list[Row]:
        rows = []
        for trait, entry in self.manifest["traits"].items():
            counts, outcome = (UNCOUNTED, Outcome(status=entry["refused"])) if entry["refused"] else otherwise
            findings = found.get(trait) or [(counts, [outcome] * len(self.tests))] * len(self.selections)
            for selection, (counts, outcomes) in zip(self.selections, findings):
                rows += [
                    self._row(planned, trait, selection, test, counts, o)
                    for test, o in zip(self.tests, outcomes)
                ]
            if CAUCHY in self.settings.tests:
                combined = across_masks(
                    pair for _, outcomes in findings for pair in zip(self.tests, outcomes)
                )
                rows.append(
                    self._row(planned, trait, Selection(CAUCHY, None, CAUCHY), CAUCHY, UNCOUNTED, combined)
                )
        return rows

    def rows(self, planned: PlannedSet, output: SummaryWriter | None, tally: Counter[str]) -> list[Row]:
        found: dict[str, Findings] = {}
        summaries: list[SetSummary] = []
        causes = []
        has_mask_label = np.logical_or.reduce(list(self._in_mask.values()))[planned["labels"]]
        for group, (variants, masks, nulls) in zip(self.groups, self._by_group(planned)):
            found |= self._test(variants, masks, nulls)
            causes.append(causes_of(variants, masks, has_mask_label))
            if "haploid" in self.manifest["columns"] and len(causes) == 1:
                count_male_calls(variants, self._values(planned)[0]["haploid"], group.male, tally)
            if output:
                summaries += [summary_of(variants, self._sites(planned, variants), null) for null in nulls]
        if causes:
            count_causes(causes, tally)
        if output:
            output.add(planned["set"], dict(enumerate(summaries)))
        return self._table(planned, found, (Counts(), Outcome(status="no_variants")))

    def rows_without_results(
        self, planned: PlannedSet, output: SummaryWriter | None, status: str, cause: str | None = None
    ) -> list[Row]:
        if output:
            output.add(planned["set"], {})
        return self._table(planned, {}, (UNCOUNTED, Outcome(status=status, method=cause)))

    def _sites(self, planned: PlannedSet, variants: Variants) -> Sites:
        chosen, cohort = planned["variants"], self.cohort
        alleles = cohort.at("variant_allele", chosen)
        minor = cohort.at("variant_minor_allele", chosen) ^ variants.flipped
        rows = np.arange(len(chosen))
        chroms = np.array([chromosome(name) for name in cohort.contigs(chosen)], object)
        ids = cohort.at("variant_id", chosen)
        positions = cohort.at("variant_position", chosen)
        for row in np.flatnonzero(ids == "."):
            ids[row] = f"{chroms[row]}:{positions[row]}:{alleles[row, 0]}:{alleles[row, 1]}"
        labels = np.array(self.manifest["labels"], object)[planned["labels"]]
        return Sites(
            ids, chroms, positions, alleles[rows, minor], alleles[rows, 1 - minor], labels, minor == 1
        )

    def details(self, planned: PlannedSet, trait: str | None) -> list[Row]:
        """Each variant's own test, uncollapsed."""
        rows = []
        settings = replace(self.settings, collapse_mac=0, min_mac=0)
        for variants, masks, nulls in self._by_group(planned):
            members = np.logical_or.reduce(masks)
            sites = self._sites(planned, variants)
            gene = Gene(variants, [members], settings)
            n_carriers = np.diff(variants.calls.carriers.offsets)
            for null in nulls:
                columns = [k for k, name in enumerate(null.traits) if trait in (None, name)]
                if not columns or isinstance(region := next(gene.regions(null)), str):
                    continue
                chosen = np.flatnonzero(members)[region.chosen]
                variances = region.summary.covariance.diagonal
                features = region.features
                for k in columns:
                    scores = Trial(region, k).marginal
                    scale = null.scales[k]
                    z = scores.values / np.sqrt(scores.covariance.diagonal)
                    described = zip(*(column[chosen].tolist() for column in sites[:-1]))
                    numbers = zip(
                        features.maf,
                        features.mac,
                        n_carriers[chosen],
                        features.weights,
                        scale * scores.values / variances,
                        scale / np.sqrt(variances),
                    )
                    rows += [
                        (null.traits[k], planned["set"], *site, *values, *p_columns(log_two_sided(own)))
                        for site, values, own in zip(described, numbers, z)
                    ]
        return rows

    def leave_one_out(self, planned: PlannedSet) -> list[Row]:
        rows = []
        for variants, masks, nulls in self._by_group(planned):
            names = self._sites(planned, variants).id
            for selection, mask in zip(self.selections, masks):
                for left_out in np.flatnonzero(mask):
                    found = self._test(variants, [mask & (np.arange(len(mask)) != left_out)], nulls)
                    for trait, [(counts, outcomes)] in found.items():
                        rows += [
                            (*self._row(planned, trait, selection, test, counts, o), names[left_out])
                            for test, o in zip(self.tests, outcomes)
                        ]
        return rows
