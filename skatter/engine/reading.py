"""Having the workers read the user's files. What they cannot see or read, the command reads itself."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

from skatter.engine.cluster.pool import Pool
from skatter.engine.cluster.task import Result
from skatter.io.folder import Folder, fingerprint, opened
from skatter.io.scratch import ReadingTask
from skatter.io.tables.text_pieces import READING_A_BYTE
from skatter.options.values import is_url

logger = logging.getLogger(__name__)

# Less is read in the command, while the workers start.
WORTH_READERS_SECONDS = 1.0
HASHING_A_BYTE = 1e-9  # seconds
_this_thread = threading.local()


class _Read(NamedTuple, Generic[Result]):
    result: Result
    messages: list[tuple[str, int, str]]  # each with its logger and level


def _stamps(files: Sequence[str]) -> list[tuple[int, int]]:
    """Give the files' sizes and dates, since another machine may have another file at the same path."""
    found = [os.stat(os.path.expanduser(file)) for file in files if not is_url(file)]
    return [(file.st_size, int(file.st_mtime)) for file in found]


def _size(file: str) -> int:
    with opened(file) as content:
        return content.seek(0, os.SEEK_END) if content.seekable() else 0


def _passes(record: logging.LogRecord) -> bool:
    """Take a message from a thread that reads for the command, and let any other pass."""
    if (messages := getattr(_this_thread, "messages", None)) is not None:
        messages.append((record.name, record.levelno, record.getMessage()))
    return messages is None


def read_for_command(
    function: Callable[..., Result],
    task: tuple[object, ...],
    files: Sequence[str],
    stamps: list[tuple[int, int]],
) -> _Read[Result] | str:
    """A worker's task. It returns the cause if it fails, and the command then tries for itself."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("skatter."):
            logging.getLogger(name).addFilter(_passes)
    _this_thread.messages = []
    try:
        return (
            _Read(function(*task), _this_thread.messages) if _stamps(files) == stamps else "its copy differs"
        )
    except Exception as error:
        return str(error)
    finally:
        _this_thread.messages = None


@dataclass(frozen=True)
class WorkerReaders:
    """The `Readers` of a pool. A task may log only warnings, since a worker records no lesser message."""

    pool: Pool
    folder: Folder

    def are_worth(self, seconds: float) -> bool:
        return seconds > WORTH_READERS_SECONDS and self.pool.start(seconds) is not None

    def read(
        self, function: Callable[..., Result], tasks: Sequence[ReadingTask], seconds: float
    ) -> Iterator[Result]:
        sent = [(function, task, files, _stamps(files)) for task, files in tasks]
        has_said = False
        for (task, _), found in zip(tasks, self.pool.run(None, read_for_command, sent, seconds)):
            if isinstance(found, str):
                result = function(*task)
                if not has_said:
                    logger.info(
                        f"Speed: the command reads what a worker could not ({found})",
                        extra={"progress": True},
                    )
                has_said = True
                yield result
            else:
                for name, level, message in found.messages:
                    logging.getLogger(name).log(level, message)
                yield found.result

    def fingerprints(self, files: Sequence[str]) -> list[str]:
        """Hash some files: on the workers, if the files are so large that workers will read them."""
        sizes = [_size(file) for file in files]
        if not self.are_worth(sum(sizes) * READING_A_BYTE):
            return list(map(fingerprint, files))
        tasks = [ReadingTask((file,), [file]) for file in files]
        return list(self.read(fingerprint, tasks, sum(sizes) * HASHING_A_BYTE))
