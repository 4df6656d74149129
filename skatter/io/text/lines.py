"""The one reader of text inputs: compression, encodings, line ends, separators and quotes."""

import codecs
import csv
import gzip
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, offsets_of, owners
from skatter.errors import InputError
from skatter.io.folder import Location, opened

logger = logging.getLogger(__name__)

MAX_BYTES = 4 << 30
MAX_LINE_BYTES = 64 << 20
# Text beyond this size that is this many times its compressed form is not a real table.
BOMB_BYTES, BOMB_RATIO = 256 << 20, 200
BLOCK_BYTES = 16 << 20
WHITE_SPACE = " "
TEXT = pa.large_string()


@contextmanager
def decompressed(location: Location) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file's content, and the file itself."""
    with opened(location) as file:
        magic = file.read(4)
        file.seek(0)
        try:
            if magic == b"\x28\xb5\x2f\xfd":
                yield pa.CompressedInputStream(file, "zstd"), file
            else:
                yield (gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file), file  # type: ignore[misc]
        except (EOFError, zlib.error, OSError) as error:
            raise InputError(f"{location}: the file is truncated or damaged ({error})") from None


def _read_within_limits(location: Location) -> bytes:
    blocks, size, unbroken = [], 0, 0
    with decompressed(location) as (content, file):
        while block := content.read(BLOCK_BYTES):
            size += len(block)
            if size > MAX_BYTES or (size > BOMB_BYTES and size > BOMB_RATIO * file.tell()):
                raise InputError(
                    f"{location}: the text is past the size limit ({MAX_BYTES >> 30} GiB, "
                    f"and {BOMB_RATIO} times "
                    "its compressed size); a large table can be given as Parquet"
                )
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken > MAX_LINE_BYTES:
                raise InputError(f"{location}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
            blocks.append(block)
    return b"".join(blocks)


def _encoding(data: bytes) -> str | None:
    for mark, name in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return name
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None if data.isascii() else "utf-8"


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, since a file may have been edited under two encodings."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("skatter-cp1252", _as_cp1252)


def _as_utf8(data: bytes, name: str) -> bytes:
    if encoding := _encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                raise InputError(
                    f"{name}, byte {error.start:,}: this is not valid {encoding.upper()} text"
                ) from None
            text = data.decode(errors="skatter-cp1252")
            if "\0" not in text:
                logger.warning(f"{name} is not UTF-8, and was read as Windows-1252. Check any accented names")
        for invisible in "\ufeff\u200b":
            text = text.replace(invisible, "")
        data = text.replace("\xa0", " ").replace("\u202f", " ").encode()
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if b"\0" in data:
        raise InputError(f"{name}, byte {data.index(0):,}: this is a binary or damaged file, not text")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def clip(value: object) -> str:
    """A value, quoted and short enough for a message."""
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

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {self.numbers[row]}: {cause}")

    def row(self, row: int, limit: int | None = None) -> list[str]:
        return self.values[self.offsets[row] : self.offsets[row + 1]][:limit].to_pylist()

    def take(self, rows: Array) -> "Fields":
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

    def listed_from(self, index: int, separators: str = ",; ") -> tuple[Array, pa.Array]:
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
        lines = cls.of_bytes(_read_within_limits(location), str(location))
        if not len(lines):
            raise InputError(f"{location}: the file is empty")
        return lines

    @classmethod
    def of_bytes(cls, data: bytes, name: str, first_line: int = 1) -> "Lines":
        data = _as_utf8(data, name)
        data = data if data.endswith(b"\n") else data + b"\n"
        raw = np.frombuffer(data, np.uint8)
        offsets = np.append(0, np.flatnonzero(raw == 10) + 1)
        if (lengths := np.diff(offsets)).max() > MAX_LINE_BYTES:
            line = first_line + lengths.argmax()
            raise InputError(
                f"{name}, line {line}: it is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
            )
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

    def where(self, kept: Array) -> "Lines":
        return self if kept.all() else Lines(self.name, self.text.filter(kept), self.numbers[kept])

    def without(self, *prefixes: str) -> "Lines":
        marked = [pc.starts_with(self.text, prefix).to_numpy(zero_copy_only=False) for prefix in prefixes]
        return self.where(~np.logical_or.reduce(marked))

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
        if separator == WHITE_SPACE:
            text = pc.replace_substring(text, "\t", " ")
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        # A quote left open takes in the later lines, and at last this empty one.
        reader = csv.reader([*text.to_pylist(), ""], delimiter=separator, skipinitialspace=True)
        rows, starts = [], [0]
        while starts[-1] < len(self):
            rows.append(next(reader))
            if reader.line_num > len(self):
                raise InputError(
                    f"{self.name}, line {self.numbers[starts[-1]]}: a quote is opened and never closed"
                )
            starts.append(reader.line_num)
        values = pa.array([field.strip() for row in rows for field in row], TEXT)
        return Fields(self.name, values, offsets_of([len(row) for row in rows]), self.numbers[starts[:-1]])

    def counts_under(self, separator: str) -> Array:
        """How many filled fields the lines have under a separator; zeros if their quotes forbid it."""
        try:
            return self.split(separator).without_empty().counts
        except InputError:
            return np.zeros(len(self), int)
