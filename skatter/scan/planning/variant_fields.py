"""What --mask and --scores ask of the annotations' fields, the VCFs' and the tables of scores."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, look_up, pairs_of
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import ByVariant
from skatter.io.folder import on_disk
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.samples import join_text
from skatter.io.sets.expressions import Comparison, comparisons, evaluate, parse_masks
from skatter.io.sets.fields import LABEL, Field, FieldTable, fields_of
from skatter.io.sets.genes import name_same_genes
from skatter.io.sets.headers import SET, Headed
from skatter.io.sets.listing import Listing
from skatter.io.sets.masks import AND, MEETS, UNLABELLED
from skatter.io.sets.variant_values import no_variant_matches, score_table
from skatter.io.sets.vcf_info import find_info, info_names, read_info
from skatter.io.tables.table import some
from skatter.io.text.lines import TEXT, clip
from skatter.options.values import is_file
from skatter.scan.planning.members import matched

logger = logging.getLogger(__name__)

FIELDS_SHOWN = 40
# Where a field can come from. Of two that are spelled as it is asked for, the earlier is read.
ORIGINS = ANNOTATIONS, TABLES, INFO = "the annotations", "a table of --scores", "the VCF's INFO"


class _VariantTable(NamedTuple):
    """Fields that belong to a variant, whichever set it is in. A variant may have several rows."""

    origin: str
    fields: dict[str, Field]
    rows: Array  # those that matched, beside `variants`
    variants: Array
    genes: list[pa.Array]  # the columns that name each row's gene

    def paired(self, variants: Array, sets: pa.Array) -> tuple[Array, Array]:
        """Pair each set member with its rows, or with -1: those for its own gene, if there are any."""
        members, matches = pairs_of(variants, self.variants)
        rows = self.rows[matches]
        if self.genes:
            named = [name_same_genes(sets.take(members), genes.take(rows)) for genes in self.genes]
            is_its_gene = np.any(named, axis=0)
            kept = is_its_gene | (np.bincount(members, is_its_gene)[members] == 0)
            members, rows = members[kept], rows[kept]
        without = np.flatnonzero(np.bincount(members, minlength=len(variants)) == 0)
        return np.append(members, without), np.append(rows, np.full(len(without), -1))


def _with_one_variant_a_row(listing: Listing, catalog: Catalog, warn: bool) -> tuple[Listing, Array]:
    """Give each allele that an ID names its own row. Also return each row's variant, or -1."""
    listing, rows, found = matched(listing, catalog, warn=False)
    variants, counts = np.full(len(listing.variants), -1), np.bincount(rows, minlength=len(listing.variants))
    variants[rows] = found
    if not len(several := np.flatnonzero(counts[rows] > 1)):
        return listing, variants
    catalog.match(listing.variants.filter(counts > 1), listing.error, warn=warn)
    others, excerpt = np.flatnonzero(counts < 2), catalog.excerpt(found[several])
    sites = pa.array([excerpt.site(row) for row in excerpt.rows_of(found[several])], TEXT)
    names = pa.concat_arrays([listing.variants.take(others), sites])
    listing = replace(listing.take(np.append(others, rows[several])), variants=names)
    return listing, np.append(variants[others], found[several])


def _score_columns(tables: Sequence[Headed]) -> list[str]:
    """List the tables' scores. A later table's heading in another letter case is the same score."""
    names: list[str] = []
    for table in tables:
        earlier = {name.lower() for name in names}
        names += [name for name in table.value_columns.values() if name.lower() not in earlier]
        logger.info(f"Scores: {some(list(table.value_columns.values()))} from {table.fields.name}")
    return names


