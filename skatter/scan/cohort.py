"""The genotypes of a scan: one or more stores, over the samples that they all have."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.run import import_store, source_fingerprint
from skatter.io.catalog import Catalog
from skatter.io.folder import Folder
from skatter.io.readers.base import Reader
from skatter.io.readers.registry import reader_for
from skatter.io.runs.run_folder import digest
from skatter.io.samples import Samples
from skatter.io.store.dataset import unchanged_source
from skatter.io.store.segments import site_table
from skatter.io.store.store import Store, is_store
from skatter.stats.genotypes.calls import Calls

logger = logging.getLogger(__name__)


@dataclass
class Source:
    """A store, or files of the same samples that will become one."""

    name: str
    samples: Samples
    fingerprints: list[str]
    store: Store | None = None
    readers: tuple[Reader, ...] = ()

    def stored(self, run: Folder, pool: Pool) -> Store:
        self.store = self.store or import_store(
            self.readers, run / f"genotypes-{digest(self.fingerprints)}.zarr", pool
        )
        return self.store

    def catalog(self) -> Catalog:
        if self.store:
            return Catalog.of_store(self.store, self.name)
        n, parts = len(self.samples), []
        for reader in self.readers:
            records = (
                record for partition in reader.partitions(n) for record in reader.records(partition, n)
            )
            sites = [site for record in records for site in record.variants()]
            if not sites:
                raise InputError(f"{reader.path} holds no variants")
            parts.append(Catalog.of_sites(site_table(sites), reader.path))
        return Catalog.join(parts)


def as_sequence(genotypes: Any) -> list[Any]:
    items = list(genotypes) if isinstance(genotypes, list | tuple) else [genotypes]
    if not items:
        raise InputError("no genotypes were given")
    return items


def open_sources(genotypes: Any, hard_calls: bool) -> list[Source]:
    sources: list[Source] = []
    for item in as_sequence(genotypes):
        item = unchanged_source(item) or item if hasattr(item, "data_vars") else item
        if not hasattr(item, "data_vars") and _may_be_store(folder := Folder(item)):
            if hard_calls:
                raise InputError(f"{folder} is already imported; give --hard-calls to `skatter import`")
            store = Store(folder)
            sources.append(Source(str(folder), store.samples(), [store.fingerprint], store))
            continue
        reader = reader_for(item, hard_calls)
        mark = source_fingerprint(reader)
        samples = reader.samples()
        if sources and sources[-1].readers and sources[-1].samples.same_as(samples):
            sources[-1].readers += (reader,)
            sources[-1].fingerprints.append(mark)
        else:
            sources.append(Source(reader.path, samples, [mark], readers=(reader,)))
    return sources


def _may_be_store(folder: Folder) -> bool:
    return (folder.remote or os.path.isdir(folder.location)) and is_store(folder)


def shared_samples(sources: Sequence[Source]) -> Array:
    """Each source's row for each sample of the first, or -1."""
    first = sources[0].samples
    rows = np.array(
        [
            np.arange(len(first)) if k == 0 or first.same_as(s.samples) else first.rows_in(s.samples)
            for k, s in enumerate(sources)
        ]
    )
    if (count := int((rows >= 0).all(axis=0).sum())) < max(len(source.samples) for source in sources):
        logger.warning(
            f"Genotypes: only the {count:,} samples that are in every genotype source can be analysed"
        )
    return rows


class Cohort:
    """Variants are numbered through the stores in turn."""

    def __init__(self, stores: Sequence[Store]) -> None:
        self.stores = stores
        self.firsts = offsets_of([store.n_variants for store in stores])

    def _split(self, variants: Array) -> list[tuple[int, Array]]:
        if len(self.stores) == 1:
            return [(0, variants)]
        pieces = np.split(variants, np.searchsorted(variants, self.firsts[1:-1]))
        return [(k, piece - self.firsts[k]) for k, piece in enumerate(pieces) if len(piece)]

    def read(self, variants: Array) -> list[tuple[int, Calls]]:
        """The calls of ascending variants, store by store."""
        return [(k, self.stores[k].calls(piece)) for k, piece in self._split(variants)]

    def at(self, name: str, variants: Array) -> Array:
        return np.concatenate([self.stores[k].at(name, piece) for k, piece in self._split(variants)])

    def contigs(self, variants: Array) -> Array:
        return np.concatenate(
            [
                self.stores[k].at("contig_id", self.stores[k].at("variant_contig", piece))
                for k, piece in self._split(variants)
            ]
        )


class Subset:
    """The analysed samples. `rows` gives each one's row in each store."""

    def __init__(self, cohort: Cohort, rows: Array) -> None:
        self.size = rows.shape[1]
        self._places: list[Array | None] = []
        for store, own in zip(cohort.stores, rows):
            place = np.full(store.n_samples, -1, np.int32)
            place[own] = np.arange(self.size)
            self._places.append(None if np.array_equal(place, np.arange(len(place))) else place)

    def restrict(self, pieces: list[tuple[int, Calls]]) -> Calls:
        return Calls.join(
            [
                calls if (place := self._places[k]) is None else calls.renumbered(place, self.size)
                for k, calls in pieces
            ]
        )
