"""Which variants are in which sets, with what label and weight."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.engine.meanwhile import meanwhile
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.genome import chromosome
from skatter.io.samples import join_text
from skatter.io.sets.annotations import no_variant_matches, read_annotations
from skatter.io.sets.consequences import is_vcf, read_consequences
from skatter.io.sets.files import read_sets
from skatter.io.sets.listing import Listing, Regions
from skatter.io.sets.regions import sliding_windows
from skatter.io.tables.table import as_text
from skatter.io.text.lines import TEXT, clip
from skatter.scan.options import ScanOptions

logger = logging.getLogger(__name__)

UNLABELLED = "NULL"
Place = tuple[str, int, int]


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

    def where(self, kept: Array) -> "Members":
        weight = None if self.weight is None else self.weight[kept]
        return replace(
            self, set=self.set[kept], variant=self.variant[kept], label=self.label[kept], weight=weight
        )

    @property
    def keys(self) -> Array:
        return self.set.astype(np.int64) << 32 | self.variant


def _sorted_once(members: Members) -> tuple[Members, Array]:
    """Also gives the original entries that repeat a pair with another label or weight."""
    keys = members.keys
    if (keys[1:] > keys[:-1]).all():
        return members, np.empty(0, int)
    order = np.argsort(keys, kind="stable")
    members = members.where(order)
    repeat = np.diff(keys[order], prepend=-1) == 0
    differs = np.diff(members.label, prepend=0) != 0
    if members.weight is not None:
        differs |= np.diff(members.weight, prepend=0) != 0
    return members.where(~repeat), order[repeat & differs]


def _of_regions(regions: Regions, catalog: Catalog) -> Members:
    rows, variants = catalog.within(regions.chroms, regions.starts, regions.ends)
    if not len(rows):
        raise InputError(
            f"no region of {regions.source} (such as "
            f"{regions.chroms[0]}:{regions.starts[0]}-{regions.ends[0]}) "
            f"holds a variant of {catalog.name} (such as {catalog.shown(0)})"
        )
    places: dict[str, Place] = {}
    for name, label, start, end in zip(
        regions.sets.to_pylist(), regions.chroms.to_pylist(), regions.starts.tolist(), regions.ends.tolist()
    ):
        chrom, low, high = places.setdefault(name, (chromosome(label), start, end))
        if chrom == chromosome(label):
            places[name] = chrom, min(low, start), max(high, end)
    names = regions.sets.dictionary.to_pylist()
    sets = regions.sets.indices.to_numpy()[rows]
    logger.info(f"Sets: {len(names):,} from {regions.source} ({regions.format})")
    members = Members(names, sets, variants, [UNLABELLED], np.zeros(len(rows), np.int32), None, places, True)
    return _sorted_once(members)[0]


def _of_listing(listing: Listing, catalog: Catalog, role: str) -> Members:
    rows, variants = catalog.match(listing.variants, listing.error)
    if not len(rows):
        raise no_variant_matches(listing.source, listing.variants, catalog)
    absent = np.flatnonzero(np.bincount(rows, minlength=len(listing.variants)) == 0)
    names = listing.sets.dictionary.to_pylist()
    logger.log(
        logging.WARNING if len(absent) else logging.INFO,
        f"{role}: {len(names):,} sets in {listing.source} ({listing.format}); "
        f"{len(listing.variants) - len(absent):,} of {len(listing.variants):,} variants are in the genotypes"
        + (
            f". The others, such as {listing.variants[absent[0]]}, are listed in unmatched.tsv"
            if len(absent)
            else ""
        ),
    )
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
    )
    members, conflicts = _sorted_once(members)
    if len(conflicts):
        row = rows[conflicts[0]]
        raise listing.error(
            row,
            f"{listing.variants[row]} is already in set {clip(listing.sets[row].as_py())}, "
            "with another label or weight",
        )
    return members


def _of_sets(sets: Listing | Regions, catalog: Catalog) -> Members:
    return _of_listing(sets, catalog, "Sets") if isinstance(sets, Listing) else _of_regions(sets, catalog)


def _look_up(keys: Array, wanted: Array) -> Array:
    """Each wanted key's place among the sorted keys, or -1."""
    if np.array_equal(keys, wanted):
        return np.arange(len(keys))
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def _labelled(members: Members, annotated: Members, sources: tuple[str, str]) -> Members:
    """Labels go by set and variant. A region that the annotations do not name takes them by variant."""
    number = {name.lower(): k for k, name in enumerate(annotated.names)} | {
        name: k for k, name in enumerate(annotated.names)
    }
    theirs = np.array([number.get(name, number.get(name.lower(), -1)) for name in members.names], np.int64)[
        members.set
    ]
    found = _look_up(annotated.keys, theirs << 32 | members.variant)
    if members.are_regions:
        variants, first = np.unique(annotated.variant, return_index=True)
        by_variant = _look_up(variants, members.variant)
        found = np.where((theirs < 0) & (by_variant >= 0), first[by_variant], found)
    if not (found >= 0).any():
        raise InputError(
            f"no set and variant of {sources[0]} (such as set {clip(members.names[0])}) is in {sources[1]} "
            f"(such as set {clip(annotated.names[0])})"
        )
    if missing := int(np.sum(found < 0)):
        logger.warning(f"Annotations: {missing:,} set members have none, and take the label {UNLABELLED}")
    weight = members.weight if annotated.weight is None else np.append(annotated.weight, np.nan)[found]
    label = np.append(annotated.label, 0)[found]
    unmatched = members.unmatched + annotated.unmatched
    return replace(members, labels=annotated.labels, label=label, weight=weight, unmatched=unmatched)


