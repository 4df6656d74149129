"""Finding relatives into a file, resuming where an earlier attempt stopped."""

import json
import logging
import os
from collections.abc import Sequence

import numpy as np

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.sources import Source, open_sources, shared_samples
from skatter.io.folder import Folder, Location, fingerprint
from skatter.io.kinship.entries import by_degree
from skatter.io.lock import locked
from skatter.io.samples import Samples
from skatter.options.declaration import values_of
from skatter.options.kinship import KinshipOptions, SearchOptions
from skatter.runs.request import digest
from skatter.steps.kinship.king import estimates
from skatter.steps.kinship.search import search
from skatter.steps.kinship.table import kin0
from skatter.steps.kinship.work import Work

logger = logging.getLogger(__name__)

REVISION = 1  # raised when the same inputs would give other working files or pairs
INPUTS = "inputs"
SAMPLES_A_SECOND = 4000
MANY_RELATIVES = 200


def _inputs(sources: Sequence[Source], options: SearchOptions) -> str:
    return digest([REVISION, [source.fingerprints for source in sources], values_of(options)])


def _recorded_inputs(folder: Folder, name: str) -> str | None:
    """Find the inputs that a table was made from. None unless it is there, just as skatter wrote it."""
    try:
        record = json.loads(folder.read(f"{name}.json"))
        is_unchanged = folder.exists(name) and record["table"] == fingerprint(folder.path(name))
        return str(record["inputs"]) if is_unchanged else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _is_finished(folder: Folder, name: str, inputs: str) -> bool:
    return _recorded_inputs(folder, name) == inputs


def check_replaceable(sources: Sequence[Source], folder: Folder, name: str, *, overwrite: bool) -> None:
    """Raise InputError if a scan's search would replace a table that must be kept."""
    recorded = _recorded_inputs(folder, name)
    if not folder.exists(name) or recorded == _inputs(sources, SearchOptions()) or (recorded and overwrite):
        return
    cause = "is not as skatter wrote it" if recorded is None else "was made from other genotypes or options"
    raise InputError(
        f"--kinship auto would replace {folder}/{name}, which {cause}. Give it to --kinship, or move it"
        + (", or pass --overwrite" if recorded else "")
    )


def _holds(scratch: Folder, inputs: str) -> bool:
    return scratch.exists(INPUTS) and scratch.read(INPUTS) == inputs.encode()


def _describe(samples: Samples, pairs: Array, counts: Array, location: str) -> None:
    logger.info(f"Relatives: {len(pairs):,} pairs in {location}: {by_degree(estimates(counts)[0])}")
    n_relatives = np.bincount(pairs.ravel(), minlength=1)
    if count := np.sum(n_relatives > MANY_RELATIVES):
        logger.warning(
            f"Relatives: {count:,} samples have over {MANY_RELATIVES} relatives, such as "
            f"{samples.shown(int(n_relatives.argmax()))}. Contamination or recent admixture can do that"
        )


def find_relatives(
    sources: Sequence[Source], folder: Folder, name: str, pool: Pool, options: SearchOptions = SearchOptions()
) -> str:
    """Write the related pairs of the samples that are in every source to `name`, and give its location.

    The caller holds the folder's lock. `name`.json records the inputs, so that the search is done once.
    """
    inputs, scratch = _inputs(sources, options), folder / f"{name}.work"
    if _is_finished(folder, name, inputs):
        logger.info(f"Relatives: {folder}/{name} was made from these genotypes, and is kept")
    else:
        if not _holds(scratch, inputs):
            scratch.remove(INPUTS)
            folder.remove_tree(f"{name}.work")
            scratch.write(INPUTS, inputs.encode())
        rows = shared_samples(sources)
        rows = rows[:, (rows >= 0).all(axis=0)]
        if rows.shape[1] < 2:
            raise InputError(
                f"{sources[0].name}: finding relatives needs two samples that are in every source"
            )
        stores = [source.stored(folder, pool) for source in sources]
        work = Work(scratch, pool, rows.shape[1] / SAMPLES_A_SECOND)
        pairs, counts = search(stores, [source.name for source in sources], rows, options, work)
        pairs = rows[0][pairs]
        table = kin0(sources[0].samples, pairs, counts)
        # The record comes before the table, so that a table of skatter's is never without one.
        scratch.write(name, table)
        record = {"inputs": inputs, "table": fingerprint(scratch.path(name))}
        folder.remove(name)
        folder.write(f"{name}.json", json.dumps(record).encode())
        folder.write(name, table)
        _describe(sources[0].samples, pairs, counts, f"{folder}/{name}")
    folder.remove_tree(f"{name}.work")
    return folder.path(name)


def write_kinship(genotypes: Sequence[object], out: Location, options: KinshipOptions, pool: Pool) -> None:
    """`skatter kinship`. Only a folder beside `out` is locked, so that other runs can share its parent."""
    parent, name = os.path.split(str(out))
    if name in ("", ".", "..") or os.path.isdir(os.path.expanduser(out)):
        raise InputError(f"--out must name a file, such as relatives.kin0, but {out} is a folder")
    if name.endswith((".gz", ".zst")):
        raise InputError(
            f"--out is written as plain text, so its name must not end in .{name.rpartition('.')[2]}"
        )
    folder = Folder(parent or ".")
    sources = open_sources(genotypes, options.genotypes)
    inputs, held = _inputs(sources, options.search), folder / f"{name}.unfinished"
    overwrite = options.output.overwrite
    is_finished = not overwrite and _is_finished(folder, name, inputs)
    if folder.exists(name) and not (overwrite or is_finished):
        raise InputError(
            f"{out} is there already, and was not made from these genotypes and options. "
            "Choose another --out, or pass --overwrite"
        )
    with locked(held):
        if overwrite:
            folder.remove(f"{name}.json")
        for source in () if is_finished else sources:
            source.stored(held, pool)
        find_relatives(sources, folder, name, pool, options.search)
    folder.remove_tree(f"{name}.unfinished")
