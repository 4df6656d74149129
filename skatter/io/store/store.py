"""Reading a store."""

import hashlib
import math
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.metadata import Metadata
from skatter.io.store.spans import SPAN_ARRAYS, Span, find_spans
from skatter.io.text.lines import TEXT
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns

CACHED_CHUNKS = 24


def is_store(folder: Folder) -> bool:
    """Whether a folder is a store, even an unfinished or damaged one, so that the error can say which."""
    return Metadata.read(folder) is not None or any(map(folder.exists, (chunks.IMPORTING, chunks.CHECKSUMS)))


def has_lost_metadata(folder: Folder) -> bool:
    """Whether a folder holds a store that was once finished, but whose metadata is missing or damaged."""
    was_written = folder.exists(chunks.CHECKSUMS) and not folder.exists(chunks.CLEARED)
    return was_written and Metadata.read(folder) is None


def changed_error(folder: Folder) -> InputError:
    return InputError(
        f"{folder} has changed since it was opened, as when files are added to it. Once that import has "
        "ended, open it again, or repeat the scan with --overwrite"
    )


def _by_chunk(indices: Array, length: int) -> Iterator[tuple[int, Array]]:
    """Each run of indices that lie in one chunk, with its number."""
    which = indices // length
    bounds = [0, *(np.flatnonzero(which[1:] != which[:-1]) + 1).tolist(), len(which)]
    return (
        (int(which[start]), indices[start:stop]) for start, stop in zip(bounds, bounds[1:]) if stop > start
    )


def rows_of(chunk: Callable[[int], Array], layout: chunks.ArrayLayout, indices: Array) -> Array:
    """Read some rows of an array of numbers, given a way to read each of its chunks."""
    length = layout["chunks"][0]
    pieces = [chunk(index)[wanted - index * length] for index, wanted in _by_chunk(indices, length)]
    return np.concatenate([np.empty(0, layout["dtype"]), *pieces])


