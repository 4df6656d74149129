"""PLINK's sample and variant files."""

import logging
import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, count_ones
from skatter.compiled.kernel import inner_kernel
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.kinship.pedigree import pedigree_pairs_among
from skatter.io.readers.base import (
    Partition,
    Reader,
    partition_count,
)
from skatter.io.readers.batch import by_allele, sites_of_columns, sites_of_text
from skatter.io.samples import Samples
from skatter.io.text.decoding import BLOCK_BYTES, MAX_LINE_BYTES, Cleaner, decompressed
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines
from skatter.io.text.numbers import require_positions

logger = logging.getLogger(__name__)

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
# The variant file is read this much at a time. A compressed one is read from its start for each partition.
SITE_BYTES, MOST_COMPRESSED_PARTITIONS = 1 << 20, 16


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
    iid, fid = columns["IID"], columns.get("FID")
    return Samples(path, iid, fid, male, traits, lambda row: f"line {fields.numbers[row]}", female)


def _headings(lines: Lines) -> list[str] | None:
    """The columns of a .pvar or .bim, from its first lines; None if they do not tell yet."""
    body = lines.without("#")
    if len(body) < len(lines) and not (last := lines.text[len(lines) - len(body) - 1].as_py()).startswith(
        "##"
    ):
        return list(last[1:].upper().split())
    if not len(body):
        return None
    return [name for name in BIM_COLUMNS if name != "CM" or len(body.text[0].as_py().split()) > 5]


def _plain_lines(block: bytes) -> tuple[bool, int]:
    """Whether it is plain ASCII lines, none blank or a comment; and their number."""
    n_odd, n_lines = _count_lines(np.frombuffer(b"\n" + block + b"A" * (WINDOW + 1), np.uint8))
    return not n_odd and block.endswith(b"\n"), n_lines - 1


@inner_kernel
def _count_lines(text: Array) -> tuple[int, int]:
    n_odd = n_lines = 0
    for at in range(0, len(text) - WINDOW, WINDOW):
        ends = bytes_within(text, at, ord("\n"), ord("\n"))
        begins_oddly = bytes_within(text, at + 1, 0, ord("/")) | bytes_within(
            text, at + 1, ord(";"), ord(";")
        )
        is_odd = (
            bytes_within(text, at, 0, 8) | bytes_within(text, at, 11, 31) | bytes_within(text, at, 127, 255)
        )
        n_odd, n_lines = n_odd + count_ones(is_odd | (ends & begins_oddly)), n_lines + count_ones(ends)
    return n_odd, n_lines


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

    def _line_blocks(self, size: int, first_byte: int = 0, n_bytes: float = math.inf) -> Iterator[bytes]:
        path, carried = self.files()[1], b""
        with decompressed(path) as (content, file):
            if content is file:
                file.seek(first_byte)
            else:
                for at in range(0, first_byte, BLOCK_BYTES):
                    content.read(min(BLOCK_BYTES, first_byte - at))
            while n_bytes and (block := content.read(int(min(size, n_bytes)))):
                (whole, newline, carried), n_bytes = (carried + block).rpartition(b"\n"), n_bytes - len(block)
                if len(carried) > MAX_LINE_BYTES:
                    raise InputError(f"{path}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
                yield whole + newline
        yield carried

    def partitions(self, n_samples: int) -> list[Partition]:
        path, names, found = self.files()[1], None, list[PlinkPartition]()
        variant = byte = 0
        line, clean = 1, Cleaner(path)
        with decompressed(path) as (content, file):
            is_plain, size = content is file, os.path.getsize(path)
        pieces = partition_count(os.path.getsize(self.path) + size)
        step = max(
            size // pieces if is_plain else 8 * size // min(pieces, MOST_COMPRESSED_PARTITIONS), 1 << 8
        )
        for block in self._line_blocks(min(step, SITE_BYTES)):
            is_regular, count = _plain_lines(block)
            n_lines = count
            if names is None or not is_regular:
                lines = Lines.of_bytes(clean(block), path, line)
                count, names = len(lines.without("#")), names or _headings(lines)
            if found and byte - found[-1].first_byte < step:
                found[-1] = found[-1]._replace(
                    n_variants=found[-1].n_variants + count, n_bytes=found[-1].n_bytes + len(block)
                )
            elif count and names:
                found.append(PlinkPartition(variant, count, byte, line, len(block), names, 0))
            variant, byte, line = variant + count, byte + len(block), line + n_lines
        if not variant:
            raise InputError(f"{path} lists no variants")
        if absent := {"CHROM", "POS", "ID", "REF", "ALT"} - set(names or ()):
            raise InputError(f"{path}: the header has no {absent.pop()} column")
        self._check(n_samples, variant)
        return [partition._replace(variants_in_file=variant) for partition in found]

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

    def _sites_of_block(self, block: bytes, names: list[str], line: int) -> tuple[pa.Table, int]:
        """Parse a block of lines into sites, and count its lines."""
        path, (is_regular, n_lines) = self.files()[1], _plain_lines(block)
        separators = [mark for mark in "\t " if mark.encode() in block]
        if is_regular and len(separators) == 1 and (sites := sites_of_text(block, names, separators[0])):
            return sites, n_lines
        fields = (
            Lines.of_bytes(Cleaner(path)(block), path, line).without("#").split(WHITE_SPACE, quotes=False)
        )
        wanted = [name for name in ("CHROM", "ID", "REF", "ALT", "FILTER", "POS") if name in names]
        fields.require(max(map(names.index, wanted)) + 1, " ".join(names))
        columns = {name: fields.column(names.index(name)) for name in wanted}
        positions = require_positions(columns["POS"], fields.error, signed=True)
        return sites_of_columns(columns | {"POS": pa.array(positions)}), n_lines

    def site_blocks(self, partition: Partition) -> Iterator[tuple[int, pa.Table]]:
        """Some records at a time: the number of the first, and their sites."""
        first, _, byte, line, size, names, _ = PlinkPartition._make(partition)
        for block in filter(None, self._line_blocks(SITE_BYTES, byte, size)):
            sites, n_lines = self._sites_of_block(block, names, line)
            if len(sites):
                yield first, sites
            first, line = first + len(sites), line + n_lines

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        return (by_allele(sites)[0] for _, sites in self.site_blocks(partition))
