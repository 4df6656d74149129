"""A block's null models, as a worker holds them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.importing.cohort import Cohort, Subset
from skatter.io.tables.covariate_table import CovariateTable
from skatter.io.tables.covariates import Covariate
from skatter.runs.manifest import ModelEntry
from skatter.runs.stored_models import StoredPeople, decode_covariate, decode_model
from skatter.stats.models.model import Model
from skatter.stats.scores.block.block import TraitBlock

EVERYWHERE = ""  # the chromosome key of a model without --loco


@dataclass(frozen=True)
class BlockPeople:
    """The people whom a block's models may analyse, and their covariates."""

    subset: Subset
    male: Array
    covariates: CovariateTable
    named: dict[str, tuple[str, Covariate]]  # each covariate, by its file
    rows_by_file: dict[str, Array]  # where those of each stored list are. Only format 1 has several lists

    @classmethod
    def read(cls, entries: list[ModelEntry], cohort: Cohort, read: Callable[[str], bytes]) -> "BlockPeople":
        lists = {file: StoredPeople.decode(read(file)) for file in {entry.people for entry in entries}}
        rows, male = (np.hstack([vars(part)[name] for part in lists.values()]) for name in ("rows", "male"))
        in_store, first = np.unique(rows[0], return_index=True)
        places = {
            file: np.searchsorted(in_store, part.rows[0]).astype(np.int32) for file, part in lists.items()
        }
        named = {file: decode_covariate(read(file)) for file in _files(entries) - lists.keys()}
        table = CovariateTable({file: covariate for file, (_, covariate) in named.items()}, len(first))
        return cls(Subset(cohort, rows[:, first]), male[first].astype(float), table, named, places)


def _files(entries: list[ModelEntry]) -> set[str]:
    return {file for entry in entries for file in (entry.people, *entry.covariates)}


class BlockModels:
    """A block's models of one chromosome. Each is read when it is first needed."""

    def __init__(
        self, entries: list[ModelEntry], chrom: str, people: BlockPeople, read: Callable[[str], bytes]
    ) -> None:
        self.entries, self.chrom, self.people, self._read = entries, chrom, people, read
        self._models: dict[int, Model] = {}
        self._loading = threading.Lock()

    def model(self, number: int) -> Model:
        with self._loading:
            if number not in self._models:
                entry, covariates = self.entries[number], self.people.covariates
                data, columns = self._read(entry.files[self.chrom]), covariates.columns_of(entry.covariates)
                model_rows = self.people.rows_by_file[entry.people]
                self._models[number] = decode_model(data, covariates.table, columns, model_rows)
            return self._models[number]

    @cached_property
    def every(self) -> list[Model]:
        return [self.model(number) for number in range(len(self.entries))]

    @cached_property
    def block(self) -> TraitBlock | None:
        return TraitBlock.of(self.every)


class ModelCache:
    """Holds one block's models at a time, and under --loco only one chromosome's."""

    def __init__(self, cohort: Cohort, read_shared: Callable[[str], bytes]) -> None:
        self._cohort, self._read = cohort, read_shared
        self._held: BlockModels | None = None
        self._loading = threading.Lock()

    def of(self, entries: list[ModelEntry], chrom: str | None) -> BlockModels:
        """Load a block's models for one chromosome. With no `chrom`, any will do."""
        if chrom is None or EVERYWHERE in entries[0].files:
            chrom = next(iter(entries[0].files))
        with self._loading:
            held = self._held
            if not (held and held.entries is entries and held.chrom == chrom):
                # Blocks that follow each other often have the same people and covariates.
                people = held.people if held and _files(held.entries) == _files(entries) else None
                held = self._held = None  # so that two blocks are never in memory
                people = people or BlockPeople.read(entries, self._cohort, self._read)
                held = self._held = BlockModels(entries, chrom, people, self._read)
            return held
