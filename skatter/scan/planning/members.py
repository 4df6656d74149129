"""Which variants are in which sets, with what label and weight."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, look_up, owners
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.genome import chromosome
from skatter.io.samples import join_text
from skatter.io.sets.genes import NO_GENE
from skatter.io.sets.listing import Listing, Regions
from skatter.io.sets.masks import AND, UNLABELLED
from skatter.io.sets.variant_values import no_variant_matches
from skatter.io.text.lines import TEXT, clip

logger = logging.getLogger(__name__)

Place = tuple[str, int, int]
VARIANT_BITS = 36


@dataclass(frozen=True)
class Members:
    """One entry for each variant of each set, sorted by set and then variant."""

    names: list[str]
    set: Array
    variant: Array
    labels: list[str]
    label: Array
    weight: Array | None = None
    places: dict[str, Place] = field(default_factory=dict)
    are_regions: bool = False
    unmatched: tuple[pa.Table, ...] = ()
    weights_multiply: bool = False
    labelled_by: str = ""  # the format that the labels came from

    def where(self, kept: Array) -> "Members":
        weight = None if self.weight is None else self.weight[kept]
        sets, variants, labels = self.set[kept], self.variant[kept], self.label[kept]
        return replace(self, set=sets, variant=variants, label=labels, weight=weight)

    @property
    def keys(self) -> Array:
        return np.asarray(self.set.astype(np.int64) << VARIANT_BITS | self.variant)

    def only(self, sets: Array) -> "Members":
        """Some of the sets, in the order given."""
        starts = np.searchsorted(self.set, sets)
        lengths = np.searchsorted(self.set, sets, "right") - starts
        members, names = self.where(expand_ranges(starts, lengths)), [self.names[k] for k in sets.tolist()]
        return replace(members, names=names, set=np.repeat(np.arange(len(sets)), lengths))


def _with_joined_labels(members: Members, repeat: Array) -> Members:
    """The first of a member's entries takes the labels of all. `repeat` marks the later entries."""
    first = np.maximum.accumulate(np.where(repeat, 0, np.arange(len(repeat))))
    several: dict[int, set[str]] = {}
    for entry in np.flatnonzero(members.label != members.label[first]).tolist():
        member_labels = several.setdefault(
            first[entry], set(members.labels[members.label[first[entry]]].split(AND))
        )
        member_labels.update(members.labels[members.label[entry]].split(AND))
    if not several:
        return members
    logger.info(
        f"Annotations: {len(several):,} set members have several labels, and are in the masks of each"
    )
    number, label = {name: k for k, name in enumerate(members.labels)}, members.label.copy()
    for entry, member_labels in several.items():
        label[entry] = number.setdefault(AND.join(sorted(member_labels - {UNLABELLED})), len(number))
    return replace(members, labels=list(number), label=label)


def sorted_once(members: Members) -> tuple[Members, Array]:
    """Sort the members, and join any that repeat. Also return the repeats that have another weight."""
    keys = members.keys
    if (keys[1:] > keys[:-1]).all():
        return members, np.empty(0, int)
    order = np.argsort(keys, kind="stable")
    members = members.where(order)
    repeat = np.diff(keys[order], prepend=-1) == 0
    weights = np.zeros(len(keys)) if members.weight is None else members.weight
    differs = np.abs(np.diff(weights, prepend=0)) > 0
    return _with_joined_labels(members, repeat).where(~repeat), order[repeat & differs]


def joined(parts: Sequence[Members]) -> Members:
    """The sets of several files. Those with one name are one set."""
    if len(parts) == 1:
        return parts[0]
    names = {name: k for k, name in enumerate(dict.fromkeys(name for part in parts for name in part.names))}
    labels = {
        name: k for k, name in enumerate(dict.fromkeys(label for part in parts for label in part.labels))
    }
    weighted = [part for part in parts if part.weight is not None]
    if len({part.weights_multiply for part in weighted}) > 1:
        raise InputError(
            "GMMAT's weights multiply the default ones and other files' replace them; give one kind"
        )
    multiply = any(part.weights_multiply for part in weighted)
    unweighted = 1.0 if multiply else np.nan
    weights = [np.full(len(p.set), unweighted) if p.weight is None else p.weight for p in parts]
    places: dict[str, Place] = {}
    for part in parts:
        for name, place in part.places.items():
            _widen(places, name, place)
    whole = Members(
        list(names),
        np.concatenate([np.array([names[name] for name in part.names], int)[part.set] for part in parts]),
        np.concatenate([part.variant for part in parts]),
        list(labels),
        np.concatenate(
            [np.array([labels[label] for label in part.labels], int)[part.label] for part in parts]
        ),
        np.concatenate(weights) if weighted else None,
        places,
        all(part.are_regions for part in parts),
        tuple(table for part in parts for table in part.unmatched),
        multiply,
        parts[0].labelled_by,
    )
    members, conflicts = sorted_once(whole)
    if len(conflicts):
        raise InputError(
            f"two files give a variant of set {clip(whole.names[whole.set[conflicts[0]]])} different weights"
        )
    return members


def _widen(places: dict[str, Place], name: str, place: Place) -> None:
    """A set's place is its span on the first chromosome that it is met on."""
    chrom, low, high = places.setdefault(name, place)
    if chrom == place[0]:
        places[name] = chrom, min(low, place[1]), max(high, place[2])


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
        _widen(places, name, (chromosome(label), start, end))
    names = regions.sets.dictionary.to_pylist()
    sets = regions.sets.indices.to_numpy()[rows]
    members = Members(names, sets, variants, [UNLABELLED], np.zeros(len(rows), np.int32), None, places, True)
    return sorted_once(members)[0]


