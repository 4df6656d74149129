"""The variants of an import's segments as a catalog, so that names match as they will in the store."""

import zlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import cast

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.places import Intervals
from skatter.io.catalog.shelves import Shelf, SitesInMemory
from skatter.io.folder import Folder
from skatter.io.store.segments import Segment, read_calls, read_sites


class _SegmentShelf:
    """Stands in for `SitesInMemory`, and holds the sites only while they are in use."""

    is_from_older_readers = False

    def __init__(self, load: Callable[[int], SitesInMemory], number: int) -> None:
        self._load, self._number, sites = load, number, load(number)
        self.n_variants, self.n_samples, self.spans = sites.n_variants, sites.n_samples, sites.spans
        self._contigs = sites.text("contig_id")

    def knows_reference(self) -> list[bool]:
        return [False]  # the catalog has it for each file

    def at(self, name: str, indices: Array) -> Array:
        return self._load(self._number).at(name, indices)

    def text(self, name: str, column: int = 0, indices: Array | None = None) -> pa.Array:
        return self._contigs if name == "contig_id" else self._load(self._number).text(name, column, indices)


class StagedCatalog(Catalog):
    def __init__(
        self, work: Folder, by_file: Sequence[Sequence[Segment]], knows_reference: Sequence[bool], name: str
    ) -> None:
        """Variants are numbered through the segments in turn."""
        filled = [
            (file, segment)
            for file, of_file in enumerate(by_file)
            for segment in of_file
            if segment.n_variants
        ]
        self._work, self._files = work, np.array([file for file, _ in filled])
        self._segments = segments = [segment for _, segment in filled]
        load = lru_cache(4)(lambda number: SitesInMemory(read_sites(work, segments[number]), 0))
        super().__init__([cast(Shelf, _SegmentShelf(load, number)) for number in range(len(segments))], name)
        self.knows_reference = np.array(knows_reference)

    def at(self, name: str, variants: Array) -> Array:
        values = super().at(name, variants)
        return self._files[values] if name == "variant_file" else values

    def calls_differ(self, first: Array, second: Array) -> Array:
        variants, places = np.unique([first, second], return_inverse=True)
        hashes = []
        for number, rows in self.split(variants):
            calls = read_calls(self._work, self._segments[number], rows)
            carriers = np.column_stack([calls.carrier_sample, calls.carrier_dosage]).astype(float)
            of_carriers = np.split(carriers, offsets_of(calls.n_carriers)[1:-1])
            of_missing = np.split(calls.missing_sample.astype(float), offsets_of(calls.n_missing)[1:-1])
            hashes += [zlib.crc32(a.tobytes() + b.tobytes()) for a, b in zip(of_carriers, of_missing)]
        ours, theirs = np.array(hashes)[places.reshape(2, -1)]
        return np.asarray(ours != theirs)

    def with_repeats(self, variants: Array) -> Array:
        """Add to some ascending variants those that repeat them, which would otherwise take their place."""
        if not len(variants):
            return variants
        keys = Excerpt(self, variants).keys
        alike = self.excerpt(np.concatenate([page.numbers for page in self.pages(Intervals.of(keys, keys))]))
        return np.union1d(variants, alike.numbers[np.isin(alike.numbers[alike.original], variants)])
