"""The calls of a VCF or BCF file."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.readers import bgzf
from skatter.io.readers.base import (
    Entries,
    Partition,
    Reader,
    Record,
    allele_dosages,
    batch_of,
    clear_failed,
    entries_of,
    failed_calls,
    partition_count,
    unlike_reference,
)
from skatter.io.readers.batch import (
    CALL_FILTERS,
    MOST_SPLIT_ENTRIES,
    Batch,
    TooManyEntries,
    after,
    has_passed,
)
from skatter.io.readers.bcf_header import declared_in
from skatter.io.readers.bcf_preparing import as_version_2_2, fit_the_header
from skatter.io.readers.bcf_records import read_records
from skatter.io.readers.call_filters import check_declared, failures
from skatter.io.readers.vcf_file import Place, VcfFile, format_field
from skatter.io.readers.vcf_lines import Keys, read_lines
from skatter.io.samples import Samples
from skatter.io.text.lines import TEXT
from skatter.options.values import is_url

if TYPE_CHECKING:
    import cyvcf2

logger = logging.getLogger(__name__)


def _places(partition: Partition) -> tuple[Place, Place | None]:
    start, stop = cast(tuple[Place, Place | None], partition)
    return start, stop


class VcfReader(Reader):
    """Reads VCF and BCF. A partition is the place where it starts, and where it stops or None."""

    bytes_a_second = 100e6

    @cached_property
    def _file(self) -> VcfFile:
        return VcfFile(self.path)

    def files(self) -> list[str]:
        return [self.path]

    def knows_reference(self) -> bool:
        return not self._file.declared("INFO", "PR")  # PLINK's mark of a provisional REF

    def samples(self) -> Samples:
        if not (names := self._file.sample_names()):
            raise InputError(f"{self.path} has no samples")
        samples = Samples(self.path, pa.array(names, TEXT))
        samples.rows_in(samples)  # refuses a repeated name
        return samples

    def partitions(self, n_samples: int) -> list[Partition]:
        file = self._file
        check_declared(file.formats, self.filters, self.path)
        pieces = partition_count(file.size * (8 if file.is_bcf else 1))
        starts = file.starts_near([k * file.size // pieces for k in range(1, pieces)])
        return list(zip([file.first_record, *starts], [*starts, None]))

    def check_count(self, n_records: int) -> None:
        index = (
            None if is_url(self.path) else bgzf.Index.beside(self.path)
        )  # a bucket's dates say nothing of age
        if index is None or index.n_records is None or index.n_records == n_records:
            return
        counts = (
            f"{self.path} has {n_records:,} records, but its index {index.path} counts {index.n_records:,}"
        )
        if n_records < index.n_records and not index.is_older:
            raise InputError(
                f"{counts}. The file has lost some; or else the index is another's, so remove it"
            )
        logger.warning(f"{counts}. The index is out of date, and every record of the file was read")

    def _records(self, parsed: Iterable["cyvcf2.Variant"], removed: Array) -> Iterator[Record]:
        for record in parsed:
            try:
                alleles = [record.REF, *record.ALT]
                site = record.CHROM, record.POS, record.ID or ".", alleles, has_passed(record.FILTERS)
                _ = record.FORMAT
            except UnicodeError:
                raise InputError(
                    f"{self.path}: the record at position {record.POS} is not UTF-8 text"
                ) from None
            yield Record(*site, partial(self._read, record, removed))

    def by_htslib(self, file: VcfFile, data: bytes) -> Batch:
        removed = np.zeros(len(CALL_FILTERS), np.int64)
        records = self._records(file.parsed(data), removed)
        batch = batch_of(records, file.n_samples, MOST_SPLIT_ENTRIES)
        if next(records, None):
            raise TooManyEntries
        return replace(batch, removed=removed)

    def read_batch(self, file: VcfFile, data: bytes) -> Batch:
        if file.is_bcf:
            declared, contigs = declared_in(file, self.filters, self.hard_calls)
            if file.bcf_version == "2.1":
                data = as_version_2_2(data, file, declared.formats)
            batch, is_plain, others = read_records(data, file.n_samples, declared, contigs)
            if others and not fit_the_header(others, file.n_samples, declared.kinds):
                raise file.malformed(others, 0)
        else:
            keys = Keys.of(file.formats, self.filters, self.hard_calls)
            batch, is_plain, others = read_lines(data, file.n_samples, keys)
        return batch.merged(self.by_htslib(file, others), is_plain) if others else batch

    def _bounded_batches(self, file: VcfFile, data: bytes) -> Iterator[Batch]:
        """Read some records together if memory allows, and else in halves."""
        try:
            batch = self.read_batch(file, data)
        except TooManyEntries:
            bounds = file.record_bounds(data)
            if len(bounds) > 2:
                for half in (data[: bounds[len(bounds) // 2]], data[bounds[len(bounds) // 2] :]):
                    yield from self._bounded_batches(file, half)
                return
            batch = self.by_htslib(file, data)  # which names a site that is too large alone
        yield batch

    def batches(self, partition: Partition, n_samples: int, skipped: int = 0) -> Iterator[Batch]:
        file = self._file
        pieces = file.batches(*_places(partition))
        return after((batch for data in pieces for batch in self._bounded_batches(file, data)), skipped)

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        return (batch.sites for batch in self.batches(partition, n_samples))

    def _read(self, record: "cyvcf2.Variant", removed: Array) -> list[Entries]:
        place, fields = f"{self.path}, {record.CHROM}:{record.POS}", record.FORMAT
        calls = format_field(record, "GT", place) if "GT" in fields else None
        uses_dosages = "DS" in fields and (calls is None or not self.hard_calls)
        dosages = format_field(record, "DS", place) if uses_dosages else None
        if dosages is not None and dosages.dtype.kind != "f":
            raise InputError(f"{place}: the header must declare DS as a Float")
        if "FT" in fields:
            clear_failed(failed_calls(format_field(record, "FT", place)), calls, dosages)
        if any("," in allele for allele in record.ALT):
            raise InputError(f"{place}: an ALT allele holds a comma")
        n_alleles = len(record.ALT) + 1
        if (
            calls is not None and dosages is None and calls.max() >= max(n_alleles, 2)
        ):  # some call an ALT of "."
            raise InputError(f"{place}: a call names allele {calls.max()}, which the record does not have")
        n_samples = next((len(values) for values in (calls, dosages) if values is not None), 0)
        for number, failed in failures(record, calls, n_samples, self.filters, place) if n_samples else ():
            removed[number] += np.count_nonzero(
                failed if calls is None else failed & (calls != -1).all(axis=1)
            )
            clear_failed(failed, calls, dosages)
        if calls is None or dosages is not None:
            by_allele = allele_dosages(calls, dosages, n_alleles, self.hard_calls, record.CHROM, place)
            return [entries_of(values) for values in by_allele]
        samples = np.flatnonzero(unlike_reference(calls))
        by_allele = allele_dosages(calls[samples], None, n_alleles, True, record.CHROM, place)
        return [entries_of(values, samples) for values in by_allele]
