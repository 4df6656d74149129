"""The genotypes that a command is given: stores, and files that it first imports."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.earlier import warn_of_misreads
from skatter.importing.run import import_store
from skatter.importing.survey import source_fingerprint
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.shelves import Shelf, SitesInMemory
from skatter.io.folder import Folder, Location
from skatter.io.readers.base import Reader
from skatter.io.readers.batch import are_variants, site_table
from skatter.io.readers.dataset import is_dataset
from skatter.io.readers.registry import readers_for, spelled_out
from skatter.io.samples import Samples
from skatter.io.store.dataset import unchanged_source
from skatter.io.store.store import Store, has_lost_metadata, is_store
from skatter.options.common import GenotypeOptions
from skatter.options.declaration import flag_of
from skatter.options.values import is_url
from skatter.runs.request import digest

logger = logging.getLogger(__name__)


@dataclass
class Source:
    """A store, or files of the same samples that will become one."""

    name: str
    samples: Samples
    fingerprints: list[str]
    store: Store | None = None
    readers: tuple[Reader, ...] = ()

    def recognise(self, recorded: list[str]) -> None:
        """Know files in an object store by their content, if a run's `recorded` fingerprints do.

        It is so if they were then on a disk, or if skatter 0.2.0 or earlier began the run.
        """
        for number, reader in enumerate(self.readers):
            is_in_doubt = is_url(reader.path) and self.fingerprints[number] not in recorded
            if is_in_doubt and (mark := source_fingerprint(reader, by_content=True)) in recorded:
                self.fingerprints[number] = mark

    def stored(self, run: Folder, pool: Pool) -> Store:
        """The source's store. Files are first imported into the run's folder."""
        folder = run / f"genotypes-{digest(self.fingerprints)}.zarr"
        # The name says which files it holds, so a damaged one is safe to replace.
        self.store = self.store or import_store(
            self.readers, folder, pool, overwrite=has_lost_metadata(folder)
        )
        return self.store

    def shelves(self) -> list[Shelf]:
        """Give the variants for the catalog. Files are read for their sites only."""
        if self.store:
            return [self.store]
        n, found = len(self.samples), list[Shelf]()
        for reader in self.readers:
            tables = [site for partition in reader.partitions(n) for site in reader.sites(partition, n)]
            sites = pa.concat_tables([site_table([]), *tables])
            if len(sites := sites.filter(are_variants(sites))):
                found.append(SitesInMemory(sites, n, reader.knows_reference()))
            elif len(self.readers) > 1:
                logger.warning(f"{reader.path} holds no variants")
        if not found:
            raise InputError(f"{self.readers[0].path} holds no variants")
        return found


def catalog_of(sources: Sequence[Source]) -> Catalog:
    name = sources[0].name + " and the other genotypes" * (len(sources) > 1)
    return Catalog([shelf for source in sources for shelf in source.shelves()], name)


def _as_store(item: object) -> Store | None:
    """The store that a location or an unedited dataset stands for, or None."""
    location = unchanged_source(item) if is_dataset(item) else cast(Location, item)
    if location is None:
        return None
    folder = Folder(location)
    return Store(folder) if (folder.remote or os.path.isdir(folder.location)) and is_store(folder) else None


def open_sources(genotypes: Sequence[object], options: GenotypeOptions) -> list[Source]:
    """Open what the user gave. Neighbouring files of the same samples become one source."""
    if not genotypes:
        raise InputError("no genotypes were given")
    genotypes = spelled_out(genotypes)
    stores = [_as_store(item) for item in genotypes]
    readers = iter(readers_for([item for item, store in zip(genotypes, stores) if not store], options))
    sources: list[Source] = []
    for store in stores:
        if store:
            if unused := [*["hard_calls"] * options.hard_calls, *options.filters.given]:
                raise InputError(
                    f"{store.folder} is already imported; give {flag_of(unused[0])} to `skatter import`"
                )
            warn_of_misreads(store)
            if choice := store.attributes.get("choice"):
                logger.info(f"Genotypes: {store.folder} has only what was chosen by {choice['options']}")
            sources.append(Source(str(store.folder), store.samples(), [store.fingerprint], store))
            continue
        reader = next(readers)
        mark, samples = source_fingerprint(reader), reader.samples()
        if sources and sources[-1].readers and sources[-1].samples.same_as(samples):
            sources[-1].readers += (reader,)
            sources[-1].fingerprints.append(mark)
        else:
            sources.append(Source(reader.path, samples, [mark], readers=(reader,)))
    return sources


def shared_samples(sources: Sequence[Source]) -> Array:
    """Each source's row for each sample of the first, or -1: (sources, the first source's samples)."""
    first = sources[0].samples
    rows = np.tile(np.arange(len(first)), (len(sources), 1))
    for k, source in enumerate(sources[1:], 1):
        if not first.same_as(source.samples):
            rows[k] = first.rows_in(source.samples)
    if (count := int((rows >= 0).all(axis=0).sum())) < max(len(source.samples) for source in sources):
        logger.warning(
            f"Genotypes: only the {count:,} samples that are in every genotype source can be analysed"
        )
    return rows
