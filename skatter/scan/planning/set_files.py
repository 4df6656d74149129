"""From the files of sets or annotations to their members, with an account of what did not match."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, look_up
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import IS_FIRST, LINE, NAME, ROW, no_variant_matches
from skatter.io.genome import chromosome
from skatter.io.samples import join_text, positions_in
from skatter.io.sets.fields import LABEL
from skatter.io.sets.listing import DOMAIN, SET, WEIGHT, Labels, Listing, Regions, are_nameless
from skatter.io.sets.masks import UNLABELLED
from skatter.io.sorted_rows import KEY, LOWEST, SortedRows, column_of, numbers_of
from skatter.io.tally import Tally
from skatter.io.text.lines import TEXT, clip
from skatter.scan.planning.members import VARIANT_BITS, Members, MemberTable, Place, sorted_once, widen

logger = logging.getLogger(__name__)


def no_region_matches(regions: Regions, catalog: Catalog) -> InputError:
    example = f"{regions.chroms[0]}:{regions.starts[0]}-{regions.ends[0]}"
    return InputError(
        f"no region of {regions.source} (such as {example}) holds a variant of {catalog.name} "
        f"(such as {catalog.shown(0)}). It was read as {regions.format}"
    )


def log_regions(regions: Regions) -> None:
    logger.info(f"Sets: {len(regions.sets.dictionary):,} from {regions.source} ({regions.format})")


def of_regions(regions: Regions, catalog: Catalog) -> Members:
    rows, variants = catalog.within(*catalog.keys(regions.chroms, regions.starts, regions.ends))
    places: dict[str, Place] = {}
    for name, label, start, end in zip(
        regions.sets.to_pylist(), regions.chroms.to_pylist(), regions.starts.tolist(), regions.ends.tolist()
    ):
        widen(places, name, (chromosome(label), start, end))
    names = regions.sets.dictionary.to_pylist()
    sets = regions.sets.indices.to_numpy()[rows]
    members = Members(names, sets, variants, [UNLABELLED], np.zeros(len(rows), np.int32), None, places, True)
    return sorted_once(members, Tally())[0]


def _nameless_sets(names: pa.Array, given: Listing | Regions) -> Array:
    """Mark the sets whose names stand for no gene. Not all may."""
    if (nameless := are_nameless(names)).all() and len(names):
        raise InputError(
            f"{given.source} names no set, only {clip(names[0].as_py())}. It was read as {given.format}"
        )
    return nameless


def _warn_of_nameless(source: str, count: int, names: pa.Array) -> None:
    if count:
        example = clip(names.filter(are_nameless(names))[0].as_py())
        logger.warning(f"{source}: {count:,} entries have no gene (such as {example}), and are left out")


def in_genes(regions: Regions) -> Regions:
    is_nameless = _nameless_sets(regions.sets.dictionary, regions)[regions.sets.indices.to_numpy()]
    _warn_of_nameless(regions.source, int(is_nameless.sum()), regions.sets.dictionary)
    return regions.take(np.flatnonzero(~is_nameless)) if is_nameless.any() else regions


def _account_for(listing: Listing, nameless: Array, catalog: Catalog, role: str, alone: bool) -> SortedRows:
    """Say how many of a listing's variants matched, and return the table of the others."""
    n_nameless = n_found = 0

    def unmatched() -> Iterator[pa.Table]:
        nonlocal n_nameless, n_found
        for rows in listing.rows.batches([SET, IS_FIRST]):
            keys, is_first = numbers_of(rows, KEY), numbers_of(rows, IS_FIRST)
            in_gene = ~nameless[numbers_of(rows, SET)]
            n_nameless += int(np.sum(is_first & ~in_gene))
            n_found += int(np.sum(is_first & in_gene & (keys >= 0)))
            low, high = (keys[0], min(keys[-1] + 1, 0)) if len(keys) and keys[0] < 0 else (LOWEST, LOWEST + 1)
            rows = listing.rows.between(low, high, [SET, NAME, LINE]).filter(in_gene[keys < 0])
            yield pa.table(
                {
                    KEY: rows[KEY],
                    "file": pa.repeat(listing.source, len(rows)),
                    "line": rows[LINE],
                    "set": listing.sets.take(rows[SET]),
                    "variant": rows[NAME],
                }
            )

    absent = SortedRows(unmatched())
    _warn_of_nameless(listing.source, n_nameless, listing.sets)
    examples = next(filter(len, absent.batches(["variant"])), pa.table({"variant": []}))["variant"]
    if not n_found and alone:
        raise no_variant_matches(listing.source, examples, catalog, listing.format)
    names = listing.sets.filter(~nameless).to_pylist()
    others = f". The others, such as {examples[0]}, are listed in unmatched.tsv" if len(absent) else ""
    found = f"{n_found:,} of {n_found + len(absent):,} variants are in the genotypes"
    message = f"{role}: {len(names):,} sets in {listing.source} ({listing.format}); {found}{others}"
    logger.log(logging.WARNING if len(absent) else logging.INFO, message)
    if len({name.lower() for name in names}) < len(names):
        logger.warning(f"{listing.source}: some set names differ only in letter case, and are different sets")
    return absent


