"""The options that keep or remove sets, variants and regions."""

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.sets.files import read_regions
from skatter.io.sets.headers import names_sets, names_variants, read_headed
from skatter.io.sets.regions import parse_regions
from skatter.io.sets.variant_values import no_variant_matches
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.records import read_names
from skatter.options.scan import FilterOptions
from skatter.options.values import is_file, rejoined
from skatter.scan.members import Members

logger = logging.getLogger(__name__)


def set_names(items: tuple[str, ...], known: Collection[str]) -> list[str]:
    """The names that are given, and those in the files that are given."""
    names = rejoined([item for item in items if not is_file(item)], known)
    for file in filter(is_file, items):
        table = read_headed(Lines.of_bytes(whole_text(file), file), names_sets)
        names += table.sets().to_pylist() if table else read_names(file, known.__contains__)
    return names


def _variant_names(items: tuple[str, ...]) -> pa.Array:
    names = [item for item in items if not is_file(item)]
    for file in filter(is_file, items):
        table = read_headed(Lines.of_bytes(whole_text(file), file), names_variants)
        names += table.variants().to_pylist() if table else read_names(file)
    return pa.array(names, TEXT)


def _may_match_nothing(items: tuple[str, ...], option: str) -> bool:
    """A removal list may be about other cohorts too. A name that matches nothing may be a mistyped file."""
    return option.startswith("--remove") and all(map(is_file, items))


def named_variants(
    items: tuple[str, ...], option: str, catalog: Catalog, *, require_all: bool = False
) -> Array:
    names, source = _variant_names(items), ", ".join(filter(is_file, items)) or option
    rows, variants = catalog.match(names, lambda _, cause: InputError(f"{source}: {cause}"))
    absent = np.setdiff1d(np.arange(len(names)), rows)
    if not len(rows) and not _may_match_nothing(items, option):
        raise no_variant_matches(source, names, catalog)
    if require_all and len(absent):
        raise InputError(f"{source}: variant {clip(names[absent[0]].as_py())} is not in {catalog.name}")
    logger.log(
        logging.WARNING if 2 * len(absent) >= len(names) else logging.INFO,
        f"{option}: {len(names) - len(absent):,} of {len(names):,} variants are in the genotypes",
    )
    return np.unique(variants)


def _in_regions(items: tuple[str, ...], option: str, catalog: Catalog) -> Array:
    regions = [read_regions(item) if is_file(item) else parse_regions([item], option) for item in items]
    variants = np.unique(np.concatenate([catalog.within(r.chroms, r.starts, r.ends)[1] for r in regions]))
    logger.log(
        logging.INFO if len(variants) else logging.WARNING, f"{option}: {len(variants):,} variants are inside"
    )
    return variants


def _named_sets(items: tuple[str, ...], option: str, members: Members) -> Array:
    names = set(set_names(items, set(members.names)))
    listed = np.array([name in names for name in members.names])
    if not listed.any() and not _may_match_nothing(items, option):
        raise InputError(
            f"no set of {option} (such as {clip(min(names, default=''))}) is among the sets (such as "
            f"{clip(members.names[0])})"
        )
    logger.log(
        logging.INFO if listed.sum() == len(names) > 0 else logging.WARNING,
        f"{option}: {listed.sum():,} of {len(names):,} names are sets",
    )
    return listed


def _only_sets(members: Members, kept: Array) -> Members:
    members = members.where(kept[members.set])
    return replace(
        members,
        names=[name for name, keep in zip(members.names, kept) if keep],
        set=(np.cumsum(kept) - 1)[members.set],
    )


def filtered(members: Members, options: FilterOptions, catalog: Catalog) -> tuple[Members, dict[str, Array]]:
    """The sets that remain; and by cause, the catalog's variants that may not be tested."""
    barred = {"are not variants": catalog.placeholders()}
    if not options.keep_filtered and not catalog.passed.all():
        barred["failed FILTER"] = ~catalog.passed
        logger.warning(
            f"Genotypes: {np.sum(~catalog.passed):,} variants failed FILTER and are left out "
            "(--keep-filtered keeps them)"
        )
    sets = np.ones(len(members.names), bool)
    for items, option, find, keeping in (
        (options.keep_variants, "--keep-variants", named_variants, True),
        (options.remove_variants, "--remove-variants", named_variants, False),
        (options.regions, "--regions", _in_regions, True),
        (options.remove_regions, "--remove-regions", _in_regions, False),
    ):
        if items:
            allowed = np.full(len(catalog), not keeping)
            allowed[find(items, option, catalog)] = keeping
            barred[f"are removed by {option}"] = ~allowed
            if find is _in_regions:  # a set that lies wholly elsewhere was not asked for
                inside, size = (
                    np.bincount(members.set, weights, len(sets))
                    for weights in (allowed[members.variant], None)
                )
                sets &= (inside > 0) | ((size == 0) & (not keeping))
    if options.keep_sets:
        sets &= _named_sets(options.keep_sets, "--keep-sets", members)
    if options.remove_sets:
        sets &= ~_named_sets(options.remove_sets, "--remove-sets", members)
    if not sets.any():
        raise InputError("no set is left after --keep-sets, --remove-sets, --regions and --remove-regions")
    return members if sets.all() else _only_sets(members, sets), barred
