"""REMETA's LD files: an index, each gene's correlations, and those among the buffer variants near genes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.excerpt import is_indel, site_keys
from skatter.io.catalog.matching import parsed_sites
from skatter.io.folder import opened
from skatter.io.readers import bgzf
from skatter.io.remeta_layout import (
    BLOCK_END,
    BLOCK_START,
    BUFFER_SUFFIX,
    GENE_SUFFIX,
    INDEX_SUFFIX,
    MAGIC,
    REMETA_SUFFIXES,
    ROW_START,
    entry_type,
)
from skatter.io.text.index import TextIndex
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.meta.foreign.scores import Correlations, Linkage, VariantScores
from skatter.meta.foreign.text_table import require_whole_bgzip

# By its size in bytes, the type of a buffer's correlation.
PACKED = {1: "i1", 2: "<i2", 4: "<f4"}
LARGEST_CORRELATION = 1.01  # single precision makes some a little over 1
MISMATCH = "the file is damaged, or the index is another's"


class _Stream:
    """A bgzip file's content, from a virtual offset on."""

    def __init__(self, file: IO[bytes], path: str, offset: int) -> None:
        file.seek(offset >> 16)
        if bgzf.block_size(file.read(bgzf.HEADER_BYTES)) is None:
            raise InputError(f"{path}, byte {offset >> 16:,}: no block begins there; {MISMATCH}")
        self._path, self._blocks = path, bgzf.blocks(file, offset >> 16, path)
        self._held = bytearray()
        self.bytes(offset & 0xFFFF)

    def has(self, size: int) -> bool:
        while len(self._held) < size and (block := next(self._blocks, None)):
            self._held += block[2]
        return 0 <= size <= len(self._held)

    def bytes(self, size: int) -> bytearray:
        if not self.has(size):
            raise InputError(f"{self._path} ends too soon; {MISMATCH}")
        data = self._held[:size]
        del self._held[:size]
        return data

    def array(self, kind: str | np.dtype[np.void], count: int) -> Array:
        return np.frombuffer(self.bytes(np.dtype(kind).itemsize * count), kind)

    def integers(self, count: int) -> list[int]:
        values: list[int] = self.array("<i4", count).tolist()
        return values


@contextmanager
def _streaming(path: str, offset: int = 0) -> Iterator[_Stream]:
    with opened(path) as file:
        yield _Stream(file, path, offset)


def _packed_type(prefix: str) -> str:
    """Check that the files are REMETA's and whole, and find how the buffers' correlations are stored."""
    for path in (prefix + suffix for suffix in REMETA_SUFFIXES):
        require_whole_bgzip(path)
    for path in (prefix + GENE_SUFFIX, prefix + BUFFER_SUFFIX):
        with opened(path) as file:
            is_bgzip = bgzf.block_size(file.read(bgzf.HEADER_BYTES)) is not None
            if not is_bgzip or (stream := _Stream(file, path, 0)).bytes(len(MAGIC)) != MAGIC:
                raise InputError(f"{path}: this is not REMETA's LD file, which begins {MAGIC.decode()}")
            (size,) = stream.integers(1) if path.endswith(BUFFER_SUFFIX) else (4,)
    if size not in PACKED:
        raise InputError(f"{prefix}{BUFFER_SUFFIX}: it is damaged, since its numbers would have {size} bytes")
    return PACKED[size]


class _Gene(NamedTuple):
    """A line of the index, matched to the scores."""

    prefix: str
    offset: int
    rows: Array  # of its variants in the scores, or -1
    n_buffer: int
    chosen_places: Array  # among its buffer variants
    chosen_rows: Array


class _Record(NamedTuple):
    """A gene's part of its file. The buffer's part is read only for the chosen variants."""

    variances: Array
    entries: Array
    chosen_numbers: Array  # which the buffer file knows them by
    buffer_entries: Array  # their columns are places among the gene's buffer variants


