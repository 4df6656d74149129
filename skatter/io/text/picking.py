"""Taking a few columns from the lines of a wide table, without splitting off all the others."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.compiled.kernel import inner_kernel
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.lines import WHITE_SPACE, Lines, holds

SPACE = ord(" ")


def picked_fields(lines: Lines, separator: str, width: int, positions: Array) -> pa.Array | None:
    """One column's fields after another. None if any line is not plainly `width` fields."""
    is_spaced = separator == WHITE_SPACE
    if not len(lines) or holds(lines.text, '"') or (is_spaced and holds(lines.text, "\t")):
        return None
    offsets, data = buffers_of(lines.text)
    spans = np.empty((len(positions), len(lines), 2), np.int32)
    ends = np.empty(np.diff(offsets).max() + 2, np.int32)
    if not _find_spans(offsets, data, ord(separator), width, positions, ends, spans):
        return None
    new_offsets = offsets_of(spans[:, :, 1].ravel())
    new_data = np.empty(new_offsets[-1], np.uint8)
    _copy_spans(offsets, data, spans, new_offsets, new_data)
    fields = text_of(new_offsets, new_data)
    return pc.ascii_trim_whitespace(fields) if holds(fields, " ") or holds(fields, "\t") else fields


@inner_kernel
def _find_spans(
    offsets: Array, data: Array, separator: int, width: int, positions: Array, ends: Array, spans: Array
) -> bool:
    """Fills each wanted field's start in its line, and its length."""
    ends[0] = -1
    for row in range(len(offsets) - 1):
        line, count = data[offsets[row] : offsets[row + 1]], np.uint64(1)
        for at in range(len(line)):
            ends[count] = at
            count += np.uint64(line[at] == separator)
        ends[count] = len(line)
        if count != width:
            return False
        for k in range(width if separator == SPACE else 0):
            if ends[k + 1] == ends[k] + 1:  # a run of spaces is one separator
                return False
        for k, position in enumerate(positions):
            spans[k, row, 0], spans[k, row, 1] = ends[position] + 1, ends[position + 1] - ends[position] - 1
    return True


@inner_kernel
def _copy_spans(offsets: Array, data: Array, spans: Array, new_offsets: Array, new_data: Array) -> None:
    """A few lines at a time, so that they stay in the processor's cache."""
    n_rows = spans.shape[1]
    for first in range(0, n_rows, 32):
        for k in range(len(spans)):
            at = np.uint64(new_offsets[k * n_rows + first])
            for row in range(first, min(first + 32, n_rows)):
                start, length = np.uint64(offsets[row] + spans[k, row, 0]), np.uint64(spans[k, row, 1])
                for i in range(length):
                    new_data[at + i] = data[start + i]
                at += length
