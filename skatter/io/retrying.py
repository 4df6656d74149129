"""Reading from storage that may fail for a moment, as object stores and network disks do."""

import io
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar, cast

from skatter.errors import RunError

Result = TypeVar("Result")
WAITS = (0.2, 1.0, 3.0)  # seconds before each further try
# These will not pass by waiting.
LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError)


def retried(action: Callable[[], Result]) -> Result:
    """Do something that reads, and try again a few times if it fails."""
    for seconds in WAITS:
        try:
            return action()
        except (*LASTING, MemoryError):
            raise
        except Exception:  # each object store's library has errors of its own
            time.sleep(seconds)
    return action()


class RetryingFile(io.RawIOBase):
    """A file that is opened again when a read fails. A lasting fault is a RunError, never an OSError.

    So no reader takes it for damage in the file.
    """

    def __init__(self, open_file: Callable[[], IO[bytes]], name: str) -> None:
        self._open_file, self._name, self._file = open_file, name, retried(open_file)

    @property
    def details(self) -> dict[str, object]:
        """What an object store states about the file."""
        return getattr(self._file, "details", {})

    def _read(self, read: Callable[[], Result]) -> Result:
        start, has_failed = self._file.tell() if self.seekable() else None, False

        def attempt() -> Result:
            nonlocal has_failed
            if has_failed and start is not None:
                with suppress(Exception):
                    self._file.close()
                self._file = self._open_file()
                self._file.seek(start)
            has_failed = True
            return read()

        try:
            return retried(attempt)
        except MemoryError:
            raise
        except Exception as error:
            raise RunError(f"cannot read {self._name}: {getattr(error, 'strerror', None) or error}") from None

    def readinto(self, buffer: Any) -> int:
        return self._read(lambda: cast(io.RawIOBase, self._file).readinto(buffer) or 0)

    def read(self, size: int = -1) -> bytes:
        return self._read(lambda: self._file.read(size))

    def readall(self) -> bytes:
        return self.read()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        with suppress(AttributeError):  # it never opened
            self._file.close()
        super().close()


def retrying_file(open_file: Callable[[], IO[bytes]], name: str) -> IO[bytes]:
    """Open a file whose reads are retried. `name` is for the message if they go on failing."""
    return io.BufferedReader(RetryingFile(open_file, name))
