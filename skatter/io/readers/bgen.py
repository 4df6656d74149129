"""BGEN, with an optional Oxford .sample file."""

import itertools
import logging
import math
import os
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, cast

import deflate
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.readers.base import (
    MAX_SAMPLES,
    Entries,
    OfReference,
    Partition,
    Reader,
    Record,
    checked_dosages,
    entries_of,
    partition_count,
)
from skatter.io.readers.batch import MOST_SPLIT_ENTRIES, too_many_alleles
from skatter.io.samples import Samples
from skatter.io.tables.table import FAMILY_COLUMNS, SAMPLE_COLUMNS, plain
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines

if TYPE_CHECKING:
    import bgen

logger = logging.getLogger(__name__)

SMALLEST_VARIANT_BYTES = 20
HAS_SAMPLE_IDS = 1 << 31
ZLIB = "zlib"


def read_sample_file(path: str) -> Samples:
    """Read Oxford's .sample layout, or a plain list of IIDs, or of FIDs and IIDs."""
    fields = Lines.read(path).split(WHITE_SPACE)
    names = [plain(name) for name in fields.row(0)]
    has_types = len(fields) > 1 and fields.row(1)[0] == "0" and set(fields.row(1)) <= set("0DCPB")
    if has_types or set(names) & {*SAMPLE_COLUMNS, "id1"}:
        fields = fields.take(np.arange(1 + has_types, len(fields)))
    else:
        names = ["iid"] if len(names) == 1 else ["fid", "iid"]
    fields.require(len(names), " ".join(names))
    iid = next((names.index(name) for name in SAMPLE_COLUMNS if name in names), 0)
    fid = next(
        (fields.column(k) for k, name in enumerate(names) if name in FAMILY_COLUMNS and k != iid), None
    )
    male = female = None
    if "sex" in names:
        sexes = pc.ascii_lower(fields.column(names.index("sex")))
        male, female = (
            pc.is_in(sexes, pa.array(codes, TEXT)).to_numpy(zero_copy_only=False)
            for codes in (["1", "m", "male"], ["2", "f", "female"])
        )
    return Samples(
        path, fields.column(iid), fid, male, place=lambda row: f"line {fields.numbers[row]}", female=female
    )


