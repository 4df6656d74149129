"""The file given to --anno, whose format is told by its content."""

import logging
from collections.abc import Collection

from skatter.arrays import Array
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import Origin
from skatter.io.folder import Location, on_disk
from skatter.io.sets.fields import LABEL, FieldNames, field_columns
from skatter.io.sets.headers import SET, Headed, names_sets, names_variants, read_headed
from skatter.io.sets.listing import DOMAIN, WEIGHT, Entries, Listing, alike, entry_rows, listing_of
from skatter.io.sets.vcf_consequences import is_vcf, read_vcf_consequences
from skatter.io.sets.vep_table import is_vep_table, read_vep_table
from skatter.io.text.blocks import Blocks, read_in_blocks
from skatter.io.text.lines import Fields
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import records_in_blocks

logger = logging.getLogger(__name__)

WITH_DOMAINS = "four columns of text, read as variant, gene, domain and label"


def _weights(fields: Fields, column: int) -> Array:
    fields.require(column, f"a weight in column {column}")
    return require_numbers(fields.column(column - 1), fields.error, "a weight", 0)


def _with_header(
    table: Headed, blocks: Blocks, weight_column: int | None, wanted: Collection[str]
) -> Entries:
    columns = {role: table.column(role) for role in (LABEL, DOMAIN) if role in table.roles}
    if weight_column:
        columns[WEIGHT] = _weights(table.fields, weight_column)
    names = FieldNames.of(table.headings, wanted, blocks.name)
    cells = field_columns(table.fields, table.headings, wanted, blocks, table.separator)
    sets, rows = table.set_keys().dictionary_encode(), table.named(**columns, **cells)
    return Entries("a table with a header", sets, rows, names, sets_are_genes=table.sets_are_genes)


def _as_regenie(
    fields: Fields, blocks: Blocks, weight_column: int | None, wanted: Collection[str]
) -> Entries:
    """Read REGENIE's annotations. Four columns mean domains, unless the fourth is a number."""
    kind, labels, domains = "REGENIE annotations", fields.column(2), None
    width = fields.counts.max()
    is_first = blocks.agree("their number of columns", width)
    if width == 4 and not weight_column:
        fields.require(4, "four columns, as on other lines")
        if parse_numbers(fields.column(3), fields.error)[1].mean() > 0.5:
            kind, labels, domains = WITH_DOMAINS, fields.column(3), labels
    headings = [f"anno:{k}" for k in range(1, width + 1)]
    later = range(4 + (domains is not None), width + 1)
    unread = [str(k) for k in later if k != weight_column and headings[k - 1] not in map(str.lower, wanted)]
    if unread and is_first:
        logger.info(
            f"{fields.name}: column {', '.join(unread[:20])} is passed over (--weights anno:N reads one)"
        )
    weights = _weights(fields, weight_column) if weight_column else None
    names, cells = (
        FieldNames.of(headings, wanted, blocks.name),
        field_columns(fields, headings, wanted, blocks),
    )
    rows = entry_rows(fields.column(0), fields.numbers, label=labels, domain=domains, weight=weights, **cells)
    return Entries(kind, fields.column(1).dictionary_encode(), rows, names)


def read_annotations(
    location: Location, catalog: Catalog, weight_column: int | None, wanted: Collection[str] = ()
) -> Listing:
    """Read an --anno file, in whichever format it has, with the `wanted` fields."""
    if is_vcf(location):
        with on_disk(location) as path:
            return read_vcf_consequences([path], [str(location)], catalog, wanted)

    def is_enough(roles: Collection[str]) -> bool:
        return names_variants(roles) and names_sets(roles) and (LABEL in roles or bool(wanted))

    def read(blocks: Blocks) -> Listing:
        if is_vep_table(blocks.first):
            return read_vep_table(blocks, catalog, wanted)
        if table := read_headed(blocks.first, is_enough):
            table.log_unread("variant", "label", "domain", *SET, also=wanted)
            entries = (_with_header(part, blocks, weight_column, wanted) for part in table.and_later(blocks))
        else:
            parts = records_in_blocks(blocks, 3, "a variant, a set and a label", regular=True)
            entries = (_as_regenie(part, blocks, weight_column, wanted) for part in parts)
        return listing_of(alike(entries, blocks), Origin(blocks.name), catalog, bool(wanted))

    return read_in_blocks(location, read)
