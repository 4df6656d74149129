"""Reading `--kinship`: telling each file's format, and joining the files' entries into one matrix."""

import logging
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import is_present, opened
from skatter.io.kinship.dense import TextMatrix, read_dense
from skatter.io.kinship.entries import SAME_ENTRY, Entries, by_degree
from skatter.io.kinship.matrices import MATRIX_MARKET, read_gcta, read_matrix_market
from skatter.io.kinship.pair_tables import PairTable, read_pair_table
from skatter.io.kinship.pedigree import FAM_ROW, pedigree_header, read_pedigree
from skatter.io.samples import Samples
from skatter.io.tables.sample_lists import read_sample_list
from skatter.io.text.header import head_of, log_layout
from skatter.io.text.lines import Lines, clip
from skatter.io.text.records import TITLE_LINES
from skatter.stats.models.mixed.families import KinshipMatrix

logger = logging.getLogger(__name__)

GCTA_ENTRY = re.compile(r'"?\d+"?([\s,;]+)"?\d+"?(\1"?\d[\d.e+]*"?)?\1"?[-+.\dn]\S*', re.IGNORECASE)
PACKED = ("", ".gz", ".zst")
PACKING = r"(\.gz|\.zst)?$"


def _present(*stems: str) -> str | None:
    return next((stem + end for stem in stems for end in PACKED if is_present(stem + end)), None)


def _main_file(location: str) -> str:
    """The file of entries, where the name is that of a file beside it, or GCTA's prefix."""
    if location.endswith(".sampleIDs.txt"):
        stem = location.removesuffix(".sampleIDs.txt")
        return _present(stem) or stem
    stem = re.sub(r"(?<=\.grm)\.N\.bin$|\.id$", "", location)
    if stem == location and is_present(location):
        return location
    names = [name + end for name in (stem, f"{stem}.grm") for end in (".sp", "", ".bin")]
    found = list(dict.fromkeys(filter(None, map(_present, names))))
    if len(found) > 1:
        logger.info(f"Kinship: {location} is taken to mean {found[0]}, and not {found[1]}")
    return found[0] if found else location


def _id_file(location: str) -> str:
    return re.sub(rf"(\.sp|\.bin)?{PACKING}", "", location, count=1) + ".id"


def kinship_files(location: str) -> list[str]:
    """Every file that is read for one `--kinship`: that of the entries, then any list of samples."""
    main = _main_file(location)
    with opened(main):
        ids = _present(re.sub(PACKING, "", main) + ".sampleIDs.txt", _id_file(main))
    return [main] if ids is None else [main, ids]


def _listed(location: str, ids: str, samples: Samples) -> Samples:
    if (found := _present(ids)) is None:
        raise InputError(
            f"{location} holds a matrix, whose samples must be listed in {ids}, but there is no such file. "
            "If it is a table of pairs, give it the header 'IID1 IID2 KINSHIP'"
        )
    if not len(listed := read_sample_list(found, samples)):
        raise InputError(f"{found} lists no samples")
    return listed


