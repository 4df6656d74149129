"""Choosing the variants that a step works from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.io.genome import chromosome, is_autosome
from skatter.io.store.store import Store

COMMON_MAF = 0.01
ARRAY_SHARE = 0.9  # a file with this share of common variants is an array, or was pruned for the purpose
SURVEYED_AT_ONCE, MOST_SURVEYED = 1 << 19, 1 << 25
# For the average person: the rare variants used, and the other carriers that those lead to.
MOST_RARE_VARIANTS, MOST_MEETINGS = 150, 8000
FAMILY_SIZED_COUNT = 64  # variants with up to this many copies are thinned, never cut off


@dataclass(frozen=True)
class Survey:
    """A store's autosomal variants that pass FILTER. Each array is (variants,)."""

    variants: Array
    copies: Array
    n_missing: Array
    is_common: Array
    in_array: Array  # whether the imported file that it came from is an array

    @classmethod
    def of(cls, store: Store) -> "Survey":
        """Survey a store's variants; in a very large store, only evenly spaced stretches."""
        names = store.text("contig_id").to_pylist()
        on_autosome = np.array([is_autosome(name) for name in names])
        parts = []
        for start in range(
            0, store.n_variants, SURVEYED_AT_ONCE * math.ceil(store.n_variants / MOST_SURVEYED)
        ):
            bounds = np.arange(start, min(start + SURVEYED_AT_ONCE, store.n_variants) + 1)
            variants = bounds[:-1]
            n_missing = np.diff(store.at("missing_offset", bounds)).astype(np.int32)
            alleles = 2 * (store.n_samples - n_missing)
            copies = store.at("variant_minor_count", variants)
            is_common = (copies >= COMMON_MAF * alleles) & (copies > 0)
            kept = on_autosome[store.at("variant_contig", variants)] & store.at("variant_pass", variants)
            columns = (
                variants,
                np.round(copies).astype(np.int32),
                n_missing,
                is_common,
                store.at("variant_file", variants),
            )
            parts.append([column[kept] for column in columns])
        variants, copies, n_missing, is_common, files = (np.concatenate(column) for column in zip(*parts))
        is_array = np.bincount(files, is_common) > ARRAY_SHARE * np.bincount(files, copies > 0)
        return cls(variants, copies, n_missing, is_common, is_array[files])

    def means(self, chosen: Array, n_samples: int) -> Array:
        """Give the mean call at some of the surveyed variants."""
        rows = np.searchsorted(self.variants, chosen)
        return np.asarray(self.copies[rows] / np.maximum(n_samples - self.n_missing[rows], 1))


def thinned(variants: list[Array], most: int) -> list[Array]:
    """Keep at most this many variants in all, evenly spaced through the stores in turn."""
    total = sum(map(len, variants))
    is_kept = np.zeros(total, bool)
    is_kept[np.arange(min(most, total)) * total // max(min(most, total), 1)] = True
    bounds = np.cumsum([len(in_store) for in_store in variants])
    return [in_store[kept] for in_store, kept in zip(variants, np.split(is_kept, bounds))]


def _each_place_once(stores: Sequence[Store], variants: list[Array]) -> list[Array]:
    """Leave out what an earlier store or imported file has too, which would count its noise twice."""
    numbers: dict[str, int] = {}
    seen, kept = np.empty(0, np.int64), []
    for store, in_store in zip(stores, variants):
        names = store.text("contig_id").to_pylist()
        contigs = np.array([numbers.setdefault(chromosome(name), len(numbers)) for name in names])
        positions = store.at("variant_position", in_store)
        places = (contigs[store.at("variant_contig", in_store)] << 40) + positions
        files = store.at("variant_file", in_store)
        _, first, which = np.unique(places, return_index=True, return_inverse=True)
        is_new = ~np.isin(places, seen) & (files == files[first][which])
        kept.append(in_store[is_new | (positions == 0)])
        seen = np.append(seen, places)
    return kept


def common_variants(stores: Sequence[Store], surveys: Sequence[Survey], most: int) -> list[Array]:
    """Each store's variants to measure with.

    Arrays are used whole and alone, as plink2 would use them, unless the other files have more to offer.
    """
    in_arrays = sum(np.sum(survey.is_common & survey.in_array) for survey in surveys)
    in_others = sum(np.sum(survey.is_common & ~survey.in_array) for survey in surveys)
    variants = [s.variants[s.in_array | (s.is_common & (in_others > in_arrays))] for s in surveys]
    return thinned(_each_place_once(stores, thinned(variants, len(stores) * most)), most)


def rare_variants(surveys: Sequence[Survey], n_samples: int) -> list[Array]:
    """Each store's variants to nominate with: the rarest that are shared, at a cost linear in samples."""
    is_shared = [(survey.copies > 1) & ~survey.is_common for survey in surveys]
    counts = np.bincount(
        np.concatenate([s.copies[is_kept] for s, is_kept in zip(surveys, is_shared)]), minlength=1
    )
    copies = np.arange(len(counts), dtype=float)
    carried, meetings = (np.cumsum(counts * copies**power) / n_samples for power in (1, 2))
    limit = min(
        max(int(np.searchsorted(meetings, MOST_MEETINGS, "right")) - 1, FAMILY_SIZED_COUNT), len(counts) - 1
    )
    excess = max(1, carried[limit] / MOST_RARE_VARIANTS, meetings[limit] / MOST_MEETINGS)
    variants = [s.variants[is_kept & (s.copies <= limit)] for s, is_kept in zip(surveys, is_shared)]
    return thinned(variants, int(counts[: limit + 1].sum() / excess))
