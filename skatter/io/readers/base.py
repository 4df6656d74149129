"""What every genotype reader gives."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.genome import NAMED, chromosome
from skatter.io.readers.batch import (
    MOST_SPLIT_ENTRIES,
    Batch,
    by_allele,
    has_passed,
    site_table,
    too_many_alleles,
)
from skatter.io.readers.dosages import MOST_HAPLOID, checked_dosages
from skatter.io.readers.sieve import EVERYTHING, Sieve, load_sieve
from skatter.io.samples import Samples
from skatter.options.common import CallFilters
from skatter.stats.genotypes.columns import Columns

MAX_SAMPLES = 50_000_000
# A partition is a task, and what an interrupted import may have to repeat.
PARTITION_BYTES = 32 << 20
MAX_PARTITIONS = 256
# A few JSON values that tell `records` which part of the file to read.
Partition = Sequence[object]
# The samples that are not homozygous for the reference, ascending, and their dosages; negative is missing.
Entries = tuple[Array, Array]
# Records are gathered into batches of about this size.
BATCH_ENTRIES, BATCH_RECORDS = 1 << 20, 1 << 12
# Reading through a gap of so many bytes is quicker than seeking past it.
GAP_BYTES = 1 << 16
# It ends the name of a file that planning leaves for the tasks.
KEPT_SUFFIX = ".kept"


class Record(NamedTuple):
    """One site. `read` gives the entries of each ALT allele, and is valid until the next record."""

    chrom: str
    position: int
    id: str
    alleles: Sequence[str]
    passed: bool
    read: Callable[[], list[Entries]]

    @property
    def site(self) -> tuple[object, ...]:
        """The record's site as a row of `SITE_COLUMNS`, with all its ALTs."""
        alts = ",".join(self.alleles[1:]) or "."
        return self.chrom, self.position, self.id, self.alleles[0], alts, self.passed


def batch_of(records: Iterable[Record], n_samples: int, most_entries: float = math.inf) -> Batch:
    """Make a batch of the next records, until they have `most_entries` entries."""
    sites, entries, size = [], [], 0
    for record in records:
        sites.append(record.site)
        entries += (found := record.read())
        if (size := size + sum(len(part[0]) for part in found)) >= most_entries:
            break
    return Batch.of(site_table(sites), Columns.of_entries(n_samples, entries))


def failed_calls(filters: Array) -> Array:
    """Which FT values failed. The result has the shape of `filters`, which may be any."""
    words, which = np.unique(filters, return_inverse=True)
    texts = (word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in words)
    return ~np.array([has_passed(text.split(";")) for text in texts], bool)[which].reshape(filters.shape)


def clear_failed(failed: Array, calls: Array | None, dosages: Array | None) -> None:
    """Make failed calls and dosages missing, in place.

    `failed` is (..., samples), `calls` is (..., samples, ploidy), and `dosages` is (..., samples, ALT
    alleles).
    """
    if calls is not None:
        calls[failed, 0] = -1
    if dosages is not None:
        dosages[failed] = np.nan


class Reader(ABC):
    """Reads one genotype file, a partition at a time. `hard_calls` ignores or rounds dosages.

    A reader holds no open file, so that it can travel in a task.
    """

    filters = CallFilters()  # only a VCF's reader takes any
    scratch: Folder | None = None  # where `partitions` may leave files for the tasks
    sieve_file: str | None = None
    bytes_a_second = 10e6  # for the estimate of work

    def __init__(self, path: str, hard_calls: bool = False) -> None:
        self.path, self.hard_calls = path, hard_calls

    @property
    def sieve(self) -> Sieve:
        """What is chosen. A reader need not heed it, but may pass over the variants that are not."""
        return load_sieve(self.sieve_file) if self.sieve_file else EVERYTHING

    def listed_relatives(self, samples: Samples, chosen: Array) -> int:
        """How many pairs of the `chosen` samples the file's own pedigree relates closely."""
        return 0

    def knows_reference(self) -> bool:
        """Whether the first allele is the genome's own, and not merely the commoner one."""
        return False

    def check_count(self, n_records: int) -> None:  # noqa: B027
        """Compare the records that were read with any count that the format keeps apart from them."""

    @abstractmethod
    def files(self) -> list[str]:
        """Every file whose content matters."""

    @abstractmethod
    def samples(self) -> Samples:
        """The file's samples, in its own order."""

    @abstractmethod
    def partitions(self, n_samples: int) -> list[Partition]:
        """Cut the file into parts that tasks can read on their own.

        This also checks what can be checked cheaply, such as truncation.
        """

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        """The sites of one partition, in the file's order. A reader has this, or else the next two."""
        raise NotImplementedError

    def batches(self, partition: Partition, n_samples: int, skipped: int = 0) -> Iterator[Batch]:
        """The same, after the `skipped` records of whole earlier batches. A reader may do this faster."""
        records = itertools.islice(self.records(partition, n_samples), skipped, None)
        while (
            batch := batch_of(itertools.islice(records, BATCH_RECORDS), n_samples, BATCH_ENTRIES)
        ).n_records:
            yield batch

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        """Yield the batches' sites, without reading calls if that is quicker."""
        yield by_allele(site_table([record.site for record in self.records(partition, n_samples)]))[0]


