"""The parts in which --single-variant tests the variants."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.catalog.excerpt import Excerpt
from skatter.runs.plan import MemberLists, plan_table

PART_VARIANTS, PART_ENTRIES = 4096, 4_000_000


def plan_variants(
    excerpt: Excerpt, entries: Array, ploidy: Array, share: Callable[[str, memoryview], str]
) -> pa.Table:
    """A `PlannedSet` for each part: a run of the excerpt's variants, all on one chromosome."""
    order = np.argsort(excerpt.chrom, kind="stable")
    chrom, sizes = excerpt.chrom[order], np.maximum(entries[order] / PART_ENTRIES, 1 / PART_VARIANTS)
    starts = np.flatnonzero(np.diff(np.cumsum(sizes).astype(int) + chrom, prepend=-1))
    table = plan_table(
        [""] * len(starts),
        [(excerpt.shelves.chroms[code], 0, 0) for code in chrom[starts]],
        np.zeros(len(starts), np.uint64),
    )
    lists = (
        np.append(starts, len(order)),
        excerpt.numbers[order],
        np.zeros(len(order), np.int8),
        ploidy[order, None].astype(float),
    )
    return MemberLists(*lists).added_to(table, share)
