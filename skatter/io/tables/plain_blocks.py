"""Taking columns straight from a block's bytes, where no rule about quotes, padding or comments applies."""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.io.spool import AnySpool, SpooledBlock
from skatter.io.text.header import SEPARATORS, Layout
from skatter.io.text.regular import RegularTable

SPECIAL = {*SEPARATORS, '"', "#"}
LONGEST_FIELD, ROWS_AT_ONCE = 255, 32


def plain_block(text: bytes, layout: Layout, positions: Array, spool: AnySpool) -> SpooledBlock | None:
    """Take columns from whole lines below the header, or return None if a field is empty or not plain."""
    if not text or any(ord(mark) in text for mark in SPECIAL - {layout.separator}):
        return None
    if not (table := RegularTable.of(text, len(layout.header), layout.separator)):
        return None
    lengths, data, bounds = _by_column(table.data, table.ends, table.width, positions)
    return SpooledBlock(spool.add(lengths), spool.add(data), bounds) if len(lengths) else None


@kernel
def _by_column(text: Array, ends: Array, width: int, positions: Array) -> tuple[Array, Array, Array]:
    """Give the parts of a `SpooledBlock`, with no lengths if one does not fit in a byte.

    It goes a few rows at a time, so that they stay in the processor's cache.
    """
    n_rows = (len(ends) - 1) // width
    lengths, bounds = np.empty(len(positions) * n_rows, np.uint8), np.zeros(len(positions) + 1, np.int64)
    longest = 0
    for first in range(0, n_rows, ROWS_AT_ONCE):
        for k in range(len(positions)):
            total = 0
            for row in range(first, min(first + ROWS_AT_ONCE, n_rows)):
                field = np.uint64(row * width + positions[k])
                length = ends[field + np.uint64(1)] - ends[field] - 1
                lengths[np.uint64(k * n_rows + row)], total, longest = (
                    length,
                    total + length,
                    max(longest, length),
                )
            bounds[k + 1] += total
    filled = np.empty(len(positions), np.int64)
    for k in range(len(positions)):
        filled[k] = bounds[k]
        bounds[k + 1] += bounds[k]
    data = np.empty(bounds[-1], np.uint8)
    if longest > LONGEST_FIELD:
        return lengths[:0], data, bounds
    for first in range(0, n_rows, ROWS_AT_ONCE):
        for k in range(len(positions)):
            at = np.uint64(filled[k])
            for row in range(first, min(first + ROWS_AT_ONCE, n_rows)):
                start, length = (
                    np.uint64(ends[np.uint64(row * width + positions[k])] + 1),
                    lengths[np.uint64(k * n_rows + row)],
                )
                for i in range(np.uint64(length)):
                    data[at + i] = text[start + i]
                at += np.uint64(length)
            filled[k] = at
    return lengths, data, bounds
