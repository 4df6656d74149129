"""The variants that an option names, itself or in its files."""

import logging
import re

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import no_variant_matches
from skatter.io.sets.headers import Headed, names_variants, read_headed
from skatter.io.tables.table import some
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines, clip
from skatter.io.text.records import read_names
from skatter.options.values import is_file

logger = logging.getLogger(__name__)
LIMITING_COLUMN = re.compile("trait|pheno|outcome|set|gene|mask|region|group|symbol", re.IGNORECASE)


def _check_applies_to_all(lines: Lines, table: Headed | None) -> None:
    """Refuse a --condition file that seems to tie its variants to some traits or sets."""
    applies = "--condition conditions every trait and set on every variant"
    if table is None:
        rows = lines.without("#")
        if len(rows) and np.median(rows.counts_under(WHITE_SPACE)) > 1:
            raise InputError(f"{lines.name}: its lines have several fields, but {applies}. List them alone")
        return
    others = list(table.other_columns.values())
    if limiting := [name for name in others if LIMITING_COLUMN.search(name)]:
        raise InputError(
            f"{lines.name} has a column {limiting[0]}, but {applies}. Remove the column, or give "
            "the file to --condition-hits"
        )
    if others:
        logger.warning(f"{lines.name}: column {some(others)} is passed over, since {applies}")


def _variant_names(items: tuple[str, ...], option: str, catalog: Catalog) -> pa.Array:
    names = [item for item in items if not is_file(item)]
    for file in filter(is_file, items):
        lines = Lines.of_bytes(whole_text(file), file)
        table = read_headed(lines, names_variants)
        if option == "--condition":
            _check_applies_to_all(lines, table)
        names += table.variants(catalog).to_pylist() if table else read_names(file)
    return pa.array(names, TEXT)


def may_match_nothing(items: tuple[str, ...], option: str) -> bool:
    """A removal list may be about other cohorts too. A name that matches nothing may be a mistyped file."""
    return option.startswith("--remove") and all(map(is_file, items))


def named_variants(
    items: tuple[str, ...], option: str, catalog: Catalog, *, require_all: bool = False
) -> Array:
    """Find the named variants, and say how many the genotypes have."""
    names, source = _variant_names(items, option, catalog), ", ".join(filter(is_file, items)) or option
    rows, variants = catalog.match(names, lambda _, cause: InputError(f"{source}: {cause}"))
    absent = np.setdiff1d(np.arange(len(names)), rows)
    if not len(rows) and not may_match_nothing(items, option):
        raise no_variant_matches(source, names, catalog)
    if require_all and len(absent):
        raise InputError(f"{source}: variant {clip(names[absent[0]].as_py())} is not in {catalog.name}")
    logger.log(
        logging.WARNING if 2 * len(absent) >= len(names) else logging.INFO,
        f"{option}: {len(names) - len(absent):,} of {len(names):,} variants are in the genotypes",
    )
    return np.unique(variants)
