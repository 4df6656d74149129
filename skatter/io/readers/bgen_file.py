"""A BGEN file's header, and the records that follow it: where each lies, its site, and its unpacked calls."""

import os
import re
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple, cast

import deflate
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.readers.base import MAX_SAMPLES
from skatter.io.readers.batch import MOST_SPLIT_ENTRIES, SITE_COLUMNS
from skatter.io.readers.bgen_records import LAYOUT_1_BYTES, calls_span, read_sites
from skatter.io.text.buffers import text_of

SMALLEST_RECORD, LARGEST_RECORD = 20, 16 * MOST_SPLIT_ENTRIES
HAS_SAMPLE_IDS = 1 << 31
UNCOMPRESSED, ZLIB, ZSTD = range(3)
# How compressed calls begin.
MAGIC = {ZLIB: re.compile(rb"\x78[\x01\x5e\x9c\xda]"), ZSTD: re.compile(rb"\x28\xb5\x2f\xfd")}
ZSTD_CODEC = pa.Codec("zstd")
READ_BYTES, SITES_AT_ONCE, USUAL_SITE_BYTES = 8 << 20, 1 << 14, 256
DAMAGED = "the file is truncated or damaged"


class Records(NamedTuple):
    """Some consecutive records. Places count the file's bytes."""

    sites: pa.Table
    n_alleles: Array
    starts: Array
    calls_starts: Array
    stops: Array


