"""Assembling a store from an import's segments: its arrays, their checksums, and last the metadata."""

from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from skatter.arrays import Array, offsets_of
from skatter.io.folder import Folder
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.metadata import ArrayAttributes, Metadata, StoreAttributes
from skatter.io.store.packing import Packing, Piece, plan_packings, replace_chunk
from skatter.io.store.segments import SCALES, Segment
from skatter.io.store.spans import PAGE_VARIANTS, SPAN_ARRAYS, find_spans
from skatter.io.store.store import Store, rows_of
from skatter.io.text.lines import TEXT

# The arrays that segments fill, with their dimensions and types.
PACKED: dict[str, tuple[list[str], DTypeLike]] = {
    "carrier_sample": (["carrier_calls"], np.uint32),
    "carrier_dosage": (["carrier_calls"], np.float32),
    "missing_sample": (["missing_calls"], np.uint32),
    "variant_id": (["variants"], object),
    "variant_allele": (["variants", "alleles"], object),
    "variant_contig": (["variants"], np.int32),
    "variant_position": (["variants"], np.int64),
    "variant_pass": (["variants"], bool),
    "variant_file": (["variants"], np.int32),
    "variant_minor_allele": (["variants"], np.int8),
    "variant_minor_count": (["variants"], np.float64),
    "carrier_offset": (["variant_bounds"], np.int64),
    "missing_offset": (["variant_bounds"], np.int64),
}
OF_SAMPLES = ("trait_id", *(f"sample_{name}" for name in ("id", "family_id", "male", "female", "trait")))
ARRAYS = (*PACKED, *OF_SAMPLES, *SPAN_ARRAYS, "contig_id", chunks.CHECKSUMS)


