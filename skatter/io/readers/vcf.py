"""The calls of a VCF or BCF file."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.readers import bgzf
from skatter.io.readers.base import (
    Entries,
    Partition,
    Reader,
    Record,
    allele_dosages,
    clear_failed,
    entries_of,
    failed_calls,
    has_passed,
    partition_count,
    unlike_reference,
)
from skatter.io.readers.vcf_file import Place, VcfFile
from skatter.io.samples import Samples
from skatter.io.text.lines import TEXT

if TYPE_CHECKING:
    import cyvcf2

logger = logging.getLogger(__name__)


class VcfReader(Reader):
    """Reads VCF and BCF. A partition is the place where it starts, and where it stops or None."""

    def files(self) -> list[str]:
        return [self.path]

    def knows_reference(self) -> bool:
        return "##INFO=<ID=PR," not in VcfFile(self.path).header  # PLINK's mark of a provisional REF

    def samples(self) -> Samples:
        if not (names := VcfFile(self.path).sample_names()):
            raise InputError(f"{self.path} has no samples")
        samples = Samples(self.path, pa.array(names, TEXT))
        samples.rows_in(samples)  # refuses a repeated name
        return samples

    def partitions(self, n_samples: int) -> list[Partition]:
        file = VcfFile(self.path)
        pieces = partition_count(8 * file.size)
        starts = file.starts_near([k * file.size // pieces for k in range(1, pieces)])
        return list(zip([file.first_record, *starts], [*starts, None]))

    def check_count(self, n_records: int) -> None:
        index = bgzf.Index.beside(self.path)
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

    def records(self, partition: Partition, n_samples: int) -> Iterator[Record]:
        start, stop = cast(tuple[Place, Place | None], partition)
        for record in VcfFile(self.path).records(start, stop):
            yield Record(
                record.CHROM,
                record.POS,
                record.ID or ".",
                [record.REF, *record.ALT],
                has_passed(record.FILTERS),
                partial(self._read, record),
            )

    def _read(self, record: "cyvcf2.Variant") -> list[Entries]:
        place, fields = f"{self.path}, {record.CHROM}:{record.POS}", record.FORMAT
        calls = record.genotype.array()[:, :-1] if "GT" in fields else None
        dosages = record.format("DS") if "DS" in fields and (calls is None or not self.hard_calls) else None
        if dosages is not None and dosages.dtype.kind != "f":
            raise InputError(f"{place}: the header must declare DS as a Float")
        if "FT" in fields:
            clear_failed(failed_calls(record.format("FT")), calls, dosages)
        n_alleles = len(record.ALT) + 1
        if calls is None or dosages is not None:
            by_allele = allele_dosages(calls, dosages, n_alleles, self.hard_calls, record.CHROM, place)
            return [entries_of(values) for values in by_allele]
        samples = np.flatnonzero(unlike_reference(calls))
        if len(samples) and calls[samples].max() >= max(n_alleles, 2):  # some files call an ALT of "."
            raise InputError(f"{place}: a call names allele {calls.max()}, which the record does not have")
        by_allele = allele_dosages(calls[samples], None, n_alleles, True, record.CHROM, place)
        return [(samples, values) for values in by_allele]
