"""Zarr format 2 arrays, chunked along their first dimension.

Chunks are read and written directly. Zarr's own reader turns a lost chunk into zeros, which here
would mean "nobody carries this variant".
"""

import math
from contextlib import suppress
from typing import TypeAlias, TypedDict

import deflate
import numpy as np
import pyarrow as pa
from numcodecs import Blosc, FixedScaleOffset, blosc
from numpy.typing import DTypeLike

from skatter.arrays import Array
from skatter.compiled.kernel import kernel, tiny_kernel
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.text.buffers import buffers_of, text_of

FORMAT, VERSION = "skatter-store", 2
# Raised when a mended reader would store other calls from the same file. The layout stays the same.
READER_REVISION = 3
METADATA, IMPORTING = ".zmetadata", "importing"
CHUNK_LENGTH = 1 << 19
# An import that starts from nothing leaves this marker until it ends.
CLEARED = f"{IMPORTING}/cleared"
# While files are added to a store, this holds the chunks that are being replaced.
REPLACED = f"{IMPORTING}/replaced"
CHECKSUMS = "chunk_crc32"
COMPRESSOR = Blosc("zstd", 1, Blosc.SHUFFLE, blocksize=1 << 18)  # smaller blocks take half as long again
# Hard calls are 1 or 2. Less 1, each is one bit, and shuffling by bits packs those together.
LESS_ONE = FixedScaleOffset(1, 1, "|u1").get_config()
BY_BITS = Blosc("zstd", 1, Blosc.BITSHUFFLE, blocksize=1 << 18)
# With threads, blocks are written in the order they finish, and equal stores get different checksums.
blosc.use_threads = False
# A chunk of numbers, or of text.
Values: TypeAlias = "Array | pa.Array"


@tiny_kernel
def _put_number(encoded: Array, at: int, number: int) -> None:
    for byte in range(4):
        encoded[at + byte] = number >> 8 * byte & 255


@kernel
def with_lengths(offsets: Array, data: Array, count: int) -> Array:
    """Encode Arrow's strings each behind its length, with empty ones to make up the `count`."""
    encoded, at = np.zeros(4 * (count + 1) + offsets[-1] - offsets[0], np.uint8), 4
    _put_number(encoded, 0, count)
    for k in range(len(offsets) - 1):
        start, length = offsets[k], offsets[k + 1] - offsets[k]
        _put_number(encoded, at, length)
        for byte in range(length):
            encoded[np.uint64(at + 4 + byte)] = data[np.uint64(start + byte)]
        at += 4 + length
    return encoded


@kernel
def without_lengths(encoded: Array, count: int) -> tuple[Array, Array]:
    """Arrow's buffers of the first `count` strings."""
    offsets, data, at = np.zeros(count + 1, np.int64), np.empty(len(encoded) - 4 * count, np.uint8), 4
    for k in range(count):
        start, length = offsets[k], 0
        for byte in range(4):
            length |= encoded[at + byte] << 8 * byte
        for byte in range(length):
            data[np.uint64(start + byte)] = encoded[np.uint64(at + 4 + byte)]
        offsets[k + 1], at = start + length, at + 4 + length
    return offsets, data[: offsets[-1]]


@kernel
def in_turn(offsets: Array, data: Array, other_offsets: Array, other: Array) -> tuple[Array, Array]:
    """Arrow's buffers of two columns' strings, row after row."""
    bounds, at = np.zeros(2 * len(offsets) - 1, np.int64), np.uint64(0)
    joined = np.empty(offsets[-1] - offsets[0] + other_offsets[-1] - other_offsets[0], np.uint8)
    for k in range(len(offsets) - 1):
        for byte in range(np.uint64(offsets[k]), np.uint64(offsets[k + 1])):
            joined[at], at = data[byte], at + np.uint64(1)
        bounds[2 * k + 1] = at
        for byte in range(np.uint64(other_offsets[k]), np.uint64(other_offsets[k + 1])):
            joined[at], at = other[byte], at + np.uint64(1)
        bounds[2 * k + 2] = at
    return bounds, joined


class ArrayLayout(TypedDict):
    """An array's .zarray."""

    zarr_format: int
    shape: list[int]
    chunks: list[int]  # the shape of one chunk
    dtype: str
    compressor: dict[str, object]
    filters: list[dict[str, str | int]] | None
    fill_value: None
    order: str
    dimension_separator: str


