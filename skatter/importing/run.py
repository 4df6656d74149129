"""Import: genotype files into a store, in parallel, resuming where an earlier attempt stopped."""

import json
import logging
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.choice import Choice, ChosenAttributes, choice_of, chosen_of
from skatter.importing.info import losses_of, shown_filters
from skatter.importing.survey import (
    Survey,
    for_each_file,
    on_workers,
    source_fingerprint,
    survey_files,
    text_digest,
)
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.places import Intervals
from skatter.io.catalog.shelves import Shelves, SitesInMemory
from skatter.io.folder import PARTIAL, Folder
from skatter.io.lock import LEASE, LOCK, locked
from skatter.io.readers.base import KEPT_SUFFIX, Partition, Reader
from skatter.io.readers.batch import CALL_FILTERS
from skatter.io.samples import Samples, positions_in
from skatter.io.store import chunks
from skatter.io.store.metadata import sources_in_attributes
from skatter.io.store.packing import pack
from skatter.io.store.segments import Segment, convert_partition, read_sites
from skatter.io.store.store import Store, has_lost_metadata, is_store
from skatter.io.store.writer import ARRAYS, StoreWriter
from skatter.options.values import is_url
from skatter.runs.request import digest
from skatter.version import __version__

logger = logging.getLogger(__name__)

SOURCES, PLAN = "sources.json", "partitions.json"
REPLACING = "A store cannot replace a file: import all the files again, with --overwrite"


class _People(NamedTuple):
    listed: Samples  # in the files
    is_chosen: Array


def _fingerprint(mark: str, choice: Choice | None) -> str:
    """Join a file's fingerprint with that of any choice, so that two choices are never taken for one."""
    return digest([mark, choice.stored["fingerprint"]]) if choice else mark


def _known_variants(sites: pa.Table, catalog: Catalog) -> Array:
    """Find the store's variants that are among some sites."""
    (keys,) = catalog.keys(sites["chrom"].combine_chunks(), sites["position"].to_numpy())
    added = Excerpt(Shelves([SitesInMemory(sites, 0, all(catalog.knows_reference))]), np.arange(len(sites)))
    theirs = added.trimmed_sites(np.arange(len(added)), either_order=True)
    found = [np.empty(0, np.int64)]
    for page in catalog.pages(Intervals.of(keys, keys)):
        ours = page.trimmed_sites(np.arange(len(page)), either_order=True)
        found.append(page.numbers[positions_in(ours, theirs) >= 0])
    return np.concatenate(found)


def check_added_file(store: Store, name: str, segments: Sequence[Segment]) -> None:
    """Refuse a new version of a file that the store has, and warn of any other variants that it has."""
    catalog, work = Catalog([store], str(store.folder)), store.folder / chunks.IMPORTING
    found = [
        _known_variants(read_sites(work, segment), catalog) for segment in segments if segment.n_variants
    ]
    known = catalog.excerpt(np.concatenate([np.empty(0, np.int64), *found]))
    names = np.array([source["name"] for source in store.attributes["sources"]])
    if len(known) and (is_replaced := names[known.file] == name).any():
        raise InputError(
            f"{name} has changed since it was imported to {store.folder}, which has its variant "
            f"{known.shown(int(is_replaced.argmax()))}. {REPLACING}"
        )
    if len(known):
        logger.warning(
            f"{len(known):,} variants of {name}, such as {known.shown(0)}, are in {store.folder} already, "
            f"from {names[known.file[0]]}, and keep those calls. {REPLACING}"
        )
    elif name in names:
        logger.warning(f"{store.folder} has another file named {name}, and keeps both. {REPLACING}")


def warn_of_misreads(store: Store) -> None:
    if inputs := store.possible_misreads:
        logger.warning(
            f"{store.folder} was imported by an earlier skatter. If it came from {inputs}, import it again "
            "with --overwrite"
        )


def _forget_segments(folder: Folder) -> None:
    """Remove an earlier attempt's work, but not what this one's planning has kept for its tasks."""
    (folder / chunks.IMPORTING).remove_matching("", rf"(?!cleared$|.*{re.escape(KEPT_SUFFIX)}$).*")


