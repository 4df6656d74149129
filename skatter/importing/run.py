"""Import: genotype files into a store, in parallel, resuming where an earlier attempt stopped."""

import json
import logging
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.choice import Choice, chosen_of, with_choice
from skatter.importing.earlier import (
    PLAN,
    SOURCES,
    check_added_file,
    check_replaceable,
    clear,
    earlier_sources,
    is_sound,
    recognise_by_content,
    undo_adding,
    warn_of_misreads,
)
from skatter.importing.info import losses_of, shown_filters
from skatter.importing.survey import (
    Survey,
    for_each_file,
    on_workers,
    survey_files,
    text_digest,
)
from skatter.io.folder import PARTIAL, Folder
from skatter.io.lock import LEASE, LOCK, locked
from skatter.io.readers.base import Partition, Reader
from skatter.io.readers.batch import CALL_FILTERS
from skatter.io.samples import Samples
from skatter.io.store import chunks
from skatter.io.store.metadata import StoreAttributes
from skatter.io.store.packing import pack
from skatter.io.store.segments import Segment, convert_partition
from skatter.io.store.store import Store, has_lost_metadata, is_store
from skatter.io.store.writer import StoreWriter
from skatter.runs.request import digest
from skatter.version import __version__

logger = logging.getLogger(__name__)


class _People(NamedTuple):
    listed: Samples  # in the files
    is_chosen: Array


def _partitions(reader: Reader, n_samples: int) -> list[Partition]:
    return reader.partitions(n_samples)


def _read_files(
    surveys: list[Survey],
    n_samples: int,
    folder: Folder,
    earlier: Store | None,
    pool: Pool,
) -> list[list[Segment]]:
    """Each file's segments. Whatever an earlier attempt finished under the same plan is kept."""
    work, prints = folder / chunks.IMPORTING, [survey.source["fingerprint"] for survey in surveys]
    readers = [survey.reader for survey in surveys]
    for reader in readers:
        reader.scratch = work
    by_file = for_each_file(_partitions, [(reader, n_samples) for reader in readers], pool)
    parts = [(file, partition) for file, partitions in enumerate(by_file) for partition in partitions]
    # Segments depend on the sieve, and not on the rest of a choice.
    marks, sieve = [survey.mark for survey in surveys], os.path.basename(readers[0].sieve_file or "")
    plan = digest(
        [chunks.VERSION, chunks.READER_REVISION, earlier and earlier.fingerprint, marks, parts, sieve]
    ).encode()
    if not work.exists(PLAN) or work.read(PLAN) != plan:
        undo_adding(earlier) if earlier else clear(folder)
        work.write(PLAN, plan)
    work.write(SOURCES, json.dumps(prints).encode())
    tasks = [(work, k, readers[file], partition, n_samples) for k, (file, partition) in enumerate(parts)]
    found = on_workers("Reading", convert_partition, tasks, sum(survey.seconds for survey in surveys), pool)
    if found and not work.exists(found[0][0].name):
        raise InputError(
            f"{folder}: the workers' output is not here; they must see the same folder as this command"
        )
    segments: list[list[Segment]] = [[] for _ in readers]
    for (file, _), written in zip(parts, found):
        segments[file] += written
    for reader, written in zip(readers, segments):
        reader.check_count(n_records := sum(segment.records for segment in written if segment.last))
        if not n_records and not reader.sieve.limits_variants and (earlier or len(readers) > 1):
            logger.warning(f"{reader.path} holds no variants")
    return segments


def _chosen_segments(
    surveys: list[Survey],
    people: _People,
    choice: Choice | None,
    folder: Folder,
    earlier: Store | None,
    pool: Pool,
) -> list[list[Segment]]:
    """Read what is chosen of each file. A new store must get some variant."""
    work, readers, n_samples = (
        folder / chunks.IMPORTING,
        [survey.reader for survey in surveys],
        len(people.listed),
    )
    if choice:
        choice.give_sieve(readers, people.is_chosen, work)
    by_file = _read_files(surveys, n_samples, folder, earlier, pool)
    try:
        if choice:
            by_file = choice.trimmed(surveys, by_file, work, pool, is_adding=earlier is not None)
        if not any(segment.n_variants for of_file in by_file for segment in of_file):
            if not earlier:
                raise (
                    choice.nothing_chosen(readers, n_samples)
                    if choice
                    else InputError(f"{readers[0].path} holds no variants")
                )
            if choice:
                logger.warning(f"No variant of the added files is left after {choice.stored['options']}")
    except InputError:
        work.remove(SOURCES)  # so that the mended command is not refused as another's
        raise
    return by_file


