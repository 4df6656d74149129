"""The first pass of an import: each partition of a file becomes a run of bounded, durable segments."""

import itertools
import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from skatter.arrays import Array
from skatter.io.folder import Folder
from skatter.io.readers.base import Entries, OfReference, Partition, Reader, Site
from skatter.io.text.lines import TEXT
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns

SEGMENT_ENTRIES, SEGMENT_VARIANTS = 1 << 22, 1 << 15
SITE_COLUMNS = pa.schema(
    {"chrom": TEXT, "position": pa.int64(), "id": TEXT, "ref": TEXT, "alt": TEXT, "passed": pa.bool_()}
)
ENTRY_TYPES = {"carrier_sample": np.uint32, "carrier_dosage": np.float32, "missing_sample": np.uint32}


@dataclass(frozen=True)
class Segment:
    """A file of consecutive variants from one partition, and what it holds."""

    name: str
    records: int  # read from the partition so far
    last: bool
    hard_calls: bool
    n_carriers: int
    n_missing: int
    n_variants: int
    n_skipped: int  # alleles that are not variants


def site_table(sites: list[Site]) -> pa.Table:
    return pa.table(list(zip(*sites)) or [()] * len(SITE_COLUMNS), schema=SITE_COLUMNS)


def read_segment(folder: Folder, name: str, columns: list[str] | None = None) -> pa.Table:
    with folder.open(name) as file:
        return pq.ParquetFile(file, page_checksum_verification=True).read(columns, use_threads=False)


def read_entries(folder: Folder, name: str, array: str) -> Array:
    """A segment's share of one array of calls: (entries,)."""
    chunks = read_segment(folder, name, [array])[array].chunks
    # A buffer can be longer than its values, even when there are none.
    lengths = [pa.compute.sum(pa.compute.binary_length(chunk), min_count=0).as_py() for chunk in chunks]
    pieces = [np.frombuffer(chunk.buffers()[2] or b"", np.uint8)[:own] for chunk, own in zip(chunks, lengths)]
    return np.concatenate([np.empty(0, np.uint8), *pieces]).view(ENTRY_TYPES[array])


def finished_segments(folder: Folder, number: int) -> list[Segment]:
    """A partition's segments, up to the first that is absent or cut short."""
    found: list[Segment] = []
    while not found or not found[-1].last:
        try:
            with folder.open(f"{number}-{len(found)}.parquet") as file:
                found.append(Segment(**json.loads(pq.read_schema(file).metadata[b"segment"])))
        except (OSError, pa.ArrowException):
            break
    return found


def convert_partition(
    folder: Folder, number: int, reader: Reader, partition: Partition, n_samples: int
) -> None:
    """Read a partition into segments, after those that an earlier attempt finished."""
    done = finished_segments(folder, number)
    if done and done[-1].last:
        return
    records = done[-1].records if done else 0
    names = (f"{number}-{k}.parquet" for k in itertools.count(len(done)))
    sites: list[Site | None] = []
    entries: list[Entries] = []
    size = 0
    for record in itertools.islice(reader.records(partition, n_samples), records, None):
        found = record.read()
        sites += record.variants()
        entries += found
        records = records + 1
        size = size + len(found) * len(found[0][0])
        if size >= SEGMENT_ENTRIES or len(sites) >= SEGMENT_VARIANTS:
            _write_segment(folder, next(names), sites, entries, n_samples, records, last=False)
            sites, entries, size = [], [], 0
    _write_segment(folder, next(names), sites, entries, n_samples, records, last=True)


def _deltas(columns: Columns) -> Array:
    """Each sample's distance from the one before it in the same variant."""
    deltas = np.diff(columns.samples, prepend=np.int32(0))
    firsts = columns.offsets[:-1][np.diff(columns.offsets) > 0]
    deltas[firsts] = columns.samples[firsts]
    return deltas


def _write_segment(
    folder: Folder,
    name: str,
    sites: list[Site | None],
    entries: list[Entries],
    n_samples: int,
    records: int,
    last: bool,
) -> None:
    table = site_table([site for site in sites if site])
    entries = [own for site, own in zip(sites, entries, strict=True) if site]
    raw = Columns.of_entries(n_samples, entries)
    calls = Calls(raw.where(raw.values > 0), raw.where(raw.values < 0))
    # At a frequency of exactly a half, the later allele in the alphabet counts, whichever is REF.
    calls, flipped = calls.minor(pa.compute.greater(table["ref"], table["alt"]).to_numpy())
    carriers, missing = calls.carriers, calls.missing
    for array, offsets, values in (
        ("carrier_sample", carriers.offsets, _deltas(carriers)),
        ("carrier_dosage", carriers.offsets, carriers.values.astype(np.float32)),
        ("missing_sample", missing.offsets, _deltas(missing)),
    ):
        buffers = [None, pa.py_buffer(4 * offsets), pa.py_buffer(values)]
        table = table.append_column(array, pa.Array.from_buffers(pa.large_binary(), len(table), buffers))
    counts = {
        "flipped": flipped ^ np.array([isinstance(own, OfReference) for own in entries], bool),
        "copies": calls.copies,
        "carriers": np.diff(carriers.offsets),
        "missing": np.diff(missing.offsets),
    }
    for column, values in counts.items():
        table = table.append_column(column, pa.array(values))
    whole = bool((carriers.values == np.rint(carriers.values)).all())
    segment = Segment(
        name,
        records,
        last,
        whole,
        len(carriers.samples),
        len(missing.samples),
        len(table),
        len(sites) - len(table),
    )
    with folder.writing(name) as file:
        table = table.replace_schema_metadata({"segment": json.dumps(segment.__dict__)})
        pq.write_table(
            table,
            file,
            compression="lz4",
            use_dictionary=False,
            write_statistics=False,
            write_page_checksum=True,
        )
