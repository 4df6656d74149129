"""Sparse genotype columns, and the kernels whose cost follows their entries."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from skatter.arrays import Array, expand_ranges, offsets_of, owners
from skatter.compiled.kernel import kernel, prefetch

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Columns this full go through BLAS together, once an average sample is in this many of them.
COMMON_SHARE, COMMON_OVERLAP = 1 / 16, 6
DENSE_ELEMENTS = 1 << 22
LOOK_AHEAD = 16
# A batch has so many columns, or fewer if their entries would fill this share of the samples.
BATCH_COLUMNS, BATCH_OVERLAP = 64, 0.5

_scratch = threading.local()


def free_slots(n_samples: int) -> Array:
    """A -1 for each sample. Kernels put back what they change, which costs less than a new array."""
    if len(getattr(_scratch, "slots", ())) < n_samples:
        _scratch.slots = np.full(n_samples, -1, np.int32)
    return np.asarray(_scratch.slots)


def batches(lengths: Array, n_samples: int) -> list[Array]:
    """Split columns with so many entries into batches.

    Few pairs meet in one sample, so a batch's Gram matrix is cheap.
    """
    sizes = np.cumsum(np.maximum(lengths / (BATCH_OVERLAP * n_samples), 1 / BATCH_COLUMNS)).astype(int)
    return np.split(np.arange(len(lengths)), np.flatnonzero(np.diff(sizes)) + 1) if len(lengths) else []


@dataclass(frozen=True)
class Columns:
    """A samples x columns matrix. A column holds each sample at most once, in any order."""

    n_samples: int
    offsets: Array  # int64
    samples: Array  # int32
    values: Array  # float64

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def of_entries(cls, n_samples: int, entries: Sequence[tuple[Array, Array]]) -> "Columns":
        samples = np.concatenate([np.empty(0, np.int32), *(s for s, _ in entries)], dtype=np.int32)
        values = np.concatenate([np.empty(0), *(v for _, v in entries)], dtype=float)
        return cls(n_samples, offsets_of([len(s) for s, _ in entries]), samples, values)

    @classmethod
    def join(cls, parts: Sequence["Columns"]) -> "Columns":
        if len(parts) == 1:
            return parts[0]
        return cls(
            parts[0].n_samples,
            offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            np.concatenate([part.samples for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    def entries(self, column: int) -> tuple[Array, Array]:
        span = slice(self.offsets[column], self.offsets[column + 1])
        return self.samples[span], self.values[span]

    def take(self, chosen: Array) -> "Columns":
        if len(chosen) == len(self) and (chosen == np.arange(len(self))).all():
            return self
        lengths = np.diff(self.offsets)[chosen]
        where = expand_ranges(self.offsets[chosen], lengths)
        return Columns(self.n_samples, offsets_of(lengths), self.samples[where], self.values[where])

    def where(self, kept: Array) -> "Columns":
        """Keep only the entries marked True."""
        at = np.flatnonzero(kept)
        return Columns(self.n_samples, np.searchsorted(at, self.offsets), self.samples[at], self.values[at])

    def with_values(self, values: Array) -> "Columns":
        return Columns(self.n_samples, self.offsets, self.samples, values)

    def renumbered(self, new_index: Array, n_samples: int) -> "Columns":
        """Give each sample a new index, and drop those whose index is -1."""
        return Columns(n_samples, *_renumber(self.offsets, self.samples, self.values, new_index))

    def restricted(self, samples: Array) -> "Columns":
        """Keep only these samples' rows, in this order."""
        slots = free_slots(self.n_samples)
        slots[samples] = np.arange(len(samples))
        try:
            return self.renumbered(slots, len(samples))
        finally:
            slots[samples] = -1

    def sums(self, sample_weights: Array | None = None) -> Array:
        values = self.values if sample_weights is None else self.values * sample_weights[self.samples]
        return _column_sums(self.offsets, values)

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """The entries of the weighted sum of the columns."""
        return _merge(self.offsets, self.samples, self.values, weights, False, free_slots(self.n_samples))

    def largest(self, chosen: Array) -> tuple[Array, Array]:
        """The entries of the per-sample maximum over the columns marked True."""
        weights = chosen.astype(float)
        return _merge(self.offsets, self.samples, self.values, weights, True, free_slots(self.n_samples))

    def dense_rows(self) -> tuple[Array, Array]:
        """The samples that have any entry, and their rows."""
        touched, row = np.unique(self.samples, return_inverse=True)
        rows = np.zeros((len(touched), len(self)))
        rows[row, owners(self.offsets)] = self.values
        return touched, rows

    def sparse(self) -> "csc_array":
        from scipy.sparse import csc_array  # slow to load, and an import never needs it

        return csc_array((self.values, self.samples, self.offsets), shape=(self.n_samples, len(self)))

    def weighted(self, sample_weights: Array) -> "Columns":
        """DG, where D is the identity if its diagonal `sample_weights` is empty."""
        return self.with_values(self.values * sample_weights[self.samples]) if len(sample_weights) else self

    def project(self, rows: Array) -> Array:
        """G'rows, for samples x width `rows`."""
        return _project(self.offsets, self.samples, self.values, np.ascontiguousarray(rows))

    def gram(self, variance: Array) -> Array:
        """G'DG, where D is the identity if `variance` is empty."""
        order, n_common = np.arange(len(self)), 0
        if len(self.samples) > COMMON_OVERLAP * self.n_samples:
            lengths = np.diff(self.offsets)
            common = lengths > COMMON_SHARE * self.n_samples
            if lengths[common].sum() > COMMON_OVERLAP * self.n_samples:
                order = np.argsort(~common, kind="stable")
                n_common = int(common.sum())
        slots = free_slots(self.n_samples)
        gram = _gram(self.offsets, self.samples, self.values, variance, order, n_common, slots)
        if n_common:
            chosen = order[:n_common]
            gram[np.ix_(chosen, chosen)] = self.take(chosen)._dense_gram(variance)
        return gram

    def _dense_gram(self, variance: Array) -> Array:
        by_sample = self.sparse().tocsr()
        gram = np.zeros((len(self), len(self)))
        step = max(256, DENSE_ELEMENTS // len(self))
        for start in range(0, self.n_samples, step):
            block = by_sample[start : start + step].toarray()
            gram += block.T @ (block * variance[start : start + step, None] if len(variance) else block)
        return gram


@kernel
def _renumber(offsets: Array, samples: Array, values: Array, new_index: Array) -> tuple[Array, Array, Array]:
    new_offsets = np.zeros(len(offsets), np.int64)
    kept = np.uint64(0)
    new_samples = np.empty(len(samples), np.int32)
    new_values = np.empty(len(values))
    for j in range(len(offsets) - 1):
        for e in range(np.uint64(offsets[j]), np.uint64(offsets[j + 1])):
            prefetch(new_index, samples[min(e + np.uint64(LOOK_AHEAD), np.uint64(len(samples) - 1))])
            index = new_samples[kept] = new_index[np.uint32(samples[e])]
            if len(values):
                new_values[kept] = values[e]
            kept += np.uint64(index >= 0)
        new_offsets[j + 1] = kept
    return new_offsets, new_samples[:kept], new_values[:kept]


@kernel
def _column_sums(offsets: Array, values: Array) -> Array:
    sums = np.empty(len(offsets) - 1)
    for j in range(len(sums)):
        total = 0.0
        for value in values[offsets[j] : offsets[j + 1]]:
            total += value
        sums[j] = total
    return sums


@kernel
def _merge(
    offsets: Array, samples: Array, values: Array, weights: Array, largest: bool, slots: Array
) -> tuple[Array, Array]:
    merged_samples = np.empty(len(samples), np.int32)
    merged = np.empty(len(samples))
    count = 0
    for j in range(len(weights)):
        if weights[j] == 0.0:
            continue
        for e in range(offsets[j], offsets[j + 1]):
            slot, value = slots[samples[e]], weights[j] * values[e]
            if slot < 0:
                slots[samples[e]], merged_samples[count], merged[count] = count, samples[e], value
                count += 1
            else:
                merged[slot] = max(merged[slot], value) if largest else merged[slot] + value
    for sample in merged_samples[:count]:
        slots[sample] = -1
    return merged_samples[:count], merged[:count]


@kernel
def _project(offsets: Array, samples: Array, values: Array, rows: Array) -> Array:
    width = rows.shape[1]
    products = np.zeros((len(offsets) - 1, width))
    flat = rows.reshape(rows.size)
    for j in range(len(products)):
        product = products[j]
        for e in range(offsets[j], offsets[j + 1]):
            ahead = samples[min(e + LOOK_AHEAD, len(samples) - 1)] * width
            for k in range(0, width + 7, 8):
                prefetch(flat, ahead + min(k, width - 1))
            row, value = rows[samples[e]], values[e]
            for k in range(width):
                product[k] += value * row[k]
    return products


@kernel
def _gram(
    offsets: Array, samples: Array, values: Array, variance: Array, order: Array, n_common: int, slots: Array
) -> Array:
    """Chain the entries of each sample, so that only pairs that share a sample are visited."""
    size = len(order)
    gram = np.zeros((size, size))
    earlier = np.empty(len(samples), np.int32)
    column = np.empty(len(samples), np.int32)
    for position in range(size):
        j, square = order[position], 0.0
        for e in range(offsets[j], offsets[j + 1]):
            sample = samples[e]
            other = slots[sample]
            slots[sample], earlier[e], column[e] = e, other, j
            weighted = values[e] * variance[sample] if len(variance) else values[e]
            square += weighted * values[e]
            while other >= 0 and position >= n_common:
                gram[j, column[other]] += weighted * values[other]
                other = earlier[other]
        gram[j, j] = square
    for sample in samples:
        slots[sample] = -1
    for j in range(size):
        for k in range(j):
            gram[j, k] = gram[k, j] = gram[j, k] + gram[k, j]
    return gram
