"""From a file's bytes to blocks of UTF-8 lines: compression, size limits, encodings and line ends."""

import codecs
import gzip
import itertools
import logging
import os
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import pyarrow as pa

from skatter.errors import InputError
from skatter.io.folder import Location, opened

logger = logging.getLogger(__name__)

MAX_BYTES = 4 << 30
WIDE_COLUMNS = 200
MAX_LINE_BYTES = 64 << 20
# Text beyond this size that is this many times its compressed form is not a real table.
BOMB_BYTES, BOMB_RATIO = 256 << 20, 200
BLOCK_BYTES = 16 << 20
LONG_BLOCK_BYTES = 3 << 20  # of a file of any size, whose short fields take many times that once split
NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"PAR1": "a Parquet file",
    b"BZh9": "a bzip2 file",
    b"\xfd7zX": "an xz file",
    b"RDX": "an R data file",
    b"X\n\0\0": "an R data file",
    b"\x6c\x1b": "a PLINK genotype file",
    b"BCF\x02": "a BCF file",
}


@contextmanager
def decompressed(location: Location) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a file that may be compressed. Yields its unpacked content, and the file itself."""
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


def check_unpacked_size(location: Location, unpacked: int, packed: int, *, any_size: bool = False) -> None:
    if (unpacked > MAX_BYTES and not any_size) or unpacked > max(BOMB_BYTES, BOMB_RATIO * packed):
        raise InputError(
            f"{location}: the text is past the size limit ({MAX_BYTES >> 30} GiB, and {BOMB_RATIO} times "
            "its compressed size); a large table can be given as Parquet"
        )


def _is_wide(start: bytes) -> bool:
    """Whether a file begins as a phenome's table does."""
    lines = start[: 1 << 22].split(b"\n", 5)[:-1]
    return any(line.count(separator) >= WIDE_COLUMNS for line in lines for separator in b"\t,; ")


def check_size(location: Location, *, in_blocks: bool = False) -> None:
    """Refuse too large a text file, without reading it. A wide one may be any size if read `in_blocks`."""
    with opened(location) as file:
        if file.seekable() and file.read(4) != b"PAR1" and (size := file.seek(0, os.SEEK_END)) > MAX_BYTES:
            with decompressed(location) as (content, _):
                check_unpacked_size(
                    location, size, size, any_size=in_blocks and _is_wide(content.read(1 << 22))
                )


def _raw_blocks(location: Location, in_blocks: bool = False, any_size: bool = False) -> Iterator[bytes]:
    size, is_unlimited = 0, any_size
    with decompressed(location) as (content, file):
        while block := content.read(LONG_BLOCK_BYTES if any_size else BLOCK_BYTES):
            if not size and (kind := next((k for m, k in NOT_TEXT.items() if block.startswith(m)), None)):
                raise InputError(f"{location}: this is {kind}, but here it must be text; save it as text")
            is_unlimited |= not size and in_blocks and _is_wide(block)
            size += len(block)
            check_unpacked_size(
                location, size, size if content is file else file.tell(), any_size=is_unlimited
            )
            yield block


def _wide_encoding(start: bytes) -> str | None:
    for mark, name in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if start.startswith(mark):
            return name
    even = start[0:400:2].count(0)
    odd = start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _narrow_blocks(location: Location, in_blocks: bool, any_size: bool) -> Iterator[bytes]:
    """The file's bytes in blocks, with UTF-16 and UTF-32 converted to UTF-8."""
    blocks = _raw_blocks(location, in_blocks, any_size)
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    if (encoding := _wide_encoding(first)) is None:
        yield from blocks
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(blocks, encoding))
    except UnicodeError:
        raise InputError(f"{location}: this is not valid {encoding.upper()} text") from None


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode the bytes that are not UTF-8 as Windows text. A file may have been edited in both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("skatter-cp1252", _as_cp1252)


class Cleaner:
    """Gives each name in one file a single spelling, and each line a single ending."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._warned = False
        self._bytes_seen = 0

    def __call__(self, data: bytes) -> bytes:
        if b"\0" in data:
            at = self._bytes_seen + data.index(0)
            raise InputError(f"{self.name}, byte {at:,}: this is a binary or damaged file, not text")
        self._bytes_seen += len(data)
        if not data.isascii():
            text = self._decoded(data).replace("\ufeff", "").replace("\u200b", "")
            data = unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u202f", " ")).encode()
        data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data

    def _decoded(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            if not self._warned:
                logger.warning(
                    f"{self.name} is not encoded as UTF-8, and was read as Windows-1252. Check any "
                    "accented names"
                )
            self._warned = True
            return data.decode(errors="skatter-cp1252")


def text_blocks(location: Location, *, in_blocks: bool = True, any_size: bool = False) -> Iterator[bytes]:
    """The file's text, in blocks of whole lines.

    `in_blocks` says that they will not all be kept, and `any_size` that nothing else of the file will be.
    """
    if not any_size:
        check_size(location, in_blocks=in_blocks)
    clean, carried = Cleaner(str(location)), b""
    for block in _narrow_blocks(location, in_blocks, any_size):
        cut = block.rfind(b"\n") + 1
        cut = max(cut, block.rfind(b"\r", cut, -1) + 1)  # a last CR may be half of a CRLF
        lines, carried = (carried + memoryview(block)[:cut], block[cut:]) if cut else (b"", carried + block)
        if len(carried) > MAX_LINE_BYTES:
            raise InputError(f"{location}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
        if lines:
            yield clean(lines)
    if carried:
        yield clean(carried)


def whole_text(location: Location) -> bytes:
    """A file's text as UTF-8. A large one is first unpacked without being kept, in case it is too large."""
    with decompressed(location) as (content, file):
        may_be_too_large = content is not file and file.seek(0, os.SEEK_END) > BOMB_BYTES // 8
    if may_be_too_large:
        for _ in _raw_blocks(location):
            pass
    return b"".join(text_blocks(location, in_blocks=False))
