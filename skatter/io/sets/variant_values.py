"""Files that give each variant a number: weights, scores and frequencies."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import ByVariant
from skatter.io.sets.headers import Headed, names_variants, read_headed, table_under
from skatter.io.tables.table import some
from skatter.io.text.header import find_layout
from skatter.io.text.lines import TEXT, Fields, Lines, clip
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import TITLE_LINES, records, separator_of

logger = logging.getLogger(__name__)


def no_variant_matches(source: str, names: pa.Array, catalog: Catalog, kind: str = "") -> InputError:
    example = f"such as {clip(names[0].as_py())}" if len(names) else "it has none"
    taken = f". The file was read as {kind}" if kind else ""
    return InputError(
        f"no variant of {source} ({example}) is in {catalog.name} (such as {catalog.shown(0)}){taken}"
    )


class _Values:
    """Gathers one column from several files. They may repeat a variant, but not disagree about it."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.found = catalog, ByVariant(np.empty(0, np.int64), np.empty(0))

    def add(self, fields: Fields, rows: Array, variants: Array, values: Array) -> None:
        """Record values, and refuse two for one variant. `rows`, `variants` and `values` are (matches,)."""
        distinct, first = np.unique(np.append(self.found.variants, variants), return_index=True)
        self.found = ByVariant(distinct, np.append(self.found.values, values)[first])
        if (differs := ~np.isclose(self.found.at(variants), values)).any():
            name = self.catalog.shown(variants[differs.argmax()])
            raise fields.error(rows[differs.argmax()], f"{name} stands again elsewhere, with another value")

    def add_named(self, fields: Fields, names: pa.Array, values: Array) -> None:
        """Record a value for each row of a file. `names` and `values` are (rows,)."""
        rows, variants = self.catalog.match(names, fields.error)
        self.add(fields, rows, variants, values[rows])

    def checked(self, fields: Fields, names: pa.Array) -> ByVariant:
        if not len(self.found.variants):
            raise no_variant_matches(fields.name, names, self.catalog)
        return self.found


def read_weights(locations: Sequence[str], catalog: Catalog) -> ByVariant:
    found = _Values(catalog)
    for location in locations:
        lines = Lines.read(location)
        if table := read_headed(lines, lambda roles: names_variants(roles) and "weight" in roles):
            table.log_unread("variant", "weight")
            fields, names, weights = table.fields, table.variants(catalog), table.numbers("weight")
        else:
            fields = records(lines, 2, "a variant and its weight")
            names, weights = fields.column(0), require_numbers(fields.column(1), fields.error, "a weight", 0)
            if fields.counts.max() > 2:
                logger.warning(
                    f"{location}: column 2 is read as the weight, and the later ones are passed over"
                )
        found.add_named(fields, names, weights)
    return found.checked(fields, names)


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


def score_table(location: str) -> Headed:
    """Open a table of scores. The variants are in the first column, unless a heading says otherwise."""
    lines = Lines.read(location)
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
    found: dict[str, _Values] = {}
    for location in locations:
        table = score_table(location)
        fields, names = table.fields, table.variants(catalog)
        rows, variants = catalog.match(names, fields.error)
        if not len(rows):
            raise no_variant_matches(location, names, catalog)
        for k, name in table.value_columns.items():
            values = require_numbers(fields.column(k), fields.error, f"score {name}")
            found.setdefault(name, _Values(catalog)).add(fields, rows, variants, values[rows])
    return {name: values.found for name, values in found.items()}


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


def _headed_frequencies(table: Headed, catalog: Catalog) -> tuple[Array, Array, Array]:
    """Match a table's frequencies, as three arrays of (matches,): rows, variants and frequencies.

    PLINK 2 lists a frequency for each ALT.
    """
    fields, is_by_allele = table.fields, {"ref", "alt"} <= set(table.roles)
    rows, listed = np.arange(len(fields)), fields.column(table.roles["frequency"])
    alts = fields.column(table.roles["alt"]) if is_by_allele else pa.array([], TEXT)
    if is_by_allele and pc.any(pc.match_substring(alts, ",")).as_py():
        by_allele, by_frequency = pc.split_pattern(alts, ","), pc.split_pattern(listed, ",")
        if len(odd := np.flatnonzero(by_allele.offsets.to_numpy() != by_frequency.offsets.to_numpy())):
            raise fields.error(odd[0] - 1, "it needs one frequency for each ALT allele")
        rows, alts, listed = owners(by_allele.offsets.to_numpy()), by_allele.values, by_frequency.values
    values, words = parse_numbers(listed, lambda k, cause: fields.error(rows[k], cause))
    if len(bad := np.flatnonzero(words | (values < 0) | (values > 1))):
        raise fields.error(
            rows[bad[0]], f"a frequency must be from 0 to 1, not {clip(listed[bad[0]].as_py())}"
        )
    names = _allele_names(table.variants(catalog), rows, alts)
    at, variants = catalog.match(names, lambda k, cause: fields.error(rows[k], cause), warn=not is_by_allele)
    kept = ~np.isnan(values[at])
    if is_by_allele:  # an ID may be shared with another allele of the site
        refs = table.fields.column(table.roles["ref"]).take(rows[at])
        kept &= catalog.excerpt(variants).has_alleles(variants, refs, alts.take(at))
    return rows[at[kept]], variants[kept], values[at[kept]]


def read_frequencies(locations: Sequence[str], catalog: Catalog, *, singletons: bool) -> dict[str, ByVariant]:
    """Each variant's minor-allele `frequency`; and with `singletons`, its flag as `singleton`."""
    frequencies, flags = _Values(catalog), _Values(catalog)
    for location in locations:
        lines = Lines.read(location)
        if table := read_headed(lines, lambda roles: names_variants(roles) and "frequency" in roles):
            table.log_unread("variant", "frequency", *["singleton"] * singletons)
            fields, names, flag_column = table.fields, table.variants(catalog), table.roles.get("singleton")
            rows, variants, values = _headed_frequencies(table, catalog)
        else:
            fields = records(
                lines, 2 + singletons, "a variant, its frequency" + " and a singleton flag" * singletons
            )
            names, flag_column = fields.column(0), 2
            rows, variants = catalog.match(names, fields.error)
            values = require_numbers(fields.column(1), fields.error, "a frequency", 0, 1)[rows]
        frequencies.add(fields, rows, variants, np.minimum(values, 1 - values))
        if singletons:
            if flag_column is None:
                raise InputError(f"{location}: --flagged-singletons needs a column named singleton")
            flagged = require_numbers(fields.column(flag_column), fields.error, "a singleton flag", 0, 1)
            flags.add(fields, rows, variants, flagged[rows])
    return {"frequency": frequencies.checked(fields, names)} | (
        {"singleton": flags.found} if singletons else {}
    )
