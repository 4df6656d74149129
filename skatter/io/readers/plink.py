"""PLINK's .bed and .pgen, with their sample and variant files."""

import logging
import os
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.kinship.pedigree import pedigree_pairs_among
from skatter.io.readers.base import (
    Entries,
    Partition,
    Reader,
    Record,
    entries_of,
    has_passed,
    partition_count,
)
from skatter.io.samples import Samples
from skatter.io.text.decoding import BLOCK_BYTES, MAX_LINE_BYTES, Cleaner, decompressed
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines
from skatter.io.text.numbers import require_positions

if TYPE_CHECKING:
    import pgenlib

logger = logging.getLogger(__name__)

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
DENSE_BYTES = 1 << 24


def read_plink_samples(path: str) -> Samples:
    """Read a .fam or .psam, with any sexes and traits."""
    lines = Lines.read(path)
    headers = int(np.argmin(np.append(pc.starts_with(lines.text, "#").to_numpy(zero_copy_only=False), False)))
    if lines.text[0].as_py().upper().split()[:2] == FAM_COLUMNS[:2]:
        headers = 1
    fields = lines[headers:].split(WHITE_SPACE, quotes=False)
    if not len(fields):
        raise InputError(f"{path} lists no samples")
    names = FAM_COLUMNS[: max(5, min(6, fields.counts[0]))]
    if headers:
        names = lines.text[headers - 1].as_py().lstrip("#").split()
        names = [name.upper() if name.upper() in (*FAM_COLUMNS, "SID") else name for name in names]
        if "IID" not in names:
            raise InputError(f"{path}, line {lines.numbers[headers - 1]}: the header has no IID column")
    fields.require(len(names), " ".join(names))
    columns = {name: fields.column(k) for k, name in enumerate(names)}
    male = female = None
    if "SEX" in columns:
        male, female = (
            pc.is_in(columns["SEX"], pa.array(list(codes), TEXT)).to_numpy(zero_copy_only=False)
            for codes in ("1Mm", "2Ff")
        )
    blank = pa.array(["-9", "0", "NA", "nan", "NONE"], TEXT)
    traits = {
        name: column
        for name, column in columns.items()
        if name not in (*FAM_COLUMNS[:5], "SID") and not pc.all(pc.is_in(column, blank)).as_py()
    }
    return Samples(
        path,
        columns["IID"],
        columns.get("FID"),
        male,
        traits,
        lambda row: f"line {fields.numbers[row]}",
        female,
    )


class PlinkPartition(NamedTuple):
    """A run of variants, and the stretch of the .bim or .pvar that describes them."""

    first_variant: int
    n_variants: int
    first_byte: int
    first_line: int
    n_bytes: int
    columns: list[str]
    variants_in_file: int


