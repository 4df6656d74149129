"""Zarr format 2 arrays, chunked along their first dimension.

Chunks are read and written directly. Zarr's own reader turns a lost chunk into zeros, which here
would mean "nobody carries this variant".
"""

import json
import zlib
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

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


def describe(dimensions: list[str], shape: tuple[int, ...], dtype: Any) -> dict[str, Any]:
    """An array's .zarray and .zattrs. No fill value is declared, so that xarray masks nothing."""
    text = np.dtype(dtype) == object
    array = {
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
    return {".zarray": array, ".zattrs": {"_ARRAY_DIMENSIONS": dimensions}}


def metadata_checksum(metadata: object) -> int:
    return zlib.crc32(json.dumps(metadata).encode())


def chunk_count(array: dict[str, Any]) -> int:
    return -(-array["shape"][0] // array["chunks"][0])


def chunk_key(name: str, array: dict[str, Any], index: int) -> str:
    return f"{name}/{index}" + ".0" * (len(array["shape"]) - 1)


def write_chunk(folder: Folder, name: str, array: dict[str, Any], index: int, values: Array) -> int:
    """Returns the chunk's checksum."""
    text = array["dtype"] == "|O"
    padded = np.full(array["chunks"], "" if text else 0, array["dtype"])
    padded[: len(values)] = values
    encoded = COMPRESSOR.encode(VLenUTF8().encode(padded) if text else padded)
    folder.write(chunk_key(name, array, index), encoded)
    return zlib.crc32(encoded)


def read_chunk(folder: Folder, name: str, array: dict[str, Any], index: int, checksum: int) -> Array:
    key = chunk_key(name, array, index)
    try:
        encoded = folder.read(key)
    except FileNotFoundError:
        raise InputError(
            f"{folder}: chunk {key} is missing. Restore it, or import the genotypes again"
        ) from None
    if zlib.crc32(encoded) != checksum:
        raise InputError(f"{folder}: chunk {key} is damaged. Restore it, or import the genotypes again")
    if array["dtype"] == "|O":
        values = VLenUTF8().decode(COMPRESSOR.decode(encoded)).reshape(array["chunks"])
    else:
        values = np.empty(array["chunks"], array["dtype"])
        COMPRESSOR.decode(encoded, out=values)
    return values[: array["shape"][0] - index * array["chunks"][0]]
