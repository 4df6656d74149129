"""PLINK's sample and variant files."""

import hashlib
import itertools
import logging
import os
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.compiled.bits import WINDOW, bytes_within, count_ones
from skatter.compiled.kernel import inner_kernel
from skatter.errors import InputError
from skatter.io.folder import is_present, opened, size_of
from skatter.io.kinship.pedigree import pedigree_pairs_among
from skatter.io.readers.base import (
    KEPT_SUFFIX,
    Partition,
    Reader,
    partition_count,
)
from skatter.io.readers.batch import by_allele, sites_of_columns, sites_of_text
from skatter.io.samples import Samples
from skatter.io.text.decoding import MAX_LINE_BYTES, Cleaner, decompressed
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines
from skatter.io.text.numbers import require_positions
from skatter.options.values import is_url

logger = logging.getLogger(__name__)

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
# The variant file is read this much at a time.
SITE_BYTES = 1 << 20
COPY_CODEC = pa.Codec("zstd", 1)
NEWLINE, SLASH, SEMICOLON = b"\n/;"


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
        ends = bytes_within(text, at, NEWLINE, NEWLINE)
        begins_oddly = bytes_within(text, at + 1, 0, SLASH) | bytes_within(text, at + 1, SEMICOLON, SEMICOLON)
        is_odd = (
            bytes_within(text, at, 0, 8) | bytes_within(text, at, 11, 31) | bytes_within(text, at, 127, 255)
        )
        n_odd, n_lines = n_odd + count_ones(is_odd | (ends & begins_oddly)), n_lines + count_ones(ends)
    return n_odd, n_lines


class LineBlock(NamedTuple):
    """Some whole lines of a .bim or .pvar."""

    first_variant: int
    n_variants: int
    n_chosen: int
    first_line: int
    n_bytes: int
    start: int  # in the file's text, or else in its copy
    stop: int


class PlinkPartition(NamedTuple):
    """The variants that some blocks of lines describe."""

    blocks: list[LineBlock]
    columns: list[str]
    variants_in_file: int
    copy: str | None  # the file in the scratch folder that holds the blocks, each compressed

    @classmethod
    def of(cls, partition: Partition) -> "PlinkPartition":
        made = cls._make(partition)
        return made._replace(blocks=[LineBlock._make(block) for block in made.blocks])


