"""The variants of several stores as one numbered list, read only where they are asked for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.io.catalog.places import keys_of
from skatter.io.genome import chromosome
from skatter.io.store.spans import find_spans
from skatter.io.store.store import Store


class SitesInMemory:
    """Stands in for the store of a file whose sites have been read, but not its calls."""

    is_from_older_readers = False

    def __init__(self, sites: pa.Table, n_samples: int, knows_reference: bool = False) -> None:
        chrom, position, ids, ref, alt, passed = (column.combine_chunks() for column in sites.columns)
        contigs, self._knows_reference = chrom.dictionary_encode(), knows_reference
        self.n_variants, self.n_samples = len(sites), n_samples
        self._text = {"contig_id": [contigs.dictionary], "variant_id": [ids], "variant_allele": [ref, alt]}
        self._numbers = {
            "variant_contig": contigs.indices.to_numpy(),
            "variant_position": position.to_numpy(),
            "variant_pass": passed.to_numpy(zero_copy_only=False),
        }
        self.spans = list(find_spans(self.at, 0, self.n_variants))

    def knows_reference(self) -> list[bool]:
        return [self._knows_reference]

    def at(self, name: str, indices: Array) -> Array:
        return self._numbers[name][indices] if name in self._numbers else np.zeros(len(indices), int)

    def text(self, name: str, column: int = 0, indices: Array | None = None) -> pa.Array:
        return self._text[name][column] if indices is None else self._text[name][column].take(indices)


Shelf = Store | SitesInMemory


class Shelves:
    """Variants, contigs and files are each numbered through the shelves in turn."""

    def __init__(self, shelves: Sequence[Shelf]) -> None:
        self.shelves, self.firsts = shelves, offsets_of([shelf.n_variants for shelf in shelves])
        contigs = [shelf.text("contig_id").to_pylist() for shelf in shelves]
        known = [shelf.knows_reference() for shelf in shelves]
        self.contigs: list[str] = [name for contig in contigs for name in contig]
        self.knows_reference = np.concatenate(known)  # for each file
        self._bases = {
            "variant_contig": offsets_of(list(map(len, contigs))),
            "variant_file": offsets_of(list(map(len, known))),
        }
        places: dict[str, int] = {}
        self.chrom_of_contig = np.array(
            [places.setdefault(chromosome(contig), len(places)) for contig in self.contigs]
        )
        self.chroms = list(places)

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def split(self, variants: Array) -> list[tuple[int, Array]]:
        """Some ascending variants, by shelf and in its own numbers."""
        if len(self.shelves) == 1 or not len(variants):
            return [(0, variants)]
        pieces = np.split(variants, np.searchsorted(variants, self.firsts[1:-1]))
        return [(k, piece - self.firsts[k]) for k, piece in enumerate(pieces) if len(piece)]

    def at(self, name: str, variants: Array) -> Array:
        found = [(k, self.shelves[k].at(name, places)) for k, places in self.split(variants)]
        return np.concatenate(
            [values + self._bases[name][k] if name in self._bases else values for k, values in found]
        )

    def text(self, name: str, variants: Array, column: int = 0) -> pa.Array:
        return pa.concat_arrays(
            [self.shelves[k].text(name, column, places) for k, places in self.split(variants)]
        )

    def calls_differ(self, first: Array, second: Array) -> Array:
        """Compare the calls of pairs of variants. A pair that is not in one store counts as the same."""
        differs = np.zeros(len(first), bool)
        for shelf, start, stop in zip(self.shelves, self.firsts, self.firsts[1:]):
            pairs = np.flatnonzero((np.minimum(first, second) >= start) & (np.maximum(first, second) < stop))
            if isinstance(shelf, Store) and len(pairs):
                variants, places = np.unique([first[pairs], second[pairs]], return_inverse=True)
                hashes = shelf.call_hashes(variants - start)[places.reshape(2, -1)]
                differs[pairs] = hashes[0] != hashes[1]
        return differs

    def n_entries(self, variants: Array) -> Array:
        def offsets(shelf: Shelf, rows: Array) -> Array:
            return np.asarray(shelf.at("carrier_offset", rows) + shelf.at("missing_offset", rows))

        parts = ((self.shelves[k], places) for k, places in self.split(variants))
        return np.concatenate(
            [offsets(shelf, places + 1) - offsets(shelf, places) for shelf, places in parts]
        )

    @cached_property
    def spans(self) -> Array:
        """Spans x the fields of `Span`, with keys in place of positions."""
        parts = zip(self.shelves, self.firsts, self._bases["variant_contig"])
        shifts = ((store, np.array([first, first, contig, 0, 0, 0])) for store, first, contig in parts)
        spans = np.concatenate([np.array(store.spans, np.int64) + shift for store, shift in shifts])
        spans[:, 3:5] = keys_of(self.chrom_of_contig[spans[:, 2:3]], spans[:, 3:5])
        return spans
