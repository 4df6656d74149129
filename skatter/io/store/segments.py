"""The first pass of an import: each partition of a file becomes a run of bounded segments.

A segment's file has a checksummed header, and then each of its arrays. It need not
survive a power cut, since one that is cut short or damaged is made again.
"""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, NamedTuple

import deflate
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numcodecs import Blosc

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.readers.base import Partition, Reader, batch_of
from skatter.io.readers.batch import SITE_COLUMNS, Batch, are_variants
from skatter.io.store.chunks import in_turn
from skatter.io.text.buffers import buffers_of, text_of

SEGMENT_ENTRIES, SEGMENT_VARIANTS = 1 << 22, 1 << 15
QUICK = Blosc("lz4", 1, Blosc.SHUFFLE, blocksize=1 << 16)
NARROW = 2  # bytes
# Dosages are whole numbers, or often multiples of one over these: those of .pgen, of text, and of BGEN.
SCALES = (1, 16384, 10_000, 255)
PREFIX = struct.Struct("<II")  # the header's length and checksum


class StoredCalls(NamedTuple):
    """The first four have a value for each variant."""

    minor_allele: Array
    minor_count: Array
    n_carriers: Array
    n_missing: Array
    carrier_sample: Array
    carrier_dosage: Array
    missing_sample: Array


def stored_calls(batch: Batch) -> StoredCalls:
    """Turn a batch's calls into counts of the minor allele.

    At a frequency of exactly a half, the later allele in the alphabet counts, whichever is REF.
    """
    calls, turn_ties = batch.calls, pc.greater(batch.sites["ref"], batch.sites["alt"]).to_numpy()
    found = _stored(
        calls.offsets, calls.samples, calls.values, calls.n_samples, turn_ties ^ batch.counts_reference
    )
    return found._replace(minor_allele=found.minor_allele ^ batch.counts_reference)


@kernel
def _stored(offsets: Array, samples: Array, values: Array, n_samples: int, turn_ties: Array) -> StoredCalls:
    size, room, n_gaps = len(offsets) - 1, len(samples) + 1, 0
    kept, copies = np.ones(size, np.int8), np.empty(size)
    n_carriers, n_missing = np.empty(size, np.int64), np.empty(size, np.int64)
    for j in range(size):
        total, gaps = 0.0, 0
        for e in range(offsets[j], offsets[j + 1]):
            total, gaps = total + max(values[e], 0.0), gaps + (values[e] < 0.0)
        if total > n_samples - gaps or (total == n_samples - gaps > 0 and turn_ties[j]):
            kept[j], total, room = 0, 2 * (n_samples - gaps) - total, room + n_samples
        copies[j], n_missing[j], n_gaps = total, gaps, n_gaps + gaps
    carriers = np.empty(room, np.uint32)
    dosages = np.empty(room, np.float32)
    missing = np.empty(n_gaps, np.uint32)
    count = gaps = 0
    for j in range(size):
        before, last_carrier, last_gap = count, 0, 0
        for e in range(np.uint64(offsets[j]), np.uint64(offsets[j + 1])):
            if values[e] < 0.0:
                missing[gaps], last_gap, gaps = samples[e] - last_gap, samples[e], gaps + 1
            elif kept[j] and values[e] > 0.0:
                carriers[np.uint64(count)], dosages[np.uint64(count)] = samples[e] - last_carrier, values[e]
                last_carrier, count = samples[e], count + 1
        e = offsets[j]
        for sample in range(0 if kept[j] else n_samples):  # the other allele is the minor one
            is_listed = e < offsets[j + 1] and samples[e] == sample
            dosage = 2.0 - values[e] if is_listed else 2.0
            if 0.0 < dosage <= 2.0:
                carriers[count], dosages[count] = sample - last_carrier, dosage
                last_carrier, count = sample, count + 1
            e += is_listed
        n_carriers[j] = count - before
    return StoredCalls(kept, copies, n_carriers, n_missing, carriers[:count], dosages[:count], missing)


class Blob(NamedTuple):
    """One array's bytes, after the header."""

    start: int
    size: int
    checksum: int
    dtype: str


@dataclass(frozen=True)
class Segment:
    """A file of consecutive variants from one partition, and what it holds."""

    name: str
    records: int  # read from the partition so far
    last: bool
    n_variants: int
    n_carriers: int
    n_missing: int
    n_skipped: int  # alleles that are not variants
    removed: list[int]  # calls, by filter
    scales: list[int]  # those of SCALES that suit its dosages
    contigs: list[str]


