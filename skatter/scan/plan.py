"""The plan: sets in genome order, cut into parts of similar cost."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.engine.run import balanced_parts
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.genome import NON_PAR, genome_rank
from skatter.io.sets.annotations import read_frequencies, read_scores, read_weights
from skatter.io.sets.masks import Masks, choose_masks, spelled_as_in
from skatter.scan.filters import filtered
from skatter.scan.members import Members
from skatter.scan.options import ScanOptions
from skatter.scan.phenotypes import Phenotypes
from skatter.stats.association.registry import rows_for
from skatter.stats.distributions.covariance import DENSE_LIMIT
from skatter.stats.genotypes.weights import Weights
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)

# Rough costs on one core. They balance the parts and inform --dry-run, and never affect a result.
SECONDS_AN_ENTRY = 1.5e-8
SECONDS_A_TEST = 2e-4
SECONDS_A_CUBED_VARIANT = 1e-10
SECONDS_A_BOOTSTRAP_ENTRY = 1e-10


@dataclass(frozen=True)
class Plan:
    """`sets` has a row for each set. Its `values` are variants x `columns`, flattened."""

    sets: pa.Table
    costs: Array
    labels: list[str]
    masks: Masks
    columns: list[str]
    settings: Settings
    unmatched: pa.Table | None

    @property
    def filled(self) -> Array:
        return pc.list_value_length(self.sets["variants"]).to_numpy() > 0

    @cached_property
    def parts(self) -> Array:
        return balanced_parts(self.costs)


def _settings(options: ScanOptions, given_weights: bool, characteristics: list[str]) -> Settings:
    weights = Weights("given") if given_weights else Weights.parse(options.weights or "beta") or Weights()
    tests = rows_for(options.tests, characteristics)
    return Settings(
        tests,
        weights,
        options.rho,
        options.collapse_mac,
        options.min_mac,
        options.rare_maf,
        options.kernel,
        tuple(characteristics),
    )


def _member_values(
    options: ScanOptions, members: Members, catalog: Catalog, any_male: bool
) -> tuple[dict[str, Array], list[str]]:
    """The numbers that workers need for each member, and which of them are MiST's characteristics."""
    values: dict[str, Array] = {}
    if options.weights_file:
        values["weight"] = read_weights(options.weights_file, catalog)[members.variant]
    elif members.weight is not None and (options.weights is None or options.weight_column):
        values["weight"] = members.weight
    if options.frequencies:
        external = read_frequencies(options.frequencies, catalog, singletons=options.flagged_singletons)[
            members.variant
        ]
        values |= dict(zip(("frequency", "singleton"), external.T))
    if any_male and (haploid := catalog.haploid_in_males(NON_PAR[options.build])).any():
        logger.info(
            f"Chromosome X: a male's call counts as one allele at {haploid.sum():,} variants outside build "
            f"{options.build}'s PARs"
        )
        values["haploid"] = haploid[members.variant]
    characteristics = {}
    for name in options.mist_labels:
        if not (spellings := spelled_as_in([name], members.labels, "--mist-labels")):
            raise InputError(f"--mist-labels: no variant has the label {name}")
        characteristics[name] = np.isin(members.labels, spellings)[members.label]
    if options.mist_scores:
        scores = read_scores(options.mist_scores, catalog)
        characteristics |= dict(zip(scores.names, scores.values[members.variant].T))
    return values | {f"mist:{name}": column for name, column in characteristics.items()}, list(
        characteristics
    )


def _places(members: Members, catalog: Catalog) -> list[tuple[Any, Any, Any]]:
    """A region's own bounds; else the span of the set's variants on its first chromosome."""
    offsets = np.searchsorted(members.set, np.arange(len(members.names) + 1))
    filled = np.flatnonzero(np.diff(offsets))
    places: list[tuple[Any, Any, Any]] = [
        members.places.get(name, (None, None, None)) for name in members.names
    ]
    if len(filled) and not members.are_regions:
        starts = offsets[filled]
        chrom = catalog.chrom[members.variant]
        position = catalog.position[members.variant]
        position = np.where(
            chrom == chrom[starts].repeat(np.diff(offsets)[filled]),
            position,
            position[starts].repeat(np.diff(offsets)[filled]),
        )
        spans = chrom[starts], np.minimum.reduceat(position, starts), np.maximum.reduceat(position, starts)
        for k, code, start, end in zip(filled.tolist(), *(span.tolist() for span in spans)):
            places[k] = catalog.chroms[code], start, end
    return places


