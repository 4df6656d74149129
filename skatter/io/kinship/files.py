"""Reading `--kinship`: telling each file's format, and joining the files' entries into one matrix."""

import logging
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import is_present
from skatter.io.kinship.entries import Entries, by_degree
from skatter.io.kinship.matrices import MATRIX_MARKET, read_gcta, read_matrix_market
from skatter.io.kinship.pair_tables import PairTable, read_pair_table
from skatter.io.kinship.pedigree import read_pedigree
from skatter.io.samples import Samples
from skatter.io.text.header import head_of, log_layout
from skatter.io.text.lines import Lines, clip

logger = logging.getLogger(__name__)

GCTA_ENTRY = re.compile(r"\d+\s+\d+\s+\S+")
FAM_ROW = re.compile(r"(\S+\s+){4}([\dMFU.]|-9|NA|male|female)(\s.*)?", re.IGNORECASE)
PSAM_HEADER = re.compile(r"#?(FID\s+)?IID(\s.*)?", re.IGNORECASE)
PACKED = ("", ".gz", ".zst")
SAME_ENTRY = 2.1e-4  # KING prints a kinship to four places


def _main_file(location: str) -> str:
    """The file of entries, where the name is that of its list of samples, or GCTA's prefix."""
    if location.endswith(".sampleIDs.txt"):
        stems = [location.removesuffix(".sampleIDs.txt")]
    elif location.endswith(".grm.id"):
        stems = [location.removesuffix(".id") + ".sp"]
    else:
        stems = [location, f"{location}.grm.sp", f"{location}.sp"]
    found = next((stem + end for stem in stems for end in PACKED if is_present(stem + end)), None)
    prefix = re.sub(r"\.grm(\.id|\.bin)?$", "", location)
    if (found is None or found.endswith(".grm.bin")) and is_present(f"{prefix}.grm.bin"):
        raise InputError(f"{prefix}.grm.bin is a dense GRM; make it sparse with GCTA's --make-bK-sparse")
    return found or stems[0]


def _first_line(location: str) -> Lines:
    for lines in Lines.in_blocks(location):
        if len(lines := lines.without("##")):
            return lines[:1]
    raise InputError(f"{location}: the file is empty")


def _sample_list(location: str, first_line: str) -> str | None:
    """Where a matrix's samples are listed. None for the formats that name their own."""
    stem = re.sub(r"\.(gz|zst)$", "", location)
    if first_line.lower().startswith(MATRIX_MARKET):
        name = f"{stem}.sampleIDs.txt"
    elif GCTA_ENTRY.fullmatch(first_line):
        name = f"{stem.removesuffix('.sp')}.id"
    else:
        return None
    found = next((name + end for end in PACKED if is_present(name + end)), None)
    if found is None:
        raise InputError(
            f"{location} holds a matrix, whose samples must be listed in {name}, but there is no such file. "
            "If it is a table of pairs, give it the header 'IID1 IID2 KINSHIP'"
        )
    return found


def kinship_files(location: str) -> list[str]:
    """Every file that is read for one `--kinship`: that of the entries, then any list of samples."""
    main = _main_file(location)
    ids = _sample_list(main, _first_line(main).text[0].as_py().strip())
    return [main] if ids is None else [main, ids]


def _read(location: str, samples: Samples) -> Entries:
    header = _first_line(location)
    text = header.text[0].as_py().strip()
    if ids := _sample_list(location, text):
        if GCTA_ENTRY.fullmatch(text):
            return read_gcta(location, ids, samples)
        return read_matrix_market(location, header, ids, samples)
    head = head_of(Lines.in_blocks(location), location)
    if table := PairTable.of_head(head):
        log_layout(table.layout, head)
        return read_pair_table(location, table, samples)
    if PSAM_HEADER.fullmatch(text) or FAM_ROW.fullmatch(text):
        return read_pedigree(location, samples)
    raise InputError(
        f"{location}, line {header.numbers[0]}: {clip(text)} begins no known kinship file. Give a table with "
        "the columns IID1, IID2 and KINSHIP, GCTA's .grm.sp, SAIGE's .mtx, or a .fam or .psam"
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


def read_kinship(locations: Sequence[str], samples: Samples) -> sparse.csr_array:
    """K, twice the kinship: symmetric, (samples, samples), with 1 on the diagonal where no file gives it."""
    if not locations:
        raise InputError("--kinship needs a file")
    n = len(samples)
    names = dict.fromkeys(_main_file(str(location)) for location in locations)
    keys, values = _distinct([_read(name, samples) for name in names], samples)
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
