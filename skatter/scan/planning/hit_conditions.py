"""The table of --condition-hits: the variants on which each trait's hit in each set is conditioned."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.sets.genes import by_symbol_or_id
from skatter.io.sets.headers import names_sets, names_variants, read_headed
from skatter.io.tables.table import plain
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import Lines, clip

TRAIT_HEADINGS = ("trait", "pheno", "phenotype")


def _rows(
    location: str, catalog: Catalog, traits: Collection[str], sets: Collection[str]
) -> Iterator[tuple[str, str, int]]:
    """Yield each row's trait, set and variant. All must be in the scan."""
    lines = Lines.of_bytes(whole_text(location), location)
    table = read_headed(lines, lambda roles: names_sets(roles) and names_variants(roles))
    places = [k for k, name in enumerate(table.headings) if plain(name) in TRAIT_HEADINGS] if table else []
    if table is None or not places:
        raise InputError(
            f"{location}: --condition-hits needs a header with the columns trait, set and variant"
        )
    names = table.variants(catalog)
    rows, variants = catalog.match(names, table.fields.error)
    if len(absent := np.setdiff1d(np.arange(len(names)), rows)):
        raise table.fields.error(
            absent[0], f"variant {clip(names[absent[0]].as_py())} is not in {catalog.name}"
        )
    trait_names, set_names = table.fields.column(places[0]).to_pylist(), table.sets().to_pylist()
    longer = by_symbol_or_id(sets)
    for row, variant in zip(rows.tolist(), variants.tolist()):
        trait, name = trait_names[row], set_names[row]
        matching = [name] if name in sets else longer.get(name, [])
        if trait not in traits:
            raise table.fields.error(row, f"the scan has no trait {clip(trait)}")
        if len(matching) != 1:
            raise table.fields.error(row, f"the scan has {len(matching) or 'no'} sets named {clip(name)}")
        yield trait, matching[0], variant


def read_hit_conditions(
    locations: Sequence[str], catalog: Catalog, traits: Collection[str], sets: Collection[str]
) -> dict[str, dict[str, list[int]]]:
    """Read the variants of each trait and set, in ascending order."""
    rows = {row for location in locations for row in _rows(location, catalog, traits, sets)}
    found: dict[str, dict[str, list[int]]] = {}
    for trait, name, variant in sorted(rows):
        found.setdefault(trait, {}).setdefault(name, []).append(variant)
    return found
