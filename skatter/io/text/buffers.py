"""Arrow's strings as the arrays that kernels read and write."""

import numpy as np
import pyarrow as pa

from skatter.arrays import Array


def buffers_of(text: pa.Array) -> tuple[Array, Array]:
    """Views of an Arrow array of strings: its offsets, (strings + 1,), and its bytes."""
    _, offsets, data = text.buffers()
    arrays = (
        np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1],
        np.frombuffer(data or b"", np.uint8),
    )
    for array in arrays:
        array.flags.writeable = False  # so that one compiled form serves every array
    return arrays


def text_of(offsets: Array, data: Array) -> pa.Array:
    """An Arrow array of strings over `offsets`, (strings + 1,), and `data`, (bytes,)."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)
