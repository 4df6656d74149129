"""Relationship matrices with a line for each entry, numbered into a list of samples: GCTA's and SAIGE's."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.kinship.entries import THIRD_DEGREE, Entries, genotyped_rows, warn_of_unlisted
from skatter.io.samples import Samples
from skatter.io.text.lines import Lines, clip
from skatter.io.text.numbers import require_numbers
from skatter.io.text.records import separator_of
from skatter.stats.models.mixed.families import LARGEST_FULL

logger = logging.getLogger(__name__)

MATRIX_MARKET = "%%matrixmarket"
LEAST_USUAL_DIAGONAL = 2**-0.5
LARGEST_DENSE = 5000  # samples; 12 million pairs take about a gigabyte to read
ENTRY_LAYOUTS = {
    2: "a row and a column",
    3: "a row, a column and a value",
    4: "a row, a column, a count and a value",
}


def least_kept(location: str, n_samples: int) -> float:
    """Give the least entry of a dense GRM that is kept, or 0 if all are."""
    if n_samples <= LARGEST_DENSE:
        return 0
    logger.warning(
        f"Kinship: {location} is too large to use in full, so its pairs below the third degree are taken as "
        f"unrelated. A .grm.bin or a square of text is used in full for up to {LARGEST_FULL:,} samples"
    )
    return 2 * THIRD_DEGREE


def _read_entries(
    blocks: Iterable[Lines], listed: Samples, base: int, width: int = 3, least: float = 0
) -> tuple[Array, Array, Array]:
    """Each entry's row and column from 0, (2, entries); its value; and its line.

    A line has `width` fields. The value is the last, or 1 if there are only two.
    """
    indices, values, numbers = [np.empty((2, 0), np.int32)], [np.empty(0)], [np.empty(0, np.int64)]
    for lines in filter(len, blocks):
        fields = lines.split(separator_of(lines, width))
        if len(odd := np.flatnonzero(fields.counts != width)):
            found = clip(" ".join(fields.row(odd[0])))
            raise fields.error(odd[0], f"expected {ENTRY_LAYOUTS[width]}, but found {found}")
        both = np.array([require_numbers(fields.column(k), fields.error, "an index") for k in (0, 1)]) - base
        if (outside := ((both < 0) | (both >= len(listed)) | (both % 1 != 0)).any(axis=0)).any():
            raise fields.error(
                int(outside.argmax()),
                f"{listed.source} lists {len(listed):,} samples, so an index must be a whole number "
                f"from {base} to {len(listed) - 1 + base}",
            )
        entries = np.ones(len(fields))
        if width > 2:
            entries = require_numbers(fields.column(width - 1), fields.error, "the value")
        kept = (entries >= least) | (both[0] == both[1]) | (least == 0)
        indices.append(both[:, kept].astype(np.int32))
        values.append(entries[kept])
        numbers.append(fields.numbers[kept])
    return np.concatenate(indices, axis=1), np.concatenate(values), np.concatenate(numbers)


def _check_diagonal(location: str, listed: Samples, indices: Array, values: Array, lines: Array) -> None:
    diagonal = np.flatnonzero(indices[0] == indices[1])
    if len(diagonal) and not LEAST_USUAL_DIAGONAL < (usual := np.median(values[diagonal])) < 2:
        raise InputError(
            f"{location}, line {lines[diagonal[0]]}: the diagonal is about {usual:.3g}, but a GRM's is "
            "about 1. It must hold twice the kinship, with 0.5 for siblings"
        )
    if len(bad := diagonal[values[diagonal] <= 0]):
        raise InputError(f"{location}, line {lines[bad[0]]}: the diagonal must be above 0")
    if absent := len(listed) - np.count_nonzero(np.bincount(indices[0, diagonal])):
        logger.warning(
            f"Kinship: {absent:,} samples of {listed.source} have no diagonal entry in {location}, and are "
            "given 1. Check that the file is whole, and that the two belong together"
        )


def entries_among(
    samples: Samples, location: str, kind: str, listed: Samples, entries: tuple[Array, Array, Array]
) -> Entries:
    """Check a matrix's entries, and keep those among the genotyped samples."""
    indices, values, lines = entries
    is_pair = indices[0] != indices[1]
    logger.info(f"Kinship: {location} is {kind}, with {len(listed):,} samples and {is_pair.sum():,} pairs")
    _check_diagonal(location, listed, *entries)
    rows = genotyped_rows(listed, samples)
    warn_of_unlisted(rows, samples, listed.source)
    known = (rows[indices] >= 0).all(axis=0)
    if count := np.sum(is_pair & ~known):
        logger.info(f"Kinship: {count:,} pairs of {location} are left out, as a sample is not genotyped")
    first, second = rows[indices[:, known]]
    return Entries(location, first, second, values[known], lines[known], np.ones(len(first), bool))


def read_gcta(location: str, first_line: int, width: int, listed: Samples, samples: Samples) -> Entries:
    """Read a .grm.sp, whose indices count from 0; or a .grm.gz, which has four columns and counts from 1."""
    blocks = (lines.where(lines.numbers >= first_line) for lines in Lines.in_blocks(location))
    if width == 3:
        return entries_among(samples, location, "GCTA's sparse GRM", listed, _read_entries(blocks, listed, 0))
    entries = _read_entries(blocks, listed, 1, width, least_kept(location, len(listed)))
    return entries_among(samples, location, "GCTA's GRM in text", listed, entries)


def read_matrix_market(location: str, header: Lines, listed: Samples, samples: Samples) -> Entries:
    """SAIGE's .mtx, whose indices count from 1 into the .sampleIDs.txt."""
    banner = header.text[0].as_py().lower().split()
    if (
        len(banner) != 5
        or banner[1:3] != ["matrix", "coordinate"]
        or banner[3] not in ("real", "integer", "pattern")
        or banner[4] not in ("symmetric", "general")
    ):
        raise InputError(f"{location}, line {header.numbers[0]}: expected 'matrix coordinate real symmetric'")
    blocks: Iterator[Lines] = filter(len, (lines.without("%") for lines in Lines.in_blocks(location)))
    if (top := next(blocks, None)) is None:
        raise InputError(f"{location}: the file ends before the matrix's size")
    size, where = top.text[0].as_py().split(), f"{location}, line {top.numbers[0]}"
    if len(size) != 3 or not all(word.isdecimal() for word in size):
        raise InputError(f"{where}: expected the numbers of rows, columns and entries")
    if {int(size[0]), int(size[1])} != {len(listed)}:
        raise InputError(
            f"{where}: the matrix is {size[0]} by {size[1]}, but {listed.source} lists {len(listed)} samples"
        )
    # A matrix whose entries are all 1 can be written as a pattern, with no values.
    entries = _read_entries(itertools.chain([top[1:]], blocks), listed, 1, 2 if banner[3] == "pattern" else 3)
    if len(entries[1]) != int(size[2]):
        raise InputError(
            f"{where}: {size[2]} entries are declared, but {len(entries[1])} follow; is the file whole?"
        )
    return entries_among(samples, location, "SAIGE's sparse GRM", listed, entries)