class RemetaLinkage(Linkage):
    def __init__(self, paths: Sequence[str], scores: VariantScores, chosen: Array) -> None:
        self._scores, self._chosen, self._by_id = scores, chosen, TextIndex(scores.id)
        if len(again := np.flatnonzero(self._by_id.first != np.arange(len(scores)))):
            name = clip(scores.id[again[0]].as_py())
            raise scores.error(again[0], f"two variants have the name {name}, by which LD is matched")
        prefixes = dict.fromkeys(path.rpartition(".remeta.")[0] for path in paths)
        self._packed = {prefix: _packed_type(prefix) for prefix in prefixes}
        self._genes: dict[str, _Gene] = {}
        for prefix in prefixes:
            for lines in filter(len, Lines.in_blocks(prefix + INDEX_SUFFIX, any_size=True)):
                self._add_genes(prefix, lines)

    def _add_genes(self, prefix: str, lines: Lines) -> None:
        fields = lines.split("\t", quotes=False)
        fields.require(4, "a gene, two offsets and its variants")
        for row in range(len(fields)):
            name, offset, _, listed, buffer, *_ = *fields.row(row), ""
            if not offset.isdecimal() or int(offset) >> 63:
                raise fields.error(row, f"the offset must be a whole number, not {clip(offset)}")
            if earlier := self._genes.get(name):
                remedy = "if each trait has its own LD, name one trait's files by how they begin"
                raise fields.error(
                    row, f"gene {clip(name)} is also in {earlier.prefix}{INDEX_SUFFIX}; {remedy}"
                )
            ids, buffer_ids = (pa.array(text.split(",") if text else [], TEXT) for text in (listed, buffer))
            if len(pc.unique(ids)) < len(ids):
                raise fields.error(row, f"gene {clip(name)} lists a variant twice")
            rows, buffer_rows = self._by_id.find(ids), self._by_id.find(buffer_ids)
            if swapped := self._swapped(ids.filter(rows < 0)):
                raise fields.error(row, f"{swapped} has its alleles the other way round in the HTP file")
            places = np.flatnonzero(np.isin(buffer_rows, self._chosen))
            self._genes[name] = _Gene(prefix, int(offset), rows, len(buffer_ids), places, buffer_rows[places])

    def _swapped(self, absent: pa.Array) -> str | None:
        """Find a variant that the scores have only with its alleles swapped. An indel's would be another."""
        places, chrom, position, ref, alt = parsed_sites(absent)
        is_swapped = (self._scores.by_site.find(site_keys(chrom, position, alt, ref)) >= 0) & ~is_indel(
            ref, alt
        )
        return absent[places[is_swapped.argmax()]].as_py() if is_swapped.any() else None

    @property
    def sets(self) -> dict[str, Array]:
        return {name: gene.rows for name, gene in self._genes.items()}

    def _record(self, name: str) -> _Record:
        gene = self._genes[name]
        path, size = gene.prefix + GENE_SUFFIX, len(gene.rows)

        def require(holds: object) -> None:
            if not holds:
                raise InputError(f"{path}: gene {clip(name)} is not as its index describes it; {MISMATCH}")

        def entries(count: int, packed: str, n_columns: int) -> Array:
            require(0 <= count <= size * n_columns)
            found = stream.array(entry_type(packed), count)
            require(((found["row"] >= 0) & (found["row"] < size)).all())
            require(((found["column"] >= 0) & (found["column"] < n_columns)).all())
            require(packed != "<f4" or (np.abs(found["value"]) < LARGEST_CORRELATION).all())
            return found

        with _streaming(path, gene.offset) as stream:
            n_variants, n_entries, _ = stream.integers(3)
            require(n_variants == size)
            variances, within = stream.array("<f4", size), entries(n_entries, "<f4", size)
            n_variants, n_buffer, n_entries, _ = stream.integers(4)
            require((n_variants, n_buffer) == (size, gene.n_buffer))
            if not len(gene.chosen_places):
                return _Record(variances, within, np.empty(0, int), within[:0])
            variances = np.append(variances, stream.array("<f4", n_buffer)[gene.chosen_places])
            numbers = stream.array("<i4", n_buffer + 1)[gene.chosen_places]  # the last counts blocks
            buffer = entries(n_entries, self._packed[gene.prefix], n_buffer)
        return _Record(variances, within, numbers, buffer[np.isin(buffer["column"], gene.chosen_places)])

    @cached_property
    def _among_chosen(self) -> dict[str, Array]:
        """For each prefix, the buffer file's entries between the chosen variants that share a gene."""
        numbers: dict[str, set[int]] = {}
        for name, gene in self._genes.items():
            if len(gene.chosen_places) > 1:
                numbers.setdefault(gene.prefix, set()).update(self._record(name).chosen_numbers.tolist())
        return {
            prefix: _buffer_entries(prefix + BUFFER_SUFFIX, self._packed[prefix], wanted)
            for prefix, wanted in numbers.items()
        }

    def _unpacked(self, values: Array, first: Array, second: Array) -> Array:
        """Unpack the correlations between pairs of rows of the scores."""
        if values.dtype.kind == "f":
            return values.astype(float)
        lowest = np.iinfo(values.dtype).min
        # A correlation that rounds to 1 overflows to -1. The frequencies tell which it was.
        ours, theirs = self._scores.frequency[first], self._scores.frequency[second]
        has_overflowed = (values == lowest) & (np.abs(ours - theirs) < np.abs(ours + theirs - 1))
        return np.where((values == 0) | has_overflowed, 1.0, values / -float(lowest))

    def of_set(self, name: str, members: Array) -> Correlations | None:
        if (gene := self._genes.get(name)) is None:
            return None
        record, rows, size = self._record(name), np.append(gene.rows, gene.chosen_rows), len(gene.rows)
        diagonal, entries = np.arange(len(rows)), record.buffer_entries
        parts = [
            (diagonal, diagonal, np.ones(len(rows))),
            (record.entries["row"], record.entries["column"], record.entries["value"]),
            (entries["row"], size + np.searchsorted(gene.chosen_places, entries["column"]), entries["value"]),
        ]
        if len(numbers := record.chosen_numbers) > 1:
            entries, order = self._among_chosen[gene.prefix], np.argsort(numbers)
            entries = entries[np.isin(entries["row"], numbers) & np.isin(entries["column"], numbers)]
            first, second = (
                size + order[np.searchsorted(numbers[order], entries[k])] for k in ("row", "column")
            )
            parts.append((first, second, entries["value"]))
        parts = [(i, j, self._unpacked(values, rows[i], rows[j])) for i, j, values in parts]
        first, second, values = map(np.concatenate, zip(*parts))
        rows = np.where(record.variances > 0, rows, -1)
        return Correlations(gene.prefix + GENE_SUFFIX, rows, (first, second, values), record.variances)


def _buffer_entries(path: str, packed: str, wanted: set[int]) -> Array:
    """Read a whole buffer file for the entries between some variants, and give each pair once."""
    found, cell = dict[tuple[int, int], float](), np.dtype([("column", "<i4"), ("value", packed)])
    with _streaming(path) as stream:
        stream.bytes(len(MAGIC) + 4)
        while stream.has(1):
            if (marker := stream.integers(1)[0]) == ROW_START:
                count, row = stream.integers(2)
                cells = stream.array(cell, count)
                if row in wanted:
                    found |= {(row, column): value for column, value in cells.tolist() if column in wanted}
            elif marker not in (BLOCK_START, BLOCK_END):
                raise InputError(f"{path}: it is damaged, since a row begins with {marker}")
    return np.array([(*pair, value) for pair, value in found.items()], entry_type(packed))