class _Header(NamedTuple):
    segment: Segment
    blobs: dict[str, Blob]


def _read_header(file: IO[bytes]) -> _Header:
    """A ValueError unless the file is whole."""
    length, checksum = PREFIX.unpack(file.read(PREFIX.size).ljust(PREFIX.size, b"\1"))
    size = file.seek(0, os.SEEK_END)
    file.seek(PREFIX.size)
    if length > size or deflate.crc32(text := file.read(length)) != checksum or not text:
        raise ValueError
    header = msgspec.json.decode(text, type=_Header)
    if size != PREFIX.size + length + sum(blob.size for blob in header.blobs.values()):
        raise ValueError
    return header


def read_arrays(folder: Folder, name: str, arrays: Sequence[str]) -> list[Array]:
    """A damaged segment is removed, so that the next attempt makes it again."""
    try:
        with folder.open(name) as file:
            blobs, first, found = _read_header(file).blobs, file.tell(), []
            for blob in (blobs[array] for array in arrays):
                file.seek(first + blob.start)
                if deflate.crc32(data := file.read(blob.size)) != blob.checksum:
                    raise ValueError
                is_compressed = data and np.dtype(blob.dtype).itemsize > NARROW
                found.append(np.frombuffer(QUICK.decode(data) if is_compressed else data, blob.dtype))
            return found
    except (FileNotFoundError, ValueError):
        folder.remove(name)
        raise InputError(f"{folder}/{name} is damaged; run the same command again to redo it") from None


def read_sites(folder: Folder, segment: Segment) -> pa.Table:
    """Read a segment's variants, as a table with `SITE_COLUMNS`."""
    names = ["variant_contig", "variant_position", "variant_pass"]
    names += [name + part for name in ("variant_id", "variant_allele") for part in (" lengths", "")]
    contig, position, passed, *text = read_arrays(folder, segment.name, names)
    ids, alleles = (text_of(offsets_of(lengths), data) for lengths, data in (text[:2], text[2:]))
    ref, alt = (alleles.take(np.arange(first, len(alleles), 2)) for first in (0, 1))
    return pa.table(
        [pa.array(segment.contigs).take(contig), position, ids, ref, alt, passed], schema=SITE_COLUMNS
    )


def read_calls(folder: Folder, segment: Segment, rows: Array) -> StoredCalls:
    """Read the calls of some of a segment's variants."""
    names = ["variant_minor_allele", "variant_minor_count", "carrier_offset", "missing_offset"]
    *by_variant, carriers, dosages, missing = read_arrays(
        folder, segment.name, [*names, *StoredCalls._fields[4:]]
    )
    of_carriers, of_missing = (
        expand_ranges(offsets_of(counts)[rows], counts[rows].astype(np.int64)) for counts in by_variant[2:]
    )
    return StoredCalls._make(
        [
            *(values[rows] for values in by_variant),
            carriers[of_carriers],
            dosages[of_carriers],
            missing[of_missing],
        ]
    )


def trimmed(folder: Folder, segment: Segment, rows: Array) -> Segment:
    """Write a copy of a segment with only some of its variants."""
    sites, calls = read_sites(folder, segment).take(rows), read_calls(folder, segment, rows)
    piece = _Piece(sites, calls, segment.n_skipped, np.array(segment.removed))
    return _write_segment(folder, f"trimmed-{segment.name}", [piece], segment.records, segment.last)


def finished_segments(folder: Folder, number: int) -> list[Segment]:
    """A partition's segments, up to the first that is absent or cut short."""
    found: list[Segment] = []
    with suppress(FileNotFoundError, ValueError):
        while not found or not found[-1].last:
            with folder.open(f"{number}-{len(found)}.segment") as file:
                found.append(_read_header(file).segment)
    return found


class _Piece(NamedTuple):
    """A batch's real variants, in the store's form."""

    sites: pa.Table
    calls: StoredCalls
    n_skipped: int
    removed: Array

    @classmethod
    def of(cls, batch: Batch) -> "_Piece":
        real = are_variants(batch.sites)
        kept = batch if real.all() else batch.take(np.flatnonzero(real))
        return cls(kept.sites, stored_calls(kept), len(real) - len(kept.sites), batch.removed)