def _convert(
    surveys: list[Survey],
    people: _People,
    choice: Choice | None,
    folder: Folder,
    earlier: Store | None,
    pool: Pool,
) -> None:
    """Read the files into segments, and pack those into a store, after any `earlier` one's variants."""
    by_file = _chosen_segments(surveys, people, choice, folder, earlier, pool)
    filters = surveys[0].reader.filters.given
    for survey, segments in zip(surveys, by_file):
        if earlier:
            check_added_file(earlier, survey.source["name"], segments)
    sources = list(earlier.attributes["sources"] if earlier else ())
    files = [len(sources) + file for file, of_file in enumerate(by_file) for _ in of_file]
    for survey, of_file in zip(surveys, by_file):
        sources.append(survey.source.copy())
        if filters:
            sources[-1]["removed_calls"] = dict(
                zip(CALL_FILTERS, map(sum, zip(*(segment.removed for segment in of_file))))
            )
    if not earlier and (pairs := surveys[0].reader.listed_relatives(*people)):
        sources[0]["related_pairs"] = pairs
    writer = StoreWriter(folder, earlier, [segment for of_file in by_file for segment in of_file], files)
    seconds = sum(survey.seconds for survey in surveys) / 2
    checksums = pool.run("Packing", pack, [(folder, packing) for packing in writer.packings], seconds)
    attributes: StoreAttributes = {
        "format": chunks.FORMAT,
        "format_version": chunks.VERSION,
        "skatter_version": __version__,
        "reader_revision": earlier.attributes.get("reader_revision", 1)
        if earlier
        else chunks.READER_REVISION,
        "sources": sources,
        "skipped_alleles": sum(segment.n_skipped for segment in writer.segments),
        "call_filters": filters,
    }
    attributes["skipped_alleles"] += earlier.attributes.get("skipped_alleles", 0) if earlier else 0
    if choice:
        attributes["choice"] = choice.stored
    writer.finish(earlier.samples() if earlier else chosen_of(*people), checksums, attributes)


def _other_samples(path: str, samples: Samples) -> InputError:
    return InputError(
        f"{path} does not list the samples of {samples.source} in the same order. "
        "Import each to its own store, and give scan both"
    )


def _check_samples(surveys: list[Survey], samples: Samples) -> None:
    iids, fids = text_digest(samples.iid), None if samples.fid is None else text_digest(samples.fid)
    for survey in surveys:
        reader = survey.reader
        if (survey.samples, survey.families) != (iids, fids) and not samples.same_as(reader.samples()):
            raise _other_samples(reader.path, samples)


def _add_to(store: Store, surveys: list[Survey], people: _People, choice: Choice | None, pool: Pool) -> None:
    """Import into a store those files that it lacks."""
    known = {source["fingerprint"] for source in store.attributes["sources"]}
    if not (new := [survey for survey in surveys if survey.source["fingerprint"] not in known]):
        return undo_adding(store)
    if (filters := store.attributes.get("call_filters", {})) != new[0].reader.filters.given:
        raise InputError(
            f"{store.folder} has the call filters {shown_filters(filters)}; add files with the same"
        )
    stored = store.attributes.get("choice")
    if (stored and stored["fingerprint"]) != (choice and choice.stored["fingerprint"]):
        raise InputError(
            f"{store.folder} was imported with {stored['options'] if stored else 'nothing left out'}; add "
            "files with the same choice, and the same lists"
        )
    if not (samples := store.samples()).same_as(chosen_of(*people)):
        raise _other_samples(new[0].reader.path, samples)
    logger.info(
        f"Adding {len(new):,} files to the {len(known):,} of {store.folder}", extra={"progress": True}
    )
    _convert(new, people, choice, store.folder, store, pool)


def import_store(
    readers: Sequence[Reader],
    folder: Folder,
    pool: Pool,
    choice: Choice | None = None,
    *,
    overwrite: bool = False,
    add: bool = False,
) -> Store:
    """Import files of the same samples into `folder`, unless it already holds them, and open the store.

    If it holds only some of them, the others are added. With `add`, it may hold other files too.
    """
    if not readers:
        raise InputError("no genotypes were given")
    if add and not is_store(folder):
        raise InputError(f"{folder} holds no store to add to. Check the path, or leave out --add to make one")
    surveys = survey_files(readers, pool)
    _check_samples(surveys, samples := surveys[0].reader.samples())
    people = _People(samples, choice.chosen_samples(samples) if choice else np.ones(len(samples), bool))
    for survey in surveys:
        survey.source["fingerprint"] = with_choice(survey.mark, choice)
    if not is_store(folder) and (
        theirs := [n for n in folder.names() if n not in (LOCK, LEASE) and not PARTIAL.fullmatch(n)]
    ):
        raise InputError(
            f"{folder} holds {theirs[0]} and is not a skatter store; choose an empty or new --out"
        )
    with locked(folder):
        earlier = Store(folder) if add else None if overwrite else Store.finished(folder)
        if earlier:
            recognise_by_content(surveys, earlier, choice)
        prints = [survey.source["fingerprint"] for survey in surveys]
        if not (add or overwrite):
            check_replaceable(folder, prints)
        is_the_same = earlier and set(earlier_sources(folder) or ()) == set(prints)
        if earlier and (not is_the_same or is_sound(earlier)):
            _add_to(earlier, surveys, people, choice, pool)
            warn_of_misreads(earlier)
        else:
            if overwrite or earlier or has_lost_metadata(folder):
                (folder / chunks.IMPORTING).remove(PLAN)
            _convert(surveys, people, choice, folder, None, pool)
        folder.remove_tree(chunks.IMPORTING)
    store = Store(folder)
    logger.info(
        f"Store: {store.n_samples:,} samples and {store.n_variants:,} variants in {folder}",
        extra={"progress": True},
    )
    for line in losses_of(store):
        logger.info(f"Store: {line}")
    return store
