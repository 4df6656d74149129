"""Annotations' fields, such as REVEL or LoF, as text. A cell may list several values."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.catalog.named_rows import LINE, Origin
from skatter.io.sorted_rows import column_of
from skatter.io.text.blocks import Blocks
from skatter.io.text.lines import TEXT, Fields, clip, holds
from skatter.io.text.numbers import DECIMAL_COMMA, GROUPED, PLAIN, Blame, commas_are_decimal, parse_numbers

logger = logging.getLogger(__name__)

BETWEEN_ITEMS = r"[&,;|]|\\x3b"  # ANNOVAR writes a semicolon as \x3b
BETWEEN_VALUES = rf"{BETWEEN_ITEMS}|[()]"
WORD_BEFORE_NUMBER = r"[^&,;|()]*\(([-+.\de]*)\)"  # as in deleterious(0.01)
LABEL = "label"
# In a table of rows, a field's column is this and the name that it was wanted under.
FIELD = "field:"
# Where a row has a record for each transcript, its fields are lists, and this column has the records' lines.
RECORD_LINES = "record_lines"


@dataclass(frozen=True)
class Field:
    name: str
    cells: pa.Array
    error: Blame

    def take(self, rows: Array) -> "Field":
        """A row of -1 is empty."""
        cells = self.cells.take(pa.array(rows, mask=rows < 0)).fill_null("")
        return Field(self.name, cells, lambda row, cause: self.error(int(rows[row]), cause))

    @classmethod
    def joined(cls, parts: Sequence["Field"]) -> "Field":
        """Make one field of several with the same rows. A cell lists the values of all."""
        if len(parts) == 1:
            return parts[0]

        def error(row: int, cause: str) -> InputError:
            return next((part for part in parts if part.cells[row].as_py()), parts[0]).error(row, cause)

        cells = pc.binary_join_element_wise(*(part.cells for part in parts), pa.scalar(";", TEXT))
        return cls(parts[0].name, pc.utf8_trim(cells, ";"), error)

    @cached_property
    def _distinct(self) -> tuple[pa.Array, Array, Array]:
        """The values of the distinct cells, in lower case; the cell of each; and each row's cell."""
        encoded = self.cells.dictionary_encode()
        values, cells = pc.utf8_lower(encoded.dictionary), np.arange(len(encoded.dictionary))
        if any(holds(values, mark) for mark in "&,;|\\()"):
            lists = pc.split_pattern_regex(values, BETWEEN_VALUES)
            values, cells = lists.values, owners(lists.offsets.to_numpy())
        return pc.utf8_trim_whitespace(values), cells, encoded.indices.to_numpy()

    def any_value(self, marked: Array) -> Array:
        """Say for each row whether it has one of the `values` that are marked."""
        _, cell, source_cell = self._distinct
        return np.asarray(np.bincount(cell, marked)[source_cell] > 0) if len(cell) else np.empty(0, bool)

    @property
    def values(self) -> pa.Array:
        return self._distinct[0]

    @cached_property
    def parsed(self) -> tuple[Array, Array]:
        """Each of `values` as a number or NaN, and whether it is a word."""
        _, cell, source_cell = self._distinct
        return parse_numbers(
            self.values, lambda k, cause: self.error(int(np.argmax(source_cell == cell[k])), cause)
        )

    def _in_cells(self, pattern: str) -> Array:
        encoded = self.cells.dictionary_encode()
        found = pc.match_substring_regex(encoded.dictionary, pattern, ignore_case=True)
        return np.asarray(np.asarray(found, bool)[encoded.indices.to_numpy()])

    @cached_property
    def _joined_words(self) -> dict[int, set[str]]:
        """The parts of each of `values` that is like ClinVar's Pathogenic/Likely_pathogenic."""
        joined = np.flatnonzero(np.asarray(pc.match_substring_regex(self.values, r"\pL/\pL"), bool))
        words = self.values.take(joined).to_pylist()
        return {k: set(word.split("/")) for k, word in zip(joined.tolist(), words)}

    def has_one_of(self, words: Collection[str]) -> Array:
        """Say for each row whether it holds one of these words or numbers. A/B needs both A and B."""
        listed = {word.lower() for word in words}
        marked = np.array(pc.is_in(self.values, pa.array(listed, TEXT)), bool)
        if numbers := [float(word) for word in listed if PLAIN.fullmatch(word)]:
            marked |= np.isin(self.parsed[0], numbers)
        marked[[k for k, parts in self._joined_words.items() if parts <= listed]] = True
        found = self.any_value(marked)
        for word in listed:
            if re.search(BETWEEN_VALUES, word):  # such as missense(5/5), which `values` has in two parts
                found |= self._in_cells(rf"(^|{BETWEEN_ITEMS})\s*\Q{word}\E\s*($|{BETWEEN_ITEMS})")
        return found

    def near_misses(self, words: Collection[str]) -> set[str]:
        """Find the values such as A/B of which only a part is among these words."""
        listed = {word.lower() for word in words}
        partly = [k for k, parts in self._joined_words.items() if parts & listed and parts - listed]
        return set(self.values.take(pa.array(partly, pa.int64())).to_pylist()) - listed

    @cached_property
    def numbers(self) -> Array:
        """Each of `values`. A word may name a number, as in deleterious(0.01), but not stand by itself."""
        numbers, is_word = self.parsed
        if is_word.any():
            cells = pc.replace_substring_regex(self.cells, WORD_BEFORE_NUMBER, r"\1")
            bare = Field(self.name, cells, self.error)
            if len(bad := np.flatnonzero(bare.any_value(bare.parsed[1]))):
                shown = clip(self.cells[bad[0]].as_py())
                raise self.error(int(bad[0]), f"{self.name} must be a number, not {shown}")
        return numbers

    def largest(self) -> Array:
        """Find each row's largest number, or NaN."""
        _, cell, source_cell = self._distinct
        found = np.full(cell.max(initial=0) + 1, np.nan)
        np.fmax.at(found, cell, self.numbers)
        return np.asarray(found[source_cell])


