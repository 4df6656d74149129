"""A VCF's records without their calls: each one's site, and its INFO as text."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.text.buffers import text_of
from skatter.io.text.lines import TEXT

BCF_RECORDS = 10_000  # in a batch
MOST_DIGITS = 18


class Site(NamedTuple):
    chrom: str
    position: int
    ref: str
    alts: list[str]
    info: str  # as a VCF writes it, since htslib keeps only the first of a repeated key
    number: int  # its place among the file's records

    def __str__(self) -> str:
        return f"{self.chrom}:{self.position}"

    @property
    def end(self) -> int:
        return self.position + len(self.ref) - 1

    def variant(self, alt: str) -> str:
        return f"{self}:{self.ref}:{alt}"


def values_of(info: str, key: str) -> list[str]:
    """List a key's value each time that it stands in some INFO text. A flag's value is 1."""
    values = []
    for after in f";{info};".split(f";{key}")[1:]:
        if after[:1] in ("", ";", "="):
            values.append(after[1:].partition(";")[0] if after[:1] == "=" else "1")
    return values


def _as_text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    if isinstance(value, float):  # single precision, in which 0.7 is a little less
        return str(np.float32(value))
    return "." if value is None else "1" if value is True else str(value).replace(";", ",")


@dataclass(frozen=True)
class Sites:
    """Some records, as a column for each part of `Site`. `alts` are joined by commas."""

    chroms: pa.Array
    positions: Array
    refs: pa.Array
    alts: pa.Array
    infos: pa.Array
    numbers: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def each(self, rows: Array) -> Iterator[Site]:
        text = (column.take(rows).to_pylist() for column in (self.chroms, self.refs, self.alts, self.infos))
        for position, number, chrom, ref, alts, info in zip(
            self.positions[rows].tolist(), self.numbers[rows].tolist(), *text
        ):
            yield Site(chrom, position, ref, alts.split(","), info, number)

    @cached_property
    def have_one_alt(self) -> Array:
        return ~np.asarray(pc.match_substring(self.alts, ","), bool)

    @cached_property
    def variants(self) -> pa.Array:
        """Do as `Site.variant` does, for the records that have one ALT."""
        parts = self.chroms, pc.cast(pa.array(self.positions), TEXT), self.refs, self.alts
        return pc.binary_join_element_wise(*parts, pa.scalar(":", TEXT))

    @cached_property
    def _items(self) -> tuple[pa.Array, Array]:
        lists = pc.split_pattern(self.infos, ";")
        return lists.values, owners(lists.offsets.to_numpy())

    def values(self, key: str) -> tuple[pa.Array, Array]:
        """Give each record's value of a key, or nothing; and mark those in which it stands at most once."""
        items, rows = self._items
        found = np.flatnonzero(pc.or_(pc.starts_with(items, f"{key}="), pc.equal(items, key)))
        items, places = items.take(found), np.full(len(self), len(found))
        values = pc.binary_replace_slice(items, 0, len(key.encode()) + 1, "")
        values = pc.if_else(pc.equal(items, key), pa.scalar("1", TEXT), values)
        places[rows[found]] = np.arange(len(found))
        values = pa.concat_arrays([values, pa.array([""], TEXT)]).take(places)
        return values, np.bincount(rows[found], minlength=len(self)) < 2


def _bcf_batches(vcf: VcfFile) -> Iterator[tuple[pa.Array, ...]]:
    records = (
        (
            *(record.CHROM, record.POS, record.REF, ",".join(record.ALT) or "."),
            ";".join(f"{key}={_as_text(value)}" for key, value in record.INFO),
        )
        for record in vcf.records(calls=False)
    )
    while batch := list(itertools.islice(records, BCF_RECORDS)):
        yield tuple(map(pa.array, zip(*batch), (TEXT, pa.int64(), TEXT, TEXT, TEXT)))


def _text_columns(vcf: VcfFile, batch: bytes) -> tuple[pa.Array, ...]:
    clean = batch if batch.isascii() else batch.decode(errors="replace").encode()
    lines = text_of(vcf.record_bounds(clean), np.frombuffer(clean, np.uint8))
    lists = pc.split_pattern(lines, "\t", max_splits=8)
    offsets = lists.offsets.to_numpy()
    rows = np.flatnonzero(np.diff(offsets) >= 8)
    chroms, positions, refs, alts, infos = (lists.values.take(offsets[rows] + k) for k in (0, 1, 3, 4, 7))
    lengths = [pc.binary_length(column).to_numpy() for column in (positions, chroms, refs, alts)]
    is_whole = (
        np.all(lengths, axis=0)
        & np.asarray(pc.ascii_is_decimal(positions), bool)
        & (lengths[0] <= MOST_DIGITS)
    )
    is_odd = np.ones(len(lines), bool)
    is_odd[rows[is_whole]] = False
    for number in np.flatnonzero(is_odd).tolist():
        if lines[number].as_py().strip():
            raise vcf.malformed(batch, number)
    infos = pc.replace_substring_regex(infos, "\r.*", "") if b"\r" in clean else infos
    columns = chroms, positions, refs, alts, pc.ascii_rtrim(infos, "\n")
    chroms, positions, *others = (
        columns if is_whole.all() else (column.filter(is_whole) for column in columns)
    )
    return chroms, pc.cast(positions, pa.int64()), *others


def site_batches(vcf: VcfFile) -> Iterator[Sites]:
    """Yield every record that has an ALT."""
    count, batches = 0, _bcf_batches(vcf)
    if not vcf.is_bcf:
        batches = (_text_columns(vcf, batch) for batch in vcf.batches(vcf.first_record, None))
    for columns in batches:
        if not (has_alt := np.asarray(pc.not_equal(columns[3], "."), bool)).all():
            columns = tuple(column.filter(has_alt) for column in columns)
        chroms, positions, refs, alts, infos = columns
        if len(chroms):
            yield Sites(chroms, positions.to_numpy(), refs, alts, infos, count + np.arange(len(chroms)))
        count += len(chroms)
