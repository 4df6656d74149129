"""Another tool's table, read by its columns' names a block at a time."""

import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.readers import bgzf
from skatter.io.text.header import columns_in_blocks, find_layout, head_of
from skatter.io.text.lines import Lines, clip
from skatter.io.text.numbers import parse_numbers, require_numbers, require_positions


def require_whole_bgzip(path: str) -> None:
    """Refuse a bgzip file that was cut between two blocks, which would unpack without an error."""
    with opened(path) as file:
        is_bgzip = bgzf.block_size(file.read(bgzf.HEADER_BYTES)) is not None
        file.seek(max(file.seek(0, os.SEEK_END) - len(bgzf.END), 0))
        if is_bgzip and file.read() != bgzf.END:
            raise InputError(f"{path}: the file is truncated (it lacks the block that ends a bgzip file)")


@dataclass(frozen=True)
class Rows:
    """Some of a table's rows, as text."""

    path: str
    columns: Mapping[str, pa.Array]
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> pa.Array:
        return self.columns[name]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def refuse(self, marked: Array | pa.Array, column: str, cause: str) -> None:
        """Raise an error at the first marked row, with its value in a column."""
        if len(rows := np.flatnonzero(marked)):
            raise self.error(rows[0], f"{column} is {clip(self[column][rows[0]].as_py())}, {cause}")

    def where(self, kept: Array) -> "Rows":
        columns = {name: column.filter(kept) for name, column in self.columns.items()}
        return Rows(self.path, columns, self.lines[kept])

    def with_columns(self, **columns: pa.Array) -> "Rows":
        return Rows(self.path, {**self.columns, **columns}, self.lines)

    def numbers(self, name: str, low: float = -np.inf, high: float = np.inf) -> Array:
        return require_numbers(self[name], self.error, name, low, high)

    def numbers_or_nan(self, name: str) -> Array:
        values, is_text = parse_numbers(self[name], self.error)
        self.refuse(is_text, name, "which is not a number")
        return values

    def positions(self, name: str) -> Array:
        return require_positions(self[name], self.error)

    def lists(self, name: str) -> tuple[Array, Array]:
        """Read a column of numbers that commas join: all of them, and where each row's begin."""
        lists = pc.split_pattern(pc.utf8_rtrim(self[name], ","), ",")
        offsets = lists.offsets.to_numpy()

        def error(item: int, cause: str) -> InputError:
            return self.error(int(np.searchsorted(offsets, item, "right")) - 1, cause)

        return require_numbers(lists.values, error, f"each of {name}"), offsets


def _plain(heading: str) -> str:
    return heading.lstrip("#").lower()


class TextTable:
    """Its header is the line that has most of the `expected` names, in any letter case."""

    def __init__(self, path: str, *expected: str) -> None:
        require_whole_bgzip(path)
        self.path, self.head = path, head_of(Lines.in_blocks(path, any_size=True), path)
        names = set(map(_plain, expected))
        layout = find_layout(
            self.head, lambda header: 2 * (2 * len(names & {*map(_plain, header)}) > len(names))
        )
        if layout is None:
            raise InputError(f"{path} has no header with the columns {', '.join(expected)}")
        self._layout, self._headings = layout, list(map(_plain, layout.header))

    def has(self, name: str) -> bool:
        return _plain(name) in self._headings

    def blocks(self, *names: str) -> Iterator[Rows]:
        """Yield these columns, which the table must have once each."""
        for name in names:
            if (count := self._headings.count(_plain(name))) != 1:
                cause = f"column {name} stands twice" if count else f"there is no {name} column"
                raise InputError(f"{self.path}, line {self._layout.after_line}: {cause}")
        positions = np.array([self._headings.index(_plain(name)) for name in names])
        lines = (block.without("#") for block in Lines.in_blocks(self.path, any_size=True))
        bodies = filter(len, map(self._layout.body, lines))
        if (first := next(bodies, None)) is None:
            raise InputError(f"{self.path} has a header but no rows")
        for fields, numbers in columns_in_blocks(itertools.chain([first], bodies), self._layout, positions):
            count = len(numbers)
            columns = {name: fields.slice(k * count, count) for k, name in enumerate(names)}
            yield Rows(self.path, columns, numbers)

    def whole(self, *names: str) -> Rows:
        blocks = list(self.blocks(*names))
        columns = {name: pa.concat_arrays([rows[name] for rows in blocks]) for name in names}
        return Rows(self.path, columns, np.concatenate([rows.lines for rows in blocks]))
