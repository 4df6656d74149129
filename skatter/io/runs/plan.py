"""A run's plan: its sets in genome order, as an Arrow file with a batch for each part."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pyarrow as pa

from skatter.arrays import Array

# A set's chromosome, start and end.
Span = tuple[str | None, int | None, int | None]


def _empty() -> Array:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class PlannedSet:
    name: str
    chrom: str | None
    start: int | None
    end: int | None
    # In a scan:
    variants: Array = field(default_factory=_empty)  # their numbers in the stores, ascending
    labels: Array = field(default_factory=_empty)  # each one's place among the manifest's labels
    values: Array = field(default_factory=_empty)  # variants x the manifest's columns, flattened
    # In a meta-analysis:
    places: Array = field(default_factory=_empty)  # for each study, its part and row, or -1 and -1


def plan_table(names: list[str], spans: list[Span], **lists: tuple[Array, Array]) -> pa.Table:
    """Each of `lists` is one of `PlannedSet`'s arrays, for all sets: its offsets and its values."""
    chroms, starts, ends = zip(*spans)
    columns = {"set": pa.array(names, pa.string()), "chrom": pa.array(chroms, pa.string())}
    columns |= {"start": pa.array(starts, pa.int64()), "end": pa.array(ends, pa.int64())}
    return pa.table(columns | {name: pa.LargeListArray.from_arrays(*own) for name, own in lists.items()})


def encode_plan(sets: pa.Table, parts: Array) -> memoryview:
    """`parts` says where each part starts, then where the last one ends."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(sink, sets.schema, options=options) as writer:
        for start, stop in zip(parts, parts[1:]):
            writer.write_table(sets.slice(start, stop - start).combine_chunks())
    return memoryview(sink.getvalue())


def read_part_of_plan(file: IO[bytes], part: int) -> Iterator[PlannedSet]:
    batch = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(part)
    columns = {
        "name" if name == "set" else name: (
            np.split(column.values.to_numpy().copy(), column.offsets.to_numpy()[1:-1])
            if pa.types.is_large_list(column.type)
            else column.to_pylist()
        )
        for name, column in zip(batch.schema.names, batch.columns)
    }
    return (PlannedSet(**dict(zip(columns, values))) for values in zip(*columns.values()))
