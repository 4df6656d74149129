"""A run's plan: its sets in genome order, as an Arrow file with a batch for each part."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from numcodecs import Zstd

from skatter.arrays import Array
from skatter.runs.stored_models import decode_arrays, encode_arrays

# A set's chromosome, start and end.
Span = tuple[str | None, int | None, int | None]
# These begin the names of the columns of `values` that hold MiST's characteristics, and STAAR's scores.
MIST, PHRED = "mist:", "phred:"


def named(kind: str, columns: Sequence[str]) -> list[str]:
    """Name the columns of one kind, MIST or PHRED."""
    return [name.removeprefix(kind) for name in columns if name.startswith(kind)]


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
    labels: Array = field(default_factory=_empty)  # each one's place among the stage's labels
    values: Array = field(default_factory=_empty)  # variants x the stage's columns, flattened
    n_too_common: int = 0  # its other variants, which no trait's samples could bring under the MAF limits
    digest: int = 0  # a hash of its members, which shows whether a later command has the same set
    # Where a plan keeps those three arrays apart: a shared file, and the set's place in it.
    members_file: str = ""
    members_row: int = 0
    n_members: int = 0


def plan_table(names: list[str], spans: list[Span], digests: Array) -> pa.Table:
    chroms, starts, ends = zip(*spans) if spans else ((), (), ())
    columns = {"set": pa.array(names, pa.string()), "chrom": pa.array(chroms, pa.string())}
    return pa.table(
        columns
        | {"start": pa.array(starts, pa.int64()), "end": pa.array(ends, pa.int64()), "digest": digests}
    )


class MemberLists(NamedTuple):
    """The arrays of a stretch of planned sets. `values` is members x the stage's columns."""

    offsets: Array
    variants: Array
    labels: Array
    values: Array

    def added_to(self, sets: pa.Table, share: Callable[[str, memoryview], str]) -> pa.Table:
        """Stores them, and says in the table where. Variants compress best as steps."""
        data = encode_arrays(self._replace(variants=np.diff(self.variants, prepend=0))._asdict())
        name = share("members.zst", memoryview(Zstd(1).encode(data)))
        where = pa.repeat(name, len(sets)), np.arange(len(sets)), np.diff(self.offsets)
        for column, values in zip(("members_file", "members_row", "n_members"), where):
            sets = sets.append_column(column, [values])
        return sets

    @classmethod
    def decode(cls, data: bytes) -> "MemberLists":
        lists = cls(**decode_arrays(Zstd().decode(data)))
        return lists._replace(variants=np.cumsum(lists.variants))

    def filled(self, planned: PlannedSet) -> PlannedSet:
        span = slice(*self.offsets[planned.members_row : planned.members_row + 2])
        return replace(
            planned, variants=self.variants[span], labels=self.labels[span], values=self.values[span].ravel()
        )


def encode_plan(sets: pa.Table, parts: Array) -> memoryview:
    """Encode a plan, with a batch for each part.

    `parts` says where each part starts, then where the last one ends.
    """
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(sink, sets.schema, options=options) as writer:
        for start, stop in zip(parts, parts[1:]):
            columns = [column.combine_chunks() for column in sets.slice(start, stop - start).columns]
            writer.write_batch(pa.record_batch(columns, sets.schema))  # even an empty one
    return memoryview(sink.getvalue())


def read_plan(plan: bytes) -> list[pa.RecordBatch]:
    """Read a whole plan, as a batch for each part."""
    reader = pa.ipc.open_file(plan, options=pa.ipc.IpcReadOptions(use_threads=False))
    return [reader.get_batch(part) for part in range(reader.num_record_batches)]


def read_plan_column(plan: bytes, name: str) -> list[pa.Array]:
    """Read one column of a plan, for each part. There are none if the plan is too old to have the column."""
    if (number := pa.ipc.open_file(plan).schema.get_field_index(name)) < 0:
        return []
    reader = pa.ipc.open_file(
        plan, options=pa.ipc.IpcReadOptions(use_threads=False, included_fields=[number])
    )
    return [reader.get_batch(part).column(0) for part in range(reader.num_record_batches)]


def read_part_of_plan(file: IO[bytes], part: int) -> Iterator[PlannedSet]:
    batch = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(part)
    columns = {}
    for name, column in zip(batch.schema.names, batch.columns):
        if not pa.types.is_large_list(column.type):
            columns["name" if name == "set" else name] = column.to_pylist()
        elif name != "places":  # format 1 said where each study had the set
            columns[name] = np.split(column.values.to_numpy().copy(), column.offsets.to_numpy()[1:-1])
    return (PlannedSet(**dict(zip(columns, values))) for values in zip(*columns.values()))
