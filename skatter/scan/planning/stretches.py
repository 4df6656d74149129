"""A scan's sets in genome order, a stretch at a time, so that no more than that is in memory.

Sets that are regions have no members until their stretch comes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import Intervals
from skatter.io.genome import chromosome, genome_rank
from skatter.io.sets.listing import Regions
from skatter.io.sets.masks import UNLABELLED
from skatter.io.text.lines import TEXT
from skatter.runs.plan import Span
from skatter.scan.planning.labelling import Labeller
from skatter.scan.planning.members import Members, MemberTable
from skatter.scan.planning.set_files import no_region_matches, of_regions

STRETCH_MEMBERS, STRETCH_SETS = 400_000, 10_000


class Stretch(NamedTuple):
    members: Members
    places: list[Span]  # each set's


def _in_stretches(
    names: pa.Array, chroms: pa.Array, starts: Array, ends: Array, sizes: Array, chosen: Array
) -> list[Array]:
    """The `chosen` sets, by chromosome, start, end and name. One that is nowhere has a null chromosome."""
    labels = chroms.dictionary_encode(null_encoding="encode")
    ranks = [genome_rank(label and chromosome(label)) for label in labels.dictionary.to_pylist()]
    place = {rank: k for k, rank in enumerate(sorted(set(ranks)))}
    rank_of_row = np.array([place[rank] for rank in ranks])[labels.indices.to_numpy()]
    table = pa.table({"rank": rank_of_row, "start": starts, "end": ends, "name": names})
    order = (
        pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy().astype(int)
    )
    order = order[chosen[order]]
    filled = np.cumsum(np.maximum(sizes[order] / STRETCH_MEMBERS, 1 / STRETCH_SETS)).astype(int)
    return [stretch for stretch in np.split(order, np.flatnonzero(np.diff(filled)) + 1) if len(stretch)]


def _spans(sets: Array, chroms: Array, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Find the first row of each run of `sets`, and its span on that row's chromosome."""
    firsts = np.flatnonzero(np.diff(sets, prepend=-1))
    leader = np.repeat(firsts, np.diff(np.append(firsts, len(sets))))
    counted_rows = np.where(chroms == chroms[leader], np.arange(len(sets)), leader)
    starts, ends = starts[counted_rows], ends[counted_rows]
    return firsts, np.minimum.reduceat(starts, firsts), np.maximum.reduceat(ends, firsts)


class ListedSets:
    """Sets whose members are all known, since a file lists them."""

    def __init__(self, members: MemberTable, catalog: Catalog) -> None:
        self.members, self.catalog = members, catalog
        self.like = members.like  # every stretch has labels and weights like these
        self.names = pa.array(self.like.names, TEXT)

    def _places_and_sizes(self) -> tuple[list[Span], Array]:
        """A place is a region's own bounds; else the span of the set's variants on its first chromosome."""
        sizes = np.zeros(len(self.names), int)
        codes, starts, ends = sizes - 1, sizes + np.iinfo(int).max, sizes.copy()
        for members in self.members.batches():
            sizes += np.bincount(members.set, minlength=len(sizes))
            excerpt = self.catalog.excerpt(members.variant)
            rows = excerpt.rows_of(members.variant)
            sets, chrom, position = members.set, excerpt.chrom[rows], excerpt.position[rows].astype(int)
            are_first = (np.diff(sets, prepend=-1) > 0) & (codes[sets] < 0)
            codes[sets[are_first]] = chrom[are_first]
            counted = chrom == codes[sets]
            np.minimum.at(starts, sets[counted], position[counted])
            np.maximum.at(ends, sets[counted], position[counted])
        places: list[Span] = [self.like.places.get(name, (None, None, None)) for name in self.like.names]
        for k in () if self.like.are_regions else np.flatnonzero(sizes).tolist():
            places[k] = self.catalog.chroms[codes[k]], int(starts[k]), int(ends[k])
        return places, sizes

    def stretches(self, chosen: Array, inside: Intervals | None) -> Iterator[Stretch]:
        places, sizes = self._places_and_sizes()
        chroms, *bounds = zip(*places)
        starts, ends = (np.array([bound or 0 for bound in column]) for column in bounds)
        for sets in _in_stretches(self.names, pa.array(chroms, TEXT), starts, ends, sizes, chosen):
            yield Stretch(self.members.of_sets(sets), [places[k] for k in sets.tolist()])


class RegionSets:
    def __init__(self, regions: Regions, labeller: Labeller | None, catalog: Catalog) -> None:
        self.regions = regions
        self.labeller = labeller
        self.catalog = catalog
        self.names = regions.sets.dictionary
        nothing = np.empty(0, int)
        self.like = (
            labeller.annotated.like if labeller else Members([], nothing, nothing, [UNLABELLED], nothing)
        )

    def stretches(self, chosen: Array, inside: Intervals | None) -> Iterator[Stretch]:
        """A set that has no region `inside` is not read."""
        regions, sets, n_members = self.regions, self.regions.sets.indices.to_numpy(), 0
        lows, highs = self.catalog.keys(regions.chroms, regions.starts, regions.ends)
        if inside is not None:
            chosen = chosen & (np.bincount(sets, inside.meet(lows, highs)) > 0)
        order, labels = np.argsort(sets, kind="stable"), regions.chroms.dictionary_encode()
        codes = np.unique(
            [chromosome(label) for label in labels.dictionary.to_pylist()], return_inverse=True
        )[1]
        firsts, starts, ends = _spans(
            sets[order], codes[labels.indices.to_numpy()[order]], regions.starts[order], regions.ends[order]
        )
        sizes, counts = np.bincount(sets, self.catalog.rough_counts(lows, highs)), np.bincount(sets)
        for stretch in _in_stretches(
            self.names, regions.chroms.take(order[firsts]), starts, ends, sizes, chosen
        ):
            members = of_regions(
                regions.take(order[expand_ranges(firsts[stretch], counts[stretch])]), self.catalog
            )
            n_members += len(members.set)
            places: list[Span] = [members.places[name] for name in members.names]
            yield Stretch(self.labeller.labelled(members) if self.labeller else members, places)
        if not n_members and chosen.all():
            raise no_region_matches(regions, self.catalog)
        if self.labeller and n_members:
            self.labeller.check()


Sets = ListedSets | RegionSets
