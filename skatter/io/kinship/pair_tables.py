"""Tables with a row for each pair: PLINK's, KING's, Hail's, UK Biobank's and others."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.kinship.entries import (
    FIRST_DEGREE,
    IDENTICAL,
    THIRD_DEGREE,
    Entries,
    genotyped_rows,
    parse_estimates,
)
from skatter.io.samples import Samples, join_text
from skatter.io.text.header import Layout, columns_in_blocks, find_layout
from skatter.io.text.lines import TEXT, Lines, holds
from skatter.io.text.records import TITLE_LINES

logger = logging.getLogger(__name__)

ID_COLUMNS = (
    *(("IID1", "IID2"), ("ID1", "ID2"), ("INDV1", "INDV2"), ("SAMPLE_ID_1", "SAMPLE_ID_2")),
    *(("I.S", "J.S"), ("I", "J"), ("S_1", "S")),  # Hail's
)
# Each column that can hold the relatedness, best first, with what turns it into a kinship.
VALUE_COLUMNS = {"KINSHIP": 1.0, "KIN": 1.0, "PROPIBD": 0.5, "RELATEDNESS_PHI": 1.0, "PHI": 1.0}
VALUE_COLUMNS |= {"PI_HAT": 0.5, "IBD.PI_HAT": 0.5, "IBD": 0.5}
# Hail exports a struct as JSON: {"s":"ID"}, or {"Z0":0.25,...,"PI_HAT":0.5}.
IN_STRUCT = r'^\{.*"(?:s|PI_HAT)": ?"?([^",}]*).*\}$'
UK_BIOBANK = ["ID1", "ID2", "HETHET", "IBS0", "KINSHIP"]
LARGEST_KINSHIP = 2**-0.5  # as far above that of twins as the degrees are apart
RESCALE = "A table of pairs must hold kinships, with 0.25 for siblings; halve a GRM's values"


def _upper(header: list[str]) -> list[str]:
    return [name.lstrip("#").upper() for name in header]


def _id_columns(header: list[str]) -> tuple[str, str] | None:
    return next((pair for pair in ID_COLUMNS if set(pair) <= set(_upper(header))), None)


@dataclass(frozen=True)
class PairTable:
    """A table's layout, and which of its columns matter."""

    layout: Layout
    ids: tuple[str, str]
    value: str

    @classmethod
    def of_head(cls, head: Lines) -> "PairTable | None":
        """Find a table's layout, or None if no header near the top names two samples."""
        layout = find_layout(head, lambda header: 2 * bool(_id_columns(header)), within=TITLE_LINES + 1)
        if layout is None or not (ids := _id_columns(layout.header)):
            return None
        columns, where = _upper(layout.header), f"{head.name}, line {layout.after_line}"
        value = next((name for name in VALUE_COLUMNS if name in columns), None)
        if value is None:
            raise InputError(f"{where}: the header has no KINSHIP, kin, phi, PropIBD or PI_HAT column")
        if repeated := [name for name in (*ids, value) if columns.count(name) > 1]:
            raise InputError(f"{where}: the header has two {repeated[0]} columns")
        return cls(layout, ids, value)

    @property
    def columns(self) -> list[str]:
        return _upper(self.layout.header)

    @property
    def families(self) -> tuple[str, str] | None:
        """KING's .kin has one FID for both people."""
        return next(
            (two for two in (("FID1", "FID2"), ("FID", "FID")) if set(two) <= set(self.columns)), None
        )

    @property
    def description(self) -> str:
        heading = self.layout.header[self.columns.index(self.value)]
        doubled = " as twice the kinship" if VALUE_COLUMNS[self.value] == 0.5 else ""
        return f"a table of pairs, whose {heading} is read{doubled}"


def _kinships(column: pa.Array, lines: Array, location: str, table: PairTable) -> Array:
    def blame(row: int, cause: str) -> InputError:
        return InputError(f"{location}, line {lines[row]}: {cause}")

    values = parse_estimates(column, blame, table.layout.separator, "the kinship")
    kinship: Array = values * VALUE_COLUMNS[table.value]
    return kinship


def _read_pairs(location: str, table: PairTable) -> tuple[Samples, Array, Array, Array]:
    """The people; each row's two people, (2, rows); its kinship; and its line."""
    sides: list[list[pa.Array]] = [[], []]
    kinships, lines = [np.empty(0)], [np.empty(0, np.int32)]
    wanted = list(dict.fromkeys([*table.ids, table.value, *(table.families or ())]))
    positions = np.array([table.columns.index(name) for name in wanted])
    for cells, numbers in columns_in_blocks(Lines.in_blocks(location), table.layout, positions):
        cells = pc.replace_substring_regex(cells, IN_STRUCT, r"\1") if holds(cells, "{") else cells
        columns = {name: cells.slice(k * len(numbers), len(numbers)) for k, name in enumerate(wanted)}
        for side, names in enumerate(sides):
            ids = columns[table.ids[side]]
            if table.families:
                ids = join_text(columns[table.families[side]], ids, "\n")
            names.append(ids.dictionary_encode())
        kinships.append(_kinships(columns[table.value], numbers, location, table))
        lines.append(numbers.astype(np.int32))
    blocks = sides[0] + sides[1] or [pa.array([], TEXT).dictionary_encode()]
    encoded = pa.chunked_array(blocks).unify_dictionaries().combine_chunks()
    people = Samples(location, encoded.dictionary)
    if table.families:
        halves = pc.split_pattern(encoded.dictionary, "\n")
        people = Samples(location, pc.list_element(halves, 1), pc.list_element(halves, 0))
    return people, encoded.indices.to_numpy().reshape(2, -1), np.concatenate(kinships), np.concatenate(lines)