def matched(listing: Listing, catalog: Catalog, *, warn: bool = True) -> tuple[Listing, Array, Array]:
    """Pairs of (row, variant). A name that matches nothing whole may be a list of several."""
    rows, variants = catalog.match(listing.variants, listing.error, warn=warn)
    unmatched = np.flatnonzero(np.bincount(rows, minlength=len(listing.variants)) == 0)
    joins = pc.match_substring_regex(listing.variants.take(unmatched), "[,; ]").to_numpy(zero_copy_only=False)
    if not joins.any():
        return listing, rows, variants
    is_list = np.zeros(len(listing.variants), bool)
    is_list[unmatched[joins]] = True
    marked = pc.if_else(
        is_list, pc.replace_substring_regex(listing.variants, "[,; ]+", "\n"), listing.variants
    )
    lists = pc.split_pattern(pc.ascii_trim(marked, "\n"), "\n")
    split = replace(listing.take(owners(lists.offsets.to_numpy())), variants=lists.values)
    split_rows, split_variants = catalog.match(split.variants, split.error, warn=False)
    return (split, split_rows, split_variants) if len(split_rows) > len(rows) else (listing, rows, variants)


def _of_listing(listing: Listing, catalog: Catalog, role: str, alone: bool) -> Members:
    listing, rows, variants = matched(listing, catalog)
    if not len(rows) and alone:
        raise no_variant_matches(listing.source, listing.variants, catalog, listing.format)
    absent = np.flatnonzero(np.bincount(rows, minlength=len(listing.variants)) == 0)
    names = listing.sets.dictionary.to_pylist()
    others = ""
    if len(absent):
        others = f". The others, such as {listing.variants[absent[0]]}, are listed in unmatched.tsv"
    found = (
        f"{len(listing.variants) - len(absent):,} of {len(listing.variants):,} variants are in the genotypes"
    )
    message = f"{role}: {len(names):,} sets in {listing.source} ({listing.format}); {found}{others}"
    logger.log(logging.WARNING if len(absent) else logging.INFO, message)
    if len({name.lower() for name in names}) < len(names):
        logger.warning(f"{listing.source}: some set names differ only in letter case, and are different sets")
    unmatched = pa.table(
        {
            "file": pa.repeat(listing.source, len(absent)),
            "line": listing.lines[absent].astype(np.int64),
            "set": listing.sets.take(absent).dictionary_decode(),
            "variant": listing.variants.take(absent),
        }
    )
    labels = [UNLABELLED]
    label = np.zeros(len(rows), np.int32)
    if listing.labels is not None:
        encoded = pa.concat_arrays([pa.array(labels, TEXT), listing.labels]).dictionary_encode()
        labels = encoded.dictionary.to_pylist()
        label = encoded.indices.to_numpy()[1:][rows]
    weight = None if listing.weights is None else listing.weights[rows]
    places = {name: (chrom, position, position) for name, (chrom, position) in listing.places.items()}
    members = Members(
        names,
        listing.sets.indices.to_numpy()[rows],
        variants,
        labels,
        label,
        weight,
        places,
        False,
        (unmatched,),
        listing.weights_multiply,
        listing.format,
    )
    members, conflicts = sorted_once(members)
    if len(conflicts):
        row = rows[conflicts[0]]
        variant, name = listing.variants[row], clip(listing.sets[row].as_py())
        raise listing.error(row, f"{variant} is already in set {name}, with another weight")
    return members


Given = TypeVar("Given", Listing, Regions)


def in_genes(given: Given) -> Given:
    nameless = pc.is_in(given.sets.dictionary, pa.array(NO_GENE, TEXT)).to_numpy(zero_copy_only=False)
    if not nameless.any():
        return given
    kept = np.flatnonzero(~nameless[given.sets.indices.to_numpy()])
    example = clip(given.sets.dictionary[int(nameless.argmax())].as_py())
    if not len(kept):
        raise InputError(f"{given.source} names no set, only {example}. It was read as {given.format}")
    logger.warning(
        f"{given.source}: {len(given.sets) - len(kept):,} entries have no gene (such as {example}), and "
        "are left out"
    )
    return given.take(kept)


def members_of(files: Sequence[Listing | Regions], catalog: Catalog, role: str) -> Members:
    """One of several files may match nothing, as when there is one for each chromosome."""
    parts = []
    for file in files:
        if isinstance(file, Listing):
            parts.append(_of_listing(in_genes(file), catalog, role, len(files) == 1))
        else:
            parts.append(of_regions(in_genes(file), catalog))
            log_regions(file)
    members = joined(parts)
    if not len(members.set):
        raise InputError(f"no variant of {' or '.join(file.source for file in files)} is in {catalog.name}")
    return members


def with_domains(members: Members, listing: Listing, catalog: Catalog) -> Members:
    """Each domain is also a set of its own, named SET.DOMAIN."""
    rows, variants = catalog.match(listing.variants, listing.error)
    number = {name: k for k, name in enumerate(members.names)}
    sets = np.array([number.get(name, -1) for name in listing.sets.dictionary.to_pylist()], np.int64)
    found = look_up(members.keys, sets[listing.sets.indices.to_numpy()[rows]] << VARIANT_BITS | variants)
    in_full = join_text(listing.sets.dictionary_decode(), listing.domains, ".")
    domains = in_full.take(rows[found >= 0]).dictionary_encode()
    names, sets = domains.dictionary.to_pylist(), domains.indices.to_numpy()
    return joined(
        [members, replace(members.where(found[found >= 0]), names=names, set=sets, places={}, unmatched=())]
    )
