"""How other files' names for variants are matched, among those of an excerpt."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges
from skatter.io.alleles import all_trimmed, may_be_padded
from skatter.io.catalog.excerpt import Excerpt, is_indel, site_keys
from skatter.io.genome import chromosome
from skatter.io.samples import join_text, positions_in
from skatter.io.tally import Tally
from skatter.io.text.index import TextIndex
from skatter.io.text.lines import TEXT, clip
from skatter.io.text.numbers import Blame

MULTI_ALLELIC = (
    "{count} IDs, such as {example}, name a multi-allelic site; each stands for all of its alleles"
)
SITE = (
    r"^(?P<chrom>.+?)[:_-](?P<position>\d{1,12})[:_-](?P<ref>[A-Za-z*]+)[:_/>-](?P<alt>[A-Za-z*]+|<[^>]+>)$"
)


def parsed_sites(names: pa.Array) -> tuple[Array, pa.Array, Array, pa.Array, pa.Array]:
    """The names of the form chrom:position:ref:alt: their rows, and those four, trimmed."""
    parsed = pc.extract_regex(names, SITE)
    rows = np.flatnonzero(parsed.is_valid().to_numpy(zero_copy_only=False))
    label, position, ref, alt = parsed.take(rows).flatten()
    labels = label.dictionary_encode()
    chrom = pa.array([chromosome(name) for name in labels.dictionary.to_pylist()], TEXT).take(labels.indices)
    return rows, chrom, *all_trimmed(pc.cast(position, pa.int64()).to_numpy(), ref, alt)


class Matcher:
    """Variants are known here by their rows in the excerpt. `name` is the genotypes', for messages."""

    def __init__(self, excerpt: Excerpt, name: str) -> None:
        self.held, self.name, self._index = excerpt, name, TextIndex(excerpt.ids)

    def match(
        self, names: pa.Array, blame: Blame, tally: Tally, *, any_case: bool = True
    ) -> tuple[Array, Array]:
        """Find the named variants, as two arrays of (matches,): rows of `names`, and variants.

        A name matches by ID, else by position and alleles, and if none does, by ID in `any_case`.
        """
        found = self._index.find(names)
        found[pc.equal(names, ".").to_numpy(zero_copy_only=False)] = -1
        shared = (found >= 0) & self._index.repeated[found]
        if len(doubtful := np.flatnonzero((found < 0) | shared)):
            settled = found[(found >= 0) & ~shared]
            by_site = self._by_site(names.take(doubtful), settled, lambda k, cause: blame(doubtful[k], cause))
            found[doubtful[by_site >= 0]], shared[doubtful[by_site >= 0]] = by_site[by_site >= 0], False
        if any_case and not (found >= 0).any():
            lower = TextIndex(pc.ascii_lower(self.held.ids))
            found = lower.find(pc.ascii_lower(names))
            found[lower.repeated[found]] = -1
        rows = np.flatnonzero((found >= 0) & ~shared)
        pairs = [(rows, self.held.original[found[rows]])]
        if shared.any():
            pairs.append(self._by_shared_id(np.flatnonzero(shared), found[shared], blame, tally))
        return np.concatenate([rows for rows, _ in pairs]), np.concatenate(
            [variants for _, variants in pairs]
        )

    def _by_site(self, names: pa.Array, named: Array, blame: Blame) -> Array:
        """The variant that each name of the form chrom:position:ref:alt means, or -1.

        `named`, (matched,), are the variants that other names have matched.
        """
        found = np.full(len(names), -1)
        rows, chrom, position, ref, alt = parsed_sites(names)
        if not len(rows):
            return found
        may_match = np.isin(self.held.position, position) | may_be_padded(*self.held.alleles)
        nearby = np.flatnonzero(may_match & (self.held.original == np.arange(len(self.held))))
        if not len(nearby):
            return found
        index = TextIndex(self.held.trimmed_sites(nearby))
        straight = index.find(site_keys(chrom, pa.array(position), ref, alt))
        swapped = index.find(site_keys(chrom, pa.array(position), alt, ref))
        # A:AT and AT:A are an insertion and a deletion. Swap them only where REF is unknown, and never
        # onto a variant that is named itself.
        taken = np.isin(nearby[swapped], np.concatenate([named, nearby[straight[straight >= 0]]]))
        distinct = is_indel(ref, alt) & (taken | self.held.knows_reference[nearby[swapped]])
        best = np.where(straight >= 0, straight, np.where(distinct, -1, swapped))
        if len(twice := np.flatnonzero((best >= 0) & index.repeated[best])):
            raise blame(
                rows[twice[0]],
                f"{self.held.shown(nearby[best[twice[0]]])} stands more than once in {self.name}",
            )
        found[rows] = np.where(best >= 0, nearby[best], -1)
        return found

    def _by_shared_id(self, rows: Array, firsts: Array, blame: Blame, tally: Tally) -> tuple[Array, Array]:
        """Match IDs that several variants hold, as `match` does.

        `rows` and `firsts` are (names,): each name's row, and the first variant with its ID. An ID may name
        the alleles of one site. On two sites, or one variant twice, it is ambiguous.
        """
        holders = np.flatnonzero(np.isin(self._index.first, firsts))
        groups, holders = np.divmod(
            np.unique(self._index.first[holders] * len(self.held) + self.held.original[holders]),
            len(self.held),
        )
        keys = join_text(pc.cast(pa.array(groups), TEXT), self.held.trimmed_sites(holders), " ")
        leaders = holders[np.searchsorted(groups, groups)]
        elsewhere = (self.held.position[holders] != self.held.position[leaders]) | (
            self.held.chrom[holders] != self.held.chrom[leaders]
        )
        if len(bad := np.flatnonzero(elsewhere | (positions_in(keys, keys) != np.arange(len(keys))))):
            k = bad[0]
            raise blame(
                rows[np.argmax(firsts == groups[k])],
                f"ID {clip(self.held.ids[groups[k]].as_py())} is shared by two variants of "
                f"{self.name}, {self.held.shown(leaders[k])} "
                f"and {self.held.shown(holders[k])}. Name them as chrom:position:ref:alt, or "
                "remove the duplicate",
            )
        starts = np.searchsorted(groups, firsts)
        counts = np.searchsorted(groups, firsts, "right") - starts
        several = len(np.unique(firsts[counts > 1]))
        tally.add(logging.WARNING, MULTI_ALLELIC, several, self.held.ids[firsts[counts.argmax()]])
        return rows.repeat(counts), holders[expand_ranges(starts, counts)]
