"""The second pass of an import: segments become evenly chunked arrays, and the metadata comes last."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.segments import ENTRY_TYPES, SITE_COLUMNS, Segment, read_entries, read_segment
from skatter.version import __version__

ARRAYS = (
    *ENTRY_TYPES,
    *("carrier_offset", "missing_offset", "contig_id", "trait_id", chunks.CHECKSUMS),
    *(f"sample_{name}" for name in ("id", "family_id", "male", "trait")),
    *(
        f"variant_{name}"
        for name in ("id", "allele", "contig", "position", "pass", "file", "minor_allele", "minor_count")
    ),
)
CHUNKS_IN_TASK, MAX_TASKS = 32, 4000
# (array, its .zarray, first chunk, stop, the segments that cover them, where the first of those starts)
Packing = tuple[str, dict[str, Any], int, int, list[str], int]


def _text(column: Any) -> Array:
    return column.to_numpy(zero_copy_only=False).astype(object, copy=False)


class StoreWriter:
    def __init__(self, folder: Folder, segments: list[Segment]) -> None:
        self.folder, self.segments = folder, segments
        self.arrays: dict[str, dict[str, Any]] = {}
        self.checksums: dict[str, list[int]] = {}

    def packings(self) -> list[Packing]:
        """The work of writing the ragged arrays, as tasks for `pack`."""
        found: list[Packing] = []
        for name, dtype in ENTRY_TYPES.items():
            kind = name.partition("_")[0]
            starts = offsets_of([s.n_carriers if kind == "carrier" else s.n_missing for s in self.segments])
            whole = name == "carrier_dosage" and all(segment.hard_calls for segment in self.segments)
            self.arrays[name] = chunks.describe(
                [f"{kind}_calls"], (int(starts[-1]),), np.uint8 if whole else dtype
            )
            array = self.arrays[name][".zarray"]
            count = chunks.chunk_count(array)
            length = array["chunks"][0]
            step = max(CHUNKS_IN_TASK, count // MAX_TASKS)
            for first in range(0, count, step):
                stop = min(first + step, count)
                low = np.searchsorted(starts, first * length, "right") - 1
                high = np.searchsorted(starts, stop * length)
                found.append(
                    (name, array, first, stop, [s.name for s in self.segments[low:high]], int(starts[low]))
                )
        return found

    def _add(self, name: str, dimensions: list[str], values: Array) -> None:
        self.arrays[name] = chunks.describe(dimensions, values.shape, values.dtype)
        array = self.arrays[name][".zarray"]
        pieces = np.split(values, range(array["chunks"][0], len(values), array["chunks"][0]))
        self.checksums[name] = [
            chunks.write_chunk(self.folder, name, array, k, piece) for k, piece in enumerate(pieces)
        ]

    def _add_text(self, name: str, dimensions: list[str], columns: list[Any]) -> None:
        """One chunk at a time, since Python strings take several times the room of Arrow's."""
        shape = (len(columns[0]), len(columns))[: len(dimensions)]
        self.arrays[name] = chunks.describe(dimensions, shape, object)
        array, self.checksums[name] = self.arrays[name][".zarray"], []
        for k in range(chunks.chunk_count(array)):
            pieces = [_text(column.slice(k * array["chunks"][0], array["chunks"][0])) for column in columns]
            values = np.column_stack(pieces) if len(dimensions) > 1 else pieces[0]
            self.checksums[name].append(chunks.write_chunk(self.folder, name, array, k, values))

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
        if samples.traits:
            self._add_text("trait_id", ["traits"], [pa.array(list(samples.traits))])
            self._add_text("sample_trait", ["samples", "traits"], list(samples.traits.values()))

    def finish(
        self, samples: Samples, packings: list[Packing], file_of_segment: list[int], sources: Any
    ) -> None:
        self.checksums = {name: [] for name in ENTRY_TYPES}
        for name, _, first, *_ in packings:
            self.checksums[name] += json.loads(self.folder.read(f"{chunks.IMPORTING}/{name}-{first}.json"))
        self._add_variants(file_of_segment)
        self._add_samples(samples)
        for name, first in zip(self.checksums, offsets_of([len(sums) for sums in self.checksums.values()])):
            self.arrays[name][".zattrs"]["first_checksum"] = int(first)
        self._add(
            chunks.CHECKSUMS,
            ["chunks"],
            np.array([c for sums in self.checksums.values() for c in sums], np.uint32),
        )
        self.arrays[chunks.CHECKSUMS][".zattrs"]["checksums"] = self.checksums[chunks.CHECKSUMS]
        attributes = {
            "format": chunks.FORMAT,
            "format_version": chunks.VERSION,
            "skatter_version": __version__,
            "reader_revision": chunks.READER_REVISION,
            "sources": sources,
            "skipped_alleles": sum(segment.n_skipped for segment in self.segments),
        }
        metadata = {
            f"{name}/{key}": value for name, parts in self.arrays.items() for key, value in parts.items()
        }
        metadata |= {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
        whole = {
            "metadata": metadata,
            "zarr_consolidated_format": 1,
            "crc32": chunks.metadata_checksum(metadata),
        }
        for key, value in (*metadata.items(), (chunks.METADATA, whole)):
            self.folder.write(key, json.dumps(value, indent=1).encode())


def pack(folder: Folder, packing: Packing) -> None:
    name, array, first, stop, segments, start = packing
    work, marker, length = folder / chunks.IMPORTING, f"{name}-{first}.json", array["chunks"][0]
    if work.exists(marker):
        return
    held = np.empty(0, ENTRY_TYPES[name])
    skip = first * length - start
    remaining = iter(segments)
    checksums = []
    for index in range(first, stop):
        while len(held) < length and (segment := next(remaining, None)):
            try:
                held = np.concatenate([held, read_entries(work, segment, name)[skip:]])
                skip = 0
            except (OSError, pa.ArrowException):
                work.remove(segment)
                raise InputError(
                    f"{work}/{segment} is damaged; run the same command again to redo it"
                ) from None
        checksums.append(chunks.write_chunk(folder, name, array, index, held[:length]))
        held = held[length:]
    work.write(marker, json.dumps(checksums).encode())