class Store:
    """Imported genotypes, opened for reading. Every chunk is checked against its checksum."""

    def __init__(self, folder: Folder) -> None:
        metadata = Metadata.read(folder)
        if metadata is None:
            cause = "this is not a skatter store"
            if has_lost_metadata(folder):
                cause = (
                    f"{chunks.METADATA} is missing or damaged; restore it, or import all the genotypes again"
                )
            elif folder.exists(chunks.IMPORTING):
                cause = "the import is unfinished; run the same import command again"
            raise InputError(f"{folder}: {cause}")
        self.folder, self.metadata, self.attributes = folder, metadata, metadata.attributes
        if self.attributes["format_version"] > chunks.VERSION:
            raise InputError(
                f"{folder} has store format {self.attributes['format_version']}; upgrade skatter to read it"
            )
        # A strong reference would keep the chunks until the cycle collector came by.
        self._cached_chunk = lru_cache(CACHED_CHUNKS)(partial(Store.stored_chunk, weakref.proxy(self)))
        self.n_samples, self.n_variants = (
            self.array(name)["shape"][0] for name in ("sample_id", "variant_id")
        )

    @classmethod
    def finished(cls, folder: Folder) -> "Store | None":
        """The folder's store, or None if it holds no finished one."""
        return cls(folder) if Metadata.read(folder) else None

    def array(self, name: str) -> chunks.ArrayLayout:
        return self.metadata.layouts[name]

    @property
    def n_entries(self) -> int:
        """The number of stored calls: those with a minor allele, and missing ones."""
        return sum(self.array(name)["shape"][0] for name in ("carrier_sample", "missing_sample"))

    def has(self, name: str) -> bool:
        return name in self.metadata.layouts

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Tell a chunk that an import has since replaced from one that is damaged."""
        try:
            yield
        except InputError:
            if Metadata.read(self.folder) != self.metadata:
                raise changed_error(self.folder) from None
            raise

    @cached_property
    def _checksums(self) -> Array:
        array = self.array(chunks.CHECKSUMS)
        sums = self.metadata.array_attributes[chunks.CHECKSUMS]["checksums"]
        with self._reading():
            return np.concatenate(
                [chunks.read_chunk(self.folder, chunks.CHECKSUMS, array, k, c) for k, c in enumerate(sums)]
            )

    @property
    def fingerprint(self) -> str:
        """A hash of the store's contents."""
        return hashlib.sha256(self._checksums.tobytes()).hexdigest()[:16]

    def checksums(self, name: str) -> list[int]:
        if name == chunks.CHECKSUMS:
            return self.metadata.array_attributes[name]["checksums"]
        first = self.metadata.array_attributes[name]["first_checksum"]
        return list(self._checksums[first : first + chunks.chunk_count(self.array(name))].tolist())

    def stored_chunk(self, name: str, index: int) -> chunks.Values:
        checksum = self._checksums[self.metadata.array_attributes[name]["first_checksum"] + index]
        with self._reading():
            return chunks.read_chunk(self.folder, name, self.array(name), index, checksum)

    def chunk(self, name: str, index: int) -> Array:
        """Read a chunk in the array's own shape, with text as Python's strings."""
        values = self.stored_chunk(name, index)
        if isinstance(values, pa.Array):
            return np.asarray(
                values.to_numpy(zero_copy_only=False).reshape(-1, *self.array(name)["shape"][1:])
            )
        return values

    @property
    def array_names(self) -> list[str]:
        return [name for name in self.metadata.layouts if name != chunks.CHECKSUMS]

    def verify(self) -> None:
        """Read every chunk against its checksum."""
        for name in self.array_names:
            for index, checksum in enumerate(self.checksums(name)):
                with self._reading():
                    chunks.checked_bytes(
                        self.folder, chunks.chunk_key(name, self.array(name), index), checksum
                    )

    @property
    def is_from_older_readers(self) -> bool:
        """Whether it is from the first release, which also kept alleles that are not variants."""
        return self.attributes.get("reader_revision", 1) == 1

    @property
    def possible_misreads(self) -> str | None:
        """Describe the inputs that the skatter which imported it misread, if it may have come from any."""
        if self.is_from_older_readers:
            return "a phased .pgen, an indexed VCF, or a file with FT or haploid dosages"
        filters = self.attributes.get("call_filters", {})
        has_bcf = any(source["name"].endswith(".bcf") for source in self.attributes["sources"])
        has_balance = "min_ab" in filters or "min_ab_indel" in filters
        causes = {
            "a BCF 2.1 with haploid calls": has_bcf,
            "a file with RGQ": "min_gq" in filters,
            "a file with LAD, or with an AD that does not fit its alleles": has_balance,
        }
        if self.attributes["reader_revision"] < chunks.READER_REVISION:
            return ", or ".join(cause for cause, applies in causes.items() if applies) or None
        return None

    def knows_reference(self) -> list[bool]:
        """For each imported file, whether REF is the genome's own allele.

        The first stores did not record it, so there the file's name decides.
        """
        return [
            source.get("knows_reference", source["name"].endswith((".vcf", ".gz", ".bgz", ".bcf", ".vcz")))
            for source in self.attributes["sources"]
        ]

    def numbers(self, name: str) -> Array:
        """The whole of an array of numbers."""
        return np.concatenate([self.chunk(name, k) for k in range(chunks.chunk_count(self.array(name)))])

    def text(self, name: str, column: int = 0, indices: Array | None = None) -> pa.Array:
        """One column of an array of text: all of it, or the rows `indices`, which must ascend."""
        array = self.array(name)
        length, width = array["chunks"][0], math.prod(array["shape"][1:])
        indices = np.arange(array["shape"][0]) if indices is None else indices
        pieces = [
            self._cached_chunk(name, index).take((wanted - index * length) * width + column)
            for index, wanted in _by_chunk(indices, length)
        ]
        return pa.concat_arrays([pa.array([], TEXT), *pieces])

    def at(self, name: str, indices: Array) -> Array:
        """The rows `indices` of an array of numbers. Few chunks are cached, so memory stays bounded."""
        return rows_of(partial(self._cached_chunk, name), self.array(name), indices)

    @cached_property
    def spans(self) -> list[Span]:
        """The first format has none, so there the positions are read."""
        if self.has(SPAN_ARRAYS[0]):
            return list(map(Span._make, zip(*(self.numbers(name).tolist() for name in SPAN_ARRAYS))))
        return list(find_spans(self.at, 0, self.n_variants))

    def samples(self) -> Samples:
        names = self.text("trait_id").to_pylist() if self.has("trait_id") else []
        return Samples(
            str(self.folder),
            self.text("sample_id"),
            self.text("sample_family_id") if self.has("sample_family_id") else None,
            self.numbers("sample_male") if self.has("sample_male") else None,
            {name: self.text("sample_trait", column) for column, name in enumerate(names)},
            female=self.numbers("sample_female") if self.has("sample_female") else None,
        )

    def calls(self, variants: Array) -> Calls:
        """Every sample's calls at `variants`, (variants,), which must be ascending."""
        return Calls(self._columns("carrier", variants), self.missing(variants))

    def missing(self, variants: Array) -> Columns:
        return self._columns("missing", variants)

    def carrier_chunks(self, variants: Array) -> Iterator[tuple[Array, Array, int, Array, Array]]:
        """Yield the carriers of some ascending variants as they are stored, which saves decoding common ones.

        Each chunk comes as its steps between samples, its dosages and its first entry's number; and then
        where each variant's entries start and stop.
        """
        starts, stops = self.at("carrier_offset", variants), self.at("carrier_offset", variants + 1)
        length = self.array("carrier_sample")["chunks"][0]
        for index in _touched_chunks(starts, stops, length).tolist():
            steps, dosages = (self._cached_chunk(f"carrier_{name}", index) for name in ("sample", "dosage"))
            yield steps, dosages, index * length, starts, stops

    def call_hashes(self, variants: Array) -> Array:
        """Give each of some ascending variants a checksum of its calls, reading only a few at a time."""
        hashes = []
        for first in range(0, len(variants), 256):
            calls = self.calls(variants[first : first + 256])
            for column in range(len(calls.carriers)):
                parts = *calls.carriers.entries(column), calls.missing.entries(column)[0]
                hashes.append(zlib.crc32(b"".join(part.tobytes() for part in parts)))
        return np.array(hashes)

    def _columns(self, kind: str, variants: Array) -> Columns:
        """The carrier or the missing entries of `variants`, (variants,)."""
        starts, stops = self.at(f"{kind}_offset", variants), self.at(f"{kind}_offset", variants + 1)
        offsets = offsets_of(stops - starts)
        length = self.array(f"{kind}_sample")["chunks"][0]
        samples = np.empty(offsets[-1], np.int32)
        values = np.empty(offsets[-1] if kind == "carrier" else 0)
        for index in _touched_chunks(starts, stops, length).tolist():
            _decode(
                self._cached_chunk(f"{kind}_sample", index), index * length, starts, offsets, samples, True
            )
            if kind == "carrier":
                chunk = self._cached_chunk("carrier_dosage", index)
                _decode(chunk, index * length, starts, offsets, values, False)
        return Columns(self.n_samples, offsets, samples, values)