def _clear(folder: Folder) -> None:
    """Remove a store and any unfinished import. The store stops being valid before any of it goes."""
    folder.touch(chunks.CLEARED)
    for name in (chunks.METADATA, ".zgroup", ".zattrs"):
        folder.remove(name)
    for name in ARRAYS:
        folder.remove_tree(name)
    folder.remove_tree(chunks.REPLACED)
    _forget_segments(folder)


def _earlier_sources(folder: Folder) -> list[str] | None:
    """List the fingerprints of the files that the folder was, or is being, imported from; None if unknown."""
    if store := Store.finished(folder):
        return [source["fingerprint"] for source in store.attributes["sources"]]
    if has_lost_metadata(folder):
        sources = sources_in_attributes(folder)
        return None if sources is None else [source["fingerprint"] for source in sources]
    try:
        return list(json.loads(folder.read(f"{chunks.IMPORTING}/{SOURCES}")))
    except (FileNotFoundError, ValueError):
        return []


def _recognise_by_content(surveys: list[Survey], store: Store, choice: Choice | None) -> None:
    """Give a file in an object store the fingerprint that it was imported under, if that is its content's.

    It is so if the file was then on a disk, or if skatter 0.2.0 or earlier imported it.
    """
    sources = store.attributes["sources"]
    known, names = ({source[key] for source in sources} for key in ("fingerprint", "name"))
    for reader, source, *_ in surveys:
        is_in_doubt = is_url(reader.path) and source["name"] in names and source["fingerprint"] not in known
        if (
            is_in_doubt
            and (mark := _fingerprint(source_fingerprint(reader, by_content=True), choice)) in known
        ):
            source["fingerprint"] = mark


def _check_replaceable(folder: Folder, fingerprints: list[str]) -> None:
    """Raise InputError unless the files to import include all that the folder holds."""
    earlier = _earlier_sources(folder)
    if earlier is not None and set(earlier) <= set(fingerprints):
        return
    if has_lost_metadata(folder):
        raise InputError(
            f"{folder}: {chunks.METADATA} is missing or damaged, and the store may hold other genotypes than "
            "these. Restore it, or import all the files again with --overwrite"
        )
    raise InputError(
        f"{folder} holds other genotypes or another choice of them, or these or their filters have changed. "
        "Choose another --out, or pass --add or --overwrite"
    )


def _is_sound(store: Store) -> bool:
    try:
        store.verify()
    except InputError as error:
        logger.warning(f"{str(error).partition('. Restore')[0]}, so the genotypes are imported again")
        return False
    return True


def _undo_adding(store: Store) -> None:
    """Put back the chunks that an unfinished addition replaced, and forget it."""
    folder = store.folder
    (folder / chunks.IMPORTING).remove(PLAN)
    if names := [name for name in folder.names(chunks.REPLACED) if store.has(name)]:
        for name in names:
            copies, layout = set(folder.names(f"{chunks.REPLACED}/{name}")), store.array(name)
            for index, checksum in enumerate(store.checksums(name)):
                if (key := chunks.chunk_key(name, layout, index)).partition("/")[2] in copies:
                    folder.write(key, chunks.checked_bytes(folder, key, checksum))
        store.metadata.write(folder)
    folder.remove_tree(chunks.REPLACED)
    folder.remove(chunks.CLEARED)
    _forget_segments(folder)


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
        _undo_adding(earlier) if earlier else _clear(folder)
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
    attributes: ChosenAttributes = {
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
        return _undo_adding(store)
    if (filters := store.attributes.get("call_filters", {})) != new[0].reader.filters.given:
        raise InputError(
            f"{store.folder} has the call filters {shown_filters(filters)}; add files with the same"
        )
    stored = choice_of(store)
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
        survey.source["fingerprint"] = _fingerprint(survey.mark, choice)
    if not is_store(folder) and (
        theirs := [n for n in folder.names() if n not in (LOCK, LEASE) and not PARTIAL.fullmatch(n)]
    ):
        raise InputError(
            f"{folder} holds {theirs[0]} and is not a skatter store; choose an empty or new --out"
        )
    with locked(folder):
        earlier = Store(folder) if add else None if overwrite else Store.finished(folder)
        if earlier:
            _recognise_by_content(surveys, earlier, choice)
        prints = [survey.source["fingerprint"] for survey in surveys]
        if not (add or overwrite):
            _check_replaceable(folder, prints)
        is_the_same = earlier and set(_earlier_sources(folder) or ()) == set(prints)
        if earlier and (not is_the_same or _is_sound(earlier)):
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
