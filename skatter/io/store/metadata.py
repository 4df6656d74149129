"""A store's .zmetadata: the records in it, and the one place that reads and writes it."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NotRequired, TypedDict, cast

import msgspec

from skatter.io.folder import Folder
from skatter.io.store.chunks import FORMAT, METADATA, VERSION, ArrayLayout


class SourceFile(TypedDict):
    """A genotype file that was imported."""

    name: str
    fingerprint: str
    knows_reference: NotRequired[bool]
    related_pairs: NotRequired[int]  # in its pedigree
    removed_calls: NotRequired[dict[str, int]]  # by filter


class StoredChoice(TypedDict):
    """The part of its sources that a store holds."""

    fingerprint: str  # of the options, and of the content of their files
    options: str  # as they were given


class StoreAttributes(TypedDict):
    """The store's .zattrs. The first stores lack the keys that are not required."""

    format: str
    format_version: int
    skatter_version: str
    reader_revision: NotRequired[int]
    sources: list[SourceFile]
    skipped_alleles: NotRequired[int]
    call_filters: NotRequired[dict[str, float]]  # by option
    choice: NotRequired[StoredChoice]


class ArrayAttributes(TypedDict):
    """An array's .zattrs."""

    _ARRAY_DIMENSIONS: list[str]
    first_checksum: NotRequired[int]  # where its chunks' checksums start, in the array of checksums
    checksums: NotRequired[list[int]]  # those of the array of checksums itself


@dataclass(frozen=True)
class Metadata:
    attributes: StoreAttributes
    layouts: dict[str, ArrayLayout]
    array_attributes: dict[str, ArrayAttributes]

    @classmethod
    def read(cls, folder: Folder) -> "Metadata | None":
        """The folder's metadata, or None if it is absent, damaged or not a store's."""
        try:
            whole = json.loads(folder.read(METADATA))
            files = whole["metadata"]
            attributes = files[".zattrs"]
            # A later format is refused by its version, whatever it does about checksums.
            is_sound = attributes["format_version"] > VERSION or whole.get("crc32") in (
                None,
                _checksum(files),
            )
            if attributes["format"] != FORMAT or not is_sound:
                return None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        return cls(
            attributes,
            cast(dict[str, ArrayLayout], _by_array(files, "/.zarray")),
            cast(dict[str, ArrayAttributes], _by_array(files, "/.zattrs")),
        )

    def write(self, folder: Folder) -> None:
        """Write Zarr's small files, and then .zmetadata, which marks the store as finished."""
        files: dict[str, object] = {}
        for name, layout in self.layouts.items():
            files |= {f"{name}/.zarray": layout, f"{name}/.zattrs": self.array_attributes[name]}
        files |= {".zattrs": self.attributes, ".zgroup": {"zarr_format": 2}}
        whole = {"metadata": files, "zarr_consolidated_format": 1, "crc32": _checksum(files)}
        for key, value in (*files.items(), (METADATA, whole)):
            folder.write(key, json.dumps(value, indent=1).encode())


def sources_in_attributes(folder: Folder) -> list[SourceFile] | None:
    """Read a store's files from its .zattrs, which outlives damage to .zmetadata. None if it is lost."""
    try:
        return msgspec.convert(json.loads(folder.read(".zattrs"))["sources"], list[SourceFile])
    except (FileNotFoundError, ValueError, KeyError, TypeError, msgspec.ValidationError):
        return None


def _by_array(files: Mapping[str, object], suffix: str) -> dict[str, object]:
    return {key.removesuffix(suffix): value for key, value in files.items() if key.endswith(suffix)}


def _checksum(files: Mapping[str, object]) -> int:
    return zlib.crc32(json.dumps(files).encode())