def _costs(
    members: Members,
    catalog: Catalog,
    options: ScanOptions,
    phenotypes: Phenotypes,
    settings: Settings,
    n_masks: int,
) -> Array:
    def by_set(values: Array) -> Array:
        return np.bincount(members.set, values[members.variant], len(members.names))

    entries = by_set(catalog.entries)
    costs = np.zeros(len(members.names))
    for analysed, traits in phenotypes.groups():
        columns = by_set(catalog.minor_count > settings.collapse_at(len(analysed)))
        binary = [phenotypes.calibrations[name] for name in traits if name in phenotypes.calibrations]
        models = len(binary) + (len(binary) < len(traits))
        costs += models * (
            entries * SECONDS_AN_ENTRY
            + n_masks * np.minimum(columns, 2 * DENSE_LIMIT) ** 3 * SECONDS_A_CUBED_VARIANT / 2
        )
        costs += len(traits) * n_masks * len(settings.tests) * SECONDS_A_TEST * (0.5 + columns / 150)
        costs += (
            binary.count("small-sample")
            * n_masks
            * (3e-3 + entries * options.bootstraps * SECONDS_A_BOOTSTRAP_ENTRY)
        )
    return costs * (1 + 2 * options.save_summaries)


def make_plan(
    options: ScanOptions,
    members: Members,
    catalog: Catalog,
    phenotypes: Phenotypes,
    excluded: Array,
    n_stored: Array | int,
) -> Plan:
    """`excluded` variants are never tested. `n_stored` counts the samples of each variant's store."""
    members, usable = filtered(members, options, catalog)
    usable[excluded] = False
    places = _places(members, catalog)
    masks = choose_masks(options.masks, options.mask_labels, members.labels)
    sizes = [len(analysed) for analysed, _ in phenotypes.groups()]
    wanted = usable[members.variant]
    if (
        not options.save_summaries
    ):  # summaries keep every variant, for the masks and limits of a later meta-analysis
        if None not in masks.values():
            wanted &= np.isin(members.labels, [label for labels in masks.values() for label in labels or ()])[
                members.label
            ]
        if not options.frequencies:  # too common even if everyone left out were homozygous
            least = catalog.minor_count - 2 * (n_stored - min(sizes))
            wanted &= (least <= 2 * max(sizes) * options.max_maf[-1] + 3)[members.variant]
    members = members.where(wanted)
    values, characteristics = _member_values(
        options, members, catalog, phenotypes.male is not None and bool(phenotypes.male.any())
    )
    for column, effect in (
        ("weight", "their masks get the status missing_weight"),
        ("frequency", "they are left out"),
    ):
        if column in values and (absent := int(np.isnan(values[column]).sum())):
            logger.warning(f"{absent:,} set members have no {column} in its file, so {effect}")
    settings = _settings(options, "weight" in values, characteristics)
    collapsing = " or ".join(
        f"MAC <= {mac:g}" if mac else "none" for mac in sorted({settings.collapse_at(n) for n in sizes})
    )
    limits = ", ".join(f"{limit:g}" if limit else "singletons" for limit in options.max_maf)
    logger.info(
        f"Masks: {', '.join(masks)}. MAF limits: {limits}. Collapsing: {collapsing}. Weights: "
        f"{settings.weights}"
    )
    logger.info(f"Tests: {', '.join(settings.tests)}")

    order = sorted(
        range(len(places)),
        key=lambda k: (genome_rank(places[k][0]), places[k][1] or 0, places[k][2] or 0, members.names[k]),
    )
    offsets = np.searchsorted(members.set, np.arange(len(places) + 1))
    lengths = np.diff(offsets)[order]
    at = expand_ranges(offsets[order], lengths)
    bounds = offsets_of(lengths)
    chroms, starts, ends = zip(*(places[k] for k in order))
    numbers = np.column_stack([np.empty((len(at), 0)), *(column[at] for column in values.values())])
    table = pa.table(
        {
            "set": pa.array([members.names[k] for k in order], pa.string()),
            "chrom": pa.array(chroms, pa.string()),
            "start": pa.array(starts, pa.int64()),
            "end": pa.array(ends, pa.int64()),
            "variants": pa.LargeListArray.from_arrays(bounds, members.variant[at].astype(np.int64)),
            "labels": pa.LargeListArray.from_arrays(bounds, members.label[at].astype(np.int32)),
            "values": pa.LargeListArray.from_arrays(bounds * len(values), numbers.ravel()),
        }
    )
    costs = _costs(members, catalog, options, phenotypes, settings, len(masks) * len(options.max_maf))[order]
    unmatched = pa.concat_tables(members.unmatched) if sum(map(len, members.unmatched)) else None
    return Plan(table, costs, members.labels, masks, list(values), settings, unmatched)
