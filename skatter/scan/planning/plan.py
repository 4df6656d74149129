"""The plan: each set's variants, in genome order."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.sets.expressions import parse_masks
from skatter.io.sets.masks import Masks, choose_masks
from skatter.io.sorted_rows import KEY, SortedRows
from skatter.io.tables.table import some
from skatter.runs.plan import PHRED, named
from skatter.runs.tsv import tsv_header, tsv_rows
from skatter.scan.checks import analysis_of
from skatter.scan.costs import Costs
from skatter.scan.planning.filters import NO_SET_IS_LEFT
from skatter.scan.planning.planner import Planner
from skatter.scan.planning.stretches import Sets
from skatter.stats.association.choosing import settings_for
from skatter.stats.scores.choice import IN_BLOCK, Route, route_of
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """`sets` has a row for each set. Their members are in shared files."""

    sets: pa.Table
    costs: Costs
    labels: list[str]
    masks: Masks
    columns: list[str]
    settings: Settings
    unmatched: tuple[SortedRows, ...]  # each file's
    left_out: dict[str, int]  # set members, by cause
    single_variants: pa.Table | None  # a row for each part
    single_entries: int

    @property
    def filled(self) -> Array:
        return np.asarray(self.sets["n_members"].to_numpy() > 0)

    def unmatched_rows(self) -> Iterator[pa.Table]:
        """Yield the rows of unmatched.tsv."""
        return (rows.drop_columns(KEY) for file in self.unmatched for rows in file.batches() if len(rows))

    def write_unmatched(self, folder: Folder) -> None:
        if any(map(len, self.unmatched)):
            with folder.writing("unmatched.tsv") as file:
                file.write(tsv_header(next(self.unmatched_rows()).schema))
                file.writelines(map(tsv_rows, self.unmatched_rows()))

    def chroms(self, chosen: Array | bool = True) -> list[str]:
        """List the chromosomes on which the `chosen` sets have variants, or single variants are tested."""
        singles = self.single_variants["chrom"].to_pylist() if self.single_variants else []
        return list(
            dict.fromkeys(self.sets["chrom"].filter(self.filled & chosen).unique().to_pylist() + singles)
        )


def _log_choices(masks: Masks, limits: tuple[float, ...], settings: Settings, sizes: list[int]) -> None:
    collapsing = " or ".join(
        f"MAC <= {mac:g}" if mac else "none" for mac in sorted({settings.collapse_at(n) for n in sizes})
    )
    shown = ", ".join(f"{limit:g}" if limit else "singletons" for limit in limits)
    logger.info(
        f"Masks: {', '.join(masks)}. MAF limits: {shown}. Collapsing: {collapsing}. Weights: "
        f"{settings.weights}"
    )
    logger.info(f"Tests: {', '.join(settings.tests)}")
    slower: dict[Route, list[str]] = {}
    for test in settings.mask_tests:
        if (route := route_of(test, settings)).back_end != IN_BLOCK:
            slower.setdefault(route, []).append(test)
    for route, tests in slower.items():
        logger.info(f"Speed: each of {some(tests)} is run {route.back_end}, since {route.reason}")


def make_plan(sets: Sets, planner: Planner) -> Plan:
    options, like, values = planner.options, sets.like, planner.values
    masks = choose_masks(options.masks, like.labels, like.labelled_by, list(parse_masks(options.sets.mask)))
    chosen = options.tests, options.quality, analysis_of(options)
    settings = settings_for(
        *chosen, values.weights, values.characteristics, options.model.seed, named(PHRED, values.names)
    )
    stretches = sets.stretches(planner.filters.chosen_sets(sets.names), planner.filters.inside)
    pieces = [planner.plan(stretch, masks, settings.collapse_at(max(planner.sizes))) for stretch in stretches]
    if not sum(len(table) for table, _ in pieces):
        raise InputError(NO_SET_IS_LEFT)
    planner.warn(settings.tests)
    _log_choices(masks, options.masks.max_maf, settings, planner.sizes)
    entries, columns = np.hstack([sizes for _, sizes in pieces])
    return Plan(
        pa.concat_tables([table for table, _ in pieces]),
        Costs(
            entries, columns, len(masks) * len(options.masks.max_maf), settings, options.output.save_summaries
        ),
        like.labels,
        masks,
        values.names,
        settings,
        like.unmatched,
        dict(planner.left_out),
        *(planner.single_variants() if options.output.single_variant else (None, 0)),
    )
