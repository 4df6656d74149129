"""A first look at each genotype file. With thousands of them, the workers take it."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.engine.cluster.pool import WORTH_PROCESSES_SECONDS, Pool
from skatter.engine.cluster.task import Result
from skatter.io.folder import fingerprint, size_of, stated_version
from skatter.io.readers.base import Reader
from skatter.io.store.metadata import SourceFile
from skatter.io.text.buffers import buffers_of
from skatter.runs.request import digest, digest_of_arrays

SECONDS_A_FILE = 0.2


def source_fingerprint(reader: Reader, *, by_content: bool = False) -> str:
    """A hash that changes when a reader's genotypes, or the way they are read, change.

    A file in an object store is known by the store's checksum, so that it is not fetched twice, unless
    `by_content`.
    """
    how: list[object] = [reader.hard_calls, *[reader.filters.given] * bool(reader.filters.given)]
    if (dataset := getattr(reader, "dataset", None)) is not None:
        from dask.base import tokenize

        return digest([tokenize(dataset), *how])
    if os.path.isdir(reader.path):
        stats = [(os.path.relpath(name, reader.path), os.stat(name)) for name in reader.files()]
        return digest([[(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats], *how])
    marks = [
        (None if by_content else stated_version(name)) or fingerprint(name, sample_large=True)
        for name in reader.files()
    ]
    return digest([marks, *how])


def is_in_memory(reader: Reader) -> bool:
    """A dataset is too large to travel in a task."""
    return getattr(reader, "dataset", None) is not None


class Survey(NamedTuple):
    reader: Reader  # with what it has learnt of its file, so that no later task fetches the header again
    source: SourceFile
    mark: str  # the source's fingerprint, before any choice of variants or samples joins it
    samples: str  # a hash of their IIDs
    families: str | None  # and of any FIDs
    seconds: float  # the estimated work


def text_digest(text: pa.Array) -> str:
    offsets, data = buffers_of(text)
    return digest_of_arrays(np.diff(offsets), data[offsets[0] : offsets[-1]])


def _survey(reader: Reader) -> Survey:
    mark, samples, size = source_fingerprint(reader), reader.samples(), sum(map(size_of, reader.files()))
    source: SourceFile = {
        "name": os.path.basename(reader.path),
        "fingerprint": mark,
        "knows_reference": reader.knows_reference(),
    }
    families = None if samples.fid is None else text_digest(samples.fid)
    return Survey(reader, source, mark, text_digest(samples.iid), families, size / reader.bytes_a_second)


def on_workers(
    label: str | None,
    function: Callable[..., Result],
    tasks: Sequence[tuple[object, ...]],
    seconds: float,
    pool: Pool,
) -> list[Result]:
    """Or here, if a task's reader holds a dataset."""
    if any(isinstance(argument, Reader) and is_in_memory(argument) for task in tasks for argument in task):
        return [function(*task) for task in tasks]
    return pool.run(label, function, tasks, seconds)


def for_each_file(
    function: Callable[..., Result], tasks: Sequence[tuple[object, ...]], pool: Pool
) -> list[Result]:
    """A few are done here, where their warnings are shown."""
    if (seconds := len(tasks) * SECONDS_A_FILE) <= WORTH_PROCESSES_SECONDS:
        return [function(*task) for task in tasks]
    return on_workers("Opening", function, tasks, seconds, pool)


def survey_files(readers: Sequence[Reader], pool: Pool) -> list[Survey]:
    return for_each_file(_survey, [(reader,) for reader in readers], pool)
