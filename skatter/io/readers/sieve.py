"""Which of a file's variants and samples an import reads, in the form that its tasks need."""

import io
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.io.catalog.catalog import LONGEST_PADDING
from skatter.io.catalog.places import Intervals, keys_of
from skatter.io.folder import opened
from skatter.io.genome import chromosome
from skatter.io.readers.batch import Batch
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.index import TextIndex
from skatter.io.text.lines import holds


@dataclass(frozen=True)
class Sieve:
    """Regions and samples are exact. For names it lets through all that could match, to be matched later.

    A field that is None limits nothing.
    """

    chroms: pa.Array | None = None  # those that the keys number
    inside: Intervals | None = None
    outside: Intervals | None = None
    named_places: Intervals | None = None
    named_ids: pa.Array | None = None  # in lower case
    new_rows: Array | None = None  # each sample's row in the store, or -1

    @property
    def limits_variants(self) -> bool:
        return self.chroms is not None

    def keys(self, chroms: pa.Array, positions: Array) -> Array:
        """Make sortable keys of places, on chromosomes as any file spells them."""
        known = [] if self.chroms is None else self.chroms.to_pylist()
        labels, places = chroms.dictionary_encode(), {name: k for k, name in enumerate(known)}
        codes = np.array(
            [places.get(chromosome(name), len(known)) for name in labels.dictionary.to_pylist()], int
        )
        return keys_of(codes[labels.indices.to_numpy()], positions)

    @cached_property
    def _index(self) -> TextIndex:
        return TextIndex(self.named_ids)

    def _has_named_id(self, ids: pa.Array) -> Array:
        found: Array = self._index.find(ids := pc.ascii_lower(ids)) >= 0
        if holds(ids, ";"):  # a merged record may list an ID for each ALT
            lists = pc.split_pattern(ids, ";")
            found[owners(lists.offsets.to_numpy())[self._index.find(lists.values) >= 0]] = True
        return found

    def passes(self, sites: pa.Table, lacks_id: Array | bool = False) -> Array:
        """Mark the sites that may be chosen, whether or not they are split by allele."""
        passes = np.ones(len(sites), bool)
        if not self.limits_variants:
            return passes
        keys = self.keys(sites["chrom"].combine_chunks(), sites["position"].to_numpy())
        if self.inside is not None:
            passes &= self.inside.hold(keys)
        if self.outside is not None:
            passes &= ~self.outside.hold(keys)
        if self.named_places is not None and passes.any():
            # Trimming the bases that its alleles share may move a variant to a named place.
            reach = np.clip(pc.binary_length(sites["ref"]).to_numpy() - 1, 0, LONGEST_PADDING)
            is_named = self.named_places.meet(keys, keys + reach)
            passes &= is_named | lacks_id | self._has_named_id(sites["id"].combine_chunks())
        return passes

    def sifted(self, batch: Batch) -> Batch:
        """Keep what passes of a batch. It still counts all of its records."""
        if not (passes := self.passes(batch.sites)).all():
            batch = batch.take(np.flatnonzero(passes))
        if self.new_rows is None:
            return batch
        return replace(batch, calls=batch.calls.renumbered(self.new_rows, int(self.new_rows.max()) + 1))

    def encoded(self) -> bytes:
        """Make the file from which tasks load it, since it may be too large to send with each."""
        arrays = {} if self.new_rows is None else {"new_rows": self.new_rows}
        for name in INTERVALS + TEXTS:
            if (value := getattr(self, name)) is not None:
                arrays[f"{name} 0"], arrays[f"{name} 1"] = buffers_of(value) if name in TEXTS else value
        np.savez(file := io.BytesIO(), **arrays)  # type: ignore[arg-type, unused-ignore]
        return file.getvalue()


INTERVALS, TEXTS = ("inside", "outside", "named_places"), ("chroms", "named_ids")
EVERYTHING = Sieve()


@lru_cache(1)
def load_sieve(location: str) -> Sieve:
    """Read what `Sieve.encoded` made. The file's name must change with its content."""
    with opened(location) as file, np.load(io.BytesIO(file.read())) as arrays:
        pairs = {
            name: (text_of if name in TEXTS else Intervals)(arrays[f"{name} 0"], arrays[f"{name} 1"])
            for name in INTERVALS + TEXTS
            if f"{name} 0" in arrays
        }
        return Sieve(**pairs, new_rows=arrays.get("new_rows"))