def partition_count(n_bytes: int) -> int:
    return min(MAX_PARTITIONS, n_bytes // PARTITION_BYTES + 1)


def joined_ranges(starts: Array, stops: Array, gap: int = 0) -> list[tuple[int, int]]:
    """Join the ascending ranges that are at most `gap` apart."""
    cuts = np.flatnonzero(starts[1:] > stops[:-1] + gap)
    return list(
        zip([*starts[:1].tolist(), *starts[cuts + 1].tolist()], [*stops[cuts].tolist(), *stops[-1:].tolist()])
    )


def read_ranges(file: IO[bytes], starts: Array, stops: Array, path: str) -> bytes:
    """Read some ascending ranges of a file's bytes, and put them end to end."""
    pieces = []
    for first, last in joined_ranges(starts, stops, GAP_BYTES):
        file.seek(first)
        if len(data := file.read(last - first)) < last - first:
            raise InputError(f"{path} was cut short while it was being read")
        inside = slice(np.searchsorted(starts, first), np.searchsorted(starts, last))
        pieces += [data[a - first : b - first] for a, b in joined_ranges(starts[inside], stops[inside])]
    return b"".join(pieces)


def entries_of(dosages: Array, samples: Array | None = None) -> Entries:
    """Keep the `dosages` that are not 0, with their samples. They are everyone's, or those of `samples`."""
    kept = np.flatnonzero(dosages != 0)
    return kept if samples is None else samples[kept], dosages[kept]


def _allele_counts(calls: Array, allele: int, place: str) -> Array:
    """Each sample's copies of an allele, or -1. A haploid call counts twice.

    `calls` is (samples, ploidy), with -1 for a missing allele and -2 for an absent one.
    """
    if calls.shape[1] > 2 and (calls[:, 2:] != -2).any():
        raise InputError(
            f"{place}: a call has more than two alleles; only haploid and diploid calls are read"
        )
    first = calls[:, 0]
    second = np.where(calls[:, 1] == -2, first, calls[:, 1]) if calls.shape[1] > 1 else first
    return np.where((first < 0) | (second < 0), -1, (first == allele).astype(np.int8) + (second == allele))


def _haploid(calls: Array, chrom: str) -> Array:
    """Which of `calls`, (samples, ploidy), are haploid.

    A lone `.` is haploid only beside haploid calls, since some tools write it for any missing call.
    """
    single: Array = calls[:, 1] == -2 if calls.shape[1] > 1 else np.ones(len(calls), bool)
    called = calls[:, 0] >= 0
    if (single & called).any() or (chromosome(chrom) in NAMED and not called.any()):
        return single
    single &= called
    return single


def allele_dosages(
    calls: Array | None, dosages: Array | None, n_alleles: int, hard_calls: bool, chrom: str, place: str
) -> Iterator[Array]:
    """Yield each ALT allele's dosages, (samples,), with -1 for a missing call.

    They come from `calls`, (samples, ploidy); from `dosages`, (samples, ALT alleles); or from both.
    """
    if (
        calls is not None
        and n_alleles > 2
        and (n_alleles - 1) * np.sum((calls == -1).any(axis=1)) > MOST_SPLIT_ENTRIES
    ):
        raise too_many_alleles(place, n_alleles)
    for allele in range(1, max(n_alleles, 2)):
        counts = None if calls is None else _allele_counts(calls, allele, place)
        if dosages is None or dosages.shape[1] < n_alleles - 1:
            if counts is None:
                raise InputError(f"{place}: the record needs GT, or a DS of type Float for each ALT allele")
            yield counts
            continue
        values = dosages[:, allele - 1]
        values = np.where(np.isnan(values), np.nan, values)  # htslib's missing value is a signalling NaN
        if calls is not None:
            haploid = _haploid(calls, chrom)
            values = np.where(haploid & ~(values[haploid] > MOST_HAPLOID).any(), 2 * values, values)
        values = checked_dosages(values, hard_calls, place)
        yield (
            values if counts is None else np.where(values < 0, counts, values)
        )  # PLINK omits a DS that equals GT


def unlike_reference(calls: Array) -> Array:
    """Which of `calls`, (..., ploidy), are other than 0 and 0/0."""
    if calls.shape[-1] == 2:
        return np.asarray((calls[..., 0] | calls[..., 1]) != 0)
    return np.asarray((calls != 0).any(axis=-1))
