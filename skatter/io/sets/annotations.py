"""REGENIE's annotation and mask files, and files that give each variant a number."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.folder import Location
from skatter.io.sets.listing import Listing
from skatter.io.text.lines import Fields, Lines, clip
from skatter.io.text.numbers import parse_numbers, require_numbers
from skatter.io.text.records import read_records, records


def read_annotations(location: Location, weight_column: int | None) -> Listing:
    """Four columns mean domains, unless the fourth is a number."""
    fields = read_records(location, 3, "a variant, a set and a label")
    weights = domains = None
    labels = fields.column(2)
    kind = "REGENIE annotations"
    if weight_column:
        fields.require(weight_column, f"a weight in column {weight_column}")
        weights = require_numbers(fields.column(weight_column - 1), fields.error, "a weight", 0)
    elif fields.counts.max() == 4:
        fields.require(4, "four columns, as on other lines")
        if parse_numbers(fields.column(3), fields.error)[1].mean() > 0.5:
            domains = labels
            labels = fields.column(3)
            kind = "REGENIE annotations with domains"
    sets = fields.column(1).dictionary_encode()
    return Listing(fields.name, kind, sets, fields.column(0), fields.numbers, labels, domains, weights)


def read_masks(location: Location) -> dict[str, list[str]]:
    fields = read_records(location, 2, "a mask and its labels")
    rows, labels = fields.listed_from(1)
    masks: dict[str, list[str]] = {}
    for row, name in enumerate(fields.column(0).to_pylist()):
        if name in masks:
            raise fields.error(row, f"mask {clip(name)} is defined twice")
        masks[name] = labels.filter(rows == row).to_pylist()
    return masks


def parse_masks(masks: tuple[str, ...]) -> dict[str, list[str]]:
    """SAIGE's way: each mask is its labels, joined by `;` or `:`."""
    return {mask: re.split("[;:]", mask) for mask in masks}


@dataclass(frozen=True)
class VariantValues:
    """Numbers for each variant of a catalog; NaN where the file has none."""

    names: list[str]
    values: Array


def _by_variant(fields: Fields, id_column: int, values: Array, catalog: Catalog) -> Array:
    names = fields.column(id_column)
    rows, variants = catalog.match(names, fields.error)
    if not len(rows):
        raise no_variant_matches(fields.name, names, catalog)
    spread = np.full((len(catalog), values.shape[1]), np.nan)
    spread[variants] = values[rows]
    if len(clash := np.flatnonzero(~np.isclose(spread[variants], values[rows], equal_nan=True).all(axis=1))):
        raise fields.error(
            rows[clash[0]], f"{names[rows[clash[0]]]} stands again further down, with another value"
        )
    return spread


def no_variant_matches(source: str, names: pa.Array, catalog: Catalog) -> InputError:
    example = f"such as {clip(names[0].as_py())}" if len(names) else "it has none"
    return InputError(f"no variant of {source} ({example}) is in {catalog.name} (such as {catalog.shown(0)})")


def read_weights(location: Location, catalog: Catalog) -> Array:
    fields = read_records(location, 2, "a variant and its weight")
    weights = require_numbers(fields.column(1), fields.error, "a weight", 0)
    return _by_variant(fields, 0, weights[:, None], catalog)[:, 0]


def _with_header(location: Location) -> tuple[list[str], Fields]:
    """A leading # marks a header here, as in PLINK 2's .afreq files."""
    lines = Lines.read(location).without("##")
    fields = records(lines[1:], 2, "a variant and its values") if len(lines) > 1 else None
    names = re.split(r"[\s,;]+", lines.text[0].as_py().replace('"', "").lstrip("# ").strip())
    if fields is None:
        raise InputError(f"{location} has a header but no rows")
    fields.require(len(names), " ".join(names))
    return names, fields


def read_scores(location: Location, catalog: Catalog) -> VariantValues:
    names, fields = _with_header(location)
    if len(names) < 2 or re.fullmatch(r"[\d.eE+-]+", names[1]):
        raise InputError(
            f"{location}, line 1: expected a header that names the variant column and each score"
        )
    columns = [
        require_numbers(fields.column(k), fields.error, f"score {names[k]}") for k in range(1, len(names))
    ]
    return VariantValues(names[1:], _by_variant(fields, 0, np.column_stack(columns), catalog))


def read_frequencies(location: Location, catalog: Catalog, *, singletons: bool) -> Array:
    """Each variant's minor-allele frequency; and with `singletons`, its flag from column 3."""
    lines, columns = Lines.read(location).without("##"), [0, 1, 2]
    if len(lines) and "ALT_FREQS" in lines.text[0].as_py().upper():
        names, fields = _with_header(location)
        names = [name.upper() for name in names]
        if "ID" not in names or "ALT_FREQS" not in names or singletons:
            raise InputError(
                f"{location}: a file with a header needs ID and ALT_FREQS columns, and has no singleton flags"
            )
        columns = [names.index("ID"), names.index("ALT_FREQS")]
    else:
        fields = records(
            lines, 2 + singletons, "a variant, its frequency" + " and a singleton flag" * singletons
        )
    frequency = require_numbers(fields.column(columns[1]), fields.error, "a frequency", 0, 1)
    values = [np.minimum(frequency, 1 - frequency)]
    if singletons:
        values.append(require_numbers(fields.column(2), fields.error, "a singleton flag", 0, 1))
    return _by_variant(fields, columns[0], np.column_stack(values), catalog)