def layout_for(shape: tuple[int, ...], dtype: DTypeLike, scale: int = 0) -> ArrayLayout:
    """How a new array is stored. With a `scale`, floats are kept as 16-bit multiples of its inverse.

    No fill value is declared, so that xarray masks nothing.
    """
    text = np.dtype(dtype) == object
    scaling = [FixedScaleOffset(0, scale, dtype, "<u2").get_config()] if scale else None
    return {
        "zarr_format": 2,
        "shape": list(shape),
        "chunks": [max(1, min(shape[0], CHUNK_LENGTH // 8 if text else CHUNK_LENGTH)), *shape[1:]],
        "dtype": np.dtype(dtype).str,
        "compressor": COMPRESSOR.get_config(),
        "filters": [{"id": "vlen-utf8"}] if text else scaling,
        "fill_value": None,
        "order": "C",
        "dimension_separator": ".",
    }


def layout_for_hard_calls(count: int) -> ArrayLayout:
    layout = layout_for((count,), np.uint8)
    layout["compressor"], layout["filters"] = BY_BITS.get_config(), [LESS_ONE]
    return layout


def chunk_count(layout: ArrayLayout) -> int:
    return -(-layout["shape"][0] // layout["chunks"][0])


def chunk_key(name: str, layout: ArrayLayout, index: int) -> str:
    return f"{name}/{index}" + ".0" * (len(layout["shape"]) - 1)


def are_alike(first: ArrayLayout, second: ArrayLayout) -> bool:
    """Whether a chunk of one array could be a chunk of the other."""
    return all(first.get(key) == second.get(key) for key in ("chunks", "dtype", "filters"))


def scale_of(layout: ArrayLayout) -> int:
    return 0 if layout["filters"] == [LESS_ONE] else int((layout["filters"] or [{}])[0].get("scale", 0))


def write_chunk(folder: Folder, name: str, layout: ArrayLayout, index: int, values: Values) -> int:
    """Write a chunk and return its checksum. `values` has the chunk's rows, or fewer at the end."""
    are_calls = layout["filters"] == [LESS_ONE]
    if isinstance(values, pa.Array):
        padded = with_lengths(*buffers_of(values), math.prod(layout["chunks"]))
    else:
        if scale := scale_of(layout):
            padded = np.rint(values * np.float32(scale)).astype("<u2")
        else:
            padded = (values - 1 if are_calls else values).astype(layout["dtype"], copy=False)
        if len(values) < layout["chunks"][0]:
            padded = np.append(padded, np.zeros(layout["chunks"][0] - len(values), padded.dtype))
    encoded = (BY_BITS if are_calls else COMPRESSOR).encode(padded)
    folder.write(chunk_key(name, layout, index), encoded)
    return int(deflate.crc32(encoded))


def checked_bytes(folder: Folder, key: str, checksum: int) -> bytes:
    """Raises InputError if a chunk is missing or damaged."""
    fault = "missing"
    # The chunk is read again last: an import may have just put it back, or a transfer have gone wrong.
    for name in (key, f"{REPLACED}/{key}", key):
        with suppress(FileNotFoundError):
            if deflate.crc32(encoded := folder.read(name)) == checksum:
                return encoded
            fault = "damaged"
    raise InputError(f"{folder}: chunk {key} is {fault}. Restore it, or import the genotypes again")


def read_chunk(folder: Folder, name: str, layout: ArrayLayout, index: int, checksum: int) -> Values:
    """A chunk's values, without padding. Text is in Arrow's form, one row after another."""
    encoded = checked_bytes(folder, chunk_key(name, layout, index), checksum)
    n_rows = min(layout["shape"][0] - index * layout["chunks"][0], layout["chunks"][0])
    if layout["dtype"] == "|O":
        data = np.frombuffer(COMPRESSOR.decode(encoded), np.uint8)
        return text_of(*without_lengths(data, n_rows * math.prod(layout["shape"][1:])))
    scale = scale_of(layout)
    values = np.empty(layout["chunks"], "<u2" if scale else layout["dtype"])
    COMPRESSOR.decode(encoded, out=values)  # a chunk says how it was shuffled
    if layout["filters"] == [LESS_ONE]:
        values += 1
    return values[:n_rows].astype(np.float32) / np.float32(scale) if scale else values[:n_rows]