class PlinkReader(Reader):
    """What .bed and .pgen share: a file of samples and a file of variants beside the calls."""

    sample_suffixes: tuple[str, ...]
    variant_suffixes: tuple[str, ...]

    def _beside(self, suffixes: tuple[str, ...]) -> str:
        options = [os.path.splitext(self.path)[0] + suffix for suffix in suffixes]
        return next((option for option in options if os.path.exists(option)), options[0])

    def files(self) -> list[str]:
        return [self.path, self._beside(self.variant_suffixes), self._beside(self.sample_suffixes)]

    def samples(self) -> Samples:
        return read_plink_samples(self.files()[2])

    def listed_relatives(self, samples: Samples, chosen: Array) -> int:
        try:
            return pedigree_pairs_among(self.files()[2], samples, chosen)
        except InputError:  # a pedigree that nobody asked for need not be sound
            return 0

    def _line_blocks(self, size: int) -> Iterator[bytes]:
        path, carried = self.files()[1], b""
        with decompressed(path) as (content, _):
            while block := content.read(size):
                whole, newline, carried = (carried + block).rpartition(b"\n")
                if len(carried) > MAX_LINE_BYTES:
                    raise InputError(f"{path}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
                yield whole + newline
        yield carried

    def partitions(self, n_samples: int) -> list[Partition]:
        path, names, found = self.files()[1], None, []
        variant = byte = 0
        line = 1
        clean = Cleaner(path)
        pieces = partition_count(os.path.getsize(self.path))
        for block in self._line_blocks(min(max(os.path.getsize(path) // pieces, 1 << 8), BLOCK_BYTES // 4)):
            lines = Lines.of_bytes(clean(block), path, line)
            body = lines.without("#")
            if (
                names is None
                and len(body) < len(lines)
                and not (last := lines.text[len(lines) - len(body) - 1].as_py()).startswith("##")
            ):
                names = last[1:].upper().split()
            if len(body):
                if names is None:
                    names = [
                        name for name in BIM_COLUMNS if name != "CM" or len(body.text[0].as_py().split()) > 5
                    ]
                found.append((variant, len(body), byte, line, len(block), names))
            variant = variant + len(body)
            byte = byte + len(block)
            line = line + block.count(b"\n")
        if not variant:
            raise InputError(f"{path} lists no variants")
        if absent := {"CHROM", "POS", "ID", "REF", "ALT"} - set(names or ()):
            raise InputError(f"{path}: the header has no {absent.pop()} column")
        self._check(n_samples, variant)
        return [PlinkPartition(*partition, variant) for partition in found]

    def _check(self, n_samples: int, n_variants: int) -> None:
        with opened(self.path) as file:
            magic = file.read(3)
            size = file.seek(0, os.SEEK_END)
        if magic != b"\x6c\x1b\x01":
            raise InputError(
                f"{self.path}: this is not a variant-major PLINK .bed file (regions go to --sets)"
            )
        if size != (expected := 3 + n_variants * -(-n_samples // 4)):
            raise InputError(
                f"{self.path} has {size:,} bytes, but {n_samples:,} samples and {n_variants:,} variants need "
                f"{expected:,}. It is truncated, or does not belong with {' and '.join(self.files()[1:])}"
            )
        self._check_padding(n_samples, n_variants)

    def _check_padding(self, n_samples: int, n_variants: int) -> None:
        """Warn if a .bed's spare bits are not 0. Its size counts samples only to the nearest four."""
        width, used_bits = -(-n_samples // 4), 2 * (n_samples % 4)
        with opened(self.path) as file:
            file.seek(3)
            last_bytes = file.read(width * min(n_variants, 100))[width - 1 :: width]
        if used_bits and any(byte >> used_bits for byte in last_bytes):
            logger.warning(
                f"{self.path} seems to hold more than the {n_samples:,} samples of {self.files()[2]}. "
                "If lines were deleted there, every later sample has another's genotypes"
            )

    def _sites(self, partition: PlinkPartition) -> list[tuple[str, int, str, list[str], bool]]:
        _, count, byte, line, size, names, _ = partition
        with decompressed(self.files()[1]) as (content, file):
            if content is file:
                file.seek(byte)
            else:
                for at in range(0, byte, BLOCK_BYTES):
                    content.read(min(BLOCK_BYTES, byte - at))
            path = self.files()[1]
            lines = Lines.of_bytes(Cleaner(path)(content.read(size)), path, line).without("#")
        fields = lines.split(WHITE_SPACE, quotes=False)
        wanted = [name for name in ("CHROM", "ID", "REF", "ALT", "FILTER", "POS") if name in names]
        fields.require(max(map(names.index, wanted)) + 1, " ".join(names))
        positions = require_positions(fields.column(names.index("POS")), fields.error, signed=True).tolist()
        chroms, ids, refs, alts, *filters = (
            fields.column(names.index(name)).to_pylist() for name in wanted[:-1]
        )
        passed = [has_passed(value.split(";")) for value in filters[0]] if filters else [True] * count
        return list(
            zip(chroms, positions, ids, ([ref, *alt.split(",")] for ref, alt in zip(refs, alts)), passed)
        )


class BedReader(PlinkReader):
    sample_suffixes, variant_suffixes = (".fam", ".psam"), (".bim", ".pvar")

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        from bed_reader import open_bed

        partition = PlinkPartition._make(partition)
        first = partition.first_variant
        sites = self._sites(partition)
        bed = open_bed(self.path, iid_count=n_samples, sid_count=partition.variants_in_file, num_threads=1)
        step = max(1, DENSE_BYTES // n_samples)
        held: dict[int, Array] = {}

        def read(k: int) -> list[Entries]:
            start = k - k % step
            if start not in held:
                held.clear()
                held[start] = bed.read(
                    np.s_[:, first + start : first + min(start + step, len(sites))], dtype="int8"
                )
            return [entries_of(held[start][:, k - start])]

        for k, (chrom, position, name, alleles, passed) in enumerate(sites):
            yield Record(chrom, position, name, [alleles[0], ",".join(alleles[1:])], passed, partial(read, k))


class PgenReader(PlinkReader):
    sample_suffixes, variant_suffixes = (".psam", ".fam"), (".pvar", ".pvar.zst", ".pvar.gz", ".bim")

    def _open(
        self, n_samples: int, n_variants: int, first: int = 0, n_alleles: Sequence[int] = ()
    ) -> "pgenlib.PgenReader":
        """Open the file with pgenlib. `n_alleles` counts the alleles of the variants from `first` on.

        Without allele offsets, pgenlib adds the ALT alleles up, or refuses a phased file.
        """
        import pgenlib

        counts = np.full(n_variants + 1, 2, np.uintp)
        counts[0] = 0
        counts[first + 1 : first + 1 + len(n_alleles)] = n_alleles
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
        with opened(self.path) as file:
            header = file.read(11)
        if header[:3] == b"\x6c\x1b\x01":
            return super()._check(n_samples, n_variants)
        if len(header) < 11 or header[:2] != b"\x6c\x1b":
            raise InputError(f"{self.path}: this is not a PLINK 2 .pgen file, or it is truncated")
        if (claimed := struct.unpack("<II", header[3:])) != (n_variants, n_samples):
            raise InputError(
                f"{self.path} claims {claimed[0]:,} variants and {claimed[1]:,} samples, but "
                f"{' and '.join(self.files()[1:])} list {n_variants:,} and {n_samples:,}"
            )
        self._open(n_samples, n_variants).close()

    def knows_reference(self) -> bool:
        """Whether no REF is provisional, which the header's top two bits record as 1."""
        with opened(self.path) as file:
            header = file.read(12)
        return header[2] >= 2 and header[11] >> 6 == 1

    def _has_dosages(self) -> bool:
        """Whether to read dosages. A header whose record types take four bits leaves no room for them."""
        with opened(self.path) as file:
            header = file.read(12)
        return not self.hard_calls and header[2] > 2 and (header[2] < 0x10 or 4 <= header[11] & 15 < 8)

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        partition = PlinkPartition._make(partition)
        first = partition.first_variant
        sites = self._sites(partition)
        pgen = self._open(n_samples, partition.variants_in_file, first, [len(site[3]) for site in sites])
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
            for index, site in enumerate(sites, first):
                yield Record(*site, partial(read, index, len(site[3])))
