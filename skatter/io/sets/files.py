"""The file given to --sets, whose format is told by its content."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import NAME, Origin
from skatter.io.folder import Location
from skatter.io.genome import chromosome, is_chromosome
from skatter.io.sets.fields import LABEL
from skatter.io.sets.headers import SET, Headed, names_sets, names_variants, read_headed
from skatter.io.sets.listing import WEIGHT, Entries, Listing, Regions, alike, entry_rows, listing_of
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
from skatter.io.sorted_rows import column_of, with_columns
from skatter.io.text.blocks import Blocks, read_in_blocks
from skatter.io.text.lines import TEXT, Fields, Lines, clip, holds
from skatter.io.text.numbers import PLAIN, require_numbers, require_positions
from skatter.io.text.records import records, records_in_blocks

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


def read_sets(location: Location, catalog: Catalog, has_wanted: bool = False) -> Listing | Regions:
    """Read a --sets file, in whichever format it has. For `has_wanted`, see `ListingReader`."""

    def read(blocks: Blocks) -> Listing | Regions:
        if isinstance(found := _by_format(blocks, catalog), Regions):
            return found
        return listing_of(alike(found, blocks), Origin(blocks.name), catalog, has_wanted)

    return read_in_blocks(location, read)


def _by_format(blocks: Blocks, catalog: Catalog) -> Iterable[Entries] | Regions:
    """Tell the format from the first block. Regions are few, and are read whole."""
    if is_gene_model(blocks.first):
        blocks.require_whole()
        return read_gene_model(blocks.first)
    blocks.first = _without_bed_preamble(blocks.first)
    table = read_headed(
        blocks.first,
        lambda roles: _describes_regions(roles) or (names_sets(roles) and names_variants(roles)),
        "variant",
    )
    if table and not (strand_column([table.fields.row(0)]) and "txStart" in table.headings):
        if _describes_regions(table.roles):
            blocks.require_whole()
            return read_headed_regions(table)
        table.log_unread("variant", "label", "weight", *SET)
        return (_read_headed_sets(part, blocks, catalog) for part in table.and_later(blocks))
    parts = (
        (part.fields for part in table.and_later(blocks))
        if table
        else records_in_blocks(blocks, 2, "a set and its variants")
    )
    fields = next(parts)
    parts = itertools.chain([fields], parts)
    rows = [fields.row(row, 7) for row in range(min(len(fields), ROWS_LOOKED_AT))]
    if rows[0][1].lower() == "var":
        return map(_read_saige, _in_whole_groups(parts))
    if strand := strand_column(rows):
        blocks.require_whole()
        return read_transcripts(fields, strand)
    if re.fullmatch(RANGE, rows[0][1].split(",")[0]) and not _names_a_variant(
        fields.listed_from(1, ",")[1], catalog
    ):
        blocks.require_whole()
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
        return map(_read_gmmat, parts)
    if as_bed and as_set_list:  # sets named by numbers, or regions at the very start of chromosomes
        as_bed = not _names_a_variant(fields.listed_from(3, ",; ")[1], catalog)
    if as_bed:
        blocks.require_whole()
        fields.require(3, "a chromosome, a start and an end")
        return read_bed(fields)
    return (
        map(_read_set_list, parts) if as_set_list else (_read_groups(part, blocks, catalog) for part in parts)
    )


def _names_a_variant(names: pa.Array, catalog: Catalog) -> bool:
    return len(catalog.match(names, lambda _, cause: InputError(cause), warn=False)[0]) > 0


def _variants_from(fields: Fields, column: int, blocks: Blocks, catalog: Catalog) -> tuple[Array, pa.Array]:
    """List the variants from a column on, each with its row. Commas part them, unless IDs hold commas."""
    rows, whole = fields.listed_from(column)
    if not holds(whole, ","):
        return rows, whole
    are_ids = _names_a_variant(whole.filter(pc.match_substring(whole, ",")), catalog)
    blocks.agree("whether IDs hold commas", are_ids)
    return (rows, whole) if are_ids else fields.listed_from(column, ",")


def _read_headed_sets(table: Headed, blocks: Blocks, catalog: Catalog) -> Entries:
    """Read sets from a table with a header.

    The variant column may list several variants, to the end of the line if it is the last column.
    """
    columns = {LABEL: table.column("label")} if "label" in table.roles else {}
    if "weight" in table.roles:
        columns[WEIGHT] = table.numbers("weight")
    fields, sets, entries = table.fields, table.set_keys().dictionary_encode(), table.named(**columns)
    if not ("variant" in table.roles and table.has_sites):
        column = table.roles.get("variant", 0)
        if table.has_sites or column < len(table.headings) - 1:
            fields = replace(fields, values=column_of(entries, NAME), offsets=np.arange(len(fields) + 1))
            column = 0
        rows, variants = _variants_from(fields, column, blocks, catalog)
        entries = with_columns(entries.drop_columns(NAME).take(rows), name=variants)
        sets = sets.take(rows).dictionary_decode().dictionary_encode()
    return Entries("a table with a header", sets, entries, sets_are_genes=table.sets_are_genes)


def _read_gmmat(fields: Fields) -> Entries:
    """Read GMMAT's rows: a set, a variant's chromosome, position, REF and ALT, and a weight factor."""
    fields.require(5, "a set, and a variant's chromosome, position, REF and ALT")
    sites = pc.binary_join_element_wise(*map(fields.column, range(1, 5)), pa.scalar(":", TEXT))
    factors = None
    if fields.counts.max() > 5:
        fields.require(6, "a weight, as on other lines")
        factors = require_numbers(fields.column(5), fields.error, "a weight", 0)
        factors = None if (factors == 1).all() else factors
    sets = fields.column(0).dictionary_encode()
    return Entries(
        "GMMAT groups", sets, entry_rows(sites, fields.numbers, weight=factors), weights_multiply=True
    )


def _read_set_list(fields: Fields) -> Entries:
    fields.require(4, "a set, its chromosome and position, and its variants")
    rows, variants = fields.listed_from(3, ",")
    positions = require_positions(fields.column(2), fields.error).tolist()
    places = dict(
        zip(fields.column(0).to_pylist(), zip(map(chromosome, fields.column(1).to_pylist()), positions))
    )
    sets = fields.column(0).dictionary_encode().take(rows)
    return Entries("REGENIE set list", sets, entry_rows(variants, fields.numbers[rows]), places=places)


def _read_groups(fields: Fields, blocks: Blocks, catalog: Catalog) -> Entries:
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
        rows, variants = _variants_from(fields, 1, blocks, catalog)
    sets = fields.column(0).dictionary_encode().take(rows)
    return Entries(kind, sets, entry_rows(variants, fields.numbers[rows], weight=weights))


def _in_whole_groups(parts: Iterator[Fields]) -> Iterator[Fields]:
    """Move the last of SAIGE's sets in each block to the next, which may have more of its lines."""
    held = next(parts)
    for fields in parts:
        heads = np.flatnonzero(pc.equal(pc.ascii_lower(held.column(1)), "var"))
        if heads[-1]:
            yield held.take(np.arange(heads[-1]))
        held = held.take(np.arange(heads[-1], len(held))) + fields
    yield held


def _read_saige(fields: Fields) -> Entries:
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
    return Entries(
        "SAIGE groups", sets, entry_rows(variants, members.numbers[rows], label=labels, weight=weights)
    )
