"""A table with a row for each sample, whatever its format: its ID columns, and the others."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.text.lines import TEXT, clip

logger = logging.getLogger(__name__)

# In order of preference, as `plain` spells them.
SAMPLE_COLUMNS = (
    *("iid", "id2", "sampleid", "sample", "indid", "individualid", "eid", "personid", "subjectid", "id"),
    *("feid", "neid", "participanteid", "participantid", "userid", "researchid"),
)
FAMILY_COLUMNS = ("fid", "id1", "famid", "familyid")
# Any of these groups of names, when a table has all of the group, is part of a pedigree.
PEDIGREE_COLUMNS = (("pat", "mat"), ("fatid",), ("matid",), ("sid",))
NAMES_SHOWN = 30


class Fetched(NamedTuple):
    column: Callable[[int], pa.Array]  # gives the k-th of some columns, when it is asked for
    numbers: Array  # each row's line
    is_shared: bool = False  # whether `column` may be sent to workers


class ColumnReader(NamedTuple):
    """Reads a column when it is called, so that only one need be in memory."""

    read: Callable[[], "Column"]
    is_shared: bool = False  # whether it may be sent to workers

    def __call__(self) -> "Column":
        return self.read()


def plain(name: str) -> str:
    """A column's name without letter case, punctuation or a leading #."""
    return re.sub(r"[#\s_.]", "", name).lower()


def sample_columns(id_column: str | None) -> Sequence[str]:
    return [plain(id_column), *SAMPLE_COLUMNS] if id_column else SAMPLE_COLUMNS


def some(names: Sequence[str], most: int = NAMES_SHOWN) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def no_id_column(name: str, first: str) -> InputError:
    return InputError(
        f"{name} was read as a table of samples, but has no header with a sample column such as IID, and its "
        f"first columns hold no genotyped sample; it begins {clip(first)}. Name the column with --id-column"
    )


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type) and pc.all(pc.equal(column, pc.floor(column))).as_py():
        column = pc.cast(column, pa.int64(), safe=False)
    text = pc.utf8_trim_whitespace(pc.cast(column, TEXT).fill_null(""))
    return text if pc.all(pc.string_is_ascii(text)).as_py() else pc.utf8_normalize(text, "NFC")


@dataclass(frozen=True)
class Column:
    """One column's values, and where each came from."""

    name: str
    values: pa.Array
    source: str
    place: Callable[[int], str]
    separator: str = ""  # the file's, which says what a comma in a number means
    is_category: bool = False
    order: tuple[str, ...] = ()  # the levels of an ordered category

    def __str__(self) -> str:
        return f"{self.source}, column {self.name}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.place(row)}, column {self.name}: {cause}")

    def take(self, rows: Array) -> "Column":
        """The column's `rows`, (kept rows,), where -1 gives a missing value.

        Rows that are left out have no say in how the column is read.
        """
        if len(rows) == len(self.values) and rows[0] == 0 and (np.diff(rows) == 1).all():
            return self
        values = self.values.take(pa.array(rows, mask=rows < 0))
        return replace(self, values=values, place=lambda row: self.place(rows[row]))


@dataclass(frozen=True)
class Table:
    """`fetch` gives the columns at some positions."""

    name: str
    header: list[str]
    fetch: Callable[[list[int]], Fetched]
    id_column: str | None = None
    separator: str = ""
    unit: str = "line"
    categories: Mapping[str, tuple[str, ...]] = field(
        default_factory=dict
    )  # with their order, if they have one

    def _first_of(self, choices: Sequence[str]) -> int | None:
        names = [plain(name) for name in self.header]
        return next((names.index(choice) for choice in choices if choice in names), None)

    @property
    def _id_positions(self) -> list[int]:
        sample = self._first_of(sample_columns(self.id_column))
        family = self._first_of(FAMILY_COLUMNS)
        if sample is None:
            raise no_id_column(self.name, " ".join(self.header))
        return [sample] if family is None or family == sample else [sample, family]

    @property
    def id_columns(self) -> list[str]:
        """The names of the sample column, and of any family column."""
        return [self.header[k] for k in self._id_positions]

    @property
    def other_columns(self) -> list[str]:
        ids = self._id_positions
        return [name for k, name in enumerate(self.header) if name and k not in ids]

    def data_columns(self) -> list[str]:
        """What is analysed unless the user chooses: all but other IDs, and parents."""
        names = {plain(name) for name in self.header}
        pedigree = {name for group in PEDIGREE_COLUMNS if names >= set(group) for name in group}
        suspects = [name for name in self.other_columns if plain(name) in pedigree]
        loaded = [read() for read in self.load(suspects)[1]] if suspects else []
        measured = {column.name for column in loaded if _has_fractions(column.values)}
        ids = {*SAMPLE_COLUMNS, *FAMILY_COLUMNS, *pedigree}
        return [name for name in self.other_columns if plain(name) not in ids or name in measured]

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for k, name in enumerate(self.header):
            positions.setdefault(name.lower(), []).append(k)
        return positions

    def has(self, column: str) -> bool:
        return column.lower() in self._positions

    def position(self, column: str) -> int:
        """The number of a named column. Letter case counts only if two names differ by it."""
        found = self._positions.get(column.lower(), [])
        found = [k for k in found if self.header[k] == column] or found
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named {clip(column)}"
            )
        if not found:
            raise InputError(f"{self.name} has no column {clip(column)}. It has {some(self.header)}")
        return found[0]

    def load(self, names: Sequence[str]) -> tuple[Samples, list[ColumnReader]]:
        """Read the table's samples, and give a reader of each named column."""
        ids, positions = self._id_positions, [self.position(name) for name in names]
        fetched, numbers, is_shared = self.fetch([*ids, *positions])
        if not len(numbers):
            raise InputError(f"{self.name} has a header but no rows")
        iid, *fid = (as_text(fetched(k)) for k in range(len(ids)))
        # The readers hold only these, and not the table, since they may be sent to workers.
        source, unit, separator = self.name, self.unit, self.separator
        orders = [self.categories.get(self.header[position]) for position in positions]

        def place(row: int) -> str:
            return f"{unit} {numbers[row]}"

        def column(k: int) -> Column:
            category = orders[k] is not None, orders[k] or ()
            return Column(names[k], fetched(len(ids) + k), source, place, separator, *category)

        samples = Samples(self.name, iid, fid[0] if fid else None, place=place)
        return samples, [ColumnReader(partial(column, k), is_shared) for k in range(len(names))]


def _has_fractions(values: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(as_text(values), r"^-?\d*[.,]\d+$")).as_py())


def is_row_count(values: Array) -> bool:
    """Whether `values`, (rows,), are the text 0, 1, 2, ... or 1, 2, 3, ..., as default row names are."""
    return any(np.array_equal(values, (np.arange(len(values)) + first).astype(str)) for first in (0, 1))
