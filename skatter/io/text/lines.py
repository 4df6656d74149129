"""Text as lines, and lines as fields."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, offsets_of, owners
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.decoding import text_blocks, whole_text

WHITE_SPACE = " "
TEXT = pa.large_string()
QUOTE, SPACE, TAB = map(ord, '" \t')


def split_quoted(lines: pa.Array, separator: str) -> tuple[pa.Array, Array, Array, bool]:
    """The fields, where each row's begin, each row's first line, and whether the last quote was closed.

    A quote counts only at the start of a field. Inside it, "" is a quote and the field may span lines.
    """
    data, field_offsets, row_offsets, first_lines, closed = _split(*buffers_of(lines), ord(separator))
    return text_of(field_offsets, data), row_offsets, first_lines, closed


@kernel
def _split(offsets: Array, text: Array, separator: int) -> tuple[Array, Array, Array, Array, bool]:
    """Split lines as `split_quoted` does. `offsets`, (lines + 1,), cuts `text`, (bytes,), into lines."""
    n_lines = len(offsets) - 1
    data = np.empty(offsets[-1] - offsets[0], np.uint8)
    field_offsets = np.empty(len(data) + n_lines + 1, np.int64)
    row_offsets, first_lines = np.zeros(n_lines + 1, np.int64), np.empty(n_lines, np.int64)
    field_offsets[0] = size = n_fields = n_rows = 0
    quoted = begun = False
    for line in range(n_lines):
        if not quoted:
            first_lines[n_rows] = line
            n_rows += 1
        at, end = offsets[line], offsets[line + 1]
        while at < end:
            byte = text[at]
            at += 1
            if quoted and byte == QUOTE:
                quoted = at < end and text[at] == QUOTE
                if not quoted:
                    continue
                at += 1
            elif not quoted:
                blank = byte == SPACE or (byte == TAB and separator != TAB)
                if blank and not begun:
                    continue
                if byte == separator or (blank and separator == SPACE):
                    n_fields += 1
                    field_offsets[n_fields], begun = size, False
                    continue
                if byte == QUOTE and not begun:
                    quoted = begun = True
                    continue
            data[size], begun = byte, True
            size += 1
        if not quoted:
            n_fields += 1
            field_offsets[n_fields], row_offsets[n_rows], begun = size, n_fields, False
    field_offsets, row_offsets = field_offsets[: n_fields + 1], row_offsets[: n_rows + 1]
    return data[:size], field_offsets, row_offsets, first_lines[:n_rows], not quoted


class OpenQuote(InputError):
    """The lines end inside a quoted field."""


def clip(value: object) -> str:
    """Quote a value, and make it short enough for a message.

    A sample's ID must always be shown through this, since the report leaves out what is quoted.
    """
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass(frozen=True)
class Fields:
    """Rows of text fields, which may differ in number."""

    name: str
    values: pa.Array
    offsets: Array
    numbers: Array  # each row's line

    def __len__(self) -> int:
        return len(self.numbers)

    def __add__(self, later: "Fields") -> "Fields":
        values = pa.concat_arrays([self.values, later.values])
        offsets = np.append(self.offsets[:-1], len(self.values) + later.offsets)
        return Fields(self.name, values, offsets, np.append(self.numbers, later.numbers))

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {self.numbers[row]}: {cause}")

    def row(self, row: int, limit: int | None = None) -> list[str]:
        values: list[str] = self.values[self.offsets[row] : self.offsets[row + 1]][:limit].to_pylist()
        return values

    def take(self, rows: Array) -> "Fields":
        """The fields of only `rows`, which is (kept rows,)."""
        counts = self.counts[rows]
        values = self.values.take(expand_ranges(self.offsets[rows], counts))
        return Fields(self.name, values, offsets_of(counts), self.numbers[rows])

    def without_empty(self) -> "Fields":
        filled = pc.binary_length(self.values).to_numpy() > 0
        if filled.all():
            return self
        return Fields(self.name, self.values.filter(filled), offsets_of(filled)[self.offsets], self.numbers)

    def require(self, count: int, layout: str) -> None:
        if len(short := np.flatnonzero(self.counts < count)):
            raise self.error(
                short[0], f"expected {layout}, but found only {clip(' '.join(self.row(short[0])))}"
            )

    def column(self, index: int) -> pa.Array:
        return self.values.take(self.offsets[:-1] + index)

    def listed_from(self, index: int, separators: str = "") -> tuple[Array, pa.Array]:
        """Every item in the fields from `index` on, each with its row."""
        lengths = np.maximum(self.counts - index, 0)
        rows = np.repeat(np.arange(len(self)), lengths)
        items = self.values.take(expand_ranges(self.offsets[:-1] + index, lengths))
        for separator in separators:
            if holds(items, separator):
                lists = pc.split_pattern(items, separator)
                rows = rows[owners(lists.offsets.to_numpy())]
                items = lists.values
        filled = pc.binary_length(items).to_numpy() > 0
        return (rows, items) if filled.all() else (rows[filled], items.filter(filled))


def holds(text: pa.Array, character: str) -> bool:
    """Whether the array's buffer holds an ASCII character; far quicker than looking value by value."""
    data, step = memoryview(text.buffers()[2] or b""), 1 << 16
    return any(ord(character) in data[at : at + step].tobytes() for at in range(0, len(data), step))


