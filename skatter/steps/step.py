"""What the steps share: each makes one table from the genotypes, once, and resumes if it is interrupted.

Beside the table NAME, NAME.json records its inputs, and NAME.work holds the finished tasks meanwhile.
"""

import json
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.sources import Source, shared_samples
from skatter.io.folder import Folder, Location, fingerprint
from skatter.io.lock import locked
from skatter.runs.request import digest
from skatter.steps.work import Work

logger = logging.getLogger(__name__)

INPUTS = "inputs"


def recorded_inputs(folder: Folder, name: str) -> str | None:
    """Find the inputs that a table was made from. None unless it is there, just as skatter wrote it."""
    try:
        record = json.loads(folder.read(f"{name}.json"))
        is_unchanged = folder.exists(name) and record["table"] == fingerprint(folder.path(name))
        return str(record["inputs"]) if is_unchanged else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


@dataclass(frozen=True)
class Step(ABC):
    title: ClassVar[str]  # begins its lines in the log
    flag: ClassVar[str]  # the scan's option that takes its table, or runs it with `auto`
    file_name: ClassVar[str]  # of its table in a run folder
    suffixes: ClassVar[tuple[str, ...]] = ()  # of the files that may stand beside its table
    revision: ClassVar[int] = 1  # raised when the same inputs would give other working files or another table
    samples_a_second: ClassVar[float] = 4000

    sources: Sequence[Source]

    @property
    @abstractmethod
    def choices(self) -> object:
        """All that decides the table, apart from the genotypes, in a form that JSON takes."""

    @abstractmethod
    def make(self, work: Work, location: str) -> dict[str, bytes]:
        """Make the table, under "", and any files to go beside it, under their suffixes."""

    @property
    def _inputs(self) -> str:
        return digest([self.revision, [source.fingerprints for source in self.sources], self.choices])

    def check_replaceable(self, folder: Folder, *, overwrite: bool) -> None:
        """Raise InputError if a scan in `folder` would replace a table that must be kept."""
        recorded = recorded_inputs(folder, self.file_name)
        if folder.exists(self.file_name) and recorded != self._inputs and not (recorded and overwrite):
            cause = "was made from other genotypes or options" if recorded else "is not as skatter wrote it"
            raise InputError(
                f"{self.flag} auto would replace {folder}/{self.file_name}, which {cause}. Give it to "
                f"{self.flag}, or move it" + ", or pass --overwrite" * bool(recorded)
            )

    def run(self, folder: Folder, name: str, pool: Pool) -> str:
        """Write the table unless it is there already, and give its location. The caller holds a lock."""
        inputs, scratch = self._inputs, folder / f"{name}.work"
        if recorded_inputs(folder, name) == inputs:
            logger.info(f"{self.title}: {folder}/{name} was made from these genotypes, and is kept")
        else:
            if not (scratch.exists(INPUTS) and scratch.read(INPUTS) == inputs.encode()):
                scratch.remove(INPUTS)
                folder.remove_tree(f"{name}.work")
                scratch.write(INPUTS, inputs.encode())
            rows = shared_samples(self.sources)
            if (rows := rows[:, (rows >= 0).all(axis=0)]).shape[1] < 2:
                raise InputError(f"{self.sources[0].name}: this needs two samples that are in every source")
            stores = [source.stored(folder, pool) for source in self.sources]
            seconds = rows.shape[1] / self.samples_a_second
            files = self.make(Work(self.sources, stores, rows, scratch, pool, seconds), f"{folder}/{name}")
            # The record comes before the table, so that a table of skatter's is never without one.
            scratch.write(name, files[""])
            record = {"inputs": inputs, "table": fingerprint(scratch.path(name))}
            for suffix in ("", *self.suffixes):
                folder.remove(name + suffix)
            folder.write(f"{name}.json", json.dumps(record).encode())
            for suffix in sorted(files, reverse=True):  # the table comes last
                folder.write(name + suffix, files[suffix])
        folder.remove_tree(f"{name}.work")
        return folder.path(name)

    def write(self, out: Location, pool: Pool, *, overwrite: bool) -> None:
        """Run as a command of its own.

        Only a folder beside `out` is locked, so that others can share its parent.
        """
        parent, name = os.path.split(str(out))
        if name in ("", ".", "..") or os.path.isdir(os.path.expanduser(out)):
            raise InputError(f"--out must name a file, such as {self.file_name}, but {out} is a folder")
        if name.endswith((".gz", ".zst")):
            raise InputError(
                f"--out is written as plain text, so its name must not end in .{name.split('.')[-1]}"
            )
        folder = Folder(parent or ".")
        is_finished = not overwrite and recorded_inputs(folder, name) == self._inputs
        if folder.exists(name) and not (overwrite or is_finished):
            raise InputError(
                f"{out} is there already, and was not made from these genotypes and options. "
                "Choose another --out, or pass --overwrite"
            )
        with locked(held := folder / f"{name}.unfinished"):
            if overwrite:
                folder.remove(f"{name}.json")
            for source in () if is_finished else self.sources:
                source.stored(held, pool)
            self.run(folder, name, pool)
        folder.remove_tree(f"{name}.unfinished")