def _read(location: str, samples: Samples) -> Entries | Array:
    ids = _id_file(location)
    if location.endswith(".bin"):
        return read_dense(location, None, _listed(location, ids, samples), samples)
    head = head_of(Lines.in_blocks(location), location).without("##")
    if not len(head):
        raise InputError(f"{location}: the file is empty")
    top = head.text[: TITLE_LINES + 1].to_pylist()
    if top[0].lower().startswith(MATRIX_MARKET):
        listed = _listed(location, re.sub(PACKING, "", location) + ".sampleIDs.txt", samples)
        return read_matrix_market(location, head, listed, samples)
    if table := PairTable.of_head(head):
        log_layout(table.layout, head)
        return read_pair_table(location, table, samples)
    if pedigree_header(head):
        return read_pedigree(location, samples)
    matrix = None if re.search(rf"\.(fam|psam|ped|sp|grm){PACKING}", location) else TextMatrix.of_head(head)
    entries = [GCTA_ENTRY.fullmatch(line[:200]) for line in top]
    first = next((row for row, entry in enumerate(entries) if entry), None)
    # A square of three or four samples can look like GCTA's entries.
    is_square = matrix is not None and (len(head) in (3, 4) or not all(entries[first:]))
    if first is not None and (entry := entries[first]) and not is_square:
        if first:
            logger.info(f"{location}: {first} lines above the entries are passed over")
        listed = _listed(location, ids, samples)
        return read_gcta(location, int(head.numbers[first]), 4 if entry[2] else 3, listed, samples)
    if matrix and len(head) > 1:
        return read_dense(
            location, matrix, _listed(location, ids, samples) if _present(ids) else None, samples
        )
    if any(map(FAM_ROW.fullmatch, top)):
        return read_pedigree(location, samples)
    raise InputError(
        f"{location}, line {head.numbers[0]}: {clip(top[0])} begins no known kinship file. Give a table with "
        "the columns IID1, IID2 and KINSHIP, a matrix, GCTA's or SAIGE's GRM, or a .fam or .psam"
    )


def _distinct(files: Sequence[Entries], samples: Samples) -> tuple[Array, Array]:
    """Each entry once, as row * samples + column in the lower triangle, and its value."""
    first, second, values, kept = (
        np.concatenate([getattr(file, name) for file in files])
        for name in ("first", "second", "values", "kept")
    )
    keys = np.maximum(first, second).astype(np.int64) * len(samples) + np.minimum(first, second)
    distinct, earliest = np.unique(keys[kept], return_index=True)
    earliest = np.flatnonzero(kept)[earliest]
    if not len(distinct):
        return distinct, values[earliest]
    at = np.minimum(np.searchsorted(distinct, keys), len(distinct) - 1)
    is_listed = distinct[at] == keys
    if (differs := is_listed & (np.abs(values - values[earliest[at]]) > SAME_ENTRY)).any():
        starts = offsets_of([len(file.values) for file in files])
        one, other = sorted((int(differs.argmax()), int(earliest[at[differs.argmax()]])))
        owners = np.searchsorted(starts, [one, other], "right") - 1
        places = [files[k].place(entry - starts[k]) for k, entry in zip(owners, (one, other))]
        raise InputError(
            f"{places[1]}: {samples.shown(first[other])} and {samples.shown(second[other])} have a kinship "
            f"of {values[other] / 2:g}, but of {values[one] / 2:g} in {places[0]}"
        )
    if repeats := is_listed.sum() - len(distinct):
        logger.info(f"Kinship: {repeats:,} entries repeat an earlier one, and count once")
    return distinct, values[earliest]


def read_kinship(locations: Sequence[str], samples: Samples) -> KinshipMatrix:
    """Read K, twice the kinship, as samples x samples. Its diagonal is 1 where no file gives it."""
    if not locations:
        raise InputError("--kinship needs a file")
    n = len(samples)
    names = dict.fromkeys(_main_file(str(location)) for location in locations)
    files = []
    for name in names:
        if not isinstance(read := _read(name, samples), np.ndarray):
            files.append(read)
        elif len(names) == 1:
            return read
        else:
            raise InputError(f"--kinship: {name} has a value for every pair, so no other file can add to it")
    keys, values = _distinct(files, samples)
    rows, columns = np.divmod(keys, n)
    diagonal = np.ones(n)
    diagonal[rows[rows == columns]] = values[rows == columns]
    is_pair = (rows != columns) & (values != 0)
    if is_pair.any():
        logger.info(
            f"Kinship: {is_pair.sum():,} pairs of genotyped relatives: {by_degree(values[is_pair] / 2)}"
        )
    else:
        logger.warning(f"Kinship: no two genotyped samples are related in {' or '.join(names)}")
    lower = sparse.csr_array((values[is_pair], (rows[is_pair], columns[is_pair])), (n, n))
    return sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))
