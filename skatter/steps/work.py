"""The working files of a step, and the running of tasks that each write one."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.sources import Source
from skatter.io.folder import Folder
from skatter.io.store.store import Store


def save(folder: Folder, name: str, array: Array) -> None:
    with folder.writing(name) as file:
        np.save(file, array)


def load(folder: Folder, name: str) -> Array:
    try:
        array: Array = np.load(io.BytesIO(folder.read(name)))
    except FileNotFoundError:
        raise InputError(
            f"{folder}/{name} is missing; workers must see the same folder as the command"
        ) from None
    except (ValueError, EOFError):
        folder.remove(name)
        raise InputError(f"{folder}/{name} is damaged; run the same command again to redo it") from None
    return array


@dataclass(frozen=True)
class Work:
    """What a step works from, and with."""

    sources: Sequence[Source]
    stores: list[Store]  # one for each source
    rows: Array  # stores x samples: the row of each sample that is in every store
    folder: Folder
    pool: Pool
    seconds: float  # a guess at the whole step, which decides whether workers are worth starting

    def run(
        self, label: str, stem: str, function: Callable[..., None], tasks: Sequence[tuple[Any, ...]]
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
