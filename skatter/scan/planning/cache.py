"""The file in which --cache keeps a scan's sets, labels and scores, once they are read and matched.

It has Arrow tables that are sorted by variant, then JSON that says where they are, then the JSON's length,
and last a checksum of all that.
"""

import os
import zlib
from dataclasses import dataclass
from typing import IO, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from skatter.io.catalog.by_variant import ByVariant
from skatter.io.catalog.catalog import Catalog
from skatter.io.sets.listing import Regions
from skatter.io.sorted_rows import HIGHEST, KEY, SavedRows, SortedRows, column_of, numbers_of
from skatter.io.text.lines import TEXT
from skatter.scan.planning.labelling import Labeller
from skatter.scan.planning.members import Members, MemberTable, Place
from skatter.scan.planning.stretches import ListedSets, RegionSets, Sets

# Raised whenever the layout changes, or the same files would be read otherwise.
VERSION = 1
NUMBER_BYTES = 8


class SetsAndScores(NamedTuple):
    sets: Sets
    scores: dict[str, ByVariant]
    messages: list[tuple[int, str]]  # that reading them gave, each with its level


@dataclass(frozen=True)
class _SavedMembers:
    rows: SavedRows
    names: list[str]
    labels: list[str]
    places: dict[str, Place]
    are_regions: bool
    weights_multiply: bool
    labelled_by: str
    unmatched: list[SavedRows]


@dataclass(frozen=True)
class _SavedRegions:
    rows: SavedRows
    source: str
    format: str
    labeller_sources: tuple[str, str] | None


@dataclass(frozen=True)
class _Contents:
    members: _SavedMembers | None  # of the sets; or, if those are regions, of the annotations
    regions: _SavedRegions | None
    scores: dict[str, tuple[SavedRows, float]]
    messages: list[tuple[int, str]]


def _save_members(table: MemberTable, file: IO[bytes]) -> _SavedMembers:
    like = table.like
    return _SavedMembers(
        table.rows.save(file),
        like.names,
        like.labels,
        like.places,
        like.are_regions,
        like.weights_multiply,
        like.labelled_by,
        [rows.save(file) for rows in like.unmatched],
    )


def _load_members(saved: _SavedMembers, file: IO[bytes]) -> MemberTable:
    rows, nothing = SortedRows.load(file, saved.rows), np.empty(0, int)
    like = Members(
        saved.names,
        nothing,
        nothing,
        saved.labels,
        nothing,
        np.empty(0) if "weight" in rows.column_names else None,
        saved.places,
        saved.are_regions,
        tuple(SortedRows.load(file, unmatched) for unmatched in saved.unmatched),
        saved.weights_multiply,
        saved.labelled_by,
    )
    return MemberTable(like, rows)


def _save_regions(sets: RegionSets, file: IO[bytes]) -> _SavedRegions:
    regions, sources = sets.regions, sets.labeller.sources if sets.labeller else None
    columns = {KEY: np.arange(len(regions.starts)), "set": regions.sets.dictionary_decode()}
    columns |= {"chrom": regions.chroms, "start": regions.starts, "end": regions.ends}
    return _SavedRegions(SortedRows([pa.table(columns)]).save(file), regions.source, regions.format, sources)


def _load_regions(saved: _SavedRegions, file: IO[bytes]) -> Regions:
    rows = SortedRows.load(file, saved.rows).between(0, HIGHEST)
    sets, chroms = (column_of(rows, name).cast(TEXT) for name in ("set", "chrom"))
    starts, ends = (numbers_of(rows, name) for name in ("start", "end"))
    return Regions(saved.source, saved.format, sets.dictionary_encode(), chroms, starts, ends)


def _checksum(file: IO[bytes], size: int) -> bytes:
    file.seek(0)
    checksum = 0
    for start in range(0, size, 1 << 22):
        checksum = zlib.crc32(file.read(min(1 << 22, size - start)), checksum)
    return checksum.to_bytes(NUMBER_BYTES, "little")


def save(read: SetsAndScores, file: IO[bytes]) -> None:
    """Write to a file on a disk."""
    sets, members, regions = read.sets, None, None
    if isinstance(sets, ListedSets):
        members = _save_members(sets.members, file)
    else:
        members = _save_members(sets.labeller.annotated, file) if sets.labeller else None
        regions = _save_regions(sets, file)
    scores = {name: (score.rows.save(file), score.largest) for name, score in read.scores.items()}
    contents = msgspec.json.encode(_Contents(members, regions, scores, read.messages))
    file.write(contents + len(contents).to_bytes(NUMBER_BYTES, "little"))
    file.flush()
    with open(file.name, "rb") as written:
        file.write(_checksum(written, file.tell()))


def load(file: IO[bytes], catalog: Catalog) -> SetsAndScores | None:
    """Read a file on a disk. None if it is damaged."""
    size = file.seek(0, os.SEEK_END) - NUMBER_BYTES
    if size < NUMBER_BYTES or _checksum(file, size) != file.read():
        return None
    file.seek(size - NUMBER_BYTES)
    length = int.from_bytes(file.read(NUMBER_BYTES), "little")
    file.seek(size - NUMBER_BYTES - length)
    try:
        contents = msgspec.json.decode(file.read(length), type=_Contents)
    except msgspec.DecodeError:
        return None
    members = _load_members(contents.members, file) if contents.members else None
    scores = {
        name: ByVariant(SortedRows.load(file, rows), top) for name, (rows, top) in contents.scores.items()
    }
    if (regions := contents.regions) is None:
        assert members is not None
        return SetsAndScores(ListedSets(members, catalog), scores, contents.messages)
    sources = regions.labeller_sources
    labeller = Labeller(members, sources) if members is not None and sources else None
    return SetsAndScores(
        RegionSets(_load_regions(regions, file), labeller, catalog), scores, contents.messages
    )