@kernel
def _touched_chunks(starts: Array, stops: Array, length: int) -> Array:
    """The chunks that hold any of some ascending ranges. `starts` and `stops` are (variants,)."""
    touched = np.empty(stops[-1] // length - starts[0] // length + 1 if len(starts) else 0, np.int64)
    count = 0
    for j in range(len(starts)):
        for index in range(starts[j] // length, (stops[j] - 1) // length + 1):
            if stops[j] > starts[j] and (count == 0 or touched[count - 1] < index):
                touched[count] = index
                count += 1
    return touched[:count]


@kernel
def _decode(chunk: Array, first: int, starts: Array, offsets: Array, out: Array, deltas: bool) -> None:
    """Copy the part of each variant that lies in a chunk to `out`. Chunks must come in order.

    `chunk`, (chunk length,), begins at the stored entry `first`. Variant j begins at the stored entry
    `starts[j]`, and at `offsets[j]` of `out`, (entries,). `starts` is (variants,) and `offsets` is (variants
    + 1,). With `deltas`, each variant's values are summed as they go.
    """
    for j in range(len(starts)):
        low = max(starts[j], first)
        high = min(starts[j] + offsets[j + 1] - offsets[j], first + len(chunk))
        if low >= high:
            continue
        at = offsets[j] + low - starts[j]
        source, target = chunk[low - first : high - first], out[at : at + high - low]
        if deltas:
            total = np.int64(out[at - 1]) if low > starts[j] else np.int64(0)
            for e in range(len(source)):
                total += np.int64(source[e])
                target[e] = total
        else:
            for e in range(len(source)):
                target[e] = source[e]
