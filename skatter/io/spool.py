"""Arrays that wait on disk, so that thousands of traits need not fit in memory."""

import tempfile
import weakref
from functools import cached_property
from io import BufferedRandom
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.errors import RunError
from skatter.io.text.buffers import buffers_of, text_of

IN_MEMORY_BYTES = 96 << 20


class Spool:
    """A nameless temporary file, which goes when nothing refers to it. A small one stays in memory."""

    def __init__(self) -> None:
        self._held_bytes = self._size = 0

    @cached_property
    def _file(self) -> BufferedRandom:
        file = tempfile.TemporaryFile(prefix="skatter-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def add(self, array: Array) -> "Spooled":
        """Keep a one-dimensional array, in memory or else on disk."""
        if self._held_bytes + array.nbytes <= IN_MEMORY_BYTES:
            self._held_bytes += array.nbytes
            return Spooled(self, array, 0, array.dtype, len(array))
        try:
            self._file.seek(self._size)
            self._file.write(np.ascontiguousarray(array).data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"cannot keep the traits in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a larger disk"
            ) from None
        self._size += array.nbytes
        return Spooled(self, None, self._size - array.nbytes, array.dtype, len(array))

    def fill(self, array: Array, position: int) -> Array:
        self._file.seek(position)
        self._file.readinto(array.data)
        return array


class Spooled(NamedTuple):
    spool: Spool
    held: Array | None
    position: int
    dtype: np.dtype[np.generic]
    length: int

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        if self.held is not None:
            return self.held[start:stop]
        array = np.empty((self.length if stop is None else stop) - start, self.dtype)
        return self.spool.fill(array, self.position + start * self.dtype.itemsize)


class SpooledColumns:
    """Columns of text, which arrive a block of rows at a time and leave a column at a time."""

    def __init__(self, n_columns: int) -> None:
        self._n_columns, self._spool = n_columns, Spool()
        self._blocks: list[tuple[Spooled, Spooled, Array]] = []

    def add(self, fields: pa.Array) -> None:
        """`fields` holds one column's after another."""
        offsets, data = buffers_of(fields)
        lengths = np.diff(offsets)
        lengths = lengths.astype(np.min_scalar_type(lengths.max(initial=0)))
        if len(lengths):
            bounds = offsets[:: len(lengths) // self._n_columns].copy()
            self._blocks.append(
                (self._spool.add(lengths), self._spool.add(data[: offsets[-1]].copy()), bounds)
            )

    def column(self, number: int) -> pa.Array:
        all_lengths, all_data = [np.empty(0, np.uint8)], [np.empty(0, np.uint8)]
        for lengths, data, bounds in self._blocks:
            n_rows = lengths.length // self._n_columns
            all_lengths.append(lengths.read(number * n_rows, (number + 1) * n_rows))
            all_data.append(data.read(bounds[number], bounds[number + 1]))
        return text_of(offsets_of(np.concatenate(all_lengths)), np.concatenate(all_data))
