"""Z'Y and ZB straight from two-bit calls, for eight traits at a time.

Four variants' calls make one byte, so a table of 256 rows does the work of four columns of Z. Each trait has
a lane of its own, and its digits do not depend on the others.
"""

from typing import Any

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.compiled.lanes import LANES, aligned_zeros, load, spread, store
from skatter.steps.bits import WORD

# A plane is a word of eight such bytes for each person. The odd row keeps tables apart in the cache.
TABLES, ROWS = 8, 257
LOW_HALVES = np.uint64(0x0F0F0F0F0F0F0F0F)


@kernel
def _planes(bits: Array) -> Array:
    """Turn (people, 2, words) into (2 words, people). A byte has four major bits, then their minor ones."""
    planes, four = np.empty((2 * bits.shape[2], len(bits)), np.uint64), np.uint64(4)
    for first in range(0, len(bits), 64):
        for word in range(bits.shape[2]):
            for person in range(first, min(first + 64, len(bits))):
                major, minor = bits[person, 0, word], bits[person, 1, word]
                planes[2 * word, person] = (major & LOW_HALVES) | (minor & LOW_HALVES) << four
                planes[2 * word + 1, person] = (major >> four & LOW_HALVES) | (minor & ~LOW_HALVES)
    return planes


@tiny_kernel
def _first_place(plane: int, table: int) -> int:
    """The place, among a file's bits, of the first of a table's four variants."""
    return WORD * (plane // 2) + 8 * table + 4 * (plane % 2)


@tiny_kernel
def _call(byte: int, variant: int) -> int:
    return (byte >> variant & 1) + 2 * (byte >> 4 + variant & 1)


@tiny_kernel
def _row(word: np.uint64, table: int) -> Any:
    return (ROWS * table + np.int64(word >> np.uint64(8 * table) & np.uint64(255))) * LANES


@inner_kernel
def _add_by_byte(plane: Array, traits: Array, tables: Array) -> None:
    for person in range(len(plane)):
        word, values = plane[person], load(traits, person * LANES)
        for table in range(TABLES):
            store(tables, _row(word, table), load(tables, _row(word, table)) + values)


@kernel
def scores_of(bits: Array, values: Array, traits: Array) -> Array:
    """Find Z'Y, as (groups, places, LANES). Y is (groups, people, LANES), and `values` is places x calls."""
    planes, scores = _planes(bits), np.empty((len(traits), len(values), LANES))
    tables = aligned_zeros(TABLES * ROWS, LANES)
    for group in range(len(traits)):
        for plane in range(len(planes)):
            _add_by_byte(planes[plane], traits[group], tables)
            for table in range(TABLES):
                first = _first_place(plane, table)
                a = b = c = d = spread(0.0)
                for byte in range(256):
                    total = load(tables, (ROWS * table + byte) * LANES)
                    store(tables, (ROWS * table + byte) * LANES, 0.0)
                    a += total * values[first, _call(byte, 0)]
                    b += total * values[first + 1, _call(byte, 1)]
                    c += total * values[first + 2, _call(byte, 2)]
                    d += total * values[first + 3, _call(byte, 3)]
                for variant, score in enumerate((a, b, c, d)):
                    store(scores, (group * len(values) + first + variant) * LANES, score)
    return scores


@inner_kernel
def _add_rows(plane: Array, tables: Array, sums: Array) -> None:
    for person in range(len(plane)):
        word, total = plane[person], load(sums, person * LANES)
        for table in range(TABLES):
            total += load(tables, _row(word, table))
        store(sums, person * LANES, total)


@kernel
def add_predictions(bits: Array, values: Array, effects: Array, sums: Array) -> None:
    """Add ZB to `sums`, which is (groups, people, LANES). B is (groups, places, LANES)."""
    planes, tables = _planes(bits), aligned_zeros(TABLES * ROWS, LANES)
    for group in range(len(effects)):
        for plane in range(len(planes)):
            for table in range(TABLES):
                first = _first_place(plane, table)
                for byte in range(256):
                    total = spread(0.0)
                    for variant in range(4):
                        effect = load(effects, (group * len(values) + first + variant) * LANES)
                        total += effect * values[first + variant, _call(byte, variant)]
                    store(tables, (ROWS * table + byte) * LANES, total)
            _add_rows(planes[plane], tables, sums[group])
