"""PLINK 2's .pgen. The usual layout is read here, many records at a time, and any other by pgenlib."""

import os
import struct
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache, partial
from typing import IO, TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import is_present, opened, size_of
from skatter.io.readers.base import BATCH_ENTRIES, Entries, Partition, Record, entries_of, read_ranges
from skatter.io.readers.batch import Batch, after
from skatter.io.readers.pgen_records import LIKE_EARLIER, UNLIKE_EARLIER, read_records
from skatter.io.readers.plink import PlinkPartition, PlinkReader
from skatter.io.text.lines import holds
from skatter.options.values import is_url
from skatter.stats.genotypes.columns import Columns

if TYPE_CHECKING:
    import pgenlib

RECORD_BYTES, MOST_ALLELES = 1 << 23, 255
HEADER_BYTES, BLOCK_VARIANTS = 12, 1 << 16
# The third byte: of a usual .pgen, of one whose index is in a .pgi, and of that .pgi.
USUAL_MODE, EXTERNAL_MODE, INDEX_MODE = 0x10, 0x20, 0x30


class PgenIndex(NamedTuple):
    n_variants: int
    type_bits: int
    length_bytes: int
    other_bits: int  # for each variant, after the types and lengths

    @classmethod
    def of(cls, header: bytes) -> "PgenIndex | None":
        """Read the layout from a .pgen's header, or return None for one that only pgenlib reads."""
        if (
            len(header) < HEADER_BYTES
            or header[2] not in (USUAL_MODE, INDEX_MODE)
            or (form := header[11]) & 8
        ):
            return None
        others = 8 * (form >> 4 & 3) + (form >> 6 == 3)
        return cls(int.from_bytes(header[3:7], "little"), 8 if form & 4 else 4, 1 + (form & 3), others)

    def block(self, file: IO[bytes], number: int, pgen_bytes: int) -> tuple[Array, Array]:
        """Read one block's record types, and their bounds in the .pgen. A cut file is a ValueError."""
        count = min(BLOCK_VARIANTS, self.n_variants - number * BLOCK_VARIANTS)
        file.seek(HEADER_BYTES + 8 * number)
        (start,) = np.frombuffer(file.read(8), "<i8")
        block_bytes = BLOCK_VARIANTS * (self.type_bits + 8 * self.length_bytes + self.other_bits) // 8
        file.seek(HEADER_BYTES + 8 * -(-self.n_variants // BLOCK_VARIANTS) + number * block_bytes)
        types = np.frombuffer(file.read(-(-count * self.type_bits // 8)), np.uint8)
        if self.type_bits == 4:
            types = np.column_stack([types & 15, types >> 4]).ravel()[:count]
        digits = np.frombuffer(file.read(count * self.length_bytes), np.uint8).reshape(
            count, self.length_bytes
        )
        bounds = start + offsets_of(sum(digit.astype(np.int64) << 8 * k for k, digit in enumerate(digits.T)))
        if start < 0 or bounds[-1] > pgen_bytes:
            raise ValueError("its records run past its end")
        return types.astype(np.int64), bounds


class _Records(NamedTuple):
    """The records of one block that are wanted, and the earlier ones to which those refer."""

    places: Array  # in the block
    kinds: Array
    n_alleles: Array
    is_wanted: Array
    sites: pa.Table  # of the wanted ones

    @classmethod
    def of(cls, wanted: Array, kinds: Array, sites: pa.Table) -> "_Records":
        stands_alone = ~np.isin(kinds & 7, (LIKE_EARLIER, UNLIKE_EARLIER))
        bases = np.maximum.accumulate(np.arange(len(kinds)) * stands_alone)
        is_wanted = np.zeros(len(kinds), bool)
        is_wanted[wanted] = True
        is_read = is_wanted.copy()
        is_read[bases[wanted]] = True
        places = np.flatnonzero(is_read)
        is_wanted, n_alleles = is_wanted[places], np.full(len(places), 2)
        if holds(alts := sites["alt"].combine_chunks(), ","):
            n_alleles[is_wanted] += pc.count_substring(alts, ",").to_numpy()
        # Of a record that is only referred to, the calls are enough.
        return cls(places, np.where(is_wanted, kinds[places], kinds[places] & 7), n_alleles, is_wanted, sites)


class PgenReader(PlinkReader):
    sample_suffixes, variant_suffixes = (".psam", ".fam"), (".pvar", ".pvar.zst", ".pvar.gz", ".bim")
    bytes_a_second = 60e6

    @cached_property
    def _index_path(self) -> str:
        """The file that holds the header and the index: the .pgen itself, or else its .pgi."""
        with opened(self.path) as file:
            start = file.read(3)
        if start not in (bytes([0x6C, 0x1B, mode]) for mode in (EXTERNAL_MODE, EXTERNAL_MODE + 1)):
            return self.path
        if not is_present(index := f"{self.path}.pgi"):
            raise InputError(f"{self.path} has an external index, but there is no {index}")
        return index

    def files(self) -> list[str]:
        return list(dict.fromkeys([*super().files(), self._index_path]))

    @cached_property
    def _header(self) -> bytes:
        with opened(self._index_path) as file:
            return file.read(HEADER_BYTES)

    def _open(self, n_samples: int, n_variants: int, n_alleles: Mapping[int, int]) -> "pgenlib.PgenReader":
        """Open the file with pgenlib. `n_alleles` counts the alleles of the variants that will be read.

        Without allele offsets, pgenlib adds the ALT alleles up, or refuses a phased file.
        """
        import pgenlib

        counts = np.full(n_variants + 1, 2, np.uintp)
        counts[0] = 0
        counts[1:][list(n_alleles)] = list(n_alleles.values())
        allele_offsets = np.cumsum(counts, dtype=np.uintp)
        try:
            return pgenlib.PgenReader(
                os.fsencode(self.path), n_samples, n_variants, allele_idx_offsets=allele_offsets
            )
        except (RuntimeError, MemoryError) as error:
            raise InputError(
                f"{self.path}: the file is truncated or damaged ({str(error).strip()})"
            ) from None

    def _check(self, n_samples: int, n_variants: int) -> None:
        header = self._header
        if is_url(self.path) and header[:2] == b"\x6c\x1b" and not PgenIndex.of(header):
            raise InputError(
                f"{self.path}: a .pgen of this layout is read only from a disk. Copy it to one, or rewrite "
                "it with plink2 --make-pgen"
            )
        if header[:3] == b"\x6c\x1b\x01":
            return super()._check(n_samples, n_variants)
        if len(header) < 11 or header[:2] != b"\x6c\x1b":
            raise InputError(f"{self.path}: this is not a PLINK 2 .pgen file, or it is truncated")
        if (claimed := struct.unpack("<II", header[3:11])) != (n_variants, n_samples):
            raise InputError(
                f"{self.path} claims {claimed[0]:,} variants and {claimed[1]:,} samples, but "
                f"{' and '.join(self.files()[1:3])} list {n_variants:,} and {n_samples:,}"
            )
        if index := PgenIndex.of(header):
            self._block(index, (n_variants - 1) // BLOCK_VARIANTS)
        elif self._index_path != self.path:
            raise InputError(
                f"{self._index_path}: an external index of this layout is not read. Rewrite the files with "
                "plink2 --make-pgen"
            )
        else:
            self._open(n_samples, n_variants, {}).close()

    def _block(self, index: PgenIndex, number: int) -> tuple[Array, Array]:
        try:
            with opened(self._index_path) as file:
                return index.block(file, number, size_of(self.path))
        except ValueError as error:
            raise InputError(f"{self.path}: the file is truncated or damaged ({error})") from None

    def batches(self, partition: Partition, n_samples: int, skipped: int = 0) -> Iterator[Batch]:
        if index := PgenIndex.of(self._header):
            return after(self._batches(index, partition, n_samples), skipped)
        return super().batches(partition, n_samples, skipped)

    def _batches(self, index: PgenIndex, partition: Partition, n_samples: int) -> Iterator[Batch]:
        with opened(self.path) as file:
            block = lru_cache(1)(partial(self._block, index))
            for numbers, sites in self.site_blocks(partition):
                while len(sites):
                    kinds, bounds = block(int(numbers[0]) // BLOCK_VARIANTS)
                    places = numbers - (first := numbers[0] // BLOCK_VARIANTS * BLOCK_VARIANTS)
                    places = places[: np.searchsorted(places, len(kinds))]
                    count = np.searchsorted(
                        offsets_of(bounds[places + 1] - bounds[places])[:-1], RECORD_BYTES
                    )
                    records = _Records.of(places[:count], kinds, sites.slice(0, count))
                    data = read_ranges(file, bounds[records.places], bounds[records.places + 1], self.path)
                    yield from self._decoded(records, data, np.diff(bounds)[records.places], first, n_samples)
                    numbers, sites = numbers[count:], sites.slice(count)

    def _decoded(
        self, records: _Records, data: bytes, sizes: Array, first: int, n_samples: int
    ) -> Iterator[Batch]:
        """Decode some records of the block that begins with variant `first`."""
        if records.n_alleles.max() > MOST_ALLELES:
            number = first + records.places[records.n_alleles.argmax()] + 1
            raise InputError(
                f"{self.files()[1]}, variant {number:,}: a .pgen's site has at most {MOST_ALLELES} alleles"
            )
        layout = np.frombuffer(data, np.uint8), offsets_of(sizes), records.kinds, records.n_alleles
        reached, rows = np.zeros(1, np.int64), offsets_of(records.is_wanted)
        while (start := reached[0]) < len(sizes):
            try:
                calls = read_records(*layout, n_samples, not self.hard_calls, BATCH_ENTRIES, reached)
            except IndexError:
                number = first + records.places[reached[0]] + 1
                raise InputError(
                    f"{self.path}, variant {number:,}: the file is truncated or damaged"
                ) from None
            done = slice(start, reached[0])
            columns = np.flatnonzero(np.repeat(records.is_wanted[done], records.n_alleles[done] - 1))
            sites = records.sites.slice(rows[start], rows[reached[0]] - rows[start])
            yield Batch.of(sites, Columns(n_samples, *calls).take(columns))

    def knows_reference(self) -> bool:
        """Whether no REF is provisional, which the header's top two bits record as 1."""
        header = self._header
        return len(header) == HEADER_BYTES and header[2] >= 2 and header[11] >> 6 == 1

    def _has_dosages(self) -> bool:
        """Whether to read dosages. A header whose record types take four bits leaves no room for them."""
        header = self._header
        return not self.hard_calls and header[2] > 2 and (header[2] < 0x10 or 4 <= header[11] & 15 < 8)

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        sites = {
            number: (chrom, position, name, [ref, *alt.split(",")], passed)
            for numbers, block in self.site_blocks(partition)
            for number, chrom, position, name, ref, alt, passed in zip(
                numbers.tolist(), *block.to_pydict().values()
            )
        }
        n_alleles = {number: len(site[3]) for number, site in sites.items()}
        pgen = self._open(n_samples, PlinkPartition.of(partition).variants_in_file, n_alleles)
        dosages = self._has_dosages()
        unphased = not pgen.hardcall_phase_present()
        calls = np.empty(n_samples, np.int8)
        fractions = np.empty(n_samples, np.float32)

        def read_allele(index: int, allele: int, biallelic: bool) -> Entries:
            if dosages and biallelic:
                if unphased and pgen.has_sparse_dosages(index):  # the sparse call misreads phased records
                    return cast(Entries, pgen.read_sparse_dosages32(index))
                pgen.read_dosages(index, fractions)
                return entries_of(fractions)
            if biallelic and pgen.has_sparse(index):
                return cast(Entries, pgen.read_sparse8(index))
            pgen.read(index, calls, allele)
            return entries_of(calls)

        def read(index: int, n_alleles: int) -> list[Entries]:
            try:
                return [read_allele(index, allele, n_alleles == 2) for allele in range(1, n_alleles)]
            except RuntimeError as error:
                raise InputError(
                    f"{self.path}, variant {index + 1:,}: the file is truncated or damaged ({error})"
                ) from None

        with pgen:
            for index, site in sites.items():
                yield Record(*site, partial(read, index, len(site[3])))
