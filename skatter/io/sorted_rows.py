"""A table of any size that is read in the order of one column, or looked up by it.

It is sorted a run of rows at a time. The runs wait in a nameless temporary file, and a reader takes its share
of each. A table of one run stays in memory.
"""

import itertools
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, expand_ranges
from skatter.errors import RunError

KEY = "key"  # the column of 64-bit whole numbers by which rows are sorted
RUN_ROWS, SAMPLES_A_RUN = 1 << 18, 256
LOWEST, HIGHEST = -(2**63), 2**63 - 1


def column_of(table: pa.Table, name: str) -> pa.Array:
    """A column as one array. Arrow's own way copies even a single chunk."""
    column = table[name]
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def numbers_of(table: pa.Table, name: str) -> Array:
    return np.asarray(column_of(table, name).to_numpy(zero_copy_only=False))


def with_columns(table: pa.Table, **columns: "pa.Array | Array") -> pa.Table:
    """Add some columns to a table, or replace them."""
    return pa.table(dict(zip(table.column_names, table.columns)) | columns)


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(list(filter(len, tables)) or tables).combine_chunks()


def _in_runs(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Cut tables anew into runs of RUN_ROWS, and a last one, which may be empty."""
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        while sum(map(len, held)) > RUN_ROWS:
            joined = pa.concat_tables(held)
            held = [joined.slice(RUN_ROWS)]
            yield joined.slice(0, RUN_ROWS).combine_chunks()
    yield _joined(held)


def only_run(tables: Iterable[pa.Table]) -> tuple[pa.Table, Iterator[pa.Table] | None]:
    """Join tables that make only one run. Of more, give an empty table like them, and all their runs."""
    runs = _in_runs(tables)
    ahead = list(itertools.islice(runs, 2))
    if len(ahead) == 1:
        return ahead[0], None
    return ahead[0].schema.empty_table(), itertools.chain((ahead.pop(0) for _ in range(2)), runs)


def _copied(table: pa.Table) -> pa.Table:
    """Copy rows of a run, so that it need no longer be mapped."""
    columns = [pa.concat_arrays(column.chunks or [column.combine_chunks()]) for column in table.columns]
    return pa.table(columns, schema=table.schema)


def _in_order(table: pa.Table) -> pa.Table:
    keys = numbers_of(table, KEY)
    return table if (keys[1:] >= keys[:-1]).all() else table.take(np.argsort(keys, kind="stable"))


def _ranges(known: Array, keys: Array) -> tuple[Array, Array]:
    """Find where each key begins among the known ones, and how often it stands. None may be past the last."""
    starts = np.searchsorted(known, keys)
    counts = (known[starts] == keys).astype(int)
    # Most keys stand once, and a second search for them all would double the time.
    several = np.flatnonzero(known[np.minimum(starts + 1, len(known) - 1)] == keys)
    counts[several] = np.searchsorted(known, keys[several], "right") - starts[several]
    return starts, counts


class _Run(NamedTuple):
    start: int  # its first byte in the file
    size: int
    lowest: int
    highest: int


class SavedRows(NamedTuple):
    """Where `SortedRows.save` wrote. The first run holds the rows that were in memory."""

    runs: list[_Run]
    cuts: list[int]
    n_rows: int


class SortedRows:
    """Rows with equal keys keep the order in which they came."""

    def __init__(self, tables: Iterable[pa.Table]) -> None:
        """There must be at least one table, even if it is empty, and all must have the same columns."""
        table, runs = only_run(tables)
        self._held, self._runs = _in_order(table), list[_Run]()
        self._n_rows, self._cuts = len(table), [LOWEST, HIGHEST]
        if runs:
            self._spill(map(_in_order, runs))

    def _spill(self, runs: Iterable[pa.Table]) -> None:
        samples = []
        with _in_temporary_folder():
            self._file: IO[bytes] = tempfile.TemporaryFile(prefix="skatter-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for run in runs:
            with _in_temporary_folder():
                self._runs.append(_append(self._file, run))
            samples.append(numbers_of(run, KEY)[:: max(RUN_ROWS // SAMPLES_A_RUN, 1)].copy())
            self._n_rows += len(run)
        step = min(SAMPLES_A_RUN, RUN_ROWS)
        self._cuts[1:1] = np.unique(np.sort(np.concatenate(samples))[step::step]).tolist()

    def save(self, file: IO[bytes]) -> SavedRows:
        runs = [_append(file, table) for table in self._tables(LOWEST, HIGHEST, None)]
        return SavedRows(runs, self._cuts, self._n_rows)

    @classmethod
    def load(cls, file: IO[bytes], saved: SavedRows) -> "SortedRows":
        """Read saved rows where they lie, in a file on a disk. It may then be closed."""
        rows = cls([_copied(_mapped(file, saved.runs[0]))])
        rows._runs, rows._cuts, rows._n_rows = saved.runs[1:], saved.cuts, saved.n_rows
        rows._file = os.fdopen(os.dup(file.fileno()), "rb")
        weakref.finalize(rows, rows._file.close)
        return rows

    def __len__(self) -> int:
        return self._n_rows

    @property
    def column_names(self) -> list[str]:
        return list(self._held.column_names)

    def _tables(self, lowest: int, highest: int, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        """Yield the runs that may have keys in a closed range. Only the pages that are used are read."""
        names = self.column_names if columns is None else [KEY, *columns]
        yield self._held.select(names)
        for run in self._runs:
            if run.lowest <= highest and run.highest >= lowest:
                yield _mapped(self._file, run).select(names)

    def between(self, low: int, high: int, columns: Sequence[str] | None = None) -> pa.Table:
        """The rows whose keys are from `low` to before `high`, in order."""
        pieces = []
        for table in self._tables(low, high - 1, columns):
            first, stop = np.searchsorted(numbers_of(table, KEY), [low, high])
            pieces.append(_copied(table[first:stop]) if self._runs else table[first:stop])
        return _in_order(_joined(pieces))

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield all the rows in order, about a run at a time. Those with one key are in one batch."""
        return (self.between(low, high, columns) for low, high in itertools.pairwise(self._cuts))

    def pairs(self, keys: Array, columns: Sequence[str] | None = None) -> tuple[Array, pa.Table]:
        """Find the rows with some keys, which may be in any order and repeat.

        It returns each match's place in `keys`, and the matches' rows.
        """
        order = np.argsort(keys, kind="stable")
        keys, places, pieces = keys[order], [], []
        for table in self._tables(keys.min(initial=HIGHEST), keys.max(initial=LOWEST), columns):
            known = numbers_of(table, KEY)
            near = slice(0)
            if len(known):
                near = slice(np.searchsorted(keys, known[0]), np.searchsorted(keys, known[-1], "right"))
            starts, counts = _ranges(known, keys[near])
            places.append(order[near].repeat(counts))
            pieces.append(table.take(expand_ranges(starts, counts)))
        return np.concatenate(places), _joined(pieces)


@contextmanager
def _in_temporary_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot sort a large input in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a larger disk"
        ) from None


def _append(file: IO[bytes], table: pa.Table) -> _Run:
    """Write sorted rows where they can be mapped."""
    start = file.seek(-file.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR)
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)
    file.flush()
    keys = numbers_of(table, KEY)
    return _Run(start, file.tell() - start, int(keys.min(initial=HIGHEST)), int(keys.max(initial=LOWEST)))


def _mapped(file: IO[bytes], run: _Run) -> pa.Table:
    skipped = run.start % mmap.ALLOCATIONGRANULARITY  # a machine with other pages may have written it
    pages = mmap.mmap(file.fileno(), skipped + run.size, access=mmap.ACCESS_READ, offset=run.start - skipped)
    return pa.ipc.open_stream(pa.py_buffer(pages)[skipped:]).read_all()
