"""The genotypes of a scan: one or more stores, over the samples that they all have."""

import os
import re
from collections.abc import Sequence

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.shelves import Shelves
from skatter.io.folder import Folder
from skatter.io.store.store import Store, changed_error, is_store
from skatter.options.values import is_url
from skatter.runs.run_folder import IMPORTS
from skatter.stats.genotypes.calls import Calls


def find_store(run: Folder, run_was: str, location: str, fingerprint: str) -> Store:
    """Open a run's store, which may have moved with the run folder since that was at `run_was`."""
    places = [location]
    if re.fullmatch(IMPORTS, name := os.path.basename(location)):
        places.insert(0, run.path(name))
    elif run_was and not any(map(is_url, (location, run_was, run.location))):
        places.append(run.path(os.path.relpath(location, run_was)))
    present = [folder for folder in map(Folder, places) if is_store(folder)]
    if not present:
        raise InputError(
            f"the store of {run} is not at {location}. If it has moved, repeat the scan's command with its "
            "new path, which redoes no work. Workers must see the same folders as the command"
        )
    for store in map(Store, present):
        if store.fingerprint == fingerprint:
            return store
    raise changed_error(present[0])


class Cohort(Shelves):
    def __init__(self, stores: Sequence[Store]) -> None:
        super().__init__(stores)
        self.stores = stores

    def read(self, variants: Array) -> list[tuple[int, Calls]]:
        """The calls of ascending variants, store by store."""
        return [(k, self.stores[k].calls(piece)) for k, piece in self.split(variants)]


class Subset:
    """The analysed samples. `rows` gives each one's row in each store."""

    def __init__(self, cohort: Cohort, rows: Array) -> None:
        self.rows, self.size = rows, rows.shape[1]
        self._places: list[Array | None] = []
        for store, store_rows in zip(cohort.stores, rows):
            place = np.full(store.n_samples, -1, np.int32)
            place[store_rows] = np.arange(self.size)
            self._places.append(None if np.array_equal(place, np.arange(len(place))) else place)

    def restrict(self, pieces: list[tuple[int, Calls]]) -> Calls:
        placed = ((self._places[store], calls) for store, calls in pieces)
        return Calls.join([calls if at is None else calls.renumbered(at, self.size) for at, calls in placed])
