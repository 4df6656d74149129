"""Lines that all have the same columns, with one mark between them, split in compiled code."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import kernel
from skatter.io.text.buffers import text_of

NEWLINE, ZERO, LONGEST_NUMBER = ord("\n"), ord("0"), 12


class RegularTable(NamedTuple):
    data: Array
    ends: Array  # of every field, after a -1
    width: int

    @classmethod
    def of(cls, text: bytes, width: int, separator: str) -> "RegularTable | None":
        """Index a table's fields, or return None unless every line ends and has `width` filled fields."""
        data = np.frombuffer(text + bytes(WINDOW), np.uint8)
        ends = _field_ends(data, ord(separator), width)
        return cls(data, ends, width) if ends[-1] == len(text) - 1 and (len(ends) - 1) % width == 0 else None

    def text(self, column: int) -> pa.Array:
        return text_of(*_column(self.data, self.ends, self.width, column))

    def whole_numbers(self, column: int) -> Array:
        """-1 for a field that is not just a few digits."""
        return _numbers(self.data, self.ends, self.width, column)


@kernel
def _field_ends(data: Array, separator: int, width: int) -> Array:
    """Find where each field ends, stopping at the first fault."""
    ends, count, column = np.empty(len(data) // 2 + 2, np.int32), 1, 0
    ends[0] = last = -1
    for at in range(0, len(data) - WINDOW, WINDOW):
        newlines = bytes_within(data, at, NEWLINE, NEWLINE)
        marks = newlines | bytes_within(data, at, separator, separator)
        while marks:
            end, is_last = at + lowest_one(marks), marks & -marks & newlines != 0
            if end == last + 1 or is_last != (column == width - 1):
                return ends[:count]
            ends[np.uint64(count)], last, count = end, end, count + 1
            column, marks = 0 if is_last else column + 1, marks & (marks - 1)
    return ends[:count]


@kernel
def _column(data: Array, ends: Array, width: int, column: int) -> tuple[Array, Array]:
    offsets, text, at = np.zeros((len(ends) - 1) // width + 1, np.int64), np.empty(len(data), np.uint8), 0
    for row in range(len(offsets) - 1):
        for byte in range(ends[row * width + column] + 1, ends[row * width + column + 1]):
            text[np.uint64(at)], at = data[np.uint64(byte)], at + 1
        offsets[row + 1] = at
    return offsets, text[:at].copy()


@kernel
def _numbers(data: Array, ends: Array, width: int, column: int) -> Array:
    numbers = np.empty((len(ends) - 1) // width, np.int64)
    for row in range(len(numbers)):
        start, stop = ends[row * width + column] + 1, ends[row * width + column + 1]
        number, is_plain = 0, stop - start <= LONGEST_NUMBER
        for byte in range(start, stop):
            digit = data[np.uint64(byte)] - ZERO
            number, is_plain = 10 * number + digit, is_plain & (digit >= 0) & (digit <= 9)
        numbers[row] = number if is_plain else -1
    return numbers