class BgenFile(NamedTuple):
    path: str
    size: int
    first_record: int
    n_variants: int
    n_samples: int
    layout: int
    compression: int
    ids_start: int | None  # of the samples' IDs

    @classmethod
    def of(cls, path: str) -> "BgenFile":
        """Read the header, and check its counts before anything is allocated by them."""
        with opened(path) as file:
            start = file.read(20)
            size = file.seek(0, os.SEEK_END)
            if len(start) < 20 or start[16:] not in (b"bgen", bytes(4)):
                raise InputError(f"{path}: this is not a BGEN file, or it is truncated")
            offset, length, n_variants, n_samples = struct.unpack("<4I", start[:16])
            fits = 20 <= length <= offset and offset + SMALLEST_RECORD * n_variants <= size - 4
            file.seek(length)
            flags = int.from_bytes(file.read(4), "little")
        named = bool(flags & HAS_SAMPLE_IDS)
        if not fits or not 0 < n_samples <= MAX_SAMPLES or (named and 2 * n_samples > offset):
            raise InputError(
                f"{path}: the header claims {n_variants:,} variants and {n_samples:,} samples, which its "
                f"{size:,} bytes cannot hold (or past the limit of {MAX_SAMPLES:,} samples). "
                "It is truncated or damaged"
            )
        layout, compression = flags >> 2 & 15, flags & 3
        if layout not in (1, 2) or compression > ZSTD:
            raise InputError(
                f"{path}: the header is truncated or damaged (layout {layout}, compression {compression})"
            )
        ids_start = length + 4 if named else None
        return cls(path, size, offset + 4, n_variants, n_samples, layout, compression, ids_start)

    def sample_ids(self) -> pa.Array | None:
        if self.ids_start is None:
            return None
        with opened(self.path) as file:
            file.seek(self.ids_start)
            data = file.read(self.first_record - self.ids_start)
        names, at = [], 8
        for _ in range(self.n_samples):
            start, at = at + 2, at + 2 + int.from_bytes(data[at : at + 2], "little")
            names.append(data[start:at])
        try:
            if at > len(data) or struct.unpack("<II", data[:8]) != (at, self.n_samples):
                raise ValueError("they do not fit their stated number and length")
            return pa.array(names, pa.large_binary()).cast(SITE_COLUMNS.field("id").type)
        except ValueError as error:
            raise InputError(f"{self.path}: its sample IDs are damaged, or not UTF-8 ({error})") from None

    @property
    def _form(self) -> tuple[int, int]:
        """The layout, and the bytes of a record's calls if it does not state them."""
        is_fixed = (self.layout, self.compression) == (1, UNCOMPRESSED)
        return self.layout, LAYOUT_1_BYTES * self.n_samples * is_fixed

    def damage(self, start: int, cause: str) -> InputError:
        return InputError(f"{self.path}, the variant at byte {start:,}: {DAMAGED} ({cause})")

    def _span(self, data: bytes, start: int, stop: int) -> tuple[int, int]:
        """Find the calls of the record at byte `start`, which `data` begins with. It must end by `stop`."""
        first, last = calls_span(np.frombuffer(data, np.uint8), 0, *self._form)
        if last > min(stop - start, LARGEST_RECORD):
            raise self.damage(start, "it ends inside this variant" if stop == self.size else "it is too long")
        return first, last

    def _records(self, data: bytes, start: int, has_calls: bool) -> Records:
        """Parse the whole records in `data`, which begins at byte `start` and may leave out their calls."""
        rows, text, bounds = read_sites(np.frombuffer(data, np.uint8), *self._form, has_calls)
        starts, calls_starts, stops, positions, n_alleles, n_samples, n_commas = rows.T.copy()
        names = text_of(bounds, text)
        chroms, ids, refs, alts = (names.take(np.arange(k, len(names), 4)) for k in range(4))
        for is_bad, cause in (
            (n_alleles == 0, "it has no alleles"),
            (n_commas > 0, "an allele holds a comma"),
            ((n_samples != self.n_samples) & (self.layout == 1), "its number of samples is not the header's"),
        ):
            if is_bad.any():
                raise self.damage(start + starts[is_bad.argmax()], cause)
        try:
            names.validate(full=True)
        except ValueError:
            raise InputError(f"{self.path}, after byte {start:,}: {DAMAGED} (a name is not UTF-8)") from None
        alts = pc.replace_substring_regex(alts, "^$", ".")
        sites = pa.table([chroms, positions, ids, refs, alts, np.ones(len(rows), bool)], schema=SITE_COLUMNS)
        return Records(sites, n_alleles, start + starts, start + calls_starts, start + stops)

    def _read(self, file: IO[bytes], count: int) -> bytes:
        if len(data := file.read(count)) < count:
            raise InputError(f"{self.path} was cut short while it was being read")
        return data

    def records(self, file: IO[bytes], start: int, stop: int) -> Iterator[tuple[Records, bytes]]:
        """Read from `start` to `stop`, and yield some records at a time, with bytes that begin with them."""
        file.seek(start)
        data = b""
        while start < stop:
            wanted = max(self._span(data, start, stop)[1], min(READ_BYTES, stop - start))
            data += self._read(file, wanted - len(data))
            if len((records := self._records(data, start, True)).starts):
                yield records, data
                data, start = data[records.stops[-1] - start :], int(records.stops[-1])

    def records_without_calls(self, file: IO[bytes], start: int, stop: int) -> Iterator[Records]:
        """Yield the same records, but seek past their calls."""
        while start < stop:
            first, pieces = start, list[bytes]()
            while start < stop and len(pieces) < SITES_AT_ONCE:
                file.seek(start)
                data = file.read(USUAL_SITE_BYTES)
                while (span := self._span(data, start, stop))[0] > len(data):
                    data += self._read(file, span[0] - len(data))
                pieces.append(data[: span[0]])
                start += span[1]
            yield self._records(b"".join(pieces), first, False)

    def unpacked_sizes(self, data: bytes, starts: Array, stops: Array) -> Array:
        """Give the size that each record's calls, which lie between these places of `data`, say they have."""
        if self.compression == UNCOMPRESSED:
            return np.asarray(stops - starts)
        if self.layout == 1:
            return np.full(len(starts), LAYOUT_1_BYTES * self.n_samples)
        digits = np.frombuffer(data, np.uint8).take(starts[:, None] + np.arange(4), mode="clip")
        return np.asarray(digits.view("<u4")[:, 0], np.int64)

    def unpacked(self, calls: memoryview, size: int) -> bytes:
        """Unpack one record's calls, and check any checksum. Damage is a ValueError."""
        if self.compression == UNCOMPRESSED:
            return cast(bytes, calls)
        packed = calls[4:] if self.layout == 2 else calls
        try:
            if self.compression == ZSTD:
                return cast(bytes, ZSTD_CODEC.decompress(packed, size, asbytes=True))
            if len(data := deflate.zlib_decompress(packed, max(size, 1))) == size:
                return cast(bytes, data)
        except (OSError, deflate.DeflateError) as error:
            raise ValueError(str(error)) from None
        raise ValueError("its calls are not of the stated length")

    def start_after(self, file: IO[bytes], at: int) -> int | None:
        """Find a record that starts soon after byte `at`, as the end of calls that unpack; or give None.

        Nothing marks a record's start, so each partition also checks that it ends on the next one's.
        """
        if self.compression == UNCOMPRESSED:
            return None
        usual, lengths = self.size // self.n_variants + 16, 4 * self.layout
        file.seek(at)
        data, searched = b"", lengths
        for _ in range(16):
            data += file.read(usual)
            for match in MAGIC[self.compression].finditer(data, searched):
                start = match.start() - lengths + 4
                stop = start + int.from_bytes(data[start - 4 : start], "little")
                size = int(self.unpacked_sizes(data, np.array([start]), np.array([stop]))[0])
                if self.n_samples < size <= 16 * (self.n_samples + 1) and stop - start <= 2 * size + 64:
                    data += file.read(max(stop - len(data), 0))
                    if self._unpacks(memoryview(data)[start:stop], size):
                        return at + stop if at + stop < self.size else None
                searched = match.end()
        return None

    def _unpacks(self, calls: memoryview, size: int) -> bool:
        try:
            return self.unpacked(calls, size)[:4] == struct.pack("<I", self.n_samples) or self.layout == 1
        except ValueError:
            return False
