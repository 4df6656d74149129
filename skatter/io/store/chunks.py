"""Zarr format 2 arrays, chunked along their first dimension.

Chunks are read and written directly. Zarr's own reader turns a lost chunk into zeros, which here
would mean "nobody carries this variant".
"""

import zlib
from typing import TypedDict

import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc
from numpy.typing import DTypeLike

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder

FORMAT, VERSION = "skatter-store", 1
# Raised when a mended reader would store other calls from the same file. The layout stays the same.
READER_REVISION = 2
METADATA, IMPORTING = ".zmetadata", "importing"
CHUNK_LENGTH = 1 << 19
CHECKSUMS = "chunk_crc32"
COMPRESSOR = Blosc("zstd", 1, Blosc.SHUFFLE)
# With threads, blocks are written in the order they finish, and equal stores get different checksums.
blosc.use_threads = False


class ArrayLayout(TypedDict):
    """An array's .zarray."""

    zarr_format: int
    shape: list[int]
    chunks: list[int]  # the shape of one chunk
    dtype: str
    compressor: dict[str, object]
    filters: list[dict[str, str]] | None
    fill_value: None
    order: str
    dimension_separator: str


def layout_for(shape: tuple[int, ...], dtype: DTypeLike) -> ArrayLayout:
    """How a new array is stored. No fill value is declared, so that xarray masks nothing."""
    text = np.dtype(dtype) == object
    return {
        "zarr_format": 2,
        "shape": list(shape),
        "chunks": [max(1, min(shape[0], CHUNK_LENGTH // 8 if text else CHUNK_LENGTH)), *shape[1:]],
        "dtype": np.dtype(dtype).str,
        "compressor": COMPRESSOR.get_config(),
        "filters": [{"id": "vlen-utf8"}] if text else None,
        "fill_value": None,
        "order": "C",
        "dimension_separator": ".",
    }


def chunk_count(layout: ArrayLayout) -> int:
    return -(-layout["shape"][0] // layout["chunks"][0])


def chunk_key(name: str, layout: ArrayLayout, index: int) -> str:
    return f"{name}/{index}" + ".0" * (len(layout["shape"]) - 1)


def write_chunk(folder: Folder, name: str, layout: ArrayLayout, index: int, values: Array) -> int:
    """Write a chunk and return its checksum. `values` has the chunk's shape, or fewer rows at the end."""
    text = layout["dtype"] == "|O"
    padded = np.full(layout["chunks"], "" if text else 0, layout["dtype"])
    padded[: len(values)] = values
    encoded = COMPRESSOR.encode(VLenUTF8().encode(padded) if text else padded)
    folder.write(chunk_key(name, layout, index), encoded)
    return zlib.crc32(encoded)


def read_chunk(folder: Folder, name: str, layout: ArrayLayout, index: int, checksum: int) -> Array:
    """A chunk's values, without padding. Raises InputError if it is missing or damaged."""
    key = chunk_key(name, layout, index)
    try:
        encoded = folder.read(key)
    except FileNotFoundError:
        raise InputError(
            f"{folder}: chunk {key} is missing. Restore it, or import the genotypes again"
        ) from None
    if zlib.crc32(encoded) != checksum:
        raise InputError(f"{folder}: chunk {key} is damaged. Restore it, or import the genotypes again")
    values: Array
    if layout["dtype"] == "|O":
        values = VLenUTF8().decode(COMPRESSOR.decode(encoded)).reshape(layout["chunks"])
    else:
        values = np.empty(layout["chunks"], layout["dtype"])
        COMPRESSOR.decode(encoded, out=values)
    return values[: layout["shape"][0] - index * layout["chunks"][0]]