@dataclass(frozen=True)
class Lines:
    """A file's lines that are not blank."""

    name: str
    text: pa.Array
    numbers: Array

    @classmethod
    def read(cls, location: Location) -> "Lines":
        lines = cls.of_bytes(whole_text(location), str(location))
        if not len(lines):
            raise InputError(f"{location}: the file is empty")
        return lines

    @classmethod
    def in_blocks(cls, location: Location, *, any_size: bool = False) -> Iterator["Lines"]:
        """Yield a file's lines in blocks, so that it need not fit in memory."""
        first_line = 1
        for block in text_blocks(location, any_size=any_size):
            yield cls.of_bytes(block, str(location), first_line)
            first_line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))

    @classmethod
    def of_bytes(cls, data: bytes, name: str, first_line: int = 1) -> "Lines":
        """Split clean UTF-8 into lines, which are numbered from `first_line`."""
        data = data if data.endswith(b"\n") else data + b"\n"
        raw = np.frombuffer(data, np.uint8)
        offsets = np.append(0, np.flatnonzero(raw == 10) + 1)
        lengths = np.diff(offsets)
        whole = pa.Array.from_buffers(TEXT, len(lengths), [None, pa.py_buffer(offsets), pa.py_buffer(data)])
        filler = '\n \t,;"'
        suspects = np.flatnonzero(np.isin(raw[offsets[:-1]], list(filler.encode())))
        kept = np.ones(len(lengths), bool)
        kept[suspects] = pc.binary_length(pc.ascii_trim(whole.take(suspects), filler)).to_numpy() > 0
        lines = cls(name, pc.ascii_trim(whole, " \n"), np.arange(len(kept)) + first_line)
        return lines.where(kept)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice) -> "Lines":
        return Lines(self.name, self.text[rows], self.numbers[rows])

    def __add__(self, later: "Lines") -> "Lines":
        return Lines(
            self.name, pa.concat_arrays([self.text, later.text]), np.append(self.numbers, later.numbers)
        )

    def where(self, kept: Array) -> "Lines":
        """The lines for which `kept`, (lines,), is true."""
        return self if kept.all() else Lines(self.name, self.text.filter(kept), self.numbers[kept])

    def matches(self, pattern: str) -> Array:
        """Mark the lines in which a regular expression is found."""
        return np.asarray(pc.match_substring_regex(self.text, pattern), bool)

    def start_with(self, *prefixes: str) -> Array:
        marked = [pc.starts_with(self.text, prefix).to_numpy(zero_copy_only=False) for prefix in prefixes]
        return np.asarray(np.logical_or.reduce(marked))

    def without(self, *prefixes: str) -> "Lines":
        return self.where(~self.start_with(*prefixes))

    def split(self, separator: str, *, quotes: bool = True) -> Fields:
        # Both calls copy: a slice shares the whole file's buffer, which `holds` would search.
        text = (
            pc.ascii_trim_whitespace(self.text) if separator == WHITE_SPACE else pa.concat_arrays([self.text])
        )
        if quotes and holds(text, '"'):
            return self._split_quoted(text, separator)
        lists = (
            pc.ascii_split_whitespace(text) if separator == WHITE_SPACE else pc.split_pattern(text, separator)
        )
        values = lists.values
        if separator != WHITE_SPACE and (holds(values, " ") or holds(values, "\t")):
            values = pc.ascii_trim_whitespace(values)
        return Fields(self.name, values, lists.offsets.to_numpy().astype(np.int64), self.numbers)

    def _split_quoted(self, text: pa.Array, separator: str) -> Fields:
        values, offsets, first_lines, closed = split_quoted(text, separator)
        if not closed:
            raise OpenQuote(
                f"{self.name}, line {self.numbers[first_lines[-1]]}: a quote is opened and never closed"
            )
        return Fields(self.name, pc.ascii_trim_whitespace(values), offsets, self.numbers[first_lines])

    def counts_under(self, separator: str) -> Array:
        """How many filled fields the lines have under a separator; zeros if their quotes forbid it."""
        try:
            return self.split(separator).without_empty().counts
        except InputError:
            return np.zeros(len(self), int)
