"""How a BCF record lays out its fields and typed values."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import tiny_kernel

# Where a record's fixed fields are, and where the others begin.
CONTIG, POSITION, N_INFO, N_ALLELES, N_SAMPLES, N_FORMATS, FIXED_BYTES = 8, 12, 24, 26, 28, 31, 32
# A vector's types, and the bytes of one value of each. BAD marks a vector that is not plainly right.
BAD, ANY, INT8, INT16, INT32, FLOAT, CHARACTER = -1, 0, 1, 2, 3, 5, 7
WIDTHS = np.array([0, 1, 2, 4, BAD, 4, BAD, 1, *[BAD] * 8])
LONG_VECTOR = 15  # in place of a size, which then follows as an integer
# A GT's byte is twice (allele + 1), plus 1 if it is phased. A shorter call is filled up with ABSENT.
REFERENCE, NO_NUMBER, ABSENT = 2, 0x80, 0x81


class Vector(NamedTuple):
    kind: int
    size: int  # values; in a FORMAT field, for each sample
    start: int
    stop: int


@tiny_kernel
def integer(data: Array, at: int, width: int) -> int:
    """Signed, with its least byte first."""
    value = int(np.int8(data[np.uint64(at + width - 1)]))
    for byte in range(width - 2, -1, -1):
        value = value << 8 | data[np.uint64(at + byte)]
    return value


@tiny_kernel
def real(data: Array, at: int) -> float:
    return np.float64(np.int32(integer(data, at, 4)).view(np.float32))


@tiny_kernel
def calls_start(data: Array, start: int) -> int:
    """Find where the calls begin, in the record that has this start."""
    return start + CONTIG + (integer(data, start, 4) & 0xFFFFFFFF)


@tiny_kernel
def n_samples_of(data: Array, start: int) -> int:
    return integer(data, start + N_SAMPLES, 3) & 0xFFFFFF


@tiny_kernel
def typed_integer(data: Array, at: int, end: int) -> tuple[int, int]:
    """A lone integer, or BAD if there is none before `end`; and where it stops."""
    kind = data[at] - (1 << 4) if at < end else BAD
    if not INT8 <= kind <= INT32 or at + 1 + WIDTHS[kind] > end:
        return BAD, end
    return integer(data, at + 1, WIDTHS[kind]), at + 1 + WIDTHS[kind]


@tiny_kernel
def vector(data: Array, at: int, end: int, copies: int) -> Vector:
    """A BAD one stops at `end`, so that any after it is BAD too."""
    descriptor = data[at] if at < end else 0
    kind, size, start = descriptor & 15, descriptor >> 4, at + 1
    if size == LONG_VECTOR:
        size, start = typed_integer(data, start, end)
    stop = start + size * WIDTHS[kind] * copies
    if size < 0 or WIDTHS[kind] == BAD or (size and not WIDTHS[kind]) or stop > end:
        kind, size, start, stop = BAD, 0, end, end
    return Vector(kind, size, start, stop)
