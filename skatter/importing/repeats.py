"""What an added file shares with the store, which cannot replace a variant's calls."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.places import Intervals
from skatter.io.catalog.shelves import Shelves, SitesInMemory
from skatter.io.samples import positions_in
from skatter.io.store import chunks
from skatter.io.store.segments import Segment, read_sites
from skatter.io.store.store import Store

logger = logging.getLogger(__name__)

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