def _of_listing(listing: Listing, catalog: Catalog, role: str, alone: bool) -> Iterator[Members]:
    nameless, tally = _nameless_sets(listing.sets, listing), Tally()
    unmatched = _account_for(listing, nameless, catalog, role, alone)
    names, set_numbers = listing.sets.filter(~nameless).to_pylist(), np.cumsum(~nameless) - 1
    labels = list(dict.fromkeys([UNLABELLED, *_labels_in_genes(listing, nameless)]))
    label_numbers = positions_in(pa.array(listing.labels.names, TEXT), pa.array(labels, TEXT))
    places = {name: (chrom, position, position) for name, (chrom, position) in listing.places.items()}
    for rows in listing.rows.batches([name for name in (SET, LABEL, WEIGHT) if listing.has(name)]):
        kept = np.flatnonzero((numbers_of(rows, KEY) >= 0) & ~nameless[numbers_of(rows, SET)])
        members = Members(
            names,
            set_numbers[numbers_of(rows, SET)[kept]],
            numbers_of(rows, KEY)[kept],
            labels,
            label_numbers[numbers_of(rows, LABEL)[kept]]
            if listing.has(LABEL)
            else np.zeros(len(kept), np.int32),
            numbers_of(rows, WEIGHT)[kept] if listing.has(WEIGHT) else None,
            places,
            unmatched=(unmatched,),
            weights_multiply=listing.weights_multiply,
            labelled_by=listing.format,
        )
        members, conflicts = sorted_once(members, tally)
        if len(conflicts):
            rows = listing.rows.between(rows[KEY][0].as_py(), rows[KEY][-1].as_py() + 1).take(kept[conflicts])
            name = clip(listing.sets[rows[SET][0].as_py()].as_py())
            raise listing.origin.blame(rows)(
                0, f"{rows[NAME][0]} is already in set {name}, with another weight"
            )
        yield members
    tally.log()


def _labels_in_genes(listing: Listing, nameless: Array) -> list[str]:
    """List the labels in the file's order, without those that only rows in no gene have."""
    if not nameless.any() or not listing.has(LABEL):
        return listing.labels.in_file_order()
    labels, names = Labels(), pa.array(listing.labels.names, TEXT)
    for rows in listing.rows.batches([SET, LABEL, ROW]):
        rows = rows.filter(~nameless[numbers_of(rows, SET)])
        labels.numbered(names.take(column_of(rows, LABEL)).dictionary_encode(), numbers_of(rows, ROW))
    return labels.in_file_order()


def joined(parts: Sequence[MemberTable]) -> MemberTable:
    """The sets of several files. Those with one name are one set."""
    if len(parts) == 1:
        return parts[0]
    likes, tally = [part.like for part in parts], Tally()
    weighted = [like for like in likes if like.weight is not None]
    if len({like.weights_multiply for like in weighted}) > 1:
        raise InputError(
            "GMMAT's weights multiply the default ones and other files' replace them; give one kind"
        )
    multiply = any(like.weights_multiply for like in weighted)
    places: dict[str, Place] = {}
    for like in likes:
        for name, place in like.places.items():
            widen(places, name, place)

    def with_weights(members: Members) -> Members:
        if members.weight is not None or not weighted:
            return members
        return replace(members, weight=np.full(len(members.set), 1.0 if multiply else np.nan))

    def once(given: Members) -> Members:
        members, conflicts = sorted_once(given, tally)
        if len(conflicts):
            name = clip(given.names[given.set[conflicts[0]]])
            raise InputError(f"two files give a variant of set {name} different weights")
        return replace(
            members,
            places=places,
            are_regions=all(like.are_regions for like in likes),
            unmatched=tuple(table for like in likes for table in like.unmatched),
            weights_multiply=multiply,
            labelled_by=likes[0].labelled_by,
        )

    together = MemberTable.of(with_weights(members) for part in parts for members in part.batches())
    whole = MemberTable.of(map(once, together.batches()))
    tally.log()
    return whole


def members_of(files: Sequence[Listing | Regions], catalog: Catalog, role: str) -> MemberTable:
    """One of several files may match nothing, as when there is one for each chromosome."""
    parts = []
    for file in files:
        if isinstance(file, Listing):
            parts.append(MemberTable.of(_of_listing(file, catalog, role, len(files) == 1)))
        else:
            parts.append(MemberTable.of([of_regions(in_genes(file), catalog)]))
            log_regions(file)
    if not len(members := joined(parts)):
        raise InputError(f"no variant of {' or '.join(file.source for file in files)} is in {catalog.name}")
    return members


def with_domains(table: MemberTable, listing: Listing) -> MemberTable:
    """Each domain is also a set of its own, named SET.DOMAIN."""
    numbers = positions_in(listing.sets, pa.array(table.like.names, TEXT))

    def in_domains(rows: pa.Table) -> Members:
        rows = rows.filter(numbers_of(rows, KEY) >= 0)
        sets, variants = numbers_of(rows, SET), numbers_of(rows, KEY)
        members = table.of_variants(variants)
        found = look_up(members.keys, numbers[sets] << VARIANT_BITS | variants)
        in_full = join_text(listing.sets.take(sets), column_of(rows, DOMAIN), ".")
        domains = in_full.filter(found >= 0).dictionary_encode()
        names, sets = domains.dictionary.to_pylist(), domains.indices.to_numpy()
        return replace(members.where(found[found >= 0]), names=names, set=sets, places={}, unmatched=())

    return joined([table, MemberTable.of(map(in_domains, listing.rows.batches([SET, DOMAIN])))])
