"""Finding variants by place or by name. In a large store, memory follows what is asked for."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.io.alleles import may_be_padded
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.matching import Matcher, parsed_sites
from skatter.io.catalog.places import Intervals, keys_of
from skatter.io.catalog.shelves import Shelf, Shelves
from skatter.io.genome import chromosome
from skatter.io.text.index import TextIndex
from skatter.io.text.numbers import Blame

logger = logging.getLogger(__name__)

# So few variants are simply all read, to match names. So are any number, if a quarter as many are named.
WHOLE_UP_TO = 1 << 20
# Trimming an allele's shared bases moves its position by no more than this.
LONGEST_PADDING = 100
COUNTED_TWICE = (
    "stand twice in one file with other calls. Both count, so whoever is in both has two; remove one with "
    "--remove-variants or bcftools norm -d"
)


class Catalog(Shelves):
    def __init__(self, shelves: Sequence[Shelf], name: str) -> None:
        super().__init__(shelves)
        self.name, self._whole, self._told = name, cast(Matcher | None, None), set[str]()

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

    def _tell_once(self, level: int, excerpt: Excerpt, rows: Array, what: str) -> None:
        if len(rows) and what not in self._told:
            self._told.add(what)
            count = "at least " * (len(excerpt) < len(self)) + f"{len(rows):,}"
            logger.log(level, f"Genotypes: {count} variants {what} (such as {excerpt.shown(rows[0])})")

    def _originals(self, excerpt: Excerpt) -> Array:
        """Give each row's variant, or the one that counts in its place; and say once what is repeated."""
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
                self._tell_once(level, excerpt, rows, what)
        return np.asarray(excerpt.numbers[original])

    def are_originals(self, excerpt: Excerpt) -> Array:
        """Mark the variants that do not repeat another."""
        alike = self._joined(page.numbers for page in self.pages(Intervals.of(excerpt.keys, excerpt.keys)))
        return np.asarray(self._originals(alike)[alike.rows_of(excerpt.numbers)] == excerpt.numbers)

    def within(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Find the variants in closed regions, given by their keys: each match's region and variant."""
        found = self._joined(page.numbers for page in self.pages(Intervals.of(starts, ends)))
        order = np.argsort(found.keys, kind="stable")
        low = np.searchsorted(found.keys[order], starts)
        high = np.searchsorted(found.keys[order], ends, "right")
        counts = np.maximum(high - low, 0)
        return np.repeat(np.arange(len(counts)), counts), self._originals(found)[
            order[expand_ranges(low, counts)]
        ]

    def _at_places(self, keys: Array) -> Excerpt:
        """Find the variants at these places, and those just before that trimming could move there."""
        exact = Intervals.of(keys, keys)
        pages = self.pages(Intervals.of(np.maximum(keys - LONGEST_PADDING, 0), keys))
        return self._joined(
            page.numbers[exact.hold(page.keys) | may_be_padded(*page.alleles)] for page in pages
        )

    def _matchers(self, names: pa.Array) -> Iterator[Matcher]:
        """Yield matchers over ever more variants.

        Names that all say where they are need no search of the IDs.
        """
        if self._whole or len(self) <= max(WHOLE_UP_TO, 4 * len(names)):
            self._whole = self._whole or Matcher(Excerpt(self, np.arange(len(self))), self.name)
            yield self._whole
            return
        rows, chroms, positions, *_ = parsed_sites(names)
        keys = self.keys(chroms, positions)
        if len(rows) == len(names):
            yield Matcher(self._at_places(keys[0]), self.name)
        index = TextIndex(pc.ascii_lower(names))
        named = self._joined(page.numbers[index.find(pc.ascii_lower(page.ids)) >= 0] for page in self.pages())
        yield Matcher(self._at_places(np.append(keys[0], named.keys)), self.name)

    def match(self, names: pa.Array, blame: Blame, *, warn: bool = True) -> tuple[Array, Array]:
        """Match names as `Matcher.match` does, but give the variants' own numbers."""
        rows = variants = np.empty(0, np.int64)
        for matcher in self._matchers(names):
            if len(matcher.held):
                rows, found = matcher.match(names, blame, warn=warn)
                variants = self._originals(matcher.held)[found]
            if np.bincount(rows, minlength=len(names)).all():
                break
        return rows, variants
