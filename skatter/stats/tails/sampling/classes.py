"""People grouped by their genotypes, which is all that the null law of a set's scores depends on."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.columns import Columns, free_slots

# A population's law is a place in `TiltedLaws`, or one of these.
BERNOULLI, NORMAL = -1, -2
# Dosages are rounded to this share of their column's largest, which drops imputed calls.
RESOLUTION = 1 / 16


class Classes(NamedTuple):
    """With R each class's sum of residuals, the scores are rows' R less centring' (each population's sum of
    R).
    """

    size: Array  # classes: people, or a normal class's variance
    risk: Array  # classes: under the Bernoulli law
    offsets: Array  # the rows, which are classes x scores and sparse
    columns: Array
    values: Array
    bounds: Array  # where each population's classes begin, then where the last one's end
    law: Array  # populations
    centring: Array  # populations x scores


class Grouping(NamedTuple):
    """The carriers of some columns, by class."""

    samples: Array
    class_of: Array  # of each of `samples`
    offsets: Array  # the rows, as in `Classes`
    columns: Array
    values: Array

    @property
    def is_split(self) -> bool:
        """Whether anyone stands in several classes."""
        return len(self.samples) > len(np.unique(self.samples))

    def among(self, marked: Array) -> "Grouping":
        """Keep the carriers who are marked, and the classes that still have any."""
        has_any = np.bincount(self.class_of[marked], minlength=len(self.offsets) - 1) > 0
        lengths = np.diff(self.offsets)
        at, class_of = has_any.repeat(lengths), (np.cumsum(has_any) - 1)[self.class_of[marked]]
        return Grouping(
            self.samples[marked], class_of, offsets_of(lengths[has_any]), self.columns[at], self.values[at]
        )

    def with_everyone_else(self, n_samples: int) -> tuple[Array, Array, Array, Array]:
        """Give the classes' sizes and sparse rows, after a first class of those who carry nothing."""
        # Those who stand in several classes may be too many for a population of the true size.
        others = max(n_samples - len(self.samples), n_samples // 2 * self.is_split)
        sizes = np.append(float(others), np.bincount(self.class_of))
        return sizes, np.append(0, self.offsets), self.columns, self.values


def group_carriers(columns: Columns, resolution: float = RESOLUTION) -> Grouping:
    """The classes' order depends on their rows alone, so the order of samples never changes a result."""
    slots = free_slots(columns.n_samples)
    return Grouping(*_group(columns.offsets, columns.samples, columns.values, resolution, slots))


def unlinked(columns: Columns, clusters: Array) -> Grouping:
    """Group carriers as if each cluster of columns had its own people.

    A carrier of two stands in two classes.
    """
    keys = clusters.repeat(np.diff(columns.offsets)).astype(np.int64) * columns.n_samples + columns.samples
    distinct, stand_ins = np.unique(keys, return_inverse=True)
    grouping = group_carriers(
        Columns(len(distinct), columns.offsets, stand_ins.astype(np.int32), columns.values)
    )
    return grouping._replace(samples=distinct[grouping.samples] % columns.n_samples)


def split_by(grouping: Grouping, strata: Array) -> Grouping:
    """Split each class by stratum. `strata` has a whole number for each of the grouping's samples."""
    count = int(np.ptp(strata)) + 1
    keys, class_of = np.unique(grouping.class_of * count + strata - strata.min(), return_inverse=True)
    lengths = np.diff(grouping.offsets)[keys // count]
    at = expand_ranges(grouping.offsets[keys // count], lengths)
    return Grouping(
        grouping.samples, class_of, offsets_of(lengths), grouping.columns[at], grouping.values[at]
    )


@kernel
def _scrambled(code: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    code = (code ^ (code >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    code = (code ^ (code >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return code ^ (code >> np.uint64(31))


@kernel
def _group(
    offsets: Array, samples: Array, values: Array, resolution: float, slots: Array
) -> tuple[Array, Array, Array, Array, Array]:
    rounded = np.zeros(len(values))
    carriers, codes = np.empty(len(samples), np.int32), np.zeros(len(samples), np.uint64)
    count = 0
    for j in range(len(offsets) - 1):
        unit = 0.0
        for e in range(offsets[j], offsets[j + 1]):
            unit = max(unit, resolution * abs(values[e]))
        for e in range(offsets[j], offsets[j + 1]):
            steps = int(np.floor(values[e] / unit + 0.499)) if unit > 0.0 else 0
            if steps:
                rounded[e] = steps * unit
                if slots[samples[e]] < 0:
                    slots[samples[e]], carriers[count] = count, samples[e]
                    count += 1
                codes[slots[samples[e]]] += _scrambled(np.uint64(1024 * j + 512 + steps))

    class_of, stands_for = np.empty(count, np.int64), np.full(count, -1)
    n_classes, last = 0, -1
    for carrier in np.argsort(codes[:count]):
        if last < 0 or codes[carrier] != codes[last]:
            stands_for[carrier] = n_classes
            n_classes += 1
        class_of[carrier], last = n_classes - 1, carrier

    row_offsets = np.zeros(n_classes + 1, np.int64)
    for e in range(len(values)):
        if rounded[e] != 0.0 and stands_for[slots[samples[e]]] >= 0:
            row_offsets[stands_for[slots[samples[e]]] + 1] += 1
    for k in range(n_classes):
        row_offsets[k + 1] += row_offsets[k]
    row_columns, row_values = np.empty(row_offsets[-1], np.int64), np.empty(row_offsets[-1])
    filled = row_offsets.copy()
    for j in range(len(offsets) - 1):
        for e in range(offsets[j], offsets[j + 1]):
            if rounded[e] != 0.0 and stands_for[slots[samples[e]]] >= 0:
                row = stands_for[slots[samples[e]]]
                row_columns[filled[row]], row_values[filled[row]] = j, rounded[e]
                filled[row] += 1
    for carrier in range(count):
        slots[carriers[carrier]] = -1
    return carriers[:count], class_of, row_offsets, row_columns, row_values
