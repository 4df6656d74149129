"""A reusable hash index of strings.

Arrow rebuilds its table for every look-up, which is slow for millions of variant IDs.
Files that list variants in order also skip the table here.
"""

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.io.text.buffers import buffers_of


class TextIndex:
    """`first` is each value's first position, and `repeated` marks the first of several."""

    def __init__(self, values: pa.Array) -> None:
        self._known = buffers_of(values)
        self._table = np.full(2 << len(values).bit_length(), -1, np.int32)
        self.first = _look_up(*self._known, *self._known, self._table, np.arange(0), True)
        self.repeated = np.bincount(self.first, minlength=len(values)) > 1

    def find(self, wanted: pa.Array) -> Array:
        """Each wanted value's first position, or -1."""
        return _look_up(*buffers_of(wanted), *self._known, self._table, self.first, False)


def hashes_of(text: pa.Array) -> Array:
    """Make a 64-bit hash of each string."""
    hashes = np.empty(len(text), np.uint64)
    _hash_all(*buffers_of(text), hashes)
    return hashes


@tiny_kernel
def _hash(offsets: Array, data: Array, row: int) -> np.uint64:
    code = np.uint64(14695981039346656037)  # FNV-1a
    for k in range(offsets[row], offsets[row + 1]):
        code = (code ^ data[k]) * np.uint64(1099511628211)
    return code


@inner_kernel
def _hash_all(offsets: Array, data: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        hashes[row] = _hash(offsets, data, row)


@kernel
def _look_up(
    offsets: Array, data: Array, known_offsets: Array, known: Array, table: Array, first: Array, insert: bool
) -> Array:
    """Find each string's first position among the known ones, or -1; with `insert`, add it to the table.

    `offsets` and `known_offsets`, (strings + 1,), cut the bytes `data` and `known` into strings. `table`,
    (slots,), is the hash table, and `first` is (known strings,).
    """

    def same(row: int, other: int) -> bool:
        length = offsets[row + 1] - offsets[row]
        if known_offsets[other + 1] - known_offsets[other] != length:
            return False
        for k in range(length):  # noqa: SIM110
            if data[offsets[row] + k] != known[known_offsets[other] + k]:
                return False
        return True

    found = np.empty(len(offsets) - 1, np.int64)
    guess = 0
    for row in range(len(found)):
        if guess < len(first) and same(row, guess):
            found[row], guess = first[guess], guess + 1
            continue
        code = _hash(offsets, data, row)
        slot = np.int64((code ^ (code >> np.uint64(32))) & np.uint64(len(table) - 1))
        while table[slot] >= 0 and not same(row, table[slot]):
            slot = (slot + 1) & (len(table) - 1)
        if insert and table[slot] < 0:
            table[slot] = row
        found[row], guess = table[slot], table[slot] + 1
    return found
