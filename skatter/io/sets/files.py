"""The file given to --sets, whose format is told by its content."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.folder import Location
from skatter.io.genome import chromosome, is_chromosome
from skatter.io.sets.headers import SET, Headed, names_sets, names_variants, read_headed
from skatter.io.sets.listing import Listing, Regions
from skatter.io.sets.regions import (
    RANGE,
    is_gene_model,
    read_bed,
    read_gene_model,
    read_headed_regions,
    read_ranges,
    read_transcripts,
    strand_column,
)
from skatter.io.text.lines import TEXT, Fields, Lines, clip, holds
from skatter.io.text.numbers import PLAIN, require_numbers, require_positions
from skatter.io.text.records import records

ROWS_LOOKED_AT = 50
BED_PREAMBLE = r'^"?(track[\s,;]+\w+=|browser[ ,;\t]|track$)'
ALLELE = re.compile(r"[ACGTN]+|\*|<.+>")


def _without_bed_preamble(lines: Lines) -> Lines:
    return lines.where(~lines.matches(BED_PREAMBLE))


def _describes_regions(roles: Collection[str]) -> bool:
    return {"chrom", "start", "end"} <= set(roles) and not names_variants(roles)


def read_regions(location: Location) -> Regions:
    """Read the file of --regions: BED, or a table with a header."""
    lines = _without_bed_preamble(Lines.read(location))
    if table := read_headed(lines, _describes_regions):
        return read_headed_regions(table)
    return read_bed(records(lines, 3, "a chromosome, a start and an end"))


def read_sets(location: Location, catalog: Catalog) -> Listing | Regions:
    """Read a --sets file, in whichever format it has."""
    lines = Lines.read(location)
    if is_gene_model(lines):
        return read_gene_model(lines)
    lines = _without_bed_preamble(lines)
    table = read_headed(
        lines,
        lambda roles: _describes_regions(roles) or (names_sets(roles) and names_variants(roles)),
        "variant",
    )
    if table and not (strand_column([table.fields.row(0)]) and "txStart" in table.headings):
        has_regions = _describes_regions(table.roles)
        return read_headed_regions(table) if has_regions else _read_headed_sets(table, catalog)
    fields = table.fields if table else records(lines, 2, "a set and its variants")
    rows = [fields.row(row, 7) for row in range(min(len(fields), ROWS_LOOKED_AT))]
    if rows[0][1].lower() == "var":
        return _read_saige(fields)
    if strand := strand_column(rows):
        return read_transcripts(fields, strand)
    if re.fullmatch(RANGE, rows[0][1].split(",")[0]) and not _names_a_variant(
        fields.listed_from(1, ",")[1], catalog
    ):
        return read_ranges(fields)
    contigs = set(catalog.chroms)

    def located(column: int) -> bool:
        """Whether most rows have a chromosome in this column, and a position in column 3."""
        fits = [
            len(r) > 2
            and (is_chromosome(r[column]) or chromosome(r[column]) in contigs)
            and bool(PLAIN.fullmatch(r[2]))
            for r in rows
        ]
        return sum(fits) > len(rows) / 2

    as_bed = located(0) and bool(PLAIN.fullmatch(rows[0][1]))
    as_set_list = located(1) and len(rows[0]) > 3
    if as_set_list and all(len(r) in (5, 6) and all(map(ALLELE.fullmatch, r[3:5])) for r in rows):
        return _read_gmmat(fields)
    if as_bed and as_set_list:  # sets named by numbers, or regions at the very start of chromosomes
        as_bed = not _names_a_variant(fields.listed_from(3, ",; ")[1], catalog)
    if as_bed:
        fields.require(3, "a chromosome, a start and an end")
        return read_bed(fields)
    return _read_set_list(fields) if as_set_list else _read_groups(fields, catalog)


def _names_a_variant(names: pa.Array, catalog: Catalog) -> bool:
    return len(catalog.match(names, lambda _, cause: InputError(cause), warn=False)[0]) > 0


def _variants_from(fields: Fields, column: int, catalog: Catalog) -> tuple[Array, pa.Array]:
    """List the variants from a column on, each with its row. Commas part them, unless IDs hold commas."""
    rows, whole = fields.listed_from(column)
    if not holds(whole, ",") or _names_a_variant(whole.filter(pc.match_substring(whole, ",")), catalog):
        return rows, whole
    return fields.listed_from(column, ",")


def _read_headed_sets(table: Headed, catalog: Catalog) -> Listing:
    """Read sets from a table with a header.

    The variant column may list several variants, to the end of the line if it is the last column.
    """
    fields = table.fields
    table.log_unread("variant", "label", "weight", *SET)
    if table.roles.get("variant") == len(table.headings) - 1 and not table.has_sites:
        rows, variants = _variants_from(fields, table.roles["variant"], catalog)
    else:
        column = replace(fields, values=table.variants(catalog), offsets=np.arange(len(fields) + 1))
        rows, variants = _variants_from(column, 0, catalog)
    weights = table.numbers("weight") if "weight" in table.roles else None
    sets = table.sets().dictionary_encode()
    by_line = Listing(
        fields.name, "a table with a header", sets, sets, fields.numbers, table.column("label"), None, weights
    )
    return replace(by_line.take(rows), variants=variants)


def _read_gmmat(fields: Fields) -> Listing:
    """Read GMMAT's rows: a set, a variant's chromosome, position, REF and ALT, and a weight factor."""
    fields.require(5, "a set, and a variant's chromosome, position, REF and ALT")
    sites = pc.binary_join_element_wise(*map(fields.column, range(1, 5)), pa.scalar(":", TEXT))
    factors = None
    if fields.counts.max() > 5:
        fields.require(6, "a weight, as on other lines")
        factors = require_numbers(fields.column(5), fields.error, "a weight", 0)
        factors = None if (factors == 1).all() else factors
    sets = fields.column(0).dictionary_encode()
    return Listing(
        fields.name, "GMMAT groups", sets, sites, fields.numbers, weights=factors, weights_multiply=True
    )


def _read_set_list(fields: Fields) -> Listing:
    fields.require(4, "a set, its chromosome and position, and its variants")
    rows, variants = fields.listed_from(3, ",")
    positions = require_positions(fields.column(2), fields.error).tolist()
    places = dict(
        zip(fields.column(0).to_pylist(), zip(map(chromosome, fields.column(1).to_pylist()), positions))
    )
    sets = fields.column(0).dictionary_encode().take(rows)
    return Listing(fields.name, "REGENIE set list", sets, variants, fields.numbers[rows], places=places)


def _read_groups(fields: Fields, catalog: Catalog) -> Listing:
    """Read rows of a set and its variants: SKAT's SetID, RAREMETAL, EPACTS, or early SAIGE's `;weight`."""
    rows, variants = fields.listed_from(1, ", ")
    weights = None
    kind = "SKAT SetID" if len(rows) == len(fields) else "RAREMETAL/EPACTS groups"
    if len(variants) and pc.all(pc.match_substring_regex(variants, r"^[^;]+;[\d.]+([eE][+-]?\d+)?$")).as_py():
        halves = pc.split_pattern(variants, ";")
        variants = pc.list_element(halves, 0)
        kind = "early SAIGE groups"
        weights = require_numbers(
            pc.list_element(halves, 1), lambda k, cause: fields.error(rows[k], cause), "a weight", 0
        )
    else:
        rows, variants = _variants_from(fields, 1, catalog)
    sets = fields.column(0).dictionary_encode().take(rows)
    return Listing(fields.name, kind, sets, variants, fields.numbers[rows], weights=weights)


def _read_saige(fields: Fields) -> Listing:
    fields.require(3, "a set, a keyword and its values")
    keywords = pc.ascii_lower(fields.column(1)).to_numpy(zero_copy_only=False)
    if len(odd := np.flatnonzero(~np.isin(keywords, ["var", "anno", "weight"]))):
        raise fields.error(odd[0], f"the keyword must be var, anno or weight, not {clip(keywords[odd[0]])}")
    heads = np.flatnonzero(keywords == "var")
    members = fields.take(heads)

    def values(keyword: str) -> tuple[Fields, pa.Array | None]:
        rows = np.flatnonzero(keywords == keyword)
        found = fields.take(rows)
        owner = np.searchsorted(heads, rows) - 1
        if not len(rows):
            return found, None
        if len(unmatched := np.flatnonzero(np.bincount(owner, minlength=len(heads)) != 1)):
            raise members.error(unmatched[0], f"this set needs exactly one {keyword} line, as others have")
        renamed = pc.not_equal(found.column(0), members.column(0)).to_numpy(zero_copy_only=False)
        if len(odd := np.flatnonzero(renamed | (found.counts != members.counts))):
            raise found.error(
                odd[0], f"it must have the name and the {members.counts[odd[0]] - 2} values of its var line"
            )
        return found, found.listed_from(2)[1]

    rows, variants = members.listed_from(2)
    (_, labels), (weight_lines, weights) = values("anno"), values("weight")
    if weights is not None:
        weights = require_numbers(weights, lambda k, cause: weight_lines.error(rows[k], cause), "a weight", 0)
    sets = members.column(0).dictionary_encode().take(rows)
    return Listing(
        fields.name, "SAIGE groups", sets, variants, members.numbers[rows], labels, weights=weights
    )
