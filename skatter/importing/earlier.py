"""What an import's folder already holds: whether it may be replaced or added to, and clearing it."""

import json
import logging
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.importing.choice import Choice, with_choice
from skatter.importing.survey import (
    Survey,
    source_fingerprint,
)
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.places import Intervals
from skatter.io.catalog.shelves import Shelves, SitesInMemory
from skatter.io.folder import Folder
from skatter.io.readers.base import KEPT_SUFFIX
from skatter.io.samples import positions_in
from skatter.io.store import chunks
from skatter.io.store.metadata import sources_in_attributes
from skatter.io.store.segments import Segment, read_sites
from skatter.io.store.store import Store, has_lost_metadata
from skatter.io.store.writer import ARRAYS
from skatter.options.values import is_url

logger = logging.getLogger(__name__)

SOURCES, PLAN = "sources.json", "partitions.json"
REPLACING = "A store cannot replace a file: import all the files again, with --overwrite"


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


def clear(folder: Folder) -> None:
    """Remove a store and any unfinished import. The store stops being valid before any of it goes."""
    folder.touch(chunks.CLEARED)
    for name in (chunks.METADATA, ".zgroup", ".zattrs"):
        folder.remove(name)
    for name in ARRAYS:
        folder.remove_tree(name)
    folder.remove_tree(chunks.REPLACED)
    _forget_segments(folder)


def earlier_sources(folder: Folder) -> list[str] | None:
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


def recognise_by_content(surveys: list[Survey], store: Store, choice: Choice | None) -> None:
    """Give a file in an object store the fingerprint that it was imported under, if that is its content's.

    It is so if the file was then on a disk, or if skatter 0.2.0 or earlier imported it.
    """
    sources = store.attributes["sources"]
    known, names = ({source[key] for source in sources} for key in ("fingerprint", "name"))
    for reader, source, *_ in surveys:
        is_in_doubt = is_url(reader.path) and source["name"] in names and source["fingerprint"] not in known
        if (
            is_in_doubt
            and (mark := with_choice(source_fingerprint(reader, by_content=True), choice)) in known
        ):
            source["fingerprint"] = mark


def check_replaceable(folder: Folder, fingerprints: list[str]) -> None:
    """Raise InputError unless the files to import include all that the folder holds."""
    earlier = earlier_sources(folder)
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


def is_sound(store: Store) -> bool:
    try:
        store.verify()
    except InputError as error:
        logger.warning(f"{str(error).partition('. Restore')[0]}, so the genotypes are imported again")
        return False
    return True


def undo_adding(store: Store) -> None:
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
