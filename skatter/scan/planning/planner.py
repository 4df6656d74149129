"""From one stretch of sets to its rows of the plan: the filters, and the numbers that workers need."""

import logging
import zlib
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, look_up
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.sets.masks import Masks
from skatter.io.text.lines import TEXT
from skatter.options.scan import ScanOptions
from skatter.runs.plan import MemberLists, Span, plan_table
from skatter.scan.losses import NO_MASK
from skatter.scan.planning.filters import Filters
from skatter.scan.planning.member_values import MemberValues
from skatter.scan.planning.members import Members
from skatter.scan.planning.stretches import Stretch
from skatter.stats.genotypes.weights import MADSEN_BROWNING_WARNING
from skatter.traits.phenotypes import Phenotypes

logger = logging.getLogger(__name__)
PART_VARIANTS, PART_ENTRIES = 4096, 4_000_000


def plan_variants(
    excerpt: Excerpt, entries: Array, ploidy: Array, share: Callable[[str, memoryview], str]
) -> pa.Table:
    """A `PlannedSet` for each part: a run of the excerpt's variants, all on one chromosome."""
    order = np.argsort(excerpt.chrom, kind="stable")
    chrom, sizes = excerpt.chrom[order], np.maximum(entries[order] / PART_ENTRIES, 1 / PART_VARIANTS)
    starts = np.flatnonzero(np.diff(np.cumsum(sizes).astype(int) + chrom, prepend=-1))
    places: list[Span] = [(excerpt.shelves.chroms[code], 0, 0) for code in chrom[starts]]
    table = plan_table([""] * len(starts), places, np.zeros(len(starts), np.uint64))
    no_labels, values = np.zeros(len(order), np.int8), ploidy[order, None].astype(float)
    lists = np.append(starts, len(order)), excerpt.numbers[order], no_labels, values
    return MemberLists(*lists).added_to(table, share)


def _scrambled(codes: Array) -> Array:
    """A hash of 64-bit codes that takes 0 to 0."""
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        codes = (codes ^ (codes >> np.uint64(31))) * np.uint64(factor)
    return codes


def _digests(members: Members, places: list[Span], values: dict[str, Array]) -> Array:
    """Make a digest of each set.

    It does not depend on the other sets, even if they add labels or a column of zeros.
    """
    labels = np.array([zlib.crc32(label.encode()) for label in members.labels], np.uint64)
    codes = _scrambled(labels[members.label] + (members.variant.astype(np.uint64) << np.uint64(32)))
    for name, column in values.items():
        codes += _scrambled(
            column.astype(float).view(np.uint64) * np.uint64(2 * zlib.crc32(name.encode()) + 1)
        )
    totals = np.append(np.uint64(0), np.cumsum(_scrambled(codes)))
    by_set = np.diff(totals[np.searchsorted(members.set, np.arange(len(places) + 1))])
    return np.asarray(by_set + np.array([zlib.crc32(repr(place).encode()) for place in places], np.uint64))