class VariantFields:
    """Give it every file and `settle` it, and then ask for `labelled` listings and for `scores`."""

    def __init__(
        self, masks: Sequence[str], scores: Sequence[str], catalog: Catalog, *, for_staar: bool
    ) -> None:
        self.catalog, self.masks = catalog, parse_masks(masks)
        self._compared = [comparison for mask in self.masks.values() for comparison in comparisons(mask)]
        self._tables: list[_VariantTable] = []
        self._listings: list[tuple[Listing, Array]] = []
        self._known: list[str] = [LABEL]
        self._spellings: dict[str, dict[str, str]] = {}  # each wanted name's, by origin
        self._unmatched: list[tuple[InputError, set[str]]] = []  # tables that match no variant
        self.variant_names: list[pa.Array] = []  # of the tables and VCFs
        tables = [score_table(name) for name in scores if is_file(name)]
        self._score_names = [name for name in scores if not is_file(name)]
        self._scores_are_columns = for_staar and not self._score_names
        if self._scores_are_columns:
            self._score_names = _score_columns(tables)
        for table in tables:
            fields = fields_of(table.fields, table.headings, self.wanted, table.separator)
            genes = [column for column in map(table.column, SET) if column is not None]
            self._add(TABLES, table.fields.name, table.variants(catalog), fields, genes)

    @property
    def wanted(self) -> set[str]:
        """The fields' names, as the options spell them."""
        return {*self._score_names, *(comparison.field for comparison in self._compared)}

    def _offer(self, origin: str, spellings: dict[str, str]) -> None:
        for name, spelling in spellings.items():
            self._spellings.setdefault(name, {}).setdefault(origin, spelling)

    def _add(
        self, origin: str, source: str, names: pa.Array, table: FieldTable, genes: list[pa.Array]
    ) -> None:
        self._known += table.names
        if not table.fields or not len(names):
            return
        self._offer(origin, {name: field.name for name, field in table.fields.items()})
        rows, variants = self.catalog.match(names, next(iter(table.fields.values())).error)
        if not len(rows):
            self._unmatched.append((no_variant_matches(source, names, self.catalog), set(table.fields)))
        logger.info(
            f"Fields: {len(np.unique(rows)):,} of {len(names):,} rows of {source} are in the genotypes"
        )
        self.variant_names.append(names.take(rows))
        self._tables.append(_VariantTable(origin, table.fields, rows, variants, genes))

    def add_listings(self, listings: Sequence[Listing]) -> None:
        for listing in listings if self.wanted else ():
            self._known += listing.fields.names if listing.fields else []
            self._offer(ANNOTATIONS, {name: field.name for name, field in _fields_in(listing).items()})
            self._listings.append(_with_one_variant_a_row(listing, self.catalog, warn=bool(self.masks)))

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
                for names, table in read_info(vcf, location, chosen):
                    self._add(INFO, location, names, table, [])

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
            if fields.difference(*(table.fields for table in self._tables if len(table.rows))):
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
            table for table in self._tables if name in table.fields and table.origin == self._origin(name)
        ]

    def _records(self, listing: Listing, variants: Array) -> tuple[Array, dict[str, Field]]:
        """Cross each of a listing's transcripts with its rows of each table.

        Return each such record's row in the listing, and the compared fields.
        """
        names = {comparison.field for comparison in self._compared}
        rows = listing.fields.rows if listing.fields and _fields_in(listing) else np.arange(len(variants))
        parts: dict[str, list[Field]] = {name: [] for name in names}
        for name in names:
            if name in _fields_in(listing) and self._origin(name) == ANNOTATIONS:
                parts[name].append(_fields_in(listing)[name])
            elif name == LABEL and listing.labels is not None and not self._tables_with(name):
                parts[name].append(Field(LABEL, listing.labels, listing.error).take(rows))
        for table in self._tables:
            if given := [name for name in names & set(table.fields) if table.origin == self._origin(name)]:
                records, table_rows = table.paired(variants[rows], listing.sets.take(rows))
                rows = rows[records]
                parts = {name: [field.take(records) for field in fields] for name, fields in parts.items()}
                for name in given:
                    parts[name] = [Field.joined([*parts[name], table.fields[name].take(table_rows)])]
        empty = pa.repeat(pa.scalar("", TEXT), len(rows))
        return rows, {
            name: (fields or [Field(name, empty, listing.error)])[0] for name, fields in parts.items()
        }

    def labelled(self) -> list[Listing]:
        """A variant gains a mask's label in a gene if the expression holds for any of its transcripts."""
        found = []
        unmet = self._each_value()
        missed: dict[str, set[str]] = {}
        for listing, variants in self._listings:
            rows, fields = self._records(listing, variants)
            unmet = [
                comparison for comparison in unmet if not comparison.holds(fields[comparison.field]).any()
            ]
            for name, _, values in self._compared:
                missed.setdefault(name, set()).update(fields[name].near_misses(values))
            labels = listing.labels
            if labels is None:
                labels = pa.repeat(pa.scalar(UNLABELLED, TEXT), len(variants))
            for name, expression in self.masks.items():
                meets = np.bincount(rows, evaluate(expression, fields), len(variants)) > 0
                more = pa.repeat(pa.scalar(MEETS + name, TEXT), len(variants))
                labels = pc.if_else(meets, join_text(labels, more, AND), labels)
            found.append(replace(listing, labels=labels, fields=None))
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

    def scores(self) -> dict[str, ByVariant]:
        """Give each variant's largest value of each score, over its transcripts and genes."""
        found = {}
        for name in dict.fromkeys(self._score_names):
            given = [
                (table.fields[name].take(table.rows), table.variants) for table in self._tables_with(name)
            ]
            for listing, variants in self._listings if self._origin(name) == ANNOTATIONS else ():
                if listing.fields and name in _fields_in(listing):
                    given.append((_fields_in(listing)[name], variants[listing.fields.rows]))
            distinct = np.unique(np.concatenate([np.empty(0, int), *(variants for _, variants in given)]))
            largest = np.full(len(distinct), np.nan)
            for field, variants in given:
                if len(bad := np.flatnonzero((values := field.largest()) < 0)):
                    raise field.error(
                        bad[0], f"{name} is {values[bad[0]]:g}, but a PHRED score is never negative"
                    )
                np.fmax.at(largest, look_up(distinct, variants), values)
            found[name] = ByVariant(distinct, largest)
        return found


def _fields_in(listing: Listing) -> dict[str, Field]:
    return listing.fields.fields if listing.fields else {}