def convert_partition(
    folder: Folder, number: int, reader: Reader, partition: Partition, n_samples: int
) -> list[Segment]:
    """Read a partition into segments, after those that an earlier attempt finished."""
    done = finished_segments(folder, number)
    if done and done[-1].last:
        return done
    records, nothing = done[-1].records if done else 0, _Piece.of(batch_of([], n_samples))
    held, n_entries, n_variants = [nothing], 0, 0
    for batch in reader.batches(partition, n_samples, records):
        held.append(_Piece.of(batch := reader.sieve.sifted(batch)))
        records, n_variants = records + batch.n_records, n_variants + len(batch.sites)
        n_entries += len(batch.calls.samples)
        if n_entries >= SEGMENT_ENTRIES or n_variants >= SEGMENT_VARIANTS:
            done.append(_write_segment(folder, f"{number}-{len(done)}.segment", held, records, last=False))
            held, n_entries, n_variants = [nothing], 0, 0
    return [*done, _write_segment(folder, f"{number}-{len(done)}.segment", held, records, last=True)]


def _scales_of(dosages: Array) -> tuple[list[int], Array]:
    """Find the scales that suit some dosages, to within single precision.

    It also returns the dosages, as bytes if they are whole.
    """
    if np.array_equal(dosages, whole := dosages.astype(np.uint8)):
        return list(SCALES), whole

    def suits(scale: int, some: Array) -> bool:
        return bool(np.abs(some - np.rint(some * scale) / np.float32(scale)).max() < 3e-7)

    return [scale for scale in SCALES[1:] if suits(scale, dosages[::97]) and suits(scale, dosages)], dosages


def _text_arrays(name: str, text: pa.Array) -> dict[str, Array]:
    offsets, data = buffers_of(text)
    return {f"{name} lengths": _narrowed(np.diff(offsets)), name: data[offsets[0] : offsets[-1]]}


def _encoded(array: Array) -> bytes:
    """Narrow numbers are not worth the time that compressing takes."""
    return array.tobytes() if array.itemsize <= NARROW or not len(array) else bytes(QUICK.encode(array))


def _narrowed(numbers: Array) -> Array:
    return numbers.astype(np.min_scalar_type(numbers.max(initial=0)), copy=False)


def _write_segment(folder: Folder, name: str, pieces: list[_Piece], records: int, last: bool) -> Segment:
    sites = pa.concat_tables([piece.sites for piece in pieces])
    chrom, position, ids, ref, alt, passed = (column.combine_chunks() for column in sites.columns)
    filled = [piece.calls for piece in pieces if len(piece.sites)] or [pieces[0].calls]
    calls = StoredCalls(*map(np.concatenate, zip(*filled))) if filled[1:] else filled[0]
    contigs = chrom.dictionary_encode()
    located = contigs.indices.to_numpy(), position.to_numpy(), passed.to_numpy(zero_copy_only=False)
    scales, dosages = _scales_of(calls.carrier_dosage)
    arrays = {
        **dict(zip(("variant_contig", "variant_position", "variant_pass"), located)),
        **_text_arrays("variant_id", ids),
        **_text_arrays("variant_allele", text_of(*in_turn(*buffers_of(ref), *buffers_of(alt)))),
        "variant_minor_allele": calls.minor_allele,
        "variant_minor_count": calls.minor_count,
        "carrier_offset": _narrowed(calls.n_carriers),
        "missing_offset": _narrowed(calls.n_missing),
        "carrier_sample": _narrowed(calls.carrier_sample),
        "carrier_dosage": dosages,
        "missing_sample": _narrowed(calls.missing_sample),
    }
    segment = Segment(
        name,
        records,
        last,
        len(sites),
        len(calls.carrier_sample),
        len(calls.missing_sample),
        sum(piece.n_skipped for piece in pieces),
        np.sum([piece.removed for piece in pieces], axis=0).tolist(),
        scales,
        contigs.dictionary.to_pylist(),
    )
    encoded = [_encoded(array) for array in arrays.values()]
    blobs = {
        array: Blob(start, len(data), deflate.crc32(data), arrays[array].dtype.str)
        for array, start, data in zip(arrays, offsets_of(list(map(len, encoded))).tolist(), encoded)
    }
    header = msgspec.json.encode(_Header(segment, blobs))
    with folder.writing(name, durable=False) as file:
        file.writelines([PREFIX.pack(len(header), deflate.crc32(header)), header, *encoded])
    return segment
