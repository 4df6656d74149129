"""Some of the variants, with each of their columns read when it is first needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.alleles import PLACEHOLDERS, all_trimmed, same_alleles
from skatter.io.catalog.places import keys_of
from skatter.io.catalog.shelves import Shelves
from skatter.io.genome import is_always_haploid, may_be_haploid
from skatter.io.samples import positions_in
from skatter.io.text.lines import TEXT


def site_keys(*parts: pa.Array) -> pa.Array:
    return pc.ascii_upper(
        pc.binary_join_element_wise(*(pc.cast(part, TEXT) for part in parts), pa.scalar(":", TEXT))
    )


def is_indel(ref: pa.Array, alt: pa.Array) -> Array:
    return np.asarray(pc.binary_length(ref).to_numpy() != pc.binary_length(alt).to_numpy())


class Repeats(NamedTuple):
    """A variant counts once if it is in several files, or stands twice in one with the same calls."""

    original: Array  # for each row: itself, or the row that counts in its place
    differing: Array  # the rows that repeat a variant of the same store, but with other calls


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Arrays have a row for each of `numbers`, which ascend."""

    shelves: Shelves
    numbers: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def rows_of(self, variants: Array) -> Array:
        return np.searchsorted(self.numbers, variants)

    def column(self, name: str) -> Array:
        return self.shelves.at(f"variant_{name}", self.numbers)

    @cached_property
    def contig(self) -> Array:
        return self.column("contig")

    @cached_property
    def chrom(self) -> Array:
        """Each one's place in the shelves' `chroms`."""
        return np.asarray(self.shelves.chrom_of_contig[self.contig])

    @cached_property
    def position(self) -> Array:
        return self.column("position")

    @cached_property
    def keys(self) -> Array:
        return keys_of(self.chrom, self.position)

    @cached_property
    def file(self) -> Array:
        return self.column("file")

    @cached_property
    def ids(self) -> pa.Array:
        return self.shelves.text("variant_id", self.numbers)

    @cached_property
    def alleles(self) -> tuple[pa.Array, pa.Array]:
        return self.shelves.text("variant_allele", self.numbers), self.shelves.text(
            "variant_allele", self.numbers, 1
        )

    @property
    def knows_reference(self) -> Array:
        return np.asarray(self.shelves.knows_reference[self.file])

    @property
    def n_samples(self) -> Array:
        """The number of samples in each variant's store."""
        sizes = np.array([shelf.n_samples for shelf in self.shelves.shelves])
        return np.asarray(sizes[np.searchsorted(self.shelves.firsts, self.numbers, "right") - 1])

    def haploid_in_males(self, bounds: tuple[int, int]) -> Array:
        on_x: Array = np.array([may_be_haploid(contig) for contig in self.shelves.contigs])[self.contig]
        return on_x & (self.position > bounds[0]) & (self.position < bounds[1])

    def haploid_in_everyone(self) -> Array:
        return np.array([is_always_haploid(contig) for contig in self.shelves.contigs])[self.contig]

    def placeholders(self) -> Array:
        """Which alleles are not variants. Only the first stores kept any."""
        if not any(shelf.is_from_older_readers for shelf in self.shelves.shelves):
            return np.zeros(len(self), bool)
        marked = (pc.is_in(alleles, pa.array(PLACEHOLDERS, TEXT)) for alleles in self.alleles)
        return np.asarray(pc.or_(*marked).to_numpy(zero_copy_only=False))

    def has_alleles(self, variants: Array, refs: pa.Array, alts: pa.Array) -> Array:
        """Say for each of `variants` whether it has the two alleles that are given beside it."""
        ours = [alleles.take(self.rows_of(variants)) for alleles in self.alleles]
        same = np.array(pc.and_(pc.equal(ours[0], refs), pc.equal(ours[1], alts)), bool)
        odd = np.flatnonzero(~same)
        pairs = (zip(*(side.take(odd).to_pylist() for side in pair)) for pair in (ours, (refs, alts)))
        same[odd] = list(map(same_alleles, *pairs))
        return same

    def site(self, row: int) -> str:
        ref, alt = self.alleles
        return f"{self.shelves.chroms[self.chrom[row]]}:{self.position[row]}:{ref[row]}:{alt[row]}"

    def sites(self) -> pa.Array:
        """Spell every row as `site` does."""
        chroms, positions = pa.array(self.shelves.chroms, TEXT).take(self.chrom), pa.array(self.position)
        return pc.binary_join_element_wise(
            chroms, pc.cast(positions, TEXT), *self.alleles, pa.scalar(":", TEXT)
        )

    def shown(self, row: int) -> str:
        site = self.site(row)
        return site if self.ids[row].as_py() in (site, ".") else f"{self.ids[row]} at {site}"

    def trimmed_sites(self, rows: Array, *, either_order: bool = False) -> pa.Array:
        """Text that identifies some rows by their positions and trimmed alleles."""
        position, ref, alt = all_trimmed(self.position[rows], *(allele.take(rows) for allele in self.alleles))
        if either_order:
            ordered = pa.array(is_indel(ref, alt) & self.shelves.knows_reference.all())
            low, high = pc.min_element_wise(ref, alt), pc.max_element_wise(ref, alt)
            ref, alt = pc.if_else(ordered, ref, low), pc.if_else(ordered, alt, high)
        return site_keys(
            pa.array(self.shelves.chroms, TEXT).take(self.chrom[rows]), pa.array(position), ref, alt
        )

    @cached_property
    def repeats(self) -> Repeats:
        """Find the rows that repeat a variant. The excerpt must have every variant at each of its places."""
        original, differing = np.arange(len(self)), np.empty(0, np.int64)
        order = np.argsort(self.keys, kind="stable")
        follows = np.flatnonzero(np.diff(self.keys[order]) == 0)
        if not len(suspects := np.union1d(order[follows], order[follows + 1])):
            return Repeats(original, differing)
        suspects = suspects[np.argsort(~self.column("pass")[suspects], kind="stable")]  # a pass wins
        sites = self.trimmed_sites(suspects, either_order=True)
        earliest = suspects[positions_in(sites, sites)]
        later, earliest = suspects[earliest != suspects], earliest[earliest != suspects]
        if not len(later):
            return Repeats(original, differing)
        # Within a file, only spelled-out alleles at a real position say that two records are one variant.
        is_apart = self.file[later] != self.file[earliest]
        ours, theirs = (self.trimmed_sites(rows) for rows in (later, earliest))
        is_spelled = pc.and_(
            pc.match_substring_regex(ours, r":[1-9]\d*:[ACGT]+:[ACGT]+$"), pc.equal(ours, theirs)
        )
        is_repeat = is_apart | is_spelled.to_numpy(zero_copy_only=False)
        later, earliest, is_apart = later[is_repeat], earliest[is_repeat], is_apart[is_repeat]
        differs = self.shelves.calls_differ(self.numbers[later], self.numbers[earliest])
        original[later[is_apart | ~differs]] = earliest[is_apart | ~differs]
        return Repeats(original, later[differs & self.column("pass")[later]])

    @property
    def original(self) -> Array:
        return self.repeats.original
