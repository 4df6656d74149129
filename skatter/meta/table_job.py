"""A worker's part in combining gene tables: burdens by inverse variance, the rest by Stouffer's method."""

import math
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.engine.job import Job
from skatter.meta.job import across_studies, study_rows
from skatter.runs.hits import Explanation, Lead, MaskEffect
from skatter.runs.manifest import STUDY_ROWS, MetaManifest, Tile
from skatter.runs.plan import PlannedSet
from skatter.runs.results import STUDY_EFFECTS
from skatter.runs.set_results import SetResults
from skatter.stats.effects.per_carrier import with_interval
from skatter.stats.meta.association import by_inverse_variance, stouffer_of, study_effects
from skatter.stats.outcome import Outcome

# A p-value of 1 would be z = -infinity, and outweigh any other study. BRaVa has the same limit.
LARGEST_LOG_P = math.log(0.99)


class StudyRows(NamedTuple):
    """The studies' results, in the order of their sets. `kind` is a place in the manifest's `row_kinds`."""

    set: Array
    trait: Array  # a place among the manifest's traits
    kind: Array
    study: Array
    size: Array  # the study's effective one
    log_p: Array
    beta: Array
    se: Array

    def encode(self) -> memoryview:
        sink, table = pa.BufferOutputStream(), pa.table(self._asdict())
        with pa.ipc.new_file(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
            writer.write_table(table)
        return memoryview(sink.getvalue())

    @classmethod
    def decode(cls, data: bytes) -> "StudyRows":
        return cls(*(column.to_numpy() for column in pa.ipc.open_file(data).read_all().columns))

    def take(self, rows: Array | slice) -> "StudyRows":
        return StudyRows(*(column[rows] for column in self))

    @property
    def burdens(self) -> dict[int, Outcome]:
        return {
            study: Outcome(log_p, (beta / se) ** 2, None, beta, se)
            for study, log_p, beta, se in zip(self.study.tolist(), self.log_p, self.beta, self.se)
        }

    @property
    def pooled_burden(self) -> Outcome:
        return by_inverse_variance(*study_effects(list(self.burdens.values())), "inverse-variance")


class TableJob(Job[MetaManifest, None]):
    details_schema = STUDY_EFFECTS

    @cached_property
    def _all_rows(self) -> StudyRows:
        return StudyRows.decode(
            self.shared(next(name for name in self.manifest.shared if name.endswith(STUDY_ROWS)))
        )

    def _by_kind(self, name: str, trait: str) -> dict[int, StudyRows]:
        sets = self._all_rows.set
        rows = self._all_rows.take(slice(np.searchsorted(sets, name), np.searchsorted(sets, name, "right")))
        rows = rows.take(rows.trait == list(self.manifest.traits).index(trait))
        return {kind: rows.take(rows.kind == kind) for kind in np.unique(rows.kind).tolist()}

    def open_files(self, tile: Tile) -> AbstractContextManager[None]:
        return nullcontext()

    def rows(self, planned: PlannedSet, tile: Tile, files: None, tally: Counter[str]) -> SetResults:
        results, n_given = self.blank_results(tile), len(self.manifest.groups)
        results.put(slice(None), slice(None), Outcome(status="no_variants"), across_studies({}, 0, n_given))
        for row, trait in enumerate(tile.block.traits):
            for kind, given in self._by_kind(planned.name, trait).items():
                if self.manifest.row_kinds[kind].test == "burden":
                    outcome, burdens = given.pooled_burden, given.burdens
                else:
                    combined = stouffer_of(
                        np.minimum(given.log_p, LARGEST_LOG_P).tolist(), given.size.tolist()
                    )
                    outcome, burdens = Outcome(*combined, "stouffer"), {}
                results.put(row, kind, outcome, across_studies(burdens, len(given.study), n_given))
        return results

    def rows_without_results(
        self, planned: PlannedSet, tile: Tile, files: None, failure: Outcome
    ) -> SetResults:
        results = self.blank_results(tile)
        results.put(slice(None), slice(None), failure)
        return results

    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        kinds, found = self.manifest.row_kinds, self._by_kind(planned.name, lead.trait)
        masks = {kinds[kind][:2]: given for kind, given in found.items() if kinds[kind].test == "burden"}
        pooled = {mask: given.pooled_burden for mask, given in masks.items()}
        effects = {
            mask: MaskEffect(*mask, with_interval(outcome.beta, outcome.se, "studies' burden effect"))
            for mask, outcome in pooled.items()
        }
        if (best := lead.kind[:2]) not in masks:
            return Explanation(MaskEffect(*best))
        if not lead.is_shown:
            return Explanation(effects[best])
        names = self.manifest.files["studies"]
        burdens = {names[study]: outcome for study, outcome in masks[best].burdens.items()}
        details = study_rows(lead, best, burdens, pooled[best])
        return Explanation(effects[best], masks=tuple(effects.values()), details=tuple(details))