class BgenReader(Reader):
    """Reads BGEN. A partition is [first variant, count]."""

    sample_file: str | None = None

    def files(self) -> list[str]:
        beside = os.path.splitext(self.path)[0] + ".sample"
        if self.sample_file or os.path.exists(beside):
            return [self.path, self.sample_file or beside]
        return [self.path]

    def _header(self) -> tuple[int, int, bool]:
        """Variant and sample counts, checked before the library allocates by them; and whether IDs follow."""
        with opened(self.path) as file:
            start = file.read(20)
            size = file.seek(0, os.SEEK_END)
            if len(start) < 20 or start[16:] not in (b"bgen", bytes(4)):
                raise InputError(f"{self.path}: this is not a BGEN file, or it is truncated")
            offset, length, n_variants, n_samples = struct.unpack("<4I", start[:16])
            fits = 20 <= length <= offset and offset + SMALLEST_VARIANT_BYTES * n_variants <= size - 4
            file.seek(length)
            named = fits and bool(struct.unpack("<I", file.read(4))[0] & HAS_SAMPLE_IDS)
        if not fits or not 0 < n_samples <= MAX_SAMPLES or (named and 2 * n_samples > offset):
            raise InputError(
                f"{self.path}: the header claims {n_variants:,} variants and {n_samples:,} samples, "
                "which its "
                f"{size:,} bytes cannot hold (or past the limit of {MAX_SAMPLES:,} samples). "
                "It is truncated or damaged"
            )
        return n_variants, n_samples, named

    def _open(self) -> "bgen.BgenReader":
        import bgen

        try:
            return bgen.BgenReader(self.path, delay_parsing=True)
        except (ValueError, RuntimeError, OSError, IndexError, MemoryError) as error:
            raise InputError(f"{self.path}: the header is truncated or damaged ({error})") from None

    def samples(self) -> Samples:
        _, n_samples, named = self._header()
        embedded = self._embedded_samples() if named else None
        if len(self.files()) == 1:
            if embedded is None:
                raise InputError(f"{self.path} holds no sample IDs; name its sample file with --sample")
            return embedded
        listed = read_sample_file(self.files()[1])
        if len(listed) != n_samples:
            raise InputError(
                f"{listed.source} lists {len(listed):,} samples, but {self.path} has {n_samples:,}"
            )
        if embedded and not embedded.iid.equals(listed.iid) and embedded.count_among(listed.iid) == n_samples:
            logger.warning(
                f"{listed.source} lists the samples of {self.path} in another order, and is believed"
            )
        return listed

    def _embedded_samples(self) -> Samples:
        with self._open() as reader:
            try:
                names = pa.array(reader.samples, TEXT)
            except (ValueError, RuntimeError, IndexError) as error:
                raise InputError(f"{self.path}: its sample IDs are damaged, or not UTF-8 ({error})") from None
        return Samples(self.path, names)

    def partitions(self, n_samples: int) -> list[Partition]:
        n_variants = self._header()[0]
        step = -(-n_variants // partition_count(4 * os.path.getsize(self.path))) or 1
        return [[first, min(step, n_variants - first)] for first in range(0, n_variants, step)]

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        first, count = cast(Sequence[int], partition)
        size = os.path.getsize(self.path)
        with self._open() as reader, opened(self.path) as file:
            variants = iter(reader)
            for index in range(first + count):
                place = f"{self.path}, variant {index + 1:,}"
                try:
                    variant = next(variants)
                    if variant.next_variant_offset > size:
                        raise ValueError("it ends inside this variant")
                    name = variant.rsid if variant.rsid not in ("", ".") else variant.varid or "."
                    read = partial(self._read, file, variant, n_samples, place)
                    record = Record(variant.chrom, variant.pos, name, variant.alleles, True, read)
                except (StopIteration, ValueError, RuntimeError, IndexError, MemoryError) as error:
                    raise InputError(f"{place}: the file is truncated or damaged ({error})") from None
                if index >= first:
                    yield record
            if first + count == self._header()[0] and variant.next_variant_offset < size:
                raise InputError(
                    f"{self.path} goes on after the {first + count:,} variants that its header counts"
                )

    def _read(self, file: IO[bytes], variant: "bgen.BgenVar", n_samples: int, place: str) -> list[Entries]:
        n_alleles = len(variant.alleles)
        if n_alleles > 2 and math.comb(n_alleles + 1, 2) * max(n_samples, n_alleles) > 2 * MOST_SPLIT_ENTRIES:
            raise too_many_alleles(place, n_alleles)  # each genotype has a probability for each sample
        try:
            _check_zlib(file, variant, n_samples)
            columns = [variant.alt_dosage] if len(variant.alleles) == 2 else _dosages_by_allele(variant)
            ploidy = variant.ploidy
        except (ValueError, RuntimeError, IndexError, MemoryError, deflate.DeflateError) as error:
            raise InputError(
                f"{place}: the file is damaged, or a call is not haploid or diploid ({error})"
            ) from None
        if (haploid := ploidy == 1).any():
            columns = [np.where(haploid, 2 * dosages, dosages) for dosages in columns]
        # PLINK 2 lists the reference last, so nearly everyone has two copies of the second allele.
        if len(columns) == 1 and len(others := np.flatnonzero(columns[0] != 2)) < len(ploidy) / 4:
            values = checked_dosages(columns[0][others].astype(float), self.hard_calls, place)
            return [OfReference(others, np.where(values < 0, values, 2 - values))]
        return [
            (samples, checked_dosages(values.astype(float), self.hard_calls, place))
            for samples, values in map(entries_of, columns)
        ]


def _check_zlib(file: IO[bytes], variant: "bgen.BgenVar", n_samples: int) -> None:
    """Raise an error if a variant's calls fail their checksum, which the library does not look at."""
    if variant.compression != ZLIB:
        return
    file.seek(variant.fileoffset)
    data = file.read(variant.next_variant_offset - variant.fileoffset)
    at = 4 * (variant.layout == 1)
    for _ in ("ID", "rsID", "chromosome"):
        at += 2 + int.from_bytes(data[at : at + 2], "little")
    at += 4 + 2 * (variant.layout == 2)
    for _ in variant.alleles:
        at += 4 + int.from_bytes(data[at : at + 4], "little")
    size = 6 * n_samples if variant.layout == 1 else int.from_bytes(data[at + 4 : at + 8], "little")
    if len(deflate.zlib_decompress(data[at + 4 * variant.layout :], max(size, 1))) != size:
        raise ValueError("its calls are not of the stated length")


def _dosages_by_allele(variant: "bgen.BgenVar") -> list[Array]:
    """Each ALT's dosages, (samples,), at a multi-allelic site.

    BGEN lists unphased genotypes in colexicographic order.
    """
    probabilities = variant.probabilities
    ploidy = variant.ploidy
    n_alleles = len(variant.alleles)
    dosages = np.full((len(ploidy), n_alleles), np.nan)
    for copies in np.unique(ploidy[ploidy > 0]).tolist():
        if variant.is_phased:
            counts = np.tile(np.eye(n_alleles), (copies, 1))
        else:
            genotypes = sorted(
                itertools.combinations_with_replacement(range(n_alleles), copies), key=lambda g: g[::-1]
            )
            counts = np.array([np.bincount(genotype, minlength=n_alleles) for genotype in genotypes], float)
        dosages[ploidy == copies] = probabilities[ploidy == copies, : len(counts)] @ counts
    return list(dosages.T[1:])
