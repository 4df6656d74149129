"""What --mask and --scores ask of the annotations' fields, the VCFs' and the tables of scores."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.by_variant import ByVariant
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import (
    IS_FIRST,
    LINE,
    NAME,
    ROW,
    MatchedRows,
    NamedRows,
    Origin,
)
from skatter.io.folder import on_disk
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.expressions import Comparison, comparisons, evaluate, parse_masks
from skatter.io.sets.fields import FIELD, LABEL, RECORD_LINES, Field, FieldNames, field_columns
from skatter.io.sets.genes import name_same_genes
from skatter.io.sets.headers import SET as SET_ROLES
from skatter.io.sets.headers import Headed
from skatter.io.sets.listing import SET, Labels, Listing
from skatter.io.sets.masks import AND, MEETS, UNLABELLED
from skatter.io.sets.variant_values import score_table
from skatter.io.sets.vcf_info import find_info, info_names, read_info
from skatter.io.sorted_rows import KEY, SortedRows, column_of, numbers_of, with_columns
from skatter.io.tables.table import some
from skatter.io.text.blocks import Blocks, read_in_blocks
from skatter.io.text.lines import TEXT, clip
from skatter.options.values import is_file

logger = logging.getLogger(__name__)

FIELDS_SHOWN = 40
# Where a field can come from. Of two that are spelled as it is asked for, the earlier is read.
ORIGINS = ANNOTATIONS, TABLES, INFO = "the annotations", "a table of --scores", "the VCF's INFO"


GENE = "gene:"  # begins the names of a table's columns that say which gene a row is for


class _VariantTable(NamedTuple):
    """Fields that belong to a variant, whichever set it is in. A variant may have several rows."""

    origin: str
    fields: FieldNames
    matched: MatchedRows

    def paired(self, variants: Array, sets: pa.Array, names: list[str]) -> tuple[Array, dict[str, Field]]:
        """Pair each set member with its rows, or an empty one: those for its own gene, if there are any.

        It returns each pair's member, and some of the fields.
        """
        genes = [column for column in self.matched.rows.column_names if column.startswith(GENE)]
        members, table = self.matched.rows.pairs(variants, self.columns_for(names) + genes)
        rows = np.arange(len(table))
        if genes:
            named = [name_same_genes(sets.take(members), column_of(table, column)) for column in genes]
            is_its_gene = np.any(named, axis=0)
            kept = is_its_gene | (np.bincount(members, is_its_gene)[members] == 0)
            members, rows = members[kept], rows[kept]
        without = np.flatnonzero(np.bincount(members, minlength=len(variants)) == 0)
        rows, fields = (
            np.append(rows, np.full(len(without), -1)),
            self.fields.read(table, self.matched.origin)[1],
        )
        return np.append(members, without), {name: field.take(rows) for name, field in fields.items()}

    def columns_for(self, names: list[str]) -> list[str]:
        return [LINE if self.matched.origin.unit else NAME, *(FIELD + name for name in names)]


class VariantFields:
    """Give it every file and `settle` it, and then ask for `labelled` listings and for `scores`."""

    def __init__(
        self, masks: Sequence[str], scores: Sequence[str], catalog: Catalog, *, for_staar: bool
    ) -> None:
        self.catalog, self.masks = catalog, parse_masks(masks)
        self._compared = [comparison for mask in self.masks.values() for comparison in comparisons(mask)]
        self._tables: list[_VariantTable] = []
        self._listings: list[Listing] = []
        self._known: list[str] = [LABEL]
        self._spellings: dict[str, dict[str, str]] = {}  # each wanted name's, by origin
        self._unmatched: list[tuple[InputError, set[str]]] = []  # tables that match no variant
        self._score_names = [name for name in scores if not is_file(name)]
        self._scores_are_columns = for_staar and not self._score_names
        for location in filter(is_file, scores):
            read_in_blocks(location, self._add_score_table)

    def _add_score_table(self, blocks: Blocks) -> None:
        table = score_table(blocks)
        if self._scores_are_columns:  # a later table's heading in another letter case is the same score
            earlier, columns = (
                {name.lower() for name in self._score_names},
                list(table.value_columns.values()),
            )
            self._score_names += [name for name in columns if name.lower() not in earlier]
            logger.info(f"Scores: {some(columns)} from {blocks.name}")

        def with_fields(part: Headed) -> pa.Table:
            genes = {
                GENE + role: part.column(role) for role in SET_ROLES if role in part.roles and self.masks
            }
            return part.named(
                **field_columns(part.fields, part.headings, self.wanted, blocks, part.separator), **genes
            )

        fields = FieldNames.of(table.headings, self.wanted, blocks.name)
        self._add(TABLES, Origin(blocks.name), fields, map(with_fields, table.and_later(blocks)))

    @property
    def wanted(self) -> set[str]:
        """The fields' names, as the options spell them."""
        return {*self._score_names, *(comparison.field for comparison in self._compared)}

    def _offer(self, origin: str, spellings: dict[str, str]) -> None:
        for name, spelling in spellings.items():
            self._spellings.setdefault(name, {}).setdefault(origin, spelling)

    def _add(self, origin: str, source: Origin, fields: FieldNames, tables: Iterable[pa.Table]) -> None:
        self._known += fields.known
        if not fields.spellings:
            return
        matched = NamedRows(tables, source, self.catalog).by_id_or_site().matched()
        if not matched.n_named:
            return
        self._offer(origin, fields.spellings)
        if not matched.n_found:
            self._unmatched.append((matched.nothing_matches(self.catalog), set(fields.spellings)))
        logger.info(
            f"Fields: {matched.n_found:,} of {matched.n_named:,} rows of {source.name} are in the genotypes"
        )
        self._tables.append(_VariantTable(origin, fields, matched))

    def add_listings(self, listings: Sequence[Listing]) -> None:
        for listing in listings if self.wanted else ():
            self._known += listing.fields.known
            self._offer(ANNOTATIONS, listing.fields.spellings)
            self._listings.append(listing)

    def variants_of_tables(self) -> list[Listing]:
        """List all the tables' and VCFs' variants as one set, if there are any such files."""
        if not self._tables:
            return []
        batches = (rows for table in self._tables for rows in table.matched.rows.batches([ROW, IS_FIRST]))
        rows = SortedRows(
            with_columns(
                rows, set=np.zeros(len(rows), np.int32), name=pa.nulls(len(rows), TEXT), line=rows[ROW]
            )
            for rows in batches
        )
        return [
            Listing(Origin("the fields of --mask"), "a table", pa.array(["any region"], TEXT), Labels(), rows)
        ]

    @property
    def unsettled(self) -> set[str]:
        """The wanted fields that no file has given yet in just that spelling."""
        return {name for name in self.wanted - {LABEL} if name not in self._spellings.get(name, {}).values()}

    def _origin(self, name: str) -> str:
        spellings = self._spellings.get(name, {})
        offered = [origin for origin in ORIGINS if origin in spellings]
        if self._scores_are_columns and name in self._score_names:
            return TABLES
        return next(
            (origin for origin in offered if spellings[origin] == name), (offered or [ANNOTATIONS])[0]
        )

    def add_vcfs(self, locations: Sequence[str]) -> None:
        """Read the INFO fields that no other file gives."""
        for location in locations:
            with on_disk(location) as path:
                vcf = VcfFile(path)
                self._known += info_names(vcf)
                keys = find_info(vcf, location, self.wanted - {LABEL})
                self._offer(INFO, keys)
                chosen = {name: key for name, key in keys.items() if self._origin(name) == INFO}
                for fields, tables in read_info(vcf, location, chosen):
                    self._add(INFO, Origin(location, ""), fields, tables)

    def settle(self) -> None:
        """Check that each field was found, and say which is read where there are several."""
        for flag, names in (
            ("--mask", [comparison.field for comparison in self._compared]),
            ("--scores", self._score_names),
        ):
            if absent := [name for name in names if name not in self._spellings and name != LABEL]:
                what = "file, and no field," if flag == "--scores" else "field"
                known = some([name for name in dict.fromkeys(self._known) if name], FIELDS_SHOWN)
                raise InputError(f"{flag}: there is no {what} {clip(absent[0])}. The fields are {known}")
        for error, fields in self._unmatched:  # one of several may be another chromosome's
            if fields.difference(
                *(table.fields.spellings for table in self._tables if table.matched.n_found)
            ):
                raise error
            logger.warning(f"Fields: {error}")
        for name, spellings in self._spellings.items():
            origin = self._origin(name)
            for other in spellings.keys() - {origin}:
                logger.warning(
                    f"Fields: {spellings[origin]} is read from {origin}, and not {spellings[other]} from "
                    f"{other}. CSQ/{name} or INFO/{name} chooses within a VCF"
                )

    def _tables_with(self, name: str) -> list[_VariantTable]:
        return [
            table
            for table in self._tables
            if name in table.fields.spellings and table.origin == self._origin(name)
        ]

    def _records(self, listing: Listing, batch: pa.Table) -> tuple[Array, dict[str, Field]]:
        """Cross each transcript of a batch of a listing with its rows of each table.

        Return each such record's row in the batch, and the compared fields.
        """
        names, blame = {comparison.field for comparison in self._compared}, listing.origin.blame(batch)
        rows, listed = listing.fields.read(batch, listing.origin)
        variants, sets = (
            numbers_of(batch, KEY),
            pa.DictionaryArray.from_arrays(column_of(batch, SET), listing.sets),
        )
        parts: dict[str, list[Field]] = {name: [] for name in names}
        for name in names:
            if name in listed and self._origin(name) == ANNOTATIONS:
                parts[name].append(listed[name])
            elif name == LABEL and listing.has(LABEL) and not self._tables_with(name):
                labels = pa.array(listing.labels.names, TEXT).take(column_of(batch, LABEL))
                parts[name].append(Field(LABEL, labels, blame).take(rows))
        for table in self._tables:
            if given := [name for name in names if table in self._tables_with(name)]:
                records, found = table.paired(variants[rows], sets.take(rows), given)
                rows = rows[records]
                parts = {name: [field.take(records) for field in fields] for name, fields in parts.items()}
                for name in given:
                    parts[name] = [Field.joined([*parts[name], found[name]])]
        empty = pa.repeat(pa.scalar("", TEXT), len(rows))
        return rows, {name: (fields or [Field(name, empty, blame)])[0] for name, fields in parts.items()}

    def labelled(self) -> list[Listing]:
        """A variant gains a mask's label in a gene if the expression holds for any of its transcripts."""
        unmet = self._each_value()
        missed: dict[str, set[str]] = {}

        def with_labels(listing: Listing, batch: pa.Table, labels: Labels) -> pa.Table:
            rows, fields = self._records(listing, batch)
            unmet[:] = [
                comparison for comparison in unmet if not comparison.holds(fields[comparison.field]).any()
            ]
            for name, _, values in self._compared:
                missed.setdefault(name, set()).update(fields[name].near_misses(values))
            names, numbers = [UNLABELLED], np.zeros(len(batch), np.int64)
            if listing.has(LABEL):
                names, numbers = listing.labels.names, numbers_of(batch, LABEL)
            for name, expression in self.masks.items():
                meets = np.bincount(rows, evaluate(expression, fields), len(batch)) > 0
                kinds = pa.array(2 * numbers + meets).dictionary_encode()
                names = [
                    names[kind // 2] + (AND + MEETS + name) * (kind % 2)
                    for kind in kinds.dictionary.to_pylist()
                ]
                numbers = kinds.indices.to_numpy()
            numbers = labels.numbered(
                pa.DictionaryArray.from_arrays(numbers, pa.array(names, TEXT)), numbers_of(batch, ROW)
            )
            others = [name for name in batch.column_names if not name.startswith((FIELD, RECORD_LINES))]
            return with_columns(batch.select(others), label=numbers)

        found = []
        for listing in self._listings:
            labels = Labels()
            rows = SortedRows(with_labels(listing, batch, labels) for batch in listing.rows.batches())
            found.append(replace(listing, labels=labels, rows=rows, fields=FieldNames([], {})))
        for name, operator, values in unmet:
            logger.warning(" ".join(["--mask: no variant has", name, operator.replace("in", "=="), *values]))
        for name, words in missed.items():
            if words:
                logger.warning(
                    f"--mask: {name} is also {some(sorted(words), 5)}, which does not match. List it, or "
                    "each of its parts, to include it"
                )
        return found

    def _each_value(self) -> list[Comparison]:
        """Make a comparison of each value in a list, so that one misspelt value is noticed."""
        return [
            comparison._replace(values=comparison.values[k : k + 1])
            for comparison in dict.fromkeys(self._compared)
            for k in range(len(comparison.values) or 1)
        ]

    def _score_batches(self, name: str) -> Iterator[tuple[Array, Field]]:
        """Yield some variants at a time, beside their cells of one field."""
        for table in self._tables_with(name):
            for batch in table.matched.rows.batches(table.columns_for([name])):
                yield numbers_of(batch, KEY), table.fields.read(batch, table.matched.origin)[1][name]
        for listing in self._listings if self._origin(name) == ANNOTATIONS else ():
            columns = [RECORD_LINES if listing.has(RECORD_LINES) else LINE, FIELD + name]
            for batch in listing.rows.batches(columns) if name in listing.fields.spellings else ():
                rows, fields = listing.fields.read(batch, listing.origin)
                yield numbers_of(batch, KEY)[rows], fields[name]

    def _phred_batches(self, name: str) -> Iterator[tuple[Array, Array]]:
        for variants, field in self._score_batches(name):
            if len(bad := np.flatnonzero((values := field.largest()) < 0)):
                raise field.error(
                    bad[0], f"{name} is {values[bad[0]]:g}, but a PHRED score is never negative"
                )
            yield variants, values

    def scores(self) -> dict[str, ByVariant]:
        """Give each variant's largest value of each score, over its transcripts and genes."""
        return {name: ByVariant.of(self._phred_batches(name)) for name in dict.fromkeys(self._score_names)}
