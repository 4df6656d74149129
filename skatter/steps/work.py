"""The working files of a step, and the running of tasks that each write one."""

import io
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.sources import Source
from skatter.io.folder import Folder
from skatter.io.store.store import Store


def save(folder: Folder, name: str, array: Array) -> None:
    with folder.writing(name) as file:
        np.save(file, array)


@contextmanager
def _reading(folder: Folder, name: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{folder}/{name} is missing; workers must see the same folder as the command"
        ) from None
    except (ValueError, EOFError):
        folder.remove(name)
        raise InputError(f"{folder}/{name} is damaged; run the same command again to redo it") from None


def load(folder: Folder, name: str) -> Array:
    with _reading(folder, name):
        return np.asarray(np.load(io.BytesIO(folder.read(name))))


def load_row(folder: Folder, name: str, row: int) -> Array:
    """Read only `array[row]` of a saved array."""
    with _reading(folder, name), folder.open(name) as file:
        np.lib.format.read_magic(file)
        shape, _, kind = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape[1:]) * kind.itemsize
        file.seek(row * size, io.SEEK_CUR)
        return np.frombuffer(file.read(size), kind).reshape(shape[1:])


def as_tsv(columns: Mapping[str, Array | pa.Array]) -> bytes:
    """Write columns as text, with single precision for fractions and NA for what is missing."""
    arrays = (
        pa.array(column, from_pandas=True) if isinstance(column, np.ndarray) else column
        for column in columns.values()
    )
    arrays = (array.cast(pa.float32()) if pa.types.is_floating(array.type) else array for array in arrays)
    lines = pc.binary_join_element_wise(*(array.cast(pa.string()).fill_null("NA") for array in arrays), "\t")
    return "\n".join(["\t".join(columns), *lines.to_pylist(), ""]).encode()


@dataclass(frozen=True)
class Work:
    """What a step works from, and with."""

    sources: Sequence[Source]
    stores: list[Store]  # one for each source
    rows: Array  # stores x samples: the row of each sample that is in every store
    folder: Folder
    pool: Pool
    seconds: float  # a guess at the whole step, which decides whether workers are worth starting

    def inside(self, name: str) -> "Work":
        """Give a part of the step a folder of its own."""
        return replace(self, folder=self.folder / name)

    def table(self, columns: Mapping[str, Array]) -> bytes:
        """Write a table with a row for each sample: its IDs, and then these columns."""
        samples = self.sources[0].samples
        ids = {"IID": samples.iid} if samples.fid is None else {"FID": samples.fid, "IID": samples.iid}
        return as_tsv({name: column.take(self.rows[0]) for name, column in ids.items()} | dict(columns))

    def run(
        self, label: str | None, stem: str, function: Callable[..., None], tasks: Sequence[tuple[Any, ...]]
    ) -> list[str]:
        """Each `function(folder, name, *task)` writes the file `name`, unless an earlier attempt did."""
        names = [f"{stem}-{k}" for k in range(len(tasks))]
        done = set(self.folder.names())
        waiting = [(self.folder, name, *task) for name, task in zip(names, tasks) if name not in done]
        self.pool.run(label, function, waiting, self.seconds)
        if not set(names) <= set(self.folder.names()):
            raise InputError(
                f"{self.folder}: the workers' output is not here; they must see this command's folder"
            )
        return names