def _with_domains(members: Members, listing: Listing, catalog: Catalog) -> Members:
    """Each domain is also a set of its own, named SET.DOMAIN."""
    rows, variants = catalog.match(listing.variants, listing.error)
    number = {name: k for k, name in enumerate(members.names)}
    sets = np.array([number.get(name, -1) for name in listing.sets.dictionary.to_pylist()], np.int64)
    found = _look_up(members.keys, sets[listing.sets.indices.to_numpy()[rows]] << 32 | variants)
    domains = (
        join_text(listing.sets.dictionary_decode(), listing.domains, ".")
        .take(rows[found >= 0])
        .dictionary_encode()
    )
    both = members.where(np.append(np.arange(len(members.set)), found[found >= 0]))
    sets = np.append(members.set, len(members.names) + domains.indices.to_numpy())
    return _sorted_once(replace(both, names=members.names + domains.dictionary.to_pylist(), set=sets))[0]


def _of_dataframe(frame: Any, what: str, needed: tuple[str, ...]) -> Listing:
    name = f"the {what} dataframe"
    columns = {str(column).lower(): frame[column] for column in frame.columns}
    if not set(needed) <= set(columns):
        raise InputError(f"{name} needs the columns {', '.join(needed)}")
    text = {
        key: as_text(pa.array(columns[key].astype("string"), TEXT))
        for key in ("set", "variant", "label")
        if key in columns
    }
    weights = columns["weight"].to_numpy(float) if "weight" in columns else None
    lines = np.arange(len(frame)) + 1
    return Listing(
        name,
        "table",
        text["set"].dictionary_encode(),
        text["variant"],
        lines,
        text.get("label"),
        weights=weights,
        unit="row",
    )


def _given_sets(options: ScanOptions, catalog: Catalog) -> Listing | Regions | None:
    if options.window:
        return sliding_windows(catalog, options.window, options.step or max(options.window // 2, 1))
    if isinstance(options.sets, str):
        return read_sets(options.sets, catalog)
    return None if options.sets is None else _of_dataframe(options.sets, "sets", ("set", "variant"))


def annotations_are_vcf(options: ScanOptions) -> bool:
    return isinstance(options.anno, str) and is_vcf(options.anno)


def _given_annotations(options: ScanOptions) -> Listing | None:
    if annotations_are_vcf(options):
        return read_consequences([options.anno])
    if isinstance(options.anno, str):
        return read_annotations(options.anno, options.weight_column)
    if options.anno is None:
        return None
    return _of_dataframe(options.anno, "annotation", ("set", "variant", "label"))


def read_members(options: ScanOptions, catalog: Catalog, annotated_vcfs: list[str]) -> Members:
    with meanwhile(
        lambda: _given_annotations(options), start=not annotations_are_vcf(options)
    ) as annotations:
        sets = _given_sets(options, catalog)
        anno = annotations()
    if (
        anno is None
        and annotated_vcfs
        and (
            sets is None or ((options.masks or options.mask_labels) and getattr(sets, "labels", None) is None)
        )
    ):
        anno = read_consequences(annotated_vcfs)
    if options.weight_column and (anno is None or anno.weights is None):
        raise InputError(f"--weights {options.weights} needs a REGENIE annotation file in --anno")
    if anno is None:
        if sets is None:
            raise InputError("no sets were given: use --sets, --anno or --window")
        return _of_sets(sets, catalog)
    members = _of_listing(anno, catalog, "Annotations")
    if sets is not None:
        listed = _of_sets(sets, catalog)
        members = _labelled(listed, members, (sets.source, anno.source))
    return members if anno.domains is None else _with_domains(members, anno, catalog)
