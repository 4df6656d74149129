"""The two shapes that set files take, whatever their format: a listing of variants, or regions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import LINE, NAME, ROW, NamedRows, Origin
from skatter.io.sets.fields import LABEL, FieldNames
from skatter.io.sets.genes import NO_GENE, names_of_genes
from skatter.io.sorted_rows import SortedRows, column_of, numbers_of, with_columns
from skatter.io.text.blocks import Blocks
from skatter.io.text.lines import TEXT

# A listing's columns, beside those of `NamedRows`, LABEL and any fields.
SET, DOMAIN, WEIGHT = "set", "domain", "weight"


def entry_rows(variants: pa.Array, lines: Array, **columns: "pa.Array | Array | None") -> pa.Table:
    """Make a listing's rows, without any column that is None."""
    given = {name: column for name, column in columns.items() if column is not None}
    return pa.table({NAME: variants, LINE: lines} | given)


@dataclass(frozen=True)
class Entries:
    """What one block of a file lists: a row for each variant of each set."""

    format: str
    sets: pa.DictionaryArray
    rows: pa.Table
    fields: FieldNames = field(default_factory=lambda: FieldNames([], {}))
    places: dict[str, tuple[str, int]] = field(default_factory=dict)  # where the file says that a set is
    weights_multiply: bool = False  # the rule's weights, as GMMAT's do; others replace them
    sets_are_genes: bool = False  # they are `gene_keys`, which are named when all are known


class Labels:
    """Numbers for labels, which are met a batch at a time and in any order."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers, self._first_rows = dict[str, int](), dict[str, int]()

    def numbered(self, labels: pa.DictionaryArray, rows: Array) -> Array:
        """Give each label its number. `rows` are their places in the file."""
        names, which = labels.dictionary.to_pylist(), labels.indices.to_numpy()
        firsts = np.full(len(names), np.iinfo(np.int64).max)
        np.minimum.at(firsts, which, rows)
        for name, first in zip(names, firsts.tolist()):
            if self._numbers.setdefault(name, len(self.names)) == len(self.names):
                self.names.append(name)
            self._first_rows[name] = min(first, self._first_rows.get(name, first))
        return np.asarray(np.array([self._numbers[name] for name in names], np.int32)[which])

    def in_file_order(self) -> list[str]:
        return sorted(self.names, key=self._first_rows.__getitem__)


@dataclass(frozen=True)
class Listing:
    """A file's entries, as the rows of `MatchedRows`. SET and LABEL are places in `sets` and `labels`."""

    origin: Origin
    format: str
    sets: pa.Array
    labels: Labels
    rows: SortedRows
    fields: FieldNames = field(default_factory=lambda: FieldNames([], {}))
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    weights_multiply: bool = False

    @property
    def source(self) -> str:
        return self.origin.name

    def has(self, column: str) -> bool:
        return column in self.rows.column_names


def are_nameless(sets: pa.Array) -> Array:
    return np.asarray(pc.is_in(sets, pa.array(NO_GENE, TEXT)), bool)


class ListingReader:
    """Gathers a file's entries. Give its `tables` to `NamedRows`, and those to `listing`."""

    def __init__(self, blocks: Iterable[Entries]) -> None:
        self._blocks, self._sets = blocks, dict[str, int]()
        self._like = Entries("", pa.array([]), pa.table({}))  # what holds for all the blocks

    def tables(self) -> Iterator[pa.Table]:
        like = self._like
        for block in self._blocks:
            like.places.update(block.places)
            fields = self._like.fields.joined(block.fields)
            self._like = replace(block, sets=like.sets, rows=like.rows, fields=fields, places=like.places)
            codes = [
                self._sets.setdefault(name, len(self._sets)) for name in block.sets.dictionary.to_pylist()
            ]
            yield with_columns(block.rows, set=pa.array(codes, pa.int32()).take(block.sets.indices))

    def listing(
        self, named: NamedRows, has_wanted: bool, prepare: Callable[[pa.Table], pa.Table] = lambda rows: rows
    ) -> Listing:
        """Match the rows. Those in no gene are sought only if the scan `has_wanted` some field."""
        like, labels, keys = self._like, Labels(), pa.array(self._sets, TEXT)
        sets = (names_of_genes(keys) if like.sets_are_genes else keys).dictionary_encode()
        is_unsought = are_nameless(sets.dictionary) & (not has_wanted)

        def prepared(rows: pa.Table) -> pa.Table:
            rows = prepare(rows)
            numbers = sets.indices.to_numpy()[numbers_of(rows, SET)]
            columns = {SET: numbers}
            if is_unsought.any():
                columns[NAME] = pc.if_else(is_unsought[numbers], pa.scalar(".", TEXT), rows[NAME])
            if LABEL in rows.column_names:
                columns[LABEL] = labels.numbered(
                    column_of(rows, LABEL).dictionary_encode(), numbers_of(rows, ROW)
                )
            return with_columns(rows, **columns)

        rows = named.matched(prepared, are_members=True).rows
        return Listing(
            named.origin,
            like.format,
            sets.dictionary,
            labels,
            rows,
            like.fields,
            like.places,
            like.weights_multiply,
        )


def listing_of(blocks: Iterable[Entries], origin: Origin, catalog: Catalog, has_wanted: bool) -> Listing:
    reader = ListingReader(blocks)
    return reader.listing(NamedRows(reader.tables(), origin, catalog).by_id_or_site(), has_wanted)


def alike(entries: Iterable[Entries], blocks: Blocks) -> Iterator[Entries]:
    """Pass on the entries of a file's blocks, which must all have one format."""
    for block in entries:
        blocks.agree("their format", (block.format, block.rows.column_names))
        yield block


@dataclass(frozen=True)
class Regions:
    """Closed, 1-based intervals. A set may have several."""

    source: str
    format: str
    sets: pa.DictionaryArray
    chroms: pa.Array
    starts: Array
    ends: Array

    @classmethod
    def join(cls, parts: Sequence["Regions"]) -> "Regions":
        """Join several files' regions. Those with one name are one set."""
        sets = pa.concat_arrays([part.sets.dictionary_decode() for part in parts]).dictionary_encode()
        starts, ends = (
            np.concatenate(bounds) for bounds in zip(*((part.starts, part.ends) for part in parts))
        )
        source = " or ".join(part.source for part in parts)
        return cls(
            source, parts[0].format, sets, pa.concat_arrays([part.chroms for part in parts]), starts, ends
        )

    def take(self, rows: Array) -> "Regions":
        """The regions of only `rows`, which is (kept rows,)."""
        sets = self.sets.take(rows).dictionary_decode().dictionary_encode()
        return Regions(
            self.source, self.format, sets, self.chroms.take(rows), self.starts[rows], self.ends[rows]
        )
