"""Files that give each variant a number: weights, scores and frequencies."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.catalog.by_variant import ByVariant
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import LINE, NAME, ROW, MatchedRows, NamedRows, Origin
from skatter.io.sets.fields import FIELD
from skatter.io.sets.headers import Headed, names_variants, read_headed, table_under
from skatter.io.sets.listing import entry_rows
from skatter.io.sorted_rows import KEY, SortedRows, column_of, numbers_of, with_columns
from skatter.io.tables.table import some
from skatter.io.text.blocks import Blocks, read_in_blocks
from skatter.io.text.header import find_layout
from skatter.io.text.lines import TEXT, Fields, Lines, clip, holds
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import TITLE_LINES, records_in_blocks, separator_of

logger = logging.getLogger(__name__)


VALUE, FLAG, FILE, REFS, ALTS = "value", "flag", "file", "refs", "alts"  # columns of rows
# A file's name for messages, and its matched rows.
Batches = tuple[Origin, Iterable[pa.Table]]


def _matched(tables: Iterable[pa.Table], blocks: Blocks, catalog: Catalog) -> MatchedRows:
    return NamedRows(tables, Origin(blocks.name), catalog).by_id_or_site().matched()


def _one_value_each(files: Sequence[Batches], column: str, catalog: Catalog) -> ByVariant:
    """Gather one column from several files. They may repeat a variant, but not disagree about it."""

    def checked(rows: pa.Table) -> tuple[Array, Array]:
        rows = rows.take(np.lexsort([numbers_of(rows, name) for name in (ROW, FILE, KEY)]))
        variants, values = numbers_of(rows, KEY), numbers_of(rows, column)
        is_first = np.diff(variants, prepend=-1) != 0
        if (differs := ~np.isclose(values[is_first][np.cumsum(is_first) - 1], values)).any():
            row = int(differs.argmax())
            blame = files[rows[FILE][row].as_py()][0].blame(rows)
            raise blame(row, f"{catalog.shown(variants[row])} stands again elsewhere, with another value")
        return variants[is_first], values[is_first]

    joined = SortedRows(
        with_columns(rows.select([KEY, ROW, LINE, column]), file=np.full(len(rows), number, np.int32))
        for number, (_, batches) in enumerate(files)
        for rows in batches
    )
    return ByVariant.of(map(checked, joined.batches()))


def _column_of_all(files: Sequence[MatchedRows], column: str, catalog: Catalog) -> ByVariant:
    batches = [(file.origin, file.rows.batches([ROW, LINE, column])) for file in files]
    return _one_value_each(batches, column, catalog)


def _weight_tables(blocks: Blocks) -> Iterator[pa.Table]:
    if table := read_headed(blocks.first, lambda roles: names_variants(roles) and "weight" in roles):
        table.log_unread("variant", "weight")
        yield from (part.named(value=part.numbers("weight")) for part in table.and_later(blocks))
        return
    has_more = False
    for fields in records_in_blocks(blocks, 2, "a variant and its weight"):
        weights = require_numbers(fields.column(1), fields.error, "a weight", 0)
        has_more |= fields.counts.max() > 2
        yield entry_rows(fields.column(0), fields.numbers, value=weights)
    if has_more:
        logger.warning(f"{blocks.name}: column 2 is read as the weight, and the later ones are passed over")


def read_weights(locations: Sequence[str], catalog: Catalog) -> ByVariant:
    files = [
        read_in_blocks(location, lambda blocks: _matched(_weight_tables(blocks), blocks, catalog))
        for location in locations
    ]
    if not len(weights := _column_of_all(files, VALUE, catalog)):
        raise files[-1].nothing_matches(catalog)
    return weights


def _is_header_of_scores(headings: list[str]) -> bool:
    return len(headings) > 1 and not any(re.fullmatch(r"[\d.,eE+-]*\d|NA|\.", name) for name in headings[1:])


def _below_any_title(lines: Lines) -> Lines:
    """Start at the last line near the top that holds no score, unless the rows hold none either."""
    top = lines.text[: TITLE_LINES + 2].to_pylist()
    separator = separator_of(lines, 2)
    for row in range(len(top) - 1, 0, -1):
        if _is_header_of_scores(lines[row : row + 1].split(separator, quotes=False).without_empty().row(0)):
            return lines[row:] if row < len(top) - 1 else lines
    return lines


def score_table(blocks: Blocks) -> Headed:
    """Open a table of scores. The variants are in the first column, unless a heading says otherwise."""
    lines, location = blocks.first, blocks.name
    if table := read_headed(lines, names_variants):
        return table
    if table := read_headed(lines, lambda roles: {"chrom", "ref", "alt"} <= set(roles)):
        raise InputError(f"{location} has no position column, such as pos; it has {some(table.headings)}")
    if len(lines.without("##")) < 2:
        raise InputError(f"{location} has a header but no rows")
    layout = find_layout(
        _below_any_title(lines), lambda header: 2 * _is_header_of_scores(header), within=TITLE_LINES + 1
    )
    if layout is None or not (table := table_under(layout, lines, {"variant": 0})):
        raise InputError(
            f"{location}, line 1: expected a header that names the variant column and each score"
        )
    return table


def read_scores(locations: Sequence[str], catalog: Catalog) -> dict[str, ByVariant]:
    """Read each column of the score tables, as a value for each variant."""

    def with_scores(table: Headed) -> pa.Table:
        fields = table.fields
        scores = {
            FIELD + name: require_numbers(fields.column(k), fields.error, f"score {name}")
            for k, name in table.value_columns.items()
        }
        return table.named(**scores)

    def read(blocks: Blocks) -> MatchedRows:
        table = score_table(blocks)
        if twice := [name for name, count in Counter(table.value_columns.values()).items() if count > 1]:
            raise InputError(f"{blocks.name}: two columns are named {twice[0]}")
        return _matched(map(with_scores, table.and_later(blocks)), blocks, catalog)

    files: dict[str, list[MatchedRows]] = {}
    for location in locations:
        if not (file := read_in_blocks(location, read)).n_found:
            raise file.nothing_matches(catalog)
        for column in (column for column in file.rows.column_names if column.startswith(FIELD)):
            files.setdefault(column, []).append(file)
    return {
        column.removeprefix(FIELD): _column_of_all(with_it, column, catalog)
        for column, with_it in files.items()
    }


def _allele_names(names: pa.Array, rows: Array, alts: pa.Array) -> pa.Array:
    """A variant name for each of `alts`, whose table rows are `rows`. Both are (alleles,).

    A multi-allelic row's own ID may be a site, one ID, or one for each allele.
    """
    names = names.take(rows)
    several = np.bincount(rows)[rows] > 1
    if not several.any():
        return names
    renamed = []
    for k in np.flatnonzero(several).tolist():
        name, number = names[k].as_py(), k - int(np.searchsorted(rows, rows[k]))
        listed = name.split(";")
        if site := re.fullmatch(r"(.+[:_]\d+[:_][A-Z]+[:_/])[^,]+(,[^,]+)+", name):
            name = site[1] + alts[k].as_py()
        renamed.append(listed[number] if number < len(listed) > 1 else name)
    return pc.replace_with_mask(names, pa.array(several), pa.array(renamed, TEXT))


def _by_allele(table: pa.Table, origin: Origin) -> pa.Table:
    """Parse a table's frequencies. PLINK 2 lists one for each ALT, and each then gets a row."""
    if ALTS in table.column_names and holds(column_of(table, ALTS), ","):
        alts, listed = (pc.split_pattern(column_of(table, name), ",") for name in (ALTS, VALUE))
        if len(odd := np.flatnonzero(alts.offsets.to_numpy() != listed.offsets.to_numpy())):
            raise origin.blame(table)(odd[0] - 1, "it needs one frequency for each ALT allele")
        rows = owners(alts.offsets.to_numpy())
        names = _allele_names(column_of(table, NAME), rows, alts.values)
        table = with_columns(table.take(rows), name=names, alts=alts.values, value=listed.values)
    values, words = parse_numbers(column_of(table, VALUE), origin.blame(table))
    if len(bad := np.flatnonzero(words | (values < 0) | (values > 1))):
        shown = clip(table[VALUE][bad[0]].as_py())
        raise origin.blame(table)(bad[0], f"a frequency must be from 0 to 1, not {shown}")
    return with_columns(table, value=values)


