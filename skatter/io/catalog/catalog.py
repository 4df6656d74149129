"""Finding variants by place or by name. In a large store, memory follows what is asked for."""

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.io.alleles import may_be_padded
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.id_index import IdIndex, id_hashes
from skatter.io.catalog.matching import Matcher, parsed_sites
from skatter.io.catalog.places import Intervals, keys_of
from skatter.io.catalog.shelves import Shelf, Shelves
from skatter.io.genome import chromosome
from skatter.io.tally import Tally
from skatter.io.text.index import TextIndex
from skatter.io.text.numbers import Blame

# So few variants are simply all read, to match names. So are any number, if a quarter as many are named.
WHOLE_UP_TO = 1 << 20
# After so many searches of all the IDs, an index of them is quicker.
MOST_SEARCHES = 4
# Trimming an allele's shared bases moves its position by no more than this.
LONGEST_PADDING = 100
COUNTED_TWICE = (
    "stand twice in one file with other calls. Both count, so whoever is in both has two; remove one with "
    "--remove-variants or bcftools norm -d"
)


class Catalog(Shelves):
    def __init__(self, shelves: Sequence[Shelf], name: str) -> None:
        super().__init__(shelves)
        self.name, self._whole, self._told = name, cast(Matcher | None, None), dict[str, Array]()
        self._id_index, self._lock, self._n_searches = cast(IdIndex | None, None), threading.Lock(), 0

    @property
    def id_index(self) -> IdIndex:
        with self._lock:  # two files may be read at once
            self._id_index = self._id_index or IdIndex(self.pages())
        return self._id_index

    def excerpt(self, variants: Array) -> Excerpt:
        """Make an excerpt of some variants, which may be in any order and repeat."""
        ordered = np.sort(variants, kind="stable")
        return Excerpt(self, ordered[np.diff(ordered, prepend=-1) > 0])

    def shown(self, variant: int) -> str:
        return self.excerpt(np.array([variant])).shown(0)

    @property
    def n_failed(self) -> int:
        return int(self.spans[:, -1].sum())

    def keys(self, chroms: pa.Array, *positions: Array) -> list[Array]:
        """Make sortable keys of positions, on chromosomes as any file spells them.

        One that the genotypes lack comes after all of theirs.
        """
        labels, place = chroms.dictionary_encode(), {name: k for k, name in enumerate(self.chroms)}
        codes = np.array(
            [place.get(chromosome(name), len(place)) for name in labels.dictionary.to_pylist()], int
        )
        return [keys_of(codes[labels.indices.to_numpy()], position) for position in positions]

    def pages(self, inside: Intervals | None = None) -> Iterator[Excerpt]:
        """The variants a page at a time: all of them, or those that are `inside`."""
        spans = self.spans if inside is None else self.spans[inside.meet(self.spans[:, 3], self.spans[:, 4])]
        for first, stop in np.unique(spans[:, :2], axis=0).tolist():
            page = Excerpt(self, np.arange(first, stop))
            is_whole = inside is None or (held := inside.hold(page.keys)).all()
            yield page if is_whole else Excerpt(self, page.numbers[held])

    def _joined(self, numbers: Iterable[Array]) -> Excerpt:
        return Excerpt(self, np.concatenate([np.empty(0, np.int64), *numbers]))

    def rough_counts(self, starts: Array, ends: Array) -> Array:
        """About how many variants lie between some keys, to within a page."""
        bounds = np.sort(self.spans[:, 3:5], axis=None)
        return np.asarray(
            np.subtract(*np.interp([ends, starts], bounds, np.linspace(0, len(self), len(bounds))))
        )

    @property
    def told(self) -> list[str]:
        """What has been said of repeated variants, and so will not be again."""
        return sorted(self._told)

    def _tell_once(self, tally: Tally, level: int, excerpt: Excerpt, rows: Array, what: str) -> None:
        """One tally may count several excerpts, which may overlap."""
        count = "at least " * (len(excerpt) < len(self)) + "{count}"
        message = f"Genotypes: {count} variants {what} (such as {{example}})"
        if len(rows) and (what not in self._told or message in tally):
            told = self._told.get(what, np.empty(0, np.int64))
            self._told[what] = np.union1d(told, excerpt.numbers[rows])
            tally.add(level, message, len(self._told[what]) - len(told), excerpt.shown(rows[0]))

    def originals(self, excerpt: Excerpt, tally: Tally | None = None) -> Array:
        """Give each row's variant, or the one that counts in its place; and say once what is repeated.

        With a `tally`, that is only counted, for its owner to say.
        """
        counted = tally or Tally()
        original, differing = excerpt.repeats
        merged = np.flatnonzero(original != np.arange(len(excerpt)))
        if len(merged) or len(differing):
            is_apart = excerpt.file[original[merged]] != excerpt.file[merged]
            is_merged = original[differing] != differing
            for level, rows, what in (
                (logging.INFO, merged[is_apart], "are in more than one file, and count once, from the first"),
                (logging.WARNING, merged[~is_apart], "stand twice in one file, and count once"),
                (
                    logging.WARNING,
                    differing[is_merged],
                    "have other calls in a later file, which are not used",
                ),
                (logging.WARNING, differing[~is_merged], COUNTED_TWICE),
            ):
                self._tell_once(counted, level, excerpt, rows, what)
        if tally is None:
            counted.log()
        return np.asarray(excerpt.numbers[original])

    def are_originals(self, excerpt: Excerpt) -> Array:
        """Mark the variants that do not repeat another."""
        alike = self._joined(page.numbers for page in self.pages(Intervals.of(excerpt.keys, excerpt.keys)))
        return np.asarray(self.originals(alike)[alike.rows_of(excerpt.numbers)] == excerpt.numbers)

    def within(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Find the variants in closed regions, given by their keys: each match's region and variant."""
        found = self._joined(page.numbers for page in self.pages(Intervals.of(starts, ends)))
        order = np.argsort(found.keys, kind="stable")
        low = np.searchsorted(found.keys[order], starts)
        high = np.searchsorted(found.keys[order], ends, "right")
        counts = np.maximum(high - low, 0)
        return np.repeat(np.arange(len(counts)), counts), self.originals(found)[
            order[expand_ranges(low, counts)]
        ]

    def at_places(self, keys: Array) -> Excerpt:
        """Find the variants at these places, and those just before that trimming could move there."""
        exact, near = Intervals.of(keys, keys), Intervals.of(np.maximum(keys - LONGEST_PADDING, 0), keys)

        def chosen(page: Excerpt) -> Array:
            is_there = exact.hold(page.keys)
            return page.numbers[is_there if is_there.all() else is_there | may_be_padded(*page.alleles)]

        return self._joined(map(chosen, self.pages(near)))

    def _places_of_ids(self, names: pa.Array) -> Array:
        """List the keys of the variants that have these IDs, in any letter case."""
        self._n_searches += 1
        if self._id_index or self._n_searches > MOST_SEARCHES:
            return self.id_index.places(id_hashes(names))
        index = TextIndex(pc.ascii_lower(names))
        named = self._joined(page.numbers[index.find(pc.ascii_lower(page.ids)) >= 0] for page in self.pages())
        return named.keys

    def places_of(self, names: pa.Array) -> Array:
        """List the keys of all the places where some names' variants may be."""
        _, chroms, positions, *_ = parsed_sites(names)
        return np.append(self.keys(chroms, positions)[0], self._places_of_ids(names))

    def _matchers(self, names: pa.Array) -> Iterator[Matcher]:
        """Yield matchers over ever more variants.

        Names that all say where they are need no search of the IDs.
        """
        if self._whole or len(self) <= max(WHOLE_UP_TO, 4 * len(names)):
            self._whole = self._whole or Matcher(Excerpt(self, np.arange(len(self))), self.name)
            yield self._whole
            return
        rows, chroms, positions, *_ = parsed_sites(names)
        if len(rows) == len(names):
            yield Matcher(self.at_places(*self.keys(chroms, positions)), self.name)
        yield Matcher(self.at_places(self.places_of(names)), self.name)

    def match(self, names: pa.Array, blame: Blame, *, warn: bool = True) -> tuple[Array, Array]:
        """Match names as `Matcher.match` does, but give the variants' own numbers."""
        rows = variants = np.empty(0, np.int64)
        for matcher in self._matchers(names):
            tally = Tally()
            if len(matcher.held):
                rows, found = matcher.match(names, blame, tally)
                variants = self.originals(matcher.held)[found]
            if np.bincount(rows, minlength=len(names)).all():
                break
        if warn:
            tally.log()
        return rows, variants
