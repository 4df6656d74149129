"""The blocks of a bgzip file (SAM specification, section 4.1), and what its index says of them.

htslib's region queries end in silence at a damaged block, or where an index no longer fits. So blocks are
unpacked and checked here, and an index is only ever a hint.
"""

import gzip
import io
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, cast

import deflate

from skatter.errors import InputError
from skatter.io.folder import is_present, opened
from skatter.options.values import is_url

END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
HEADER_BYTES, LARGEST_BLOCK = 18, 1 << 16


def block_size(header: bytes) -> int | None:
    """The size of the block that these bytes begin, or None if they begin none."""
    if header[:4] != END[:4] or header[10:16] != END[10:16] or len(header) < HEADER_BYTES:
        return None
    return int.from_bytes(header[16:18], "little") + 1


def blocks(file: IO[bytes], start: int, name: str) -> Iterator[tuple[int, int, bytes]]:
    """Yield where each block starts and stops in the file, and its content."""
    file.seek(start)
    while header := file.read(HEADER_BYTES):
        size = block_size(header) or 0
        block = header + file.read(max(size - HEADER_BYTES, 0))
        try:
            if len(block) != size or int.from_bytes(block[-4:], "little") > LARGEST_BLOCK:
                raise ValueError
            data = cast(bytes, deflate.gzip_decompress(block))  # it checks the checksum and the length
        except (ValueError, deflate.DeflateError):
            raise InputError(
                f"{name}, byte {start:,}: the compressed block there is damaged or truncated"
            ) from None
        yield start, start + size, data
        start += size


def next_block(file: IO[bytes], at: int) -> int | None:
    """Where the first block from byte `at` on begins. A match counts only if another block follows it."""
    file.seek(at)
    window = file.read(2 * LARGEST_BLOCK + HEADER_BYTES)
    found = -1
    while 0 <= (found := window.find(END[:4], found + 1)) <= LARGEST_BLOCK:
        size = block_size(window[found : found + HEADER_BYTES])
        if size and block_size(window[found + size : found + size + HEADER_BYTES]):
            return at + found
    return None


@dataclass(frozen=True)
class Index:
    """A .tbi or .csi file."""

    path: str
    is_older: bool  # than the file that it describes
    n_records: int | None
    record_starts: list[tuple[int, int]]  # of some records: a block, and a place in its content

    @classmethod
    def beside(cls, path: str) -> "Index | None":
        """Read the .csi or .tbi beside a file, or return None if there is no readable one."""
        found = [path + suffix for suffix in (".csi", ".tbi") if is_present(path + suffix)]
        date = (lambda _: 0.0) if is_url(path) else os.path.getmtime
        try:
            newest = max(found, key=date)
            with opened(newest) as file:
                n_records, starts = _read_index(io.BytesIO(gzip.decompress(file.read())))
        except (InputError, ValueError, OSError, EOFError, zlib.error, struct.error):
            return None
        is_older = date(newest) < date(path)
        return cls(newest, is_older, n_records, [divmod(start, 1 << 16) for start in sorted(starts)])


def _read_index(file: io.BytesIO) -> tuple[int | None, set[int]]:
    def numbers(layout: str) -> tuple[int, ...]:
        return struct.unpack("<" + layout, file.read(struct.calcsize("<" + layout)))

    is_csi = file.read(4) == b"CSI\1"
    if is_csi:
        _, depth, skipped = numbers("3I")
        file.read(skipped)
        (n_contigs,) = numbers("I")
    else:
        depth, (n_contigs, *_, skipped) = 5, numbers("8I")
        file.read(skipped)
    counting_bin = (8 ** (min(depth, 16) + 1) - 1) // 7 + 1
    counts, n_filled, starts = [], 0, set[int]()
    for _ in range(n_contigs):
        (n_bins,) = numbers("I")
        n_filled += n_bins > 0
        for _ in range(n_bins):
            number, *_, n_chunks = numbers("IQI" if is_csi else "II")
            bounds = numbers(f"{2 * n_chunks}Q")
            if number == counting_bin:
                counts.append(sum(bounds[2:4]))
            else:
                starts.update(bounds[::2])
        if not is_csi:
            file.read(8 * numbers("I")[0])
    return sum(counts) if len(counts) == n_filled else None, starts
