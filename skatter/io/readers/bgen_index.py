"""A BGEN's .bgi, the SQLite file of bgenix, which says where the chosen variants lie."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import is_present, on_disk, opened
from skatter.io.readers.batch import site_table
from skatter.io.readers.bgen_file import BgenFile
from skatter.io.readers.sieve import Sieve

logger = logging.getLogger(__name__)

QUERY = "SELECT file_start_position, size_in_bytes, chromosome, position, rsid, allele1 FROM Variant"
ROWS_AT_ONCE = 1 << 16


def _check_row(bgen: BgenFile, start: int, size: int, chrom: str, position: int, rsid: str) -> None:
    with opened(bgen.path) as file:
        (site,) = next(bgen.records_without_calls(file, start, start + size)).sites.to_pylist()
    if (site["chrom"], site["position"]) != (chrom, position) or rsid not in (site["id"], "", "."):
        raise ValueError(f"its variant at {chrom}:{position} is another in the file")


def _read_index(bgen: BgenFile, path: str, sieve: Sieve) -> tuple[Array, Array]:
    chosen, n_variants, n_bytes = [np.empty((0, 2), np.int64)], 0, 0
    with closing(sqlite3.connect(f"{Path(path).as_uri()}?immutable=1", uri=True)) as index:
        cursor = index.execute(QUERY)
        while rows := cursor.fetchmany(ROWS_AT_ONCE):
            _check_row(bgen, *rows[-1][:5])
            spans = np.array([row[:2] for row in rows], np.int64)
            sites = site_table([(*row[2:], ".", True) for row in rows])
            # With no rsID, a variant goes by its other ID, which the index does not have.
            lacks_id = pc.match_substring_regex(sites["id"], r"^\.?$").to_numpy()
            chosen.append(spans[sieve.passes(sites, lacks_id)])
            n_variants, n_bytes = n_variants + len(rows), n_bytes + int(spans[:, 1].sum())
    if (n_variants, n_bytes) != (bgen.n_variants, bgen.size - bgen.first_record):
        raise ValueError(f"it lists {n_variants:,} variants of {n_bytes:,} bytes")
    spans = np.concatenate(chosen)
    starts, sizes = spans[np.argsort(spans[:, 0])].T
    return starts, starts + sizes


def indexed_records(bgen: BgenFile, sieve: Sieve) -> tuple[Array, Array] | None:
    """Find where the chosen records start and stop, or give None if there is no index that fits the file."""
    if not is_present(location := f"{bgen.path}.bgi"):
        return None
    try:
        with on_disk(location) as path:
            return _read_index(bgen, path, sieve)
    except (sqlite3.Error, InputError, ValueError, TypeError, OverflowError, StopIteration) as error:
        logger.warning(f"{location} does not fit its BGEN, and is not used ({error})")
        return None
