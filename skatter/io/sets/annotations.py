"""The file given to --anno, whose format is told by its content."""

import logging
from collections.abc import Collection

from skatter.arrays import Array
from skatter.io.catalog.catalog import Catalog
from skatter.io.folder import Location, on_disk
from skatter.io.sets.fields import fields_of
from skatter.io.sets.headers import SET, Headed, names_sets, names_variants, read_headed
from skatter.io.sets.listing import Listing
from skatter.io.sets.vcf_consequences import is_vcf, read_vcf_consequences
from skatter.io.sets.vep_table import is_vep_table, read_vep_table
from skatter.io.text.lines import Fields, Lines
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import records

logger = logging.getLogger(__name__)

WITH_DOMAINS = "four columns of text, read as variant, gene, domain and label"


def _weights(fields: Fields, column: int) -> Array:
    fields.require(column, f"a weight in column {column}")
    return require_numbers(fields.column(column - 1), fields.error, "a weight", 0)


def _with_header(
    table: Headed, catalog: Catalog, weight_column: int | None, wanted: Collection[str]
) -> Listing:
    fields = table.fields
    table.log_unread("variant", "label", "domain", *SET, also=wanted)
    return Listing(
        fields.name,
        "a table with a header",
        table.sets().dictionary_encode(),
        table.variants(catalog),
        fields.numbers,
        table.column("label"),
        table.column("domain"),
        _weights(fields, weight_column) if weight_column else None,
        fields=fields_of(fields, table.headings, wanted, table.separator),
    )


def _as_regenie(lines: Lines, weight_column: int | None, wanted: Collection[str]) -> Listing:
    """Read REGENIE's annotations. Four columns mean domains, unless the fourth is a number."""
    fields = records(lines, 3, "a variant, a set and a label", regular=True)
    kind, labels, domains = "REGENIE annotations", fields.column(2), None
    width = fields.counts.max()
    if width == 4 and not weight_column:
        fields.require(4, "four columns, as on other lines")
        if parse_numbers(fields.column(3), fields.error)[1].mean() > 0.5:
            kind, labels, domains = WITH_DOMAINS, fields.column(3), labels
    headings = [f"anno:{k}" for k in range(1, width + 1)]
    later = range(4 + (domains is not None), width + 1)
    if unread := [
        str(k) for k in later if k != weight_column and headings[k - 1] not in map(str.lower, wanted)
    ]:
        logger.info(
            f"{fields.name}: column {', '.join(unread[:20])} is passed over (--weights anno:N reads one)"
        )
    weights = _weights(fields, weight_column) if weight_column else None
    sets = fields.column(1).dictionary_encode()
    variants, others = fields.column(0), fields_of(fields, headings, wanted)
    return Listing(fields.name, kind, sets, variants, fields.numbers, labels, domains, weights, fields=others)


def read_annotations(
    location: Location, catalog: Catalog, weight_column: int | None, wanted: Collection[str] = ()
) -> Listing:
    """Read an --anno file, in whichever format it has, with the `wanted` fields."""
    if is_vcf(location):
        with on_disk(location) as path:
            return read_vcf_consequences([path], [str(location)], wanted)
    lines = Lines.read(location)
    if is_vep_table(lines):
        return read_vep_table(lines, catalog, wanted)
    table = read_headed(
        lines,
        lambda roles: names_variants(roles) and names_sets(roles) and ("label" in roles or bool(wanted)),
    )
    if table:
        return _with_header(table, catalog, weight_column, wanted)
    return _as_regenie(lines, weight_column, wanted)
