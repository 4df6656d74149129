"""The options that keep or remove sets, variants and regions."""

import logging
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, look_up
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.places import Intervals
from skatter.io.sets.files import read_regions
from skatter.io.sets.genes import by_symbol_or_id
from skatter.io.sets.headers import names_sets, read_headed
from skatter.io.sets.listing import Regions
from skatter.io.sets.regions import parse_regions
from skatter.io.sets.variant_lists import (
    may_match_nothing,
    named_variants,
)
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.records import read_names
from skatter.options.scan import FilterOptions
from skatter.options.values import is_file, rejoined
from skatter.scan.planning.members import Members

logger = logging.getLogger(__name__)

NO_SET_IS_LEFT = "no set is left after --keep-sets, --remove-sets, --regions and --remove-regions"


def set_names(items: tuple[str, ...], known: Collection[str]) -> list[str]:
    """The names that are given, and those in the files that are given, as `known` spells them."""
    names = rejoined([item for item in items if not is_file(item)], known)
    for file in filter(is_file, items):
        table = read_headed(Lines.of_bytes(whole_text(file), file), names_sets)
        names += table.sets().to_pylist() if table else read_names(file, known.__contains__)
    longer = {} if all(name in known for name in names) else by_symbol_or_id(known)
    for name in names:
        if name not in known and len(sets := longer.get(name, [])) > 1:
            raise InputError(
                f"{clip(name)} could be the set {' or '.join(sorted(sets))}; give the whole name"
            )
    return [name if name in known else longer.get(name, [name])[0] for name in names]


def intervals_of(items: tuple[str, ...], option: str, catalog: Catalog) -> Intervals | None:
    if not items:
        return None
    regions = Regions.join(
        [read_regions(item) if is_file(item) else parse_regions([item], option) for item in items]
    )
    intervals = Intervals.of(*catalog.keys(regions.chroms, regions.starts, regions.ends))
    count = sum(map(len, catalog.pages(intervals)))
    logger.log(logging.INFO if count else logging.WARNING, f"{option}: {count:,} variants are inside")
    return intervals


def _named_sets(items: tuple[str, ...], option: str, known: pa.Array) -> Array:
    names = set(set_names(items, set(known.to_pylist())))
    listed = np.asarray(pc.is_in(known, pa.array(names, TEXT)).to_numpy(zero_copy_only=False))
    if not listed.any() and not may_match_nothing(items, option):
        raise InputError(
            f"no set of {option} (such as {clip(min(names, default=''))}) is among the sets (such as "
            f"{clip(known[0].as_py())})"
        )
    logger.log(
        logging.INFO if listed.sum() == len(names) > 0 else logging.WARNING,
        f"{option}: {listed.sum():,} of {len(names):,} names are sets",
    )
    return listed


class Filters:
    def __init__(self, options: FilterOptions, catalog: Catalog) -> None:
        self.options = options
        if not options.keep_filtered and catalog.n_failed:
            logger.warning(
                f"Genotypes: {catalog.n_failed:,} variants failed FILTER and are left out "
                "(--keep-filtered keeps them)"
            )
        kept, removed = options.keep_variants, options.remove_variants
        self._kept = named_variants(kept, "--keep-variants", catalog) if kept else None
        self._removed = named_variants(removed, "--remove-variants", catalog) if removed else None
        self.inside = intervals_of(options.regions, "--regions", catalog)
        self._outside = intervals_of(options.remove_regions, "--remove-regions", catalog)

    def chosen_sets(self, names: pa.Array) -> Array:
        options, chosen = self.options, np.ones(len(names), bool)
        if options.keep_sets:
            chosen &= _named_sets(options.keep_sets, "--keep-sets", names)
        if options.remove_sets:
            chosen &= ~_named_sets(options.remove_sets, "--remove-sets", names)
        return chosen

    def barred(self, excerpt: Excerpt) -> dict[str, Array]:
        """Mark the variants that may not be tested, by cause."""
        barred = {"are not variants": excerpt.placeholders()}
        if not self.options.keep_filtered:
            barred["failed FILTER"] = ~excerpt.column("pass")
        if self._kept is not None:
            barred["are removed by --keep-variants"] = look_up(self._kept, excerpt.numbers) < 0
        if self._removed is not None:
            barred["are removed by --remove-variants"] = look_up(self._removed, excerpt.numbers) >= 0
        if self.inside is not None:
            barred["are removed by --regions"] = ~self.inside.hold(excerpt.keys)
        if self._outside is not None:
            barred["are removed by --remove-regions"] = self._outside.hold(excerpt.keys)
        return barred

    def sets_in_regions(self, members: Members, keys: Array, own_keys: Array) -> Array:
        """Mark the sets that the region options keep, from the members' `keys`.

        A set that lies wholly elsewhere was not asked for. One with no members lies at its `own_keys`.
        """
        kept = np.ones(len(members.names), bool)
        sizes = np.bincount(members.set, minlength=len(members.names))
        if self.inside is not None:
            kept &= (
                np.bincount(members.set, self.inside.hold(keys), len(kept))
                + (sizes == 0) * self.inside.hold(own_keys)
                > 0
            )
        if self._outside is not None:
            kept &= (np.bincount(members.set, ~self._outside.hold(keys), len(kept)) > 0) | (sizes == 0)
        return kept