@dataclass
class Planner:
    """Plans one stretch of sets after another, and counts what the user should hear of."""

    options: ScanOptions
    catalog: Catalog
    phenotypes: Phenotypes
    filters: Filters
    values: MemberValues
    conditioned: Array  # variants, which are never tested
    share: Callable[[str, memoryview], str]
    left_out: Counter[str] = field(default_factory=Counter)
    _spanning: list[str] = field(default_factory=list)
    _n_on_y: int = 0
    _in_kept_sets: list[Array] = field(default_factory=list)

    @cached_property
    def sizes(self) -> list[int]:
        return [trait.n for trait in self.phenotypes.tested.values()]

    def _barred(self, excerpt: Excerpt) -> dict[str, Array]:
        return self.filters.barred(excerpt) | {
            "are conditioned on": np.isin(excerpt.numbers, self.conditioned)
        }

    def _kept_members(self, members: Members, excerpt: Excerpt, masks: Masks) -> Members:
        """One that is barred twice counts under the first cause."""
        rows, kept = excerpt.rows_of(members.variant), np.ones(len(members.set), bool)
        barred = {cause: marked[rows] for cause, marked in self._barred(excerpt).items() if marked.any()}
        # Summaries keep every variant, for the masks and limits of a later meta-analysis.
        if not self.options.output.save_summaries and None not in masks.values():
            wanted = [label for labels in masks.values() for label in labels or ()]
            barred[NO_MASK] = ~np.isin(members.labels, wanted)[members.label]
        for cause, marked in barred.items():
            self.left_out[cause] += int(np.sum(kept & marked))
            kept &= ~marked
        members, chrom = members.where(kept), excerpt.chrom[rows[kept]]
        spanning = np.unique(members.set[1:][(np.diff(chrom) != 0) & (np.diff(members.set) == 0)])
        self._spanning += [members.names[number] for number in spanning]
        self._n_on_y += (
            int(np.sum(chrom == self.catalog.chroms.index("Y"))) if "Y" in self.catalog.chroms else 0
        )
        return members

    def _too_common(self, excerpt: Excerpt, minor_count: Array) -> Array:
        """Even if everyone whom a trait leaves out were homozygous."""
        if self.options.output.save_summaries or self.options.variants.frequencies:
            return np.zeros(len(excerpt), bool)
        least = minor_count - 2 * (excerpt.n_samples - min(self.sizes))
        return np.asarray(least > 2 * max(self.sizes) * self.options.masks.max_maf[-1] + 3)

    def plan(self, stretch: Stretch, masks: Masks, collapse_mac: float) -> tuple[pa.Table, Array]:
        """Make a stretch's rows, and count each set's entries and uncollapsed variants, as 2 x sets."""
        (members, places), excerpt = stretch, self.catalog.excerpt(stretch.members.variant)
        if self.options.filters.regions or self.options.filters.remove_regions:
            chroms = pa.array([chrom or "" for chrom, _, _ in places], TEXT)
            (starts,) = self.catalog.keys(chroms, np.array([start or 0 for _, start, _ in places]))
            keys = excerpt.keys[excerpt.rows_of(members.variant)]
            sets = np.flatnonzero(self.filters.sets_in_regions(members, keys, starts))
            members, places = members.only(sets), [places[k] for k in sets.tolist()]
        if self.options.output.single_variant and self.options.filters.keep_sets:
            self._in_kept_sets.append(members.variant)
        members, minor_count = self._kept_members(members, excerpt, masks), excerpt.column("minor_count")
        values, rows = self.values.columns(members, excerpt), excerpt.rows_of(members.variant)
        is_too_common = self._too_common(excerpt, minor_count)[rows]
        table = plan_table(members.names, places, _digests(members, places, values))
        table = table.append_column(
            "n_too_common", [np.bincount(members.set[is_too_common], minlength=len(places))]
        )
        numbers = np.column_stack([np.empty((len(rows), 0)), *values.values()])[~is_too_common]
        members, rows = members.where(~is_too_common), rows[~is_too_common]
        offsets = np.searchsorted(members.set, np.arange(len(places) + 1))
        lists = MemberLists(
            offsets, members.variant.astype(np.int64), members.label.astype(np.int32), numbers
        )
        by_variant = self.catalog.n_entries(excerpt.numbers), minor_count > collapse_mac
        sizes = [np.bincount(members.set, counts[rows], len(places)) for counts in by_variant]
        return lists.added_to(table, self.share), np.array(sizes)

    def single_variants(self) -> tuple[pa.Table, int]:
        """Their parts, and their number of entries. A store's counts bound any trait's."""
        tables, n_entries = [], 0
        in_sets = np.unique(np.concatenate(self._in_kept_sets)) if self._in_kept_sets else None
        for page in self.catalog.pages(self.filters.inside):
            chosen = page.column("minor_count") >= self.options.output.single_variant_mac
            chosen &= in_sets is None or look_up(in_sets, page.numbers) >= 0
            page = self.catalog.excerpt(page.numbers[chosen])
            barred = np.logical_or.reduce(list(self._barred(page).values())) | ~self.catalog.are_originals(
                page
            )
            page = self.catalog.excerpt(page.numbers[~barred])
            entries = self.catalog.n_entries(page.numbers)
            tables.append(plan_variants(page, entries, self.values.ploidy(page), self.share))
            n_entries += int(entries.sum())
        return pa.concat_tables(tables), n_entries

    def warn(self, tests: Collection[str]) -> None:
        """Warn of doubtful choices, once every stretch is planned."""
        options, phenotypes, most = self.options, self.phenotypes, max(self.sizes)
        self.values.log(tests)
        for limit in () if options.variants.frequencies else options.masks.max_maf:
            if 0 < limit < 0.5 / most:
                logger.warning(
                    f"--max-maf {limit:g}: no variant that is called in {most:,} samples can be so "
                    f"rare, since one copy has MAF {0.5 / most:.2g}"
                )
        if self._spanning:
            logger.warning(
                f"Sets: {len(self._spanning):,}, such as {self._spanning[0]}, have variants on several "
                "chromosomes. If they are different genes of one name, name them apart"
            )
        male = phenotypes.male
        if self._n_on_y and (
            male is None or not all(male[phenotypes.analysed(name)].all() for name in phenotypes.tested)
        ):
            logger.warning(
                f"Chromosome Y: {self._n_on_y:,} set members are on it, but not every analysed sample is "
                "known to be male. Females' calls are missing, which removes the variant, or else 0/0, which "
                "confounds it with sex. Test Y in males alone, with --regions Y --only-sex male"
            )
        if self.values.weights.kind == "madsen-browning" and any(
            trait.n_cases is not None for trait in phenotypes.traits.values()
        ):
            logger.warning(MADSEN_BROWNING_WARNING)
