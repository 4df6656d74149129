"""Assembling a store from an import's segments: its arrays, their checksums, and last the metadata."""

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from skatter.arrays import Array, offsets_of
from skatter.io.folder import Folder
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.metadata import ArrayAttributes, Metadata, SourceFile, StoreAttributes
from skatter.io.store.packing import Packing, plan_packings
from skatter.io.store.segments import ENTRY_TYPES, SITE_COLUMNS, Segment, read_segment
from skatter.version import __version__

ARRAYS = (
    *ENTRY_TYPES,
    *("carrier_offset", "missing_offset", "contig_id", "trait_id", chunks.CHECKSUMS),
    *(f"sample_{name}" for name in ("id", "family_id", "male", "female", "trait")),
    *(
        f"variant_{name}"
        for name in ("id", "allele", "contig", "position", "pass", "file", "minor_allele", "minor_count")
    ),
)


def _text(column: pa.Array) -> Array:
    return np.asarray(column.to_numpy(zero_copy_only=False), object)


class StoreWriter:
    """Writes a store: call `packings`, run `pack` on each, and then call `finish`."""

    def __init__(self, folder: Folder, segments: list[Segment]) -> None:
        self.folder, self.segments = folder, segments
        self.layouts: dict[str, chunks.ArrayLayout] = {}
        self.attributes: dict[str, ArrayAttributes] = {}
        self.checksums: dict[str, list[int]] = {}

    def _declare(
        self, name: str, dimensions: list[str], shape: tuple[int, ...], dtype: DTypeLike
    ) -> chunks.ArrayLayout:
        self.layouts[name] = chunks.layout_for(shape, dtype)
        self.attributes[name] = {"_ARRAY_DIMENSIONS": dimensions}
        self.checksums[name] = []
        return self.layouts[name]

    def packings(self) -> list[Packing]:
        """Declare the arrays of calls, and return the tasks in which `pack` writes them."""
        found: list[Packing] = []
        for name, dtype in ENTRY_TYPES.items():
            kind = name.partition("_")[0]
            starts = offsets_of([s.n_carriers if kind == "carrier" else s.n_missing for s in self.segments])
            whole = name == "carrier_dosage" and all(segment.hard_calls for segment in self.segments)
            layout = self._declare(name, [f"{kind}_calls"], (int(starts[-1]),), np.uint8 if whole else dtype)
            found += plan_packings(name, layout, self.segments, starts)
        return found

    def _add(self, name: str, dimensions: list[str], values: Array) -> None:
        """Write an array of numbers, which has an axis for each of `dimensions`."""
        layout = self._declare(name, dimensions, values.shape, values.dtype)
        length = layout["chunks"][0]
        for k, piece in enumerate(np.split(values, range(length, len(values), length))):
            self.checksums[name].append(chunks.write_chunk(self.folder, name, layout, k, piece))

    def _add_text(self, name: str, dimensions: list[str], columns: list[pa.Array]) -> None:
        """Write columns of text, a chunk at a time: Python strings take several times the room of Arrow's."""
        layout = self._declare(name, dimensions, (len(columns[0]), len(columns))[: len(dimensions)], object)
        length = layout["chunks"][0]
        for k in range(chunks.chunk_count(layout)):
            pieces = [_text(column.slice(k * length, length)) for column in columns]
            values = np.column_stack(pieces) if len(dimensions) > 1 else pieces[0]
            self.checksums[name].append(chunks.write_chunk(self.folder, name, layout, k, values))

    def _add_variants(self, file_of_segment: list[int]) -> None:
        names = [*SITE_COLUMNS.names, "flipped", "copies", "carriers", "missing"]
        tables = [
            read_segment(self.folder / chunks.IMPORTING, segment.name, names) for segment in self.segments
        ]
        table = pa.concat_tables(tables)
        contigs = table["chrom"].combine_chunks().dictionary_encode()
        self._add_text("contig_id", ["contigs"], [contigs.dictionary])
        self._add_text("variant_id", ["variants"], [table["id"]])
        self._add_text("variant_allele", ["variants", "alleles"], [table["ref"], table["alt"]])
        for name, values in {
            "variant_contig": contigs.indices.to_numpy(),
            "variant_position": table["position"].to_numpy(),
            "variant_pass": table["passed"].to_numpy(),
            "variant_file": np.repeat(np.array(file_of_segment, np.int32), [len(t) for t in tables]),
            "variant_minor_allele": 1 - table["flipped"].to_numpy().astype(np.int8),
            "variant_minor_count": table["copies"].to_numpy(),
        }.items():
            self._add(name, ["variants"], values)
        self._add("carrier_offset", ["variant_bounds"], offsets_of(table["carriers"].to_numpy()))
        self._add("missing_offset", ["variant_bounds"], offsets_of(table["missing"].to_numpy()))

    def _add_samples(self, samples: Samples) -> None:
        self._add_text("sample_id", ["samples"], [samples.iid])
        if samples.fid is not None:
            self._add_text("sample_family_id", ["samples"], [samples.fid])
        if samples.male is not None:
            self._add("sample_male", ["samples"], samples.male)
        if samples.female is not None:
            self._add("sample_female", ["samples"], samples.female)
        if samples.traits:
            self._add_text("trait_id", ["traits"], [pa.array(list(samples.traits))])
            self._add_text("sample_trait", ["samples", "traits"], list(samples.traits.values()))

    def finish(
        self, samples: Samples, packings: list[Packing], file_of_segment: list[int], sources: list[SourceFile]
    ) -> None:
        """Write the arrays of variants, samples and checksums, and then the metadata."""
        for packing in packings:
            self.checksums[packing.array] += packing.checksums(self.folder)
        self._add_variants(file_of_segment)
        self._add_samples(samples)
        for name, first in zip(self.checksums, offsets_of([len(sums) for sums in self.checksums.values()])):
            self.attributes[name]["first_checksum"] = int(first)
        self._add(
            chunks.CHECKSUMS,
            ["chunks"],
            np.array([c for sums in self.checksums.values() for c in sums], np.uint32),
        )
        self.attributes[chunks.CHECKSUMS]["checksums"] = self.checksums[chunks.CHECKSUMS]
        attributes: StoreAttributes = {
            "format": chunks.FORMAT,
            "format_version": chunks.VERSION,
            "skatter_version": __version__,
            "reader_revision": chunks.READER_REVISION,
            "sources": sources,
            "skipped_alleles": sum(segment.n_skipped for segment in self.segments),
        }
        Metadata(attributes, self.layouts, self.attributes).write(self.folder)
