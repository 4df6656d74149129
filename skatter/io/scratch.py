"""Files that one task leaves for another. They last only while a command runs."""

import hashlib
import pickle
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Generic, NamedTuple, Protocol, TypeVar

from skatter.errors import InputError, RunError
from skatter.io.folder import Folder

SCRATCH, SCRATCH_FILES = "scratch", r"[0-9a-f]{32}(\.tsv|\.parquet)?"
Content = TypeVar("Content")


def scratch_name() -> str:
    """Name a file anew each time, so that a worker that was given up for lost can replace nothing."""
    return f"{SCRATCH}/{uuid.uuid4().hex}"


def scratch_files(folder: Folder) -> list[str]:
    return [f"{SCRATCH}/{name}" for name in folder.names(SCRATCH) if re.fullmatch(SCRATCH_FILES, name)]


def remove_scratch(folder: Folder) -> None:
    folder.remove_matching(SCRATCH, SCRATCH_FILES)


@contextmanager
def clearing_scratch(folder: Folder) -> Iterator[None]:
    """Remove the scratch files after a block, however it ends. They may hold individual data."""
    try:
        yield
    finally:
        with suppress(InputError, RunError):
            remove_scratch(folder)


def lost(folder: Folder, name: str) -> RunError:
    return RunError(f"{folder}/{name} is missing or damaged")


def unseen(folder: Folder) -> InputError:
    return InputError(
        f"a worker cannot see {folder}; --out and the genotypes must be on storage that all workers share"
    )


@contextmanager
def open_scratch(folder: Folder, name: str) -> Iterator[IO[bytes]]:
    try:
        file = folder.open(name)
    except FileNotFoundError:
        if folder.names(SCRATCH):
            raise lost(folder, name) from None
        raise unseen(folder) from None
    with file:
        yield file


@dataclass(frozen=True)
class Parcel(Generic[Content]):
    """An object that is too large for a task to carry."""

    folder: Folder
    name: str
    checksum: bytes  # so that writing to the folder is not enough to have code run

    @classmethod
    def of(cls, content: Content, folder: Folder) -> "Parcel[Content]":
        import cloudpickle

        folder.write(name := scratch_name(), data := cloudpickle.dumps(content), durable=False)
        return cls(folder, name, hashlib.sha256(data).digest())

    def open(self) -> Content:
        with open_scratch(self.folder, self.name) as file:
            data = file.read()
        if hashlib.sha256(data).digest() != self.checksum:
            raise lost(self.folder, self.name)
        content: Content = pickle.loads(data)
        return content


class ReadingTask(NamedTuple):
    arguments: tuple[object, ...]
    files: Sequence[str]  # those of the user's that it reads


class Readers(Protocol):
    """Workers that read the user's files, and leave what they find in `folder`."""

    @property
    def folder(self) -> Folder: ...

    def are_worth(self, seconds: float) -> bool:
        """Whether so much reading should go to workers, which are then started."""

    def read(
        self, function: Callable[..., Content], tasks: Sequence[ReadingTask], seconds: float
    ) -> Iterator[Content]:
        """Yield each task's result. Its warnings and errors come as if it had run in this process."""
