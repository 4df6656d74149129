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
    risk: Array  # classes: under the Bernoulli law, as are the next two
    log_odds: Array
    log_spared: Array  # the log of 1 - risk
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
    is_split: bool = False  # whether anyone stands in several classes

    def with_everyone_else(
        self, n_samples: int, sizes: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Give the classes' sizes and sparse rows, after a first class of those who carry nothing.

        For a stratum, `sizes` are its own. The classes in which it has nobody are left out.
        """
        sizes = np.bincount(self.class_of) if sizes is None else sizes
        lengths, has_any = self.offsets[1:] - self.offsets[:-1], sizes > 0
        # Those who stand in several classes may be too many for a population of the true size.
        others = max(n_samples - sizes.sum(), n_samples // 2 * self.is_split)
        offsets, at = np.concatenate([(0, 0), lengths[has_any].cumsum()]), has_any.repeat(lengths)
        return np.concatenate([(float(others),), sizes[has_any]]), offsets, self.columns[at], self.values[at]


def group_carriers(columns: Columns, resolution: float = RESOLUTION) -> Grouping:
    """The classes' order depends on their rows alone, so the order of samples never changes a result."""
    slots = free_slots(columns.n_samples)
    carriers, codes, rounded, owners = _coded(
        columns.offsets, columns.samples, columns.values, resolution, slots
    )
    order = np.argsort(codes)
    return Grouping(carriers, *_classes(columns.offsets, rounded, owners, codes, order))


def unlinked(columns: Columns, clusters: Array) -> Grouping:
    """Group carriers as if each cluster of columns had its own people.

    A carrier of two stands in two classes.
    """
    keys = clusters.repeat(np.diff(columns.offsets)).astype(np.int64) * columns.n_samples + columns.samples
    distinct, stand_ins = np.unique(keys, return_inverse=True)
    grouping = group_carriers(
        Columns(len(distinct), columns.offsets, stand_ins.astype(np.int32), columns.values)
    )
    samples = distinct[grouping.samples] % columns.n_samples
    return grouping._replace(samples=samples, is_split=bool(np.bincount(samples).max(initial=0) > 1))


def split_by(grouping: Grouping, strata: Array) -> Grouping:
    """Split each class by stratum. `strata` has a whole number for each of the grouping's samples."""
    count = int(np.ptp(strata)) + 1
    cells = grouping.class_of * count + strata - strata.min()
    is_used = np.bincount(cells) > 0
    keys, class_of = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[cells]
    lengths = np.diff(grouping.offsets)[keys // count]
    at = expand_ranges(grouping.offsets[keys // count], lengths)
    return grouping._replace(
        class_of=class_of,
        offsets=offsets_of(lengths),
        columns=grouping.columns[at],
        values=grouping.values[at],
    )


@kernel
def _scrambled(code: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    code = (code ^ (code >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    code = (code ^ (code >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return code ^ (code >> np.uint64(31))


@kernel
def _coded(
    offsets: Array, samples: Array, values: Array, resolution: float, slots: Array
) -> tuple[Array, Array, Array, Array]:
    """List the carriers, each with a hash of their row; and each entry's rounded value and carrier, or -1."""
    rounded, owners = np.zeros(len(values)), np.full(len(values), -1)
    carriers, codes = np.empty(len(samples), np.int32), np.zeros(len(samples), np.uint64)
    count = 0
    for j in range(len(offsets) - 1):
        unit = 0.0
        for e in range(offsets[j], offsets[j + 1]):
            unit = max(unit, resolution * abs(values[e]))
        for e in range(offsets[j], offsets[j + 1]):
            steps = int(np.floor(values[e] / unit + 0.499)) if unit > 0.0 else 0
            if steps:
                if slots[samples[e]] < 0:
                    slots[samples[e]], carriers[count] = count, samples[e]
                    count += 1
                rounded[e], owners[e] = steps * unit, slots[samples[e]]
                codes[owners[e]] += _scrambled(np.uint64(1024 * j + 512 + steps))
    for carrier in range(count):
        slots[carriers[carrier]] = -1
    return carriers[:count], codes[:count], rounded, owners


@kernel
def _classes(
    offsets: Array, rounded: Array, owners: Array, codes: Array, order: Array
) -> tuple[Array, Array, Array, Array]:
    """Number the distinct `codes`, which `order` sorts. Give each carrier's class, and the classes' rows."""
    class_of, stands_for = np.empty(len(codes), np.int64), np.full(len(codes), -1)
    n_classes, last = 0, -1
    for carrier in order:
        if last < 0 or codes[carrier] != codes[last]:
            stands_for[carrier] = n_classes
            n_classes += 1
        class_of[carrier], last = n_classes - 1, carrier

    ends = np.zeros(n_classes + 2, np.int64)  # a row's start is kept one place on, until it is filled
    for owner in owners:
        if owner >= 0 and stands_for[owner] >= 0:
            ends[stands_for[owner] + 2] += 1
    for k in range(2, len(ends)):
        ends[k] += ends[k - 1]
    row_columns, row_values = np.empty(ends[-1], np.int64), np.empty(ends[-1])
    for j in range(len(offsets) - 1):
        for e in range(offsets[j], offsets[j + 1]):
            row = stands_for[owners[e]] if owners[e] >= 0 else -1
            if row >= 0:
                row_columns[ends[row + 1]], row_values[ends[row + 1]] = j, rounded[e]
                ends[row + 1] += 1
    return class_of, ends[:-1], row_columns, row_values
