"""Sparse relationship matrices, whose entries are numbered into a list of samples: GCTA's and SAIGE's."""

import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.kinship.entries import Entries, genotyped_rows, warn_of_unlisted
from skatter.io.samples import Samples
from skatter.io.text.lines import WHITE_SPACE, Lines, clip
from skatter.io.text.numbers import require_numbers

logger = logging.getLogger(__name__)

MATRIX_MARKET = "%%matrixmarket"
LEAST_USUAL_DIAGONAL = 2**-0.5


def _read_ids(location: str) -> Samples:
    """IID, or FID and IID. PLINK 2 can put a header above them."""
    lines = Lines.read(location)
    if lines.text[0].as_py().upper().startswith(("#FID", "#IID")):
        lines = lines[1:]
    if not len(lines):
        raise InputError(f"{location} lists no samples")
    fields = lines.split(WHITE_SPACE)
    width = int(fields.counts[0])
    if len(odd := np.flatnonzero((fields.counts != width) | (fields.counts > 2))):
        raise fields.error(odd[0], "every line must hold an IID, or every line an FID and an IID")
    families = fields.column(0) if width == 2 else None
    return Samples(
        location, fields.column(width - 1), families, place=lambda row: f"line {fields.numbers[row]}"
    )


def _read_entries(
    blocks: Iterable[Lines], listed: Samples, base: int, has_values: bool = True
) -> tuple[Array, Array, Array]:
    """Each entry's row and column from 0, (2, entries); its value; and its line."""
    indices, values, numbers = [np.empty((2, 0), np.int32)], [np.empty(0)], [np.empty(0, np.int64)]
    layout = "a row, a column and a value" if has_values else "a row and a column"
    for lines in filter(len, blocks):
        fields = lines.split(WHITE_SPACE)
        if len(odd := np.flatnonzero(fields.counts != 2 + has_values)):
            raise fields.error(odd[0], f"expected {layout}, but found {clip(' '.join(fields.row(odd[0])))}")
        both = np.array([require_numbers(fields.column(k), fields.error, "an index") for k in (0, 1)]) - base
        if (outside := ((both < 0) | (both >= len(listed)) | (both % 1 != 0)).any(axis=0)).any():
            raise fields.error(
                int(outside.argmax()),
                f"{listed.source} lists {len(listed):,} samples, so an index must be a whole number "
                f"from {base} to {len(listed) - 1 + base}",
            )
        indices.append(both.astype(np.int32))
        values.append(
            require_numbers(fields.column(2), fields.error, "the value")
            if has_values
            else np.ones(len(fields))
        )
        numbers.append(fields.numbers)
    return np.concatenate(indices, axis=1), np.concatenate(values), np.concatenate(numbers)


def _check_diagonal(location: str, listed: Samples, indices: Array, values: Array, lines: Array) -> None:
    own = np.flatnonzero(indices[0] == indices[1])
    if len(own) and not LEAST_USUAL_DIAGONAL < (usual := np.median(values[own])) < 2:
        raise InputError(
            f"{location}, line {lines[own[0]]}: the diagonal is about {usual:.3g}, but a GRM's is about 1. "
            "It must hold twice the kinship, with 0.5 for siblings"
        )
    if len(bad := own[values[own] <= 0]):
        raise InputError(f"{location}, line {lines[bad[0]]}: the diagonal must be above 0")
    if absent := len(listed) - np.count_nonzero(np.bincount(indices[0, own])):
        logger.warning(
            f"Kinship: {absent:,} samples of {listed.source} have no diagonal entry in {location}, and are "
            "given 1. Check that the file is whole, and that the two belong together"
        )


def _among(
    samples: Samples, location: str, kind: str, listed: Samples, entries: tuple[Array, Array, Array]
) -> Entries:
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


def read_gcta(location: str, ids: str, samples: Samples) -> Entries:
    """A .grm.sp, whose indices count from 0 into the .grm.id."""
    listed = _read_ids(ids)
    entries = _read_entries(Lines.in_blocks(location), listed, 0)
    return _among(samples, location, "GCTA's sparse GRM", listed, entries)


def read_matrix_market(location: str, header: Lines, ids: str, samples: Samples) -> Entries:
    """SAIGE's .mtx, whose indices count from 1 into the .sampleIDs.txt."""
    banner = header.text[0].as_py().lower().split()
    if (
        len(banner) != 5
        or banner[1:3] != ["matrix", "coordinate"]
        or banner[3] not in ("real", "integer", "pattern")
        or banner[4] not in ("symmetric", "general")
    ):
        raise InputError(f"{location}, line {header.numbers[0]}: expected 'matrix coordinate real symmetric'")
    listed = _read_ids(ids)
    blocks: Iterator[Lines] = filter(len, (lines.without("%") for lines in Lines.in_blocks(location)))
    if (top := next(blocks, None)) is None:
        raise InputError(f"{location}: the file ends before the matrix's size")
    size, where = top.text[0].as_py().split(), f"{location}, line {top.numbers[0]}"
    if len(size) != 3 or not all(word.isdecimal() for word in size):
        raise InputError(f"{where}: expected the numbers of rows, columns and entries")
    if {int(size[0]), int(size[1])} != {len(listed)}:
        raise InputError(
            f"{where}: the matrix is {size[0]} by {size[1]}, but {ids} lists {len(listed)} samples"
        )
    # A matrix whose entries are all 1 can be written as a pattern, with no values.
    entries = _read_entries(itertools.chain([top[1:]], blocks), listed, 1, banner[3] != "pattern")
    if len(entries[1]) != int(size[2]):
        raise InputError(
            f"{where}: {size[2]} entries are declared, but {len(entries[1])} follow; is the file whole?"
        )
    return _among(samples, location, "SAIGE's sparse GRM", listed, entries)