def _check_scale(location: str, pairs: Array, kinship: Array, lines: Array) -> None:
    """Refuse a table of twice the kinship, in which first-degree relatives would pass for twins."""
    is_self = pairs[0] == pairs[1]
    is_diagonal = is_self & np.isfinite(kinship)
    too_large = (kinship > LARGEST_KINSHIP) & ~is_self
    if is_diagonal.any() and np.median(kinship[is_diagonal]) > LARGEST_KINSHIP:
        too_large |= is_diagonal & (kinship > LARGEST_KINSHIP)
    if (impossible := too_large | (is_self & ((kinship <= 0) | (kinship > 1)))).any():
        row = impossible.argmax()
        whose = "a sample's kinship with itself" if is_self[row] else "the kinship"
        remedy = f". {RESCALE}" if kinship[row] > 0 else ""
        raise InputError(f"{location}, line {lines[row]}: {whose} is {kinship[row]:g}{remedy}")
    twins = (kinship >= IDENTICAL) & ~is_self
    if not twins.any():
        return
    size = pairs.max() + 1
    graph = sparse.csr_array((np.ones(twins.sum()), tuple(pairs[:, twins])), (size, size))
    graph = (graph + graph.T > 0).astype(float)
    # Two twins of one person are each other's twins. Two parents of one person are not.
    n_twins = graph.sum(axis=1)
    is_between = (n_twins > 1) & ((graph @ graph).multiply(graph).sum(axis=1) == 0)
    is_mostly_twins = 2 * twins.sum() > np.sum((kinship >= FIRST_DEGREE) & ~is_self)
    if is_mostly_twins and is_between.sum() > 0.05 * np.count_nonzero(n_twins):
        row = np.argmax(twins & is_between[pairs].any(axis=0))
        raise InputError(
            f"{location}, line {lines[row]}: a kinship of {kinship[row]:g} makes one sample identical to "
            f"two that are not identical to each other. {RESCALE}"
        )
    if is_mostly_twins:
        logger.warning(
            f"Kinship: most close pairs in {location} are identical, as in a study of twins. "
            f"If they are not, it is on the wrong scale. {RESCALE}"
        )


def _are_exact(kinship: Array) -> bool:
    """Whether these are all fractions from a pedigree, printed to four places or in full."""
    short = np.abs(kinship - np.round(kinship * 2**8) / 2**8) < 5.1e-5
    full = np.abs(kinship - np.round(kinship * 2**14) / 2**14) < 1e-7
    return bool(np.all((kinship >= 0) & (short | full)))


def read_pair_table(location: str, table: PairTable, samples: Samples) -> Entries:
    """Estimates below the third degree count as 0: most are noise, which would join everyone together."""
    people, pairs, kinship, lines = _read_pairs(location, table)
    logger.info(f"Kinship: {location} is {table.description}, with {len(kinship):,} pairs")
    _check_scale(location, pairs, kinship, lines)
    withdrawn = np.zeros(len(people), bool)
    if set(table.columns) - {""} == set(UK_BIOBANK):
        withdrawn = pc.match_substring_regex(people.iid, r"^-\d+$").to_numpy(zero_copy_only=False)
    rows = (genotyped_rows(people, samples) if len(people) else np.empty(0)).astype(np.int32)[pairs]
    usable = np.ones(len(kinship), bool)
    for reason, left_out in {
        "have a withdrawn participant's negative ID": withdrawn[pairs].any(axis=0),
        "have a sample that is not genotyped": (rows < 0).any(axis=0),
        "have no estimate": ~np.isfinite(kinship),
    }.items():
        if count := np.sum(usable & left_out):
            logger.info(f"Kinship: {count:,} pairs of {location} are left out, as they {reason}")
        usable &= ~left_out
    rows, kinship, lines = rows[:, usable], kinship[usable], lines[usable]
    kept = (kinship >= THIRD_DEGREE) | (rows[0] == rows[1])
    if _are_exact(kinship[~kept]):
        kept |= kinship > 0
    elif count := np.sum(~kept):
        logger.info(
            f"Kinship: {count:,} pairs of {location} are taken as unrelated, as their estimates are "
            f"below the third degree ({THIRD_DEGREE:.4f})"
        )
    return Entries(location, rows[0], rows[1], 2 * kinship, lines, kept)