class FieldNames(NamedTuple):
    """The fields of one file."""

    known: list[str]  # all that it has
    spellings: dict[str, str]  # its own name for each wanted one that it has

    @classmethod
    def of(cls, headings: list[str], wanted: Collection[str], source: str) -> "FieldNames":
        return cls(headings, {name: headings[k] for name, k in find_fields(wanted, headings, source).items()})

    def joined(self, other: "FieldNames") -> "FieldNames":
        return FieldNames(list(dict.fromkeys(self.known + other.known)), self.spellings | other.spellings)

    def read(self, table: pa.Table, origin: Origin) -> tuple[Array, dict[str, Field]]:
        """Take the fields from some rows of the file. Also give each record's row."""
        rows, cells = np.arange(len(table)), {}
        for name in self.spellings:
            if FIELD + name in table.column_names:
                cells[name] = column_of(table, FIELD + name)
        if cells and RECORD_LINES in table.column_names:
            lines = column_of(table, RECORD_LINES)
            rows, table = pc.list_parent_indices(lines).to_numpy(), pa.table({LINE: lines.flatten()})
            cells = {name: lists.flatten() for name, lists in cells.items()}
        blame = origin.blame(table)
        return rows, {name: Field(self.spellings[name], column, blame) for name, column in cells.items()}


def find_fields(
    wanted: Collection[str], names: Sequence[str], source: str, prefix: str = ""
) -> dict[str, int]:
    """Find each wanted field among a file's `names`: as it is spelled, or else in any letter case.

    A wanted name may begin with `prefix` and a slash. One that fits two fields is an error.
    """
    found = {}
    for name in sorted(wanted):
        bare = name[len(prefix) + 1 :] if prefix and name.lower().startswith(f"{prefix.lower()}/") else name
        alike = [k for k, other in enumerate(names) if other.lower() == bare.lower()]
        alike = [k for k in alike if names[k] == bare] or alike
        if len(alike) > 1:
            first, second = (names[k] for k in alike[:2])
            remedy = "Rename one" if first == second else "Spell it as one of them"
            raise InputError(f"{source}: {clip(name)} could be the field {first} or {second}. {remedy}")
        if alike:
            found[name] = alike[0]
    return found


def _with_decimal_points(field: Field, blocks: Blocks, separator: str) -> Field:
    """Rewrite a column whose commas are all inside numbers, as in 31,54. Any other commas part a list."""
    if not holds(field.cells, ","):
        return field
    cells, question = (
        field.cells.filter(pc.match_substring(field.cells, ",")),
        f"what {field.name}'s commas are",
    )
    items = pc.unique(pc.split_pattern_regex(pc.utf8_lower(cells), r"[&;|()]").values).to_pylist()
    items = [item.strip() for item in items if "," in item]
    if not items:
        return field
    if not all(DECIMAL_COMMA.fullmatch(item) or GROUPED.fullmatch(item) for item in items):
        blocks.agree(question, "lists")
        return field

    def blame(item: str, cause: str) -> InputError:
        row = pc.index(pc.match_substring(field.cells, item, ignore_case=True), True).as_py()
        return field.error(row, f"{field.name} is {clip(item)}: {cause}")

    is_decimal = commas_are_decimal(items, separator, blame)
    if blocks.agree(question, is_decimal):
        logger.log(
            logging.INFO if separator == ";" else logging.WARNING,
            f"{blocks.name}: the comma in {field.name}'s {clip(items[0])} is taken "
            + ("for a decimal mark" if is_decimal else "to group thousands")
            + ". Write ; between the values of a list",
        )
    cells = pc.replace_substring_regex(field.cells, r"(\d)[. '](\d{3}[,. '])", r"\1\2")
    return Field(field.name, pc.replace_substring(cells, ",", "." * is_decimal), field.error)


def field_columns(
    table: Fields, headings: Sequence[str], wanted: Collection[str], blocks: Blocks, separator: str = ""
) -> dict[str, pa.Array]:
    """Take the wanted fields from one of a table's `blocks`, as columns for its rows."""
    columns = find_fields(wanted, headings, table.name)
    if columns:
        table.require(max(columns.values()) + 1, " ".join(headings))
    return {
        FIELD + name: _with_decimal_points(
            Field(headings[k], table.column(k), table.error), blocks, separator
        ).cells
        for name, k in columns.items()
    }
