"""The options that keep or remove sets, variants and regions."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.sets.annotations import no_variant_matches
from skatter.io.sets.regions import parse_regions, read_bed
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.records import read_names, records
from skatter.scan.members import Members
from skatter.scan.options import ScanOptions, is_file

logger = logging.getLogger(__name__)


def names_in(items: tuple[str, ...]) -> list[str]:
    return read_names(items[0]) if is_file(items) else list(items)


def named_variants(
    items: tuple[str, ...], option: str, catalog: Catalog, *, require_all: bool = False
) -> Array:
    names = pa.array(names_in(items), TEXT)
    source = items[0] if is_file(items) else option
    rows, variants = catalog.match(names, lambda _, cause: InputError(f"{source}: {cause}"))
    absent = np.setdiff1d(np.arange(len(names)), rows)
    if not len(rows) or (require_all and len(absent)):
        raise (
            no_variant_matches(source, names.take(absent), catalog)
            if not len(rows)
            else InputError(f"{source}: variant {clip(names[absent[0]].as_py())} is not in {catalog.name}")
        )
    logger.info(f"{option}: {len(names) - len(absent):,} of {len(names):,} variants are in the genotypes")
    return np.unique(variants)


def _in_regions(items: tuple[str, ...], option: str, catalog: Catalog) -> Array:
    if is_file(items):
        regions = read_bed(
            records(Lines.read(items[0]).without("track ", "browser "), 3, "a chromosome, a start and an end")
        )
    else:
        regions = parse_regions(items, option)
    variants = catalog.within(regions.chroms, regions.starts, regions.ends)[1]
    logger.info(f"{option}: {len(np.unique(variants)):,} variants are inside")
    return variants


def _only_sets(members: Members, kept: Array) -> Members:
    members = members.where(kept[members.set])
    return replace(
        members,
        names=[name for name, keep in zip(members.names, kept) if keep],
        set=(np.cumsum(kept) - 1)[members.set],
    )


def filtered(members: Members, options: ScanOptions, catalog: Catalog) -> tuple[Members, Array]:
    """The sets that remain, and which variants may be tested."""
    usable = np.ones(len(catalog), bool) if options.keep_filtered else catalog.passed.copy()
    if not usable.all():
        logger.warning(
            f"Genotypes: {np.sum(~usable):,} variants failed FILTER and are left out (--keep-filtered keeps "
            "them)"
        )
    sets = np.ones(len(members.names), bool)
    for items, option, find, wanted in (
        (options.keep_variants, "--keep-variants", named_variants, True),
        (options.remove_variants, "--remove-variants", named_variants, False),
        (options.regions, "--regions", _in_regions, True),
        (options.remove_regions, "--remove-regions", _in_regions, False),
    ):
        if items:
            allowed = np.full(len(catalog), not wanted)
            allowed[find(items, option, catalog)] = wanted
            usable &= allowed
            if find is _in_regions:  # a set that lies wholly elsewhere was not asked for
                inside, size = (
                    np.bincount(members.set, weights, len(sets))
                    for weights in (allowed[members.variant], None)
                )
                sets &= (inside > 0) | ((size == 0) & (not wanted))
    for items, option, wanted in (
        (options.keep_sets, "--keep-sets", True),
        (options.remove_sets, "--remove-sets", False),
    ):
        if items:
            names = set(names_in(items))
            listed = np.array([name in names for name in members.names])
            if not listed.any():
                raise InputError(
                    f"no set of {option} (such as {clip(min(names, default=''))}) is among the sets (such as "
                    f"{clip(members.names[0])})"
                )
            logger.log(
                logging.INFO if listed.sum() == len(names) else logging.WARNING,
                f"{option}: {listed.sum():,} of {len(names):,} names are sets",
            )
            sets &= listed == wanted
    if not sets.any():
        raise InputError("no set is left after --keep-sets, --remove-sets, --regions and --remove-regions")
    return members if sets.all() else _only_sets(members, sets), usable
