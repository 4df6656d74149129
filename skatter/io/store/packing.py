"""The second pass of an import: workers copy the segments' calls into evenly sized chunks."""

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.store import chunks
from skatter.io.store.chunks import ArrayLayout
from skatter.io.store.segments import ENTRY_TYPES, Segment, read_entries

CHUNKS_IN_TASK, MAX_TASKS = 32, 4000


@dataclass(frozen=True)
class Packing:
    """One task: a run of chunks of one array of calls."""

    array: str
    layout: ArrayLayout
    chunks: range
    segments: list[str]  # those that hold the chunks' entries
    skipped: int  # entries of the first segment that belong to earlier chunks

    @property
    def marker(self) -> str:
        """The file that says the task is done. It holds the chunks' checksums."""
        return f"{self.array}-{self.chunks.start}.json"

    def checksums(self, folder: Folder) -> list[int]:
        """The checksums that the finished task left in the store."""
        return list(json.loads((folder / chunks.IMPORTING).read(self.marker)))


def plan_packings(array: str, layout: ArrayLayout, segments: list[Segment], starts: Array) -> list[Packing]:
    """Cut an array into tasks. `starts`, (segments + 1,), says where each segment's entries begin in it."""
    count, length = chunks.chunk_count(layout), layout["chunks"][0]
    step = max(CHUNKS_IN_TASK, count // MAX_TASKS)
    packings = []
    for first in range(0, count, step):
        stop = min(first + step, count)
        low = np.searchsorted(starts, first * length, "right") - 1
        high = np.searchsorted(starts, stop * length)
        names = [segment.name for segment in segments[low:high]]
        packings.append(Packing(array, layout, range(first, stop), names, first * length - int(starts[low])))
    return packings


def pack(folder: Folder, packing: Packing) -> None:
    """Write one task's chunks to the store, unless an earlier attempt did."""
    work = folder / chunks.IMPORTING
    if work.exists(packing.marker):
        return
    length = packing.layout["chunks"][0]
    held = np.empty(0, ENTRY_TYPES[packing.array])
    skipped = packing.skipped
    remaining = iter(packing.segments)
    checksums = []
    for index in packing.chunks:
        while len(held) < length and (segment := next(remaining, None)):
            try:
                held = np.concatenate([held, read_entries(work, segment, packing.array)[skipped:]])
                skipped = 0
            except (OSError, pa.ArrowException):
                work.remove(segment)
                raise InputError(
                    f"{work}/{segment} is damaged; run the same command again to redo it"
                ) from None
        checksums.append(chunks.write_chunk(folder, packing.array, packing.layout, index, held[:length]))
        held = held[length:]
    work.write(packing.marker, json.dumps(checksums).encode())