def _flags(fields: Fields, column: int | None) -> dict[str, Array]:
    if column is None:
        return {}
    return {FLAG: require_numbers(fields.column(column), fields.error, "a singleton flag", 0, 1)}


def _frequency_rows(blocks: Blocks, catalog: Catalog, singletons: bool) -> MatchedRows:
    def plain(fields: Fields) -> pa.Table:
        values = require_numbers(fields.column(1), fields.error, "a frequency", 0, 1)
        return entry_rows(
            fields.column(0), fields.numbers, value=values, **_flags(fields, 2 if singletons else None)
        )

    def headed(part: Headed) -> pa.Table:
        alleles = {REFS: part.column("ref"), ALTS: part.column("alt")} if is_by_allele else {}
        flags = _flags(part.fields, part.roles["singleton"] if singletons else None)
        return part.named(value=part.column("frequency"), **alleles, **flags)

    table = read_headed(blocks.first, lambda roles: names_variants(roles) and "frequency" in roles)
    if not table:
        layout = "a variant, its frequency" + " and a singleton flag" * singletons
        return _matched(map(plain, records_in_blocks(blocks, 2 + singletons, layout)), blocks, catalog)
    table.log_unread("variant", "frequency", *["singleton"] * singletons)
    if singletons and "singleton" not in table.roles:
        raise InputError(f"{blocks.name}: --flagged-singletons needs a column named singleton")
    origin, is_by_allele = Origin(blocks.name), {"ref", "alt"} <= set(table.roles)
    named = NamedRows(map(headed, table.and_later(blocks)), origin, catalog).by_id_or_site()
    return named.renamed(lambda rows: _by_allele(rows, origin)).matched(warn=not is_by_allele)


def _minor_frequencies(file: MatchedRows, catalog: Catalog) -> Iterator[pa.Table]:
    for rows in file.rows.batches():
        variants, values = numbers_of(rows, KEY), numbers_of(rows, VALUE)
        kept = ~np.isnan(values)
        if ALTS in rows.column_names:  # an ID may be shared with another allele of the site
            kept &= catalog.excerpt(variants).has_alleles(
                variants, column_of(rows, REFS), column_of(rows, ALTS)
            )
        yield with_columns(rows, value=np.minimum(values, 1 - values)).filter(kept)


def read_frequencies(locations: Sequence[str], catalog: Catalog, *, singletons: bool) -> dict[str, ByVariant]:
    """Each variant's minor-allele `frequency`; and with `singletons`, its flag as `singleton`."""
    files = [
        read_in_blocks(location, lambda blocks: _frequency_rows(blocks, catalog, singletons))
        for location in locations
    ]
    found = {
        name: _one_value_each(
            [(file.origin, _minor_frequencies(file, catalog)) for file in files], column, catalog
        )
        for name, column in ({"frequency": VALUE} | ({"singleton": FLAG} if singletons else {})).items()
    }
    if not len(found["frequency"]):
        raise files[-1].nothing_matches(catalog)
    return found
