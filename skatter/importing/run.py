"""Import: genotype files into a store, in parallel, resuming where an earlier attempt stopped."""

import json
import logging
import os
from collections import Counter
from collections.abc import Sequence

import numpy as np

from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.io.folder import PARTIAL, Folder, fingerprint
from skatter.io.lock import LEASE, LOCK, locked
from skatter.io.readers.base import Reader
from skatter.io.runs.request import digest
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.metadata import SourceFile
from skatter.io.store.packing import pack
from skatter.io.store.segments import convert_partition, finished_segments
from skatter.io.store.store import Store, is_store
from skatter.io.store.writer import ARRAYS, StoreWriter
from skatter.options.values import is_url

logger = logging.getLogger(__name__)

SOURCES, PLAN = "sources.json", "partitions.json"
REIMPORT = (
    "If it came from a phased .pgen, an indexed VCF, or a file with FT or haploid dosages, "
    "import it again with --overwrite"
)
BYTES_A_SECOND = 10e6


def source_fingerprint(reader: Reader) -> str:
    """A hash that changes when a reader's genotypes, or the way they are read, change."""
    if (dataset := getattr(reader, "dataset", None)) is not None:
        from dask.base import tokenize

        return digest([tokenize(dataset), reader.hard_calls])
    if os.path.isdir(reader.path):
        stats = [(os.path.relpath(name, reader.path), os.stat(name)) for name in reader.files()]
        return digest([[(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats], reader.hard_calls])
    return digest([[fingerprint(name, sample_large=True) for name in reader.files()], reader.hard_calls])


def _clear(folder: Folder) -> None:
    """Remove a store and any unfinished import. The store stops being valid before any of it goes."""
    folder.touch(f"{chunks.IMPORTING}/cleared")
    for name in (chunks.METADATA, ".zgroup", ".zattrs"):
        folder.remove(name)
    for name in ARRAYS:
        folder.remove_tree(name)
    (folder / chunks.IMPORTING).remove_matching("", r"(?!cleared$).*")


def _earlier_sources(folder: Folder) -> list[str] | None:
    """The fingerprints of the files that the folder was, or is being, imported from."""
    if store := Store.finished(folder):
        return [source["fingerprint"] for source in store.attributes["sources"]]
    try:
        return list(json.loads(folder.read(f"{chunks.IMPORTING}/{SOURCES}")))
    except (FileNotFoundError, ValueError):
        return None


def _is_sound(store: Store) -> bool:
    try:
        store.verify()
    except InputError as error:
        logger.warning(f"{str(error).partition('. Restore')[0]}, so the genotypes are imported again")
        return False
    return True


def _convert(
    readers: Sequence[Reader], samples: Samples, prints: list[str], folder: Folder, pool: Pool
) -> None:
    """Read the files into segments, and pack those into a store.

    Whatever an earlier attempt finished under the same plan is kept.
    """
    work = folder / chunks.IMPORTING
    parts = [
        (file, partition)
        for file, reader in enumerate(readers)
        for partition in reader.partitions(len(samples))
    ]
    plan = json.dumps([chunks.READER_REVISION, prints, parts]).encode()
    if not work.exists(PLAN) or work.read(PLAN) != plan:
        _clear(folder)
        work.write(PLAN, plan)
        work.write(SOURCES, json.dumps(prints).encode())
    tasks = [(work, k, readers[file], partition, len(samples)) for k, (file, partition) in enumerate(parts)]
    files = (name for reader in readers for name in reader.files() if not is_url(name))
    seconds = sum(map(os.path.getsize, files)) / BYTES_A_SECOND
    if any(getattr(reader, "dataset", None) is not None for reader in readers):
        for task in tasks:  # a dataset in memory is too large to travel in a task
            convert_partition(*task)
    else:
        pool.run("Reading", convert_partition, tasks, seconds)
    segments = [(file, s) for k, (file, _) in enumerate(parts) for s in finished_segments(work, k)]
    if sum(segment.last for _, segment in segments) < len(parts):
        raise InputError(
            f"{folder}: the workers' output is not here; they must see the same folder as this command"
        )
    n_records = Counter[int]()
    for file, segment in segments:
        n_records[file] += segment.records * segment.last
    if not any(segment.n_variants for _, segment in segments):
        raise InputError(f"{readers[0].path} holds no variants")
    for file, reader in enumerate(readers):
        reader.check_count(n_records[file])
        if not n_records[file]:
            logger.warning(f"{reader.path} holds no variants")
    writer = StoreWriter(folder, [segment for _, segment in segments])
    packings = writer.packings()
    pool.run("Packing", pack, [(folder, packing) for packing in packings], seconds)
    sources: list[SourceFile] = [
        {
            "name": os.path.basename(reader.path),
            "fingerprint": mark,
            "knows_reference": reader.knows_reference(),
        }
        for reader, mark in zip(readers, prints)
    ]
    if pairs := readers[0].listed_relatives(samples, np.ones(len(samples), bool)):
        sources[0]["related_pairs"] = pairs
    writer.finish(samples, packings, [file for file, _ in segments], sources)


def import_store(readers: Sequence[Reader], folder: Folder, pool: Pool, *, overwrite: bool = False) -> Store:
    """Import files of the same samples into `folder`, unless it already holds them, and open the store."""
    if not readers:
        raise InputError("no genotypes were given")
    prints = [source_fingerprint(reader) for reader in readers]
    samples = readers[0].samples()
    for reader in readers[1:]:
        if not samples.same_as(reader.samples()):
            raise InputError(
                f"{reader.path} does not list the samples of {readers[0].path} in the same order. "
                "Import each to its own store, and give scan both"
            )
    if not is_store(folder) and (
        theirs := [n for n in folder.names() if n not in (LOCK, LEASE) and not PARTIAL.fullmatch(n)]
    ):
        raise InputError(
            f"{folder} holds {theirs[0]} and is not a skatter store; choose an empty or new --out"
        )
    with locked(folder):
        if _earlier_sources(folder) not in (None, prints) and not overwrite:
            raise InputError(
                f"{folder} holds other genotypes, or these have changed. Choose another --out, "
                "or pass --overwrite"
            )
        earlier = Store.finished(folder)
        if overwrite or earlier:
            (folder / chunks.IMPORTING).remove(PLAN)
        if overwrite or not earlier or not _is_sound(earlier):
            _convert(readers, samples, prints, folder, pool)
        elif earlier.is_from_older_readers:
            logger.warning(f"{folder} is kept as an earlier skatter imported it. {REIMPORT}")
        folder.remove_tree(chunks.IMPORTING)
    store = Store(folder)
    logger.info(
        f"Store: {store.n_samples:,} samples and {store.n_variants:,} variants in {folder}",
        extra={"progress": True},
    )
    if skipped := store.attributes.get("skipped_alleles"):
        logger.info(
            f"Store: {skipped:,} alleles are not variants (*, <NON_REF>, <*>, or a negative position)"
        )
    return store
