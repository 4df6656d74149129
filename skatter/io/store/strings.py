"""Zarr's vlen-utf8 form of strings: their number, and then each one's length and bytes."""

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel, tiny_kernel


@tiny_kernel
def _put_number(encoded: Array, at: int, number: int) -> None:
    for byte in range(4):
        encoded[at + byte] = number >> 8 * byte & 255


@kernel
def with_lengths(offsets: Array, data: Array, count: int) -> Array:
    """Encode Arrow's strings each behind its length, with empty ones to make up the `count`."""
    encoded, at = np.zeros(4 * (count + 1) + offsets[-1] - offsets[0], np.uint8), 4
    _put_number(encoded, 0, count)
    for k in range(len(offsets) - 1):
        start, length = offsets[k], offsets[k + 1] - offsets[k]
        _put_number(encoded, at, length)
        for byte in range(length):
            encoded[np.uint64(at + 4 + byte)] = data[np.uint64(start + byte)]
        at += 4 + length
    return encoded


@kernel
def without_lengths(encoded: Array, count: int) -> tuple[Array, Array]:
    """Arrow's buffers of the first `count` strings."""
    offsets, data, at = np.zeros(count + 1, np.int64), np.empty(len(encoded) - 4 * count, np.uint8), 4
    for k in range(count):
        start, length = offsets[k], 0
        for byte in range(4):
            length |= encoded[at + byte] << 8 * byte
        for byte in range(length):
            data[np.uint64(start + byte)] = encoded[np.uint64(at + 4 + byte)]
        offsets[k + 1], at = start + length, at + 4 + length
    return offsets, data[: offsets[-1]]


@kernel
def in_turn(offsets: Array, data: Array, other_offsets: Array, other: Array) -> tuple[Array, Array]:
    """Arrow's buffers of two columns' strings, row after row."""
    bounds, at = np.zeros(2 * len(offsets) - 1, np.int64), np.uint64(0)
    joined = np.empty(offsets[-1] - offsets[0] + other_offsets[-1] - other_offsets[0], np.uint8)
    for k in range(len(offsets) - 1):
        for byte in range(np.uint64(offsets[k]), np.uint64(offsets[k + 1])):
            joined[at], at = data[byte], at + np.uint64(1)
        bounds[2 * k + 1] = at
        for byte in range(np.uint64(other_offsets[k]), np.uint64(other_offsets[k + 1])):
            joined[at], at = other[byte], at + np.uint64(1)
        bounds[2 * k + 2] = at
    return bounds, joined
