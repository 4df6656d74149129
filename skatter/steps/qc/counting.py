"""Counting each sample's calls on the workers, as plink2 --sample-counts does."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.compiled.kernel import kernel
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.shelves import Shelves
from skatter.io.folder import Folder
from skatter.io.genome import NON_PAR, is_autosome
from skatter.io.store.store import Store
from skatter.io.text.lines import TEXT
from skatter.steps.bits import HARD_CALL_DISTANCE
from skatter.steps.work import Work, load, save

ENTRIES_IN_A_TASK, ENTRIES_AT_ONCE, MOST_TASKS = 50_000_000, 4_000_000, 256
VARIANTS_AT_ONCE = 1 << 16
TRANSITIONS = ("AG", "GA", "CT", "TC")
# Rarer variants on X say little of sex, since nearly everyone is homozygous.
LEAST_X_FREQUENCY = 0.01
MAJOR, HETEROZYGOUS, MINOR, UNCALLED = range(4)


class SampleCounts(NamedTuple):
    """Each array has a value for each sample. All but the last two are of the autosomes."""

    n_called: Array
    n_missing: Array
    n_het: Array
    n_hom_alt: Array
    n_singletons: Array
    n_transitions: Array
    n_transversions: Array
    x_het: Array  # outside the pseudoautosomal regions
    x_expected_het: Array  # if the sample were diploid there


def _worths(excerpt: Excerpt, kinds: Array, n_kind: Array, build: str) -> Array:
    """Say what a call adds to each count, as variants x kinds of call x counts.

    `n_kind` is variants x kinds, and has how many samples have each.
    """
    is_counted = np.array([is_autosome(chrom) for chrom in excerpt.shelves.chroms])[excerpt.chrom]
    change = pc.utf8_upper(pc.binary_join_element_wise(*excerpt.alleles, pa.scalar("", TEXT)))
    is_snp = np.array(pc.match_substring_regex(change, "^[ACGT]{2}$"))[:, None]
    is_transition = np.array(pc.is_in(change, pa.array(TRANSITIONS, TEXT)))[:, None]
    is_hom_alt = kinds == np.where(excerpt.column("minor_allele") == 1, MINOR, MAJOR)[:, None]
    is_called, is_het = kinds != UNCALLED, kinds == HETEROZYGOUS
    has_alt, copies = is_het | is_hom_alt, n_kind[:, HETEROZYGOUS] + 2 * n_kind[:, MINOR]
    is_singleton = is_het & (copies == 1)[:, None]
    counts = (
        is_called,
        ~is_called,
        is_het,
        is_hom_alt,
        is_singleton,
        has_alt & is_transition,
        has_alt & is_snp & ~is_transition,
    )
    frequency = copies / np.maximum(2 * n_kind[:, :UNCALLED].sum(axis=1), 1)
    on_x = (excerpt.haploid_in_males(NON_PAR[build]) & (frequency >= LEAST_X_FREQUENCY))[:, None]
    of_x = on_x & is_het, (on_x & is_called) * (2 * frequency * (1 - frequency))[:, None]
    worths = np.dstack([*(count & is_counted[:, None] for count in counts), *of_x])
    return np.asarray(worths * excerpt.column("pass")[:, None, None])


@kernel
def _add(samples: Array, variants: Array, kinds: Array, worths: Array, totals: Array) -> None:
    """Add what each entry is worth beyond a call that is homozygous for the major allele."""
    for e in range(len(samples)):
        for count in range(totals.shape[1]):
            totals[samples[e], count] += (
                worths[variants[e], kinds[e], count] - worths[variants[e], MAJOR, count]
            )


def _count(folder: Folder, name: str, location: Folder, start: int, stop: int, build: str) -> None:
    """A task: write the store's samples x counts, over a range of its variants."""
    store = Store(location)
    shelves, totals = Shelves([store]), np.zeros((store.n_samples, len(SampleCounts._fields)))
    for first in range(start, stop, VARIANTS_AT_ONCE):
        numbers = np.arange(first, min(first + VARIANTS_AT_ONCE, stop))
        batch = np.cumsum(shelves.n_entries(numbers)) // ENTRIES_AT_ONCE
        for variants in np.split(numbers, np.flatnonzero(np.diff(batch)) + 1):
            calls = store.calls(variants)
            nearest = np.rint(calls.carriers.values)
            kinds = np.where(np.abs(calls.carriers.values - nearest) < HARD_CALL_DISTANCE, nearest, UNCALLED)
            kinds = np.append(kinds, np.full(len(calls.missing.samples), UNCALLED)).astype(np.int8)
            samples = np.append(calls.carriers.samples, calls.missing.samples)
            owner = np.append(owners(calls.carriers.offsets), owners(calls.missing.offsets))
            n_kind = np.bincount(4 * owner + kinds, minlength=4 * len(variants)).reshape(-1, 4)
            n_kind[:, MAJOR] = store.n_samples - n_kind[:, 1:].sum(axis=1)
            worths = _worths(Excerpt(shelves, variants), np.arange(4), n_kind, build)
            totals += worths[:, MAJOR].sum(axis=0)
            _add(samples, owner, kinds, worths, totals)
    save(folder, name, totals)


def count_calls(work: Work, build: str) -> SampleCounts:
    """Count over every store's variants that pass FILTER."""
    totals = np.zeros((work.rows.shape[1], len(SampleCounts._fields)))
    for k, (store, rows) in enumerate(zip(work.stores, work.rows)):
        n_tasks = min(store.n_entries // ENTRIES_IN_A_TASK + 1, MOST_TASKS, store.n_variants)
        bounds = np.linspace(0, store.n_variants, n_tasks + 1).astype(int).tolist()
        tasks = [(store.folder, start, stop, build) for start, stop in pairwise(bounds)]
        for name in work.run("Counting calls", f"counts{k}", _count, tasks):
            totals += load(work.folder, name)[rows]
    *counts, expected = totals.T
    return SampleCounts._make([*(np.rint(count).astype(int) for count in counts), expected])
