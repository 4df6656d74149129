"""VCF and BCF, through htslib."""

import gzip
import os
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.readers.base import (
    Entries,
    Partition,
    Reader,
    Record,
    allele_dosages,
    entries_of,
    partition_count,
    unlike_reference,
)
from skatter.io.samples import Samples
from skatter.io.text.lines import TEXT

BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
LAST_POSITION = 2**31 - 1


def open_vcf(path: str, **options: Any) -> Any:
    import cyvcf2

    with opened(path) as file:
        start = file.read(16)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(BGZF_END), 0))
        end = file.read()
    if start[:4] == BGZF_END[:4] and start[12:14] == b"BC" and end != BGZF_END:
        raise InputError(f"{path}: the file is truncated (it lacks the block that ends a bgzip file)")
    *others, last = end.replace(b"|", b"/").split(b"\t")
    if start.startswith(b"##") and b"/" in b"".join(others[-1:]) and b"/" not in last and b"\n" not in last:
        raise InputError(f"{path}: the file is truncated (it ends inside its last call)")
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        return cyvcf2.VCF(os.path.abspath(path), **options)
    except Exception:  # cyvcf2 raises bare Exceptions
        raise InputError(
            f"{path}: the header is not that of a VCF or BCF file, is cut short, or repeats a sample"
        ) from None


def checked_records(path: str, records: Iterator[Any]) -> Iterator[Any]:
    place = "the header"
    while True:
        try:
            record = next(records)
        except StopIteration:
            return
        except Exception:
            raise InputError(f"{path}: the record after {place} is truncated or malformed") from None
        place = f"{record.CHROM}:{record.POS}"
        yield record


class VcfReader(Reader):
    """A partition is [contig, first position, last position], or is empty for the whole file."""

    def files(self) -> list[str]:
        return [self.path]

    def samples(self) -> Samples:
        names = open_vcf(self.path).samples
        if not names:
            raise InputError(f"{self.path} has no samples")
        return Samples(self.path, pa.array(names, TEXT))

    def partitions(self, n_samples: int) -> list[Partition]:
        pieces = partition_count(8 * os.path.getsize(self.path))
        indexes = [self.path + suffix for suffix in (".csi", ".tbi") if os.path.exists(self.path + suffix)]
        # An index older than its file may not describe it, and would lose records silently.
        if pieces == 1 or not indexes or min(map(os.path.getmtime, indexes)) < os.path.getmtime(self.path):
            return [[]]
        vcf = open_vcf(self.path, samples=[])
        spans = {contig: span for contig in vcf.seqnames if (span := _span(vcf, contig))}
        length = sum(last - first + 1 for first, last in spans.values())
        partitions: list[Partition] = []
        for contig, (first, last) in spans.items():
            edges = np.unique(
                np.linspace(first, last + 1, 2 + pieces * (last - first) // length).astype(int)
            ).tolist()
            partitions += [[contig, start, stop - 1] for start, stop in zip(edges, edges[1:])]
        # Region queries cannot return position 0, nor contigs that the header omits.
        complete = spans and all(first > 0 for first, _ in spans.values()) and self._only_contigs(spans)
        return partitions if complete else [[]]

    def _only_contigs(self, spans: dict[str, tuple[int, int]]) -> bool:
        """Whether the index knows no contig beyond those found; tabix lists them in its own header."""
        index = next(self.path + suffix for suffix in (".csi", ".tbi") if os.path.exists(self.path + suffix))
        with gzip.open(index) as file:
            head = file.read(44)
            if head[:4] == b"CSI\1" and struct.unpack("<i", head[12:16])[0] < 28:
                return True  # a BCF, whose header must declare every contig
            start = 44 if head[:4] == b"CSI\1" else 36
            file.seek(start)
            names = file.read(struct.unpack("<i", head[start - 4 : start])[0])
        return {name.decode() for name in names.split(b"\0") if name} <= set(spans)

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        vcf = open_vcf(self.path)
        source = vcf("{}:{}-{}".format(*partition)) if partition else iter(vcf)
        for record in checked_records(self.path, source):
            if not partition or partition[1] <= record.POS:  # a query also returns deletions that reach in
                passed = record.FILTER is None
                yield Record(
                    record.CHROM,
                    record.POS,
                    record.ID or ".",
                    [record.REF, *record.ALT],
                    passed,
                    partial(self._read, record),
                )

    def _read(self, record: Any) -> list[Entries]:
        place, fields = f"{self.path}, {record.CHROM}:{record.POS}", record.FORMAT
        calls = record.genotype.array()[:, :-1] if "GT" in fields else None
        dosages = record.format("DS") if "DS" in fields and (calls is None or not self.hard_calls) else None
        if dosages is not None and dosages.dtype.kind != "f":
            raise InputError(f"{place}: the header must declare DS as a Float")
        n_alleles = len(record.ALT) + 1
        if calls is None or dosages is not None:
            return [
                entries_of(values)
                for values in allele_dosages(calls, dosages, n_alleles, self.hard_calls, place)
            ]
        samples = np.flatnonzero(unlike_reference(calls))
        if len(samples) and calls[samples].max() >= max(n_alleles, 2):  # some files call an ALT of "."
            raise InputError(f"{place}: a call names allele {calls.max()}, which the record does not have")
        return [(samples, values) for values in allele_dosages(calls[samples], None, n_alleles, True, place)]


def _span(vcf: Any, contig: str) -> tuple[int, int] | None:
    """The first position on a contig, and one at or after the last."""

    def first_from(position: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cyvcf2 warns of each empty region
            return next(vcf(f"{contig}:{position}-{LAST_POSITION}"), None)

    if (record := first_from(1)) is None:
        return None
    first = low = record.POS
    high = LAST_POSITION
    while high - low > 1000:
        middle = (low + high) // 2
        low, high = (middle, high) if first_from(middle) else (low, middle)
    return first, high