class PlinkReader(Reader):
    """What .bed and .pgen share: a file of samples and a file of variants beside the calls."""

    sample_suffixes: tuple[str, ...]
    variant_suffixes: tuple[str, ...]

    def _beside(self, suffixes: tuple[str, ...]) -> str:
        options = [os.path.splitext(self.path)[0] + suffix for suffix in suffixes]
        return next(filter(is_present, options), options[0])

    @cached_property
    def _companions(self) -> list[str]:
        return [self._beside(self.variant_suffixes), self._beside(self.sample_suffixes)]

    def files(self) -> list[str]:
        return [self.path, *self._companions]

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

    def _list_blocks(self, size: int, copy: IO[bytes] | None) -> tuple[list[LineBlock], list[str], int]:
        """Go through the variant file, `size` bytes at a time, for its columns and its number of variants.

        It lists the blocks in which any variant is chosen.
        """
        path, names, blocks = self.files()[1], list[str](), []
        variant = byte = 0
        line, clean = 1, Cleaner(path)
        for text in self._line_blocks(size):
            is_regular, count = _plain_lines(text)
            n_lines = count
            if not names or not is_regular:
                lines = Lines.of_bytes(clean(text), path, line)
                count, names = len(lines.without("#")), names or _headings(lines) or []
            if count and (absent := {"CHROM", "POS", "ID", "REF", "ALT"} - set(names)):
                raise InputError(f"{path}: the header has no {min(absent)} column")
            n_chosen = count
            if count and self.sieve.limits_variants:
                n_chosen = int(self.sieve.passes(self._sites_of_block(text, names, line)).sum())
            if n_chosen:
                start = copy.tell() if copy else byte
                length = copy.write(COPY_CODEC.compress(text)) if copy else len(text)
                blocks.append(LineBlock(variant, count, n_chosen, line, len(text), start, start + length))
            variant, byte, line = variant + count, byte + len(text), line + n_lines
        if not variant:
            raise InputError(f"{path} lists no variants")
        return blocks, names, variant

    def partitions(self, n_samples: int) -> list[Partition]:
        """Only counting lines tells which calls are whose, so the variant file is read here and by the tasks.

        If it is compressed or in an object store, they read a copy in the scratch folder instead.
        """
        path = self.files()[1]
        with decompressed(path) as (content, file):
            is_plain, size = content is file, file.seek(0, os.SEEK_END)
        all_bytes, copy = size_of(self.path) + size, None
        if self.scratch and (is_url(path) or not is_plain):
            copy = hashlib.sha256(path.encode()).hexdigest()[:16] + KEPT_SUFFIX
        step = min(max((size if is_plain else 8 * size) // partition_count(all_bytes), 1 << 8), SITE_BYTES)
        with self.scratch.writing(copy, durable=False) if self.scratch and copy else nullcontext() as kept:
            blocks, names, total = self._list_blocks(step, kept)
        self._check(n_samples, total)
        before = offsets_of([block.n_chosen for block in blocks]).tolist()
        # With no copy, each partition would unpack the file from its start.
        pieces = partition_count(all_bytes * before[-1] // total) if is_plain or copy else 1
        runs = itertools.groupby(zip(before, blocks), lambda pair: pair[0] * pieces // before[-1])
        return [PlinkPartition([block for _, block in run], names, total, copy) for _, run in runs]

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
        count = min(100, 1 + n_variants // 16 if is_url(self.path) else n_variants) * (used_bits > 0)
        with opened(self.path) as file:
            file.seek(3)
            last_bytes = file.read(width * count)[width - 1 :: width]
        if any(byte >> used_bits for byte in last_bytes):
            logger.warning(
                f"{self.path} seems to hold more than the {n_samples:,} samples of {self.files()[2]}. "
                "If lines were deleted there, every later sample has another's genotypes"
            )

    def _sites_of_block(self, block: bytes, names: list[str], line: int) -> pa.Table:
        path, (is_regular, _) = self.files()[1], _plain_lines(block)
        separators = [mark for mark in "\t " if mark.encode() in block]
        if is_regular and len(separators) == 1 and (sites := sites_of_text(block, names, separators[0])):
            return sites
        fields = (
            Lines.of_bytes(Cleaner(path)(block), path, line).without("#").split(WHITE_SPACE, quotes=False)
        )
        wanted = [name for name in ("CHROM", "ID", "REF", "ALT", "FILTER", "POS") if name in names]
        fields.require(max(map(names.index, wanted)) + 1, " ".join(names))
        columns = {name: fields.column(names.index(name)) for name in wanted}
        positions = require_positions(columns["POS"], fields.error, signed=True)
        return sites_of_columns(columns | {"POS": pa.array(positions)})

    def _texts(self, partition: PlinkPartition) -> Iterator[bytes]:
        if self.scratch and partition.copy:
            with opened(self.scratch.path(partition.copy)) as file:
                for block in partition.blocks:
                    file.seek(block.start)
                    yield COPY_CODEC.decompress(
                        file.read(block.stop - block.start), block.n_bytes, asbytes=True
                    )
            return
        with decompressed(self.files()[1]) as (content, file):
            for block in partition.blocks:
                file.seek(block.start) if content is file else content.read(block.start - content.tell())
                yield content.read(block.n_bytes)

    def site_blocks(self, partition: Partition) -> Iterator[tuple[Array, pa.Table]]:
        """Yield some of the chosen records at a time: their numbers in the file, and their sites."""
        partition = PlinkPartition.of(partition)
        for block, text in zip(partition.blocks, self._texts(partition)):
            sites = self._sites_of_block(text, partition.columns, block.first_line)
            if len(sites) != block.n_variants:
                raise InputError(f"{self.files()[1]} has changed while it was being read")
            rows = np.flatnonzero(self.sieve.passes(sites))
            yield block.first_variant + rows, sites.take(rows) if len(rows) < len(sites) else sites

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        return (by_allele(sites)[0] for _, sites in self.site_blocks(partition))
