"""Splitting lines whose fields may be quoted, as R and spreadsheets write them."""

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.io.text.buffers import buffers_of, text_of

QUOTE, SPACE, TAB = map(ord, '" \t')


def split_quoted(lines: pa.Array, separator: str) -> tuple[pa.Array, Array, Array, bool]:
    """The fields, where each row's begin, each row's first line, and whether the last quote was closed.

    A quote counts only at the start of a field. Inside it, "" is a quote and the field may span lines.
    """
    data, field_offsets, row_offsets, first_lines, closed = _split(*buffers_of(lines), ord(separator))
    return text_of(field_offsets, data), row_offsets, first_lines, closed


@kernel
def _split(offsets: Array, text: Array, separator: int) -> tuple[Array, Array, Array, Array, bool]:
    """Split lines as `split_quoted` does. `offsets`, (lines + 1,), cuts `text`, (bytes,), into lines."""
    n_lines = len(offsets) - 1
    data = np.empty(offsets[-1] - offsets[0], np.uint8)
    field_offsets = np.empty(len(data) + n_lines + 1, np.int64)
    row_offsets, first_lines = np.zeros(n_lines + 1, np.int64), np.empty(n_lines, np.int64)
    field_offsets[0] = size = n_fields = n_rows = 0
    quoted = begun = False
    for line in range(n_lines):
        if not quoted:
            first_lines[n_rows] = line
            n_rows += 1
        at, end = offsets[line], offsets[line + 1]
        while at < end:
            byte = text[at]
            at += 1
            if quoted and byte == QUOTE:
                quoted = at < end and text[at] == QUOTE
                if not quoted:
                    continue
                at += 1
            elif not quoted:
                blank = byte == SPACE or (byte == TAB and separator != TAB)
                if blank and not begun:
                    continue
                if byte == separator or (blank and separator == SPACE):
                    n_fields += 1
                    field_offsets[n_fields], begun = size, False
                    continue
                if byte == QUOTE and not begun:
                    quoted = begun = True
                    continue
            data[size], begun = byte, True
            size += 1
        if not quoted:
            n_fields += 1
            field_offsets[n_fields], row_offsets[n_rows], begun = size, n_fields, False
    return (
        data[:size],
        field_offsets[: n_fields + 1],
        row_offsets[: n_rows + 1],
        first_lines[:n_rows],
        not quoted,
    )
