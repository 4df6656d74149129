"""A block's null models, as a worker holds them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.importing.cohort import Cohort, Subset
from skatter.io.tables.covariate_table import CovariateTable
from skatter.runs.manifest import GroupEntry
from skatter.runs.stored_models import StoredPeople, decode_covariate, decode_model
from skatter.stats.genotypes.calls import Calls
from skatter.stats.models.model import Model
from skatter.stats.scores.block.block import TraitBlock

EVERYWHERE = ""  # the chromosome key of a model without --loco


@dataclass(frozen=True)
class GroupPeople:
    """The people of a group, and their covariates. Blocks that follow each other often have the same."""

    subset: Subset
    male: Array
    covariates: CovariateTable

    @classmethod
    def read(
        cls, file: str, covariates: frozenset[str], cohort: Cohort, read_shared: Callable[[str], bytes]
    ) -> "GroupPeople":
        people = StoredPeople.decode(read_shared(file))
        decoded = {name: decode_covariate(read_shared(name))[1] for name in covariates}
        table = CovariateTable(decoded, len(people.male))
        return cls(Subset(cohort, people.rows), people.male.astype(float), table)


@dataclass(frozen=True)
class HeldModel:
    model: Model
    n_people: int

    @cached_property
    def _places(self) -> Array:
        places = np.full(self.n_people, -1, np.int32)
        places[self.model.covariates.people] = np.arange(self.model.n_samples)
        return places

    def restrict(self, calls: Calls, wanted: Array | None) -> Calls:
        """Restrict calls from the group's people to the model's samples.

        A variant that is not `wanted` may lose its calls.
        """
        n_samples = self.model.n_samples
        return calls if n_samples == self.n_people else calls.renumbered(self._places, n_samples, wanted)


class Group:
    """The models of one chromosome. Each is read when it is first needed."""

    def __init__(
        self, entry: GroupEntry, key: str, people: GroupPeople, read_shared: Callable[[str], bytes]
    ) -> None:
        self.entry, self.key, self.people, self._read_shared = entry, key, people, read_shared
        self._held: dict[int, HeldModel] = {}
        self._loading = threading.Lock()

    def model(self, number: int) -> HeldModel:
        with self._loading:
            if number not in self._held:
                entry, covariates = self.entry.models[number], self.people.covariates
                data = self._read_shared(entry.files[self.key])
                model = decode_model(data, covariates.table, covariates.columns_of(entry.covariates))
                self._held[number] = HeldModel(model, len(self.people.male))
            return self._held[number]

    @property
    def models(self) -> list[HeldModel]:
        return [self.model(number) for number in range(len(self.entry.models))]

    @cached_property
    def block(self) -> TraitBlock | None:
        return TraitBlock.of([model.model for model in self.models])


class HeldGroups:
    """Only one block's groups are held, and under --loco only one chromosome's."""

    def __init__(self, cohort: Cohort, read_shared: Callable[[str], bytes]) -> None:
        self._cohort, self._read_shared = cohort, read_shared
        self._groups: list[Group] = []
        self._people: dict[tuple[str, frozenset[str]], GroupPeople] = {}
        self._loading = threading.Lock()

    def of(self, entries: list[GroupEntry], chrom: str | None) -> list[Group]:
        """Load a block's groups for one chromosome. With no `chrom`, any will do."""
        if not entries:
            return []
        files = entries[0].models[0].files
        key = next(iter(files)) if chrom is None or EVERYWHERE in files else chrom
        with self._loading:
            if not (self._groups and self._groups[0].entry is entries[0] and self._groups[0].key == key):
                self._groups = []
                wanted = [
                    (entry.people, frozenset(name for model in entry.models for name in model.covariates))
                    for entry in entries
                ]
                self._people = {
                    source: self._people.get(source)
                    or GroupPeople.read(*source, self._cohort, self._read_shared)
                    for source in dict.fromkeys(wanted)
                }
                self._groups = [
                    Group(entry, key, self._people[source], self._read_shared)
                    for entry, source in zip(entries, wanted)
                ]
            return self._groups
