"""The file given to --sets, whose format is told by its content."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.io.catalog import Catalog
from skatter.io.folder import Location
from skatter.io.genome import chromosome, is_chromosome
from skatter.io.sets.listing import Listing, Regions
from skatter.io.sets.regions import is_gene_model, read_bed, read_gene_model
from skatter.io.text.lines import Fields, Lines, clip
from skatter.io.text.numbers import PLAIN, require_numbers, require_positions
from skatter.io.text.records import records

ROWS_LOOKED_AT = 50


def read_sets(location: Location, catalog: Catalog) -> Listing | Regions:
    lines = Lines.read(location)
    if is_gene_model(lines):
        return read_gene_model(lines)
    fields = records(
        lines.without("track name", "track type", "browser position"), 2, "a set and its variants"
    )
    rows = [fields.row(row, 5) for row in range(min(len(fields), ROWS_LOOKED_AT))]
    if rows[0][1].lower() == "var":
        return _read_saige(fields)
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
    if as_bed and as_set_list:  # sets named by numbers, or regions at the very start of chromosomes
        as_bed = not len(catalog.match(fields.listed_from(3)[1], lambda _, cause: fields.error(0, cause))[0])
    if as_bed:
        fields.require(3, "a chromosome, a start and an end")
        return read_bed(fields)
    return _read_set_list(fields) if as_set_list else _read_groups(fields)


def _read_set_list(fields: Fields) -> Listing:
    fields.require(4, "a set, its chromosome and position, and its variants")
    rows, variants = fields.listed_from(3)
    positions = require_positions(fields.column(2), fields.error).tolist()
    places = dict(
        zip(fields.column(0).to_pylist(), zip(map(chromosome, fields.column(1).to_pylist()), positions))
    )
    sets = fields.column(0).dictionary_encode().take(rows)
    return Listing(fields.name, "REGENIE set list", sets, variants, fields.numbers[rows], places=places)


def _read_groups(fields: Fields) -> Listing:
    """A set, then variants: SKAT's SetID, RAREMETAL and EPACTS, and early SAIGE with its `;weight`."""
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
        rows, variants = fields.listed_from(1)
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
        return found, found.listed_from(2, "")[1]

    rows, variants = members.listed_from(2, "")
    (_, labels), (weight_lines, weights) = values("anno"), values("weight")
    if weights is not None:
        weights = require_numbers(weights, lambda k, cause: weight_lines.error(rows[k], cause), "a weight", 0)
    sets = members.column(0).dictionary_encode().take(rows)
    return Listing(
        fields.name, "SAIGE groups", sets, variants, members.numbers[rows], labels, weights=weights
    )
