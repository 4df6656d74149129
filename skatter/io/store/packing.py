"""The second pass of an import: workers copy the segments' arrays into evenly sized chunks."""

import json
import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import offsets_of
from skatter.io.folder import Folder
from skatter.io.store import chunks
from skatter.io.store.chunks import ArrayLayout, Values
from skatter.io.store.segments import read_arrays
from skatter.io.store.store import Store
from skatter.io.text.buffers import text_of

CHUNKS_IN_TASK, MAX_TASKS = 32, 1000
WRITES_AT_ONCE = 4  # a write mostly waits, for the disk or the network


class Piece(NamedTuple):
    """One segment's share of an array."""

    segment: str
    size: int  # in rows
    base: int  # for offsets, the entries before it; for variant_file, its file
    contigs: list[int]  # the store's number for each of its own


@dataclass(frozen=True)
class Packing:
    """One task: a run of chunks of one array. Its rows are any earlier store's, and then the pieces'."""

    array: str
    layout: ArrayLayout
    chunks: range
    n_earlier: int  # rows that come before any segment's
    pieces: list[Piece]  # those that hold the chunks' rows
    skipped: int  # rows of the first piece that belong to earlier chunks


def plan_packings(
    array: str, layout: ArrayLayout, first_chunk: int, n_earlier: int, pieces: list[Piece]
) -> list[Packing]:
    count, length = chunks.chunk_count(layout), layout["chunks"][0]
    step = max(CHUNKS_IN_TASK, count // MAX_TASKS)
    starts = n_earlier + offsets_of([piece.size for piece in pieces])
    packings = []
    for first in range(first_chunk, count, step):
        stop = min(first + step, count)
        low = max(int(np.searchsorted(starts, first * length, "right")) - 1, 0)
        chosen_pieces = pieces[low : np.searchsorted(starts, stop * length)]
        skipped = max(first * length - int(starts[low]), 0)
        packings.append(Packing(array, layout, range(first, stop), n_earlier, chosen_pieces, skipped))
    return packings


def _values_of(work: Folder, packing: Packing, piece: Piece) -> Values:
    name = packing.array
    if name == "variant_file":
        return np.full(piece.size, piece.base, np.int32)
    if packing.layout["dtype"] == "|O":
        lengths, data = read_arrays(work, piece.segment, [f"{name} lengths", name])
        return text_of(offsets_of(lengths), data)
    (values,) = read_arrays(work, piece.segment, [name])
    if name.endswith("_offset"):
        return piece.base + offsets_of(values)[1:]
    return np.array(piece.contigs, np.int32)[values] if name == "variant_contig" else values


def _runs(folder: Folder, packing: Packing, earlier: Store | None) -> Iterator[Values]:
    """The task's rows, in runs of any length."""
    layout, width = packing.layout, math.prod(packing.layout["shape"][1:])
    if (row := packing.chunks.start * layout["chunks"][0]) < packing.n_earlier:
        if not earlier:  # the offsets begin with 0
            yield np.zeros(packing.n_earlier, layout["dtype"])
        else:
            length = earlier.array(packing.array)["chunks"][0]
            for index in range(row // length, -(-packing.n_earlier // length)):
                yield earlier.stored_chunk(packing.array, index)[max(row - index * length, 0) * width :]
    for number, piece in enumerate(packing.pieces):
        if piece.size:
            yield _values_of(folder / chunks.IMPORTING, packing, piece)[
                0 if number else packing.skipped * width :
            ]


def replace_chunk(
    folder: Folder, earlier: Store | None, name: str, layout: ArrayLayout, index: int, values: Values
) -> int:
    """Write a chunk. An `earlier` store stays whole, since its reader falls back on a copy."""
    if earlier and earlier.has(name) and index < chunks.chunk_count(earlier.array(name)):
        key = chunks.chunk_key(name, layout, index)
        folder.write(
            f"{chunks.REPLACED}/{key}", chunks.checked_bytes(folder, key, earlier.checksums(name)[index])
        )
    return chunks.write_chunk(folder, name, layout, index, values)


def pack(folder: Folder, packing: Packing) -> list[int]:
    """Write one task's chunks, unless an earlier attempt did, and return their checksums."""
    work, marker = folder / chunks.IMPORTING, f"{packing.array}-{packing.chunks.start}.json"
    with suppress(FileNotFoundError, ValueError):
        return list(json.loads(work.read(marker)))
    earlier, size = Store.finished(folder), math.prod(packing.layout["chunks"])
    join = pa.concat_arrays if packing.layout["dtype"] == "|O" else np.concatenate
    runs, held, writes = _runs(folder, packing, earlier), list[Values](), list[Future[int]]()
    with ThreadPoolExecutor(WRITES_AT_ONCE) as threads:
        for index in packing.chunks:
            n_held = sum(map(len, held))
            while n_held < size and (run := next(runs, None)) is not None:
                held, n_held = [*held, run], n_held + len(run)
            values = join(held) if held[1:] else held[0]
            if len(writes) >= WRITES_AT_ONCE:
                writes[-WRITES_AT_ONCE].result()
            chunk = packing.array, packing.layout, index, values[:size]
            writes.append(threads.submit(replace_chunk, folder, earlier, *chunk))
            held = [values[size:]] if len(values) > size else []
    checksums = [write.result() for write in writes]
    work.write(marker, json.dumps(checksums).encode(), durable=False)
    return checksums