class StoreWriter:
    """Writes a store, or adds to an `earlier` one: run `pack` on each of `packings`, then `finish`."""

    def __init__(
        self, folder: Folder, earlier: Store | None, segments: list[Segment], files: list[int]
    ) -> None:
        """`files` has each segment's number among the store's sources."""
        self.folder, self.earlier, self.segments, self.files = folder, earlier, segments, files
        self.layouts: dict[str, chunks.ArrayLayout] = {}
        self.attributes: dict[str, ArrayAttributes] = {}
        self.checksums: dict[str, list[int]] = {}
        names = [
            *(earlier.text("contig_id").to_pylist() if earlier else ()),
            *(name for segment in segments for name in segment.contigs),
        ]
        self._contigs = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.packings = [packing for name in PACKED for packing in self._plan(name)]

    def _n_earlier(self, name: str) -> int:
        return self.earlier.array(name)["shape"][0] if self.earlier else int(name.endswith("_offset"))

    def _dosage_scale(self) -> int:
        """The first that suits every dosage, or 0."""
        suited = [segment.scales for segment in self.segments]
        if self.earlier and (layout := self.earlier.array("carrier_dosage"))["dtype"] != "|u1":
            suited.append([chunks.scale_of(layout)])
        return next((scale for scale in SCALES if all(scale in scales for scales in suited)), 0)

    def _pieces(self, name: str) -> list[Piece]:
        kind = name.partition("_")[0]
        counts = [
            {"carrier": segment.n_carriers, "missing": segment.n_missing}.get(kind, segment.n_variants)
            for segment in self.segments
        ]
        bases = self.files
        if name.endswith("_offset"):
            bases = (self._n_earlier(f"{kind}_sample") + offsets_of(counts)).tolist()
            counts = [segment.n_variants for segment in self.segments]
        return [
            Piece(segment.name, count, base, [self._contigs[contig] for contig in segment.contigs])
            for segment, count, base in zip(self.segments, counts, bases)
        ]

    def _plan(self, name: str) -> list[Packing]:
        """An earlier store's whole chunks are kept, unless the array is now laid out in another way."""
        (dimensions, dtype), pieces, n_earlier = PACKED[name], self._pieces(name), self._n_earlier(name)
        shape, scale = (n_earlier + sum(piece.size for piece in pieces), 2)[: len(dimensions)], 0
        if name == "carrier_dosage" and (scale := self._dosage_scale()) == 1:
            layout = chunks.layout_for_hard_calls(shape[0])
        else:
            layout = chunks.layout_for(shape, dtype, scale)
        self._declare(name, dimensions, layout)
        if self.earlier and chunks.are_alike(self.earlier.array(name), layout):
            self.checksums[name] = self.earlier.checksums(name)[: n_earlier // layout["chunks"][0]]
        return plan_packings(name, layout, len(self.checksums[name]), n_earlier, pieces)

    def _declare(self, name: str, dimensions: list[str], layout: chunks.ArrayLayout) -> chunks.ArrayLayout:
        self.layouts[name] = layout
        self.attributes[name] = {"_ARRAY_DIMENSIONS": dimensions}
        self.checksums[name] = []
        return layout

    def _add(self, name: str, dimensions: list[str], values: chunks.Values, width: int = 1) -> None:
        """Write a whole array. Text may have `width` values in each row."""
        dtype = object if isinstance(values, pa.Array) else values.dtype
        layout = self._declare(
            name, dimensions, chunks.layout_for((len(values) // width, width)[: len(dimensions)], dtype)
        )
        size = layout["chunks"][0] * width
        for index in range(chunks.chunk_count(layout)):
            chunk = values[index * size : (index + 1) * size]
            self.checksums[name].append(replace_chunk(self.folder, self.earlier, name, layout, index, chunk))

    def _add_spans(self) -> None:
        """Write the index, from the arrays that have just been packed.

        An earlier store's whole pages keep theirs.
        """

        @lru_cache(3)
        def chunk(name: str, index: int) -> Array:
            return chunks.read_chunk(
                self.folder, name, self.layouts[name], index, self.checksums[name][index]
            )

        def at(name: str, rows: Array) -> Array:
            return rows_of(partial(chunk, name), self.layouts[name], rows)

        earlier = self.earlier.spans if self.earlier else []
        spans = [span for span in earlier if span.stop - span.first == PAGE_VARIANTS]
        spans += find_spans(at, spans[-1].stop if spans else 0, self.layouts["variant_id"]["shape"][0])
        for name, column in zip(SPAN_ARRAYS, np.array(spans, np.int64).T):
            self._add(name, ["spans"], np.ascontiguousarray(column))

    def _add_samples(self, samples: Samples) -> None:
        for name, values in {
            "id": samples.iid,
            "family_id": samples.fid,
            "male": samples.male,
            "female": samples.female,
        }.items():
            if values is not None:
                self._add(f"sample_{name}", ["samples"], values)
        if width := len(samples.traits):
            in_turn = np.arange(width * len(samples)).reshape(width, -1).T.ravel()
            self._add("trait_id", ["traits"], pa.array(list(samples.traits), TEXT))
            traits = pa.concat_arrays(samples.traits.values()).take(in_turn)
            self._add("sample_trait", ["samples", "traits"], traits, width)

    def finish(self, samples: Samples, checksums: list[list[int]], attributes: StoreAttributes) -> None:
        """Write the small arrays, and then the metadata. `checksums` are those that the packings gave."""
        for packing, packed_checksums in zip(self.packings, checksums):
            self.checksums[packing.array] += packed_checksums
        self._add("contig_id", ["contigs"], pa.array(list(self._contigs), TEXT))
        self._add_spans()
        self._add_samples(samples)
        for name, first in zip(self.checksums, offsets_of([len(sums) for sums in self.checksums.values()])):
            self.attributes[name]["first_checksum"] = int(first)
        in_turn = [checksum for of_array in self.checksums.values() for checksum in of_array]
        self._add(chunks.CHECKSUMS, ["chunks"], np.array(in_turn, np.uint32))
        self.attributes[chunks.CHECKSUMS]["checksums"] = self.checksums[chunks.CHECKSUMS]
        Metadata(attributes, self.layouts, self.attributes).write(self.folder)
