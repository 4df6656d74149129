"""A set's genotype calls over the analysed samples, and their counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.columns import Columns

# From this dosage, someone counts as a carrier; and from one more, as a homozygote.
CARRIER_DOSAGE = 0.5


def mean_dosage(copies: Array, n_called: Array) -> Array:
    """Give the value that a variant's missing calls take. It is twice the allele frequency."""
    return np.asarray(copies / np.maximum(n_called, 1))


@dataclass(frozen=True)
class Calls:
    """One column a variant. The values of `missing` mean nothing, and may be left out."""

    carriers: Columns
    missing: Columns

    @classmethod
    def of_matrix(cls, dosages: Array) -> "Calls":
        """Make calls from samples x variants, with NaN for a missing call."""

        def entries(marked: Array, with_values: bool) -> Columns:
            variants, samples = np.nonzero(marked.T)
            values = dosages[samples, variants].astype(float) if with_values else np.empty(0)
            return Columns(len(dosages), offsets_of(marked.sum(axis=0)), samples.astype(np.int32), values)

        return cls(entries(dosages > 0, True), entries(np.isnan(dosages), False))

    @classmethod
    def join(cls, parts: Sequence["Calls"]) -> "Calls":
        return cls(Columns.join([p.carriers for p in parts]), Columns.join([p.missing for p in parts]))

    @property
    def n_samples(self) -> int:
        return self.carriers.n_samples

    def take(self, chosen: Array) -> "Calls":
        missing = self.missing.with_values(np.ones(len(self.missing.samples)))
        return Calls(self.carriers.take(chosen), missing.take(chosen))

    def renumbered(self, new_index: Array, n_samples: int) -> "Calls":
        return Calls(
            self.carriers.renumbered(new_index, n_samples), self.missing.renumbered(new_index, n_samples)
        )

    def dense(self, variant: int) -> Array:
        dosages = np.zeros(self.n_samples)
        samples, values = self.carriers.entries(variant)
        dosages[samples] = values
        dosages[self.missing.entries(variant)[0]] = np.nan
        return dosages

    @cached_property
    def copies(self) -> Array:
        return self.carriers.sums()

    def with_copies(self, copies: int = 1) -> Columns:
        """Mark with a 1 the entries of those who count as having at least so many copies."""
        has_them = self.carriers.values >= copies - 1 + CARRIER_DOSAGE
        return self.carriers.with_values(has_them.astype(float))

    @cached_property
    def n_called(self) -> Array:
        return self.n_samples - np.diff(self.missing.offsets)

    @cached_property
    def frequency(self) -> Array:
        return mean_dosage(self.copies, self.n_called) / 2

    @cached_property
    def varies(self) -> Array:
        lengths = np.diff(self.carriers.offsets)
        varies = lengths > 0
        for variant in np.flatnonzero(varies & (lengths == self.n_called)).tolist():
            varies[variant] = np.ptp(self.carriers.entries(variant)[1]) > 0
        return varies

    def minor(self) -> tuple["Calls", Array]:
        """The calls counting each variant's minor allele, and the variants that were turned round."""
        flipped = self.frequency > 0.5
        if not flipped.any():
            return self, flipped
        entries = [self.carriers.entries(variant) for variant in range(len(flipped))]
        for variant in np.flatnonzero(flipped).tolist():
            others = 2 - self.dense(variant)
            carriers = np.flatnonzero(others > 0)
            entries[variant] = carriers, others[carriers]
        return Calls(Columns.of_entries(self.n_samples, entries), self.missing), flipped

    def columns(self, chosen: Array, is_imputed: bool) -> Columns:
        """Give the chosen variants, with their missing calls imputed or as 0."""
        return self.imputed(chosen) if is_imputed else self.carriers.take(chosen)

    def imputed(self, chosen: Array) -> Columns:
        """The chosen variants, with each missing call at the variant's mean."""
        carriers, missing = self.carriers, self.missing
        arrays = carriers.offsets, carriers.samples, carriers.values, missing.offsets, missing.samples
        return Columns(self.n_samples, *_impute(*arrays, chosen, mean_dosage(self.copies, self.n_called)))


@kernel
def _impute(
    offsets: Array,
    samples: Array,
    values: Array,
    gap_offsets: Array,
    gaps: Array,
    chosen: Array,
    means: Array,
) -> tuple[Array, Array, Array]:
    new_offsets = np.zeros(len(chosen) + 1, np.int64)
    for k, j in enumerate(chosen):
        new_offsets[k + 1] = (
            new_offsets[k] + offsets[j + 1] - offsets[j] + gap_offsets[j + 1] - gap_offsets[j]
        )
    new_samples = np.empty(new_offsets[-1], np.int32)
    new_values = np.empty(new_offsets[-1])
    at = 0
    for j in chosen:
        for e in range(offsets[j], offsets[j + 1]):
            new_samples[at], new_values[at] = samples[e], values[e]
            at += 1
        for e in range(gap_offsets[j], gap_offsets[j + 1]):
            new_samples[at], new_values[at] = gaps[e], means[j]
            at += 1
    return new_offsets, new_samples, new_values
