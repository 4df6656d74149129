"""Arrays that wait on disk, so that thousands of traits need not fit in memory."""

import itertools
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from io import BufferedRandom
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, offsets_of
from skatter.errors import RunError
from skatter.io.folder import Folder
from skatter.io.scratch import lost, open_scratch, scratch_name
from skatter.io.text.buffers import buffers_of, text_of

IN_MEMORY_BYTES, COLUMNS_AT_ONCE = 96 << 20, 16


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

    def share(self, spooled: "Spooled") -> "Spooled":
        """Leave an array where it is, since this process can read it from anywhere."""
        return spooled

    def fill(self, array: Array, position: int) -> Array:
        self._file.seek(position)
        self._file.readinto(array.data)
        return array


class ScratchFile(NamedTuple):
    folder: Folder
    name: str

    def fill(self, array: Array, position: int) -> Array:
        with open_scratch(*self) as file:
            file.seek(position)
            data = file.read(array.nbytes)
        if len(data) != array.nbytes:
            raise lost(*self)
        array[:] = np.frombuffer(data, array.dtype)
        return array


class SharedSpool(NamedTuple):
    """A file in a run folder, whose arrays any worker can read once it is closed."""

    place: ScratchFile
    file: IO[bytes]

    def add(self, array: Array) -> "Spooled":
        position = self.file.tell()
        self.file.write(np.ascontiguousarray(array).data)
        return Spooled(self.place, None, position, array.dtype, len(array))

    def share(self, spooled: "Spooled") -> "Spooled":
        """Copy an array here, unless workers can read it already."""
        return spooled if isinstance(spooled.spool, ScratchFile) else self.add(spooled.read())


@contextmanager
def shared_spool(folder: Folder) -> Iterator[SharedSpool]:
    with folder.writing(name := scratch_name(), durable=False) as file:
        yield SharedSpool(ScratchFile(folder, name), file)


AnySpool = Spool | SharedSpool


class Spooled(NamedTuple):
    spool: Spool | ScratchFile
    held: Array | None
    position: int
    dtype: np.dtype[np.generic]
    length: int

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        if self.held is not None:
            return self.held[start:stop]
        array = np.empty((self.length if stop is None else stop) - start, self.dtype)
        return self.spool.fill(array, self.position + start * self.dtype.itemsize)


class SpooledBlock(NamedTuple):
    """Some rows of a table's text, one column after another."""

    lengths: Spooled  # of each field
    data: Spooled
    bounds: Array  # of each column in `data`

    @classmethod
    def of(cls, fields: pa.Array, n_columns: int, spool: AnySpool) -> "SpooledBlock":
        offsets, data = buffers_of(fields)
        lengths = np.diff(offsets)
        lengths = lengths.astype(np.min_scalar_type(lengths.max()))
        bounds = offsets[:: len(lengths) // n_columns].copy()
        return cls(spool.add(lengths), spool.add(data[: offsets[-1]].copy()), bounds)

    def columns(self, numbers: range) -> list[tuple[Array, Array]]:
        """Read the lengths and the text of some neighbouring columns."""
        n_rows, bounds = (
            self.lengths.length // (len(self.bounds) - 1),
            self.bounds[numbers.start : numbers.stop + 1].tolist(),
        )
        lengths = self.lengths.read(numbers.start * n_rows, numbers.stop * n_rows).reshape(-1, n_rows)
        data = self.data.read(bounds[0], bounds[-1])
        texts = (data[start - bounds[0] : stop - bounds[0]] for start, stop in itertools.pairwise(bounds))
        return list(zip(lengths, texts))


class SpooledColumns:
    """Columns of text, which arrived a block of rows at a time and leave a column at a time.

    Neighbours are read together, since each read from a bucket is a request.
    """

    def __init__(self, blocks: Sequence[SpooledBlock], n_columns: int) -> None:
        self._blocks, self._n_columns = blocks, n_columns
        self._ahead: dict[int, tuple[tuple[Array, Array], ...]] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SpooledColumns, (self._blocks, self._n_columns)

    def column(self, number: int) -> pa.Array:
        if number not in self._ahead:
            numbers = range(number, min(number + COLUMNS_AT_ONCE, self._n_columns))
            # A trait's times stand elsewhere in the table, so what is left of the last reads is kept.
            self._ahead = dict(list(self._ahead.items())[-2 * COLUMNS_AT_ONCE :])
            self._ahead |= zip(numbers, zip(*(block.columns(numbers) for block in self._blocks)))
        lengths, data = map(np.concatenate, zip(*self._ahead.pop(number)))
        return text_of(offsets_of(lengths), data)
